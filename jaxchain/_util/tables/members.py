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


def read_members(path: str | os.PathLike[str], known: Sequence[str]) -> pd.DataFrame:
    """Its columns are among the `known` names. One more may label the rows, and others
    that hold only words are passed over."""
    table = table_of(path, [*known, *(f"{name}(0)" for name in known)])
    if table.names is None:
        raise InputError(f"{path} has no header. Name its columns, from: {', '.join(known)}.")
    columns, labels = dict[str, np.ndarray](), None
    for place, title in enumerate(table.names):
        values, is_text = table.numbers(place)
        if (name := matching(title, known) or matching(title.removesuffix("(0)"), known)) is None:
            is_label = title.casefold() in _LABELS[bool(place) :]
            # A column of numbers that is not understood may be a misspelled parameter.
            if not is_label and any(_NUMERIC.match(str(cell)) for cell in table.columns[place]):
                raise InputError(f"In {path}: {unknown('column', title, known)}")
            _check_no_total(table, place)
            if labels is None and (is_label or is_text.all()):
                labels = _labels(table, place, values)
        elif name in columns:
            raise InputError(f"{path} has two columns for {name}. Drop one.")
        else:
            for row in np.flatnonzero(~np.isfinite(values))[:1]:
                cell = repr(table.columns[place][row]) if table.columns[place][row] else "nothing"
                raise InputError(
                    f"Line {table.lines[row]} of {path} has {cell} for {name}. Give a number."
                )
            columns[name] = values
    return pd.DataFrame(columns, labels)


def _check_no_total(table: Table, place: int) -> None:
    if _TOTAL.fullmatch(last := str(table.columns[place][-1])):
        raise InputError(
            f"Line {table.lines[-1]} of {table.path} is marked {last!r}. If it sums up the others, "
            "remove it. If it is a member, rename it."
        )


def _labels(table: Table, place: int, values: np.ndarray) -> list[int] | list[str]:
    texts = [f"{cell:.15g}" if isinstance(cell, float) else cell for cell in table.columns[place]]
    are_whole = np.isfinite(values).all() and texts == [f"{value:.0f}" for value in values]
    return [*map(int, texts)] if are_whole and abs(values).max() < 1e15 else texts
