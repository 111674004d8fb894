"""Reads the cells of a delimited text file or of an xlsx workbook."""

import csv
import datetime
import io
import os
import re
import warnings
import zipfile
from typing import Any, NamedTuple

from jaxchain._util.errors import InputError, unknown
from jaxchain._util.text_files import decoded, read_bytes

FILE_BYTES = 2**28  # Also once unpacked, since a small workbook can unpack to fill the memory.
_MAX_CELLS = FILE_BYTES // 8  # Empty ones count: one stray cell far away makes a huge rectangle.
Cell = str | float  # A spreadsheet says which of its cells are numbers.

_SNIFFED_LINES = 200  # Enough for the data to outnumber the lines of a title.
# A spreadsheet's errors start with # too.
_COMMENT = re.compile(r'\s*"?#(?!(N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?))')
_ENTRY_OF_MATRIX = re.compile(r"(?<![^\s,;|])\w+\[\d+(,\d+)+\](?![^\s,;|])")
_BLANK = ' \t\r\n,;"\N{NO-BREAK SPACE}\x1a'


class RawRows(NamedTuple):
    """A file's rows of cells, without blank lines and comments."""

    lines: list[int]  # The number of each row in the file.
    cells: list[list[Cell]]
    delimiter: str  # Between the cells. A workbook's is "".


def rows_of(path: str, names: set[str]) -> RawRows:
    """The rows at `path`, which may end in `.xlsx:sheet`. `names`, in lower case, are those that
    the header may have."""
    file, _, sheet = path.rpartition(":")
    file, sheet = (file, sheet) if file.lower().endswith(".xlsx") else (path, "")
    data = read_bytes(file, FILE_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, file, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or a locked workbook. Save it as plain .xlsx or CSV.")
    return _from_text(decoded(data, path), path, names)


def _from_text(text: str, path: str, names: set[str]) -> RawRows:
    """The rows of delimited text. A first line `sep=;` names the delimiter, as for Excel."""
    numbered = enumerate(re.split(r"\r\n?|\n", text), 1)
    kept = [(n, line) for n, line in numbered if line.strip(_BLANK) and not _COMMENT.match(line)]
    kept[:_SNIFFED_LINES] = [(n, _with_quoted_entries(line)) for n, line in kept[:_SNIFFED_LINES]]
    if kept and (declared := re.fullmatch(r'"?sep=(.)"?', kept[0][1].strip(" "))):
        delimiter, kept = declared[1], kept[1:]
    else:
        delimiter = _sniff_delimiter([line for _, line in kept[:_SNIFFED_LINES]], names)
    texts = (f"{' '.join(line.split()) if delimiter == ' ' else line}\n" for _, line in kept)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    rows, read = RawRows([], [], delimiter), 0
    try:
        for cells in reader:
            rows.lines.append(kept[read][0])
            rows.cells.append([cell.strip() for cell in cells])
            read = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Cannot read line {kept[read][0]} of {path}: {error}. Look there for a stray quote."
        ) from None
    return rows


def _with_quoted_entries(line: str) -> str:
    """A header with names such as A[0,2] is often typed without the quotes that a comma needs."""
    return line if '"' in line else _ENTRY_OF_MATRIX.sub(r'"\g<0>"', line)


def _sniff_delimiter(lines: list[str], names: set[str]) -> str:
    """The delimiter that most of the lines have, or the last two, since a title may hold anything.
    Commas are tried late, since they may be decimal ones."""
    bare = [re.sub(r'"[^"]*"', "q", line.strip(" ")) for line in lines]
    for delimiter in "\t;|,":
        has = [delimiter in line for line in bare]
        if sum(has) > len(has) / 2 or has[-2:] == [True, True]:
            return ";" if delimiter == "," and _is_one_column(lines, names) else delimiter
    return " " if sum(" " in line for line in bare) > len(bare) / 2 else "\t"


def _is_one_column(lines: list[str], names: set[str]) -> bool:
    """Whether the lines are a name alone, above numbers with decimal commas."""
    top = next((n for n, line in enumerate(lines) if line.strip(' "').casefold() in names), None)
    number = re.compile(r"\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?\s*")
    return top is not None and all(map(number.fullmatch, lines[top + 1 :]))


def _from_workbook(data: bytes, path: str, wanted: str) -> RawRows:
    """The rows of the sheet `wanted`, or else of the one with numbers, padded to one width."""
    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > FILE_BYTES
        ):
            raise InputError(f"{path} unpacks to over {FILE_BYTES // 2**20} MB. Save it as CSV.")
        with warnings.catch_warnings(action="ignore"):  # About styles, which are not read.
            sheets = _sheets(data, path, formulas=False)
            name = _choose_sheet(sheets, path, wanted)
            _check_computed(sheets[name], _sheets(data, path, formulas=True)[name], path)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can raise nearly anything.
        raise InputError(
            f"Cannot read {path} as an xlsx workbook ({type(error).__name__}). Save it again, as "
            ".xlsx or CSV."
        ) from error
    rows = RawRows([], [], "")
    width = max(map(len, sheets[name].values()), default=0)
    if width * len(sheets[name]) > _MAX_CELLS:
        raise _too_many_cells(path)
    for line, values in sheets[name].items():
        cells = [*map(_cell, values), *[""] * (width - len(values))]
        if any(cell != "" for cell in cells) and not _COMMENT.match(str(cells[0])):
            rows.lines.append(line)
            rows.cells.append(cells)
    return rows


Sheet = dict[int, tuple[Any, ...]]


def _sheets(data: bytes, path: str, *, formulas: bool) -> dict[str, Sheet]:
    """The non-empty rows of each sheet, by their numbers, with formulas or their saved values."""
    import openpyxl

    sheets, count = dict[str, Sheet](), 0
    for sheet in openpyxl.load_workbook(io.BytesIO(data), True, data_only=not formulas).worksheets:
        sheet.reset_dimensions()  # What a file says of its size is often wrong.
        rows = sheets[sheet.title] = {}
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if (count := count + len(values) + 1) > _MAX_CELLS:
                raise _too_many_cells(path)
            if any(value is not None for value in values):
                rows[line] = tuple(values)
    return sheets


def _too_many_cells(path: str) -> InputError:
    return InputError(f"{path} has over {_MAX_CELLS:,} cells. Copy its table to a new file.")


def _choose_sheet(sheets: dict[str, Sheet], path: str, wanted: str) -> str:
    if wanted and wanted not in sheets:
        raise unknown(f"sheet in {path}:", wanted, sheets)
    tables = [
        name
        for name, rows in sheets.items()
        if any(re.fullmatch(r"-?\d[-.,\de]*", str(v)) for row in rows.values() for v in row)
    ]
    if not wanted and len(tables) > 1:
        raise InputError(
            f"{path} has numbers on several sheets: {', '.join(tables)}. Name one, as in "
            f"{os.path.basename(path)}:{tables[0]}."
        )
    return wanted or next(iter(tables or sheets))


def _check_computed(values: Sheet, formulas: Sheet, path: str) -> None:
    """Refuse a formula that no spreadsheet program has computed, which would read as a gap."""
    for line, row in formulas.items():
        if sum(v is not None for v in row) > sum(v is not None for v in values.get(line, ())):
            raise InputError(
                f"Row {line} of {path} has a formula with no value. Open and save the file in a "
                "spreadsheet program, or save it as CSV."
            )


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return "" if value is None else str(value).strip()
