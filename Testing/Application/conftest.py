"""Runs the scripts in scenarios/ inside the desktop application."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
MODULES = [path.parent for path in sorted(ROOT.glob("*/CMakeLists.txt"))]


@pytest.fixture(scope="session")
def application(tmp_path_factory, own_cache):
    """A function that starts Slicer with fresh settings, runs scenario files, and gives each step's error.

    Its keywords are further environment variables.
    """
    program = os.environ.get("ATLASFUSION_SLICER") or shutil.which("Slicer")
    if not program:
        pytest.skip("needs the desktop application: put Slicer on PATH, or name it in ATLASFUSION_SLICER")
    screen = []
    if sys.platform == "linux" and shutil.which("xvfb-run"):
        screen = ["xvfb-run", "-a", "-s", "-screen 0 1600x1200x24"]
    elif sys.platform == "linux" and not os.environ.get("DISPLAY"):
        pytest.skip("needs a display for Slicer: install xvfb")

    def run(scenarios, paths=None, **variables):
        folder = tmp_path_factory.mktemp("application")
        paths = paths or [*MODULES, *(module / "CLI" for module in MODULES)]
        environment = {
            **os.environ,
            "XDG_CONFIG_HOME": str(folder / "settings"),
            "SCENARIOS": " ".join(scenarios),
            "BROWSER": "true",
            # On Linux Slicer otherwise lowers its main thread's priority too, and stalls while every core is busy.
            "SLICER_BACKGROUND_THREAD_PRIORITY": "0",
            "SCENARIO_FOLDER": str(folder),
            "ATLASFUSION_HOME": str(folder / "home"),
            **{name: str(value) for name, value in variables.items()},
        }
        command = [program, "--no-splash", "--ignore-slicerrc", "--python-script", HERE / "driver.py"]
        with (folder / "log.txt").open("wb") as file:
            command = [*screen, *command, "--additional-module-paths", *paths]
            code = subprocess.run(
                command, env=environment, cwd=folder, stdout=file, stderr=file, check=False
            ).returncode
        log = (folder / "log.txt").read_text(errors="replace")
        steps = json.loads((folder / "steps.json").read_text()) if (folder / "steps.json").exists() else {}
        errors = re.findall(r"(?s)Traceback.{,1500}", log) + [f"Exit code {code}: {log[-5000:]}"] * bool(code)
        return {**steps, "application": "\n".join(errors)}

    return run
