"""A person's part in a study: their decisions, and their corrected labels.

Labels may be drawn in a panel, saved in place of the result, or painted into its exported masks. Decisions are only
appended, and no correction is ever replaced.
"""

from __future__ import annotations

import datetime
import hashlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk

from ...data.case import CaseRecord, Correction, Decision, Review, rater_of
from ...data.segmentation import Segmentation
from ...data.structure import Structure, default_structure
from ...data.table import plain
from ...errors import InputError, bad_input
from ...geometry.frame import Frame, frame_on
from ...geometry.grid import Array, Grid
from ...geometry.labels import label_type, lookup, voxel_counts
from ..formats.images import load_image
from ..formats.segmentations import layered_image, read_segmentation, write_segmentation
from ..paths import file_hash, folded, safe_name, stem
from .case_files import base_of, computed_file, files_of
from .exports import structure_file_names
from .layout import STATE
from .ledger import Ledger
from .records import if_sound, read_reviews, write_reviews


class Labels(NamedTuple):
    """A case's labels, with their structures by label value."""

    layers: Array
    """(layers, z, y, x) on the grid. There are several only if segments overlap."""
    structures: dict[int, Structure]
    grid: Grid

    @classmethod
    def of(cls, drawn: Segmentation, frame: Frame, known: Mapping[int, Structure]) -> Labels:
        """Put a file's labels on a result's grid, in its numbering.

        Segments go by their names, since Slicer renumbers them. The values of a plain label map stay.
        """
        by_name = {folded(own.name): value for value, own in known.items()}
        named = {old: by_name.pop(folded(own.name), 0) for old, own in drawn.structures.items()}
        spare = itertools.count(max([*known, *drawn.values, *named], default=0) + 1)
        new = {
            old: named.get(old) or (next(spare) if old in named.values() else old) for old in [*named, *drawn.values]
        }
        structures = {
            value: drawn.structures.get(old) or known.get(value) or default_structure(value)
            for old, value in new.items()
        }
        layers = [replace(drawn, layers=layer[None]).over(frame, "the result") for layer in drawn.layers]
        stored = np.stack([frame.unoriented(lookup(layer, new)) for layer in layers])
        return cls(stored, {**known, **structures}, frame.stored)

    def on(self, frame: Frame, name: str) -> Labels:
        """Put the labels on a result's grid. Theirs must be the same, but for the order and direction of its axes."""
        own = frame_on(self.grid)
        if not own.grid.same_as(frame.grid):
            raise bad_input(name, "its scan was moved, resampled or cropped in the scene", "Export the labels instead")
        layers = np.stack([frame.unoriented(own.standard(layer)) for layer in self.layers])
        return Labels(layers, self.structures, frame.stored)

    def renumbered(self, new: Mapping[int, int]) -> Labels:
        """Change these label values, and leave the others as they are."""
        table = {value: new.get(value, value) for value in self.structures}
        return Labels(lookup(self.layers, table), {table[k]: own for k, own in self.structures.items()}, self.grid)

    def with_mask(self, value: int, mask: Array) -> Labels:
        """Replace one structure by a mask on the same grid. It takes its voxels from any other structure."""
        layers = self.layers.astype(label_type(max(self.structures)))
        layers[layers == value] = 0
        layers[0][mask] = value
        return self._replace(layers=layers)

    def same_voxels(self, other: Labels) -> bool:
        """Tell whether each structure has the same voxels in both, whichever layer it is in."""
        depth = max(len(self.layers), len(other.layers))
        ours, theirs = (np.pad(x.layers, [(depth - len(x.layers), 0), *[(0, 0)] * 3]) for x in (self, other))
        return np.array_equal(np.sort(ours, axis=0), np.sort(theirs, axis=0))

    def digest(self) -> str:
        """Hash the voxels and the names. The order of the layers and of the slices plays no part."""
        digest = hashlib.sha256(repr([(value, own.name) for value, own in self.structures.items()]).encode())
        layers = np.stack([frame_on(self.grid).standard(layer) for layer in self.layers])
        digest.update((layers if len(layers) == 1 else np.sort(layers, axis=0)).tobytes())
        return digest.hexdigest()

    def volumes(self) -> dict[int, float]:
        """Measure each structure in cubic millimetres, by label value."""
        voxels = voxel_counts(self.layers, max(self.structures, default=0) + 1)
        return {value: plain(voxels[value] * frame_on(self.grid).voxel_volume) for value in self.structures}

    def flat(self) -> Labels:
        """Merge the layers into one. Where segments overlap the smaller one wins, so that none vanishes."""
        whole = Segmentation("", frame_on(self.grid), self.layers, list(self.structures), self.structures, "")
        return self._replace(layers=whole.flat()[None])

    def image(self, frame: Frame) -> sitk.Image:
        """Make an image with the scan's own header, from the scan's frame."""
        if len(self.layers) > 1:
            return layered_image(self.layers, self.grid)
        return frame.image(frame.standard(self.layers[0]))


def frame_of(folder: Path, record: CaseRecord) -> Frame:
    """Read the frame of a case's scan, from the first of the case's images that is there."""
    files = files_of(record)
    paths = [folder / name for name in (computed_file(record.name), files.confidence, files.labels)]
    return load_image(next(filter(Path.is_file, paths), paths[-1])).frame


def read_labels(folder: Path, record: CaseRecord, correction: str) -> Labels:
    """Read a case's labels from this file of a correction; without one, as they were computed."""
    stored = read_segmentation(folder / (correction or computed_file(record.name)))
    return Labels(stored.layers, stored.structures or record.structures, stored.frame.stored)


def is_as_computed(path: Path, sha256: str, record: CaseRecord) -> bool:
    """Tell whether a file, whose `image_hash` is `sha256`, still holds a case's computed labels.

    Version 1 took the hash of a header without its detached voxels, so there the volumes must tell.
    """
    if sha256 == record.labels_sha256:
        return True
    if file_hash(path) != record.labels_sha256:
        return False
    stored = read_segmentation(path)
    return Labels(stored.layers, record.structures, stored.frame.stored).volumes() == record.volumes


def holds(path: Path, labels: Labels, frame: Frame) -> bool:
    """Tell whether a file has these labels."""
    try:
        return Labels.of(read_segmentation(path), frame, labels.structures).same_voxels(labels)
    except InputError:
        return False


def edits_in(folder: Path, record: CaseRecord, in_labels: bool, masks: Sequence[str]) -> Labels | None:
    """Give a case's labels as a person has edited them in its file in `labels/`, and in these exported masks.

    None if no voxel differs from what we put there, or were about to when we were interrupted.
    """
    files, frame = files_of(record), frame_of(folder, record)
    sources = [files.correction, record.review.correction.file if record.review and record.review.correction else ""]
    ours = [
        read_labels(folder, record, one) for one in sources if (folder / (one or computed_file(record.name))).exists()
    ]
    labels, is_edited = ours[0] if ours else None, False
    if in_labels or not labels:
        drawn = Labels.of(read_segmentation(folder / files.labels), frame, (labels or record).structures)
        if not any(drawn.same_voxels(own) or drawn.same_voxels(own.flat()) for own in ours):
            labels, is_edited = drawn, True
    assert labels
    values = {name: value for value, name in structure_file_names(labels.structures).items()}
    for name in masks:
        if value := values.get(stem(name)):
            mask = frame.unoriented(read_segmentation(folder / name).over(frame, "the result")) > 0
            if not any(np.array_equal(mask, (own.layers == value).any(axis=0)) for own in ours):
                labels, is_edited = labels.with_mask(value, mask), True
    return labels._replace(grid=frame.stored) if is_edited else None


DECISIONS = "review/decisions.json"
_SPARE = f"{STATE}/decisions.json"


class Decisions:
    """A study's decisions, which are stored twice. If neither copy can be read, it is refused and both are kept."""

    def __init__(self, folder: Path, ledger: Ledger) -> None:
        self._folder = folder
        self._ledger = ledger
        copies = [path for path in (folder / DECISIONS, folder / _SPARE) if path.exists()]
        sound = [reviews for path in copies if (reviews := if_sound(read_reviews, path)) is not None]
        if copies and not sound:
            raise bad_input(copies[0], "it is damaged", "Restore it from a backup, or move it away to review anew")
        self._reviews = max(sound, key=len, default=[])

    def on(self, name: str, content: str | None) -> list[Review]:
        """List every decision on this scan, oldest first."""
        return [
            review
            for review in self._reviews
            if (review.scan_hash or review.name) == (content or name) and rater_of(review.name) == rater_of(name)
        ]

    def in_force(self, record: CaseRecord) -> Review | None:
        """Give the last decision on a case's scan, unless that accepted other labels than the case has."""
        for review in reversed(self.on(record.name, record.content)):
            if review.decision != "accepted" or review.labels_sha256 == record.labels_sha256:
                return review if review.decision else None
            if review.name == record.name:  # else it was on a copy of the scan
                break
        return None

    def add(self, record: CaseRecord, decision: Decision | None, correction: Correction | None) -> Review:
        """Store a decision. Without a new correction an earlier one carries over; to accept that is "corrected"."""
        if decision and record.review:
            correction = correction or record.review.correction
        review = Review(
            name=record.name,
            decision="corrected" if correction and decision == "accepted" else decision,
            correction=correction,
            scan_hash=record.content,
            labels_sha256=record.labels_sha256,
            date=datetime.datetime.now().astimezone().isoformat(sep=" ", timespec="seconds"),
        )
        with self._ledger.writing() as draft:
            write_reviews(draft / DECISIONS, [*self._reviews, review])
        self._reviews.append(review)
        write_reviews(self._folder / _SPARE, self._reviews)
        return review

    def write_correction(self, record: CaseRecord, labels: Labels, known: Mapping[int, Structure]) -> Correction:
        """Store corrected labels in a new file, and measure them.

        A structure that the person added gets the value that its name has among the `known` ones, or one of its own.
        """
        by_name = {own.name: value for value, own in known.items() if value not in labels.structures}
        spare = itertools.count(max([*known, *labels.structures], default=0) + 1)
        new = {
            value: by_name.pop(own.name, 0) or (next(spare) if known.get(value, own).name != own.name else value)
            for value, own in labels.structures.items()
            if value not in record.structures and own.name != f"Label {value}"
        }
        labels = labels.renumbered(new)
        base = "/".join(map(safe_name, base_of(record.name).split("/")))
        files = (f"review/corrected/{base}.{number}.seg.nrrd" for number in itertools.count(1))
        used = {review.correction.file for review in self._reviews if review.correction}
        file = next(file for file in files if file not in used and not (self._folder / file).exists())
        with self._ledger.writing() as draft:
            write_segmentation(draft / file, layered_image(labels.layers, labels.grid), labels.structures)
        every = {**record.structures, **labels.structures}  # one that was deleted has no volume
        volumes = labels._replace(structures=every).volumes()
        return Correction(file, volumes, {value: structure.name for value, structure in every.items()})
