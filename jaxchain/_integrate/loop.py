"""The program that integrates one member with adaptive steps."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._util.flags import Status
from jaxchain._util.pytrees import PyTree, select

from . import control, guards, populations
from .attempt import AugmentedODE, attempt_step
from .events import Events, EventState
from .member import Ending, Member
from .observer import MemberODE, Step
from .steppers.base import Stepper


class Carry(NamedTuple):
    """The loop's state between steps."""

    augmented: jax.Array
    t: jax.Array
    t_out: jax.Array  # The next output time.
    halted: jax.Array  # By a guard, or by the terminal event.
    control: control.ControlState
    guards: guards.GuardState
    events: EventState


@dataclass(frozen=True)
class Loop:
    """Adaptive integration of an ODE, as a `Program` whose input is a `Member`.

    At each step the controller proposes a size, the stepper attempts it, the events look at the
    result, and the controller accepts or rejects it. The guards then decide whether the run can
    go on. Steps end exactly on each output time, so no result is interpolated. Time is kept in
    float64, whatever the state's type.
    """

    ode: AugmentedODE
    events: Events
    stepper: Stepper

    @property
    def dtype(self) -> np.dtype:
        return self.ode.field.dtype

    @property
    def open_ended(self) -> bool:
        return self.events.observer.open_ended

    def start(self, member: Member) -> Carry:
        t, augmented = member.t, member.augmented.astype(self.dtype)
        rhs = self.ode.rhs(member, t, augmented)
        events = self.events.start(self._member_ode(member), t, augmented)
        return Carry(
            augmented=augmented,
            t=t,
            t_out=t,
            halted=jnp.asarray(events.stop_time < jnp.inf),
            control=control.start(augmented, rhs, member.dt_max, self.events.limits_steps),
            guards=guards.start(member),
            events=events,
        )

    def begin_interval(self, member: Member, carry: Carry, entry: jax.Array) -> Carry:
        t_out = member.t + entry * member.span
        events = self.events.begin_interval(carry.events, carry.augmented, carry.t, t_out)
        return carry._replace(t_out=t_out, events=events)

    def is_over(self, carry: Carry) -> jax.Array:
        is_over, most = ~(carry.t < carry.t_out) | carry.halted, self.events.max_count
        return is_over if most is None else is_over | (carry.events.count >= most)

    def busy(self, carry: Carry) -> jax.Array:
        going = (carry.t < carry.t_out) & ~carry.halted
        if not self.open_ended:
            return going
        return going & ~self.events.observer.has_event(carry.events.observer)

    def advance(self, member: Member, carry: Carry) -> Carry:
        t, before = carry.t, carry.augmented[0]
        trial = control.propose(carry.control, t, carry.t_out, member.rtol)
        new = attempt_step(self.ode, self.stepper, member, t, trial.h, carry.augmented)

        ode = self._member_ode(member)
        step = Step(ode, t, trial.h, before, new.rows[0], new.growth, trial.is_tiny)
        observed, accepts, limit = self.events.observe(carry.events, step)
        next_control, accepted = control.update(
            carry.control, trial, new.error, self.stepper.error_order, member.dt_max, accepts, limit
        )
        events, moves = self.events.update(carry.events, observed, step, accepted)
        augmented, reached = select(moves, (new.rows, trial.end), (carry.augmented, t))

        next_guards, halted = guards.update(
            carry.guards, member, trial, reached - t, before, augmented[0], positive=ode.positive
        )
        if events.terminal:
            halted = halted | (events.stop_time < jnp.inf)
        return Carry(augmented, reached, carry.t_out, halted, next_control, next_guards, events)

    def row(self, member: Member, carry: Carry) -> PyTree:
        """The observer's row, or NaN if the member did not reach the output time."""
        state = jnp.where(carry.guards.underflowed, 0, carry.augmented[0])
        row = self.events.observer.row(carry.events.observer, state)
        if self.open_ended:
            return row
        arrived = self.has_arrived(carry)
        return jax.tree.map(lambda leaf: jnp.where(arrived, leaf, jnp.nan), row)

    def summary(self, member: Member, carry: Carry) -> Ending:
        rhs, stop_time = functools.partial(self.ode.rhs, member), carry.events.stop_time
        reasons = {
            Status.OK: self.has_arrived(carry),
            Status.STOPPED: stop_time < jnp.inf,
            **guards.diagnosis(
                carry.guards, member, rhs, carry.t, carry.augmented, positive=self.ode.positive
            ),
        }
        status = jnp.asarray(Status.STIFF_OR_OUT_OF_STEPS, jnp.int8)
        for reason, applies in reversed(reasons.items()):
            status = jnp.where(applies, jnp.int8(reason), status)
        return Ending(
            augmented=carry.augmented,
            underflowed=carry.guards.underflowed,
            t=jnp.where(status == Status.STOPPED, stop_time, carry.t),
            steps=carry.guards.steps,
            status=status,
            events=carry.events.count,
            longest_step=carry.guards.longest_step,
        )

    def has_arrived(self, carry: Carry) -> jax.Array:
        """Whether the member has reached the output time, with a state that can be trusted."""
        time = jnp.minimum(carry.t, carry.events.stop_time) if carry.events.terminal else carry.t
        has_recovered = populations.has_recovered(carry.augmented[0], carry.guards.underflowed)
        return (time >= carry.t_out) & ~has_recovered

    def _member_ode(self, member: Member) -> MemberODE:
        params, rtol, atol = (
            x.astype(self.dtype) for x in (member.params, member.rtol, member.atol)
        )
        field, positive = self.ode.field, self.ode.positive
        return MemberODE(field, params, rtol, atol, positive, self.stepper.implicit)
