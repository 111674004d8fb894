"""The times within a period at which a forced field jumps, or has a corner."""

import numpy as np

from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.field import Field
from jaxchain._util.jit import on_host

from .switches import timing_of

# In periods: how far past one switch the search for the next begins, and the step of the
# differences that tell a switch from a stage of a smooth pulse.
_BEYOND, _DIFFERENCE = 1e-11, 1e-6
_MOST_STOPS = 5000
_ROUNDING = 1e-13


def stops_in_period(
    field: Field, state: np.ndarray, params: np.ndarray, period: float
) -> np.ndarray:
    """The fractions of the period, between 0 and 1, at which a solver's step would have to end."""
    next_switch, stops, t = timing_of(field).next_switch, list[float](), 0.0
    with on_host():
        while next_switch is not None and len(stops) < _MOST_STOPS:
            t += _BEYOND * period
            t += float(np.mean(next_switch(t, 0.0, period, state, params)))
            if not t < (1 - _BEYOND) * period:
                break
            stops.append(t / period)
    return np.array(stops)


def are_switches(
    field: Field, state: np.ndarray, params: np.ndarray, period: float, stops: np.ndarray
) -> np.ndarray:
    """A mask of the stops at which the field at this state jumps or has a corner.

    As its step grows fourfold, a second difference grows 16 times only where the field is smooth.
    """
    times = period * (stops[:, None] + _DIFFERENCE * np.array([-4, -1, 0, 1, 4]))
    states, every = (np.tile(row, (times.size, 1)) for row in (state, params))
    rates = linearise(field, states, every, LARGE_TILE, times.ravel())[0]
    rates = rates.reshape(*times.shape, len(state)).swapaxes(0, 1)
    near, far = (abs(rates[2 - k] - 2 * rates[2] + rates[2 + k]) for k in (1, 2))
    return ((far < 8 * near) & (near > _ROUNDING * abs(rates).max(axis=0))).any(axis=1)
