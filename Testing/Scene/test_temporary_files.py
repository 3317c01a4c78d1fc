"""Copies of scans are private, and go however a run ends."""

import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).parents[2]
PANEL = """
import sys, time
from LabelFusionLib.scene.task import Task
task = Task(None)
task.start("groupwise", {"scans": sys.argv[1], "atlases": sys.argv[2], "output": task.output}, print).wait()
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("killed", ["a batch module with its descendants", "the application alone"])
def test_after_a_kill(mrml, phantoms, tmp_path, killed):
    scans, atlases, temporary = phantoms / "targets/images", phantoms / "atlases", tmp_path / "temporary"
    temporary.mkdir()
    command = ["-c", PANEL, scans, atlases]
    if batch := "batch" in killed:
        command = [ROOT / "GroupwiseSeg/CLI/AtlasFusionGroupwise.py", "--scans", scans, "--atlases", atlases]
        command += ["--output", tmp_path / "output"]
    environment = {**os.environ, "TMPDIR": str(temporary), "PYTHONPATH": str(ROOT / "LabelFusion")}
    with psutil.Popen([sys.executable, *command], env=environment, stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: list(temporary.glob("*/atlasfusion-*")))
            assert os.name == "nt" or all(folder.stat().st_mode & 0o077 == 0 for folder in temporary.iterdir())
        finally:
            for victim in [process, *(process.children(recursive=True) if batch else [])]:
                victim.kill()
    wait_until(lambda: not list(temporary.iterdir()))
