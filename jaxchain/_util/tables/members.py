"""The members of an ensemble, from a table with one in each row."""

import os
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxchain._util.errors import InputError, unknown

from .table import Table, matching, table_of

_LABELS = ("", "member", "id", "name", "label")
_NUMERIC = re.compile(r"\W*\d")
_TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|mean|average|median):?")
_MAX_INTEGER_LABEL = 1e15  # Longer labels stay text, since a float may have lost their last digits.


def read_members(path: str | os.PathLike[str], known: Sequence[str]) -> pd.DataFrame:
    """The members in a file, one in each row, with columns among the `known` names.

    One more column may label the rows, and others that hold only words are passed over.
    """
    table = table_of(path, [*known, *(f"{name}(0)" for name in known)])
    if table.names is None:
        raise InputError(f"{path} has no header. Name its columns, from: {', '.join(known)}.")
    columns, labels = dict[str, np.ndarray](), None
    for index, title in enumerate(table.names):
        values, is_text = table.numbers(index)
        if (name := matching(title, known) or matching(title.removesuffix("(0)"), known)) is None:
            is_label = title.casefold() in _LABELS[bool(index) :]
            # A column of numbers that is not understood may be a misspelled parameter.
            if not is_label and any(_NUMERIC.match(str(cell)) for cell in table.columns[index]):
                raise InputError(f"In {path}: {unknown('column', title, known)}")
            _check_no_total(table, index)
            if labels is None and (is_label or is_text.all()):
                labels = _labels(table, index, values)
        elif name in columns:
            raise InputError(f"{path} has two columns for {name}. Drop one.")
        else:
            for row in np.flatnonzero(~np.isfinite(values))[:1]:
                cell = repr(table.columns[index][row]) if table.columns[index][row] else "nothing"
                raise InputError(
                    f"Line {table.lines[row]} of {path} has {cell} for {name}. Give a number."
                )
            columns[name] = values
    return pd.DataFrame(columns, labels)


def _check_no_total(table: Table, index: int) -> None:
    """Refuse a last row that is labelled as a total or a mean, which would be run as a member."""
    if _TOTAL.fullmatch(last := str(table.columns[index][-1])):
        raise InputError(
            f"Line {table.lines[-1]} of {table.path} is marked {last!r}. If it sums up the others, "
            "remove it. If it is a member, rename it."
        )


def _labels(table: Table, index: int, values: np.ndarray) -> list[int] | list[str]:
    """A column as row labels: integers if all are written as such, and otherwise text."""
    texts = [f"{cell:.15g}" if isinstance(cell, float) else cell for cell in table.columns[index]]
    are_whole = np.isfinite(values).all() and texts == [f"{value:.0f}" for value in values]
    return [*map(int, texts)] if are_whole and abs(values).max() < _MAX_INTEGER_LABEL else texts
