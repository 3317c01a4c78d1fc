"""How long each action on a library of 130 structures keeps Slicer's window from answering. Each should be under 1 s.

It runs a step of the desktop tests, and needs what they need.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from common import HERE, show, show_machine

if __name__ == "__main__":
    show_machine()
    with tempfile.TemporaryDirectory() as scratch:
        tests = HERE.parent / "Application" / "test_application.py"
        subprocess.run([sys.executable, "-m", "pytest", tests, "-k", "over_130", "--basetemp", scratch], check=True)
        for action, seconds in json.loads(next(Path(scratch).glob("*/blocking.json")).read_text()).items():
            show(f"{action}: CPU seconds without a turn of the event loop", seconds)
