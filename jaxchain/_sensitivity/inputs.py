"""What a differentiable run depends on, from what a user gives."""

import itertools
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxchain._model.layout import Layout
from jaxchain._model.model import Model, check_model, check_start
from jaxchain._model.packing import joined, regrouped, span_of
from jaxchain._model.structure.scales import initial_scales
from jaxchain._model.values import Shape, checked_value, wrong_shape
from jaxchain._util.checks import finite_array, finite_number
from jaxchain._util.errors import InputError, listed

Values = Mapping[str, ArrayLike] | None
Active = tuple[int, ...]
"""The places of the numbers that a derivative is taken in."""


class Inputs(NamedTuple):
    """The differentiable inputs of a run, in the order of `Layout.names`, and then the start time.

    They are held in separate `parts`, numbers and vectors, so JAX tells which of them a derivative
    needs, and the rest cost nothing. No part has entries of two names.
    """

    parts: tuple[Any, ...]
    sizes: Any  # The usual size of each number.

    @classmethod
    def of(cls, layout: Layout, vector: Any, sizes: Any) -> "Inputs":
        """With a part for each name."""
        shapes = [_flat(shape) for _, shape in layout.state_shapes + layout.param_shapes]
        if isinstance(vector, np.ndarray):
            ends = itertools.accumulate(map(np.prod, shapes))
            pieces = np.split(vector, [*map(int, ends)])
            return cls(tuple(map(np.reshape, pieces, [*shapes, ()])), sizes)
        return cls(tuple(regrouped([vector], [*shapes, ()])), sizes)

    @property
    def vector(self) -> np.ndarray:
        """All the numbers, which must not be traced."""
        return np.hstack(self.parts)

    @property
    def starts(self) -> list[int]:
        """The place of each part's first number, and then the count of them all."""
        return [*itertools.accumulate(map(np.size, self.parts), initial=0)]

    def at(self, active: Sequence[int]) -> jax.Array:
        starts = self.starts
        return joined([span_of(self.parts, starts, *run) for run in self._runs(active)])

    def replaced(self, active: Sequence[int], values: Any) -> "Inputs":
        """With these `values`, a vector or a list of parts, at the `active` places."""
        runs, starts = list(self._runs(active)), self.starts
        given = values if isinstance(values, list | tuple) else [values]
        pieces = regrouped(given, [shape for _, shape in runs])
        new = {first: piece for (first, _), piece in zip(runs, pieces, strict=True)}
        ends = (first + jnp.size(piece) for first, piece in new.items())
        whole = dict(zip(itertools.pairwise(starts), self.parts, strict=True))

        def part(first: int, end: int) -> Any:
            if first in new:
                return new[first]
            kept = whole.get((first, end))
            return span_of(self.parts, starts, first, (end - first,)) if kept is None else kept

        edges = sorted({*starts, *new, *ends})
        return self._replace(parts=tuple(itertools.starmap(part, itertools.pairwise(edges))))

    def from_state(self, state: jax.Array) -> "Inputs":
        return self.replaced(range(len(state)), state)

    def from_time(self, start: Any) -> "Inputs":
        return self._replace(parts=(*self.parts[:-1], start))

    def state(self, count: int) -> jax.Array:
        return joined(self.parts[: self.starts.index(count)])

    def params(self, count: int) -> tuple[Any, ...]:
        return self.parts[self.starts.index(count) : -1]

    @property
    def start(self) -> Any:
        return self.parts[-1]

    def scales(self, active: Active) -> jax.Array:
        """A change in each of these inputs that counts as large."""
        usual = joined([self.sizes[k : k + int(np.prod(shape))] for k, shape in self._runs(active)])
        return jnp.maximum(abs(self.at(active)), usual)

    def _runs(self, active: Sequence[int]) -> Iterator[tuple[int, Shape]]:
        """The first place and the shape of each run of consecutive places within one part."""
        places, starts = np.asarray(active, int), self.starts
        is_first = np.isin(places, starts) | (np.diff(places, prepend=-2) != 1)
        for run in np.split(places, np.flatnonzero(is_first))[1:]:
            yield int(run[0]), run.shape if len(run) > 1 else ()


def inputs_of(
    verb: str, model: Model, values: Values = None, state: Any = None, start: Any = 0.0
) -> Inputs:
    """The model's defaults, with what the user changes. What is not traced is checked."""
    check_model(verb, model)
    layout = Layout.of(model)
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError(f"{verb} needs JAX's 64-bit mode. Unset JAX_ENABLE_X64, or set it to 1.")
    if not isinstance(values, Mapping | None):
        raise InputError(f"Give the values as a dict, such as {{'b1': b1}}, not {values!r}.")
    model = model.replace(**model.state, **model.params)  # Checks values that were assigned.
    params = layout.flat_params(model.params)
    usual = abs(np.hstack([initial_scales(model), params, 0]))
    defaults = np.hstack([layout.flat_state(model.state), params, 0])
    x = Inputs.of(layout, defaults, np.where(usual > 0, usual, 1)).from_time(scalar("start", start))

    changes = [] if state is None else _named_state(layout, state)
    changes += sorted((values or {}).items(), key=lambda item: -layout.places(item[0]).ndim)
    for name, given in changes:
        places = layout.places(name)
        value = _array(name, given, places.shape).ravel() if places.ndim else scalar(name, given)
        defaults[places.ravel()] = value if is_known(value) else np.nan
        x = x.replaced(places.ravel().tolist(), [value])
    for name, first in zip(layout.components, defaults, strict=False):
        check_start(model, name, first)
    return x


def _named_state(layout: Layout, state: Any) -> list[tuple[str, Any]]:
    """A whole state, which is a vector or a dict of its parts, as names and values."""
    names, shapes = zip(*layout.state_shapes, strict=True)
    if isinstance(state, Mapping) and state.keys() == {*names}:
        return list(state.items())
    whole = numbers("state", state)
    if whole.shape != (layout.dimension,):
        raise InputError(
            f"state must have one value for each of {listed(layout.components)}, not the "
            f"shape {whole.shape}. For many states, use jax.vmap."
        )
    parts = layout.state_values(whole).values() if is_known(whole) else regrouped([whole], shapes)
    return list(zip(names, parts, strict=True))


def is_known(value: Any) -> bool:
    """Whether no part of it is traced. A traced value cannot be checked; a bad one gives NaN."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def numbers(name: str, given: Any) -> Any:
    """One real number or a row of them, in float64."""
    if is_known(given):
        return finite_array(name, given)
    array = jnp.asarray(given)
    if array.ndim > 1 or jnp.iscomplexobj(array):
        raise InputError(f"{name} must be real, with at most one axis, not {jax.typeof(array)}.")
    return array.astype(jnp.float64)


def scalar(name: str, given: Any) -> Any:
    """One real number, in float64."""
    if isinstance(given, list | tuple) or getattr(given, "shape", ()) != ():
        shown = reprlib.repr(given) if is_known(given) else f"the shape {jnp.asarray(given).shape}"
        raise InputError(f"{name} must be one number, not {shown}. For many, use jax.vmap.")
    return np.float64(finite_number(name, given)) if is_known(given) else numbers(name, given)


def _array(name: str, given: Any, shape: Shape) -> Any:
    """A real array of this shape, in float64."""
    if is_known(given):
        return checked_value(name, given, shape)
    if (array := jnp.asarray(given)).shape != shape:
        raise wrong_shape(name, shape, array.shape, "Give the whole array; for many, use jax.vmap")
    return numbers(name, array.ravel())


def _flat(shape: Shape) -> Shape:
    return (int(np.prod(shape)),) if shape else ()
