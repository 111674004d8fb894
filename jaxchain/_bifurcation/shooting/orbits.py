"""Whole orbits from their points on a section, and points from whole orbits.

An orbit is held as those of collocation are, as polynomials on a mesh. Its intervals are the
solver's steps, and each jump, or switch of the field, is one more that is all but instant.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.rows import RowFunction, compiled_rows
from jaxchain._bifurcation.results.orbit import INSTANT, Orbit, straight_line
from jaxchain._dynamics.events.observers import Event
from jaxchain._dynamics.events.run import Spans, events_of
from jaxchain._integrate.observer import MemberODE, Observation, Observer, Step
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.field import Field
from jaxchain._model.structure.discontinuities import Discontinuities
from jaxchain._numerics.collocation.mesh import STAGES, Mesh
from jaxchain._util.cache import cached
from jaxchain._util.flags import Status

from .return_maps import Flow

_SAME = 1e-11  # Of the period: breaks that are nearer are one.
_BRIEF = 1e-4  # Of the period: a shorter step gets no interval of its own.
_KEPT = 512  # Steps, at first.
_JUMP_RATIO = 10  # Of a change in the field to what its Jacobian explains.


class _LogState(NamedTuple):
    event: Event
    is_ready: jax.Array


@dataclass(frozen=True)
class _StepLog(Observer):
    """Gives a row for the end of each step, and for each jump. A jump's has the value 1."""

    open_ended = True

    def start(self, ode: MemberODE, t: jax.Array, augmented: jax.Array) -> _LogState:
        return _LogState(Event(t, augmented[0], jnp.zeros(())), jnp.zeros((), bool))

    def begin_interval(self, state: Any, augmented: jax.Array, t: Any, t_out: Any) -> _LogState:
        return state._replace(is_ready=jnp.zeros((), bool))

    def observe(self, state: _LogState, step: Step) -> Observation:
        event = Event(step.t + step.h, step.after, jnp.zeros(()))
        return Observation(_LogState(event, jnp.ones((), bool)))

    def observe_jump(self, state: _LogState, step: Step) -> _LogState:
        return _LogState(Event(step.t, step.after, jnp.ones(())), jnp.ones((), bool))

    def has_event(self, state: _LogState) -> jax.Array:
        return state.is_ready

    def row(self, state: _LogState, y: jax.Array) -> Event:
        return state.event


class Steps(NamedTuple):
    """A run's start, and then the ends of its steps and jumps."""

    times: np.ndarray
    states: np.ndarray
    is_break: np.ndarray  # Whether the state or the field has jumped since the row before.


def steps_of(
    flow: Flow, state: np.ndarray, params: np.ndarray, since: float, span: float
) -> Steps | None:
    """None if the run fails."""
    members = flow.members(state[None], params[None], np.array([since]), np.array([span]))
    events, end = events_of(flow.sweep, _StepLog(), members, Spans(members.span), _KEPT)
    if (count := int(end.events[0])) > _KEPT and end.status[0] == Status.OK:
        events, end = events_of(flow.sweep, _StepLog(), members, Spans(members.span), count)
    if end.status[0] != Status.OK or not count:
        return None
    times, states = (
        np.append(since, events.time[0, :count]),
        np.vstack([state, events.state[0, :count]]),
    )
    is_break = events.value[0, :count] > 0
    is_break |= _has_switched(flow.sweep.field, times, states, members.params[0])
    return Steps(times, states, np.append(False, is_break))


def _has_switched(field: Field, times: np.ndarray, states: np.ndarray, params: np.ndarray) -> Any:
    """For each step, whether the field jumped in it because the state crossed a surface."""
    if not Discontinuities((field,)):
        return False
    every = np.tile(params, (len(times), 1))
    sides = _sides(field)(np.column_stack([times, states, every]), np.empty(0))
    rates, jacobians = linearise(field, states, every, LARGE_TILE, times)
    changes = np.diff(states, axis=0)[:, :, None]
    smooth = (abs(jacobians[1:]) + abs(jacobians[:-1])) @ abs(changes)
    allowed = _JUMP_RATIO * smooth[:, :, 0] + 1e-7 * abs(rates).max(axis=0)
    is_brief = np.diff(times) < _BRIEF * np.ptp(times)
    return (
        np.diff(sides, axis=0).any(axis=1)
        & (abs(np.diff(rates, axis=0)) > allowed).any(axis=1)
        & is_brief
    )


@cached
def _sides(field: Field) -> RowFunction:
    size, surfaces = field.layout.dimension, Discontinuities((field,))

    def one(row: jax.Array, _: jax.Array) -> jax.Array:
        return surfaces.sides(row[0], row[1 : 1 + size], row[1 + size :])

    return compiled_rows(one, field, (1 + size + field.layout.parameter_count, 0), LARGE_TILE)


def orbit_of_flow(
    flow: Flow,
    state: np.ndarray,
    params: np.ndarray,
    since: float,
    period: float,
    *,
    is_forced: bool,
) -> Orbit | None:
    """The cycle through this state. It starts at time 0 if it is forced, and otherwise just after
    a jump. None if the run fails."""
    if (steps := steps_of(flow, state, params, since, period)) is None:
        return None
    fractions = (steps.times - since) / period
    known: dict[float, np.ndarray] = {}  # The states on both sides of each break.
    breaks = np.flatnonzero(steps.is_break)
    for group in np.split(breaks, np.flatnonzero(np.diff(fractions[breaks]) > _SAME) + 1):
        if len(group) and _SAME < (at := fractions[group[-1]]) < 1 - _SAME:
            is_jump = fractions[group[0] - 1] == fractions[group[0]]
            known |= {at - INSTANT: steps.states[group[0] - is_jump], at: steps.states[group[-1]]}
    afters = np.array([*known][1::2])
    origin = (-since / period) % 1 if is_forced else afters[0] if len(afters) else 0.0
    origin = next((at for at in afters if abs(at - origin) < _SAME), origin)
    edges = np.unique([0, 1, origin, *known])
    for fraction in fractions:
        if abs(edges - fraction).min() > _BRIEF:
            edges = np.insert(edges, edges.searchsorted(fraction), fraction)

    members = flow.members(state[None], params[None], np.array([since]), np.array([period]))
    [states], _ = flow.sweep.integrate(Observer(), members, (mesh := Mesh(edges)).times)
    states = np.array(states)
    for before, after in np.reshape([*known], (-1, 2)):
        first = STAGES * edges.searchsorted(before)
        states[first : first + STAGES + 1] = straight_line(known[before], known[after])
    if not np.isfinite(states).all():
        return None
    # What a counter or an angle gains in a turn goes on to the part that is moved to the end.
    cut, gain = edges.searchsorted(origin), states[-1] - states[0]
    states = (
        np.vstack([states[STAGES * cut :], states[1 : STAGES * cut + 1] + gain]) - is_forced * gain
    )
    mesh = Mesh(np.concatenate([edges[cut:-1] - origin, edges[:cut] + (1 - origin), [1]]))
    none = np.zeros(len(state), bool)
    return Orbit(mesh, states, none, period, none, section=-origin % 1)


def furthest_phase(breaks: np.ndarray) -> tuple[float, float]:
    """The phase that is furthest from breaks at these numbers of periods, and how far that is."""
    phases = np.sort(breaks % 1)
    if not len(phases):
        return 0.5, 0.5
    gaps = np.diff(phases, append=phases[0] + 1)
    return float(phases[gaps.argmax()] + gaps.max() / 2) % 1, float(gaps.max() / 2)
