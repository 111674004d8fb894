"""The rules of step size control, and of populations at the edge of the float range."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.7, 0.2, 5.0
_EVEN = 1.44  # Near it, a float's bits grow just as fast as its logarithm.
_FAR = 1e4  # Times the size of the initial state.


def first_step(augmented: jax.Array, slope: jax.Array) -> jax.Array:
    """Short against every row's rate of change. The controller soon finds the right length."""
    sizes, speeds = jnp.max(abs(augmented), axis=1), jnp.max(abs(slope), axis=1)
    times = jnp.where((sizes > 0) & (speeds > 0), sizes / speeds, jnp.inf).astype(jnp.float64)
    shortest = jnp.min(times)
    return jnp.where((shortest > 0) & (shortest < jnp.inf), 0.01 * shortest, 1e-6)


def longest_step(dt_max: Any, duration: Any, is_forced: bool) -> Any:
    """Under forcing, a state at rest could stride over a pulse without seeing it."""
    return duration.__array_namespace__().minimum(dt_max, duration / 100) if is_forced else dt_max


def excess(
    before: jax.Array,
    after: jax.Array,
    error: jax.Array,
    rtol: jax.Array,
    atol: jax.Array,
    *,
    positive: bool,
) -> jax.Array:
    """The worst component's error over its tolerance; NaN if the step is no good at all."""
    size = abs(after) if positive else jnp.where(abs(before) > abs(after), abs(before), abs(after))
    usable = (abs(after) < jnp.inf) & ((after >= -floor(after.dtype)) if positive else True)
    # A population whose step ends on exactly zero has no tolerance left, and no error either.
    allowed = atol + rtol * size + np.finfo(after.dtype).tiny
    return jnp.where(usable.all(), jnp.max(abs(error) / allowed), jnp.nan)


def step_factor(excess: jax.Array, error_order: float) -> jax.Array:
    """About (aim / excess) ** (1 / order), and the least factor for NaN. The next step waits for
    this, so it is taken from the floats' bits, which are nearly their logarithms."""
    halvings = [n for n in range(1, 6) if int(2**n / error_order) % 2 or error_order <= 1]
    # Above order 8, aim at the same share of the tolerance: far below it, rounding would steer.
    aim = _SAFETY ** min(1 / sum(0.5**n for n in halvings), 8)
    bits = lax.bitcast_convert_type(excess.astype(jnp.float64), jnp.int64)
    root = _bits(_EVEN) + sum(_bits(aim) >> n for n in halvings)
    root -= sum(lax.shift_right_logical(bits, np.int64(n)) for n in halvings)
    factor = lax.bitcast_convert_type(root, jnp.float64) * (1 / _EVEN)
    factor = jnp.where(factor > _MOST_GROWTH, _MOST_GROWTH, factor)
    return jnp.where(factor > _MOST_SHRINK, factor, _MOST_SHRINK)


def _bits(value: float) -> Any:
    return int(np.float64(value).view(np.int64))


def floor(dtype: np.dtype) -> float:
    """The least population that arithmetic still treats with full precision."""
    return float(np.finfo(dtype).tiny / np.finfo(dtype).eps)


def kept_afloat(before: jax.Array, after: jax.Array) -> jax.Array:
    """A living population waits at the floor, where it still shows whether it would come back."""
    least = jnp.where(before > 0, jnp.asarray(floor(after.dtype), after.dtype), 0)
    return jnp.where(after < least, least, after)


def has_sunk(state: jax.Array) -> jax.Array:
    return state == floor(state.dtype)


def has_resurfaced(state: jax.Array, underflowed: jax.Array) -> jax.Array:
    """The depth of the dip was lost, so the time of the comeback would be wrong."""
    return (underflowed & (state > floor(state.dtype) ** 0.5)).any()


def is_far_and_growing(before: jax.Array, after: jax.Array, size: jax.Array) -> jax.Array:
    """An escape that makes the model ever stiffer would take for ever to overflow."""
    return ((abs(after) >= abs(before)) & (abs(after) > (_FAR * size).astype(after.dtype))).any()


def is_escaping(
    state: jax.Array, rate: jax.Array, t: jax.Array, size: jax.Array, has_slowed: jax.Array
) -> jax.Array:
    """Whether a run that could not go on was on its way to infinity."""
    magnitude = abs(state)
    e_folds = rate / state * t  # Over the whole run, at the present rate.
    exploding = (magnitude > size) & (e_folds > 1e12)
    growing = has_slowed & (magnitude > _FAR * size) & (e_folds > 3)
    overflowing = magnitude > float(np.finfo(state.dtype).max) ** 0.45
    return (exploding | growing | overflowing).any()
