"""The output folder: each case's files, and the tables and report of the whole run."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import SimpleITK as sitk

from ...data.case import Case, CaseFiles, CaseRecord, Maps
from ...data.run import Run
from ...errors import AtlasFusionError, InputError, bad_input
from ..formats.images import read_image, write_image
from ..formats.label_names import write_color_table
from ..formats.segmentations import write_segmentation
from ..formats.tables import write_table
from ..paths import file_hash, image_suffix, remove, write_text
from .checkpoints import FolderCheckpoints
from .checks import STATE, table_files
from .exports.write import write_exports
from .output import Output
from .records import read_case_record, write_case_record, write_run
from .report.page import render_report
from .review import read_reviews, write_volumes

# Maps are in the scan's format, unless that cannot hold fractions.
_MAP_SUFFIXES = {".seg.nrrd": ".nrrd", ".png": ".nrrd"}


class FolderOutput(Output):
    """A case's record is removed before its files are replaced and written after them, so it vouches for them."""

    def __init__(self, run: Run, folder: Path, exports: Sequence[str] = ()) -> None:
        super().__init__(run)
        self._folder = folder
        self._exports = exports
        self.checkpoints = FolderCheckpoints(folder / STATE / "work")
        read_reviews(folder)  # `finish` needs them, and would refuse damaged ones only after all the work

    def reuse(self, names: Sequence[str], key: str) -> bool:
        records = [record for record in map(self._earlier, names) if record and record.key == key]
        files = [self._folder / file for record in records for file in _files_of(record).all()]
        if len(records) < len(names) or not all(file.is_file() for file in files):
            return False
        for record in records:
            if lacking := [kind for kind in self._exports if not self._is_exported(record, kind)]:
                case = load_case(self._folder, self.run, record)
                _files_of(record).exports.update(write_exports(lacking, case, self._folder))
                write_case_record(self._record_path(record.name), record)
            self._keep_written(record)
        return True

    def add(self, case: Case) -> None:
        name = case.record.name
        earlier = self._earlier(name)
        remove(self._record_path(name))

        files = _file_names(case)
        files.exports.update(write_exports(self._exports, case, self._folder))
        write_image(self._folder / files.confidence, case.confidence)
        write_image(self._folder / files.picture, sitk.GetImageFromArray(case.picture, isVector=True))
        for kind, maps in case.maps.items():
            for key, make in maps.items():
                write_image(self._folder / files.maps[kind][key], make())
        write_segmentation(self._folder / files.labels, case.labels, case.structures)
        if earlier:  # its exports, too, would show labels that are no longer there
            outdated = {*_files_of(earlier).all(), *_files_of(earlier).exported()}
            self._remove(outdated - {*files.all(), *files.exported()})

        record = replace(case.record, files=files, labels_sha256=file_hash(self._folder / files.labels))
        write_case_record(self._record_path(name), record)
        self.checkpoints.clear()
        self._keep_written(record)

    def add_image(self, name: str, image: sitk.Image) -> None:
        write_image(self._folder / f"{name}.nrrd", image)
        super().add_image(name, image)

    def finish(self) -> None:
        """Write what describes the whole run."""
        run = self.run
        self._remove(table_files(run.command))  # such as yearly rates, where there are no dates now
        write_volumes(self._folder, run)
        for name, table in run.tables.items():
            write_table(self._folder / f"{name}.csv", table.columns, table.rows)
        write_color_table(self._folder / "labels.ctbl", run.structures)
        pictures = {case.name: (self._folder / _files_of(case).picture).read_bytes() for case in run.cases}
        write_text(self._folder / "report.html", render_report(run, pictures))
        write_run(self._folder / "run.json", run)
        self.checkpoints.clear()

    def abandon(self) -> None:
        """Remove what would describe an earlier run, beside this one's labels."""
        if self.cases:
            self._remove(["run.json", "report.html", "volumes.csv", *table_files(self.run.command)])

    def _is_exported(self, record: CaseRecord, kind: str) -> bool:
        files = _files_of(record).exports.get(kind)
        return files is not None and all((self._folder / file).is_file() for file in files)

    def _keep_written(self, record: CaseRecord) -> None:
        self._keep(record, functools.partial(load_case, self._folder, self.run, record))

    def _remove(self, names: Iterable[str]) -> None:
        """Only within the folder, since the names may come from a record that someone has edited."""
        for name in names:
            path = self._folder / name
            if path.resolve().is_relative_to(self._folder.resolve()):
                with contextlib.suppress(AtlasFusionError):  # Windows keeps a file that stays open
                    remove(path)

    def _record_path(self, name: str) -> Path:
        return self._folder / STATE / f"{_flat(name)}.json"

    def _earlier(self, name: str) -> CaseRecord | None:
        """What an earlier run wrote under this name. Labels that the user has edited since are never replaced."""
        try:
            record = read_case_record(self._record_path(name))
        except InputError:
            return None
        if labels := _edited_labels(self._folder, record):
            cause = "it was edited after it was written, and would be overwritten"
            raise bad_input(labels, cause, "Move it, or choose another output")
        return record


def load_case(folder: Path, run: Run, record: CaseRecord) -> Case:
    """Read a case back from its output folder."""
    if labels := _edited_labels(folder, record):
        raise bad_input(labels, "it has changed since this run wrote it", "Open the file itself")
    files = _files_of(record)
    maps: Maps = {
        kind: {key: functools.partial(read_image, folder / file) for key, file in named.items()}
        for kind, named in files.maps.items()
    }
    return Case(
        record,
        run.structures,
        labels=read_image(folder / files.labels),
        confidence=read_image(folder / files.confidence),
        picture=sitk.GetArrayFromImage(read_image(folder / files.picture)),
        maps=maps,
    )


def _file_names(case: Case) -> CaseFiles:
    name = case.record.name
    base = name[: len(name) - len(image_suffix(name))]
    suffix = _MAP_SUFFIXES.get(image_suffix(name), name[len(base) :])
    return CaseFiles(
        labels=f"labels/{name}",
        confidence=f"confidence/{base}{suffix}",
        picture=f"{STATE}/{_flat(name)}.png",
        maps={kind: {key: f"{kind}/{base}/{key}{suffix}" for key in maps} for kind, maps in case.maps.items()},
    )


def _files_of(record: CaseRecord) -> CaseFiles:
    assert record.files, "every record in a folder has them"
    return record.files


def _edited_labels(folder: Path, record: CaseRecord) -> Path | None:
    labels = folder / _files_of(record).labels
    return labels if labels.is_file() and file_hash(labels) != record.labels_sha256 else None


def _flat(name: str) -> str:
    """A rater's results are named with a folder."""
    return name.replace("/", "%2F")
