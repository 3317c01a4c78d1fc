"""Reading a library, and everything that can be found wrong with it before any registration."""

from __future__ import annotations

import functools
import hashlib
import os
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...data.atlas import Atlas, Library, Scan, with_margin
from ...data.segmentation import Segmentation
from ...data.table import listed
from ...errors import InputError, bad_input
from ...geometry.grid import Array, Volume, bounding_box
from ...geometry.labels import lookup
from ...geometry.resample import resample_nearest
from ...geometry.resolution import grid_for_structures
from ...limits import MOST_ATLASES
from ...runtime.job import Mapper, one_by_one
from ...runtime.spill import Spill, streamed
from ..formats.images import ImageSource, describe
from ..formats.label_names import NameTable, find_name_table
from ..paths import PathLike
from .layouts import list_library
from .library_checks import confusable_raters, library_warnings, mixed_masks, noting
from .naming import atlas_names, rater_trial_name
from .scans import ScanSource
from .structures import Matching, Picker, Picks, renumbered
from .tracings import AtlasTracing, filled_at_edges, kept_as, read_atlas_scan, read_labels_of, with_untraced

LibrarySource = PathLike | Sequence[Sequence[Any]]
"""A folder, a table, or entries of an image and its labels, and with several raters the rater and perhaps a trial."""
_MOST_PROBLEMS = 10


@dataclass(frozen=True, eq=False)
class _Entry:
    """A tracing that has not been read yet."""

    scan: ScanSource
    labels: ImageSource
    rater_trial: str


@dataclass(frozen=True, eq=False)
class _Contents:
    """What a library lists."""

    entries: list[_Entry]
    table: NameTable = field(default_factory=NameTable)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(eq=False)
class _Built:
    """What one scan and its tracings come to: an atlas, or problems."""

    scan: Scan
    atlas: Atlas | None = None
    label_maps: dict[str, Array] = field(default_factory=dict)
    """By rater and trial."""
    full_size: tuple[Array, Array | None] | None = None
    problems: list[str] = field(default_factory=list)


def read_library(
    source: LibrarySource,
    leave_out: Collection[str] = (),
    raters: bool = False,
    structures: Picks = (),
    registered: bool = False,
    coarsen: bool = False,
    each: Mapper = one_by_one,
) -> Library:
    """A library that is fit for use, or a refusal with its problems.

    Args:
        source: Its folder or table, or its entries.
        leave_out: The names of atlases not to use.
        raters: Whether it must have several raters or trials, rather than one tracing of each scan.
        structures: Keep only these, by name, alias or label value. By default all are kept.
        registered: Whether it was resampled onto a scan. An atlas's labels may then all have fallen outside.
        coarsen: Whether an atlas with far more voxels than its structures need is replaced by a coarser copy.
        each: Does the work for each scan, perhaps in threads.
    """
    library = inspect_library(source, leave_out, raters, structures, registered, coarsen, each)
    if library.problems:
        shown = library.problems[:_MOST_PROBLEMS]
        if more := len(library.problems) - len(shown):
            shown.append(f"... and {more} more problems.")
        raise InputError("\n".join(shown))
    name = source if isinstance(source, str | os.PathLike) else "The atlases"
    if raters and len(library.tracings) < 2:
        remedy = "Put each rater's label maps in labels/<rater>/"
        raise bad_input(name, "there are not several raters or trials", remedy)
    if not raters and sum(map(len, library.tracings.values())) > len(library.atlases):
        remedy = "Use 'atlasfusion raters', or list one rater's tracings in a table"
        raise bad_input(name, "it has several tracings of a scan", remedy)
    return library if raters else replace(library, tracings={})


def inspect_library(
    source: LibrarySource,
    leave_out: Collection[str] = (),
    raters: bool = True,
    structures: Picks = (),
    registered: bool = False,
    coarsen: bool = False,
    each: Mapper = one_by_one,
) -> Library:
    """Read what can be read, and list every problem. The arguments are those of `read_library`."""
    contents = _on_disk(source, raters) if isinstance(source, str | os.PathLike) else _in_memory(source)
    entries = _without(contents.entries, leave_out)
    reader = _Reader(contents, Picker(structures, contents.table), coarsen, each)
    reader.read(entries)
    library = reader.library(_paths(source, contents.entries), registered)
    if not library.atlases and not library.problems:
        raise bad_input("The library", "no atlas is left to use", "Give at least one")
    return library


def _on_disk(source: PathLike, raters: bool) -> _Contents:
    listing = list_library(source, raters)
    entries = [_Entry(ScanSource(own.name, own.images), own.labels, own.rater_trial) for own in listing.atlases]
    table = NameTable()
    with noting(listing.problems):
        table = find_name_table(listing.folder, Path(source))
    return _Contents(entries, table, listing.problems, listing.warnings)


def _in_memory(source: Sequence[Sequence[Any]]) -> _Contents:
    """Images in memory are named by number. With raters, an image that is given again is the same atlas."""
    sizes = {len(entry) if isinstance(entry, tuple | list) else 0 for entry in source}
    is_regular = sizes <= {2} or sizes <= {3, 4}
    if not (
        is_regular and all(isinstance(own, str | os.PathLike | sitk.Image) for entry in source for own in entry[:2])
    ):
        remedy = "Give a folder, a table, or a list of (image, labels) pairs"
        raise bad_input("atlases", "this is not a library", remedy)
    raters = 2 not in sizes
    numbers: dict[int, int] = {}
    images = []
    for position, (image, *_) in enumerate(source):
        number = numbers.setdefault(id(image) if raters else position, len(numbers) + 1)
        images.append(Path(describe(image, f"atlas_{number}")))
    entries = [
        _Entry(ScanSource(name, (image,)), labels, rater_trial_name(name, *who) if raters else "")
        for name, (image, labels, *who) in zip(atlas_names(images, raters), source, strict=True)
    ]
    return _Contents(entries)


def _without(entries: list[_Entry], leave_out: Collection[str]) -> list[_Entry]:
    if len(entries) > MOST_ATLASES:
        raise bad_input("The library", f"it has {len(entries)} atlases; the limit is {MOST_ATLASES}", "Use fewer")
    names = {leave_out} if isinstance(leave_out, str) else set(leave_out)
    if unknown := names - {entry.scan.name for entry in entries}:
        remedy = "Use its file name without the suffix"
        raise bad_input(min(unknown), "the library has no such atlas to leave out", remedy)
    return [entry for entry in entries if entry.scan.name not in names]


def _paths(source: LibrarySource, entries: Sequence[_Entry]) -> list[Path]:
    """The inputs that no output may overwrite."""
    images = [image for entry in entries for image in (*entry.scan.channels, entry.labels)]
    paths = [Path(image) for image in images if not isinstance(image, sitk.Image)]
    if isinstance(source, str | os.PathLike) and Path(source).is_file():
        paths.append(Path(source))
    return paths


class _Reader:
    """Reads the entries, and then makes them a library."""

    def __init__(self, contents: _Contents, picker: Picker, coarsen: bool, each: Mapper) -> None:
        self._table = contents.table
        self._problems = contents.problems
        self._warnings = contents.warnings
        self._picker = picker
        self._coarsen = coarsen
        self._each = each
        self._spill = Spill()
        self._scans: dict[str, Scan | None] = {}
        self._tracings: dict[tuple[str, str], AtlasTracing] = {}
        self._ignored: dict[str, Array] = {}

    def read(self, entries: Sequence[_Entry]) -> None:
        """Keep the entries' scans and labels, or note what is wrong with each."""
        by_scan: dict[str, list[_Entry]] = {}
        for entry in entries:
            by_scan.setdefault(entry.scan.name, []).append(entry)
        self._scans = dict.fromkeys(by_scan)
        for problems in self._each(self._read_scan_and_labels, list(by_scan.values())):
            self._problems += [problem for problem in problems if problem not in self._problems]
        in_order = [(entry.scan.name, entry.rater_trial) for entry in entries]
        self._tracings = {key: self._tracings[key] for key in in_order if key in self._tracings}

    def _read_scan_and_labels(self, entries: Sequence[_Entry]) -> list[str]:
        """The entries of one scan. Gives their problems."""
        name, scan = entries[0].scan.name, None
        problems: list[str] = []
        with noting(problems):
            scan = read_atlas_scan(entries[0].scan)
            self._scans[name] = scan = replace(scan, values=self._spill.keep(scan.values))
        for entry in entries:
            form = kept_as(entry.labels)
            if not scan and form != "labels":
                continue
            with noting(problems):
                labels = read_labels_of(scan, entry.labels, f"The labels of {name}", self._picker.may_want)
                if (name, entry.rater_trial) in self._tracings:
                    cause = f"{entry.rater_trial} has traced {name} twice"
                    raise bad_input(labels.origin, cause, "Give each tracing a trial")
                if scan:
                    labels = self._spilled(self._without_ignored(labels, scan))
                    self._tracings[name, entry.rater_trial] = AtlasTracing(name, entry.rater_trial, labels, form)
        return problems

    def _spilled(self, labels: Segmentation) -> Segmentation:
        return replace(labels, layers=self._spill.keep(labels.layers))

    def _without_ignored(self, labels: Segmentation, scan: Scan) -> Segmentation:
        """Take nnU-Net's ignore label out of the labels, and remember where it was."""
        ignore = self._table.ignore
        if labels.structures or ignore not in labels.values:
            return labels
        ignored = labels.over(scan.frame, scan.origin) == ignore
        self._ignored[scan.name] = self._spill.keep(ignored | self._ignored.get(scan.name, False))
        traced = renumbered(labels, {value: value for value in labels.values if value != ignore})
        return _changed(traced, f"ignore {ignore}")

    def library(self, paths: list[Path], registered: bool) -> Library:
        """Match the structures, keep the picked ones, and make an atlas of each scan."""
        as_read = list(self._tracings.values())
        matching = Matching([tracing.labels for tracing in as_read], self._table.structures, self._table.aliases)
        structures = matching.structures
        try:
            structures = self._picker.structures(matching)
        except InputError as error:
            if not self._problems:  # else it may be in a file that could not be read
                raise
            self._problems.append(str(error))
        structures = {value: self._table.as_edited(value, own) for value, own in structures.items()}
        conflicts = [own for own in matching.conflicts if own.value in structures]
        self._problems += dict.fromkeys(str(conflict.error) for conflict in conflicts)
        tracings = [
            self._in_library_numbering(tracing, new_values, structures)
            for tracing, new_values in zip(streamed(as_read), matching.new_values, strict=True)
        ]
        if self._picker.picks:
            tracings = self._with_some_structure(tracings)
        notes = []
        empty = [tracing.atlas for tracing in tracings if not tracing.labels.values]
        if registered and 0 < len(empty) < len(tracings):
            notes.append(f"Left out for having no labels inside the scan: atlas {listed(list(dict.fromkeys(empty)))}.")
            tracings = [tracing for tracing in tracings if tracing.labels.values]

        library = Library(
            atlases=[],
            structures=structures,
            scans=[],
            paths=paths,
            notes=notes,
            warnings=self._warnings,
            problems=self._problems,
            tracings={name: {} for name in sorted({tracing.rater_trial for tracing in tracings} - {""})},
            spellings={value: dict(own) for value, own in matching.spellings.items() if value in structures},
        )
        self._add_atlases(library, tracings)
        library.problems.extend(confusable_raters(list(library.tracings)))
        library.problems.extend(mixed_masks([tracing.labels for tracing in as_read]))
        atlases, lacking = with_untraced(library.atlases, tracings, structures)
        library.warnings.extend([*lacking, *library_warnings(library, tracings)])
        return replace(library, atlases=atlases)

    def _in_library_numbering(
        self, tracing: AtlasTracing, new_values: Mapping[int, int], kept: Collection[int]
    ) -> AtlasTracing:
        """What was not picked goes here, before overlaps are settled, so that a body outline takes nothing away."""
        labels = tracing.labels
        picked = {old: new for old, new in new_values.items() if new in kept}
        if picked == {value: value for value in (*labels.values, *labels.structures)}:
            return tracing
        labels = self._spilled(renumbered(labels, picked))
        if self._picker.picks or self._table.aliases:  # the file alone no longer says what the labels are
            labels = _changed(labels, repr(picked))
        return replace(tracing, labels=labels)

    def _with_some_structure(self, tracings: list[AtlasTracing]) -> list[AtlasTracing]:
        """A tracing of other structures than the picked ones has nothing to say."""
        if unused := [tracing for tracing in tracings if not tracing.labels.values]:
            names = listed([f"{own.atlas} by {own.rater_trial}" if own.rater_trial else own.atlas for own in unused])
            self._warnings.append(f"Atlases that lack all the chosen structures were left out: {names}.")
        return [tracing for tracing in tracings if tracing.labels.values]

    def _add_atlases(self, library: Library, tracings: Sequence[AtlasTracing]) -> None:
        by_scan: dict[Scan, list[AtlasTracing]] = {}
        for tracing in tracings:
            if scan := self._scans[tracing.atlas]:
                by_scan.setdefault(scan, []).append(tracing)
        kinds = Counter((len(scan.values), scan.grid.planar) for scan in self._scans.values() if scan)

        def build(scan: Scan) -> _Built:
            built = _Built(scan)
            with noting(built.problems):
                require_kind(scan, *max(kinds, key=kinds.__getitem__))
                self._build(built, by_scan[scan], list(library.structures))
            return built

        for built in self._each(build, list(by_scan)):
            library.problems.extend(problem for problem in built.problems if problem not in library.problems)
            if built.atlas:
                library.atlases.append(built.atlas)
                library.scans.append(built.scan)
                if built.full_size:
                    library.full_size[built.atlas.name] = built.full_size
                for rater_trial in filter(None, built.label_maps):
                    library.tracings[rater_trial][built.scan.name] = built.label_maps[rater_trial]
        overlapping = [scan.name for scan, own in streamed(by_scan.items()) if any(t.labels.overlaps() for t in own)]
        if overlapping:
            library.warnings.append(
                f"Segments overlap in atlas {listed(overlapping)}; there, the smaller segment counts. "
                "To keep a larger one whole, choose only the structures that you need."
            )

    def _build(self, built: _Built, tracings: Sequence[AtlasTracing], values: Sequence[int]) -> None:
        scan, label_maps = built.scan, built.label_maps
        indices = {value: index for index, value in enumerate(values, 1)}
        ignored = self._ignored.get(scan.name)
        for tracing in tracings:
            with noting(built.problems):
                label_map = lookup(atlas_labels(scan, tracing.labels), indices)
                label_maps[tracing.rater_trial] = label_map if ignored is None else filled_at_edges(label_map, ignored)
        if len(label_maps) < len(tracings):
            return
        in_order = sorted(tracings, key=lambda tracing: tracing.rater_trial)
        hashes = scan.hash + "".join(tracing.rater_trial + tracing.labels.hash for tracing in in_order)

        labels = Volume(functools.reduce(np.maximum, label_maps.values()), scan.grid)
        if self._coarsen and (grid := grid_for_structures(labels, with_margin(bounding_box(labels.array), scan.grid))):
            built.full_size = self._spill.keep(labels.array), ignored
            label_maps.update({key: resample_nearest(Volume(own, scan.grid), grid) for key, own in label_maps.items()})
            ignored = None if ignored is None else resample_nearest(Volume(ignored, scan.grid), grid)
            scan = scan.coarsened(grid)
            built.scan = scan = replace(scan, values=self._spill.keep(scan.values))
            hashes += repr(grid.shape)
        label_maps.update({key: self._spill.keep(own) for key, own in label_maps.items()})
        built.atlas = Atlas(
            name=scan.name,
            image=Volume(self._spill.keep(scan.normalised().array), scan.grid),
            labels=Volume(functools.reduce(np.maximum, label_maps.values()), scan.grid),
            hash=hashlib.sha256(hashes.encode()).hexdigest(),
            ignored=None if ignored is None else Volume(ignored, scan.grid),
        )


def _changed(labels: Segmentation, change: str) -> Segmentation:
    """With a hash that tells it from the file as it is, so that nothing cached for that is used."""
    return replace(labels, hash=hashlib.sha256((labels.hash + change).encode()).hexdigest())


def require_kind(scan: Scan, channels: int, planar: bool) -> None:
    """Refuse a scan with other channels or another dimension than the atlases."""
    if len(scan.values) != channels:
        cause = f"it has {len(scan.values)} channel(s), and the atlases have {channels}"
        raise bad_input(scan.origin, cause, "Give the same channels, as files that end in _0000, _0001 and so on")
    if scan.grid.planar != planar:
        cause = "it is a volume, and the atlases are 2D" if planar else "it is 2D, and the atlases are volumes"
        raise bad_input(scan.origin, cause, "Use images of one kind")


def atlas_labels(scan: Scan, segmentation: Segmentation) -> Array:
    """The labels on the scan's grid, if the two make an atlas."""
    labels = segmentation.over(scan.frame, scan.origin)
    if not labels.any():
        raise bad_input(segmentation.origin, "nothing is labelled in it", "Label it, or remove this atlas")
    if scan.values.dtype.kind == "f" and not np.isfinite(scan.values[:, labels > 0]).all():
        remedy = "Replace those voxels, or remove this atlas"
        raise bad_input(scan.origin, "it holds NaN or infinity inside its labels", remedy)
    return labels
