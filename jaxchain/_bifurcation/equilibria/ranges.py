"""The range of each member's motion, from a few rough steps taken by all members at once.

The pilot run of `structure` takes too long to repeat for each member of a grid, and "nearest" needs
the ranges only to within a factor of two. The method is ROS2 (Verwer et al., SIAM J. Sci. Comput.
20, 1999), which stiffness does not hold up.
"""

import numpy as np

from jaxchain._model.derivatives import linearise
from jaxchain._model.structure.linear_response import linear_response
from jaxchain._numerics.eigenvalues import in_units
from jaxchain._numerics.newton import inverses

from .residuals import RootEquations

_STEPS, _RTOL = 36, 0.15
_GAMMA = 1 - 0.5**0.5
# A range that grows by this factor in the last third of the steps has no limit in sight. That
# member's ranges are those of the first third.
_RUNAWAY = 3


@np.errstate(all="ignore")
def member_ranges(system: RootEquations, starts: np.ndarray, counters: np.ndarray) -> np.ndarray:
    """The ranges (member, component), which are above zero. No member's depend on another's."""

    def at(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rhs, jacobians = linearise(system.field, states, system.params, system.tile)
        usable = np.isfinite(jacobians) & ~counters[:, None]
        return np.where(counters, 0, rhs), np.where(usable, jacobians, 0)

    rhs, jacobians = at(starts)
    response, rates = linear_response(starts, rhs, jacobians)
    state, low, high, h, history = starts, starts, starts, 0.2 / rates[:, None], [response]
    for _ in range(_STEPS):
        units = history[-1]
        inverse = inverses(
            np.eye(len(counters)) - _GAMMA * h[..., None] * in_units(jacobians, units)
        )
        first = (inverse * (h * rhs / units)[:, None]).sum(axis=2)
        ahead = h * at(state + first * units)[0] / units
        second = (inverse * (ahead - 2 * first)[:, None]).sum(axis=2)
        error = abs(first + second).max(axis=1, keepdims=True) / (2 * _RTOL)
        state = np.where(error <= 1, state + (1.5 * first + 0.5 * second) * units, state)
        h = h * np.where(error >= 0, np.clip(0.8 / np.sqrt(error), 0.2, 5), 0.2)
        low, high, (rhs, jacobians) = np.minimum(low, state), np.maximum(high, state), at(state)
        history.append(np.maximum(high - low, response))
    runs_away = ~(history[-1] < _RUNAWAY * history[2 * _STEPS // 3]).all(axis=1, keepdims=True)
    return np.where(runs_away, history[_STEPS // 3], history[-1])
