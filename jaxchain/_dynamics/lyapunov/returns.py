"""Close returns: the time after which an orbit comes back to where it was, as a guess at a period.

These runs have no tangent vectors, and cost about a quarter of a round of the same length.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._dynamics.roles import Roles
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.control import NOISE_TOLERANCES
from jaxchain._integrate.member import Ending, Member
from jaxchain._integrate.observer import MemberODE, Observation, Observer, Step
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import PyTree, select

HALVES = np.array([0.5, 1])
# Distances are in units of each component's range. An orbit must go this far to come back.
_AWAY = 0.4
# A later return replaces an earlier one if it is so many times closer, and the difference is more
# than the error of interpolation. Otherwise it would be a multiple of the period.
_CLOSER, _INTERPOLATION = 3, 2e-3
_OVERLAP = 0.1  # Of a step: on the outside of a bend, a point can lie beside neither chord.
_NOISE_RANGE = 100  # Times the noise: a smaller range is not magnified.


class Return(NamedTuple):
    """An orbit's closest return to its state at the start of an interval, and its range there."""

    time: PyTree  # Since that start.
    distance: PyTree  # Infinite if it did not come back.
    low: PyTree
    high: PyTree
    peaks: PyTree  # How many each component had.
    state: PyTree  # At the end, as is the next.
    rate: PyTree


class _ReturnState(NamedTuple):
    best: Return
    origin: jax.Array
    weights: jax.Array  # One over each component's range in the interval before.
    noise: jax.Array
    elapsed: jax.Array
    has_left: jax.Array


@dataclass(frozen=True)
class Returns(Observer):
    """Gives the `Return` of each output interval but the first, which only measures the ranges."""

    ignored: tuple[bool, ...]
    angles: tuple[tuple[int, float], ...]  # The place and the full turn of each.

    def start(self, ode: MemberODE, t: jax.Array, augmented: jax.Array) -> _ReturnState:
        y = augmented[0]
        return _fresh(y, jnp.zeros_like(y), jnp.zeros_like(y))

    def begin_interval(
        self, state: _ReturnState, augmented: jax.Array, t: jax.Array, t_out: jax.Array
    ) -> _ReturnState:
        unit = state.best.high - state.best.low + _NOISE_RANGE * state.noise
        for place, turn in self.angles:
            unit = unit.at[place].set(jnp.minimum(unit[place], turn / 2))
        weights = jnp.where((unit > 0) & ~np.array(self.ignored), 1 / unit, 0)
        return _fresh(augmented[0], weights, state.noise)

    def observe(self, state: _ReturnState, step: Step) -> Observation:
        best, h, weights = state.best, step.size, state.weights
        offset, chord = step.before - state.origin, step.after - step.before
        for place, turn in self.angles:
            middle = offset[place] + chord[place] / 2
            offset = offset.at[place].add(-turn * jnp.floor(middle * (1 / turn) + 0.5))
        offset, chord = weights * offset, weights * chord
        u = -jnp.sum(offset * chord) / jnp.sum(chord * chord)

        # The cubic Hermite interpolant at u, and then the nearest point of its tangent.
        rates = step.ode.rhs(step.t, step.before), step.ode.rhs(step.t + step.h, step.after)
        first, last = (h * weights * rate - chord for rate in rates)
        bend = first - u * (first + last)
        gap = offset + u * (chord + (1 - u) * bend)
        slope = chord + (1 - 2 * u) * bend - u * (1 - u) * (first + last)
        shift = -jnp.sum(gap * slope) / jnp.sum(slope * slope)
        distance = jnp.sqrt(jnp.sum((gap + shift * slope) ** 2))

        is_closer = _CLOSER * distance + _INTERPOLATION < best.distance
        is_closer &= state.has_left & (abs(u - 0.5) < 0.5 + _OVERLAP) & (abs(shift) < 0.5)
        found = state.elapsed + (u + shift) * h, distance
        time, distance = select(is_closer, found, (best.time, best.distance))
        low = jnp.where(step.after < best.low, step.after, best.low)
        high = jnp.where(step.after > best.high, step.after, best.high)
        peaks = jnp.where((rates[0] > 0) & (rates[1] <= 0), best.peaks + 1, best.peaks)
        state = state._replace(
            best=Return(time, distance, low, high, peaks, None, rates[1]),
            noise=NOISE_TOLERANCES * step.ode.allowed.at(abs(step.before)),
            elapsed=state.elapsed + h,
            has_left=state.has_left | (jnp.sum(offset * offset) > _AWAY**2),
        )
        return Observation(state)

    def observe_jump(self, state: _ReturnState, step: Step) -> _ReturnState:
        """Returns are found between jumps, or at whole periods of a forcing or a map."""
        best, change = state.best, step.after - step.before
        early = step.ode.rhs(step.t, step.before)
        late = step.ode.rhs(step.t + step.h, step.after)
        between = jnp.where(change == 0, early, change)
        peaks = best.peaks + ((early > 0) & (between <= 0)) + ((between > 0) & (late <= 0))
        low, high = jnp.minimum(best.low, step.after), jnp.maximum(best.high, step.after)
        offset = state.weights * (step.before - state.origin)
        return state._replace(
            best=best._replace(low=low, high=high, peaks=peaks, rate=late),
            noise=NOISE_TOLERANCES * step.ode.allowed.at(abs(step.before)),
            has_left=state.has_left
            | (jnp.sum((state.weights * change) ** 2 + offset**2) > _AWAY**2),
        )

    def row(self, state: _ReturnState, y: jax.Array) -> Return:
        return state.best._replace(state=y)


def _fresh(y: jax.Array, weights: jax.Array, noise: jax.Array) -> _ReturnState:
    zero, zeros = jnp.zeros((), y.dtype), jnp.zeros_like(y)
    best = Return(zero, jnp.full((), jnp.inf, y.dtype), y, y, zeros, None, zeros)
    return _ReturnState(best, y, weights, noise, zero, jnp.zeros((), bool))


def run_parts(
    sweep: Sweep, roles: Roles, members: Member, schedule: np.ndarray = HALVES
) -> tuple[Return, Ending]:
    """Runs each member's state for its `span`, and gives the `Return` of each part of that."""
    alone = members._replace(augmented=members.augmented[:, :1], tangent_basis=None)
    return sweep.integrate(
        Returns(tuple(roles.ignored.tolist()), (*roles.angles.items(),)), alone, schedule
    )


def close_returns(
    sweep: Sweep, roles: Roles, members: Member, forcing_period: np.ndarray, longest: int
) -> tuple[Return, Ending]:
    """Runs each member's state for its `span`, and gives the return and range of the second half.

    A forced orbit can only return after whole periods of the forcing, so it goes on for the
    `longest` number of them that is looked for.
    """
    halves, end = run_parts(sweep, roles, members)
    found = jax.tree.map(lambda leaf: leaf[:, 1].astype(np.float64), halves)
    if not roles.forced:
        return found, end
    origin, has_arrived = end.augmented[:, :1], end.status == Status.OK
    unit = np.minimum(found.high - found.low, roles.full_turns(members.params) / 2)
    unit += _NOISE_RANGE * members.noise(origin[:, 0])
    later = members.continued_from(end)._replace(span=forcing_period * has_arrived)
    parts, last = run_parts(sweep, roles, later, np.arange(1.0, longest + 1))
    with np.errstate(all="ignore"):
        offsets = roles.wrapped(members.params, parts.state - origin) / unit[:, None]
    time, distance = forcing_period.copy(), np.full_like(forcing_period, np.inf)
    for count, gap in enumerate(np.linalg.norm(roles.watched(offsets), axis=2).T, 1):
        is_closer = _CLOSER * gap + _INTERPOLATION < distance
        time[is_closer], distance[is_closer] = count * forcing_period[is_closer], gap[is_closer]
    status = np.where(has_arrived, last.status, end.status)
    end = last._replace(status=status, steps=end.steps + last.steps)
    return found._replace(time=time, distance=distance), end
