"""A study's decisions and corrected labels. Decisions are only appended, and no correction is ever replaced."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Mapping
from pathlib import Path

from ...data.case import CaseRecord, Correction, Decision, Review, rater_of
from ...data.structure import Structure
from ...errors import bad_input
from ..formats.segmentations import layered_image, write_segmentation
from ..paths import safe_name
from .case_files import base_of
from .checks import STATE
from .corrections import Labels
from .ledger import Ledger
from .records import if_sound, read_reviews, write_reviews

DECISIONS = "review/decisions.json"
_SPARE = f"{STATE}/decisions.json"


class Decisions:
    """They are stored twice. If neither copy can be read the study is refused, so that neither is written over."""

    def __init__(self, folder: Path, ledger: Ledger) -> None:
        self._folder = folder
        self._ledger = ledger
        copies = [path for path in (folder / DECISIONS, folder / _SPARE) if path.exists()]
        sound = [reviews for path in copies if (reviews := if_sound(read_reviews, path)) is not None]
        if copies and not sound:
            raise bad_input(copies[0], "it is damaged", "Restore it from a backup, or move it away to review anew")
        self._reviews = max(sound, key=len, default=[])

    def on(self, name: str, content: str | None) -> list[Review]:
        """Every decision on this scan, oldest first."""
        return [
            review
            for review in self._reviews
            if (review.scan_hash or review.name) == (content or name) and rater_of(review.name) == rater_of(name)
        ]

    def in_force(self, record: CaseRecord) -> Review | None:
        """The last one on a case's scan, unless that accepted other labels than the case has."""
        for review in reversed(self.on(record.name, record.content)):
            if review.decision != "accepted" or review.labels_sha256 == record.labels_sha256:
                return review if review.decision else None
            if review.name == record.name:  # else it was on a copy of the scan
                break
        return None

    def add(self, record: CaseRecord, decision: Decision | None, correction: Correction | None) -> Review:
        """Without a new correction an earlier one carries over, and to accept that counts as "corrected"."""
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
        """A structure that the person added gets the value that its name has among the study's, or one of its own."""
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
