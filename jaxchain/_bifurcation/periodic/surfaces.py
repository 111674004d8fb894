"""Where cycles cross a surface that was not the one they were found on."""

import math
from typing import Any

import numpy as np
import scipy  # Its parts are imported on first use.

from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._integrate.settings import Options
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.equations import Equations
from jaxchain._model.quantity import Quantities

from .sampling import crossings_in

_PROBED_PERIODS, _MOST_PERIODS = 500, 10
# Of a cycle's period. The search starts here, since a surface in time may lie at t = 0 itself.
_OFFSET = 1.37e-4


def heights_along(cycle: PointRecord, height: Quantities, fractions: np.ndarray) -> np.ndarray:
    """A surface's function at fractions of a cycle's period, which may be beyond the first."""
    orbit, (later, own) = cycle.required_orbit, np.divmod(fractions, 1)
    states = orbit.at(own) + later[:, None] * orbit.gain
    every = np.tile(cycle.params, (len(own), 1))
    return linearise(height, states, every, LARGE_TILE, orbit.duration * fractions)[0][:, 0]


def periods_to_search(
    equations: Equations,
    surface: Any,
    direction: int,
    most: int,
    options: Options,
    caveats: list[str],
) -> int:
    """How many periods of the forcing the attractor may take to cross a surface `most` times."""
    period = equations.forcing_period(equations.params)
    times = crossings_in(equations.model, surface, direction, _PROBED_PERIODS * period, options)
    longest = (
        np.max(times[most:] - times[:-most], initial=0 if len(times) > most else np.inf) / period
    )
    if longest > (allowed := max(most, _MOST_PERIODS)) + _OFFSET:
        caveats.append(f"only cycles of up to {allowed} periods of the forcing were looked for")
        return allowed
    return math.ceil(longest - _OFFSET)


def with_crossings(
    cycles: list[PointRecord], height: Quantities, direction: int, most: int
) -> list[PointRecord]:
    """The cycles that cross from 1 to `most` times, in that order, each with its `crossings`."""
    found = []
    for cycle in cycles:
        orbit = cycle.required_orbit

        def at(fraction: float, cycle: PointRecord = cycle) -> float:
            return heights_along(cycle, height, np.array([fraction]))[0]

        fractions = orbit.mesh.subdivided(4) - _OFFSET
        heights = direction * heights_along(cycle, height, fractions)
        places = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))
        roots = np.array([scipy.optimize.brentq(at, *fractions[k : k + 2]) for k in places])
        if 1 <= len(roots) <= most:
            orbit.crossings = orbit.at(np.where(roots < -(_OFFSET**2), roots + 1, roots.clip(0)))
            found.append((len(roots), cycle))
    return [cycle for _, cycle in sorted(found, key=lambda pair: pair[0])]
