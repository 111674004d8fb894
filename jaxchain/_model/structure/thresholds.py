"""The switches of a field whose time depends on its state, as that of `where(x > 1, ...)` does."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.ir.graph import Node, dependencies
from jaxchain._model.field import Field
from jaxchain._util.cache import cached

from .forcing import MAX_NODES, forcing_of, name_of
from .graph import evaluate, is_computable

_OF_TWO, _OF_ONE = frozenset({"le", "lt", "max", "min"}), frozenset({"fabs", "sign"})
_WAVES = frozenset({"cos", "sin"})
_FOOT = 5.0  # A bell exp(u) counts as a pulse where u is above minus this.


Thresholds = Callable[[jax.Array, jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
"""From the time, the state and the parameters to two vectors. The field switches where a level in
the first changes sign. The second has the phases, in turns, of periodic functions within those."""


@cached
def thresholds_of(field: Field) -> Thresholds | None:
    """None if the field has no such switch, or too many to watch."""
    forcing = forcing_of(field, field)
    graph, unwatched, bent, switches = forcing.graph, set[Node](), set[Node](), list[Node]()
    for node in graph.nodes:
        if node in forcing.known:
            continue
        name, args = name_of(node), node.args
        # The search of a table compares in steps, of which only the last is a switch.
        if name == "lookup" or not is_computable(node) or not unwatched.isdisjoint(args):
            unwatched.add(node)
            continue
        is_square = name == "mul" and args[0] is args[1]
        if is_square or name in _WAVES | {"fabs"} or not bent.isdisjoint(args):
            bent.add(node)
        is_switch = name in _OF_TWO | _OF_ONE and args[0].dtype.kind == "f"
        if is_switch or (name == "exp" and args[0] in bent):
            switches.append(node)
    operands = [arg for node in switches for arg in node.args]
    needed = dependencies(operands, lambda node: False)
    if not switches or len(needed) > MAX_NODES:
        return None
    periodic = [n for n in needed if name_of(n) in _WAVES | {"rem"} and n not in forcing.known]

    def at(t: jax.Array, state: jax.Array, params: jax.Array) -> tuple[jax.Array, jax.Array]:
        inputs = [graph.time, *graph.state, *graph.params]
        given = dict(zip(inputs, [t, *jnp.unstack(state), *jnp.unstack(params)], strict=True))
        value = dict(zip(needed, evaluate(needed, given, jnp), strict=True))

        def level(node: Node) -> jax.Array:
            first, *second = (value[arg] for arg in node.args)
            return first - second[0] if second else first + _FOOT * (name_of(node) == "exp")

        def phase(node: Node) -> jax.Array:
            first, *second = (value[arg] for arg in node.args)
            return first / (second[0] if second else 2 * np.pi)

        return jnp.array([*map(level, switches)], float), jnp.array([*map(phase, periodic)], float)

    return jax.jit(at)
