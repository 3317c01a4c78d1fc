"""Reading a library, and everything that can be found wrong with it before any registration."""

from __future__ import annotations

import functools
import hashlib
import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...data.atlas import Atlas
from ...data.library import Library
from ...data.scan import Scan
from ...data.segmentation import Segmentation
from ...data.structure import Structure
from ...errors import InputError, bad_input
from ...geometry.grid import Array, Volume
from ...geometry.labels import lookup
from ...limits import MOST_ATLASES
from ...runtime.spill import Spill, streamed
from ..formats.images import ImageSource, describe
from ..formats.label_names import find_label_names
from ..formats.segmentations import read_segmentation
from ..paths import PathLike
from .layouts import list_library
from .library_checks import confusable_raters, mixed_masks, noting, rare_labels
from .matching import match_structures
from .naming import atlas_names, rater_trial_name
from .scans import ScanSource, read_scan
from .sides import swapped_sides

LibrarySource = PathLike | Sequence[Sequence[Any]]
"""A folder, a table, or entries of an image and its labels, and with several raters the rater and perhaps a trial."""
_Entry = tuple[ScanSource, ImageSource, str]


def read_library(source: LibrarySource, leave_out: Collection[str] = (), raters: bool = False) -> Library:
    library = inspect_library(source, leave_out, raters)
    if library.problems:
        more = len(library.problems) - 10
        raise InputError("\n".join(library.problems[:10] + [f"... and {more} more problems."] * (more > 0)))
    name = source if isinstance(source, str | os.PathLike) else "The atlases"
    if raters and len(library.tracings) < 2:
        raise bad_input(
            name, "there are not several raters or trials", "Put each rater's label maps in labels/<rater>/"
        )
    if not raters and sum(map(len, library.tracings.values())) > len(library.atlases):
        raise bad_input(
            name,
            "it has several tracings of a scan",
            "Use 'atlasfusion raters', or list one rater's tracings in a table",
        )
    return library if raters else replace(library, tracings={})


def inspect_library(source: LibrarySource, leave_out: Collection[str] = (), raters: bool = True) -> Library:
    """Read what can be read, and list every problem."""
    entries, names, problems = _entries(source, raters)
    if len(entries) > MOST_ATLASES:
        raise bad_input("The library", f"it has {len(entries)} atlases; the limit is {MOST_ATLASES}", "Use fewer")
    leave_out, spill = [leave_out] if isinstance(leave_out, str) else leave_out, Spill()
    for name in set(leave_out) - {scan.name for scan, _, _ in entries}:
        raise bad_input(name, "the library has no such atlas to leave out", "Use its file name without the suffix")
    paths = [Path(f) for scan, labels, _ in entries for f in (*scan.channels, labels) if not isinstance(f, sitk.Image)]
    paths += [Path(source)] if isinstance(source, str | os.PathLike) and Path(source).is_file() else []
    scans, drawn = _read_all([entry for entry in entries if entry[0].name not in leave_out], spill, problems)
    segmentations, structures = match_structures(list(drawn.values()), names, problems)
    by_scan: dict[str, dict[str, Segmentation]] = {}
    for (name, rater_trial), segmentation in zip(drawn, segmentations, strict=True):
        by_scan.setdefault(name, {})[rater_trial] = segmentation
    library = Library(
        [], structures, [], paths, [], problems, {rater_trial: {} for rater_trial in sorted({t for _, t in drawn if t})}
    )
    usual = Counter((len(scan.values), scan.grid.planar) for scan in scans.values()).most_common(1)
    for name, own in streamed(by_scan.items()):
        with noting(problems):
            require_kind(scans[name], *usual[0][0])
            _add_atlas(library, scans[name], own, spill)
        if any(segmentation.overlaps() for segmentation in own.values()):
            library.warnings.append(f"Segments overlap in atlas {name}; there, the smaller segment counts.")
    if not library.atlases and not problems:
        raise bad_input("The library", "no atlas is left to use", "Give at least one")
    problems += confusable_raters(list(library.tracings)) + mixed_masks(segmentations)
    library.warnings.extend(_warnings(library, segmentations))
    return library


def _warnings(library: Library, segmentations: Sequence[Segmentation]) -> Iterator[str]:
    doubts: dict[str, list[str]] = {}
    for scan in library.scans:
        doubts.setdefault(scan.frame.warning, []).append(scan.name)
    for doubt, names in doubts.items():
        if doubt:
            yield f"Atlas {names[0]}{f' and {len(names) - 1} more' * (len(names) > 1)}: {doubt}"
    if (copies := len(library.scans) - len({scan.hash for scan in library.scans})) and library.paths:
        yield f"{copies} of the atlases repeat another's scan. Each counts as an atlas of its own, also in validation."
    yield from rare_labels(segmentations, library.structures, "tracings" if library.tracings else "atlases")
    labels = {atlas.name: atlas.labels for atlas in library.atlases}
    traced = {
        f"{name}, as traced by {rater_trial}": Volume(array, labels[name].grid)
        for rater_trial, own in library.tracings.items()
        for name, array in own.items()
    }
    yield from swapped_sides(traced or labels, library.structures)


def _read_all(
    entries: Sequence[_Entry], spill: Spill, problems: list[str]
) -> tuple[dict[str, Scan], dict[tuple[str, str], Segmentation]]:
    """Scans by name, and their labels by name, and by rater and trial."""
    scans: dict[str, Scan] = {}
    drawn, tried = {}, set()
    for source, labels_source, rater_trial in entries:
        if source.name not in tried:
            tried.add(source.name)
            with noting(problems):
                scan = read_scan(source)
                scans[source.name] = replace(scan, values=spill.keep(scan.values))
        with noting(problems):
            labels = read_segmentation(labels_source, f"The labels of {source.name}")
            if (source.name, rater_trial) in drawn:
                raise bad_input(
                    labels.origin, f"{rater_trial} has traced {source.name} twice", "Give each tracing a trial"
                )
            if source.name in scans:
                drawn[source.name, rater_trial] = replace(labels, layers=spill.keep(labels.layers))
    return scans, drawn


def require_kind(scan: Scan, channels: int, planar: bool) -> None:
    if len(scan.values) != channels:
        cause = f"it has {len(scan.values)} channel(s), and the atlases have {channels}"
        raise bad_input(scan.origin, cause, "Give the same channels, as files that end in _0000, _0001 and so on")
    if scan.grid.planar != planar:
        cause = "it is a volume, and the atlases are 2D" if planar else "it is 2D, and the atlases are volumes"
        raise bad_input(scan.origin, cause, "Use images of one kind")


def _entries(source: LibrarySource, raters: bool) -> tuple[list[_Entry], dict[int, Structure], list[str]]:
    if isinstance(source, str | os.PathLike):
        listing = list_library(source, raters)
        entries: list[_Entry] = [(ScanSource(a.name, a.images), a.labels, a.rater_trial) for a in listing.atlases]
        names = {}
        with noting(listing.problems):
            names = find_label_names(listing.folder, Path(source))
        return entries, names, listing.problems
    sizes = {len(entry) if isinstance(entry, tuple | list) else 0 for entry in source}
    if not (sizes <= {2} or sizes <= {3, 4}):
        raise bad_input(
            "atlases", "this is not a library", "Give a folder, a table, or a list of (image, labels) pairs"
        )
    raters = 2 not in sizes
    numbers = {id(entry[0]): 0 for entry in source}
    numbers = {key: number for number, key in enumerate(numbers, 1)}
    images = [Path(describe(e[0], f"atlas_{numbers[id(e[0])] if raters else n}")) for n, e in enumerate(source, 1)]
    entries = [
        (ScanSource(name, (image,)), labels, rater_trial_name(name, *who) if raters else "")
        for name, (image, labels, *who) in zip(atlas_names(images, raters), source, strict=True)
    ]
    return entries, {}, []


def atlas_labels(scan: Scan, segmentation: Segmentation) -> Array:
    """On the scan's grid, if the two make an atlas."""
    labels = segmentation.over(scan.frame, scan.origin)
    if not labels.any():
        raise bad_input(segmentation.origin, "nothing is labelled in it", "Label it, or remove this atlas")
    if not np.isfinite(scan.values[:, labels > 0]).all():
        raise bad_input(
            scan.origin, "it holds NaN or infinity inside its labels", "Replace those voxels, or remove this atlas"
        )
    return labels


def _add_atlas(library: Library, scan: Scan, drawn: dict[str, Segmentation], spill: Spill) -> None:
    indices = {value: index for index, value in enumerate(library.structures, 1)}
    tracings = {}
    for rater_trial, segmentation in drawn.items():
        with noting(library.problems):
            tracings[rater_trial] = spill.keep(lookup(atlas_labels(scan, segmentation), indices))
    if len(tracings) < len(drawn):
        return
    for rater_trial in tracings.keys() - {""}:
        library.tracings[rater_trial][scan.name] = tracings[rater_trial]
    labels = functools.reduce(np.maximum, tracings.values())
    digest = hashlib.sha256((scan.hash + "".join(t + drawn[t].hash for t in sorted(drawn))).encode()).hexdigest()
    image = Volume(spill.keep(scan.normalised().array), scan.grid)
    library.atlases.append(Atlas(scan.name, image, Volume(labels, scan.grid), digest))
    library.scans.append(scan)
