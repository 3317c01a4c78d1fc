"""Tables as spreadsheets save them, and as they open them."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import json
import os
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError, bad_input
from ...limits import MOST_TABLE_BYTES, MOST_TABLE_CELLS
from ..paths import composed, require_file, write_text

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_END = "\uffff"  # no text holds it, so a cell that ends with it ran on to the end of the file
_MOST_TITLE_LINES = 50


@dataclass(frozen=True)
class Row:
    """One line of a table."""

    table: Path
    where: str
    """The file and line, for messages."""
    cells: dict[str, str]
    """By column name, in lower case and with spaces and punctuation removed."""


def _require_small(path: Path, size: int, limit: int = MOST_TABLE_BYTES) -> None:
    if size > limit:
        raise bad_input(path, "it is too large to be a table", "Check that it is the right file")


def _read_bytes(path: Path) -> bytes:
    require_file(path)
    _require_small(path, path.stat().st_size)
    return path.read_bytes()


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, with accents composed. Older code pages are refused."""
    data = _read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return composed(data.decode(encoding)).rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise bad_input(
            f"{path}, line {line}", "the text is in an old code page that cannot be told", "Save it as 'CSV UTF-8'"
        ) from None


def read_json(path: Path) -> dict[str, Any]:
    """A file that holds one JSON object."""
    text = read_text(path)
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise bad_input(f"{path}, line {error.lineno}", f"it is not valid JSON ({error.msg})", "Correct it") from None
    except (RecursionError, ValueError):  # nested too deeply, or a number of thousands of digits
        content = None
    if not isinstance(content, dict):
        raise bad_input(path, "it is not a JSON object", "Correct it")
    return content


def plain_text(cell: str) -> str:
    """Without what cannot be seen, such as no-break spaces and control characters."""
    return " ".join(re.sub(r"[\x00-\x1f\u200b\ufeff]", " ", cell).split())


def plain_name(cell: str, where: str) -> str:
    """One spelling for a person or a trial, also where a program took 1 for 1.0. Empty if there is none."""
    name = re.sub(r"^(\d+)[.,]0$", r"\1", plain_text(unicodedata.normalize("NFKC", cell)))
    if re.fullmatch(r"#[^\d\s]{2,}(0!)?", name) and name.isupper():  # all such lines would count as one person
        raise bad_input(where, f"{name} is a spreadsheet's error, not a name", "Correct the formula")
    return "" if name.lower() in ("n/a", "nan") else name


def column_key(header: str) -> str:
    """In lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]+", "", header.casefold())


def read_table(path: Path, required: Mapping[str, Sequence[str]]) -> list[Row]:
    """The rows below the first line that names all required columns.

    Each has further spellings, the surest first: beside "patient", a column "id" may only count the lines.
    """
    spelled = {column_key(name): spellings for name, spellings in required.items()}
    for lines in _readings(path):
        for number, line in enumerate(lines[:_MOST_TITLE_LINES]):
            keys = [column_key(cell) for cell in line]
            for name in spelled.keys() - set(keys):
                if found := next((spelling for spelling in spelled[name] if spelling in keys), None):
                    keys[keys.index(found)] = name
            if spelled.keys() <= set(keys):
                return _rows(path, keys, lines, number + 1)
    raise bad_input(path, f"no line names the columns {' and '.join(map(repr, required))}", "Add such a header line")


def _rows(path: Path, keys: list[str], lines: list[list[str]], first: int) -> list[Row]:
    for key in keys:
        if key and keys.count(key) > 1:
            raise bad_input(path, f"it has two columns called {key!r}", "Rename or remove one")
    header = [cell.strip() for cell in lines[first - 1]]
    rows = []
    for number, line in enumerate(lines[first:], first + 1):
        where = f"{path}, line {number}"
        cells = [cell.strip() for cell in line]
        if cells and cells[-1].endswith(_END):
            raise bad_input(where, "a quotation mark is never closed", "Close or remove it")
        if any(cells[len(keys) :]):
            raise bad_input(where, "it has more cells than the header", "Quote cells that hold the separator")
        if any(cells) and cells != header:  # tables that were joined repeat their header
            padded = itertools.zip_longest(keys, cells, fillvalue="")
            rows.append(Row(path, where, {key: cell for key, cell in padded if key}))
    return rows


def _readings(path: Path) -> Iterable[list[list[str]]]:
    """The ways to split the file into cells: by each separator, or sheet by sheet."""
    if path.suffix.lower() == ".xlsx":
        yield from _sheets(path)
        return
    text = f"{read_text(path)}\n{_END}"
    for separator in ",;\t|":
        try:
            lines = list(csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True))
            yield lines[:-1] if lines[-1] == [_END] else lines
        except csv.Error:
            continue


def _sheets(path: Path) -> list[list[list[str]]]:
    data = _read_bytes(path)
    try:
        import openpyxl
    except ImportError:
        raise bad_input(path, "reading .xlsx needs openpyxl", "Install it, or save the table as CSV") from None
    sheets: list[list[list[str]]] = []
    cells = 0
    try:
        _require_small(path, sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
            if sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # some programs state too few rows, and the rest would be dropped
            sheets.append([])
            for row in sheet.iter_rows(values_only=True):
                cells += len(row) + 1
                _require_small(path, cells, MOST_TABLE_CELLS)
                sheets[-1].append(["" if cell is None else composed(str(cell)) for cell in row])
    except InputError:
        raise
    except Exception:  # openpyxl passes on whatever its zip, XML and number parsers raise
        raise bad_input(path, "it is not a readable Excel workbook", "Save it again, or as CSV") from None
    return sheets


def path_in(row: Row, column: str, folder: Path) -> Path:
    """A cell's path, relative to the table's folder, whichever system wrote it."""
    if not row.cells[column]:
        raise bad_input(row.where, f"the {column!r} cell is empty", "Fill it in, or remove the line")
    text = row.cells[column].replace("\\", "/").strip('"\u202a')  # Windows adds these to a path that is copied
    spellings = [unicodedata.normalize(form, text or row.cells[column]) for form in ("NFC", "NFD")]
    paths = [folder / spelling for spelling in spellings]
    if not (path := next(filter(os.path.exists, paths), None)):
        raise bad_input(row.where, f"there is no file {paths[0]}", "Give paths relative to the table, or in full")
    return path


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """UTF-8 with a byte-order mark, which Excel needs; text that looks like a formula stays text."""

    def cell(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    text = io.StringIO()
    csv.writer(text).writerows([cell(value) for value in row] for row in (columns, *rows))
    write_text(path, text.getvalue(), "utf-8-sig")
