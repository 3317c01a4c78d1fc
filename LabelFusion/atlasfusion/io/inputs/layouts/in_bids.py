"""A BIDS folder, whose `_dseg` files are the labels."""

from __future__ import annotations

from pathlib import Path

from ...paths import stem
from .. import bids
from .listing import AtlasFiles, Listing


def in_bids(root: Path) -> Listing:
    """Scans without labels are usual there, and are not atlases."""
    label_maps, place = bids.label_maps(root)
    scans = bids.scans(root)
    atlases: list[AtlasFiles] = []
    problems = []
    for path in label_maps:
        found = bids.scans_for(path, scans)
        if len(found) != 1:
            problems.append(f"{path}: {len(found)} scans fit its name. List the atlases in a table.")
        elif any(atlas.images[0] == found[0] for atlas in atlases):
            problems.append(f"{path}: {found[0].name} has another label map too. List the atlases in a table.")
        else:
            atlases.append(AtlasFiles(stem(found[0]), (found[0],), path))
    if not label_maps:
        problems.append(f"{root}: this BIDS folder has no _dseg files. Add them beside the scans or in derivatives/.")
    return Listing(atlases, problems, place if any(place.glob("*dseg.tsv")) else root)
