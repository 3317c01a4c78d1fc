#!/usr/bin/env python-real
"""A batch CLI module. It is described in atlasfusion/commands/cli_modules.py."""

import sys
from pathlib import Path

if __name__ == "__main__":
    here = Path(__file__).resolve()
    # The core, in the installed layout and in a checkout.
    sys.path[:0] = [str(here.parents[1] / "qt-scripted-modules"), str(here.parents[2] / "LabelFusion")]
    from atlasfusion.runtime.own_packages import use_own_packages

    use_own_packages()
    from atlasfusion.commands.cli_modules import MODULES

    sys.exit(MODULES[here.stem].main(sys.argv[1:]))
