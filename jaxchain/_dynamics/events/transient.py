"""The transient before a measured run, after which the tolerances suit the motion that is left."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.program import Progress
from jaxchain._dynamics.focus import focused
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Ending, Member
from jaxchain._integrate.observer import Observation, Observer, Step
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import PyTree, put, take

_HALVES = np.array([0.5, 1])
_TOO_COARSE = 100  # The factor by which a tolerance must be too large to be worth a second run.


class _Bounds(NamedTuple):
    low: PyTree
    high: PyTree


@dataclass(frozen=True)
class _Extremes(Observer):
    """Gives each component's least and greatest value at the steps of each output interval."""

    def begin_interval(
        self, state: PyTree, augmented: jax.Array, t: jax.Array, t_out: jax.Array
    ) -> _Bounds:
        return _Bounds(augmented[0], augmented[0])

    def observe(self, state: _Bounds, step: Step) -> Observation:
        low = jnp.where(step.after < state.low, step.after, state.low)
        return Observation(_Bounds(low, jnp.where(step.after > state.high, step.after, state.high)))

    def row(self, state: _Bounds, y: jax.Array) -> _Bounds:
        return state


def transient_of(sweep: Sweep, members: Member, progress: Progress) -> Ending:
    """Runs each member for its `span`.

    One whose later motion is small beside its first, but is not rest, runs again with tolerances
    that suit the second half.
    """
    bounds, end = sweep.integrate(_Extremes(), members, _HALVES, progress)
    low, high, state = bounds.low[:, 1], bounds.high[:, 1], end.augmented[:, 0]
    after, extent = members.continued_from(end), end.high - end.low
    with np.errstate(invalid="ignore"):
        noise, finer = after.noise(state), focused(sweep, after, low, high, extent).noise(state)
        is_coarse = (high - low > noise) & (noise > _TOO_COARSE * finer)
    rows = np.flatnonzero(is_coarse.any(axis=1) & (end.status == Status.OK))
    if not len(rows):
        return end
    first = take(members._replace(span=members.span / 2), rows)
    _, middle = sweep.integrate(_Extremes(), first, _HALVES)
    second = focused(sweep, first.continued_from(middle), low[rows], high[rows], extent[rows])
    _, last = sweep.integrate(_Extremes(), second, _HALVES)
    end = jax.tree.map(np.array, end)
    put(end, rows, last._replace(steps=end.steps[rows] + middle.steps + last.steps))
    return end
