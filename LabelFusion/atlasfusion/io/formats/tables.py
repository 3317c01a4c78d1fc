"""Tables as spreadsheets save them, and as they open them."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import json
import os
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ...errors import InputError, bad_input
from ...limits import MOST_TABLE_BYTES, MOST_TABLE_CELLS, MOST_TABLE_ROWS
from ..paths import composed, require_file, write_text

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_END = "\uffff"  # no text holds it, so a cell that ends with it ran on to the end of the file
_MOST_TITLE_LINES = 50
_MOST_COLUMNS = 20_000  # more than Excel has

Item = TypeVar("Item")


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


def _read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. Older code pages are refused: detectors misread the names in short files."""
    data = _read_bytes(path)
    try:
        return composed(data.decode(json.detect_encoding(data))).rstrip("\x1a\0")  # old programs end a file with these
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        cause = "the text is in an old code page that cannot be told"
        raise bad_input(f"{path}, line {line}", cause, "Save it as 'CSV UTF-8'") from None


def numbered_lines(path: Path) -> list[tuple[int, str]]:
    """Read the lines of a text file that are not blank, without the space around them."""
    lines = enumerate(map(str.strip, io.StringIO(_read_text(path), newline=None)), 1)
    return _at_most(path, ((number, line) for number, line in lines if line), MOST_TABLE_ROWS)


def _at_most(path: Path, rows: Iterable[Item], limit: int) -> list[Item]:
    """Read no further than the limit."""
    kept = list(itertools.islice(rows, limit + 1))
    if len(kept) > limit:
        raise bad_input(path, f"it has over {limit} lines, which is the limit", "Use fewer")
    return kept


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object."""
    text = _read_text(path)
    _require_small(path, sum(map(text.count, ",[{")), MOST_TABLE_CELLS)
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
    """Remove what cannot be seen, such as no-break spaces and control characters."""
    return " ".join(re.sub(r"[\x00-\x1f\u200b\ufeff]", " ", cell).split())


def plain_name(cell: str, where: str) -> str:
    """Give a person or a trial one spelling, also where a program took 1 for 1.0. It is empty if there is none."""
    name = re.sub(r"^(\d+)[.,]0$", r"\1", plain_text(unicodedata.normalize("NFKC", cell)))
    if re.fullmatch(r"#[^\d\s]{2,}(0!)?", name) and name.isupper():  # all such lines would count as one person
        raise bad_input(where, f"{name} is a spreadsheet's error, not a name", "Correct the formula")
    return "" if name.lower() in ("n/a", "nan") else name


def column_key(header: str) -> str:
    """Put a column's header in lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]+", "", header.casefold())


def read_table(path: Path, required: Mapping[str, Sequence[str]], most_rows: int = MOST_TABLE_ROWS) -> list[Row]:
    """Read the rows below the first line that names all required columns.

    Each has further spellings, the surest first: beside "patient", a column "id" may only count the lines.
    """
    spelled = {column_key(name): spellings for name, spellings in required.items()}
    for lines in _sheets(path) if path.suffix.lower() == ".xlsx" else _by_each_separator(path):
        with contextlib.suppress(csv.Error):
            for number, line in enumerate(itertools.islice(lines, _MOST_TITLE_LINES), 1):
                _require_small(path, len(line), _MOST_COLUMNS)
                keys = [column_key(cell) for cell in line]
                for name in spelled.keys() - set(keys):
                    if found := next((spelling for spelling in spelled[name] if spelling in keys), None):
                        keys[keys.index(found)] = name
                if spelled.keys() <= set(keys):
                    rows = _rows(path, keys, line, enumerate(lines, number + 1))
                    return _at_most(path, rows, min(most_rows, MOST_TABLE_CELLS // len(keys)))
    raise bad_input(path, f"no line names the columns {' and '.join(map(repr, required))}", "Add such a header line")


def _rows(path: Path, keys: list[str], header: list[str], lines: Iterable[tuple[int, list[str]]]) -> Iterator[Row]:
    for key, count in Counter(filter(None, keys)).items():
        if count > 1:
            raise bad_input(path, f"it has two columns called {key!r}", "Rename or remove one")
    header = [cell.strip() for cell in header]
    for number, line in lines:
        cells = [cell.strip() for cell in line]
        if not any(cells) or cells in (header, [_END]):  # tables that were joined repeat their header
            continue
        where = f"{path}, line {number}"
        if cells[-1].endswith(_END):
            raise bad_input(where, "a quotation mark is never closed", "Close or remove it")
        if any(cells[len(keys) :]):
            raise bad_input(where, "it has more cells than the header", "Quote cells that hold the separator")
        padded = itertools.zip_longest(keys, cells, fillvalue="")
        yield Row(path, where, {key: cell for key, cell in padded if key})


def _by_each_separator(path: Path) -> Iterable[Iterator[list[str]]]:
    """Split a text file into cells by each possible separator in turn. Lines are split only as they are used."""
    text = io.StringIO(f"{_read_text(path)}\n{_END}", newline=None)

    def lines(separator: str) -> Iterator[str]:
        text.seek(0)
        cells = 0
        for line in text:
            cells += line.count(separator) + 1
            _require_small(path, cells, MOST_TABLE_CELLS)
            yield line

    for separator in ",;\t|":
        yield csv.reader(lines(separator), delimiter=separator, skipinitialspace=True)


def _sheets(path: Path) -> Iterable[Iterator[list[str]]]:
    """Give the lines of each visible sheet of a workbook."""
    data = _read_bytes(path)
    try:
        import openpyxl
    except ImportError:
        raise bad_input(
            path, "reading .xlsx needs openpyxl", "Install it with 'pip install openpyxl', or save the table as CSV"
        ) from None

    def lines(sheet: Any) -> Iterator[list[str]]:
        cells = 0
        with _refusing_damage(path):
            sheet.reset_dimensions()  # some programs state too few rows, and the rest would be dropped
            for row in sheet.iter_rows(values_only=True):
                cells += len(row) + 1
                _require_small(path, cells, MOST_TABLE_CELLS)
                yield ["" if cell is None else composed(str(cell)) for cell in row]

    with _refusing_damage(path):
        _require_small(path, sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        return [lines(sheet) for sheet in workbook.worksheets if sheet.sheet_state == "visible"]


@contextlib.contextmanager
def _refusing_damage(workbook: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception:  # openpyxl passes on whatever its zip, XML and number parsers raise
        raise bad_input(workbook, "it is not a readable Excel workbook", "Save it again, or as CSV") from None


def path_in(row: Row, column: str) -> Path:
    """Find the file that a cell names, relative to the table's folder, whichever system wrote the path."""
    if not row.cells[column]:
        raise bad_input(row.where, f"the {column!r} cell is empty", "Fill it in, or remove the line")
    text = row.cells[column].replace("\\", "/").strip('"\u202a')  # Windows adds these to a path that is copied
    spellings = [unicodedata.normalize(form, text or row.cells[column]) for form in ("NFC", "NFD")]
    paths = [row.table.parent / spelling for spelling in spellings]
    if not (path := next(filter(os.path.exists, paths), None)):
        raise bad_input(row.where, f"there is no file {paths[0]}", "Give paths relative to the table, or in full")
    return path


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV in UTF-8 with a byte-order mark, which Excel needs. Text that looks like a formula stays text."""

    def cell(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    text = io.StringIO()
    csv.writer(text).writerows([cell(value) for value in row] for row in (columns, *rows))
    write_text(path, text.getvalue(), "utf-8-sig")
