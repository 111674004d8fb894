"""A measured series in a text file: time in one column, values in the others."""

import codecs
import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ._errors import InputError, unknown

_FORM = "Give a table with time in its first column and values in the others."
# A spreadsheet's errors start with # too.
_COMMENT = re.compile(r"\s*#(?!(N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?))")
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none")

Row = tuple[int, list[str]]  # A line's number, and its cells.


def time_column(names: Sequence[object], time: str | None) -> int | None:
    """The place of the column named `time`, or by default of one named time or t."""
    if time is not None and time not in names:
        raise unknown("column", time, map(str, names))
    folded = [str(name).strip().casefold() for name in names]
    exact = [str(name).strip() for name in names]  # T is as likely a temperature.
    usual = folded.index("time") if "time" in folded else exact.index("t") if "t" in exact else None
    return usual if time is None else list(names).index(time)


def read_table(path: str, time: str | None = None) -> pd.DataFrame:
    """Indexed by its time column, which is the first unless another is named so. A column that is
    not all numbers stays text, so that only using it is an error."""
    rows, decimal = _rows(path)
    if len(rows) < 2 or (width := len(rows[0][1])) < 2:
        raise InputError(f"{path} has fewer than two rows or two columns. {_FORM}")
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells, and the first has {width}. Make "
                "them as many, or put # before a line that holds no data."
            )
    has_names = not re.match(r"[-+]?[.,]?\d", rows[0][1][0])
    if place := time_column(rows[0][1], time):
        rows = [(line, [c[place], *c[:place], *c[place + 1 :]]) for line, c in rows]
    names = rows.pop(0)[1][1:] if has_names else [f"column{n}" for n in range(2, width + 1)]
    for name in [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{path} has two columns named {name!r}. Rename one.")
    lines, table = zip(*rows, strict=True)
    first, *others = (pd.Series(column, lines) for column in zip(*table, strict=True))
    columns = {
        name or f"column{number}": _numbers(cells, decimal).to_numpy()
        for number, (name, cells) in enumerate(zip(names, others, strict=True), 2)
        if name or cells.str.len().any()
    }
    return pd.DataFrame(columns, _times(path, first, decimal))


def _rows(path: str) -> tuple[list[Row], str]:
    """Without blank lines and comments; and the decimal mark."""
    lines = enumerate(re.split(r"\r\n?|\n", _text(path)), 1)
    kept = [(n, line) for n, line in lines if line.strip(" \t,;") and not _COMMENT.match(line)]
    first = re.sub(r'"[^"]*"', "", kept[0][1].strip()) if kept else ""
    mark = next((mark for mark in "\t;," if mark in first), " ")
    try:
        split = [
            next(
                csv.reader(
                    [line if mark != " " else line.strip()], delimiter=mark, skipinitialspace=True
                )
            )
            for _, line in kept
        ]
    except csv.Error as error:
        raise InputError(f"Cannot read {path}: {error}. {_FORM}") from None
    rows = [
        (n, [cell.strip() for cell in cells]) for (n, _), cells in zip(kept, split, strict=True)
    ]
    # Elsewhere 1,234 could be a thousand.
    has_commas = mark == ";" and not any("." in cell for _, cells in rows[1:] for cell in cells)
    return rows, "," if has_commas else "."


def _text(path: str) -> str:
    try:
        data = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"{path} is not text. Save it as CSV in UTF-8.")
    return text


def _numbers(cells: pd.Series, decimal: str) -> pd.Series:
    numbers = pd.to_numeric(cells.str.replace(decimal, "."), errors="coerce")
    is_text = numbers.isna() & ~cells.str.lower().isin(_MISSING)
    return cells.astype(object) if is_text.any() else numbers.astype(float)


def _times(path: str, cells: pd.Series, decimal: str) -> pd.Index:
    times = pd.to_numeric(cells.str.replace(decimal, "."), errors="coerce")
    if np.isnan(times.iloc[0]):
        times = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    for line in times.index[times.isna()][:1]:
        raise InputError(
            f"Line {line} of {path} has the time {cells[line]!r}. Write each time as a number, or "
            "each as a date such as 1995-06-30. Put # before a line that holds no data."
        )
    return pd.Index(times)
