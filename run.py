"""Set up an environment in .venv, and run the demo or the tests in it. It needs only Python.

python run.py demo [FOLDER]
python run.py test [pytest's arguments]
"""

import hashlib
import os
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
SIZES = {
    "": "They take about 0.8 GB on disk.",
    "test": "They take about 2 GB on disk. torch is not among them: the network's tests run only if you add it.",
}


def requirements(extra: str) -> list[str]:
    """List the packages that pyproject.toml names."""
    import tomllib  # here, so that an older Python gets our message

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    needs = project["dependencies"] + project["optional-dependencies"].get(extra, [])
    return [re.split("[<=>;]", need)[0] for need in needs]


def environment(extra: str) -> Path:
    """Give the folder of programs. It installs again only when pyproject.toml has changed."""
    extras = f"[{extra}]" if extra else ""
    folder = Path(os.environ.get("ATLASFUSION_VENV", ROOT / ".venv"))
    programs = folder / ("Scripts" if os.name == "nt" else "bin")
    stamp = folder / f"installed{extras}-{hashlib.sha256((ROOT / 'pyproject.toml').read_bytes()).hexdigest()[:12]}"
    if not stamp.exists():
        print(f"Installing into {folder}: {', '.join(requirements(extra))}.", flush=True)
        print(SIZES[extra], flush=True)
        if not (folder / "pyvenv.cfg").exists():
            venv.create(folder, with_pip=True)
        # Most of these packages' modules are never imported, so they are not compiled ahead.
        flags = ["--quiet", "--no-compile", "--editable"]
        subprocess.run([programs / "python", "-m", "pip", "install", *flags, f"{ROOT}{extras}"], check=True)
        stamp.touch()
    return programs


def main(arguments: list[str]) -> int:
    """Gives the exit code."""
    if sys.version_info < (3, 11):  # noqa: UP036
        print("AtlasFusion needs Python 3.11 or later.", file=sys.stderr)
        return 2
    if arguments[:1] == ["demo"]:
        return subprocess.call([environment("") / "atlasfusion", *arguments])
    if arguments[:1] == ["test"]:
        programs = environment("test")
        checks = [
            ["ruff", "check"],
            ["ruff", "format", "--check"],
            ["mypy"],
            ["lint-imports"],
            ["pytest", "--numprocesses=2", "--dist=loadfile", *arguments[1:]],
        ]
        modules = os.pathsep.join(str(path.parent) for path in ROOT.glob("*/CMakeLists.txt"))
        variables = {
            "lint-imports": {**os.environ, "PYTHONPATH": modules},
            # The tests start hundreds of processes, and each would compile every module again.
            "pytest": {**os.environ, "PYTHONDONTWRITEBYTECODE": ""},
        }
        failed = [
            " ".join([name, *rest])
            for name, *rest in checks
            if subprocess.call([programs / name, *rest], cwd=ROOT, env=variables.get(name))
        ]
        print(f"FAILED: {'; '.join(failed)}" if failed else "Every check passed.")
        return int(bool(failed))
    print(__doc__, file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
