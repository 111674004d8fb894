"""A measured series from a table: time in one column, values in the others."""

import os
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxchain._util.errors import InputError, unknown

from .table import Table, matching, table_of

_TIME_NAMES = ("time", "t", "year", "date", "day")
_DATE_FORMATS = ("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d %b %Y")


def time_column(names: Sequence[object], time: str | None) -> int | None:
    """The index of the column named `time`, or by default of one named time or t."""
    exact = [str(name).strip() for name in names]
    if time is not None:
        if (name := matching(time, exact)) is None:
            raise unknown("column", time, exact)
        return exact.index(name)
    folded = [name.casefold() for name in exact]
    # T is as likely a temperature.
    return folded.index("time") if "time" in folded else exact.index("t") if "t" in exact else None


def read_series(
    path: str | os.PathLike[str], time: str | None = None, known: Iterable[str] = ()
) -> pd.DataFrame:
    """The series in a file, indexed by time.

    The time column is the first unless another is named so. Columns take the case of the `known`
    names. One that is not all numbers keeps its text, so that only using it is an error.
    """
    known = list(known)
    table = table_of(path, [*_TIME_NAMES, *known, *[time or ""] * bool(time)])
    if len(table.columns) < 2:
        raise InputError(f"{path} has only one column. Give one of times, and one of values.")
    titles = table.names or [""] * len(table.columns)
    time_index = time_column(titles, time)
    if time_index is None:
        dated = [n for n, title in enumerate(titles) if title.casefold() in _TIME_NAMES[2:]]
        time_index = dated[0] if len(dated) == 1 and titles[0] != "T" else 0
    columns: dict[str, np.ndarray] = {}
    for index, title in enumerate(titles):
        name = matching(title, known)
        name = (title or f"column{index + 1}") if name is None or name in titles else name
        if name in columns:
            raise InputError(f"{path} has two columns named {name!r}. Rename one.")
        if index != time_index:
            values, is_text = table.numbers(index)
            mixed = np.where(is_text, np.array(table.columns[index], object), values)
            columns[name] = mixed if is_text.any() else values
    return pd.DataFrame(columns, _times(table, time_index))


def _times(table: Table, index: int) -> pd.Index:
    """A column as numbers or as dates. Dates that are not ISO 8601 must have only one reading."""
    times, cells = pd.Series(table.numbers(index)[0]), pd.Series(table.columns[index]).astype(str)
    if np.isnan(times[0]):
        times = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    if pd.isna(times[0]) and re.match(r"\d", cells[0]):
        parsed = [
            pd.to_datetime(cells, format=form, errors="coerce", utc=True) for form in _DATE_FORMATS
        ]
        complete = [dates for dates in parsed if dates.notna().all()]
        # The formats that fit must agree, since 01/02 could be in either month.
        if complete and all(dates.equals(complete[0]) for dates in complete):
            times = complete[0]
    for row in np.flatnonzero(times.isna())[:1]:
        raise InputError(
            f"Line {table.lines[row]} of {table.path} has the time {cells[row]!r}. Write each time "
            "as a number, or each as a date such as 1995-06-30. Put # before a line that holds no "
            "data."
        )
    return pd.Index(times)
