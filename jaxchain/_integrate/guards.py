"""The guards that halt a run which cannot succeed, and the diagnosis of why it failed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._util.flags import Status

from .control import Trial
from .error_control import Motion
from .member import Member
from .narrowing import as_count, narrowed, rounded_up
from .observer import Step
from .summation import Sum

# Steps that get nowhere are allowed, since a spike can need them, but not this many in a row.
_MAX_STUCK = 10_000
# A member's budget of steps grows as its clock advances, by so many times max_steps over the run,
# and can be saved up to this limit. So one that could never finish stops soon after it slows down.
_BUDGET_RATE, MAX_BUDGET = 3, 200_000.0
_MOST_SWITCHES = 1e8  # Beyond so many steps they count, since they may be infinitely many.
# An escape that makes the model ever stiffer would take for ever to overflow. It shows as growth
# at _FAR times the initial size, in steps that have shrunk to _SLOWED times the longest.
_FAR, _SLOWED = 1e4, 1e-4
# An implicit step does not shrink. So there it shows as growth at so many times the initial size,
# in a step of so many times the fastest time scale.
_FAR_IF_IMPLICIT, _STIFFEST = 1e15, 1e12
_STILL_SLOWING = 0.95  # The time that some such steps cover, over that which as many did before.
# E-foldings over the whole run at the present rate. The first is a blow-up in finite time, and
# the second is enough for a run that has also slowed far from its start.
_EXPLODING, _GROWING = 1e12, 3
_OVERFLOW_POWER = 0.45  # Beyond this power of the largest float, a product of two nearly overflows.
_LOOK_AHEAD = 1e-9  # Of the time: past the end of a stalled run, whose steps are far shorter.


class GuardState(NamedTuple):
    """The guards' part of the carry. All but the first two have the state's type."""

    steps: jax.Array  # Attempted so far.
    max_steps: jax.Array  # The member's, and one more for each switch and further output time.
    budget: Sum  # Steps that may still be attempted without any advance in time.
    longest_step: jax.Array
    stuck: jax.Array  # Consecutive steps that got nowhere.
    slowing: jax.Array  # The time that the first half of those covered, less the second's.


def start(member: Member, dtype: np.dtype) -> GuardState:
    most = as_count(member.max_steps - 1, dtype)  # The first output interval gives one back.
    budget, longest = Sum.full((), MAX_BUDGET, dtype), member.longest_step.astype(dtype)
    zero = jnp.zeros((), dtype)
    return GuardState(jnp.zeros_like(most), most, budget, longest, zero, zero)


def with_free_step(state: GuardState, is_free: jax.Array | bool = True) -> GuardState:
    """With one step that does not count, as one that ends on an output time or a switch."""
    return state._replace(max_steps=state.max_steps + is_free, budget=state.budget.plus(is_free))


def after_switch(state: GuardState, has_landed: jax.Array) -> GuardState:
    return with_free_step(state, has_landed & (state.steps < int(_MOST_SWITCHES)))


def update(
    state: GuardState,
    member: Member,
    trial: Trial,
    advance: jax.Array,
    before: jax.Array,
    after: jax.Array,
) -> tuple[GuardState, jax.Array]:
    """The next state, and whether to halt. After a rejected step, the `advance` in time is zero
    and `after` is `before`."""
    steps = state.steps + 1
    budget = state.budget._replace(value=state.budget.value - 1)  # This does not round.
    rate = rounded_up(_BUDGET_RATE * member.max_steps / member.duration, advance.dtype)
    budget = budget.plus(advance * rate)
    far = (_FAR * member.initial_size).astype(after.dtype)
    is_escaping = (abs(after) >= jnp.where(abs(before) > far, abs(before), far)).any()
    has_slowed = (trial.size < _SLOWED * state.longest_step) & ~trial.is_cut
    stuck = state.stuck + 1
    # Growth in short steps of one size is only a stiff model's.
    weight = jnp.where(stuck <= _MAX_STUCK / 2, _STILL_SLOWING, -jnp.ones_like(advance))
    slowing = state.slowing + weight * advance
    is_steady = (stuck > _MAX_STUCK) & (slowing < 0)
    is_stuck = trial.is_unresolved | (is_escaping & has_slowed & ~is_steady)
    stuck, slowing = jnp.where(is_stuck, stuck, 0.0), jnp.where(is_stuck, slowing, 0.0)
    halts = (stuck > _MAX_STUCK) | (budget.value < 0) | (steps >= state.max_steps)
    longest = jnp.where(advance > state.longest_step, advance, state.longest_step)
    budget = budget.at_most(MAX_BUDGET)
    return GuardState(steps, state.max_steps, budget, longest, stuck, slowing), halts


def after_implicit_step(
    state: GuardState, member: Member, step: Step, stiffness: jax.Array, moves: jax.Array
) -> tuple[GuardState, jax.Array]:
    """The next state, and whether to halt because the member is escaping."""
    before, after = abs(step.before), abs(step.after)
    is_growing = (after - before) * narrowed(step.t, after.dtype) > 2 * _GROWING * step.size * after
    is_far = before > (_FAR_IF_IMPLICIT * member.initial_size).astype(after.dtype)
    halts = moves & (stiffness > _STIFFEST) & (is_far & is_growing).any()
    return state._replace(stuck=jnp.where(halts, _MAX_STUCK + 1, state.stuck)), halts


def diagnosis(
    state: GuardState,
    member: Member,
    rhs: Callable[[jax.Array, jax.Array], jax.Array],
    t: jax.Array,
    augmented: jax.Array,
    motion: Motion | None,
    *,
    positive: bool,
) -> dict[Status, jax.Array]:
    """Whether each kind of failure explains a run that halted here, the most telling first.

    If none does, the run was out of steps.
    """
    derivative = rhs(t, augmented)
    y, rate = augmented[0], derivative[0]
    # Just past the end, to see whether the state is about to leave the field's domain.
    ahead = y + (_LOOK_AHEAD * t + 1e-30).astype(y.dtype) * rate
    is_finite_ahead = jnp.isfinite(rhs(t * (1 + _LOOK_AHEAD), ahead[None])).all()
    is_stuck = state.stuck > _MAX_STUCK
    has_slowed = is_stuck | (state.budget.value < 0)
    # A component that has been much further out before is not on its way to infinity.
    was_further = motion is not None and 2 * abs(y) < jnp.maximum(-motion.low, motion.high)
    start = jnp.where(was_further, jnp.inf, member.initial_size)
    return {
        Status.DIVERGED: _is_diverging(y, rate, t, start, has_slowed),
        Status.NEGATIVE: positive & is_stuck & (ahead < 0).any(),
        Status.NOT_FINITE: ~(jnp.isfinite(derivative).all() & is_finite_ahead),
        Status.STALLED: is_stuck,
    }


def _is_diverging(
    y: jax.Array, rate: jax.Array, t: jax.Array, initial_size: jax.Array, has_slowed: jax.Array
) -> jax.Array:
    """Whether a run that could not go on was on its way to infinity."""
    magnitude, e_foldings = abs(y), rate / y * t
    exploding = (magnitude > initial_size) & (e_foldings > _EXPLODING)
    growing = has_slowed & (magnitude > _FAR * initial_size) & (e_foldings > _GROWING)
    overflowing = magnitude > float(np.finfo(y.dtype).max) ** _OVERFLOW_POWER
    return (exploding | growing | overflowing).any()
