"""Opening the output that a path asks for. One that would lose something is refused before any work."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import SimpleITK as sitk

from ...data.case import Case
from ...data.run import Run
from ...errors import bad_input
from ..formats.dicom.folders import sample_file
from ..formats.images import require_written_format
from ..formats.nifti import header_file
from ..paths import CLOSE_IT, PathLike, identity, image_suffix, private_bits, remove_folder, require_writable, withhold
from .change import frames_by_series
from .exports import check_exportable, check_exports
from .layout import KINDS, RESULT_NAMES, STATE, table_files
from .output import FileOutput, FolderOutput, Output, claim_of
from .study import open_study


@contextlib.contextmanager
def open_output(output: PathLike | None, run: Run, scans: int, exports: Sequence[str] = ()) -> Iterator[Output]:
    """Check the output before any work, and describe the run in it when the block ends well.

    `exports` are kinds that `check_exports` has passed.
    """
    if output is None:
        yield Output(run)
        return
    path, inputs = Path(output), [Path(file) for file in run.input_files]
    check_output(path, inputs, scans, run.command, exports)
    private = private_bits(map(sample_file, inputs), path)
    if image_suffix(path):
        yield FileOutput(run, path, private)
        return
    was_there = path.exists()
    (path / STATE).mkdir(parents=True, exist_ok=True)
    for folder in [path / STATE] if was_there else [path, path / STATE]:
        withhold(folder, private)  # the study's files take after its hidden folder
    results = None
    try:
        with open_study(path) as study:
            results = FolderOutput(run, study, exports)
            yield results
            results.enter()
    except BaseException:
        # Only now, since Windows and NFS cannot remove the lock while it is open.
        if results and [entry.name for entry in path.rglob("*") if entry.is_file()] == ["lock"]:
            remove_folder(path / STATE if was_there else path)
        raise


def save_cases(
    output: PathLike,
    run: Run,
    cases: Mapping[str, Callable[[], Case]],
    images: Mapping[str, sitk.Image],
    export: Collection[str] = (),
) -> None:
    """Write results as they stand to another output."""
    exports = check_exports(export, output)
    claims = {claim.name: claim for claim in (claim_of(case) for case in run.cases if case.name in cases)}
    for claim in claims.values():
        check_exportable(exports, claim.files, claim.name)
    first = next((case.timepoint for case in run.cases if case.name in cases), None)
    frames = frames_by_series(run.cases).get(first.series, []) if first else []
    scans = 1 if first and len(frames) == first.count == len(cases) else len(cases)
    with open_output(output, replace(run, cases=[], images=[]), scans, exports=exports) as target:
        target.claim(list(claims.values()))
        for load in cases.values():
            target.add(load())
        for name, image in images.items():
            target.add_image(name, image)


def check_output(path: Path, inputs: list[Path], scans: int, command: str = "", exports: Sequence[str] = ()) -> None:
    """Refuse an output that cannot be written, that holds inputs, or whose files we did not write."""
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
    ours = [*RESULT_NAMES, *table_files(command), *(KINDS[kind].folder for kind in exports)]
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
    """Refuse now what would fail at the end: Windows cannot replace a table that Excel has open."""
    for file in filter(Path.is_file, files if sys.platform == "win32" else ()):
        try:
            file.open("r+b").close()
        except PermissionError:
            raise bad_input(file, "it is open in another program, or read-only", CLOSE_IT) from None


def require_folder(output: PathLike | None) -> None:
    """Refuse a single file as the output of a command that writes several."""
    if output is not None and image_suffix(output):
        raise bad_input(output, "this command writes several files", "Give a folder as the output")
