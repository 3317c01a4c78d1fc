"""Label names, colours, terminology and aliases, from colour tables, spreadsheets and `dataset.json`."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...data.structure import Structure, default_structure
from ...errors import bad_input
from ...limits import MOST_TABLE_ROWS
from ..paths import visible, write_text
from .tables import (
    TABLE_SUFFIXES,
    Row,
    numbered_lines,
    plain_text,
    read_json,
    read_table,
    write_table,
)

EDITED_TABLE = "edited-structures.csv"
"""What the panels write. It has the last word on names and colours, so that no other file needs changing."""
_FILE_NAMES = re.compile(r"label|colou?r|luts?(?![a-z])|dseg|structure", re.IGNORECASE)
_COLUMNS = {
    "value": ("labelvalue", "labelnumber", "label", "index", "id", "number"),
    "name": ("labelname", "structure", "description", "typecodemeaning"),
}
_COLOR_COLUMNS = (("r", "g", "b"), ("red", "green", "blue"), ("colorr", "colorg", "colorb"))
_ALIAS_COLUMN = re.compile(r"(alias|aliases|synonyms?|othernames?)\d*")
_SLICER_HEADER = b"LabelValue,Name,Color_R,"
_SLICER_LINE = re.compile(r"(\d+)\s+(.+?)\s+(\d+)\s+(\d+)\s+(\d+)\s+\d+")
_SNAP_LINE = re.compile(r'(\d+)\s+(\d+)\s+(\d+)\s+(\d+)\s+[\d.]+\s+[01]\s+[01]\s+"(.*)"')
_LONGEST_LINE = 1000
# Slicer's lists in which codes are looked up. A colour table does not say which it drew on.
_TYPE_LIST = "Segmentation category and type - DICOM master list"
_REGION_LIST = "Anatomic codes - DICOM master list"


@dataclass(frozen=True)
class NameTable:
    """What a library's tables say of its label values."""

    structures: dict[int, Structure] = field(default_factory=dict)
    aliases: dict[int, list[str]] = field(default_factory=dict)
    """Further names that files may use for a structure."""
    ignore: int | None = None
    """nnU-Net's ignore label. It is no structure: it marks voxels that nobody traced."""
    edited: frozenset[int] = frozenset()
    """The values that `EDITED_TABLE` lists."""

    def as_edited(self, value: int, structure: Structure) -> Structure:
        """Give a structure its edited name and colour, if it has any."""
        if value not in self.edited:
            return structure
        return replace(structure, name=self.structures[value].name, color=self.structures[value].color)

    def names_of(self, value: int) -> list[str]:
        """List a value's name and aliases; none if the table does not list it."""
        return [self.structures[value].name, *self.aliases.get(value, ())] if value in self.structures else []


@dataclass(frozen=True)
class _Entry:
    """One line of a table, still as text."""

    where: str
    value: str
    name: str
    color: Sequence[str] = ()
    """Red, green and blue from 0 to 255."""
    terminology: str = ""
    aliases: Sequence[str] = ()
    is_ignore: bool = False


def find_name_table(folder: Path, library: Path | None = None) -> NameTable:
    """Merge the tables of names in a library's folder, which must agree. `library` is a table of atlases there."""
    structures: dict[int, Structure] = {}
    aliases: dict[int, list[str]] = {}
    named_in: dict[int, Path] = {}
    ignore = None
    for path in visible(folder):
        if path == library or path.name == EDITED_TABLE or not _holds_names(path):
            continue
        table = read_name_table(path)
        ignore = table.ignore or ignore
        for value, structure in table.structures.items():
            known = structures.setdefault(value, structure)
            first = named_in.setdefault(value, path)
            if _spaced(known.name) != _spaced(structure.name):
                cause = f"it calls label {value} {structure.name!r}, but {first.name} calls it {known.name!r}"
                raise bad_input(path, cause, "Keep one table of names in the folder")
            color = structure.color if known.color == default_structure(value).color else known.color
            structures[value] = replace(known, color=color, terminology=known.terminology or structure.terminology)
        for value, others in table.aliases.items():
            aliases.setdefault(value, []).extend(others)
    edits = read_edits(folder)
    for value, structure in edits.structures.items():
        earlier = structures.get(value, structure)
        structures[value] = replace(structure, terminology=structure.terminology or earlier.terminology)
        named_in[value] = folder / EDITED_TABLE
    for value, others in edits.aliases.items():
        aliases.setdefault(value, []).extend(others)
    if ignore is not None:
        structures.pop(ignore, None)
        aliases.pop(ignore, None)
    merged = NameTable(structures, aliases, ignore, frozenset(edits.structures.keys() - {ignore}))
    _require_distinct_aliases(merged, named_in)
    return merged


def read_edits(folder: Path) -> NameTable:
    """Read a library folder's `EDITED_TABLE`; empty if it has none."""
    return read_name_table(folder / EDITED_TABLE) if (folder / EDITED_TABLE).is_file() else NameTable()


def _holds_names(path: Path) -> bool:
    """Tell a table of names by its file name; or by its header, since Slicer's CSV colour tables have any name."""
    suffix = path.suffix.lower()
    if path.name.startswith("~$"):  # Excel's lock on an open workbook
        return False
    if suffix in (".ctbl", ".label") or path.name == "dataset.json":
        return True
    if suffix in (*TABLE_SUFFIXES, ".txt") and _FILE_NAMES.search(path.stem):
        return True
    if suffix == ".csv" and path.is_file():
        with contextlib.suppress(OSError), path.open("rb") as file:
            return _SLICER_HEADER in file.read(64).replace(b'"', b"").replace(b";", b",")
    return False


def _spaced(name: str) -> str:
    """Take underscores for spaces, as text colour tables write them."""
    return " ".join(name.replace("_", " ").split())


def _require_distinct_aliases(table: NameTable, named_in: Mapping[int, Path]) -> None:
    owners = {_spaced(structure.name).casefold(): value for value, structure in table.structures.items()}
    for value, aliases in table.aliases.items():
        for alias in aliases:
            if (other := owners.setdefault(_spaced(alias).casefold(), value)) != value:
                cause = f"{alias!r} stands for both label {other} and label {value}"
                raise bad_input(named_in[value], cause, "Give each name to one structure")


def read_name_table(path: Path) -> NameTable:
    """Read one table, in the format that its suffix says. Value 0 is the background, and is left out."""
    structures: dict[int, Structure] = {}
    aliases: dict[int, list[str]] = {}
    ignore = None
    if path.suffix.lower() in TABLE_SUFFIXES:
        entries = _from_table(path)
    else:
        entries = _from_json(path) if path.suffix.lower() == ".json" else _from_color_table(path)
    for entry in entries:
        value = _whole(entry.value)
        if value < 0:
            raise bad_input(entry.where, f"the label value {entry.value!r} is not a whole number", "Correct it")
        structure = _structure(entry, value)
        if entry.is_ignore and value:
            ignore = value
        elif structures.setdefault(value, structure) != structure:
            remedy = "Keep one of its lines; further names go in a column 'aliases'"
            raise bad_input(entry.where, f"label {value} is listed twice", remedy)
        if entry.aliases and value:
            aliases.setdefault(value, []).extend(entry.aliases)
    return NameTable({value: structures[value] for value in sorted(structures) if value}, aliases, ignore)


def _structure(entry: _Entry, value: int) -> Structure:
    channels = [_whole(part) for part in entry.color]
    if not all(0 <= channel < 256 for channel in channels):
        cause = f"the colour {' '.join(entry.color)} is not three numbers from 0 to 255"
        raise bad_input(entry.where, cause, "Correct it")
    default = default_structure(value)
    color = tuple(channel / 255 for channel in channels)
    return Structure(plain_text(entry.name) or default.name, color or default.color, entry.terminology)


def _whole(text: str) -> int:
    """Read a whole number, or give -1. 2.000 is not taken for one, since it may mean two thousand."""
    if not re.fullmatch(r"\+?\d{1,10}([.,]0{1,2}|(\.\d+)?[eE]\+?0?\d)?", text):
        return -1
    number = float(text.replace(",", "."))
    return int(number) if number.is_integer() else -1


def _from_table(path: Path) -> Iterator[_Entry]:
    rows = read_table(path, _COLUMNS)
    value_column = _value_column(rows)
    for row in rows:
        name = row.cells["name"] or row.cells.get("typecodemeaning", "")
        yield _Entry(row.where, row.cells[value_column], name, _color(row), _terminology(row), _aliases(row))


def _value_column(rows: Sequence[Row]) -> str:
    """Find the first column of numbers: in "id, label, name", the label may be the value or an abbreviation."""
    for column in ("value", *_COLUMNS["value"]):
        if any(_whole(row.cells.get(column, "")) >= 0 for row in rows):
            return column
    return "value"


def _color(row: Row) -> list[str]:
    cells = row.cells
    if code := re.fullmatch(r"#([0-9a-fA-F]{6})", cells.get("color", cells.get("colour", ""))):
        return [str(channel) for channel in bytes.fromhex(code[1])]
    for columns in _COLOR_COLUMNS:
        if all(cells.get(column) for column in columns):
            return [cells[column] for column in columns]
    return []


def _aliases(row: Row) -> list[str]:
    """Split a row's aliases at semicolons and bars. A comma may be part of a name, as in "Lung, left"."""
    cells = [cell for column, cell in row.cells.items() if _ALIAS_COLUMN.fullmatch(column)]
    names = [plain_text(name) for cell in cells for name in re.split("[;|]", cell)]
    return [name for name in names if name.lower() not in ("", "n/a", "na", "nan", "null")]


def _terminology(row: Row) -> str:
    """Build Slicer's terminology entry from the columns of its CSV colour tables; empty unless the type has a code."""
    kind = _coded_term(row, "type")
    if kind == "^^":
        return ""
    types = [_TYPE_LIST, _coded_term(row, "category"), kind, _coded_term(row, "typemodifier")]
    regions = [_REGION_LIST, _coded_term(row, "region"), _coded_term(row, "regionmodifier")]
    return "~".join(types + regions)


def _coded_term(row: Row, prefix: str) -> str:
    """Join the three columns of a term as "scheme^code^meaning"."""
    cells = [row.cells.get(prefix + part, "") for part in ("codingscheme", "codevalue", "codemeaning")]
    scheme, code, meaning = (plain_text(re.sub(r"[\^~|]", " ", cell)) for cell in cells)
    if {scheme.lower(), code.lower()} & {"", "n/a", "na", "nan", "null"}:
        return "^^"
    code = re.sub(r"^(\d+)[.,]0+$", r"\1", code)  # a program took a column with gaps for decimals
    if re.fullmatch(r"\d[.,]\d+[eE]\+\d+|\d{1,3}([ ,.']\d{3})+", code) and scheme == "SCT":
        raise bad_input(row.where, f"a spreadsheet has changed the code to {code}", "Format its column as text")
    return f"{scheme}^{code}^{meaning or row.cells['name']}"


def _from_color_table(path: Path) -> Iterator[_Entry]:
    """Read Slicer's and FreeSurfer's `value name R G B A`, or ITK-SNAP's `value R G B A shown mesh "name"`."""
    for number, line in numbered_lines(path):
        where = f"{path}, line {number}"
        if snap := _SNAP_LINE.fullmatch(line):
            yield _Entry(where, value=snap[1], name=snap[5], color=snap.group(2, 3, 4))
        elif len(line) < _LONGEST_LINE and (slicer := _SLICER_LINE.fullmatch(line)):
            yield _Entry(where, value=slicer[1], name=slicer[2].replace("_", " "), color=slicer.group(3, 4, 5))
        elif not line.startswith("#"):
            raise bad_input(where, "it is not a colour table's line", "Write 'value name red green blue alpha'")


def _from_json(path: Path) -> Iterator[_Entry]:
    """Read `dataset.json`. Decathlon maps values to names; nnU-Net maps names to values, or to lists for unions."""
    labels = read_json(path).get("labels", {})
    if not isinstance(labels, dict):
        raise bad_input(path, "it is not a JSON object with a 'labels' object", "Correct it")
    if len(labels) > MOST_TABLE_ROWS:
        raise bad_input(path, f"it names {len(labels)} labels; the limit is {MOST_TABLE_ROWS}", "Use fewer")
    for key, entry in labels.items():
        if isinstance(entry, list):
            continue
        if key.isdigit() and isinstance(entry, str):
            value, name = key, entry
        else:
            value, name = str(entry), key
        yield _Entry(str(path), value, name.encode(errors="replace").decode(), is_ignore=name == "ignore")


def write_name_table(path: Path, table: NameTable) -> None:
    """Write one of Slicer's CSV colour tables, which hold terminology, with a further column for the aliases."""
    terms = ("Category", "Type", "TypeModifier", "Region", "RegionModifier")
    coded = [f"{term}_{part}" for term in terms for part in ("CodingScheme", "CodeValue", "CodeMeaning")]
    rows = []
    for value, structure in sorted(table.structures.items()):
        color = [round(255 * channel) for channel in structure.color]
        aliases = "; ".join(table.aliases.get(value, ()))
        rows.append([value, structure.name, *color, 255, *_coded_cells(structure.terminology), aliases])
    write_table(path, ["LabelValue", "Name", "Color_R", "Color_G", "Color_B", "Color_A", *coded, "Aliases"], rows)


def _coded_cells(terminology: str) -> list[str]:
    """Split a terminology entry into the scheme, code and meaning of each of its five terms."""
    parts = terminology.split("~")
    terms = [*parts[1:4], *parts[5:]] if len(parts) == 7 else [""] * 5
    return [cell for term in terms for cell in [*term.split("^"), "", ""][:3]]


def write_color_table(path: Path, structures: Mapping[int, Structure]) -> None:
    """Write names and colours in Slicer's and FreeSurfer's text format."""
    lines = ["# value name red green blue alpha", "0 Background 0 0 0 0"]
    for value, structure in structures.items():
        color = " ".join(str(round(255 * channel)) for channel in structure.color)
        name = plain_text(structure.name)[: _LONGEST_LINE // 2] or default_structure(value).name
        lines.append(f"{value} {name.replace(' ', '_')} {color} 255")
    write_text(path, "\n".join(lines) + "\n")
