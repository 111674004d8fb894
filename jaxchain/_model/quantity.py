"""Numbers computed from the state: a component, its time derivatives, or a user's function."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxchain._util.errors import InputError, unknown
from jaxchain._util.jit import on_host

from .arguments import flat_rhs, on_flat_state
from .diagnosis import as_scalar, derivative_needed
from .field import Field
from .layout import Layout
from .model import Model
from .structure.graph import graph_of

Function: TypeAlias = Callable[..., Any]
Named: TypeAlias = str | Function
"""A component or aux, with a prime for each time derivative as in "z''", or a function(t, y, p)."""

_TILE, _TILE_ENTRIES = 4096, 2**19
_MOST_PRIMES = 6  # The work more than doubles with each.
_MOST_ONE_BY_ONE = 16  # More components are quicker to trace as one gather.


@dataclass(frozen=True)
class _Component:
    """The function(t, y, p) that is one of the components."""

    place: int

    def __call__(self, t: jax.Array, y: jax.Array, p: Any) -> jax.Array:
        return y[self.place]


class Quantities(Field):
    """Scalar functions from `function_of`, traced as one that returns an array."""

    def __init__(
        self, functions: Sequence[Function], model: Model, dtype: DTypeLike, role: str
    ) -> None:
        def stacked(t: jax.Array, y: jax.Array, p: Mapping[str, jax.Array]) -> jax.Array:
            components = [each.place for each in functions if isinstance(each, _Component)]
            if len(components) == len(functions) > _MOST_ONE_BY_ONE:
                return y[np.array(components)]
            return jnp.stack([as_scalar(function(t, y, p), role) for function in functions])

        super().__init__(stacked, Layout.of(model), dtype, role=role)

    @property
    def places(self) -> list[int]:
        """For each quantity, the component that it is, or -1."""
        graph = graph_of(self)
        return [graph.state.index(node) if node in graph.state else -1 for node in graph.rhs]

    def at(
        self,
        times: np.ndarray,
        states: np.ndarray,
        params: np.ndarray,
        members: np.ndarray | None = None,
    ) -> np.ndarray:
        """The values (row, quantity) at rows of times, states and parameters; NaN for a NaN state.

        If rows share their parameters, `members` gives each one's place in `params`. Rows go in
        tiles of one size, so a value does not depend on how many are asked for.
        """
        tiles, members = [], np.arange(len(params)) if members is None else members
        tile = int(np.clip(_TILE_ENTRIES // (states.shape[1] + params.shape[1]), 1, _TILE))
        for first in range(0, max(len(times), 1), tile):
            some = slice(first, first + tile)
            rows = [times[some], states[some], params[members[some]]]
            gap = (0, tile - len(rows[0]))
            t, y, p = (np.pad(part, [gap, *[(0, 0)] * (part.ndim - 1)]) for part in rows)
            with on_host():
                values = _on_tile(self, t.astype(float), y.astype(self.dtype), p.astype(self.dtype))
            tiles.append(np.asarray(values)[: len(rows[0])])
        return np.where(np.isnan(states).any(axis=1)[:, None], np.nan, np.concatenate(tiles))


@functools.partial(jax.jit, static_argnums=0)
def _on_tile(quantities: Quantities, *rows: jax.Array) -> jax.Array:
    return jax.vmap(quantities)(*rows)


def function_of(model: Model, named: Any) -> Function:
    """The function(t, y, p) that a `Named` quantity stands for. Its `y` is the state vector."""
    if callable(named):
        return on_flat_state(model, named)
    layout = Layout.of(model)
    if not isinstance(named, str):
        raise InputError(
            f"Give a component's name, such as {layout.components[0]!r}, or a "
            f"function(t, y, p), not {named!r}."
        )
    component = component_of(named, list(dict.fromkeys([*layout.components, *model.aux])))
    if named != component and (model.discrete or model.noise):
        kind = "a map" if model.discrete else "a path with noise"
        raise InputError(f"{named} is a time derivative, and {kind} has none. Give a function.")
    if (primes := len(named) - len(component)) > _MOST_PRIMES:
        raise InputError(f"{named} has {primes} primes. Ask for at most {_MOST_PRIMES}.")

    def rhs(t: jax.Array, y: jax.Array, p: Mapping[str, jax.Array]) -> jax.Array:
        return flat_rhs(model)(t, y, p).astype(y.dtype)

    def aux(t: jax.Array, y: jax.Array, p: Mapping[str, jax.Array]) -> jax.Array:
        value = on_flat_state(model, model.aux[component])(t, y, p)
        return as_scalar(value, f"aux {component}").astype(y.dtype)

    function: Function = aux
    if component in layout.components:
        function = _Component(layout.component_index(component))
    for _ in range(primes):
        function = rate_of(function, rhs)
    return function


def component_of(name: str, components: Sequence[str]) -> str:
    """The name without its primes, other than any that are the component's own."""
    bare = name
    while bare not in components:
        if not bare.endswith("'"):
            raise unknown("component", name, components)
        bare = bare[:-1]
    return bare


def rate_of(function: Function, field: Function) -> Function:
    """The time derivative of function(t, y, p) along the field's orbits."""

    def rate(t: jax.Array, y: jax.Array, p: Any) -> jax.Array:
        along = jnp.ones_like(t), field(t, y, p)
        with derivative_needed("Events, averages and primes"):
            return jax.jvp(lambda t, y: function(t, y, p), (t, y), along)[1]

    return rate


def label_of(named: Named) -> str:
    """The name under which a result records a quantity or a condition."""
    name = named if isinstance(named, str) else getattr(named, "__name__", "")
    return name if name and name != "<lambda>" else "function"


def functions_of(model: Model, wanted: Any) -> dict[str, Function]:
    """Functions by their labels, from one quantity, a list of them, or a dict that names them."""
    if not isinstance(wanted, Mapping):
        given = wanted if isinstance(wanted, list | tuple) else [wanted]
        listed = expanded(Layout.of(model), given)
        wanted = {label_of(named): named for named in listed}
        if len(wanted) < len(listed):
            raise InputError("Two quantities have one name. Name them in a dict: {'total': f}.")
    if not wanted:
        raise InputError("There are no quantities. Name at least one.")
    return {str(name): function_of(model, named) for name, named in wanted.items()}


def expanded(layout: Layout, quantities: Sequence[Any]) -> list[Named]:
    """The quantities, with all the entries of an array in place of its name."""
    found: list[Named] = []
    for named in quantities:
        if isinstance(named, str):
            bare = named.rstrip("'")
            found += [entry + named[len(bare) :] for entry in layout.entries_of(bare)]
        else:
            found.append(named)
    return found
