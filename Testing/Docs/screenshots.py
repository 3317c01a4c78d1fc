"""Renews Resources/Screenshots from the folder that the desktop tests filled: python screenshots.py FOLDER

It takes only those that the pages show, since some of the others are of real scans.
"""

import re
import sys
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[2]


def shown():
    pages = "".join(page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    return sorted(set(re.findall(r"Resources/Screenshots/(\w+\.png)", pages)))


if __name__ == "__main__":
    for name in shown():
        if (new := Path(sys.argv[1], name)).exists():
            Image.open(new).convert("RGB").save(ROOT / "Resources/Screenshots" / name, optimize=True)
        print(f"{name}: {'renewed' if new.exists() else 'NOT in that folder, and left as it was'}")
