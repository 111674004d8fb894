"""How far each component of an orbit moves, and which of them are populations."""

import numpy as np

from jaxchain._model.equations import Equations

# Of a component's share of the motion. One that moves less is constant, or only dying away.
_LEAST_EXTENT = 1e-3
_AT_REST = 0.03  # The least share of a forced cycle, which need not move at all.
ROUNDING = 1e-12
"""Of its magnitude. A component that varies less has too few digits to go by."""


def extents(equations: Equations, states: np.ndarray) -> np.ndarray:
    """Each component's range, unless that is slight beside the others'. A counter's is infinite."""
    extent = np.ptp(states, axis=0)
    least = (
        _LEAST_EXTENT * shares(equations, states, extent)
        + ROUNDING * abs(states).max(axis=0)
        + 1e-300
    )
    return np.where(equations.conserved.counters, np.inf, np.maximum(extent, least))


def shares(equations: Equations, states: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """The components' units, shrunk in proportion if none of an orbit's moves so far."""
    units = units_along(equations, states)
    share = (extent / units)[~equations.conserved.counters].max()
    return min(1, max(share, _AT_REST * equations.is_forced)) * units


def units_along(equations: Equations, states: np.ndarray) -> np.ndarray:
    """For each component, a change that counts as large at the greatest of these states."""
    greatest = np.take_along_axis(states, abs(states).argmax(axis=0)[None], 0)[0]
    return equations.frame_at(greatest).unit


def is_moving(equations: Equations, states: np.ndarray, fraction: float) -> bool:
    """Whether a component of a run, other than a counter, moves by this fraction of its unit.

    One that is smaller than its unit need only move by this fraction of itself.
    """
    magnitude = abs(states).max(axis=0)
    least = fraction * np.minimum(magnitude, units_along(equations, states)) + ROUNDING * magnitude
    return bool((np.ptp(states, axis=0) > least)[~equations.conserved.counters].any())


def stays_nonnegative(equations: Equations, state: np.ndarray, params: np.ndarray) -> np.ndarray:
    """A mask of the components that cannot cross zero from this state, at any row of `params`."""
    from jaxchain._model.structure.signs import nonnegative  # It builds its tables on import.

    params = np.atleast_2d(params)
    found = nonnegative(equations.field, np.tile(state, (len(params), 1)), params)
    return np.asarray(found.all(axis=0))


def populations(equations: Equations, states: np.ndarray, params: np.ndarray) -> np.ndarray:
    """A mask of an orbit's components that are above zero, and cannot cross it at any row of
    `params`. They may have underflowed along the way."""
    least = states.min(axis=0)
    found = equations.model.positive & (least > 0)
    if not found.all():
        found |= states.any(axis=0) & stays_nonnegative(equations, least, params)
    return found & ~equations.conserved.counters & ~equations.angles
