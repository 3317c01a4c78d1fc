"""Refusing an output that would lose something, before any work."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path

from ...errors import bad_input
from ..formats.images import require_written_format
from ..formats.nifti.read import header_file
from ..paths import CLOSE_IT, PathLike, identity, image_suffix, require_writable
from .exports.kinds import KINDS

STATE = ".atlasfusion"
_OURS = (
    "labels",
    "confidence",
    "posteriors",
    "weights",
    "fused",
    "atlas",
    "change",
    "disagreement",
    "volumes.csv",
    "labels.ctbl",
    "report.html",
    "run.json",
)
_TABLES = {
    "combine": ("performance",),
    "library validate": ("structures", "atlases", "volume_agreement"),
    "longitudinal": ("change", "rates"),
    "raters agreement": ("overlap", "bias", "icc", "tracings"),
    "suggest": ("suggestions",),
}


def table_files(command: str) -> list[str]:
    """Those that it may write beside `volumes.csv`."""
    return [f"{name}.csv" for name in _TABLES.get(command, ())]


def check_output(path: Path, inputs: list[Path], scans: int, command: str = "", exports: Sequence[str] = ()) -> None:
    if image_suffix(path):
        require_written_format(path)
        if scans != 1:
            raise bad_input(path, f"one file cannot hold the results of {scans} scans", "Give a folder as the output")
        if path.is_dir() or (path.exists() and identity(path) in {identity(header_file(file)) for file in inputs}):
            raise bad_input(
                path, "it is a folder" if path.is_dir() else "it is one of the inputs", "Choose another output"
            )
        require_writable(path.parent, path)
        _require_closed([path])
        return
    if path.exists() and not path.is_dir():
        raise bad_input(path, "it is a file", "Give a folder, or a name with an image suffix such as .nii.gz")
    ours = [*_OURS, *table_files(command), *(KINDS[kind].folder for kind in exports)]
    is_study = (path / STATE).exists() or all((path / name).is_file() for name in ("run.json", "labels.ctbl"))
    if taken := next((name for name in ours if (path / name).exists() and not is_study), None):
        raise bad_input(
            path, f"it already holds {taken!r}, which AtlasFusion did not write", "Choose a new or empty folder"
        )
    places = {place for file in inputs for place in (file.resolve(), *file.resolve().parents)}
    if {identity(path / name) for name in ours} & set(map(identity, places)):
        raise bad_input(path, "it holds some of the inputs", "Choose another output")
    require_writable(path, path)
    _require_closed([path / name for name in ours])


def _require_closed(files: list[Path]) -> None:
    """Windows cannot replace a table that Excel has open, and tables are written last."""
    for file in filter(Path.is_file, files if sys.platform == "win32" else ()):
        try:
            file.open("r+b").close()
        except PermissionError:
            raise bad_input(file, "it is open in another program, or read-only", CLOSE_IT) from None


def require_folder(output: PathLike | None) -> None:
    """For the commands that write several files."""
    if output is not None and image_suffix(output):
        raise bad_input(output, "this command writes several files", "Give a folder as the output")
