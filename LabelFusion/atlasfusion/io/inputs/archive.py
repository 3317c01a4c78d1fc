"""An archive's export: a tree of DICOM files under any names, sorted by what their headers refer to."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ..formats.dicom.files import Kind, Summary, require_pydicom, summary_of
from ..formats.dicom.folders import UID, dicom_below, group_series, instances, is_series, pick
from ..formats.dicom.privacy import bears, name_words
from ..paths import folded, safe_name, visible
from .naming import AtlasFiles, Listing

_NAMES = {Kind.STRUCTURE_SET: "RT Structure Set", Kind.SEGMENTATION: "DICOM SEG"}


@dataclass(frozen=True, eq=False)
class _Series:
    files: dict[Path, Summary]

    @property
    def first(self) -> Summary:
        return next(iter(self.files.values()))

    @property
    def folder(self) -> Path:
        """The innermost that holds it all."""
        return Path(os.path.commonpath([path.parent for path in self.files]) or ".")

    @property
    def instances(self) -> frozenset[str]:
        return instances(self.files)

    @property
    def uids(self) -> frozenset[str]:
        return frozenset(summary.series for summary in self.files.values())

    @property
    def is_volume(self) -> bool:
        return sum(summary.frames for summary in self.files.values() if not summary.auxiliary) > 1


class _Tree:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.files = dict(dicom_below(root))
        if any(summary.damaged for summary in self.files.values()):
            require_pydicom(root)
        images = {path: summary for path, summary in self.files.items() if summary.kind is Kind.IMAGE}
        sound = {path: summary for path, summary in images.items() if not summary.damaged}
        self.series = [_Series(files) for files in group_series(sound)]
        self._uses_of_uid = Counter(uid for uid, _ in {(one.series, one.identity) for one in sound.values()})
        self._series_in = Counter(folder for one in self.series for folder in {path.parent for path in one.files})
        self.unreadable_folders = sorted({path.parent for path in images} - set(self._series_in))
        patients = {(one.patient_name, one.patient_id, one.identity_removed): one for one in self.files.values()}
        self._names = {word for summary in patients.values() for word in name_words(summary)}

    def has_own_folder(self, series: _Series) -> bool:
        in_one = len({path.parent for path in series.files}) == 1
        return in_one and self._series_in[series.folder] == 1 and is_series(series.folder)

    def anonymous_part(self, path: Path) -> Path:
        """Cut a path within the tree short before the first name that holds a UID or a patient's name."""
        shown = self.root
        for part in path.relative_to(self.root).parts:
            if UID.search(part) or bears(part, self._names):
                break
            shown /= part
        return shown

    def where(self, path: Path) -> str:
        """Name a file for a message: anonymously, but such that the user can find it."""
        shown = self.anonymous_part(path)
        if shown == path:
            return str(path)
        below = [other for other in self.files if other.is_relative_to(shown)]
        return f"{shown}, DICOM file {below.index(path) + 1} of {len(below)} by name"

    def pick(self, folder: Path, title: str, series: _Series) -> Path:
        return pick(folder, title, series.first, shares_uid=self._uses_of_uid[series.first.series] > 1)

    def scan_path(self, series: _Series) -> Path:
        shown = self.anonymous_part(series.folder)
        return shown if shown == series.folder and self.has_own_folder(series) else self.pick(shown, "", series)

    def labels_path(self, path: Path) -> Path:
        shown = self.anonymous_part(path)
        return path if shown == path else pick(shown, "labels", self.files[path])


def is_one_series(folder: Path) -> bool:
    """Tell whether the folder's own files are one scan, rather than several series mixed."""
    if not is_series(folder):
        return False
    images = {path: own for path in visible(folder) if (own := summary_of(path)) and own.kind is Kind.IMAGE}
    return len(group_series({path: own for path, own in images.items() if not (own.damaged or own.auxiliary)})) <= 1


def scans_in_archive(root: Path) -> list[Path]:
    """List the series in a tree. Where there are volumes, localizers and single pictures are not scans to segment."""
    tree = _Tree(root)
    series = [one for one in tree.series if one.is_volume] or tree.series
    paths = [one.folder if tree.has_own_folder(one) else _named_pick(tree, one) for one in series]
    return sorted(paths + [folder for folder in tree.unreadable_folders if is_series(folder)])


def _named_pick(tree: _Tree, series: _Series) -> Path:
    """Make a stand-in path for a series, from its outermost folder and its number. The result is named after it."""
    shown = tree.anonymous_part(series.folder)
    number = series.first.title.split(" ")[0]
    title = [*shown.relative_to(tree.root).parts[:1], f"series{number}" if number.isdecimal() else ""]
    return tree.pick(series.folder, "_".join(filter(None, title)), series)


def list_archive(root: Path) -> Listing:
    """Pair each RT Structure Set and SEG in a tree with the series that it refers to.

    The atlases' paths may be stand-ins that hide UIDs and patients' names (see `dicom.folders.pick`).
    """
    tree = _Tree(root)
    archive = Listing(root)
    drawn_on: dict[_Series, list[Path]] = {}
    seen = set()
    for path, summary in tree.files.items():
        if not summary.is_labels:
            continue
        this = f"{tree.where(path)}: this {_NAMES[summary.kind]}"
        found = _drawn_on(path, summary, tree.series)
        if summary.damaged:
            archive.problems.append(f"{this} is damaged, or cut short. Export it again, or remove it.")
        elif not found:
            archive.problems.append(f"{this} refers to a series that is not here. Export that too, or remove it.")
        elif len(found) > 1:
            archive.problems.append(f"{this} fits {len(found)} series. List it with its own in a table.")
        elif not summary.instance or (found[0], summary.instance) not in seen:
            seen.add((found[0], summary.instance))
            drawn_on.setdefault(found[0], []).append(path)
    if not drawn_on:
        return archive

    traced = [series for series in tree.series if series in drawn_on]
    for series, name in zip(traced, _atlas_names(tree, traced), strict=True):
        if labels := _choose_labels(drawn_on[series], name, tree, archive):
            archive.atlases.append(AtlasFiles(name, (tree.scan_path(series),), tree.labels_path(labels)))
            _check_complete(series, tree.files[labels], name, archive)
    if untraced := [series for series in tree.series if series.is_volume and series not in drawn_on]:
        first = tree.scan_path(untraced[0])
        archive.warnings.append(f"{len(untraced)} series without labels are not used, such as {first}.")
    return archive


def _drawn_on(path: Path, labels: Summary, all_series: list[_Series]) -> list[_Series]:
    """Find the series that labels were drawn on: by the images that they name, else by the series' UID.

    A PET shares its frame of reference with a CT, so that decides only for labels that name neither.
    """
    if not labels.refers_to:
        space = labels.frame_of_reference
        return [one for one in all_series if space and one.is_volume and one.first.frame_of_reference == space]
    by_image = [one for one in all_series if one.instances & labels.refers_to]
    found = by_image or [one for one in all_series if one.uids & labels.refers_to]
    if len({one.first.series for one in found}) > 1:
        return found
    # Careless anonymizers give several patients' series one UID.
    nearness = {one: len(Path(os.path.commonpath([one.folder, path.parent])).parts) for one in found}
    return [one for one in found if nearness[one] == max(nearness.values())]


def _choose_labels(paths: list[Path], name: str, tree: _Tree, archive: Listing) -> Path | None:
    """Choose one of a series' label files. Public sets often add SEG files to a structure set that has it all."""
    sets = [path for path in paths if tree.files[path].kind is Kind.STRUCTURE_SET]
    if len(paths) == 1:
        return paths[0]
    if len(sets) == 1:
        archive.warnings.append(f"Atlas {name} has an RT Structure Set and DICOM SEG; the structure set is used.")
        return sets[0]
    kind = "RT Structure Sets" if sets else "DICOM SEG files"
    files = "; ".join(map(tree.where, (sets or paths)[:6]))
    archive.problems.append(f"{name}: {len(sets or paths)} {kind} refer to this series ({files}). Keep one of them.")
    return None


def _check_complete(series: _Series, labels: Summary, name: str, archive: Listing) -> None:
    """Warn of missing slices. Those at an end leave no gap, so only the labels' references show them."""
    images = labels.refers_to - series.uids
    if images & series.instances and (missing := len(images - series.instances)):
        archive.warnings.append(f"Atlas {name} lacks {missing} of the images that its labels refer to.")


def _atlas_names(tree: _Tree, series: list[_Series]) -> list[str]:
    """Name each atlas by the outermost folder that tells it apart, usually the patient's; with inner ones if needed.

    Series that no anonymous folder tells apart are numbered.
    """
    folders = [tree.anonymous_part(one.folder).relative_to(tree.root).parts for one in series]
    shared = len(Path(os.path.commonpath([Path(*own) for own in folders])).parts) if len(set(folders)) > 1 else 0
    folders = [own[shared:] for own in folders]
    names = []
    for own in folders:
        depth = next((n for n in range(1, len(own)) if sum(other[:n] == own[:n] for other in folders) == 1), len(own))
        names.append(safe_name("_".join(own[:depth])) if own else "")
    counts = Counter(map(folded, names))
    names = [
        name if name and counts[folded(name)] == 1 else f"{name or 'atlas'}_{number}"
        for number, name in enumerate(names, 1)
    ]
    if len(set(map(folded, names))) < len(names):
        return [f"atlas_{number}" for number in range(1, len(names) + 1)]
    return names
