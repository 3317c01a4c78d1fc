"""Installs AtlasFusion's modules in 3D Slicer. docs/install.md has the line that runs it in Slicer's Python console.

It copies the extension to the user's data folder, and adds it to Slicer's additional module paths. A copy of
this file goes along as `LabelFusionLib.install`, for `remove`.

It imports nothing of AtlasFusion, and must parse in Python 3.9, so that it can tell an old Slicer what is wrong.
"""

from __future__ import annotations

import hashlib
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

MODULES = ("LabelFusion", "GroupwiseSeg", "LongitudinalJLF", "MultiRater")
SCRIPTED, BATCH = "qt-scripted-modules", "cli-modules"

_PATHS = "Modules/AdditionalPaths"
_REPLACED = "AtlasFusion/ReplacedModulePaths"


class InstallError(Exception):
    """Its message says what to do."""


def shipped_files(root: Path) -> dict[str, Path]:
    """Give the extension's files by their places, which are those that CMakeLists.txt gives them."""
    files = {}
    for module in MODULES:
        for name, file in _walk(root / module, (".py", ".json", ".xml", ".js", ".css")):
            files[f"{BATCH}/{file.name}" if name.startswith("CLI/") else f"{SCRIPTED}/{name}"] = file
        files[f"{SCRIPTED}/Resources/Icons/{module}.png"] = root / "Resources" / "Icons" / f"{module}.png"
    for name, file in _walk(root / "docs", (".md",)):
        files[f"{SCRIPTED}/AtlasFusionManual/docs/{name}"] = file
    return files


def install(root: Path) -> None:
    """Install or update from this folder, which is not needed afterwards."""
    import slicer

    if sys.version_info < (3, 11):  # noqa: UP036
        raise InstallError("This Slicer's Python is too old for AtlasFusion. Install Slicer 5.10 or later.")
    if not all((root / module / f"{module}.py").is_file() for module in MODULES):
        raise InstallError("The rest of AtlasFusion is not beside install.py. Unpack the whole zip file first.")
    folder, paths = _folder(), _read_paths(_PATHS)
    ours = [folder / SCRIPTED, folder / BATCH]
    other_copies = [path for path in paths if path not in ours and _holds_our_modules(path)]
    if any(list(path.glob("../../../share/*/AtlasFusion.s4ext")) for path in other_copies):
        raise InstallError("AtlasFusion was installed with the Extensions Manager. Uninstall it there first.")
    if not slicer.app.revisionUserSettings().isWritable():
        raise InstallError("This Slicer cannot save its settings. Install it in a folder where you may write.")

    files = shipped_files(root)
    _copy({**files, f"{SCRIPTED}/LabelFusionLib/install.py": root / "install.py", "LICENSE": root / "LICENSE"}, folder)
    # Slicer takes the first module of each name, so another copy would hide this one.
    _write_paths(_REPLACED, [*_read_paths(_REPLACED), *other_copies])
    _write_paths(_PATHS, [*(path for path in paths if path not in [*ours, *other_copies]), *ours])
    print(f"AtlasFusion is installed in {folder}.\nTo remove it: from LabelFusionLib.install import remove; remove()")
    if _load(folder):
        slicer.util.selectModule(MODULES[0])
    else:
        _offer_restart("AtlasFusion is installed.")


def remove() -> None:
    """Undo `install`. Downloaded libraries and packages stay."""
    folder = _folder()
    paths = [path for path in _read_paths(_PATHS) if path.parent != folder]
    _write_paths(_PATHS, [*paths, *(path for path in _read_paths(_REPLACED) if path not in paths)])
    _write_paths(_REPLACED, [])
    shutil.rmtree(folder, ignore_errors=True)
    _offer_restart("AtlasFusion is removed.")


def _walk(folder: Path, suffixes: tuple[str, ...], prefix: str = "") -> Iterator[tuple[str, Path]]:
    for entry in folder.iterdir():
        if entry.name.startswith("."):
            continue
        if entry.is_dir():
            yield from _walk(entry, suffixes, f"{prefix}{entry.name}/")
        elif entry.name.endswith(suffixes):
            yield prefix + entry.name, entry


def _folder() -> Path:
    """Give each installation of Slicer a folder outside it: within, Slicer would not put that on `sys.path`."""
    import qt
    import slicer

    settings = Path(slicer.app.revisionUserSettings().fileName())
    name = f"{settings.stem}-{hashlib.sha256(bytes(settings)).hexdigest()[:6]}"
    return Path(qt.QStandardPaths.writableLocation(qt.QStandardPaths.GenericDataLocation), "atlasfusion-modules", name)


def _holds_our_modules(path: Path) -> bool:
    return any((path / f"{module}Lib" / "panel.py").is_file() for module in MODULES) or any(
        path.glob("AtlasFusion*.xml")
    )


def _copy(files: dict[str, Path], folder: Path) -> None:
    """Copy the files, and give up an earlier installation only when the new one is whole."""
    new, old = folder.with_name(f"{folder.name}-new"), folder.with_name(f"{folder.name}-old")
    for leftover in (new, old):
        shutil.rmtree(leftover, ignore_errors=True)
    try:
        for name, source in files.items():
            (new / name).parent.mkdir(parents=True, exist_ok=True)
            (new / name).write_bytes(source.read_bytes())
        if folder.exists():
            folder.rename(old)
        new.rename(folder)
    except OSError as error:
        if old.exists() and not folder.exists():
            old.rename(folder)
        raise InstallError(f"AtlasFusion could not be copied to {folder}: {error}. Nothing was changed.") from None
    finally:
        shutil.rmtree(new, ignore_errors=True)
    shutil.rmtree(old, ignore_errors=True)


def _read_paths(key: str) -> list[Path]:
    import slicer

    stored = slicer.app.revisionUserSettings().value(key) or []
    stored = [stored] if isinstance(stored, str) else stored  # Qt reads a list of one as its only entry
    return [Path(slicer.app.toSlicerHomeAbsolutePath(path)) for path in stored]


def _write_paths(key: str, paths: list[Path]) -> None:
    """Store module paths. Those within Slicer's folder stay relative to it, so that it can still be moved."""
    import slicer

    settings = slicer.app.revisionUserSettings()
    if paths:
        settings.setValue(key, slicer.app.toSlicerHomeRelativePaths([path.as_posix() for path in paths]))
    else:
        settings.remove(key)
    settings.sync()


def _load(folder: Path) -> bool:
    """Load the modules without a restart, and say whether that worked. A running version cannot be replaced."""
    import qt
    import slicer

    factory = slicer.app.moduleManager().factoryManager()
    entries = [*(folder / SCRIPTED / f"{module}.py" for module in MODULES), *sorted((folder / BATCH).glob("*.py"))]
    if any(factory.isRegistered(entry.stem) for entry in entries):
        return False
    console = vars(sys.modules["__main__"])
    names = dict(console)
    for entry in entries:
        factory.registerModule(qt.QFileInfo(entry.as_posix()))
    loaded = bool(factory.loadModules([entry.stem for entry in entries]))
    console.update(names)  # loading a module deletes some of them, such as `os`
    return loaded


def _offer_restart(news: str) -> None:
    import slicer

    if slicer.util.confirmYesNoDisplay(f"{news} Slicer must restart to finish. Restart now?", "AtlasFusion"):
        slicer.util.restart()


def _main(this_file: str) -> None:
    try:
        import slicer

        slicer.app  # noqa: B018
    except (ImportError, AttributeError):
        sys.exit("Run this inside 3D Slicer: see docs/install.md. For the command alone, run: pip install .")
    try:
        install(Path(this_file).parent)
    except InstallError as error:
        slicer.util.errorDisplay(str(error), "AtlasFusion")


if __name__ in ("__main__", "<run_path>"):  # the second is its name under `runpy.run_path`
    _main(__file__)
