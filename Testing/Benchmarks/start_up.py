"""What loading our modules adds to Slicer's start-up. Run it as `Slicer --python-script start_up.py`."""

import importlib
import sys
import time
from pathlib import Path

import slicer

modules = [path.parent for path in sorted(Path(sys.argv[0]).resolve().parents[2].glob("*/CMakeLists.txt"))]
sys.path += map(str, modules)
start = time.perf_counter()
for module in modules:
    importlib.import_module(module.name)
print(f"importing {len(modules)} modules: {time.perf_counter() - start:.3f} s")
slicer.util.exit()
