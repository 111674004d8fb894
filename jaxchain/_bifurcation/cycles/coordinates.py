"""Chooses the coordinates for a cycle from its own states: logarithms, absent species and units."""

import itertools

import numpy as np

from jaxchain._bifurcation.equilibria.starts import perturbed_params
from jaxchain._bifurcation.orbits.chart import Coordinates, absent_from
from jaxchain._bifurcation.orbits.extents import (
    ROUNDING,
    populations,
    shares,
    stays_nonnegative,
    units_along,
)
from jaxchain._bifurcation.orbits.magnification import OFFSET, balancing, nonlinear_factor
from jaxchain._bifurcation.region import Region
from jaxchain._model.derivatives import SMALL_TILE, linearise
from jaxchain._model.equations import NEARLY_ABSENT, Equations

# A small cycle's unit is what it could grow to, but at most so many times its extent.
_MAX_MAGNIFICATION = 200
_LEAST_UNIT = 0.03  # Of a component's share of the motion, in case it starts to move on a branch.
_RAREST = 1e-6  # Of its usual size. A species that is rarer still is measured against its own.


def coordinates_for(
    region: Region, params: np.ndarray, states: np.ndarray, centre: np.ndarray, period: float
) -> Coordinates:
    """The coordinates for the curve through a cycle with these states, whose mean is `centre`."""
    equations, other_params = region.equations, perturbed_params(region, params)
    absent, corners = absent_from(equations, states, other_params), _corners(region, params)
    logs = populations(equations, states, corners)
    if (keeps_sign := ~logs & ((states > 0).all(axis=0) | (states < 0).all(axis=0))).any():
        logs |= equations.invariant(np.diag(keeps_sign), centre, other_params).diagonal()
        logs &= ~equations.angles
    persistent = logs.copy()
    for corner in corners if logs.any() else ():
        persistent &= ~equations.invariant((logs | absent)[None], centre, corner)[0]
    if persistent.any():
        persistent &= stays_nonnegative(equations, states.min(axis=0), corners)

    unit = _units(equations, params, states, centre, 2 * np.pi / period, logs, absent)
    size, means = unit.copy(), abs(centre[logs])
    if logs.any():
        usual = equations.size_at(centre)[logs]
        size[logs] = np.where(persistent[logs], means, np.minimum(usual, means / _RAREST))
        # On an offset a logarithm hardly changes, so it is magnified.
        unit[logs] = np.where(means > OFFSET * unit[logs], unit[logs] / means, 1)
    return Coordinates(absent, logs, persistent, unit, size, abs(states).max(axis=0))


def _corners(region: Region, params: np.ndarray) -> np.ndarray:
    """The parameters, with the free ones at each corner of the box in turn."""
    box = region.box
    free = [*itertools.product(*zip(box.low, box.high, strict=True))]
    corners = np.tile(params, (len(free), 1))
    corners[:, box.columns] = free
    return corners


def _units(
    equations: Equations,
    params: np.ndarray,
    states: np.ndarray,
    centre: np.ndarray,
    frequency: float,
    logs: np.ndarray,
    absent: np.ndarray,
) -> np.ndarray:
    """Each component's extent, magnified as far as the field stays nearly linear."""
    moving = ~absent & ~equations.conserved.counters
    sample = states[np.linspace(0, len(states) - 1, SMALL_TILE, endpoint=False).astype(int)]
    offsets, limits = 2 * (sample - centre) * moving, (1, _MAX_MAGNIFICATION)
    factor = nonlinear_factor(equations.field, params, sample, offsets, frequency, limits)
    unit, magnitude = factor * np.ptp(states, axis=0), abs(states).max(axis=0)
    unit[unit < factor * ROUNDING * magnitude] = 0
    if equations.is_forced and factor >= _MAX_MAGNIFICATION:  # A weak forcing shows no scale.
        unit = np.maximum(unit, _LEAST_UNIT * units_along(equations, states))
    every = np.tile(params, (len(sample), 1))
    _, jacobians = linearise(equations.field, np.where(absent, NEARLY_ABSENT, sample), every)
    entries = np.nan_to_num(abs(jacobians), posinf=0).mean(axis=0)

    # A component may move far less than the others could drive it, or than they would notice.
    gains = (entries / (frequency + entries.diagonal()[:, None])) * (1 - np.eye(len(unit))) * moving
    with np.errstate(all="ignore"):
        noticed = np.where(gains > 0, unit[:, None] / gains, np.inf)[moving & (unit > 0)]
        least = _LEAST_UNIT * np.maximum(gains @ unit, noticed.min(axis=0, initial=np.inf))
    is_slight = moving & (unit <= least) & ~(logs & (magnitude < OFFSET * unit))
    if is_slight.any():
        least = np.minimum(least, _LEAST_UNIT * shares(equations, states, unit))
        constant = np.where(unit > 0, unit, magnitude)
        unit = np.where(is_slight, np.maximum(constant, least), unit)
    if absent.any():
        # These do not move, so their Jacobian must relate their units.
        unit[absent] = usual = equations.size_at(centre)[absent]
        unit[absent] *= balancing(entries[np.ix_(absent, absent)] * usual / usual[:, None])
    return unit
