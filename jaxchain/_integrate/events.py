"""The loop's events: an observer's, extinctions, those that set off jumps, and the terminal one."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._util.pytrees import PyTree, select

from .extinction import Extinction, ExtinctionState
from .member import Outcomes
from .observer import MemberODE, Observation, Observer, Step
from .terminal import TerminalEvent, TerminalState
from .triggers import Triggers


class EventState(NamedTuple):
    """The events' part of the carry."""

    observer: PyTree
    count: PyTree  # Of the observer's events, or None if it has none.
    terminal: TerminalState | None
    extinction: ExtinctionState | None
    triggers: PyTree = None

    @property
    def stop_time(self) -> jax.Array | float:
        """When the terminal event happened, or infinity."""
        return self.terminal.time if self.terminal else jnp.inf

    @property
    def outcomes(self) -> Outcomes:
        found = Outcomes(self.extinction and self.extinction.time)
        if not self.terminal:
            return found
        _, time, state = self.terminal
        time, state = (jnp.where(time < jnp.inf, each, jnp.nan) for each in (time, state))
        return found._replace(stop_time=time, stop_state=state)


@dataclass(frozen=True)
class Events:
    """A verb's observer, with the user's stop condition. `max_count` of its events end the run."""

    observer: Observer
    terminal: TerminalEvent | None = None
    extinction: Extinction | None = None
    max_count: int | None = None
    triggers: Triggers | None = None

    @property
    def limits_steps(self) -> bool:
        return self.observer.limits_steps or bool(self.terminal or self.extinction or self.triggers)

    @property
    def sees_steps(self) -> bool:
        """Whether it needs more than the state at the output times."""
        return self != Events(Observer())

    def start(self, ode: MemberODE, t: jax.Array, augmented: jax.Array) -> EventState:
        return EventState(
            observer=self.observer.start(ode, t, augmented),
            count=jnp.zeros((), jnp.float64) if self.observer.open_ended else None,
            terminal=self.terminal.start(ode, t, augmented) if self.terminal else None,
            extinction=self.extinction.start(ode, t, augmented) if self.extinction else None,
            triggers=self.triggers.start(ode, t, augmented) if self.triggers else None,
        )

    def begin_interval(
        self, state: EventState, augmented: jax.Array, t: jax.Array, t_out: jax.Array
    ) -> EventState:
        begun = self.observer.begin_interval(state.observer, augmented, t, t_out)
        return state._replace(observer=begun)

    def observe(self, state: EventState, step: Step) -> Observation:
        """The responses of them all as one, for `update`."""
        own, accepts, limit = self.observer.observe(state.observer, step)
        seen = state._replace(observer=own)
        for name in ("terminal", "extinction", "triggers"):
            if event := getattr(self, name):
                other = event.observe(getattr(state, name), step)
                seen = seen._replace(**{name: other.state})
                accepts, limit = accepts & other.accepts, jnp.minimum(limit, other.limit)
        return Observation(seen, accepts, limit)

    def update(
        self, state: EventState, observed: EventState, step: Step, accepted: jax.Array
    ) -> tuple[EventState, jax.Array]:
        """The next state, and whether the run moves to the end of the step.

        A terminal event is located at one end of its step, so the run stays at that end.
        """
        terminal = select(accepted, observed.terminal, state.terminal)
        moves = accepted & (terminal.time > step.t + 0.5 * step.h) if terminal else accepted
        own = select(moves, observed.observer, state.observer)
        count = state.count + self.observer.has_event(own) if self.observer.open_ended else None
        extinction = select(moves, observed.extinction, state.extinction)
        triggers = select(moves, observed.triggers, state.triggers)
        return EventState(own, count, terminal, extinction, triggers), moves

    def after_jump(self, state: EventState, step: Step) -> EventState:
        """The next state, after a step for `Observer.observe_jump`."""
        new = state
        if self.extinction and state.extinction:
            new = new._replace(extinction=self.extinction.observe_jump(state.extinction, step))
            step = step._replace(after=self.survivors(state, new, step.after[None])[0])
        for name in ("observer", "terminal", "triggers"):
            if event := getattr(self, name):
                new = new._replace(**{name: event.observe_jump(getattr(state, name), step)})
        if not self.observer.open_ended:
            return new
        was, now = (self.observer.has_event(each.observer) for each in (state, new))
        return new._replace(count=state.count + (now & ~was))

    def survivors(self, old: EventState, new: EventState, augmented: jax.Array) -> jax.Array:
        """The augmented state, without the populations that the last step has removed."""
        if not (self.extinction and old.extinction and new.extinction):
            return augmented
        y = self.extinction.survivors(old.extinction, new.extinction, augmented[0])
        return jnp.concatenate([y[None], augmented[1:]])
