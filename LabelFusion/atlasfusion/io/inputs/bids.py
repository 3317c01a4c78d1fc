"""Finding the scans, label maps and session dates of a BIDS folder."""

from __future__ import annotations

import glob
from pathlib import Path

from ...errors import bad_input
from ..formats.tables import Row, column_key, read_json, read_table
from ..paths import full_path, image_files, stem, visible
from .naming import AtlasFiles, Listing

_NOT_SCANS = ("dseg", "probseg", "mask", "defacemask")


def _folders(parent: Path, prefix: str) -> list[Path]:
    return [path for path in visible(parent) if path.name.startswith(prefix) and path.is_dir()]


def is_bids(folder: Path) -> bool:
    """Tell whether a folder is a data set, or one subject's folder, with images in anat/."""
    return folder.is_dir() and bool(_anatomy(folder))


def _anatomy(root: Path) -> list[Path]:
    subjects = [root] if full_path(root).name.startswith("sub-") else _folders(root, "sub-")
    places = [place / "anat" for subject in subjects for place in (subject, *_folders(subject, "ses-"))]
    return [path for place in places if place.is_dir() for path in image_files(place)]


def _kind(path: Path) -> str:
    """Give what BIDS calls the suffix, such as "T1w"."""
    return stem(path).rpartition("_")[2]


def _entities(path: Path) -> dict[str, str]:
    """Split a file's name into its parts, such as {"sub": "01"}."""
    return dict(part.split("-", 1) for part in stem(path).split("_") if "-" in part)


def scans(root: Path) -> list[Path]:
    """List the anatomical scans of the one contrast that there is, or else the T1-weighted ones."""
    files = [path for path in _anatomy(root) if _kind(path) not in _NOT_SCANS]
    kinds = sorted(set(map(_kind, files)))
    if len(kinds) > 1 and "T1w" not in kinds:
        raise bad_input(root, f"it holds several contrasts ({', '.join(kinds)})", "List the scans to use in a table")
    return [path for path in files if len(kinds) == 1 or _kind(path) == "T1w"]


def list_bids(root: Path) -> Listing:
    """List the `_dseg` files, beside the scans or in one folder of derivatives, with their scans.

    Scans without labels are usual in BIDS, and are passed over.
    """
    derived = root / "derivatives"
    places = [root]
    if derived.is_dir():
        places += [derived, *(folder for folder in _folders(derived, "") if not folder.name.startswith("sub-"))]
    label_maps = {place: [path for path in _anatomy(place) if _kind(path) == "dseg"] for place in places}
    places = [place for place in places if label_maps[place]]
    if len(places) > 1:
        cause = f"it has _dseg files in several places ({', '.join(place.name for place in places)})"
        raise bad_input(root, cause, "List the atlases to use in a table")
    candidates = scans(root)
    if not places:
        problem = f"{root}: this BIDS folder has no _dseg files. Add them beside the scans or in derivatives/."
        return Listing(root, problems=[problem])
    (place,) = places
    atlases: list[AtlasFiles] = []
    problems = []
    for path in label_maps[place]:
        found = _scans_for(path, candidates)
        if len(found) != 1:
            problems.append(f"{path}: {len(found)} scans fit its name. List the atlases in a table.")
        elif any(atlas.scan == found[0] for atlas in atlases):
            problems.append(f"{path}: {found[0].name} has another label map too. List the atlases in a table.")
        else:
            atlases.append(AtlasFiles(stem(found[0]), (found[0],), path))
    return Listing(place if any(place.glob("*dseg.tsv")) else root, atlases, problems)


def _scans_for(labels: Path, candidates: list[Path]) -> list[Path]:
    """Find the scans whose entities, such as subject, session and run, do not contradict the label map's."""
    own = {key: value for key, value in _entities(labels).items() if key != "desc"}  # that describes the file itself
    contrasts = {part for part in stem(labels).split("_")[:-1] if "-" not in part}  # as in sub-01_T2w_dseg
    return [
        scan
        for scan in candidates
        if all(own.get(key, value) == value for key, value in _entities(scan).items())
        and all(_entities(scan).get(key) == own.get(key) for key in ("sub", "ses", "space"))
        and (not contrasts or _kind(scan) in contrasts)
    ]


def session_of(scan: Path) -> tuple[Path, Path | None]:
    """Find a scan's subject folder, and its session folder if it has one."""
    place = full_path(scan).parents[1]
    return (place.parent, place) if place.name.startswith("ses-") else (place, None)


def session_rows(subject: Path) -> dict[str, Row]:
    """Read a subject's table of sessions, in its order and by the sessions' folder names."""
    path = subject / f"{subject.name}_sessions.tsv"
    if not path.is_file():
        return {}
    rows: dict[str, Row] = {}
    for row in read_table(path, {"session_id": ("session",)}):
        if not row.cells["sessionid"]:
            raise bad_input(row.where, "the session is missing", "Fill it in on every line")
        if rows.setdefault("ses-" + row.cells["sessionid"].removeprefix("ses-"), row) is not row:
            raise bad_input(row.where, "this session is listed twice", "Remove one of its lines")
    return rows


def scan_row(scan: Path) -> Row | None:
    """Find a scan's line in its session's table of scans."""
    subject, session = session_of(scan)
    if not session or not (path := session / f"{subject.name}_{session.name}_scans.tsv").is_file():
        return None
    return next((row for row in read_table(path, {"filename": ()}) if row.cells["filename"].endswith(scan.name)), None)


def sidecars(table: Path) -> list[Path]:
    """List the JSON files that describe a table's columns, the nearest first.

    By BIDS's inheritance principle, they lie beside it or above it, and have its suffix and only entities that it has.
    """
    table = full_path(table)
    if not table.name.startswith("sub-"):
        return [path for path in [table.with_suffix(".json")] if path.is_file()]
    *own_entities, suffix = table.stem.split("_")
    found = []
    for folder in _up_to_root(table.parent):
        for path in sorted(folder.glob(f"*{glob.escape(suffix)}.json"), key=lambda path: -len(path.name)):
            *named, named_suffix = path.stem.split("_")
            if named_suffix == suffix and set(named) <= set(own_entities):
                found.append(path)
    return found


def participants_sidecars(table: Path) -> list[Path]:
    """Find the data set's participants.json, if the table is a subject's and there is one."""
    path = _up_to_root(full_path(table).parent)[-1] / "participants.json"
    return [path] if table.name.startswith("sub-") and path.is_file() else []


def _up_to_root(folder: Path) -> list[Path]:
    folders = [folder]
    while folders[-1].name.startswith(("sub-", "ses-")):
        folders.append(folders[-1].parent)
    return folders


def column_description(sidecar: Path, column: str) -> dict[str, object]:
    """Read what a sidecar says of a column, with fields such as "Units"."""
    for name, description in read_json(sidecar).items():
        if column_key(name) == column and isinstance(description, dict):
            return {field.capitalize(): value for field, value in description.items()}
    return {}
