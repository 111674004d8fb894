"""The counters along an orbit. They act on nothing, so they are integrated once it is known."""

import dataclasses

import numpy as np

from jaxchain._bifurcation.results.orbit import Orbit
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.equations import Equations

from .periodicity import BEFORE_A_SWITCH

# A counter's rate may have a jump or a spike that the orbit's mesh knows nothing of. Intervals are
# quartered where they are rough, so many times at most, and up to so many more of them.
_MAX_QUARTERINGS, _SPARE_INTERVALS = 12, 1000


def with_counters(equations: Equations, params: np.ndarray, orbit: Orbit) -> Orbit:
    """The orbit with its counters filled in, from their initial values and the conserved totals."""
    counters = equations.conserved.counters
    if not counters.any():
        return orbit

    def rates(states: np.ndarray) -> np.ndarray:
        every = np.tile(params, (len(states), 1))
        times = orbit.duration * np.maximum(mesh.times - BEFORE_A_SWITCH, BEFORE_A_SWITCH)
        return linearise(equations.field, states, every, LARGE_TILE, times)[0][:, counters]

    first = first_state(equations, params, orbit.states[0])
    mesh, states = orbit.mesh, np.where(counters, first, orbit.states)
    for _ in range(_MAX_QUARTERINGS):
        values = np.nan_to_num(rates(states))
        is_rough = mesh.is_rough(values / (abs(values).max(axis=0) + 1e-300)) & ~mesh.follows_break
        if not is_rough.any() or len(mesh) > len(orbit.mesh) + _SPARE_INTERVALS:
            break
        mesh = mesh.quartered(is_rough)
        states = np.where(counters, first, orbit.at(mesh.times))
    for _ in range(counters.sum()):  # One may read another.
        states[:, counters] = first[counters] + orbit.duration * mesh.integral(rates(states))
    return dataclasses.replace(orbit, mesh=mesh, states=states)


def first_state(equations: Equations, params: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The state with each counter at its initial value, or at the value that a total gives it."""
    counters, start = equations.conserved.counters, equations.start(params)
    constraints = equations.constraints(params[None])
    if constraints is None or not counters.any():
        return state
    [matrix] = constraints.pivoted(state[None] == 0).matrix
    state = np.where(counters, start, state)
    return np.where(counters, state - matrix @ (state - start), state)
