"""A file's rows as named columns: which row is the header, and which cells are numbers."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxchain._util.errors import InputError

from .cells import Cell, RawRows, rows_of

_MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none"))
_LIKE_A_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?[.,]?\d[-+\d.,:/ eET'\N{NO-BREAK SPACE}]*")
_UNIT = re.compile(r"[(\[].*[)\]]|-?")
_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ '\u2019\u00a0\u2009\u202f]\d{3})+([.,]\d+)?")
_HEADER_SEARCH_ROWS = 100  # Rows that are searched for the header, which a title may precede.


def _grouped(thousands: str, decimal: str) -> re.Pattern[str]:
    """The pattern of a number with separators of thousands."""
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}([{thousands}]\d{{3}})+([{decimal}]\d+)?")


_GROUPED = {".": _grouped(",", "."), ",": _grouped(".", ",")}  # By their decimal marks.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,250 is a fraction or thousands.


@dataclass(frozen=True)
class Table:
    """The columns of a file, as cells that are not yet read as numbers."""

    path: str
    names: list[str] | None  # If it has a header.
    lines: list[int]  # The number of each row in the file.
    columns: list[tuple[Cell, ...]]
    delimiter: str

    def numbers(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A column's values, with NaN for gaps and for text, and a mask of the text."""
        cells = self.columns[index]
        values = np.array([self._number(cell) for cell in cells], float)
        is_text = np.zeros(len(cells), bool)
        for row in np.flatnonzero(np.isnan(values)):
            is_text[row] = str(cells[row]).lower() not in _MISSING
        return values, is_text

    def _number(self, cell: Cell) -> float:
        """The cell's number by the table's decimal mark, or NaN. Raises if it is ambiguous."""
        if isinstance(cell, float):
            return cell
        if self._decimal == "." and _PLAIN_NUMBER.fullmatch(cell):
            return float(cell)
        text = _normalised(cell)
        may_have_thousands = self.delimiter == ";" or "," in text
        if _AMBIGUOUS.fullmatch(text) and not self._decimal_marks and may_have_thousands:
            line = next(
                n for c in self.columns for n, x in zip(self.lines, c, strict=True) if x == cell
            )
            raise InputError(
                f"Line {line} of {self.path} has {cell!r}, which could be a fraction or thousands, "
                "and no other number says which. Save it without separators of thousands, or add a "
                "0 to one fraction."
            )
        thousands = "," if self._decimal == "." else "."
        if _GROUPED[self._decimal].fullmatch(text) and len(self._decimal_marks) == 1:
            text = text.replace(thousands, "")
        plain = text.replace(",", ".")
        return float(plain) if thousands not in text and _PLAIN_NUMBER.fullmatch(plain) else np.nan

    @cached_property
    def _decimal(self) -> str:
        return "," if self._decimal_marks == {","} else "."

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks of those numbers that can be read in only one way."""
        found = set[str]()
        for column in self.columns:
            for cell in column:
                if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in found)):
                    text = _normalised(cell)
                    for mark in ".," if not _AMBIGUOUS.fullmatch(text) else ():
                        is_plain = mark in text and _PLAIN_NUMBER.fullmatch(text.replace(mark, "."))
                        if is_plain or _GROUPED[mark].fullmatch(text):
                            found.add(mark)
        return found


def table_of(path: str | os.PathLike[str], known: Iterable[str]) -> Table:
    """The table in a file, without what is above its header or a row of units below it. `known` are
    names that the header is likely to have."""
    path, names = os.fspath(path), {name.casefold() for name in known}
    rows = rows_of(path, names)
    top, has_header = _find_start(rows, names)
    lines, cells = rows.lines[top:], rows.cells[top:]
    if has_header and len(cells) > 1 and all(_UNIT.fullmatch(str(cell)) for cell in cells[1]):
        del lines[1], cells[1]
    if len(cells) < 2:
        raise InputError(f"{path} has fewer than two rows. Give a header, and numbers below it.")
    width = _filled_length(cells[0]) if rows.delimiter else max(map(_filled_length, cells))
    for line, row in zip(lines, cells, strict=True):
        if len(row) != width and not _filled_length(row) <= width <= len(row):
            raise InputError(
                f"Line {line} of {path} has {len(row)} cell{'s' * (len(row) > 1)}, and line "
                f"{lines[0]} has {width}. Make them as many, or put # before a line that holds no "
                "data."
            )
    columns = [*zip(*cells[has_header:], strict=False)][:width]
    header = [_header_name(cell) for cell in cells[0][:width]] if has_header else [""] * width
    used = [n for n in range(width) if header[n] or any(cell != "" for cell in columns[n])]
    named = [header[n] for n in used] if has_header else None
    return Table(path, named, lines[has_header:], [columns[n] for n in used], rows.delimiter)


def matching(name: str, known: Iterable[str]) -> str | None:
    """The known name that equals `name`, or else the only one that does so but for case."""
    alike = [each for each in known if each.casefold() == name.casefold()]
    return name if name in alike else alike[0] if len(alike) == 1 else None


def _find_start(rows: RawRows, names: set[str]) -> tuple[int, bool]:
    """The table's first row, and whether that is a header. No row of numbers is passed over.

    The header is the first row with one of `names`, or else the last row of text above the numbers.
    """
    head = rows.cells[:_HEADER_SEARCH_ROWS]
    if not head:
        return 0, False
    counts = [sum(cell != "" for cell in row) for row in head]
    numbers = [sum(map(_is_like_a_number, row)) for row in head]
    is_wide = counts[-1] > 1 or counts[len(counts) // 2] > 1
    data = [
        n for n, count in enumerate(counts) if numbers[n] == count and (count > 1 or not is_wide)
    ]
    above = range(data[0] if data else len(head))
    for index in above:
        is_known = names & {_header_name(cell).casefold() for cell in head[index]}
        if is_known and not numbers[index] and (_filled_length(head[index]) > 1 or not is_wide):
            return index, True
    tabular = [n for n in range(len(head)) if counts[n] > 1 or not is_wide] or [0]
    first = next((n for n in tabular if numbers[n]), len(head))
    texts = [n for n in tabular if n < first and not all(_UNIT.fullmatch(str(c)) for c in head[n])]
    if texts:
        return texts[-1], True
    first_cell = next((cell for cell in head[tabular[0]] if cell != ""), "")
    return tabular[0], not re.match(r"[-+]?[.,]?\d", str(first_cell))


def _is_like_a_number(cell: Cell) -> bool:
    """Whether the cell looks like a number or a date."""
    return isinstance(cell, float) or bool(_LIKE_A_NUMBER.fullmatch(cell))


def _filled_length(row: list[Cell]) -> int:
    """The row's length without the empty cells at its end."""
    return next((index for index in range(len(row), 0, -1) if row[index - 1] != ""), 0)


def _header_name(cell: Cell) -> str:
    """A header cell as a name, without the quote by which `export` keeps it from being run as a
    formula."""
    return (
        f"{cell:g}"
        if isinstance(cell, float)
        else re.sub(r"^'(?=[-+=@])", "", " ".join(cell.split()))
    )


def _normalised(cell: str) -> str:
    """The cell with an ASCII minus, and without spaces or apostrophes between its thousands."""
    text = cell.replace("\N{MINUS SIGN}", "-")
    return re.sub(r"[^-+\d.,]", "", text) if _SPACED.fullmatch(text) else text
