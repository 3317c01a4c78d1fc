"""`python -m atlasfusion`."""

import sys

from .commands.main import program

sys.exit(program())
