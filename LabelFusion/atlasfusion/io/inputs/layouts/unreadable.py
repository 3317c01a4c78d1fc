"""A library's files in formats that we know and cannot read. Unnamed, they would look like missing files."""

from __future__ import annotations

import contextlib
from pathlib import Path

from ....errors import InputError
from ...formats.foreign import foreign_scans, refusal
from ...paths import image_files, stem, visible
from .by_name import is_labels, library_folders
from .listing import Listing

_MOST_SEARCHED = 50
_MOST_NAMED = 3


def unreadable_files(folder: Path, listing: Listing) -> list[str]:
    """The refusals of the first few that would be scans or labels, by where they lie and how they are named."""
    halves = library_folders(folder)
    places = halves or (folder, *filter(Path.is_dir, visible(folder)[:_MOST_SEARCHED]))
    files = []
    for place in places:
        with contextlib.suppress(InputError):  # a folder that is missing, or cannot be listed
            files += foreign_scans(place)
            if listing.problems or not listing.atlases:
                files += [path for path in _without_image(place) if halves or _is_named_as_labels(path)]
    return [str(error) for error in map(refusal, dict.fromkeys(files)) if error][:_MOST_NAMED]


def _without_image(place: Path) -> list[Path]:
    """What is not an image's companion, such as its .raw or .mat file."""
    names = tuple(stem(image) + "." for image in image_files(place))
    return [path for path in visible(place) if not path.name.startswith(names)]


def _is_named_as_labels(path: Path) -> bool:
    return is_labels(path.with_suffix(""))
