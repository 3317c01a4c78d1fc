"""Reading a library, and everything that can be found wrong with it before any registration."""

from __future__ import annotations

import functools
import hashlib
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...data.atlas import Atlas, CompletedTracing, Library, Scan, with_margin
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
from ..checkpoints import cache_of, make_room_in_cache
from ..formats.images import ImageSource, describe
from ..formats.label_names import NameTable, find_name_table
from ..paths import PathLike
from .layouts import collecting_problems, list_library, refuse_problems
from .library_checks import library_warnings, mask_value_problems, placement_doubts, rater_problems, swapped_sides
from .naming import atlas_names, rater_trial_name
from .scans import ScanSource
from .structures import Matching, Picker, Picks, renumbered
from .tracings import AtlasTracing, filled_at_edges, kept_as, read_atlas_scan, read_labels_of, with_untraced

LibrarySource = PathLike | Sequence[Sequence[Any]]
"""A folder, a table, or entries of an image and its labels, and with several raters the rater and perhaps a trial."""
Completer = Callable[[Scan, Sequence[Array], Array | None, Mapping[int, str]], CompletedTracing | None]
"""Fills the gaps of a tracing, given its scan, its layers, its ignored voxels, and by label the record
of each structure that was completed before. It gives None if all of it was drawn."""
ChannelAligner = Callable[[Scan], Scan]


@dataclass(frozen=True, eq=False)
class _Entry:
    """A tracing that has not been read yet."""

    scan: ScanSource
    labels: ImageSource
    rater_trial: str


@dataclass(frozen=True, eq=False)
class Contents:
    """What a library lists, be it on disk or in memory."""

    entries: list[_Entry]
    table: NameTable = field(default_factory=NameTable)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def images(self) -> list[ImageSource]:
        """Each entry's channels, and then its labels."""
        return [image for entry in self.entries for image in (*entry.scan.channels, entry.labels)]


@dataclass(eq=False)
class _Case:
    """One scan of a library, as it is read and then made an atlas. Each is worked on by one thread."""

    entries: list[_Entry] = field(default_factory=list)
    scan: Scan | None = None
    tracings: dict[str, AtlasTracing] = field(default_factory=dict)
    """By rater and trial."""
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _LabelMap:
    """One tracing on its scan's grid, as label indices."""

    labels: Array
    ignored: Array | None
    hash: str
    inferred: Array | None = None
    completed: Sequence[int] = ()


@dataclass(frozen=True, eq=False)
class _Built:
    """What a scan and its tracings add to a `Library`."""

    atlas: Atlas
    scan: Scan
    label_maps: dict[str, Array]
    """By rater and trial."""
    full_size: tuple[Array, Array | None] | None
    completed: list[int]


def read_library(
    source: LibrarySource,
    leave_out: Collection[str] = (),
    raters: bool = False,
    structures: Picks = (),
    registered: bool = False,
    coarsen: bool = False,
    each: Mapper = one_by_one,
    complete: Completer | None = None,
    align: ChannelAligner | None = None,
) -> Library:
    """Read a library that is fit for use, or refuse it with its problems.

    Args:
        source: Its folder or table, or its entries.
        leave_out: The names of atlases not to use.
        raters: Whether it must have several raters or trials, rather than one tracing of each scan.
        structures: Keep only these, by name, alias or label value. By default all are kept.
        registered: Whether it was resampled onto a scan. An atlas's labels may then all have fallen outside.
        coarsen: Whether an atlas with far more voxels than its structures need is replaced by a coarser copy.
        each: Does the work for each scan, perhaps in threads.
        complete: Fills in the atlases that were traced on some slices only. Without it, they stay as drawn.
        align: Aligns the channels that came on another grid. Without it, they lie as their headers say.
    """
    library = inspect_library(source, leave_out, raters, structures, registered, coarsen, each, complete, align)
    refuse_problems(library.problems)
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
    complete: Completer | None = None,
    align: ChannelAligner | None = None,
) -> Library:
    """Read what can be read, and list every problem. The arguments are those of `read_library`."""
    contents = list_contents(source, raters)
    paths = [Path(image) for image in contents.images if not isinstance(image, sitk.Image)]
    if isinstance(source, str | os.PathLike) and Path(source).is_file():
        paths.append(Path(source))
    library = Library([], {}, scans=[], paths=paths, warnings=contents.warnings, problems=contents.problems)
    picker, spill = Picker(structures, contents.table), Spill()
    make_room_in_cache()

    entries = _without(contents.entries, leave_out)
    cases: dict[str, _Case] = {}
    for entry in entries:
        cases.setdefault(entry.scan.name, _Case()).entries.append(entry)
    for case in each(lambda case: _read(case, picker, contents.table, spill, align), list(cases.values())):
        library.problems.extend(case.problems)
    # In the order of the entries, since the first file that has a structure gives it its value.
    in_order = (cases[entry.scan.name].tracings.get(entry.rater_trial) for entry in entries)
    as_read = list(dict.fromkeys(filter(None, in_order)))

    tracings = _match_and_pick(library, as_read, picker, contents.table, spill)
    tracings = _without_empty(library, tracings, bool(picker.picks), registered)
    _add_atlases(library, cases, tracings, coarsen, spill, each, complete)
    problems = [*library.problems, *rater_problems(list(library.tracings)), *mask_value_problems(as_read)]
    if not library.atlases and not problems:
        raise bad_input("The library", "no atlas is left to use", "Give at least one")
    atlases, lacking = with_untraced(library.atlases, tracings, library.structures)
    library.swaps.extend(swapped_sides(library))
    library.doubts.update(placement_doubts(library, tracings))
    warnings = [*library.warnings, *lacking, *library_warnings(library, tracings)]
    return replace(library, atlases=atlases, problems=list(dict.fromkeys(problems)), warnings=warnings)


def list_contents(source: LibrarySource, raters: bool) -> Contents:
    """List a library's tracings and read its table of names, without reading any image."""
    if not isinstance(source, str | os.PathLike):
        return _in_memory(source)
    listing = list_library(source, raters)
    entries = [_Entry(ScanSource(own.name, own.images), own.labels, own.rater_trial) for own in listing.atlases]
    table = NameTable()
    with collecting_problems(listing.problems):
        table = find_name_table(listing.folder, Path(source))
    return Contents(entries, table, listing.problems, listing.warnings)


def _in_memory(source: Sequence[Sequence[Any]]) -> Contents:
    """List entries that a program gave. Images in memory are numbered; with raters, one given again is one atlas."""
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
    return Contents(entries)


def _without(entries: list[_Entry], leave_out: Collection[str]) -> list[_Entry]:
    if len(entries) > MOST_ATLASES:
        raise bad_input("The library", f"it has {len(entries)} atlases; the limit is {MOST_ATLASES}", "Use fewer")
    names = {leave_out} if isinstance(leave_out, str) else set(leave_out)
    if unknown := names - {entry.scan.name for entry in entries}:
        remedy = "Use its file name without the suffix"
        raise bad_input(min(unknown), "the library has no such atlas to leave out", remedy)
    return [entry for entry in entries if entry.scan.name not in names]


def _read(case: _Case, picker: Picker, table: NameTable, spill: Spill, align: ChannelAligner | None) -> _Case:
    """Read a case's scan and tracings into it, or note what is wrong with each."""
    name = case.entries[0].scan.name
    with collecting_problems(case.problems):
        scan = read_atlas_scan(case.entries[0].scan)
        scan = align(scan) if align else scan
        case.scan = replace(scan, values=spill.keep(scan.values), off_grid={})
    for entry in case.entries:
        form = kept_as(entry.labels)
        if not case.scan and form != "labels":  # only a label map can be checked without its scan
            continue
        with collecting_problems(case.problems):
            labels = read_labels_of(case.scan, entry.labels, f"The labels of {name}", picker.may_want)
            if entry.rater_trial in case.tracings:
                cause = f"{entry.rater_trial} has traced {name} twice"
                raise bad_input(labels.origin, cause, "Give each tracing a trial")
            if not case.scan:
                continue
            ignored = None
            if not labels.structures and table.ignore in labels.values:
                ignored = spill.keep(labels.over(case.scan.frame, case.scan.origin) == table.ignore)
                traced = renumbered(labels, {value: value for value in labels.values if value != table.ignore})
                labels = _changed(traced, f"ignore {table.ignore}")
            labels = replace(labels, layers=spill.keep(labels.layers))
            case.tracings[entry.rater_trial] = AtlasTracing(name, entry.rater_trial, labels, form, ignored)
    return case


def _match_and_pick(
    library: Library, as_read: Sequence[AtlasTracing], picker: Picker, table: NameTable, spill: Spill
) -> list[AtlasTracing]:
    """Give the library the picked structures, and return the tracings with only those, in its numbering.

    This comes before overlaps are settled, so that a body outline that was not picked takes nothing away.
    """
    matching = Matching([tracing.labels for tracing in as_read], table.structures, table.aliases)
    try:
        structures = picker.structures(matching)
    except InputError as error:
        if not library.problems:  # else the structure may be in a file that could not be read
            raise
        library.problems.append(str(error))
        structures = matching.structures
    library.structures.update({value: table.as_edited(value, own) for value, own in structures.items()})
    library.spellings.update({value: dict(own) for value, own in matching.spellings.items() if value in structures})
    library.problems.extend(str(error) for (value, _), error in matching.conflicts.items() if value in structures)

    tracings = []
    for tracing, new_values in zip(streamed(as_read), matching.new_values, strict=True):
        labels = tracing.labels
        picked = {old: new for old, new in new_values.items() if new in structures}
        if picked != {value: value for value in (*labels.values, *labels.structures)}:
            labels = renumbered(labels, picked)
            labels = replace(labels, layers=spill.keep(labels.layers))
            if picker.picks or table.aliases:  # the file alone no longer says what the labels are
                labels = _changed(labels, repr(picked))
        tracings.append(replace(tracing, labels=labels))
    return tracings


def _without_empty(
    library: Library, tracings: list[AtlasTracing], is_picked: bool, registered: bool
) -> list[AtlasTracing]:
    """Leave out empty tracings where there is a reason for them, and say so. Any others are refused later."""
    empty = [tracing for tracing in tracings if not tracing.labels.values]
    if empty and is_picked:
        names = listed([f"{own.atlas} by {own.rater_trial}" if own.rater_trial else own.atlas for own in empty])
        library.warnings.append(f"Atlases that lack all the chosen structures were left out: {names}.")
    elif registered and 0 < len(empty) < len(tracings):
        names = listed(list(dict.fromkeys(tracing.atlas for tracing in empty)))
        library.notes.append(f"Left out for having no labels inside the scan: atlas {names}.")
    else:
        return tracings
    return [tracing for tracing in tracings if tracing.labels.values]


def _add_atlases(
    library: Library,
    cases: Mapping[str, _Case],
    tracings: Sequence[AtlasTracing],
    coarsen: bool,
    spill: Spill,
    each: Mapper,
    complete: Completer | None,
) -> None:
    """Add an atlas to the library for each scan that has tracings, or else its problems."""
    by_scan: dict[Scan, list[AtlasTracing]] = {}
    for tracing in tracings:
        if scan := cases[tracing.atlas].scan:
            by_scan.setdefault(scan, []).append(tracing)
    library.tracings.update({name: {} for name in sorted({tracing.rater_trial for tracing in tracings}) if name})
    kinds = Counter((len(case.scan.values), case.scan.grid.planar) for case in cases.values() if case.scan)
    indices = {value: index for index, value in enumerate(library.structures, 1)}

    def build(scan: Scan) -> tuple[_Built | None, list[str]]:
        problems: list[str] = []
        with collecting_problems(problems):
            require_kind(scan, *max(kinds, key=kinds.__getitem__))
            label_maps = {}
            for tracing in by_scan[scan]:
                with collecting_problems(problems):
                    label_maps[tracing.rater_trial] = _label_map(scan, tracing, indices, complete)
            if not problems:
                return _build(scan, label_maps, coarsen, spill), []
        return None, problems

    for built, problems in each(build, list(by_scan)):
        library.problems.extend(problems)
        if built:
            library.atlases.append(built.atlas)
            library.scans.append(built.scan)
            if built.full_size:
                library.full_size[built.atlas.name] = built.full_size
            if built.completed:
                library.completed[built.atlas.name] = built.completed
            for rater_trial in filter(None, built.label_maps):
                library.tracings[rater_trial][built.atlas.name] = built.label_maps[rater_trial]
    overlapping = [scan.name for scan, own in streamed(by_scan.items()) if any(t.overlaps for t in own)]
    if overlapping:
        library.warnings.append(
            f"Segments overlap in atlas {listed(overlapping)}; there, the smaller segment counts. "
            "To keep a larger one whole, choose only the structures that you need."
        )


def _label_map(scan: Scan, tracing: AtlasTracing, indices: Mapping[int, int], complete: Completer | None) -> _LabelMap:
    """Put a tracing on its scan's grid, and complete it.

    That comes before overlaps are settled, since a body outline would leave no gap in the organs within it.
    """
    labels = lookup(atlas_labels(scan, tracing.labels), indices)
    layers = [lookup(layer, indices) for layer in tracing.layers_over(scan)] if tracing.overlaps else [labels]
    segments = tracing.labels.structures
    records = {
        indices[v]: segments[v].completed for v in tracing.labels.values if v in segments and segments[v].completed
    }
    completed = complete(scan, layers, tracing.ignored, records) if complete else None
    if not completed:
        return _LabelMap(labels, tracing.ignored, tracing.labels.hash)
    labels = replace(tracing.labels, layers=completed.layers, values=list(indices.values())).flat()
    # The file's voxels alone no longer say what the labels are.
    digest = hashlib.sha256(labels.tobytes() + repr(records).encode()).hexdigest()
    return _LabelMap(labels, completed.ignored, tracing.labels.hash + digest, completed.inferred, completed.labels)


def _any_of(masks: Iterable[Array | None], spill: Spill) -> Array | None:
    """Unite those of the masks that there are."""
    given = [mask for mask in masks if mask is not None]
    return spill.keep(functools.reduce(np.logical_or, given)) if given else None


def _build(scan: Scan, tracings: Mapping[str, _LabelMap], coarsen: bool, spill: Spill) -> _Built:
    """Make an atlas of a scan and each rater's label map, on a coarser grid if that is allowed and enough."""
    hashes = scan.hash + "".join(key + tracings[key].hash for key in sorted(tracings))
    label_maps = {key: own.labels for key, own in tracings.items()}
    ignored = _any_of((own.ignored for own in tracings.values()), spill)
    inferred = {key: own.inferred for key, own in tracings.items() if own.inferred is not None}
    if ignored is not None:
        label_maps.update({key: filled_at_edges(own, ignored) for key, own in label_maps.items()})
    labels = Volume(functools.reduce(np.maximum, label_maps.values()), scan.grid)
    full_size = None
    if coarsen and (grid := grid_for_structures(labels, with_margin(bounding_box(labels.array), scan.grid))):
        full_size = spill.keep(labels.array), ignored
        label_maps.update({key: resample_nearest(Volume(own, scan.grid), grid) for key, own in label_maps.items()})
        ignored = None if ignored is None else resample_nearest(Volume(ignored, scan.grid), grid)
        inferred = {key: resample_nearest(Volume(own, scan.grid), grid) for key, own in inferred.items()}
        scan = scan.coarsened(grid)
        scan = replace(scan, values=spill.keep(scan.values))
        hashes += repr(grid.shape)
    label_maps.update({key: spill.keep(own) for key, own in label_maps.items()})
    drawn = functools.reduce(np.maximum, label_maps.values())
    atlas = Atlas(
        name=scan.name,
        image=Volume(spill.keep(scan.normalised().array), scan.grid, cache_of(scan.hash, scan.grid.shape)),
        labels=Volume(drawn, scan.grid, cache_of(np.array(drawn), scan.grid.affine)),
        hash=hashlib.sha256(hashes.encode()).hexdigest(),
        ignored=None if ignored is None else Volume(ignored, scan.grid),
        inferred={
            **{key: spill.keep(inferred[key]) if key in inferred else None for key in filter(None, tracings)},
            "": _any_of(inferred.values(), spill),
        },
    )
    completed = sorted({label for own in tracings.values() for label in own.completed})
    return _Built(atlas, scan, label_maps, full_size, completed)


def _changed(labels: Segmentation, change: str) -> Segmentation:
    """Give changed labels another hash than their file's, so that nothing cached for the file is used."""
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
    """Put labels on their scan's grid, and refuse the two unless they make an atlas."""
    labels = segmentation.over(scan.frame, scan.origin)
    if not labels.any():
        raise bad_input(segmentation.origin, "nothing is labelled in it", "Label it, or remove this atlas")
    if scan.values.dtype.kind == "f" and not np.isfinite(scan.values[:, labels > 0]).all():
        remedy = "Replace those voxels, or remove this atlas"
        raise bad_input(scan.origin, "it holds NaN or infinity inside its labels", remedy)
    return labels
