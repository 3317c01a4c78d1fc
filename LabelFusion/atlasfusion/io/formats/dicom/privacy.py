"""Keeping a patient's name out of what is stored, where the scan's folders or files bear it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...paths import folded, full_path, safe_name
from .files import Summary
from .folders import first_summary, pseudonym

_MASK = re.compile(r"patient_[a-s]{10}")
_PATH_PART = re.compile(r"[^/\\:;\n]+(?=[/\\])|(?<=[/\\])[^/\\:;\n]+?(?=[:;\n]|\.?$|[.,] )")
_SHORTEST_WITHIN_A_WORD = 4
_SPELLED_OUT = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "å": "aa", "ø": "oe", "æ": "ae"})


def _words(text: str) -> set[str]:
    """Split a text into words without case or accents. Each is also given with its umlauts spelled out."""
    spellings = folded(f"{text} {folded(text).translate(_SPELLED_OUT)}")
    bare = "".join(letter for letter in unicodedata.normalize("NFKD", spellings) if not unicodedata.combining(letter))
    return set(re.findall(r"[^\W\d_]+", bare))


def name_words(summary: Summary) -> set[str]:
    """Give the words of the patient's family, given and middle names, without initials. A pseudonym has none."""
    if summary.identity_removed or summary.patient_name.strip("^ ") == summary.patient_id:
        return set()
    names = " ".join(name for form in summary.patient_name.split("=") for name in form.split("^")[:3])
    return {word for word in _words(names) if len(word) > 1 or not word.isascii()}


def bears(text: str, names: Iterable[str]) -> bool:
    """Tell whether one of the words of a name is in the text. A short one must be a word of its own there."""
    words = _words(text)
    return any(
        name == word or (name in word and (len(name) >= _SHORTEST_WITHIN_A_WORD or not name.isascii()))
        for name in names
        for word in words
    )


def patient_of(path: Path) -> set[str]:
    """Give the words of the name of a scan's patient. A scan that is not DICOM has none."""
    summary = first_summary(path)
    return name_words(summary) if summary else set()


def masked(path: Path, with_id: bool = False) -> Path:
    """Give a scan's full path, with a code for each part that bears the patient's name.

    The code is a hash of that part and of the series' UID, so it cannot be undone by guessing names. Only its first two
    letters depend on the part alone, which lets `unmasked` pass over most folders without opening them.
    `with_id` keeps the patient's ID where a part bears that too. It then needs a code only if it says more.
    """
    path, summary = full_path(path), first_summary(path)
    if not summary or not (names := name_words(summary)):
        return path

    def mask(part: str) -> str:
        if not bears(part, names):
            return part
        code = _start_of_code(part) + pseudonym(part + summary.series)[-8:]
        others = [word for word in re.split(r"[\s_^,()]+", part) if word and not bears(word, names)]
        if with_id and summary.patient_id in others:
            return safe_name(summary.patient_id) + (f"_{code}" if len(others) > 1 else "")
        return code

    return Path(path.anchor, *map(mask, path.parts[1:]))


def unmasked(path: Path) -> Iterator[Path]:
    """Find the scans that a masked path may stand for, even after the folders above have moved; else the path."""
    codes = [part for part in path.parts if _MASK.fullmatch(part)]
    if not codes or path.exists():
        yield path
        return
    places = [Path(path.anchor)]
    for part in path.parts[1:]:
        if part in codes:
            entries = (entry for place in places for entry in place.glob("*"))
            places = [entry for entry in entries if part.startswith(_start_of_code(entry.name))]
        else:
            places = [place / part for place in places]
    yield from (scan for scan in places if set(codes) <= set(masked(scan).parts))


def _start_of_code(part: str) -> str:
    return pseudonym(part, "patient")[:-8]


def without_names(text: str, names: Iterable[str]) -> str:
    """Take from a message the parts of its paths that bear one of these words."""
    return _PATH_PART.sub(lambda part: "(patient)" if bears(part[0], names) else part[0], text)
