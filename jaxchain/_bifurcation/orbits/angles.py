"""States with angles, which are the same after each full turn."""

import numpy as np

from jaxchain._model.equations import Equations
from jaxchain._numerics.angles import within_a_turn

from .extents import extents


def winding_of(equations: Equations, params: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The nearest whole turns to changes in the state (..., component); 0 but for the angles."""
    turns = equations.full_turns(params)
    return np.round(np.nan_to_num(changes / np.where(turns > 0, turns, np.inf))).astype(int)


def wrapped(equations: Equations, params: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Changes in the state (..., component), with each angle's reduced to within half a turn."""
    if not equations.angles.any():
        return changes
    return changes - equations.full_turns(params) * winding_of(equations, params, changes)


def embedded(equations: Equations, params: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The states of a run in units of their extents, with each angle that goes round as a point
    on a circle. They have a further column for each of those."""
    turns, scaled = equations.full_turns(params), states / extents(equations, states)
    if not (rotates := equations.angles & (np.ptp(states, axis=0) > turns / 2)).any():
        return scaled
    phases = 2 * np.pi * states[:, rotates] / turns[rotates]
    return np.hstack([scaled[:, ~rotates], np.cos(phases) / 2, np.sin(phases) / 2])


def unwound(equations: Equations, params: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The state with each angle within half a turn of its initial value."""
    return within_a_turn(state, equations.full_turns(params), equations.state)
