"""Step size control: the scaled error norm, and the elementary (integral) controller.

See Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.4.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._util.pytrees import PyTree

from .narrowing import above_zero, is_narrow, narrowed, rounded_up, widened
from .populations import floor
from .tolerance import Tolerance

NOISE_TOLERANCES = 30
"""The tolerances by which a state at rest may wander, as steps hover at their stability limit."""

TIME_ROUNDING = 1e-15
"""The fraction of the time to within which a step can be made to end."""
SAME_TIME = 64 * float(np.finfo(np.float64).eps)
"""Two times that differ by less than this fraction are one instant, computed in two ways."""

_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.7, 0.2, 5.0
_BITS_PIVOT = 1.44  # Near it, a float's bits grow just as fast as its logarithm.
# Of the time: a shorter step changes only the clock's last three digits.
_CLOCK_RESOLUTION = 1e-13
_FORCED_STEPS = 100  # The fewest steps in a run that may miss pulses.
# An observer knows nothing of its quantity before the first step, so that one is far shorter.
_FIRST_LIMIT = 1e-3
_MOST_IN_HALVES = 32  # Values of a maximum. More are better taken in one loop.
_RECENT_DECAY = 0.8  # By which an earlier step counts for less, at each step.


class ControlState(NamedTuple):
    """The controller's part of the carry, in the state's type. The last two are None unless
    observers limit steps."""

    h: jax.Array  # The step size that the error estimates suggest.
    limit: PyTree  # The observers' limit on the next step.
    recent: PyTree  # The longest of the recent steps.


class Trial(NamedTuple):
    """The next step to attempt."""

    h: jax.Array  # Its length on the clock, in float64.
    size: jax.Array  # The same in the state's type.
    end: jax.Array
    is_cut: jax.Array  # To end on an output time or a switch.
    is_unresolved: jax.Array  # Too short for the clock to show.
    is_tiny: jax.Array  # No shorter step could place an event better.


def start(augmented: jax.Array, rhs: jax.Array, dt_max: jax.Array, limited: bool) -> ControlState:
    """The first step is short against every row's time scale. The controller soon lengthens it."""
    sizes, speeds = jnp.max(abs(augmented), axis=1), jnp.max(abs(rhs), axis=1)
    times = jnp.where((sizes > 0) & (speeds > 0), sizes / speeds, jnp.inf).astype(jnp.float64)
    shortest = jnp.min(times)
    h = jnp.where((shortest > 0) & (shortest < jnp.inf), 0.01 * shortest, 1e-6)
    first = rounded_up(jnp.minimum(h, dt_max), dtype := augmented.dtype)
    if not limited:
        return ControlState(first, None, None)
    return ControlState(first, rounded_up(_FIRST_LIMIT * h, dtype), jnp.zeros((), dtype))


def propose(state: ControlState, t: jax.Array, t_end: jax.Array, rtol: jax.Array) -> Trial:
    """The step from `t`, cut short if need be to end exactly at `t_end`."""
    limit, dtype = state.limit, state.h.dtype
    wanted = state.h if limit is None else jnp.where(limit < state.h, limit, state.h)
    wanted = above_zero(wanted)  # A size of zero could never grow again.
    resolution = above_zero(_CLOCK_RESOLUTION * narrowed(t, dtype))
    length = widened(wanted)
    # The sum is needed anyway, so the first form saves a float64 operation.
    is_cut = t + length > t_end if is_narrow(dtype) else length >= t_end - t
    end = jnp.where(is_cut, t_end, t + length)
    # Take the step that the clock shows, so that its rounding does not add up, unless the
    # step is too brief for the clock to show.
    is_unresolved = (wanted <= resolution) & ~is_cut
    h = jnp.where(is_unresolved, length, end - t)
    size = narrowed(h, dtype)
    is_tiny = (size <= rtol.astype(dtype) * state.h) | (size <= resolution)
    return Trial(h, size, end, is_cut, is_unresolved, is_tiny)


def advance_of(trial: Trial, t: jax.Array, reached: jax.Array, moves: jax.Array) -> jax.Array:
    """The time from `t` to `reached`, in the state's type. That is the step, if the run `moves`."""
    return jnp.where(moves, trial.size, 0) if is_narrow(trial.size.dtype) else reached - t


def update(
    state: ControlState,
    trial: Trial,
    error: jax.Array,
    error_order: float,
    dt_max: jax.Array,
    observers_accept: Any,
    observers_limit: Any,
) -> tuple[ControlState, jax.Array]:
    """The next state, and whether the trial step is accepted, from its scaled `error` norm."""
    h, limit, recent = trial.size, state.limit, state.recent
    dt_max = rounded_up(dt_max, h.dtype)
    accepted = is_accurate = error <= 1
    was_cut = trial.is_cut
    if limit is not None:
        accepted = is_accurate & observers_accept
        was_cut = was_cut | (limit < state.h) | ~observers_accept
        # A quantity may oscillate faster than the state, and a leap could hide whole periods.
        decayed = _RECENT_DECAY * recent
        recent = jnp.where(accepted, jnp.where(h > decayed, h, decayed), recent)
        limit = jnp.where(is_accurate, observers_limit, limit)
        limit = jnp.where(accepted & (limit > 2 * recent), 2 * recent, limit)
    # A step that was cut short says nothing against the longer one.
    proposed = jnp.where(was_cut & is_accurate, state.h, h * step_factor(error, error_order))
    return ControlState(jnp.where(proposed > dt_max, dt_max, proposed), limit, recent), accepted


def with_limit_kept(old: ControlState, new: ControlState, is_kept: jax.Array) -> ControlState:
    """`new`, without the lower limit that observers infer from a step that a switch cut short."""
    if old.limit is None:
        return new
    limit = jnp.where(is_kept & (old.limit > new.limit), old.limit, new.limit)
    recent = jnp.where(is_kept & (old.recent > new.recent), old.recent, new.recent)
    return ControlState(new.h, limit, recent)


def longest_step(dt_max: Any, duration: Any, may_miss_pulses: bool) -> Any:
    """The limit on every step. A state at rest could stride over a pulse that is not foreseen."""
    if not may_miss_pulses:
        return dt_max
    return duration.__array_namespace__().minimum(dt_max, duration / _FORCED_STEPS)


def error_weights(
    before: jax.Array, after: jax.Array, tolerance: Tolerance, *, positive: bool
) -> jax.Array:
    """The reciprocal of the error that a step may make in each component."""
    size = abs(after) if positive else jnp.where(abs(before) > abs(after), abs(before), abs(after))
    return 1 / tolerance.at(size)


def error_norm(
    after: jax.Array, error: jax.Array, weights: jax.Array, *, positive: bool
) -> jax.Array:
    """The scaled error norm of a step: the greatest of the components' errors over those allowed.

    It is NaN if the step ends on a value that is not finite, or on a negative population.
    """
    # Zero, or NaN if anything is not finite. That is cheaper than a test of each value.
    norm = _greatest(abs(error * weights)) + 0 * jnp.sum(after + error)
    return jnp.where((after >= -floor(after.dtype)).all(), norm, jnp.nan) if positive else norm


def _greatest(values: jax.Array) -> jax.Array:
    """The maximum, which need not be NaN if any value is."""
    if len(values) > _MOST_IN_HALVES:
        return jnp.max(values)
    while len(values) > 1:
        first, second = values[: len(values) // 2], values[-(len(values) // 2) :]
        middle = values[len(first) : -len(second)]
        values = jnp.concatenate([jnp.where(first > second, first, second), middle])
    return values[0]


def step_factor(error: jax.Array, error_order: float) -> jax.Array:
    """The ratio of the next step to this one: about (target / error) ** (1 / order), within limits.

    It is the least factor if the scaled `error` is NaN. The next step waits for this value, so the
    power is taken on the floats' bits, which are nearly their logarithms.
    """
    # 1 / order as a sum of powers of one half, each of which is a shift.
    shifts = [n for n in range(1, 6) if int(2**n / error_order) % 2 or error_order <= 1]
    # Above order 8, aim at the same fraction of the tolerance: far below it, rounding would steer.
    target = _SAFETY ** min(1 / sum(0.5**n for n in shifts), 8)
    dtype, integer = error.dtype, np.dtype(f"i{error.dtype.itemsize}")
    pivot_bits, target_bits = np.array([_BITS_PIVOT, target], dtype).view(integer).tolist()
    bits = lax.bitcast_convert_type(error, integer)
    root = pivot_bits + sum(target_bits >> n for n in shifts)
    root -= sum(lax.shift_right_logical(bits, integer.type(n)) for n in shifts)
    factor = lax.bitcast_convert_type(root, dtype) * (1 / _BITS_PIVOT)
    factor = jnp.where(factor > _MAX_FACTOR, _MAX_FACTOR, factor)
    return jnp.where(factor > _MIN_FACTOR, factor, _MIN_FACTOR)
