"""The observers whose legs end at events. Both have hysteresis: an event is held back until the
quantity has moved on by more than the solver's noise, so a state at rest has none."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._integrate import event_location as locate
from jaxchain._integrate.control import NOISE_TOLERANCES
from jaxchain._integrate.observer import Jet, MemberODE, Observation, Observer, Step
from jaxchain._model.quantity import Quantities
from jaxchain._util.pytrees import PyTree


class Event(NamedTuple):
    time: PyTree
    state: PyTree
    mark: PyTree  # A crossing's direction, or a peak's height.


class _Memory(NamedTuple):
    jet: Jet
    held: Event
    is_ready: jax.Array
    is_held: jax.Array
    past: jax.Array  # The side last seen clearly, or the least value since the last peak.


@dataclass(frozen=True)
class EventObserver(Observer):
    quantity: Quantities
    limits_steps = True
    open_ended = True

    def begin_interval(
        self, memory: PyTree, augmented: jax.Array, t: jax.Array, goal: jax.Array
    ) -> PyTree:
        return memory._replace(is_ready=jnp.zeros((), bool))

    def has_event(self, memory: _Memory) -> jax.Array:
        return memory.is_ready

    def row(self, memory: _Memory, state: jax.Array) -> Event:
        return memory.held

    def _measure(self, flow: MemberODE, t: jax.Array, state: jax.Array) -> tuple[Jet, jax.Array]:
        """The quantity's jet and its tolerance, as scalars."""
        both = flow.jet(self.quantity, t, state), flow.tolerance(self.quantity, t, state)
        return jax.tree.map(lambda leaf: leaf[0], both)


@dataclass(frozen=True)
class Crossings(EventObserver):
    direction: int

    def start(self, flow: MemberODE, t: jax.Array, augmented: jax.Array) -> _Memory:
        jet, tolerance = self._measure(flow, t, augmented[0])
        side = _side(jet.value, NOISE_TOLERANCES * tolerance, jnp.zeros_like(jet.value))
        return _first_memory(jet, t, augmented[0], side)

    def observe(self, memory: _Memory, step: Step) -> Observation:
        jet, tolerance = self._measure(step.ode, step.t + step.h, step.after)
        first, side, noise = memory.jet, memory.past, NOISE_TOLERANCES * tolerance
        curve = locate.bernstein_coefficients(step, first, jet)
        zero = locate.find_root(curve, step)
        above, below = locate.greatest(curve) > noise, locate.least(curve) < -noise
        new_side, began = _side(jet.value, noise, side), _side(first.value, 0, -1)

        leaves = zero.crosses & (side == began)
        wanted = leaves & (side * self.direction <= 0)
        # A step from within the noise could visit one side and be back without showing it.
        hides = (side != began) & (new_side != began) & jnp.where(began > 0, above, below)
        rises = locate.bernstein_differences(step, first, jet)
        is_underresolved = locate.is_underresolved(step, rises, noise)
        splits = (hides | is_underresolved | (zero.several & above & below)) & ~step.is_tiny
        splits |= jnp.isnan(jet.value)
        refuses = splits | (wanted & locate.needs_retry(zero, step, rises, tolerance))

        # An angle that wraps round changes sign without passing zero, and so does a pole.
        reach = 100 * step.h * (abs(first.rate) + abs(jet.rate)) + noise
        is_pole = (side * first.rate > 0) & (side * jet.rate > 0)
        jumps = step.is_tiny & ((abs(jet.value - first.value) > reach) | is_pole)
        is_held = jnp.where(leaves, wanted & ~jumps, memory.is_held)
        held = _either(wanted, Event(*locate.interpolate(zero.fraction, step), -side), memory.held)
        flips = new_side != side
        memory = _Memory(jet, held, is_held & flips, is_held & ~flips, new_side)
        return Observation(memory, ~refuses, locate.step_limit(step, splits, refuses, zero))


@dataclass(frozen=True)
class Maxima(EventObserver):
    prominence: float

    def start(self, flow: MemberODE, t: jax.Array, augmented: jax.Array) -> _Memory:
        jet, _ = self._measure(flow, t, augmented[0])
        return _first_memory(jet, t, augmented[0], jet.value)

    def observe(self, memory: _Memory, step: Step) -> Observation:
        jet, tolerance = self._measure(step.ode, step.t + step.h, step.after)
        first, noise = memory.jet, NOISE_TOLERANCES * tolerance
        threshold = jnp.maximum(noise, self.prominence)
        rises = locate.bernstein_differences(step, first, jet, tolerance)
        zero = locate.find_root(rises, step)
        turn = first.value + locate.change_at(zero.fraction, rises)

        is_higher = ~memory.is_held | (turn > memory.held.mark + tolerance)
        wanted = zero.crosses & (rises[0] > 0) & is_higher & (turn > memory.past + threshold)
        splits = locate.is_underresolved(step, rises, noise) | locate.has_several_extrema(
            zero, rises, tolerance
        )
        splits = (splits & ~step.is_tiny) | jnp.isnan(jet.value)
        refuses = splits | (wanted & locate.needs_retry(zero, step, rises, tolerance))

        held = _either(wanted, Event(*locate.interpolate(zero.fraction, step), turn), memory.held)
        is_held = memory.is_held | wanted
        lowest = jnp.where(zero.crosses & (turn < jet.value), turn, jet.value)
        is_ready = is_held & (lowest < held.mark - threshold)
        low = jnp.where(is_ready | (lowest < memory.past), lowest, memory.past)
        memory = _Memory(jet, held, is_ready, is_held & ~is_ready, low)
        return Observation(memory, ~refuses, locate.step_limit(step, splits, refuses, zero))


def _first_memory(jet: Jet, t: jax.Array, state: jax.Array, past: jax.Array) -> _Memory:
    no = jnp.zeros((), bool)
    return _Memory(jet, Event(t, state, jet.value), no, no, past)


def _side(value: jax.Array, noise: jax.Array | float, otherwise: jax.Array | int) -> jax.Array:
    one = jnp.ones_like(value)
    return jnp.where(value > noise, one, jnp.where(value < -noise, -one, otherwise))


def _either(is_new: jax.Array, new: Event, old: Event) -> Event:
    return jax.tree.map(lambda a, b: jnp.where(is_new, a, b), new, old)
