"""The members of an ensemble: a grid of values, or a table with one member in each row."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxchain._model.extended_field import check_periods
from jaxchain._model.layout import Layout
from jaxchain._model.model import Model, check_start
from jaxchain._model.values import checked_value, entry_names, entry_of, wrong_shape
from jaxchain._results.coordinates import array_coordinate
from jaxchain._util.checks import finite_array, finite_entries
from jaxchain._util.errors import InputError
from jaxchain._util.tables.members import read_members

Over: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame | str | os.PathLike[str] | None

MOST_MEMBERS = 10**11
REPLICATE = "replicate"


def pairs(**columns: ArrayLike) -> pd.DataFrame:
    """Members row by row, for `over=`. A single number is shared by all rows.

    An array of the model's takes a stack, whose first axis is the member. The table then has a
    column for each entry.

    >>> pairs(b1=[2.0, 3.0], x=[0.5, 0.8], z=9.0).shape
    (2, 3)
    >>> list(pairs(r=np.ones((100, 3))))
    ['r[0]', 'r[1]', 'r[2]']
    """
    arrays = {name: finite_entries(name, values) for name, values in columns.items()}
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        has_stacks = any(array.ndim > 1 for array in arrays.values())
        raise InputError(
            f"pairs needs equally many values of each name, but {found}."
            + " An array that all members share goes in model.replace(...)." * has_stacks
        )
    count = max(lengths.values(), default=1)
    names = [entry for name, v in arrays.items() for entry in entry_names(name, v.shape[1:])]
    blocks = [np.broadcast_to(v, (count, *v.shape[1:])).reshape(count, -1) for v in arrays.values()]
    return pd.DataFrame(np.hstack(blocks), columns=names, copy=False) if blocks else pd.DataFrame()


@dataclass(frozen=True)
class Members:
    """An ensemble's members, numbered in row-major order over `shape`.

    `varied` holds the values that differ from the model's: the axes of a grid, or the columns of
    a table, whose rows have `labels`. An array's own axes follow that of the members. A grid is
    never spelled out: `rows` works out the members that a chunk needs.
    """

    model: Model
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    varied: dict[str, np.ndarray]
    labels: np.ndarray | None = None
    replicates: int | None = None  # The length of the last dimension, if it is theirs.

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def replicated(self, count: int | None) -> "Members":
        """With so many replicates of each, along a last dimension."""
        if count is None:
            return self
        self.reserve([REPLICATE])
        if self.count * count > MOST_MEMBERS:
            raise InputError(
                f"That makes {self.count * count:,} runs, and the limit is {MOST_MEMBERS:,}. Use "
                "fewer replicates."
            )
        shape = *self.shape, count
        return replace(self, dims=(*self.dims, REPLICATE), shape=shape, replicates=count)

    def coords(self) -> dict[str, Any]:
        coords: dict[str, Any] = {} if self.labels is None else {"member": self.labels}
        for name, values in self.varied.items():
            lead = self.dims_of(name)
            is_array = values.ndim > len(lead)
            coords |= array_coordinate(name, lead, values) if is_array else {name: (lead, values)}
        return coords | ({REPLICATE: np.arange(self.replicates)} if self.replicates else {})

    def reserve(self, names: Iterable[str]) -> None:
        """Refuse to vary a name that the result needs."""
        for name in self.varied.keys() & names:
            raise InputError(f"The result has its own {name!r}: rename the model's to vary it.")

    def rows(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The initial states and the parameters of some members, one row each."""
        positions = np.unravel_index(numbers, self.shape or (1,))
        along = dict(zip(self.dims, positions, strict=False))
        model, layout = self.model, Layout.of(self.model)
        defaults = layout.flat_state(model.state), layout.flat_params(model.params)
        states, params = (np.tile(vector, (len(numbers), 1)) for vector in defaults)
        for name, values in sorted(self.varied.items(), key=lambda item: -item[1].ndim):
            places = layout.places(name)
            first = int(places.flat[0]) - layout.dimension
            table, first = (params, first) if first >= 0 else (states, first + layout.dimension)
            own = values[tuple(along[dim] for dim in self.dims_of(name))]
            table[:, first : first + places.size] = own.reshape(-1, places.size)
        return states, params

    def least_params(self) -> np.ndarray:
        """The parameter vector with the least magnitude that any member has in each place."""
        least = {
            name: abs(values).min(axis=0) if self.dims_of(name) else values
            for name, values in self.varied.items()
        }
        return Layout.of(self.model).flat_params(self.model.params | least)

    def values_of(self, entry: str) -> np.ndarray:
        """Those that a number or an entry takes, along its own dimension if it has one."""
        array, index = entry_of(entry)
        if entry not in self.varied and array in self.varied:
            return np.asarray(self.varied[array].T[index[::-1]])
        home = self.model.state if entry in self.model.state else self.model.params
        return self.varied[entry] if entry in self.varied else np.asarray(home[entry])

    def dims_of(self, name: str) -> tuple[str, ...]:
        """The dimension along which a varied name changes, if it has more than one value."""
        return ("member",) if self.labels is not None else (name,) * (name in self.dims)


def members_of(model: Model, over: Over) -> Members:
    """The members that a verb's `over` describes, checked against the model."""
    layout = Layout.of(model)
    if isinstance(over, str | os.PathLike):
        over = read_members(over, [*layout.parameters, *layout.components])
    if not (over is None or isinstance(over, pd.DataFrame | Mapping)):
        raise InputError(
            "over must be a dict such as {'b1': np.linspace(2, 3, 100)}, pairs(...), a "
            f"DataFrame or a table's path, not a {type(over).__name__}."
        )
    members = _table(model, over) if isinstance(over, pd.DataFrame) else _grid(model, over or {})
    for name, default in (model.state | model.params).items():
        checked_value(name, default)
    for name in layout.components:
        check_start(model, name, np.min(members.values_of(name)))
    check_periods(model.jumps, members.values_of)
    return members


def _grid(model: Model, over: Mapping[str, Any]) -> Members:
    layout, varied, axes = Layout.of(model), dict[str, np.ndarray](), dict[str, int]()
    for name, given in over.items():
        shape = layout.places(name).shape
        varied[name] = values = finite_entries(name, given) if shape else finite_array(name, given)
        if shape not in (values.shape, values.shape[1:]):
            raise wrong_shape(name, shape, values.shape, _stack_remedy(shape))
        if values.ndim > len(shape):
            axes[name] = len(values)
    if (count := math.prod(axes.values())) > MOST_MEMBERS:
        raise InputError(
            f"The grid has {count:,} members, and the limit is {MOST_MEMBERS:,}. Use fewer values, "
            "or sample it with pairs."
        )
    return Members(model, tuple(axes), tuple(axes.values()), varied)


def _table(model: Model, over: pd.DataFrame) -> Members:
    """Columns that make up a whole array are joined, and so is a column that holds arrays."""
    layout, names = Layout.of(model), list(over.columns)
    if not names:
        raise InputError("The table of members has no columns: name a parameter or component.")
    for name in over.columns[over.columns.duplicated()]:
        raise InputError(f"The table has two columns named {name!r}: drop one.")
    shapes, by_array = dict(layout.state_shapes + layout.param_shapes), dict[str, list[str]]()
    for name in names:
        by_array.setdefault(name if name in shapes else entry_of(name)[0], []).append(name)
    varied: dict[str, np.ndarray] = {}
    for array, own in by_array.items():
        shape = shapes.get(array, ())
        if shape and {*own} == {*(entries := entry_names(array, shape))}:
            varied[array] = finite_entries(array, over[[*entries]].to_numpy().reshape(-1, *shape))
            continue
        if array in shapes and (stacked := _shape_of_stack(own)) not in (None, shape):
            raise _wrong_stack(array, shape, (len(over), *stacked))
        for name in own:
            varied[name] = _column(name, layout.places(name).shape, over[name])
    return Members(model, ("member",), (len(over),), varied, _labels(over.index))


def _column(name: str, shape: tuple[int, ...], column: pd.Series) -> np.ndarray:
    if not shape:
        return finite_array(name, column)
    values = finite_entries(name, column.tolist())
    if values.shape[1:] != shape:
        raise _wrong_stack(name, shape, values.shape)
    return values


def _shape_of_stack(names: list[str]) -> Any:
    """That of each member's array, if the columns are those that `pairs` makes of a stack."""
    array, last = entry_of(names[-1])
    shape = tuple(index + 1 for index in last)
    is_stack = len(names) == math.prod(shape) > 1 and tuple(names) == entry_names(array, shape)
    return shape if is_stack else None


def _wrong_stack(name: str, shape: tuple[int, ...], given: tuple[int, ...]) -> InputError:
    if not shape:
        return InputError(f"{name} is one number, so it needs a 1-D array, not the shape {given}.")
    return wrong_shape(name, shape, given, _stack_remedy(shape))


def _stack_remedy(shape: tuple[int, ...]) -> str:
    return f"To vary it, give a stack of shape (members, {', '.join(map(str, shape))})"


def _labels(index: pd.Index) -> np.ndarray:
    labels = index.to_numpy()
    return labels if labels.dtype.kind in "iufM" else np.array([str(label) for label in labels])
