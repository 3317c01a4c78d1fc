"""Inside Slicer: the other ways in, which are the batch modules, the command and the console."""

import os
import subprocess
from pathlib import Path

import slicer

from atlasfusion.runtime.system import interpreter, worker_environment

ROOT = Path(__file__).parents[2]


def run_batch(module, **parameters):
    parameters = {name: str(value) if isinstance(value, Path) else value for name, value in parameters.items()}
    node = slicer.cli.runSync(slicer.util.getModule(module), None, parameters)
    assert node.GetStatusString() == "Completed", node.GetErrorText()


def run_command(*arguments):
    """In Slicer's own Python, so that the same optional packages are found."""
    command = [interpreter(), "-m", "atlasfusion", *arguments]
    subprocess.run(command, env={**os.environ, **worker_environment()}, check=True)


def console_example(page, **replacements):
    """Run a manual page's console example, with its example paths and names replaced."""
    code = (ROOT / "docs" / page).read_text().split("```python\n")[1].split("```")[0]
    for old, new in replacements.items():
        assert f'"{old}"' in code
        code = code.replace(f'"{old}"', repr(str(new)))
    names = {"slicer": slicer, "getNode": slicer.util.getNode}
    exec(code, names)
    return names
