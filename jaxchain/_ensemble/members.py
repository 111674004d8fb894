"""The members of an ensemble: a grid of values, or a table with one member in each row."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxchain._model.layout import Layout
from jaxchain._model.model import Model, check_start
from jaxchain._util.checks import finite_array, finite_number
from jaxchain._util.errors import InputError
from jaxchain._util.tables.members import read_members

Over: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame | str | os.PathLike[str] | None

MOST_MEMBERS = 10**11


def pairs(**columns: ArrayLike) -> pd.DataFrame:
    """Members row by row, for `over=`. A single number is shared by all rows.

    >>> pairs(b1=[2.0, 3.0], x=[0.5, 0.8], z=9.0).shape
    (2, 3)
    """
    arrays = {name: finite_array(name, values) for name, values in columns.items()}
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"pairs needs equally many values of each name, but {found}.")
    count = max(lengths.values(), default=1)
    return pd.DataFrame({name: np.broadcast_to(array, count) for name, array in arrays.items()})


@dataclass(frozen=True)
class Members:
    """An ensemble's members, numbered in row-major order over `shape`.

    `varied` holds the values that differ from the model's: the axes of a grid, or the columns of
    a table, whose rows have `labels`. A grid is never spelled out: `rows` works out the members
    that a chunk needs.
    """

    model: Model
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    varied: dict[str, np.ndarray]
    labels: np.ndarray | None = None

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def coords(self) -> dict[str, Any]:
        coords = {name: (self._dim(name, values), values) for name, values in self.varied.items()}
        return coords if self.labels is None else {"member": self.labels, **coords}

    def reserve(self, names: Iterable[str]) -> None:
        """Refuse to vary a name that the result needs."""
        for name in self.varied.keys() & names:
            raise InputError(f"The result has its own {name!r}: rename the model's to vary it.")

    def rows(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The initial states and the parameters of some members, one row each."""
        positions = np.unravel_index(numbers, self.shape or (1,))
        along = dict(zip(self.dims, positions, strict=False))

        def table(names: tuple[str, ...], defaults: np.ndarray) -> np.ndarray:
            result = np.empty((len(numbers), len(names)))
            for column, (name, default) in enumerate(zip(names, defaults, strict=True)):
                values = self.varied.get(name, np.asarray(default))
                result[:, column] = values[tuple(along[dim] for dim in self._dim(name, values))]
            return result

        model, layout = self.model, Layout.of(self.model)
        states = table(layout.components, layout.flat_state(model.state))
        return states, table(layout.parameters, layout.flat_params(model.params))

    def _dim(self, name: str, values: np.ndarray) -> tuple[str, ...]:
        return (name if self.labels is None else "member",) * values.ndim


def members_of(model: Model, over: Over) -> Members:
    """The members that a verb's `over` describes, checked against the model."""
    layout = Layout.of(model)
    if isinstance(over, str | os.PathLike):
        over = read_members(over, [*layout.parameters, *layout.components])
    is_table = isinstance(over, pd.DataFrame)
    if not (over is None or is_table or isinstance(over, Mapping)):
        raise InputError(
            "over must be a dict such as {'b1': np.linspace(2, 3, 100)}, pairs(...), a "
            f"DataFrame or a table's path, not a {type(over).__name__}."
        )
    varied: dict[str, np.ndarray] = {}
    given: Any = {} if over is None else over
    for name, values in given.items():
        layout.check_name(name)
        if name in varied:
            raise InputError(f"The table has two columns named {name!r}: drop one.")
        varied[name] = finite_array(name, values)
    for name, default in (model.state | model.params).items():
        finite_number(name, default)
    for name, default in model.state.items():
        check_start(model, name, np.min(varied.get(name, default)))
    if isinstance(over, pd.DataFrame):
        if not varied:
            raise InputError("The table of members has no columns: name a parameter or component.")
        return Members(model, ("member",), (len(over),), varied, _labels(over.index))
    axes = {name: len(values) for name, values in varied.items() if values.ndim}
    if (count := math.prod(axes.values())) > MOST_MEMBERS:
        raise InputError(
            f"The grid has {count:,} members, and the limit is {MOST_MEMBERS:,}. Use fewer values, "
            "or sample it with pairs."
        )
    return Members(model, tuple(axes), tuple(axes.values()), varied)


def _labels(index: pd.Index) -> np.ndarray:
    labels = index.to_numpy()
    return labels if labels.dtype.kind in "iufM" else np.array([str(label) for label in labels])
