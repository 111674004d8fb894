"""Whether members have come to rest. Being slow is not enough: so is a passage by a saddle."""

from typing import NamedTuple

import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._util.pytrees import take

from .nearby import equilibrium_near
from .rounds import Round


class Rest(NamedTuple):
    """Where `exact`, the exponents are the real parts of an equilibrium's eigenvalues."""

    steady: np.ndarray
    exact: np.ndarray
    exponents: np.ndarray
    errors: np.ndarray


def rest_of(sweep: Sweep, round_: Round, extent: np.ndarray) -> Rest:
    """`extent` is the greatest magnitude that each component has had."""
    ranges, averages = round_.ranges, round_.averages
    state = abs(round_.end.augmented[:, 0])
    slowing = ranges[:, 3] <= 0.9 * ranges[:, 2]
    jitter = (round_.swings > 2) | (ranges[:, 3] <= 100 * np.finfo(state.dtype).eps * state)
    still = (ranges[:, 3] <= round_.noise) & (slowing | jitter | round_.end.underflowed)
    fading = still | (slowing & (ranges[:, 3] <= 1e-4 * extent))
    shrinking = still | (ranges[:, 3] <= 0.7 * ranges[:, 0])
    top, frozen = averages.exponents.max(axis=1), round_.frozen

    blank = np.full(state.shape, np.nan)
    rest = Rest(np.zeros(len(state), bool), np.zeros(len(state), bool), blank, blank.copy())
    if sweep.field.time_dependent:
        stable = (averages.exponents <= 2 * averages.errors).all(axis=1) | (state == 0).any(axis=1)
        had_time = abs(averages.exponents).max(axis=1) * round_.time > 1
        return rest._replace(steady=still.all(axis=1) & stable & had_time)

    contracting = shrinking.all(axis=1) & ((top < 0) | frozen.any(axis=1))
    rows = np.flatnonzero(contracting | fading.all(axis=1))
    if not len(rows):
        return rest
    near, time = equilibrium_near(sweep, take(round_, rows)), round_.time[rows]

    # The orbit must have behaved as the equilibrium's linear part says. On a cycle around a
    # stable equilibrium the measured exponent would be zero.
    margin = 0.25 * abs(near.exponents[:, 0])
    is_sink = (
        near.found
        & (near.rate_there * time < -1)
        & (abs(top[rows] - near.exponents[:, 0]) <= margin)
    )
    with np.errstate(invalid="ignore"):
        is_sink &= abs(near.rate_here - near.rate_there) <= 0.25 * abs(near.rate_there)
    rest.exact[rows] = is_sink | (frozen[rows].all(axis=1) & near.found & near.balanced)
    rest.exponents[rows], rest.errors[rows] = near.exponents, near.errors

    # No eigenvalue speaks for a line of equilibria, or for one that attracts as 1/t.
    no_growth = np.minimum(0.01 / time, 1e-10 * near.fastest_rate)
    arrived = still[rows].all(axis=1) & near.balanced
    arriving = fading[rows].all(axis=1) & ~still[rows].all(axis=1) & (near.rate_there <= no_growth)
    is_close = (near.distance <= 0.01 * extent[rows] + round_.noise[rows]).all(axis=1)
    at_rest = (near.rate_here <= no_growth) & is_close & (arrived | arriving)
    rest.steady[rows] = rest.exact[rows] | at_rest
    return rest
