"""The review of an output folder: decisions and corrected labels in `review/`, beside the results, which stay.

Decisions are only ever appended, and a file of corrected labels is never replaced. So neither a change of mind nor a
later run into the folder loses any.
"""

from __future__ import annotations

import dataclasses
import datetime
import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ...data.case import CaseRecord
from ...data.review import Correction, Decision, Review
from ...data.run import Run
from ...data.structure import Structure
from ...data.table import plain
from ...errors import bad_input
from ...geometry.frame import Frame, frame_on
from ...geometry.grid import Array, Grid
from ...geometry.labels import voxel_counts
from ..formats.images import read_image
from ..formats.segmentations import layered_image, write_segmentation
from ..formats.tables import write_table
from ..paths import image_suffix, require_writable, safe_name, write_text
from .checks import STATE
from .lock import locked
from .records import read_run
from .summary import volumes_table

FORMAT_VERSION = 1
_DECISIONS = "review/decisions.json"
_CORRECTED = "review/corrected"


def read_reviews(folder: Path) -> list[Review]:
    """All that were ever made in this folder, oldest first."""
    path = folder / _DECISIONS
    if not path.exists():
        return []
    try:
        stored = json.loads(path.read_bytes())
        if int(stored["format_version"]) <= FORMAT_VERSION:
            return [_review_from_json(review) for review in stored["reviews"]]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise bad_input(path, "it is damaged", "Restore it from a backup, or move it away to review anew") from None
    raise bad_input(path, "a newer AtlasFusion wrote it", "Update AtlasFusion")


def in_force(reviews: Sequence[Review], run: Run) -> dict[str, Review]:
    """By case, the latest decision on the labels that it has in this run."""
    latest = {(review.name, review.scan_hash, review.labels_sha256): review for review in reviews}
    found = (latest.get((case.name, case.scan_hash, case.labels_sha256)) for case in run.cases)
    return {review.name: review for review in found if review and review.decision}


def outdated(reviews: Sequence[Review], run: Run) -> dict[str, Review]:
    """By case, the last decision if that was on labels which a later run has replaced."""
    last = {review.name: review for review in reviews}
    decided = in_force(reviews, run)
    names = [case.name for case in run.cases if case.name in last and case.name not in decided]
    return {name: last[name] for name in names if last[name].decision}


def save_review(
    folder: Path,
    name: str,
    labels_sha256: str | None,
    decision: Decision | None,
    corrected: tuple[Array, Mapping[int, Structure], Grid] | None = None,
) -> Review:
    """Store a decision on a case, and bring `volumes.csv` up to date.

    Args:
        folder: The output folder.
        name: The case's name.
        labels_sha256: From the case's record when it was shown. If the folder now holds other labels, this refuses.
        decision: To accept labels that have been corrected counts as "corrected". None returns to the run's labels.
        corrected: New labels, as (layers, z, y, x), their structures and their grid: the result's, though its
            axes may be reversed or in another order. Without them, an earlier correction carries over.
    """
    require_writable(folder / STATE, folder)
    (folder / STATE).mkdir(exist_ok=True)  # a copy of the folder may have left out what is hidden
    with locked(folder / STATE / "lock", folder):
        run = read_run(folder / "run.json")
        case = next((case for case in run.cases if (case.name, case.labels_sha256) == (name, labels_sha256)), None)
        if case is None:
            raise bad_input(folder, f"another run has replaced the result for {name}", "Open the folder again")
        reviews = read_reviews(folder)
        earlier = in_force(reviews, run).get(name)
        correction = earlier.correction if earlier and decision else None
        if corrected:
            correction = _write_correction(folder, run, case, *corrected)
        review = Review(
            name=name,
            decision="corrected" if correction and decision == "accepted" else decision,
            correction=correction,
            scan_hash=case.scan_hash,
            labels_sha256=case.labels_sha256,
            date=datetime.datetime.now().astimezone().isoformat(sep=" ", timespec="seconds"),
        )
        stored = {"format_version": FORMAT_VERSION, "reviews": list(map(dataclasses.asdict, [*reviews, review]))}
        write_text(folder / _DECISIONS, json.dumps(stored, indent=1) + "\n")
        write_volumes(folder, run)
    return review


def write_volumes(folder: Path, run: Run) -> None:
    """`volumes.csv`, as the folder's review has it."""
    table = volumes_table(run, in_force(read_reviews(folder), run))
    write_table(folder / "volumes.csv", table.columns, table.rows)


def _write_correction(
    folder: Path, run: Run, case: CaseRecord, layers: Array, structures: Mapping[int, Structure], grid: Grid
) -> Correction:
    assert case.files, "every record in a folder has them"
    frame = Frame.of(read_image(folder / case.files.labels))
    own = frame_on(grid)
    if not own.grid.same_as(frame.grid):
        raise bad_input(case.name, "its scan was moved, resampled or cropped in the scene", "Export the labels instead")
    layers = np.stack([frame.unoriented(own.standard(layer)) for layer in layers])
    base = "/".join(map(safe_name, case.name.removesuffix(image_suffix(case.name)).split("/")))
    files = (f"{_CORRECTED}/{base}.{number}.seg.nrrd" for number in itertools.count(1))
    file = next(file for file in files if not (folder / file).exists())
    write_segmentation(folder / file, layered_image(layers, frame.stored), structures)

    every = {**run.structures, **structures}  # one that was deleted has no volume
    voxels = voxel_counts(layers, max(every, default=0) + 1)
    volumes = {value: plain(voxels[value] * frame.voxel_volume) for value in every}
    return Correction(file, volumes, {value: structure.name for value, structure in every.items()})


def _review_from_json(stored: Any) -> Review:
    if stored["decision"] not in (None, *get_args(Decision)):
        raise ValueError(stored["decision"])
    correction = None
    if fields := stored["correction"]:
        volumes = {int(value): float(volume) for value, volume in fields["volumes"].items()}
        correction = Correction(fields["file"], volumes, {value: fields["names"][str(value)] for value in volumes})
    return Review(
        name=stored["name"],
        decision=stored["decision"],
        correction=correction,
        scan_hash=stored["scan_hash"],
        labels_sha256=stored["labels_sha256"],
        date=stored["date"],
    )
