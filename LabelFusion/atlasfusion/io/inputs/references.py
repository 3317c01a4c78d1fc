"""The segmentations that `evaluate` compares: finding them in any of a library's layouts, and pairing them."""

from __future__ import annotations

import contextlib
import os
from dataclasses import dataclass, field
from pathlib import Path

from ...data.segmentation import Segmentation
from ...errors import InputError, bad_input
from ..formats.dicom.folders import label_files, label_stem, slice_files
from ..formats.images import ImageSource, describe
from ..formats.label_names import NameTable, find_name_table
from ..formats.mrb import is_bundle
from ..formats.tables import TABLE_SUFFIXES
from ..paths import composed, full_path, image_files, stem
from .archive import list_archive
from .layouts import in_one_folder, is_results, library_folders, list_library, refuse_problems
from .naming import FIRST_CHANNEL, Listing, distinct_names, scan_name, without_label_ending
from .scans import ScanSource, find_scans
from .tracings import kept_as, read_atlas_scan, read_labels_of


@dataclass(frozen=True, eq=False)
class Labels:
    """One case's labels, not read yet."""

    name: str
    source: ImageSource
    table: NameTable = field(default_factory=NameTable)
    scan: Path | None = None
    other_names: frozenset[str] = frozenset()
    """What the result of its scan may be called."""

    def opened(self) -> ImageSource | Segmentation:
        """Read a bundle or a folder of masks. Any other source is read together with its partner."""
        if self.scan and kept_as(self.source) == "masks":
            return read_labels_of(read_atlas_scan(ScanSource(self.name, (self.scan,))), self.source, self.name)
        return read_labels_of(None, self.source, self.name) if is_bundle(self.source) else self.source


def paired(result: ImageSource, reference: ImageSource) -> tuple[list[tuple[Labels, Labels]], list[str]]:
    """Give each result with its reference, and the names of the references that have no result."""
    results, references = _listed(result), _listed(reference)
    given = results or [_single(result, "result")]
    if not references:
        if len(given) > 1:
            cause = "it holds several results, and the reference is one"
            raise bad_input(result, cause, "Give two files, or two folders")
        return [(given[0], _single(reference, "reference"))], []
    by_name: dict[str, list[Labels]] = {}
    by_other_name: dict[str, list[Labels]] = {}
    for own in references:
        by_name.setdefault(composed(own.name), []).append(own)
        for name in set(map(_case_name, (own.name, *own.other_names))):
            by_other_name.setdefault(name, []).append(own)
    pairs = []
    for own in given:
        found = by_name.get(composed(own.name)) or by_other_name.get(_case_name(own.name), [])
        if len(found) != 1:
            cause, remedy = f"{reference} has no file of this name", "Add one, or give two files"
            if found:
                cause = f"{reference} has {len(found)} tracings of this name"
                remedy = "Give one rater's folder, or two files"
            raise bad_input(describe(own.source, own.name), cause, remedy)
        pairs.append((own, found[0]))
    matched = {own for _, own in pairs}
    return pairs, [own.name for own in references if own not in matched] if results else []


def _case_name(name: str) -> str:
    return without_label_ending(name).removesuffix(FIRST_CHANNEL)


def _single(source: ImageSource, role: str) -> Labels:
    table = _table_for(full_path(Path(source)).parent) if isinstance(source, str | os.PathLike) else NameTable()
    return Labels(label_stem(describe(source, role)), source, table)


def _listed(source: ImageSource) -> list[Labels]:
    """List the labels in a library, an archive, an output folder or any other folder; none for a single file."""
    if not isinstance(source, str | os.PathLike):
        return []
    path = Path(source)
    if path.suffix.lower() in TABLE_SUFFIXES and not path.is_dir():
        listing = list_library(path)
        refuse_problems(listing.problems)
        return _in_library(listing, path)
    return _in_folder(path) if path.is_dir() else []


def _in_folder(path: Path) -> list[Labels]:
    """List a folder's labels: those that pair with scans as a library's do, and then any others among its labels."""
    halves = library_folders(path)
    label_folder = halves[1] if halves else path / "labels"
    if not label_folder.is_dir():
        label_folder = path
    if not halves and not image_files(label_folder) and (in_archive := _in_archive(path)):
        return in_archive
    listing = Listing(path)
    if not halves and image_files(path):
        listing = in_one_folder(path)
    elif halves or not is_results(path):
        with contextlib.suppress(InputError):  # labels without their scans are no library, and will do here
            listing = list_library(path)
    found = _in_library(listing, path)
    if label_folder != path or not found:
        known = {own.source for own in found}
        table = found[0].table if found else _table_for(full_path(label_folder))
        found += [Labels(label_stem(file), file, table) for file in label_files(label_folder) if file not in known]
    if not found:
        raise bad_input(path, "it holds no label maps", "Check the path")
    return found


def _in_library(listing: Listing, library: Path) -> list[Labels]:
    if not listing.atlases:
        return []
    table = find_name_table(listing.folder, library)
    scans = list(dict.fromkeys(atlas.scan for atlas in listing.atlases))
    names = {scan: frozenset({name, scan_name(scan)}) for scan, name in zip(scans, distinct_names(scans), strict=True)}
    return [Labels(own.name, own.labels, table, own.scan, names[own.scan]) for own in listing.atlases]


def _in_archive(root: Path) -> list[Labels]:
    """List the labels of an archive's series, by the names that those series' results get."""
    if not (archive := list_archive(root)).atlases:
        return []
    refuse_problems(archive.problems)
    names = {slice_files(Path(str(scan.channels[0])))[0]: stem(scan.name) for scan in find_scans(root)}
    table = find_name_table(root)
    return [Labels(names.get(slice_files(own.scan)[0], own.name), own.labels, table) for own in archive.atlases]


def _table_for(folder: Path) -> NameTable:
    """Read the table of names of the library or output folder that a folder of label files is part of.

    Tables in any other folder are passed over, since it may hold all sorts.
    """
    if (folder / "dataset.json").is_file():
        return find_name_table(folder)
    for labels in (folder, *folder.parents[:2]):  # a rater's folder, and a trial's, lie within that of the labels
        above = labels.parent
        is_labels = labels.name.lower().startswith(("labels", "masks"))
        if is_labels and (labels.name == "labels" or (above / "dataset.json").is_file() or library_folders(above)):
            return find_name_table(above)
    return NameTable()
