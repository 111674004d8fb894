"""One member's program: adaptive steps, each accepted one handed to an observer."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import Field
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import PyTree

from . import control
from .event_location import NOISE
from .observer import MemberODE, Observer, Step
from .steppers import Stepper
from .stop import Stop, Watch
from .tangents import augmented_rhs, renormalise

# Steps that get nowhere are allowed, since a spike can need them, but not this many in a row.
_MAX_STUCK = 10_000
# A member earns steps as its clock advances, at a rate of three times max_steps over the run,
# and can save up this many. So one that could never finish stops soon after it slows down.
_MOST_CREDIT = 200_000.0


class Member(NamedTuple):
    """A run's inputs. They are data, so that changing one never recompiles.

    The run starts at `t`, and a goal g of the schedule is the time t + g * span.
    """

    augmented: PyTree  # The state, with any tangent vectors in the rows below it.
    underflowed: PyTree  # 1 for each population that has been too small to represent.
    params: PyTree
    t: PyTree
    span: PyTree
    duration: PyTree  # From t to the last goal.
    size: PyTree  # Of the state at time 0, to tell growth by.
    longest: PyTree  # The longest step so far, to tell slowing by.
    rtol: PyTree
    atol: PyTree
    max_steps: PyTree
    dt_max: PyTree

    def after(self, end: "Ending") -> "Member":
        """The inputs of a run that goes on from `end`."""
        augmented, underflowed = (
            array.astype(np.float64) for array in (end.augmented, end.underflowed)
        )
        return self._replace(
            augmented=augmented, underflowed=underflowed, t=end.t, longest=end.longest
        )

    def lasting(self, duration: PyTree, is_forced: bool) -> "Member":
        dt_max = control.longest_step(self.dt_max, duration, is_forced)
        return self._replace(duration=duration, dt_max=dt_max)

    def noise(self, states: np.ndarray) -> np.ndarray:
        """The range over which a component at rest may wander within the solver's tolerance."""
        return NOISE * (self.atol[:, None] + self.rtol[:, None] * abs(states))

    def is_far(self, end: "Ending") -> np.ndarray:
        """Exponential growth can go on for long before it overflows."""
        return abs(end.augmented[:, 0]).max(axis=1) > 1e15 * np.maximum(self.size, 1)


class Ending(NamedTuple):
    """Where a run stopped, and why."""

    augmented: PyTree
    underflowed: PyTree
    t: PyTree
    steps: PyTree
    status: PyTree
    events: PyTree
    longest: PyTree

    @property
    def report(self) -> dict[str, PyTree]:
        """The variables that every verb's result has."""
        return {"status": self.status, "time_reached": self.t, "steps": self.steps}


class Carry(NamedTuple):
    augmented: jax.Array
    underflowed: jax.Array
    t: jax.Array
    h: jax.Array
    goal: jax.Array
    steps: jax.Array
    credit: jax.Array
    longest: jax.Array
    stuck: jax.Array
    halted: jax.Array
    memory: PyTree
    # These are None in a run that has no use for them.
    limit: PyTree  # On the next step, from the observers.
    pace: PyTree  # The longest of the recent steps.
    events: PyTree
    watch: Watch | None


@dataclass(frozen=True)
class Loop:
    """Steps land exactly on each goal, so no result is interpolated. The clock is float64."""

    field: Field
    positive: bool
    stepper: Stepper
    observer: Observer
    stop: Stop | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.field.dtype

    @property
    def open_ended(self) -> bool:
        return self.observer.open_ended

    def start(self, member: Member) -> Carry:
        augmented = member.augmented.astype(self.dtype)
        h = control.first_step(augmented, self._slope(member, member.t, augmented))
        zero, flow = jnp.zeros((), jnp.float64), self._flow(member)
        watch = self.stop.start(flow, member.t, augmented) if self.stop else None
        is_steered = self.observer.steers or self.stop
        return Carry(
            augmented=augmented,
            underflowed=member.underflowed > 0,
            t=member.t,
            h=jnp.minimum(h, member.dt_max),
            goal=member.t,
            steps=zero,
            credit=zero + _MOST_CREDIT,
            longest=member.longest,
            stuck=zero,
            halted=watch.time < jnp.inf if watch else jnp.zeros((), bool),
            memory=self.observer.start(flow, member.t, augmented),
            limit=1e-3 * h if is_steered else None,
            pace=zero if is_steered else None,
            events=zero if self.open_ended else None,
            watch=watch,
        )

    def aim(self, member: Member, carry: Carry, goal: jax.Array) -> Carry:
        time = member.t + goal * member.span
        memory = self.observer.begin_leg(carry.memory, carry.augmented, carry.t, time)
        return carry._replace(goal=time, memory=memory)

    def is_over(self, carry: Carry) -> jax.Array:
        return ~(carry.t < carry.goal) | carry.halted

    def busy(self, carry: Carry) -> jax.Array:
        going = (carry.t < carry.goal) & ~carry.halted
        return going & ~self.observer.has_event(carry.memory) if self.open_ended else going

    def advance(self, member: Member, carry: Carry) -> Carry:
        t, before, limit, watch = carry.t, carry.augmented[0], carry.limit, carry.watch
        wanted = carry.h if limit is None else jnp.where(limit < carry.h, limit, carry.h)
        lands = wanted >= carry.goal - t
        end = jnp.where(lands, carry.goal, t + wanted)
        # Take the step that the clock shows, so that its rounding does not add up, unless the
        # step is too brief for the clock to show.
        is_brief = (wanted <= 1e-13 * t) & ~lands
        h = jnp.where(is_brief, wanted, end - t)
        new, growth, excess = self._attempt(member, t, h, carry.augmented)
        accepted = is_accurate = excess <= 1

        is_tiny = (h <= member.rtol * carry.h) | (h <= 1e-13 * t)
        step = Step(self._flow(member), t, h, before, new[0], growth, is_tiny)
        seen, is_cut = self.observer.observe(carry.memory, step), lands
        if self.stop and watch:
            watched = self.stop.observe(watch, step)
            accepts, least = seen.accepts & watched.accepts, jnp.minimum(seen.limit, watched.limit)
            seen = seen._replace(accepts=accepts, limit=least)
        pace = carry.pace
        if limit is not None:
            accepted, is_cut = is_accurate & seen.accepts, lands | (limit < carry.h) | ~seen.accepts
            # A quantity may swing faster than the state, and a leap could hide whole swings.
            pace = jnp.where(accepted, jnp.where(h > 0.8 * pace, h, 0.8 * pace), pace)
            limit = jnp.where(is_accurate, seen.limit, limit)
            limit = jnp.where(accepted & (limit > 2 * pace), 2 * pace, limit)

        def if_accepted(fresh: PyTree, old: PyTree) -> PyTree:
            return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), fresh, old)

        if self.stop:
            watch = if_accepted(watched.memory, watch)
            accepted &= watch.time > t + 0.5 * h  # A stop is located at one end of its step.
        augmented, memory = if_accepted((new, seen.memory), (carry.augmented, carry.memory))
        reached = if_accepted(end, t)
        proposed = h * control.step_factor(excess, self.stepper.error_order)
        # A step that was cut short says nothing against the longer one.
        proposed = jnp.where(is_cut & is_accurate, carry.h, proposed)

        steps, taken = carry.steps + 1, reached - t
        credit = carry.credit - 1 + taken * (3 * member.max_steps / member.duration)
        runaway = control.is_far_and_growing(before, augmented[0], member.size)
        is_stuck = is_brief | (runaway & (h < 1e-4 * carry.longest))
        stuck = jnp.where(is_stuck, carry.stuck + 1, 0.0)
        halted = (stuck > _MAX_STUCK) | (credit < 0) | (steps >= member.max_steps)
        if watch:
            halted = halted | (watch.time < jnp.inf)
        underflowed = carry.underflowed
        if self.positive:
            underflowed = underflowed | control.has_sunk(augmented[0])
            halted = halted | control.has_resurfaced(augmented[0], underflowed)
        return Carry(
            augmented=augmented,
            underflowed=underflowed,
            t=reached,
            h=jnp.where(proposed > member.dt_max, member.dt_max, proposed),
            goal=carry.goal,
            steps=steps,
            credit=jnp.minimum(credit, _MOST_CREDIT),
            longest=jnp.where(taken > carry.longest, taken, carry.longest),
            stuck=stuck,
            halted=halted,
            memory=memory,
            limit=limit,
            pace=pace,
            events=carry.events + self.observer.has_event(memory) if self.open_ended else None,
            watch=watch,
        )

    def row(self, member: Member, carry: Carry) -> PyTree:
        """The observer's row, or NaN if the member did not get this far."""
        state = jnp.where(carry.underflowed, 0, carry.augmented[0])
        arrived = self._arrived(carry)
        row = self.observer.row(carry.memory, state)
        if self.open_ended:
            return row
        return jax.tree.map(lambda leaf: jnp.where(arrived, leaf, jnp.nan), row)

    def summary(self, member: Member, carry: Carry) -> Ending:
        slope = self._slope(member, carry.t, carry.augmented)
        state, rate = carry.augmented[0], slope[0]
        # Just past the end, to see whether the state is about to leave the field's domain.
        ahead = state + (1e-9 * carry.t + 1e-30).astype(self.dtype) * rate
        finite_ahead = jnp.isfinite(self._slope(member, carry.t * (1 + 1e-9), ahead[None])).all()
        stuck = carry.stuck > _MAX_STUCK
        has_slowed = stuck | (carry.credit < 0)
        stopped_at = carry.watch.time if carry.watch else jnp.inf
        reasons = {
            Status.OK: self._arrived(carry),
            Status.STOPPED: stopped_at < jnp.inf,
            Status.UNDERFLOW: control.has_resurfaced(state, carry.underflowed),
            Status.DIVERGED: control.is_escaping(state, rate, carry.t, member.size, has_slowed),
            Status.NEGATIVE: self.positive & stuck & (ahead < 0).any(),
            Status.NOT_FINITE: ~(jnp.isfinite(slope).all() & finite_ahead),
            Status.STALLED: stuck,
        }
        status = jnp.asarray(Status.STIFF_OR_OUT_OF_STEPS, jnp.int8)
        for reason, applies in reversed(reasons.items()):
            status = jnp.where(applies, jnp.int8(reason), status)
        time = jnp.where(status == Status.STOPPED, stopped_at, carry.t)
        return Ending(
            carry.augmented,
            carry.underflowed,
            time,
            carry.steps,
            status,
            carry.events,
            carry.longest,
        )

    def _arrived(self, carry: Carry) -> jax.Array:
        time = jnp.minimum(carry.t, carry.watch.time) if carry.watch else carry.t
        return (time >= carry.goal) & ~control.has_resurfaced(carry.augmented[0], carry.underflowed)

    def _flow(self, member: Member) -> MemberODE:
        params, rtol, atol = (
            x.astype(self.dtype) for x in (member.params, member.rtol, member.atol)
        )
        return MemberODE(self.field, params, rtol, atol, self.positive, self.stepper.implicit)

    def _slope(self, member: Member, t: jax.Array, augmented: jax.Array) -> jax.Array:
        params = member.params.astype(self.dtype)
        return augmented_rhs(lambda state: self.field(t, state, params), augmented)

    def _attempt(
        self, member: Member, t: jax.Array, h: jax.Array, augmented: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The new bundle, its tangents' growth, and its error over what is allowed."""
        rtol, before = member.rtol.astype(self.dtype), augmented[0]
        atol = (member.atol + np.finfo(self.dtype).tiny).astype(self.dtype)
        if self.positive:
            atol = jnp.where(before <= control.floor(self.dtype), atol, 0)
        if self.field.time_dependent:
            # A switch in time cannot be placed more finely than the clock ticks, so no step across
            # it is relatively accurate for a component near zero.
            coarse = jnp.maximum(atol, (member.rtol * member.size).astype(self.dtype))
            atol = jnp.where(h <= 1e-14 * t, coarse, atol)
        tolerance = self._tolerance(member, t, h, augmented, atol + rtol * abs(before))
        new, error = self.stepper.attempt(
            lambda t, augmented: self._slope(member, t, augmented), t, h, augmented, tolerance
        )
        after = new[0]
        if self.positive and self.stepper.implicit:
            after = self._kept_on_faces(member, t + h, before, after)
        excess = control.excess(before, after, error[0], rtol, atol, positive=self.positive)
        after = control.kept_afloat(before, after) if self.positive else after
        if len(augmented) == 1:
            return after[None], jnp.zeros(0, self.dtype), excess
        below, growth, their_excess = self._below(member, new, error, tolerance)
        return jnp.concatenate([after[None], below]), growth, jnp.maximum(excess, their_excess)

    def _tolerance(
        self, member: Member, t: jax.Array, h: jax.Array, augmented: jax.Array, of_state: jax.Array
    ) -> jax.Array:
        return jnp.full_like(augmented, member.rtol.astype(self.dtype)).at[0].set(of_state)

    def _below(
        self, member: Member, new: jax.Array, error: jax.Array, tolerance: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """What `_attempt` returns, for the rows below the state."""
        tangents, growth, tangent_error = renormalise(new, error)
        return tangents, growth, tangent_error * (1 / member.rtol.astype(self.dtype))

    def _kept_on_faces(
        self, member: Member, t: jax.Array, before: jax.Array, after: jax.Array
    ) -> jax.Array:
        """A linear solve's rounding must not seed a species that is absent and cannot arise."""
        absent = before == 0
        rate = self._slope(member, t, jnp.where(absent, 0, after)[None])[0]
        return jnp.where(absent & (rate == 0), 0, after)
