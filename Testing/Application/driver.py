"""Inside Slicer: run each `step_` function of the scenarios in order, and note how it ended."""

import faulthandler
import importlib
import json
import os
import sys
import time
import traceback
from pathlib import Path

import qt
import slicer


def main():
    # These settings lie beside the application, so a fresh settings folder does not reset them.
    steps, settings, key = {}, slicer.app.revisionUserSettings(), "AtlasFusion/PackagesOffered"
    theirs = settings.value(key)
    try:
        for scenario in os.environ["SCENARIOS"].split():
            for name, step in list(vars(importlib.import_module(f"scenarios.{scenario}")).items()):
                if name.startswith("step_"):
                    steps[f"{scenario}.{name[5:]}"] = attempt(step)
                    Path(os.environ["SCENARIO_FOLDER"], "steps.json").write_text(json.dumps(steps))
    except Exception:
        traceback.print_exc()
    settings.setValue(key, theirs or "")
    slicer.util.exit(0 if steps else 1)


def attempt(step):
    faulthandler.dump_traceback_later(300, exit=True, file=2)  # an unexpected dialog would otherwise wait for ever
    start = time.monotonic()
    try:
        step()
    except Exception:
        return traceback.format_exc()
    finally:
        os.write(1, f"{time.monotonic() - start:5.1f} s {step.__module__}.{step.__name__}\n".encode())
    return ""


faulthandler.enable(file=2)  # the log then says which line a crash came from
sys.path.insert(0, str(Path(__file__).parent))
qt.QTimer.singleShot(0, main)
