"""The switches of a field whose time depends on its state, as that of `where(x > 1, ...)` does."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._backends.ir.graph import Node, dependencies
from jaxchain._model.field import Field
from jaxchain._util.cache import cached

from .forcing import MAX_NODES, ROUNDINGS, SATURATING, forcing_of, name_of
from .graph import evaluate, is_computable, is_regular
from .increments import WAVES, bounded_quantities
from .siphons import siphons_of

SATURATION = 5.0
"""The function exp(u), or tanh(u), has all but reached its limit where |u| is above this."""

_OF_TWO, _OF_ONE = frozenset({"le", "lt", "max", "min"}), frozenset({"fabs", "sign"})
_MAX_STEEP_NODES = 1000  # To watch every unit of a large network would cost as much as its rates.


class Readings(NamedTuple):
    """Three vectors, which show where a state is among the field's switches."""

    levels: jax.Array  # The field switches where one changes sign.
    arguments: jax.Array  # Of the functions that saturate, each a smooth switch near zero.
    bounded: jax.Array  # One step may change each by at most 1.


Thresholds = Callable[[jax.Array, jax.Array, jax.Array], Readings]
"""The readings at a time, a state and parameters."""


@cached
def may_switch_on_state(field: Field) -> bool:
    """Whether the field may have a jump or a corner that is not at a known time."""
    forcing, names = forcing_of(field, field), _OF_TWO | _OF_ONE | ROUNDINGS | {"rem"}
    return any(
        node not in forcing.known
        and (name_of(node) in names or not (is_computable(node) or is_regular(node)))
        for node in forcing.graph.nodes
    )


@cached
def thresholds_of(field: Field) -> Thresholds | None:
    """None if the field has no such switch, or too many to watch."""
    forcing = forcing_of(field, field)
    graph, unwatched, bent = forcing.graph, set[Node](), set[Node]()
    switches, steep = list[Node](), list[Node]()
    for node in graph.nodes:
        if node in forcing.known:
            continue
        name, args = name_of(node), node.args
        # The search of a table compares in steps, of which only the last is a switch.
        if name == "lookup" or not is_computable(node) or not unwatched.isdisjoint(args):
            unwatched.add(node)
            continue
        is_square = name == "mul" and args[0] is args[1]
        if is_square or name in WAVES | {"fabs"} or not bent.isdisjoint(args):
            bent.add(node)
        is_switch = name in _OF_TWO | _OF_ONE and args[0].dtype.kind == "f"
        if is_switch or (name == "exp" and args[0] in bent):
            switches.append(node)
        elif name in SATURATING and args[0] not in steep:
            steep.append(args[0])

    if steep:  # A population never crosses zero, and the steps follow it when it comes near.
        populations = {graph.state[one] for one, *more in siphons_of(field).minimal if not more}
        steep = [node for node in steep if _unscaled(node) not in populations]
    operands = [arg for node in switches for arg in node.args]
    if len(dependencies(operands)) > MAX_NODES:
        switches, operands = [], []
    if len(dependencies(steep)) > _MAX_STEEP_NODES:
        steep = []
    bounded = bounded_quantities(forcing, [*operands, *steep])
    if len(dependencies([node for each in bounded for node in each.nodes])) > MAX_NODES:
        bounded = []
    needed = dependencies([*operands, *steep, *(node for each in bounded for node in each.nodes)])
    if not needed:
        return None

    def at(t: jax.Array, state: jax.Array, params: jax.Array) -> Readings:
        given = graph.given(t, jnp.unstack(state), params)
        value = dict(zip(needed, evaluate(needed, given, jnp), strict=True))

        def level(node: Node) -> jax.Array:
            first, *second = (value[arg] for arg in node.args)
            return first - second[0] if second else first + SATURATION * (name_of(node) == "exp")

        vectors = (
            [*map(level, switches)],
            [value[node] for node in steep],
            [each.function(*map(value.__getitem__, each.nodes)) for each in bounded],
        )
        return Readings(*(jnp.array(vector, state.dtype) for vector in vectors))

    return jax.jit(at)


def _unscaled(node: Node) -> Node:
    """The node without the factors that the parameters determine."""
    varying = [arg for arg in node.args if not arg.invariant]
    is_scaled = node.op in ("mul", "neg") or (node.op == "div" and node.args[1].invariant)
    return _unscaled(varying[0]) if is_scaled and len(varying) == 1 else node
