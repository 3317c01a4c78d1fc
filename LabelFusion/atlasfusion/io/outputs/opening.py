"""Choosing the output that a path asks for, and closing it well however the run ends."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import SimpleITK as sitk

from ...data.case import Case
from ...data.run import Run
from ...runtime.job import Job
from ..paths import PathLike, image_suffix, remove_folder
from .checks import STATE, check_output
from .exports.checks import check_exportable, check_exports
from .folder import FolderOutput
from .lock import locked
from .output import FileOutput, Output


@contextlib.contextmanager
def open_output(
    output: PathLike | None, run: Run, scans: int, job: Job | None = None, exports: Sequence[str] = ()
) -> Iterator[Output]:
    """Check the output before any work, and describe the run in it when the block ends well.

    A folder also keeps the job's finished registrations until their case is written. `exports` are kinds that
    `check_exports` has passed.
    """
    if output is None:
        yield Output(run)
        return
    path = Path(output)
    check_output(path, [Path(file) for file in run.input_files], scans, run.command, exports)
    if image_suffix(path):
        yield FileOutput(run, path)
        return
    was_there = path.exists()
    (path / STATE).mkdir(parents=True, exist_ok=True)
    folder = FolderOutput(run, path, exports)
    unused = False
    try:
        with locked(path / STATE / "lock", path):
            for leftover in list(path.glob("**/.writing-*")):
                remove_folder(leftover)
            if job and not job.resources.checkpoints:
                job.resources.checkpoints = folder.checkpoints
            try:
                yield folder
            except BaseException:
                folder.abandon()
                unused = [entry.name for entry in path.iterdir()] == [STATE] and not folder.checkpoints.any()
                raise
            folder.finish()
    finally:
        if unused:  # only now, since Windows and NFS cannot remove the lock while it is open
            remove_folder(path / STATE if was_there else path)


def save_cases(
    output: PathLike,
    run: Run,
    cases: Mapping[str, Callable[[], Case]],
    images: Mapping[str, sitk.Image],
    export: Collection[str] = (),
) -> None:
    """Write finished results to another output."""
    exports = check_exports(export, output)
    for case in run.cases:
        if case.name in cases:
            check_exportable(exports, case.scan_files or (), case.name)
    with open_output(output, replace(run, cases=[], images=[]), len(cases), exports=exports) as target:
        for load in cases.values():
            target.add(load())
        for name, image in images.items():
            target.add_image(name, image)
