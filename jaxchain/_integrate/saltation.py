"""Instant changes of the state or of the field, and how perturbations cross them.

A perturbed orbit meets the surface g = 0 later by dt = -dg / g', where g' is the rate of g along
the orbit. So with a reset R, and the fields f before and F after, a perturbation v becomes

    DR v + (DR f + dR/dt - F) dt

That linear map is the saltation matrix (Aizerman and Gantmakher, 1958).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._model.quantity import Function

Linear = Callable[[jax.Array, Any], jax.Array]
"""The change in the rows after a transition, from those in the rows and the inputs before it."""


class Transition(NamedTuple):
    """A jump, a switch of the field, an iterate of a map, or the action of noise.

    Its functions are of the model's time, its state and its parameters.
    """

    reset: Function
    levels: Function | None = None  # A vector, if its time is that at which one of them is zero.
    met: Any = None  # The mask of those that are.
    readers: Any = None  # (component, level): the rates that change at each, if not all do.
    reads_state: bool = True  # Whether any level does.
    # Where the field is as it was before: at these offsets of the time and of the state.
    earlier: tuple[Any, Any] = (0.0, 0.0)
    later: Any = 0.0  # The offset of the time at which it is as it will be after.
    duration: float = 0.0  # 1 for an iterate.


class Equations(NamedTuple):
    """Functions of the time, some rows whose first is the state, and further inputs."""

    rhs: Function
    reset: Function
    levels: Function | None


def linearised(
    transition: Transition, equations: Equations, t: jax.Array, rows: jax.Array, inputs: Any = None
) -> tuple[jax.Array, Linear]:
    """The rows after a transition, and its derivative at a fixed time just afterwards."""
    rhs, reset, levels = equations
    new, of_reset = jax.linearize(lambda z, x: reset(t, z, x), rows, inputs)
    if levels is None:
        return new, of_reset
    offset = jnp.zeros_like(rows).at[0].set(transition.earlier[1])
    along = jnp.ones_like(t), rhs(t + transition.earlier[0], rows + offset, inputs)
    rates, moved = (
        jax.jvp(lambda t, z, f=f: f(t, z, inputs), (t, rows), along)[1] for f in (levels, reset)
    )
    kick = moved - rhs(t + transition.later, new, inputs)
    _, of_levels = jax.linearize(lambda z, x: levels(t, z, x), rows, inputs)

    def linear(change: jax.Array, of_inputs: Any) -> jax.Array:
        each = -of_levels(change, of_inputs) * (1 / rates)
        delays = jnp.broadcast_to(_mean(each, transition.met), rows.shape)
        if transition.readers is not None:
            # Identical patches in step cross their own surfaces at one instant.
            delays = delays.at[0].set(_mean(each, transition.met & transition.readers))
        return of_reset(change, of_inputs) + kick * delays.astype(rows.dtype)

    return new, linear


def _mean(values: jax.Array, mask: jax.Array) -> jax.Array:
    """That of the values in a mask (..., value), or zero if it is empty."""
    total = jnp.sum(jnp.where(mask, values, 0), axis=-1)
    if len(values) == 1:
        return total
    return total * (1 / jnp.maximum(jnp.sum(mask.astype(values.dtype), axis=-1), 1))
