"""Populations at the lower end of the floating-point range.

One that falls below the `floor` is clamped there and marked as underflowed. It is reported as
zero, and the run fails if it recovers.
"""

import jax
import jax.numpy as jnp
import numpy as np


def floor(dtype: np.dtype) -> float:
    """The least population that arithmetic still treats with full precision."""
    return float(np.finfo(dtype).tiny / np.finfo(dtype).eps)


def negligible(dtype: np.dtype) -> float:
    """A bound on whatever is computed from a population at the floor, with room for its rates."""
    return floor(dtype) ** 0.9


def clamped(before: jax.Array, after: jax.Array) -> jax.Array:
    """`after`, with no living population below the floor. There it still shows whether it would
    recover, which a zero cannot."""
    least = jnp.where(before > 0, jnp.asarray(floor(after.dtype), after.dtype), 0)
    return jnp.where(after < least, least, after)


def is_at_floor(state: jax.Array) -> jax.Array:
    return state == floor(state.dtype)


def has_recovered(state: jax.Array, underflowed: jax.Array) -> jax.Array:
    """Whether a population that underflowed is half way back to 1, on a logarithmic scale.

    The depth of its dip was lost, so the time of its recovery would be wrong.
    """
    return (underflowed & (state > floor(state.dtype) ** 0.5)).any()
