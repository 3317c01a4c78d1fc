"""Label names and colours from colour tables, spreadsheets and `dataset.json`."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from ...data.structure import Structure, default_structure
from ...errors import bad_input
from ..paths import visible, write_text
from .tables import TABLE_SUFFIXES, plain_text, read_table, read_text

_NAMES = re.compile(r"label|colou?r|luts?(?![a-z])|dseg|structure", re.IGNORECASE)
_COLUMNS = {
    "value": ("labelvalue", "labelnumber", "label", "index", "id", "number"),
    "name": ("labelname", "structure", "description"),
}
_SLICER_LINE = re.compile(r"(\d+)\s+(.+?)\s+(\d+)\s+(\d+)\s+(\d+)\s+\d+")
_SNAP_LINE = re.compile(r'(\d+)\s+(\d+)\s+(\d+)\s+(\d+)\s+[\d.]+\s+[01]\s+[01]\s+"(.*)"')

_Entry = tuple[str, str, str, list[str]]  # where, value, name, and colour in 0..255 if there is one


def find_label_names(folder: Path, library: Path | None = None) -> dict[int, Structure]:
    """The names in a library's folder. Where it has several tables, they must agree."""
    found: dict[int, tuple[Path, Structure]] = {}
    for path in visible(folder):
        suffix = path.suffix.lower()
        named = _NAMES.search(path.stem) and suffix in (*TABLE_SUFFIXES, ".txt") and not path.name.startswith("~$")
        if path != library and (named or suffix in (".ctbl", ".label") or path.name == "dataset.json"):
            for value, structure in read_label_names(path).items():
                other, known = found.setdefault(value, (path, structure))
                if known.name.replace("_", " ").split() != structure.name.replace("_", " ").split():
                    cause = f"it calls label {value} {structure.name!r}, but {other.name} calls it {known.name!r}"
                    raise bad_input(path, cause, "Keep one table of names in the folder")
                if known.color == default_structure(value).color:
                    found[value] = (other, Structure(known.name, structure.color))
    return {value: structure for value, (_, structure) in found.items()}


def read_label_names(path: Path) -> dict[int, Structure]:
    suffix = path.suffix.lower()
    entries = _from_json if suffix == ".json" else _from_table if suffix in TABLE_SUFFIXES else _from_color_table
    names: dict[int, Structure] = {}
    for where, text, name, color in entries(path):
        value, channels = _whole(text), [_whole(part) for part in color]
        if value < 0:
            raise bad_input(where, f"the label value {text!r} is not a whole number", "Correct it")
        if not all(0 <= channel < 256 for channel in channels):
            raise bad_input(where, f"the colour {' '.join(color)} is not three numbers from 0 to 255", "Correct it")
        default, name = default_structure(value), plain_text(name)
        structure = Structure(name or default.name, tuple(channel / 255 for channel in channels) or default.color)
        if names.setdefault(value, structure) != structure:
            raise bad_input(where, f"label {value} is listed twice", "Keep one of its lines")
    return {value: structure for value, structure in sorted(names.items()) if value}


def _whole(text: str) -> int:
    """-1 unless it is a whole number. 2.000 is not taken for one, since it may mean two thousand."""
    if not re.fullmatch(r"\+?\d{1,10}([.,]0{1,2}|(\.\d+)?[eE]\+?0?\d)?", text):
        return -1
    number = float(text.replace(",", "."))
    return int(number) if number.is_integer() else -1


def _from_table(path: Path) -> Iterator[_Entry]:
    rows = read_table(path, _COLUMNS)
    # In "id, label, name", the label may be the value or an abbreviation.
    numeric = (key for key in ("value", *_COLUMNS["value"]) if any(_whole(r.cells.get(key, "")) >= 0 for r in rows))
    value = next(numeric, "value")
    for row in rows:
        cells = row.cells
        spellings = (("r", "g", "b"), ("red", "green", "blue"), ("colorr", "colorg", "colorb"))
        color = next(([cells[key] for key in keys] for keys in spellings if all(cells.get(key) for key in keys)), [])
        if code := re.fullmatch(r"#([0-9a-fA-F]{6})", cells.get("color", cells.get("colour", ""))):
            color = [str(channel) for channel in bytes.fromhex(code[1])]
        yield row.where, cells[value], cells["name"], color


def _from_color_table(path: Path) -> Iterator[_Entry]:
    """Slicer's and FreeSurfer's `value name R G B A`, or ITK-SNAP's `value R G B A shown mesh "name"`."""
    for number, text in enumerate(read_text(path).splitlines(), 1):
        where, line = f"{path}, line {number}", text.strip()
        if snap := _SNAP_LINE.fullmatch(line):
            yield where, snap[1], snap[5], list(snap.group(2, 3, 4))
        elif len(line) < 1000 and (slicer := _SLICER_LINE.fullmatch(line)):
            yield where, slicer[1], slicer[2].replace("_", " "), list(slicer.group(3, 4, 5))
        elif line and not line.startswith("#"):
            raise bad_input(where, "it is not a colour table's line", "Write 'value name red green blue alpha'")


def _from_json(path: Path) -> Iterator[_Entry]:
    """Decathlon maps values to names; nnU-Net maps names to values, or to lists for unions of labels."""
    try:
        labels = json.loads(read_text(path)).get("labels", {}).items()
    except json.JSONDecodeError as error:
        raise bad_input(f"{path}, line {error.lineno}", f"it is not valid JSON ({error.msg})", "Correct it") from None
    except (AttributeError, RecursionError):
        raise bad_input(path, "it is not a JSON object with a 'labels' object", "Correct it") from None
    for key, entry in labels:
        if not isinstance(entry, list):
            value, name = (key, entry) if key.isdigit() and isinstance(entry, str) else (entry, key)
            yield str(path), str(value), name.encode(errors="replace").decode(), []


def write_color_table(path: Path, structures: Mapping[int, Structure]) -> None:
    """In Slicer's and FreeSurfer's format."""
    lines = ["# value name red green blue alpha", "0 Background 0 0 0 0"]
    for value, structure in structures.items():
        color = " ".join(str(round(255 * channel)) for channel in structure.color)
        lines.append(f"{value} {'_'.join(structure.name.split())} {color} 255")
    write_text(path, "\n".join(lines) + "\n")
