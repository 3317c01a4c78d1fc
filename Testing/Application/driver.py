"""Inside Slicer: run each `step_` function of a scenario in order, and note how it ended."""

import faulthandler
import importlib
import json
import os
import sys
import traceback
from pathlib import Path

import qt
import slicer


def main():
    # These settings lie beside the application, so a fresh settings folder does not reset them.
    steps, settings, key = {}, slicer.app.revisionUserSettings(), "AtlasFusion/PackagesOffered"
    theirs = settings.value(key)
    settings.remove(key)
    try:
        scenario = importlib.import_module(f"scenarios.{os.environ['SCENARIO']}")
        for name, step in list(vars(scenario).items()):
            if name.startswith("step_"):
                # An unexpected dialog would otherwise wait for ever.
                faulthandler.dump_traceback_later(300, exit=True, file=2)
                try:
                    step()
                    steps[name[5:]] = ""
                except Exception:
                    steps[name[5:]] = traceback.format_exc()
                Path(os.environ["SCENARIO_FOLDER"], "steps.json").write_text(json.dumps(steps))
    except Exception:
        traceback.print_exc()
    settings.setValue(key, theirs or "")
    slicer.util.exit(0 if steps else 1)


sys.path.insert(0, str(Path(__file__).parent))
qt.QTimer.singleShot(0, main)
