"""The program that integrates one member with adaptive steps."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.structure.discontinuities import Discontinuities
from jaxchain._model.structure.siphons import Group, mask_of
from jaxchain._model.structure.thresholds import thresholds_of
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import PyTree, select

from . import control, guards, stiffness
from .attempt import Attempt, AugmentedODE, attempt_step
from .bridge import Bridge
from .error_control import ErrorControl, Motion, Rates
from .events import Events, EventState
from .forcing_noise import forcing_noise, is_forced
from .logarithms import Logarithms, logarithmic_components
from .member import Ending, Member
from .narrowing import as_count
from .observer import MemberODE, Step
from .populations import Depth, Populations
from .state_switches import Crossing, crossing_in, is_sliding
from .steppers.base import Stepper
from .steppers.rosenbrock import RosenbrockStepper
from .switches import Span, Switches, functions_in
from .thresholds import End, may_hide_a_pulse
from .tolerance import Tolerance

_STEADY = 0.7  # An error at which the controller keeps the step size.
_NOISY_SWITCH = 0.26  # Of the noise's step.


class Carry(NamedTuple):
    """The loop's state between steps."""

    augmented: jax.Array
    t: jax.Array
    t_out: jax.Array  # The next output time.
    halted: jax.Array  # By a guard, or by the terminal event.
    control: PyTree  # This and the next are None for a map.
    guards: PyTree
    events: EventState
    motion: Motion | None
    depth: Depth
    cleared: jax.Array | None  # The time up to which switches are behind, if there are any.
    fault: PyTree = None  # The `Status` that a jump or a switch halted it with, if one can.
    jumps: PyTree = None  # The parts of the loops that have those.
    noise: PyTree = None


def with_fault(carry: Carry, status: Status, has_happened: jax.Array) -> Carry:
    """The carry, halted with this status if that `has_happened`. The first fault stands."""
    fault = jnp.where(has_happened & (carry.fault == 0), int(status), carry.fault)
    return carry._replace(fault=fault, halted=carry.halted | has_happened)


@dataclass(frozen=True)
class Loop:
    """Adaptive integration of an ODE, as a `Program` whose input is a `Member`.

    At each step the controller proposes a size, the stepper attempts it, the events look at the
    result, and the controller accepts or rejects it. The guards then decide whether the run can
    go on. Steps end exactly on each output time, so no result is interpolated, and on each switch
    in time. Time is kept in float64, whatever the state's type: see `narrowing.py`.
    """

    ode: AugmentedODE
    error_control: ErrorControl
    populations: Populations
    events: Events
    stepper: Stepper
    own_switches: Switches | None = None  # If not just those of the field and the events.

    @property
    def dtype(self) -> np.dtype:
        return self.ode.field.dtype

    @property
    def open_ended(self) -> bool:
        return self.events.observer.open_ended

    @property
    def switches(self) -> Switches:
        functions = functions_in(self.ode.field, self.events)
        return self.own_switches or Switches(functions, brackets=self._limits_steps)

    @property
    def _limits_steps(self) -> bool:
        return self.events.limits_steps or bool(self.ode.discontinuities)

    def start(self, member: Member) -> Carry:
        t, augmented = member.t, member.augmented.astype(self.dtype)
        rhs = self.ode.rhs(member, t, augmented)
        y, depth = augmented[0], Depth(member.underflowed.astype(self.dtype), member.lost > 0)
        motion = self.error_control.start(member, self._rates(member, t), y)
        ode = self._member_ode(
            member, self._tolerance(member, motion, t, (0 * t).astype(y.dtype), y)
        )
        events = self.events.start(ode, t, augmented.at[0].set(self._observed(depth, y)))
        if events.count is not None:
            events = events._replace(count=as_count(events.count, self.dtype))
        first = control.longest_step(member.dt_max, member.duration, self.ode.field.time_dependent)
        may_fail = self.ode.discontinuities or self.ode.field is not self.ode.field.flow
        return Carry(
            augmented=augmented,
            t=t,
            t_out=t,
            halted=jnp.asarray(events.stop_time < jnp.inf),
            control=control.start(augmented, rhs, first, self._limits_steps),
            guards=guards.start(member, self.dtype),
            events=events,
            motion=motion,
            depth=depth,
            cleared=t if self.switches.limits_steps else None,
            fault=jnp.zeros((), self.dtype) if may_fail else None,
        )

    def begin_interval(self, member: Member, carry: Carry, entry: jax.Array) -> Carry:
        t_out = member.t + entry * member.span
        events = self.events.begin_interval(carry.events, carry.augmented, carry.t, t_out)
        return carry._replace(
            t_out=t_out, events=events, guards=guards.with_free_step(carry.guards)
        )

    def is_over(self, carry: Carry) -> jax.Array:
        is_over, most = ~(carry.t < carry.t_out) | carry.halted, self.events.max_count
        return is_over if most is None else is_over | (carry.events.count >= most)

    def busy(self, carry: Carry) -> jax.Array:
        going = (carry.t < carry.t_out) & ~carry.halted
        if not self.open_ended:
            return going
        return going & ~self.events.observer.has_event(carry.events.observer)

    def advance(self, member: Member, carry: Carry) -> Carry:
        return self.judged_step(member, carry)[0]

    def judged_step(self, member: Member, carry: Carry) -> tuple[Carry, jax.Array]:
        """The next carry, and the step's evidence for the other kind of solver."""
        t, before = carry.t, carry.augmented[0]
        trial, span = self._trial(member, carry)
        tolerance = self._tolerance(member, carry.motion, t, trial.size, before)
        tolerance = self._with_forcing_noise(tolerance, member, carry, trial.h, span)
        between = span and (span, self.switches.clocks(member))
        # Only the stages' times need the step in float64.
        h = trial.h if span or self.ode.field.time_dependent else trial.size
        logarithms = self._logarithms(member, carry)
        given = member, t, h, carry.augmented, tolerance, between, logarithms
        new = attempt_step(self.ode, self.stepper, *given, is_observed=self.events.sees_steps)
        depth = carry.depth if new.powers is None else carry.depth._replace(powers=new.powers)
        ode, crossing = self._member_ode(member, tolerance), None
        if surfaces := self.ode.discontinuities:
            crossing = crossing_in(
                surfaces, Step(ode, t, trial.h, before, new.rows[0], new.growth, trial.is_tiny)
            )
            new = self._across(member, crossing, trial.end, new)

        if thresholds := thresholds_of(self.ode.field):
            # A stiff component's rate is mostly its error, magnified.
            by_rates = not self.stepper.implicit
            ends = self._ends(member, carry, trial, span, new.rows[0], by_rates=by_rates)
            noise = control.NOISE_TOLERANCES * tolerance.at(abs(before))
            params = self.switches.arguments(member)[1].astype(self.dtype)
            is_doubtful = may_hide_a_pulse(thresholds, params, *ends, noise) & ~trial.is_tiny
            new = new._replace(error=jnp.where(is_doubtful, jnp.inf, new.error))

        if member.stochastic is not None and Discontinuities((self.ode.field,)):
            # The noise takes the state back and forth across a switch, so none is worth locating.
            is_short = trial.h <= _NOISY_SWITCH * member.stochastic.dt / member.stochastic.parts
            new = new._replace(error=jnp.where(is_short & (new.error > 1), _STEADY, new.error))

        seen = self._observed(carry.depth, before), self._observed(depth, new.rows[0])
        step = Step(ode, t, trial.h, *seen, new.growth, trial.is_tiny, new.doubt)
        if logarithms and self.events.limits_steps:
            ends = self._ends(member, carry, trial, span, new.rows[0], by_rates=True)
            is_steep, turns = logarithms.steepness(*ends)
            step = step._replace(is_steep=(is_steep & ((seen[0] != 0) | (seen[1] != 0))).any())
            new = new._replace(error=jnp.where(turns.any() & ~trial.is_tiny, jnp.inf, new.error))
        observed, accepts, limit = self.events.observe(carry.events, step)
        if crossing:
            accepts, limit = accepts & ~crossing.is_long, jnp.minimum(limit, crossing.limit)
        next_control, accepted = control.update(
            carry.control, trial, new.error, self.stepper.error_order, member.dt_max, accepts, limit
        )
        events, moves = self.events.update(carry.events, observed, step, accepted)
        augmented, reached = select(moves, (new.rows, trial.end), (carry.augmented, t))
        augmented = self.events.survivors(carry.events, events, augmented)
        depth = select(moves, depth, carry.depth) if logarithms else depth

        counted, cleared = carry.guards, carry.cleared
        if span and cleared is not None:
            has_landed = reached == span.end
            next_control = control.with_limit_kept(carry.control, next_control, has_landed)
            counted = guards.after_switch(counted, has_landed & (reached < carry.t_out))
            cleared = span.cleared_after(cleared, reached)
        advance = control.advance_of(trial, t, reached, moves)
        next_guards, halted = guards.update(counted, member, trial, advance, before, augmented[0])
        if new.stiffness is not None:
            next_guards, escapes = guards.after_implicit_step(
                next_guards, member, step, new.stiffness, moves
            )
            halted |= escapes
        motion = self.error_control.update(carry.motion, advance, augmented[0])
        if implicit := self.stepper.implicit:
            motion = self.error_control.after_implicit_step(motion, advance, augmented[0])
        rates, after = self._rates(member, reached), augmented[0]
        limited = {*self.populations.followed} - {*(logarithms.components if logarithms else ())}
        augmented, depth = self.populations.rescaled(
            depth, before, augmented, tuple(limited) * implicit
        )
        depth = self.populations.checked(depth, rates, after, augmented[0], trial.size, member.rtol)
        halted = halted | self.populations.has_recovered(depth, augmented[0], implicit=implicit)
        if events.terminal:
            halted = halted | (events.stop_time < jnp.inf)
        following = carry._replace(
            augmented=augmented,
            t=reached,
            halted=halted,
            control=next_control,
            guards=next_guards,
            events=events,
            motion=motion,
            depth=depth,
            cleared=cleared,
        )
        if crossing:
            following = with_fault(following, Status.SLIDING, moves & crossing.slides)
        return following, self._evidence(member, carry, trial, new)

    def _across(self, member: Member, crossing: Crossing, end: jax.Array, new: Attempt) -> Attempt:
        """The step, with the saltation of any switch that it crosses. If it is too long for that,
        its error says nothing against the step size."""
        beyond = self.ode.across(member, crossing.transition, end, new.rows)
        is_met = crossing.transition.met.any()
        rows, growth = select(is_met, (beyond.rows, new.growth + beyond.growth), new[:2])
        error = jnp.where(crossing.is_long & (new.error > 1), _STEADY, new.error)
        return new._replace(rows=rows, growth=growth, error=error)

    def after_jump(
        self,
        member: Member,
        carry: Carry,
        new: Attempt,
        start: tuple[jax.Array, jax.Array] | None = None,
        bridge: Bridge | None = None,
    ) -> Carry:
        """The carry with `new` rows that no step of the solver gave, once its events have seen
        them. `start` is the time and the state that they last saw, if not the carry's."""
        t, before = start or (carry.t, self._observed(carry.depth, carry.augmented[0]))
        is_finite = 0 * jnp.sum(new.rows[0] if len(new.growth) else new.rows) == 0
        if len(new.growth):  # A growth may be minus infinity.
            is_finite &= jnp.sum(new.growth) < jnp.inf
        carry = with_fault(carry, Status.NOT_FINITE, ~is_finite)
        if self.ode.positive:
            carry = with_fault(carry, Status.NEGATIVE, (new.rows[0] < 0).any())
        after = self._observed(carry.depth, new.rows[0])
        tolerance = self._tolerance(member, carry.motion, carry.t, self._step_size(carry), after)
        ode, is_tiny = self._member_ode(member, tolerance), jnp.ones((), bool)
        step = Step(ode, t, carry.t - t, before, after, new.growth, is_tiny, bridge=bridge)
        events = self.events.after_jump(carry.events, step)
        augmented = self.events.survivors(carry.events, events, new.rows)
        motion = self.error_control.update(carry.motion, 0 * after[0], augmented[0])
        halted = carry.halted | (events.stop_time < jnp.inf) if events.terminal else carry.halted
        return carry._replace(augmented=augmented, halted=halted, events=events, motion=motion)

    def _step_size(self, carry: Carry) -> jax.Array:
        return carry.control.h

    def _logarithmic(self, member: Member) -> Group:
        """The components of which a Rosenbrock step may take logarithms."""
        is_relative = self.error_control.automatic or self.ode.positive
        return (
            logarithmic_components(self.ode.field, self.ode.levels(member)) if is_relative else ()
        )

    def _logarithms(self, member: Member, carry: Carry) -> Logarithms | None:
        components = self._logarithmic(member)
        if not (components and isinstance(self.stepper, RosenbrockStepper)):
            return None
        structure = self.ode.field, self.ode.levels(member), components, self.populations
        return Logarithms.of(*structure, member, carry.augmented, carry.depth.powers)

    def _evidence(
        self, member: Member, carry: Carry, trial: control.Trial, new: Attempt
    ) -> jax.Array:
        """The stepper's own verdict, with what the populations and the rest of the run add."""
        verdict, y = new.suits_other, carry.augmented[0]
        if verdict is None or new.ratios is None:
            return jnp.zeros((), y.dtype)
        if new.is_damping is not None:
            weight = jnp.where(new.is_damping, jnp.inf, stiffness.weight_of(verdict, y.dtype, True))
            # An explicit loop would not see a depth that this one lost.
            return jnp.where(carry.depth.lost.any(), 0, weight)
        logarithmic, followed = self._logarithmic(member), self.populations.followed
        if logarithmic or followed:
            is_linear = self.populations.is_linear_when_rare(member.singular)
            is_rare = jnp.where(
                mask_of(logarithmic, y),
                abs(y) < stiffness.very_rare(member, y.dtype) * is_linear,
                jnp.where(mask_of(followed, y), self.populations.is_too_deep(carry.depth), False),
            )
            verdict |= stiffness.is_held_by(is_rare, new.ratios, new.error)
        verdict &= stiffness.has_far_to_go(member, carry.t, trial.size)
        return stiffness.weight_of(verdict, y.dtype, False)

    def _trial(self, member: Member, carry: Carry) -> tuple[control.Trial, Span | None]:
        """The next step to attempt, and the span between switches that holds it."""
        t, t_out, switches = carry.t, carry.t_out, self.switches
        if carry.cleared is None:
            return control.propose(carry.control, t, t_out, member.rtol), None
        arguments, h = switches.arguments(member), carry.control.h.astype(t.dtype)
        span = switches.span(arguments, t, carry.cleared, t_out, h, carry.augmented[0])
        trial = control.propose(carry.control, t, jnp.minimum(span.end, t_out), member.rtol)
        return trial._replace(is_tiny=trial.is_tiny | span.is_blur), span

    def _ends(
        self,
        member: Member,
        carry: Carry,
        trial: control.Trial,
        span: Span | None,
        new: jax.Array,
        *,
        by_rates: bool,
    ) -> tuple[End, End]:
        """Those of a trial step, on its own side of any switch in time."""
        before, origin = carry.augmented[0], self.switches.arguments(member)[0]

        def end(t: jax.Array, y: jax.Array) -> End:
            if span:
                y = self.switches.clocks(member).set(y[None], t := span.within(t))[0]
            change = trial.size * self._rates(member, t)(y) if by_rates else new - before
            return End(t + origin, y, change)

        return end(carry.t, before), end(trial.end, new)

    def row(self, member: Member, carry: Carry) -> PyTree:
        """The observer's row, or NaN if the member did not reach the output time."""
        state = self.populations.visible(carry.depth, carry.augmented[0])
        row = self.events.observer.row(carry.events.observer, state)
        if self.open_ended:
            return row
        arrived = self.has_arrived(carry)
        return jax.tree.map(lambda leaf: jnp.where(arrived, leaf, jnp.nan), row)

    def summary(self, member: Member, carry: Carry) -> Ending:
        stop_time = carry.events.stop_time
        reasons = {
            Status.OK: self.has_arrived(carry),
            Status.STOPPED: stop_time < jnp.inf,
            Status.UNDERFLOW: self._has_recovered(carry),
            **self._failures(member, carry),
        }
        status = jnp.asarray(Status.STIFF_OR_OUT_OF_STEPS, jnp.int8)
        for reason, applies in reversed(reasons.items()):
            status = jnp.where(applies, jnp.int8(reason), status)
        if carry.fault is not None:
            status = jnp.where(carry.fault > 0, carry.fault.astype(jnp.int8), status)
        steps, longest_step, events = jax.tree.map(
            lambda leaf: leaf.astype(jnp.float64),
            (*self._effort(member, carry), carry.events.count),
        )
        return Ending(
            augmented=carry.augmented,
            underflowed=carry.depth.powers,
            lost=carry.depth.lost,
            low=(carry.motion or member).low,
            high=(carry.motion or member).high,
            t=jnp.where(status == Status.STOPPED, stop_time, carry.t),
            steps=steps,
            status=status,
            events=events,
            longest_step=longest_step,
            outcomes=carry.events.outcomes,
        )

    def _failures(self, member: Member, carry: Carry) -> dict[Status, Any]:
        """Whether each kind of failure explains a run that halted here, the most telling first."""
        t, y, rhs = carry.t, carry.augmented[0], functools.partial(self.ode.rhs, member)
        given = carry.guards, member, rhs, t, carry.augmented, carry.motion
        found = guards.diagnosis(*given, positive=self.ode.positive)
        if not (surfaces := Discontinuities((self.ode.field,))) or self.ode.field.noise:
            return found
        ode = self._member_ode(member, self._tolerance(member, carry.motion, t, carry.control.h, y))
        return {Status.SLIDING: is_sliding(surfaces, ode, t, y)} | found

    def _effort(self, member: Member, carry: Carry) -> tuple[jax.Array, jax.Array]:
        """The steps attempted, and the longest."""
        return carry.guards.steps, carry.guards.longest_step

    def fraction_done(self, member: Member, carry: Carry) -> jax.Array:
        return (carry.t - member.t) / member.duration

    def has_arrived(self, carry: Carry) -> jax.Array:
        """Whether the member has reached the output time, with a state that can be trusted."""
        time = jnp.minimum(carry.t, carry.events.stop_time) if carry.events.terminal else carry.t
        has_arrived = (time >= carry.t_out) & ~self._has_recovered(carry)
        return has_arrived if carry.fault is None else has_arrived & (carry.fault == 0)

    def _has_recovered(self, carry: Carry) -> jax.Array:
        state, implicit = carry.augmented[0], self.stepper.implicit
        return self.populations.has_recovered(carry.depth, state, implicit=implicit)

    def _tolerance(
        self, member: Member, motion: Motion | None, t: jax.Array, h: jax.Array, y: jax.Array
    ) -> Tolerance:
        rhs, implicit = self._rates(member, t), self.stepper.implicit
        return self.error_control.tolerance(member, motion, rhs, t, h, y, implicit=implicit)

    def _rates(self, member: Member, t: jax.Array) -> Rates:
        return lambda y: self.ode.rhs(member, t, y[None])[0]

    def _with_forcing_noise(
        self, tolerance: Tolerance, member: Member, carry: Carry, h: jax.Array, span: Span | None
    ) -> Tolerance:
        """The default tolerance, with room for the rounding error of the forcing."""
        if carry.motion is None or not is_forced(self.ode.field):
            return tolerance
        (origin, params), y = self.switches.arguments(member), carry.augmented[0]
        if span:
            t = jnp.minimum(carry.t + h, span.last)
            state = self.switches.clocks(member).set(y[None], t)[0]
        else:  # Without switches, a component can be set off only at the start of the run.
            t, state = member.t, member.augmented[0].astype(self.dtype)
        at = t + origin, state, params.astype(self.dtype)
        noise = forcing_noise(self.ode.field, *at, h, implicit=self.stepper.implicit)
        if not span:
            is_setting_off = (state == 0) & (2 * abs(y) >= carry.motion.high - carry.motion.low)
            noise = jnp.where(is_setting_off, noise, 0)
        return tolerance._replace(atol=tolerance.atol + noise)

    def _observed(self, depth: Depth, state: jax.Array) -> jax.Array:
        """The state as the observers see it. Those that evaluate the user's quantities must not
        take a population that is multiplied up for its value."""
        return self.populations.visible(depth, state) if self.events.limits_steps else state

    def _member_ode(self, member: Member, tolerance: Tolerance) -> MemberODE:
        (origin, params), field = self.switches.arguments(member), self.ode.field
        positive, implicit = self.ode.positive, self.stepper.implicit
        return MemberODE(
            field,
            params.astype(self.dtype),
            tolerance.rtol,
            tolerance,
            positive,
            implicit,
            member.relative,
            member.duration,
            None if member.per_threshold is None else member.per_threshold.astype(self.dtype),
            member.strobe,
            origin,
        )
