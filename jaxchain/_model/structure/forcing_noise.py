"""The rounding error that the forcing leaves in each rate, by running error analysis.

No step can be more accurate than this. It matters where a forcing sets a component off from zero,
as the foot of a ramp or 1 - cos(t) does: the rate is then mostly rounding.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.ir.graph import Node, dependencies
from jaxchain._model.field import Field
from jaxchain._util.cache import cached

from .forcing import MAX_NODES, SATURATING, Forcing, forcing_of, name_of
from .graph import apply, is_computable


@cached
def forcing_noise_of(field: Field) -> Callable[..., jax.Array] | None:
    """The errors (component,) as a function of (t, state, params), or None without forcing."""
    forcing = forcing_of(field, field)
    rates = [rate for rate in forcing.graph.rhs if rate in forcing.timed]
    nodes = dependencies(rates, lambda node: not is_computable(node))
    if not rates or len(nodes) > MAX_NODES:
        return None

    @jax.jit
    def noise(t: jax.Array, state: jax.Array, params: jax.Array) -> jax.Array:
        graph = forcing.graph
        values: dict[Node, Any] = dict(zip(graph.state, jnp.unstack(state), strict=True))
        values[graph.time] = t
        values |= {node: params[place] for place, node in enumerate(graph.params)}
        errors = {node: _ulp(node, values[node]) for node in values if node in forcing.moving}
        for node in (node for node in nodes if node not in values):
            if not is_computable(node):
                values[node] = np.array(np.nan if node.dtype.kind == "f" else 0, node.dtype)
                continue
            args = [values[arg] for arg in node.args]
            with np.errstate(all="ignore"):
                values[node] = apply(node, args, jnp)
            is_continuous = node in forcing.moving or node not in forcing.known
            if is_continuous and node.dtype.kind == "f" and errors.keys() & node.args:
                errors[node] = _error(forcing, node, args, values[node], errors)
        return jnp.array([errors.get(rate, 0) for rate in graph.rhs], state.dtype)

    return noise


def _ulp(node: Node, value: Any) -> Any:
    return float(np.finfo(node.dtype).eps) * abs(value)


def _error(
    forcing: Forcing, node: Node, args: list[Any], value: Any, errors: dict[Node, Any]
) -> jax.Array:
    """A node's error: what its arguments pass on, and its own rounding if it reads only time."""

    def passed_on(place: int) -> jax.Array:
        def along(x: jax.Array) -> jax.Array:
            return apply(node, [*args[:place], x, *args[place + 1 :]], jnp)

        arg = node.args[place]
        point = jnp.asarray(args[place], arg.dtype), jnp.asarray(errors[arg], arg.dtype)
        change = abs(jax.jvp(along, point[:1], point[1:])[1])
        return jnp.where(change < np.inf, change, 0)

    error = sum(passed_on(place) for place, arg in enumerate(node.args) if arg in errors)
    if node not in forcing.moving or node.op == "select":
        return jnp.asarray(error)
    # What stays exactly as it is, as a saturated tanh does, adds no noise.
    changes = error > 0 if node.op != "function" or name_of(node) in SATURATING else True
    return error + jnp.where(changes, _ulp(node, value), 0)
