"""Which files belong to one scan or atlas, and the names that these get in results and reports."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import bad_input
from ..formats.dicom.folders import label_stem, scan_files, without_uids
from ..formats.dicom.privacy import masked
from ..formats.mrb import is_bundle
from ..formats.tables import plain_name
from ..paths import composed, folded, full_path, identity, image_suffix, safe_name, stem

FIRST_CHANNEL = "_0000"
_CHANNEL_ENDING = re.compile(r"_\d{4}$")
_LABEL_ENDING = re.compile(r"[_.-](seg|segmentation|labels?|mask|dseg)$", re.IGNORECASE)


@dataclass(frozen=True)
class AtlasFiles:
    """The files of one atlas, or of one tracing of it."""

    name: str
    images: tuple[Path, ...]
    """One per channel."""
    labels: Path
    """A file, or a folder with one mask per structure. A Slicer bundle is both the image and the labels."""
    rater_trial: str = ""
    """As "rater" or "rater/trial", in a library of several raters. It then has one entry per tracing."""

    @property
    def scan(self) -> Path:
        """The first channel."""
        return self.images[0]


@dataclass(frozen=True)
class Listing:
    """A library's atlases, and what is wrong with the way that they are laid out."""

    folder: Path
    """Where the label names are looked for."""
    atlases: list[AtlasFiles] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_empty(self) -> bool:
        """Whether nothing was found that looks like an atlas, good or bad."""
        return not self.atlases and not self.problems


def channel_files(path: Path) -> tuple[Path, ...]:
    """Find a scan's channels: for `case_0000.nii.gz`, also `case_0001.nii.gz` and so on."""
    if not stem(path).endswith(FIRST_CHANNEL):
        return (path,)
    case = stem(path).removesuffix(FIRST_CHANNEL)
    channels = [file for file in scan_files(path.parent) if _CHANNEL_ENDING.search(stem(file))]
    return tuple(file for file in channels if _CHANNEL_ENDING.sub("", stem(file)) == case)


def is_named_as_labels(path: Path) -> bool:
    """Tell whether a file's name ends in `_seg`, `_mask`, `.seg.nrrd` or the like."""
    return bool(_LABEL_ENDING.search(label_stem(path))) or image_suffix(path) == ".seg.nrrd"


def without_label_ending(name: str) -> str:
    """Strip an ending such as `_seg` from a file's stem."""
    return _LABEL_ENDING.sub("", composed(name))


def rater_trial_name(where: str, rater: object, trial: object = "") -> str:
    """Join a rater and a trial as "rater/trial", or "rater" without one. Each part is fit to be a folder's name."""
    rater_name, trial_name = (plain_name("" if part is None else str(part), where) for part in (rater, trial))
    if not rater_name:
        raise bad_input(where, "the rater is missing", "Name one for every tracing")
    if trial_name.lower() in ("", "na"):
        return safe_name(rater_name)
    return f"{safe_name(rater_name)}/{safe_name(trial_name)}"


def atlas_names(images: list[Path], raters: bool) -> list[str]:
    """Name each atlas after its image. With raters, an image that is listed again is the same atlas."""
    if not raters:
        return distinct_names(images)
    scans = {identity(image): image for image in images}
    names = dict(zip(scans, distinct_names(list(scans.values())), strict=True))
    return [names[identity(image)] for image in images]


def distinct_names(paths: list[Path]) -> list[str]:
    """Name files as `unmasked_names` does, but fit to be stored: no name holds a patient's."""
    return unmasked_names([masked(path, with_id=True) for path in paths])


def unmasked_names(paths: list[Path]) -> list[str]:
    """Name files by their stems, led by as many of their folders as it takes to tell them apart."""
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
    """Name a scan on its own."""
    return distinct_names([image])[0]
