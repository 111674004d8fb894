"""The observers of crossings and of maxima. Each event ends one output interval.

Both have hysteresis: an event is held back until the quantity has moved on by more than the
solver's noise, so a state at rest has none.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._integrate import event_location as locate
from jaxchain._integrate.control import NOISE_TOLERANCES
from jaxchain._integrate.observer import Jet, MemberODE, Observation, Observer, Step
from jaxchain._model.quantity import Quantities
from jaxchain._util.pytrees import PyTree, select

# Times what the rates at a step's ends predict: a continuous quantity changes by far less.
_JUMP_RATIO = 100


class Event(NamedTuple):
    """A crossing or a peak."""

    time: PyTree
    state: PyTree
    value: PyTree  # A crossing's direction, or a peak's height.


class _DetectorState(NamedTuple):
    jet: Jet  # Of the quantity, at the end of the last step.
    held: Event  # The latest candidate.
    is_ready: jax.Array  # It is confirmed, and ends this interval.
    is_held: jax.Array  # It waits to be confirmed.
    reference: jax.Array  # The side last seen clearly, or the least value since the last peak.


@dataclass(frozen=True)
class EventObserver(Observer):
    """An observer of one scalar `quantity`, whose rows are `Event`s."""

    quantity: Quantities
    limits_steps = True
    open_ended = True

    def begin_interval(
        self, state: PyTree, augmented: jax.Array, t: jax.Array, t_out: jax.Array
    ) -> PyTree:
        return state._replace(is_ready=jnp.zeros((), bool))

    def has_event(self, state: _DetectorState) -> jax.Array:
        return state.is_ready

    def row(self, state: _DetectorState, y: jax.Array) -> Event:
        return state.held

    def _measure(self, ode: MemberODE, t: jax.Array, y: jax.Array) -> tuple[Jet, jax.Array]:
        """The quantity's jet and its tolerance, as scalars."""
        both = ode.jet(self.quantity, t, y), ode.tolerance(self.quantity, t, y)
        return jax.tree.map(lambda leaf: leaf[0], both)


@dataclass(frozen=True)
class Crossings(EventObserver):
    """The quantity's zeros: rising if `direction` is 1, falling if it is -1, and both for 0."""

    direction: int

    def start(self, ode: MemberODE, t: jax.Array, augmented: jax.Array) -> _DetectorState:
        jet, tolerance = self._measure(ode, t, augmented[0])
        side = _side(jet.value, NOISE_TOLERANCES * tolerance, jnp.zeros_like(jet.value))
        return _first_state(jet, t, augmented[0], side)

    def observe(self, state: _DetectorState, step: Step) -> Observation:
        """Holds a crossing away from the last clear side, and confirms it on the other side."""
        jet, tolerance = self._measure(step.ode, step.t + step.h, step.after)
        first, side, noise = state.jet, state.reference, NOISE_TOLERANCES * tolerance
        coefficients = locate.bernstein_coefficients(step, first, jet)
        root = locate.find_root(coefficients, step)
        above, below = locate.greatest(coefficients) > noise, locate.least(coefficients) < -noise
        new_side, began = _side(jet.value, noise, side), _side(first.value, 0, -1)

        leaves = root.crosses & (side == began)
        wanted = leaves & (side * self.direction <= 0)
        # A step from within the noise could visit one side and be back without showing it.
        hides = (side != began) & (new_side != began) & jnp.where(began > 0, above, below)
        differences = locate.bernstein_differences(step, first, jet)
        is_underresolved = locate.is_underresolved(step, differences, noise)
        splits = (hides | is_underresolved | (root.several & above & below)) & ~step.is_tiny
        splits |= jnp.isnan(jet.value)
        rejects = splits | (wanted & locate.needs_retry(root, step, differences, self.quantity))

        # An angle that wraps round changes sign without passing zero, and so does a pole.
        continuous_change = _JUMP_RATIO * step.size * (abs(first.rate) + abs(jet.rate)) + noise
        is_pole = (side * first.rate > 0) & (side * jet.rate > 0)
        jumps = step.is_tiny & ((abs(jet.value - first.value) > continuous_change) | is_pole)
        is_held = jnp.where(leaves, wanted & ~jumps, state.is_held)
        held = select(wanted, Event(*locate.interpolate(root.fraction, step), -side), state.held)
        flips = new_side != side
        state = _DetectorState(jet, held, is_held & flips, is_held & ~flips, new_side)
        return Observation(state, ~rejects, locate.step_limit(step, splits, rejects, root))

    def observe_jump(self, state: _DetectorState, step: Step) -> _DetectorState:
        """Reaching the surface just as a jump happens is a crossing; jumping over it is none."""
        jet, tolerance = self._measure(step.ode, step.t, step.after)
        _, earlier = self._measure(step.ode, step.t, step.before)
        first, side, noise = state.jet, state.reference, NOISE_TOLERANCES * earlier
        reaches = (
            (abs(first.value) <= noise) & (side * first.rate < 0) & (side * self.direction <= 0)
        )
        held = select(reaches & ~state.is_held, Event(step.t, step.before, -side), state.held)
        unmoved = jnp.where(reaches, 0, side)
        new_side = _side(jet.value, NOISE_TOLERANCES * tolerance, unmoved)
        return _DetectorState(
            jet, held, reaches, state.is_held & ~reaches & (new_side == side), new_side
        )


@dataclass(frozen=True)
class Maxima(EventObserver):
    """The maxima from which the quantity falls by more than `prominence` on each side."""

    prominence: float

    def start(self, ode: MemberODE, t: jax.Array, augmented: jax.Array) -> _DetectorState:
        jet, _ = self._measure(ode, t, augmented[0])
        return _first_state(jet, t, augmented[0], jet.value)

    def observe(self, state: _DetectorState, step: Step) -> Observation:
        """Holds the highest peak since the last, and confirms it once the quantity has fallen."""
        jet, tolerance = self._measure(step.ode, step.t + step.h, step.after)
        first, noise = state.jet, NOISE_TOLERANCES * tolerance
        threshold = jnp.maximum(noise, self.prominence)
        differences = locate.bernstein_differences(step, first, jet, tolerance)
        root = locate.find_root(differences, step)
        turn = first.value + locate.change_at(root.fraction, differences)

        is_higher = ~state.is_held | (turn > state.held.value + tolerance)
        wanted = (
            root.crosses & (differences[0] > 0) & is_higher & (turn > state.reference + threshold)
        )
        splits = locate.is_underresolved(step, differences, noise) | locate.has_several_extrema(
            root, differences, tolerance
        )
        splits = (splits & ~step.is_tiny) | jnp.isnan(jet.value)
        rejects = splits | (wanted & locate.needs_retry(root, step, differences, self.quantity))

        held = select(wanted, Event(*locate.interpolate(root.fraction, step), turn), state.held)
        is_held = state.is_held | wanted
        lowest = jnp.where(root.crosses & (turn < jet.value), turn, jet.value)
        is_ready = is_held & (lowest < held.value - threshold)
        low = jnp.where(is_ready | (lowest < state.reference), lowest, state.reference)
        state = _DetectorState(jet, held, is_ready, is_held & ~is_ready, low)
        return Observation(state, ~rejects, locate.step_limit(step, splits, rejects, root))

    def observe_jump(self, state: _DetectorState, step: Step) -> _DetectorState:
        """The states before and after a jump may each be a peak."""
        end, (first, held, _, is_held, low) = step.t + step.h, state
        jet, tolerance = self._measure(step.ode, end, step.after)
        threshold = jnp.maximum(NOISE_TOLERANCES * tolerance, self.prominence)
        for event in (Event(step.t, step.before, first.value), Event(end, step.after, jet.value)):
            wanted = (~is_held | (event.value > held.value)) & (event.value > low + threshold)
            held, is_held = select(wanted, event, held), is_held | wanted
        is_ready = is_held & (jet.value < held.value - threshold)
        low = jnp.where(is_ready | (jet.value < low), jet.value, low)
        return _DetectorState(jet, held, is_ready, is_held & ~is_ready, low)


def _first_state(jet: Jet, t: jax.Array, y: jax.Array, reference: jax.Array) -> _DetectorState:
    no = jnp.zeros((), bool)
    return _DetectorState(jet, Event(t, y, jet.value), no, no, reference)


def _side(value: jax.Array, noise: jax.Array | float, otherwise: jax.Array | int) -> jax.Array:
    """The sign of the value, or `otherwise` within the noise."""
    one = jnp.ones_like(value)
    return jnp.where(value > noise, one, jnp.where(value < -noise, -one, otherwise))
