"""The names of a model's components and parameters, and their positions in flat vectors."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from jaxchain._util.errors import unknown

from .values import Shape, Values, entry_names, entry_of, is_within

Bounds = Mapping[str, tuple[Any, Any]]
"""The least and the greatest value of each free name."""

Shapes = tuple[tuple[str, Shape], ...]
"""Names in order, each with the shape of its value."""


class HasValues(Protocol):
    """A model, or the record of one."""

    @property
    def state(self) -> Mapping[str, Any]: ...
    @property
    def params(self) -> Mapping[str, Any]: ...


@dataclass(frozen=True)
class Layout:
    """The order of a model's values in the state vector and in the parameter vector.

    Users name their values, and the numerics work on flat vectors. This class alone converts
    between the two. Each entry of an array is a component or a parameter of its own. Where one
    vector holds both, the state comes first.
    """

    state_shapes: Shapes
    param_shapes: Shapes

    @classmethod
    def of(cls, model: HasValues) -> "Layout":
        return cls(_shapes_of(model.state), _shapes_of(model.params))

    def with_parameters(self, names: Iterable[str]) -> "Layout":
        """With these numbers after its own parameters."""
        return Layout(self.state_shapes, (*self.param_shapes, *((name, ()) for name in names)))

    @functools.cached_property
    def components(self) -> tuple[str, ...]:
        return _entry_names(self.state_shapes)

    @functools.cached_property
    def parameters(self) -> tuple[str, ...]:
        return _entry_names(self.param_shapes)

    @property
    def names(self) -> tuple[str, ...]:
        """The components, and then the parameters."""
        return self.components + self.parameters

    @functools.cached_property
    def dimension(self) -> int:
        """The length of the state vector."""
        return sum(math.prod(shape) for _, shape in self.state_shapes)

    @functools.cached_property
    def parameter_count(self) -> int:
        """The length of the parameter vector."""
        return sum(math.prod(shape) for _, shape in self.param_shapes)

    @property
    def has_state_arrays(self) -> bool:
        """If so, a user's functions get the state as a dict."""
        return any(shape for _, shape in self.state_shapes)

    def label(self, parameter: str) -> str:
        """A parameter's name for a reader: x(0) if it is the initial value of the component x."""
        return f"{parameter}(0)" if parameter in self.components else parameter

    def places(self, name: object) -> np.ndarray:
        """The positions among `names` of a number, an entry or an array, in the shape of its value.

        Raises `InputError` for any other name.
        """
        array, index = (name, ()) if name in self._spans else entry_of(name)
        first, shape = self._spans.get(array, (None, ()))
        if first is None or (index and not is_within(index, shape)):
            raise unknown("parameter or state component", name, self.parameters + self.components)
        if index:
            return np.asarray(first + np.ravel_multi_index(index, shape))
        return np.arange(first, first + math.prod(shape)).reshape(shape)

    def entries_of(self, name: str) -> tuple[str, ...]:
        """The names of an array's entries. Any other name, known or not, stands for itself."""
        return entry_names(name, self._spans[name][1]) if name in self._spans else (name,)

    def component_index(self, name: str) -> int:
        return _index("component", name, self.components)

    def parameter_index(self, name: str) -> int:
        return _index("parameter", name, self.parameters)

    def flat_state(self, state: Mapping[str, Any]) -> np.ndarray:
        """The state vector, in float64, from values by name. An entry overrides its array."""
        return _flat(self.state_shapes, state)

    def flat_params(self, params: Mapping[str, Any]) -> np.ndarray:
        """The same for the parameter vector."""
        return _flat(self.param_shapes, params)

    def named_state(self, state: Iterable[Any]) -> dict[str, Any]:
        """Each entry of a state vector by its name. They may be traced."""
        return dict(zip(self.components, state, strict=True))

    def named_params(self, params: Iterable[Any]) -> dict[str, Any]:
        """The same for a parameter vector."""
        return dict(zip(self.parameters, params, strict=True))

    def state_values(self, state: np.ndarray) -> Values:
        """A state vector as a model holds it: floats, and whole arrays."""
        return _values(self.state_shapes, state)

    def param_values(self, params: np.ndarray) -> Values:
        """The same for a parameter vector."""
        return _values(self.param_shapes, params)

    @functools.cached_property
    def _spans(self) -> dict[object, tuple[int, Shape]]:
        shapes = self.state_shapes + self.param_shapes
        return {name: (first, shape) for name, first, shape in _with_offsets(shapes)}


def _shapes_of(values: Mapping[str, Any]) -> Shapes:
    return tuple((name, np.shape(value)) for name, value in values.items())


def _entry_names(shapes: Shapes) -> tuple[str, ...]:
    return tuple(itertools.chain.from_iterable(itertools.starmap(entry_names, shapes)))


def _with_offsets(shapes: Shapes) -> list[tuple[str, int, Shape]]:
    firsts = itertools.accumulate((math.prod(shape) for _, shape in shapes), initial=0)
    return [(name, first, shape) for (name, shape), first in zip(shapes, firsts, strict=False)]


def _flat(shapes: Shapes, values: Mapping[str, Any]) -> np.ndarray:
    parts = [np.zeros(0)]
    changed = {entry_of(name)[0] for name in values if name.endswith("]")}
    for name, shape in shapes:
        if shape and name in changed:
            names = entry_names(name, shape)
            given = dict(zip(names, np.ravel(values.get(name, ())), strict=False)) | dict(values)
            parts.append(np.array([given[entry] for entry in names]))
        else:
            parts.append(np.broadcast_to(values[name], shape).ravel())
    return np.concatenate(parts, dtype=np.float64)


def _values(shapes: Shapes, vector: np.ndarray) -> Values:
    found = Values()
    for name, first, shape in _with_offsets(shapes):
        part = np.array(vector[first : first + math.prod(shape)], float).reshape(shape)
        found[name] = part if shape else float(part)
    return found


def _index(what: str, name: str, names: Sequence[str]) -> int:
    if name not in names:
        raise unknown(what, name, names)
    return names.index(name)
