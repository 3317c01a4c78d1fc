"""The names by which scans, atlases and raters appear in results and reports."""

from __future__ import annotations

from pathlib import Path

from ...errors import bad_input
from ..formats.dicom.folders import without_uids
from ..formats.dicom.privacy import masked
from ..formats.mrb import is_bundle
from ..formats.tables import plain_name
from ..paths import folded, full_path, identity, image_suffix, safe_name, stem


def rater_trial_name(where: str, rater: object, trial: object = "") -> str:
    """As "rater/trial", or as "rater" if there is no trial. Each part is fit to be a folder's name."""
    rater_name, trial_name = (plain_name("" if part is None else str(part), where) for part in (rater, trial))
    if not rater_name:
        raise bad_input(where, "the rater is missing", "Name one for every tracing")
    if trial_name.lower() in ("", "na"):
        return safe_name(rater_name)
    return f"{safe_name(rater_name)}/{safe_name(trial_name)}"


def atlas_names(images: list[Path], raters: bool) -> list[str]:
    """With raters, an image that is listed again is the same atlas."""
    if not raters:
        return distinct_names(images)
    scans = {identity(image): image for image in images}
    names = dict(zip(scans, distinct_names(list(scans.values())), strict=True))
    return [names[identity(image)] for image in images]


def distinct_names(paths: list[Path]) -> list[str]:
    """As `unmasked_names`, but fit to be stored: none bears a patient's name."""
    return unmasked_names([masked(path, with_id=True) for path in paths])


def unmasked_names(paths: list[Path]) -> list[str]:
    """The files' stems, led by as many of their folders as it takes to tell them apart."""
    parts = [_name_parts(full_path(path)) for path in paths]
    for depth in range(1, max(map(len, parts), default=0) + 1):
        names = ["_".join(own[-depth:]) for own in parts]
        if len(set(map(folded, names))) == len(names):
            return names
    return [f"{own[-1]}_{number}" for number, own in enumerate(parts, 1)]


def _name_parts(path: Path) -> list[str]:
    parts = [*path.parts[1:-1], path.stem if is_bundle(path) else stem(path)]
    return parts if image_suffix(path) else list(map(without_uids, parts))


def scan_name(image: Path) -> str:
    """The name of a scan on its own."""
    return distinct_names([image])[0]
