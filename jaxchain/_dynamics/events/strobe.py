"""The states of a forced model once in each period: its stroboscopic map."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._integrate.control import SAME_TIME
from jaxchain._integrate.member import Member
from jaxchain._integrate.narrowing import narrowed
from jaxchain._integrate.observer import MemberODE, Observation, Observer, Step
from jaxchain._util.pytrees import PyTree, select

from .observers import Event


class _StrobeState(NamedTuple):
    held: Event
    is_ready: jax.Array
    number: jax.Array  # Of the period in which the next sample lies.


@dataclass(frozen=True)
class Strobe(Observer):
    """Ends a step, and an output interval, at each time (k + phase) period after the start.

    Each member's `strobe` holds its own period and phase.
    """

    limits_steps = True
    open_ended = True

    def start(self, ode: MemberODE, t: jax.Array, augmented: jax.Array) -> _StrobeState:
        period, phase = ode.strobe
        number = jnp.floor(t * (1 + SAME_TIME) / period - phase + SAME_TIME) + 1
        event = Event(t, augmented[0], jnp.ones((), augmented.dtype))
        return _StrobeState(event, jnp.zeros((), bool), number)

    def begin_interval(
        self, state: PyTree, augmented: jax.Array, t: jax.Array, t_out: jax.Array
    ) -> PyTree:
        return state._replace(is_ready=jnp.zeros((), bool))

    def observe(self, state: _StrobeState, step: Step) -> Observation:
        (period, phase), end = step.ode.strobe, step.t + step.h
        due = (state.number + phase) * period
        # A step's length has the state's precision.
        slack = SAME_TIME * due + 4 * float(np.finfo(step.after.dtype).eps) * step.h
        lands, overshoots = end >= due - slack, (end > due + slack) & ~step.is_tiny
        held = select(lands, state.held._replace(time=due, state=step.after), state.held)
        limit = jnp.where(overshoots, due - step.t, jnp.where(lands, due + period, due) - end)
        following = _StrobeState(held, lands, jnp.where(lands, state.number + 1, state.number))
        return Observation(following, ~overshoots, narrowed(limit, step.after.dtype))

    def observe_jump(self, state: _StrobeState, step: Step) -> _StrobeState:
        """A sample at the instant of a jump is taken after it."""
        again = state._replace(held=state.held._replace(state=step.after))
        return select(state.is_ready, again, self.observe(state, step).state)

    def can_see_jump(self, state: _StrobeState) -> jax.Array:
        return jnp.ones((), bool)

    def has_event(self, state: _StrobeState) -> jax.Array:
        return state.is_ready

    def row(self, state: _StrobeState, y: jax.Array) -> Event:
        return state.held


def with_strobe(members: Member, periods: np.ndarray, phase: float) -> Member:
    """The members, to be sampled at this phase of these periods."""
    return members._replace(strobe=np.column_stack([periods, np.full(len(periods), phase)]))
