"""Choosing the output that a path asks for, and closing it well however the run ends."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import SimpleITK as sitk

from ...data.case import Case
from ...data.run import Run
from ..formats.dicom.folders import sample_file
from ..paths import PathLike, image_suffix, private_bits, remove_folder, withhold
from .checks import STATE, check_output
from .exports.checks import check_exportable, check_exports
from .folder import FolderOutput
from .output import FileOutput, Output, claim_of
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
    with open_output(output, replace(run, cases=[], images=[]), len(cases), exports=exports) as target:
        target.claim(list(claims.values()))
        for load in cases.values():
            target.add(load())
        for name, image in images.items():
            target.add_image(name, image)
