"""The loop's events: those that an observer records, and the terminal one that ends a run."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._util.pytrees import PyTree, select

from .observer import MemberODE, Observation, Observer, Step
from .terminal import TerminalEvent, TerminalState


class EventState(NamedTuple):
    """The events' part of the carry."""

    observer: PyTree
    count: PyTree  # Of the observer's events, or None if it has none.
    terminal: TerminalState | None

    @property
    def stop_time(self) -> jax.Array | float:
        """When the terminal event happened, or infinity."""
        return self.terminal.time if self.terminal else jnp.inf


@dataclass(frozen=True)
class Events:
    """A verb's observer, with the user's stop condition. `max_count` of its events end the run."""

    observer: Observer
    terminal: TerminalEvent | None = None
    max_count: int | None = None

    @property
    def limits_steps(self) -> bool:
        return self.observer.limits_steps or self.terminal is not None

    @property
    def sees_steps(self) -> bool:
        """Whether it needs more than the state at the output times."""
        return self != Events(Observer())

    def start(self, ode: MemberODE, t: jax.Array, augmented: jax.Array) -> EventState:
        return EventState(
            observer=self.observer.start(ode, t, augmented),
            count=jnp.zeros((), jnp.float64) if self.observer.open_ended else None,
            terminal=self.terminal.start(ode, t, augmented) if self.terminal else None,
        )

    def begin_interval(
        self, state: EventState, augmented: jax.Array, t: jax.Array, t_out: jax.Array
    ) -> EventState:
        begun = self.observer.begin_interval(state.observer, augmented, t, t_out)
        return state._replace(observer=begun)

    def observe(self, state: EventState, step: Step) -> Observation:
        """The observer's and the terminal event's responses as one, for `update`."""
        own = self.observer.observe(state.observer, step)
        if self.terminal is None or state.terminal is None:
            return own._replace(state=state._replace(observer=own.state))
        terminal = self.terminal.observe(state.terminal, step)
        return Observation(
            EventState(own.state, state.count, terminal.state),
            own.accepts & terminal.accepts,
            jnp.minimum(own.limit, terminal.limit),
        )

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
        return EventState(own, count, terminal), moves
