"""Telling DICOM files and series from everything else in a folder, and picking one out of a mixed tree.

A *pick* is a made-up path, such as `archive/CT_dicom_abcdefghjk`, that stands for one series or one file of labels
anywhere below its folder. It serves where the real path would not tell a series from others in its folder, or would
carry a UID or the patient's name into results and messages. Nothing is stored under it.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import os
import re
import shutil
import statistics
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path

from ....errors import InputError, bad_input
from ...paths import PathLike, identity, image_files, image_suffix, stem, visible
from .files import SUFFIXES, Kind, Summary, summary_of

UID = re.compile(r"[012](\.\d+){5,}|2\.25\.\d{20,}")
_PICK = re.compile(r"dicom_[a-s]{10}$")
_DEEPEST = 24

Series = dict[Path, Summary]
_WIDEST_JOINT = 3.1
"""In slice distances. Two slices may be missing where the parts of a series meet."""


def is_dicom(path: Path) -> bool:
    """Tell whether it is a DICOM file of any kind."""
    return summary_of(path) is not None


def _is_image(path: Path) -> bool:
    summary = summary_of(path)
    return summary is not None and summary.kind is Kind.IMAGE


def is_series(path: Path) -> bool:
    """Tell whether it is a folder of DICOM images, or picks a series. A folder that cannot be listed is neither."""
    with contextlib.suppress(InputError, OSError):
        if _is_pick(path):
            return any(summary.kind is Kind.IMAGE for _, summary in _picked(path))
        return path.is_dir() and not image_files(path) and any(map(_is_image, visible(path)))
    return False


def is_dicom_scan(path: PathLike) -> bool:
    """Tell whether it is a series, or one file that holds an image."""
    return is_series(Path(path)) or _is_image(Path(path))


def is_dicom_labels(path: PathLike) -> bool:
    """Tell whether it is an RT Structure Set or a DICOM SEG, or picks one."""
    summary = summary_of(labels_file(Path(path)))
    return summary is not None and summary.is_labels


def labels_file(path: Path) -> Path:
    """Give the file that a pick stands for, and any other path as it is."""
    return next((file for file, _ in _picked(path)), path) if _is_pick(path) else path


def scan_files(folder: Path) -> list[Path]:
    """List a folder's image files, and its folders of DICOM files."""
    return sorted([*image_files(folder), *filter(is_series, visible(folder))], key=lambda path: path.name)


def label_files(folder: Path) -> list[Path]:
    """List a folder's image files, structure sets and SEG files."""
    return sorted([*image_files(folder), *filter(is_dicom_labels, visible(folder))], key=lambda path: path.name)


def label_stem(path: PathLike) -> str:
    """Give a file's name less its suffix, be that an image's or DICOM's."""
    return Path(path).stem if Path(path).suffix.lower() in SUFFIXES else stem(path)


def slice_files(path: Path) -> list[Path]:
    """List the images of a folder or a pick, and the unreadable files beside them that may be some of them."""
    images = [file for file, _ in _picked(path)] if _is_pick(path) else list(filter(_is_image, visible(path)))
    return sorted({*images, *_unreadable_beside(images)})


def files_of_scan(path: Path) -> list[Path]:
    """List a series' slices, or else the file itself; nothing if it is not there."""
    return slice_files(path) if is_series(path) else [path] if path.is_file() else []


def sample_file(path: Path) -> Path:
    """Give one of a series' slices, to tell who may read them, and any other path as it is."""
    files = (file for file, _ in _picked(path)) if _is_pick(path) else path.glob("[!.]*")
    return next(files, path)


def first_summary(path: Path) -> Summary | None:
    """Give the summary of a DICOM file, or of the first sound file of a series. None for anything else."""
    with contextlib.suppress(InputError, OSError):
        if _is_pick(path):
            return next((summary for _, summary in _picked(path)), None)
        summaries = map(summary_of, visible(path) if path.is_dir() else [path])
        return next((one for one in summaries if one and not one.damaged and one.kind is not Kind.OTHER), None)
    return None


def _unreadable_beside(images: list[Path]) -> Iterator[Path]:
    """Find damaged slices, and blank or locked files named like the rest, lest a missing end slice go unnoticed."""
    patterns = {_name_pattern(image) for image in images}
    for folder in {image.parent for image in images}:
        for path in visible(folder):
            if summary := summary_of(path):
                if summary.damaged and summary.kind is Kind.IMAGE:
                    yield path
            elif _name_pattern(path) in patterns and path.is_file():
                yield path


def _name_pattern(path: Path) -> str:
    return re.sub(r"\d+", "0", path.name)


def dicom_below(root: Path) -> Iterator[tuple[Path, Summary]]:
    """Find every DICOM file in a tree, by name. Folders that cannot be listed, such as lost+found, are passed over."""
    seen: set[Hashable] = set()

    def below(folder: Path, depth: int) -> Iterator[tuple[Path, Summary]]:
        if identity(folder) in seen or depth > _DEEPEST:  # links may lead in a circle
            return
        seen.add(identity(folder))
        with contextlib.suppress(InputError, OSError):
            for path in visible(folder):
                if path.is_dir():
                    yield from below(path, depth + 1)
                elif summary := summary_of(path):
                    yield path, summary

    return below(root, 0)


def pick(folder: Path, title: str, summary: Summary, shares_uid: bool = False) -> Path:
    """Make the pick for a series or a file of labels. `shares_uid` says that another series has the same UID."""
    return folder / "_".join(filter(None, (title, pseudonym(summary.identity) if shares_uid else _key(summary))))


def _is_pick(path: Path) -> bool:
    """Tell whether a path was made by `pick`."""
    return bool(_PICK.search(path.name)) and not image_suffix(path) and not os.path.lexists(path)


def _key(summary: Summary) -> str:
    return pseudonym(summary.series if summary.kind is Kind.IMAGE else summary.instance)


def _picked(path: Path) -> Iterator[tuple[Path, Summary]]:
    """Find the files that a pick names, and then the rest of their series."""
    named, images = set(), {}
    for file, summary in dicom_below(path.parent):
        if summary.kind is Kind.IMAGE and not summary.damaged:
            images[file] = summary
        if summary.kind is not Kind.OTHER and path.name.endswith((_key(summary), pseudonym(summary.identity))):
            named.add(file)
            yield file, summary
    for series in group_series(images):
        if not named.isdisjoint(series):
            yield from ((file, summary) for file, summary in series.items() if file not in named)


def gather(files: Sequence[PathLike], folder: Path) -> None:
    """Put files that a DICOM database lists into a new folder: under numbers, as links where the system allows."""
    folder.mkdir(parents=True)
    for number, file in enumerate(files):
        if not Path(file).is_file():
            raise bad_input(file, "the DICOM database lists this file, but it is gone", "Import the study again")
        try:
            os.link(file, folder / f"{number}.dcm")
        except OSError:
            shutil.copyfile(file, folder / f"{number}.dcm")


def require_one_series(files: list[Path], folder: Path) -> None:
    """Refuse files of several series, and list those."""
    sound = {file: summary for file in files if (summary := summary_of(file)) and not summary.damaged}
    series = [list(own.values()) for own in group_series(sound)]
    if len(series) > 1:
        longest = sorted(series, key=len, reverse=True)[:30]
        listed = "; ".join(f"series {own[0].title}, {len(own)} file(s)" for own in longest)
        cause = f"it holds {len(series)} DICOM series ({listed})"
        raise bad_input(folder, cause, "Put the one to use in a folder of its own")


def without_uids(name: str) -> str:
    """Replace the UIDs in a name, as archives give to folders, with pseudonyms. They lead back to the patient."""
    return UID.sub(lambda uid: pseudonym(uid[0]), name)


def pseudonym(text: str, kind: str = "dicom") -> str:
    """Make a name that is equal for equal texts, and does not lead back to them."""
    letters = str.maketrans("0123456789", "ghjkmnpqrs")  # digits would look like a visit's number
    return f"{kind}_" + hashlib.sha256(text.encode(errors="replace")).hexdigest()[:10].translate(letters)


# Sorting images into series by their headers. Careless programs repeat a series' UID, or give each slice one


def group_series(images: Mapping[Path, Summary]) -> list[Series]:
    """Group images by their identity, and then join the groups that are slabs or slices of one stack."""

    def same_folder_and_title(path: Path, summary: Summary) -> Hashable:
        return path.parent, summary.title

    def same_frame_of_reference(path: Path, summary: Summary) -> Hashable:
        return summary.frame_of_reference or path

    series = _joined(_joined(_by_identity(images), same_folder_and_title), same_frame_of_reference)
    return sorted(series, key=min)


def _by_identity(images: Mapping[Path, Summary]) -> list[Series]:
    """Group by UID, across folders. A folder that repeats a series' slices holds a copy of it, or another series."""
    parts: dict[tuple[str, Path], Series] = {}
    for path, summary in images.items():
        parts.setdefault((summary.identity, path.parent), {})[path] = summary
    found: dict[str, list[Series]] = {}
    for (key, _), part in parts.items():
        namesakes = found.setdefault(key, [])
        places = {summary.position for summary in part.values()}
        has_uid = all(summary.series for summary in part.values())
        if has_uid and namesakes and places.isdisjoint(summary.position for summary in namesakes[-1].values()):
            namesakes[-1].update(part)
        elif "" in instances(part) or not any(instances(part) <= instances(other) for other in namesakes):
            namesakes.append(part)
    return [series for namesakes in found.values() for series in namesakes]


def instances(series: Series) -> frozenset[str]:
    """Give the UIDs of a series' images."""
    return frozenset(summary.instance for summary in series.values())


def _joined(parts: list[Series], belonging: Callable[[Path, Summary], Hashable]) -> list[Series]:
    """Join the parts that belong together and show the same, if all of those make one stack."""
    groups: dict[Hashable, list[Series]] = {}
    for part in parts:
        path, summary = next(iter(part.items()))
        groups.setdefault((belonging(path, summary), summary.protocol or path), []).append(part)
    series = []
    for group in groups.values():
        if len(group) > 1 and _is_one_stack(group):
            series.append({path: summary for part in group for path, summary in part.items()})
        else:
            series += group
    return series


def _is_one_stack(parts: list[Series]) -> bool:
    """Tell whether each part begins where the one before it ends, and all have the same distance between slices."""
    runs = sorted(sorted({summary.height for summary in part.values() if summary.protocol}) for part in parts)
    gaps = [above - below for run in runs for below, above in itertools.pairwise(run)]
    joints = [above[0] - below[-1] for below, above in itertools.pairwise(runs)]
    step = statistics.median_low(gaps or joints)
    if step < 1e-3 or sum(map(len, runs)) < 3 or (gaps and min(gaps) < 0.9 * step):
        return False
    # Slabs may overlap by a few slices.
    overlaps = [min(len(below), len(above)) // 4 for below, above in itertools.pairwise(runs)]
    steps = [joint / step for joint in joints]
    return all(
        abs(count - round(count)) < 0.1 and 0.5 - overlap < count < _WIDEST_JOINT
        for count, overlap in zip(steps, overlaps, strict=True)
    )
