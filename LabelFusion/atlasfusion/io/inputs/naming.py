"""The names by which scans, atlases and raters appear in results and reports."""

from __future__ import annotations

from pathlib import Path

from ...errors import bad_input
from ..formats.dicom.folders import without_uids
from ..formats.tables import plain_name
from ..paths import folded, full_path, identity, image_suffix, safe_name, stem


def rater_trial_name(where: str, rater: object, trial: object = "") -> str:
    names = [plain_name("" if part is None else str(part), where) for part in (rater, trial)]
    if not names[0]:
        raise bad_input(where, "the rater is missing", "Name one for every tracing")
    return "/".join(map(safe_name, names if names[1].lower() not in ("", "na") else names[:1]))


def atlas_names(images: list[Path], raters: bool) -> list[str]:
    """With raters, an image that is listed again is the same atlas."""
    if not raters:
        return distinct_names(images)
    scans = {identity(image): image for image in images}
    names = dict(zip(scans, distinct_names(list(scans.values())), strict=True))
    return [names[identity(image)] for image in images]


def distinct_names(paths: list[Path]) -> list[str]:
    """The files' stems, led by as many of their folders as it takes to tell them apart."""
    parts = [[*full_path(path).parts[1:-1], stem(full_path(path))] for path in paths]
    parts = [own if image_suffix(p) else list(map(without_uids, own)) for p, own in zip(paths, parts, strict=True)]
    for depth in range(1, max(map(len, parts), default=0) + 1):
        names = ["_".join(own[-depth:]) for own in parts]
        if len(set(map(folded, names))) == len(names):
            return names
    return [f"{own[-1]}_{number}" for number, own in enumerate(parts, 1)]


def scan_name(image: Path) -> str:
    return distinct_names([image])[0]
