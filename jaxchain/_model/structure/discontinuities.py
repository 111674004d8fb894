"""The surfaces across which a function may jump, as that of `where(x > 1, ...)` does."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.ir.graph import Node, dependencies
from jaxchain._model.field import Field
from jaxchain._model.packing import as_vector
from jaxchain._model.primitives import CORNERS, DISCONTINUOUS
from jaxchain._util.cache import cached

from .forcing import MAX_NODES, ROUNDINGS, forcing_of, name_of
from .graph import FieldGraph, evaluate, is_computable, is_smooth

_JUMPS, _CORNERS = ROUNDINGS | {"le", "lt", "rem", "sign"}, frozenset({"fabs", "max", "min"})
_MOST = 256  # Surfaces. Each step watches them all.


class _Found(NamedTuple):
    graph: FieldGraph
    nodes: list[Node]
    is_complete: bool


@dataclass(frozen=True)
class Discontinuities:
    """Those of the `functions`, the first of which is the field along whose orbits they are taken.

    A switch at a known time counts only `in_time`, and one of a derivative only with `corners`.
    Called with (t, state, params), it gives a level for each, which is zero on its surface.
    """

    functions: tuple[Field, ...]
    in_time: bool = False
    corners: bool = False
    time_dependent = True

    @property
    def _found(self) -> list[_Found]:
        return _found_in(self)

    def __len__(self) -> int:
        return sum(len(found.nodes) for found in self._found)

    @property
    def is_complete(self) -> bool:
        """False if a function may have others, which cannot be read or are too many."""
        return all(found.is_complete for found in self._found)

    @property
    def readers(self) -> np.ndarray:
        """The mask (component, surface) of the rates that may jump at each."""
        return _readers(self)

    def __call__(self, t: jax.Array, state: jax.Array, params: Any) -> jax.Array:
        return _levels_and_sides(self, t, state, params)[0]

    def sides(self, t: jax.Array, state: jax.Array, params: Any) -> jax.Array:
        """A number for each, which changes just where its surface is crossed."""
        return _levels_and_sides(self, t, state, params)[1]


@cached
def _found_in(wanted: Discontinuities) -> list[_Found]:
    return [_found(wanted, function) for function in wanted.functions]


def _found(wanted: Discontinuities, function: Field) -> _Found:
    forcing = forcing_of(function, wanted.functions[0])
    graph, names = forcing.graph, _JUMPS | _CORNERS if wanted.corners else _JUMPS
    if not function.uses(DISCONTINUOUS | CORNERS if wanted.corners else DISCONTINUOUS):
        return _Found(graph, [], True)
    unread, nodes, is_complete = set[Node](), list[Node](), True
    for node in graph.nodes:
        counts = node not in forcing.known or (wanted.in_time and node in forcing.timed)
        is_switch = counts and name_of(node) in names and node.args[0].dtype.kind == "f"
        if not is_computable(node) or not unread.isdisjoint(node.args):
            unread.add(node)
            is_hidden = node.op == "opaque" and graph.reads_state(node) and not is_smooth(node)
            is_complete &= not (is_switch or is_hidden)
        elif is_switch:
            nodes.append(node)
    if len(nodes) > _MOST or len(dependencies(nodes)) > MAX_NODES:
        return _Found(graph, [], False)
    return _Found(graph, nodes, is_complete)


@cached
def _readers(wanted: Discontinuities) -> np.ndarray:
    graph, nodes, _ = wanted._found[0]
    bits = {node: 1 << place for place, node in enumerate(nodes)}
    for node in graph.nodes:
        for arg in node.args:
            bits[node] = bits.get(node, 0) | bits.get(arg, 0)
    places = range(len(wanted))
    return np.array([[bits.get(rate, 0) >> k & 1 for k in places] for rate in graph.rhs], bool)


@jax.jit(static_argnums=0)
def _levels_and_sides(
    wanted: Discontinuities, t: jax.Array, state: jax.Array, params: Any
) -> tuple[jax.Array, jax.Array]:
    pairs, params = [], as_vector(params)
    for graph, nodes, _ in wanted._found:
        needed = dependencies(nodes)
        given = graph.given(t, jnp.unstack(state), params)
        value = dict(zip(needed, evaluate(needed, given, jnp), strict=True))
        pairs += [_level_and_side(name_of(x), value[x], *map(value.get, x.args)) for x in nodes]
    levels, sides = zip(*pairs, strict=True)
    return jnp.array(levels, state.dtype), jnp.array(sides, state.dtype)


def _level_and_side(name: str, result: Any, first: Any, second: Any = 0) -> tuple[Any, Any]:
    if name == "rem":
        first, result = first / second, jnp.round((first - result) / second)
    if name in ("rint", "round"):
        return first - jnp.floor(first) - 0.5, result
    if name in ROUNDINGS | {"rem"}:
        return first - jnp.round(first), result
    return first - second, result if name in _JUMPS else first > second
