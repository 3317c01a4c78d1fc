"""A table with a line for each atlas, or for each tracing."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path

from ....errors import InputError
from ....limits import MOST_ATLASES
from ...formats.tables import Row, path_in, read_table
from ...paths import identity
from ..naming import atlas_names, rater_trial_name
from .listing import AtlasFiles, Listing

_COLUMNS = {"image": ("images", "scan", "image0", "image1"), "labels": ("label", "segmentation")}
_FURTHER_CHANNEL = re.compile(r"image\d+|channel\d*")


def in_table(path: Path, raters: bool) -> Listing:
    """Without `raters`, a column of raters is a remark like any other."""
    rows = read_table(path, _COLUMNS, MOST_ATLASES)
    raters = raters and any(row.cells.get("rater") for row in rows)
    entries: dict[Hashable, AtlasFiles] = {}
    problems = []
    for row in rows:
        try:
            entry = _files_in(row, path.parent, raters)
        except InputError as error:
            problems.append(str(error))
            continue
        key = (*map(identity, entry.images), identity(entry.labels), entry.rater_trial)
        if entries.setdefault(key, entry) is not entry:
            problems.append(f"{row.where}: this atlas is listed twice. Remove one of its lines.")
    names = atlas_names([entry.images[0] for entry in entries.values()], raters)
    atlases = [replace(entry, name=name) for name, entry in zip(names, entries.values(), strict=True)]
    return Listing(atlases, problems, path.parent)


def _files_in(row: Row, folder: Path, raters: bool) -> AtlasFiles:
    """Still without a name, since that depends on the other lines."""
    channels = ["image", *filter(_FURTHER_CHANNEL.fullmatch, row.cells)]
    images = tuple(path_in(row, column, folder) for column in channels)
    rater_trial = rater_trial_name(row.where, row.cells["rater"], row.cells.get("trial", "")) if raters else ""
    return AtlasFiles("", images, path_in(row, "labels", folder), rater_trial)
