"""Whether members have come to rest. Being slow is not enough: so is a passage by a saddle.

A member is steady if it behaves as a nearby stable equilibrium's linearisation says, or, where no
eigenvalue can tell, if its motion has died away and nothing there grows.
"""

from typing import NamedTuple

import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._util.pytrees import take

from .nearby import equilibrium_near
from .rounds import Round

# A component's range in the last quarter of a round, over that in the third and in the first. A
# cycle's ratios are near 1, so they must be clearly less.
_SLOWING, _SHRINKING = 0.9, 0.7
# Motion within the noise is the solver's if it goes to and fro, or is only rounding. A steady
# creep, however small, may be the start of a departure.
_JITTER_OSCILLATIONS, _ROUNDING_ULPS = 2, 100
_FADED = 1e-4  # Of a component's greatest size: a range that is too small to be an oscillation.
# Of an eigenvalue: how closely the measured rates must agree with it. Nonlinear terms and a
# finite run shift them a little, and a cycle's zero exponent shifts them by all of it.
_RATE_MISMATCH = 0.25
_MIN_E_FOLDINGS = 1  # A round must be this long for a rate of decay to show.
# No growth is so many e-foldings in the round, and so much of the Jacobian's largest entry. The
# second stops a short round from passing a slow saddle.
_NO_E_FOLDINGS, _NO_RELATIVE_RATE = 0.01, 1e-10
_NEAR_EQUILIBRIUM = 0.01  # Of a component's greatest size: further off, it is another equilibrium.


class Rest(NamedTuple):
    """Which members are `steady`, and for which of them the exponents are `exact`.

    There the `exponents` (member, order) are the real parts of an equilibrium's eigenvalues.
    """

    steady: np.ndarray
    exact: np.ndarray
    exponents: np.ndarray
    errors: np.ndarray


def rest_of(sweep: Sweep, round_: Round, extent: np.ndarray) -> Rest:
    """Judges a round. `extent` is the greatest magnitude that each component has had."""
    ranges, averages = round_.ranges, round_.averages
    state, last = abs(round_.end.augmented[:, 0]), ranges[:, 3]
    slowing = last <= _SLOWING * ranges[:, 2]
    is_rounding = last <= _ROUNDING_ULPS * np.finfo(state.dtype).eps * state
    jitters = (round_.oscillations > _JITTER_OSCILLATIONS) | is_rounding
    still = (last <= round_.noise) & (slowing | jitters | (round_.end.underflowed > 0))
    fading = still | (slowing & (last <= _FADED * extent))
    shrinking = still | (last <= _SHRINKING * ranges[:, 0])
    top, frozen = averages.exponents.max(axis=1), round_.frozen

    blank = np.full(state.shape, np.nan)
    rest = Rest(np.zeros(len(state), bool), np.zeros(len(state), bool), blank, blank.copy())
    if sweep.field.time_dependent:
        # A positive exponent at a state with zeros may be that of an absent species.
        stable = (averages.exponents <= 2 * averages.errors).all(axis=1) | (state == 0).any(axis=1)
        had_time = abs(averages.exponents).max(axis=1) * round_.time > _MIN_E_FOLDINGS
        return rest._replace(steady=still.all(axis=1) & stable & had_time)

    contracting = shrinking.all(axis=1) & ((top < 0) | frozen.any(axis=1))
    rows = np.flatnonzero(contracting | fading.all(axis=1))
    if not len(rows):
        return rest
    near, time = equilibrium_near(sweep, take(round_, rows)), round_.time[rows]

    # The orbit must have behaved as the equilibrium's linear part says. On a cycle around a
    # stable equilibrium the measured exponent would be zero.
    margin = _RATE_MISMATCH * abs(near.exponents[:, 0])
    is_sink = (
        near.found
        & (near.rate_there * time < -_MIN_E_FOLDINGS)
        & (abs(top[rows] - near.exponents[:, 0]) <= margin)
    )
    with np.errstate(invalid="ignore"):
        is_sink &= abs(near.rate_here - near.rate_there) <= _RATE_MISMATCH * abs(near.rate_there)
    rest.exact[rows] = is_sink | (frozen[rows].all(axis=1) & near.found & near.balanced)
    rest.exponents[rows], rest.errors[rows] = near.exponents, near.errors

    # No eigenvalue speaks for a line of equilibria, or for one that attracts as 1/t.
    no_growth = np.minimum(_NO_E_FOLDINGS / time, _NO_RELATIVE_RATE * near.fastest_rate)
    arrived = still[rows].all(axis=1) & near.balanced
    arriving = fading[rows].all(axis=1) & ~still[rows].all(axis=1) & (near.rate_there <= no_growth)
    is_close = (near.distance <= _NEAR_EQUILIBRIUM * extent[rows] + round_.noise[rows]).all(axis=1)
    at_rest = (near.rate_here <= no_growth) & is_close & (arrived | arriving)
    rest.steady[rows] = rest.exact[rows] | at_rest
    return rest
