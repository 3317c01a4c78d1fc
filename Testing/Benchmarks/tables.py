"""Measure the figures again, and write the tables in the README and the manual. It uses two cores."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import HERE, TABLES

ROOT = HERE.parents[1]
SIDE_BY_SIDE = (  # each runs on one thread; the longest come first
    "accuracy",
    "completion_steer",
    "cohorts",
    "visits",
    "rival_poses",
    "drop_in",
    "completion",
    "completion_time",
    "raters",
    "tissue",
    "consensus",
)
TIMED = ("speed", "fusion_alone", "peers")
SLOW = "presets"


def write(name, table):
    marked = re.compile(rf"(<!-- table: {re.escape(name)} -->\n).*?(<!-- end of table -->)", re.DOTALL)
    (page,) = (page for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")) if marked.search(page.read_text("utf-8")))
    page.write_text(marked.sub(lambda found: f"{found[1]}\n{table}\n\n{found[2]}", page.read_text("utf-8")), "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [*SIDE_BY_SIDE, *TIMED]
    parser.add_argument("--only", nargs="+", choices=[*usual, SLOW], default=usual, help=f"by default, all but {SLOW}")
    chosen = parser.parse_args().only
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, TABLES: folder, "OPENBLAS_NUM_THREADS": "1"}

        def run(script):
            return subprocess.call([sys.executable, HERE / f"{script}.py"], env=environment)

        with ThreadPoolExecutor(2) as pool:
            codes = list(pool.map(run, [script for script in SIDE_BY_SIDE if script in chosen]))
        codes += [run(script) for script in (*TIMED, SLOW) if script in chosen]
        for file in Path(folder).iterdir():
            write(file.name, file.read_text("utf-8"))
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main())
