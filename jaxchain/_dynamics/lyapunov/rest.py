"""Whether members have come to rest. Being slow is not enough: so is a passage by a saddle.

A member is steady if it behaves as a nearby stable equilibrium's linearisation says, or, where no
eigenvalue can tell, if its motion has died away and nothing there grows.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxchain._dynamics.roles import Roles
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.control import NOISE_TOLERANCES
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import take

from .borders import may_meet_a_border
from .nearby import equilibrium_near
from .rounds import Round
from .signs import signs_of, within_face
from .subspace import independent, measured_vectors

# A component's range in the last quarter of a round, over that in the third and in the first. A
# cycle's ratios are near 1, so they must be clearly less.
_SLOWING, _SHRINKING = 0.9, 0.7
# Motion within the noise is the solver's if it goes to and fro, or is only rounding. A steady
# creep, however small, may be the start of a departure.
_JITTER_OSCILLATIONS, _ROUNDING_ULPS = 2, 100
# Of a component's range since the start: a range that is too small to be an oscillation, and one
# that is too small even where no equilibrium can confirm it.
_FADED, _GONE = 1e-4, 1e-9
# Of an eigenvalue: how closely the measured rates must agree with it. Nonlinear terms and a
# finite run shift them a little, and a cycle's zero exponent shifts them by all of it.
_RATE_MISMATCH = 0.25
_MIN_E_FOLDINGS = 1  # A round must be this long for a rate of decay to show.
# No growth is so many e-foldings in the round, and so much of the fastest rate. The
# second stops a short round from passing a slow saddle.
_NO_E_FOLDINGS, _NO_RELATIVE_RATE = 0.01, 1e-10
_NEAR_EQUILIBRIUM = 0.01  # Of a component's range since the start: further off, it is another one.
_CLEAR = 10  # Errors: an eigenvalue that is further from zero has a sign, however small it is.
_SUPERSTABLE = -10  # An exponent of a map.


class Rest(NamedTuple):
    """Which members are `steady`, and which of them are so at a sink, with nothing more to learn.

    For an unforced one, `exponents` (member, order) are the real parts of the eigenvalues of the
    independent components. The others have NaN.
    """

    steady: np.ndarray
    exact: np.ndarray
    confirmed: np.ndarray  # An equilibrium accounts for what motion is left.
    exponents: np.ndarray
    errors: np.ndarray
    vanishing: np.ndarray  # (member, component): those that are zero at an unforced one's rest.


def rest_of(
    sweep: Sweep, roles: Roles, round_: Round, extent: np.ndarray, period: np.ndarray
) -> Rest:
    """Judges a round. `extent` is each component's range since time 0, `period` the forcing's."""
    ranges, averages, frozen = round_.ranges, round_.averages, round_.frozen
    state, last = abs(round_.end.augmented[:, 0]), ranges[:, 3]
    slowing = last <= _SLOWING * ranges[:, 2]
    is_rounding = last <= _ROUNDING_ULPS * np.finfo(state.dtype).eps * state
    jitters = (round_.oscillations > _JITTER_OSCILLATIONS) | is_rounding
    still = (last <= round_.noise) & (slowing | jitters)
    fading = still | (slowing & (last <= _FADED * extent))
    shrinking = still | (last <= _SHRINKING * ranges[:, 0])

    no, blank = np.zeros(len(state), bool), np.full(state.shape, np.nan)
    rest = Rest(no, no.copy(), no.copy(), blank, blank.copy(), np.zeros(state.shape, bool))
    if sweep.field.noise:
        return rest
    if not roles.autonomous:
        quiet = (still | (slowing & (ranges[:, 2] <= _GONE * extent))).all(axis=1)
        return rest._replace(steady=quiet & _is_stable_under_forcing(round_, extent, period))

    top = np.where(within_face(round_), averages.exponents, -np.inf).max(axis=1)
    is_held = (frozen & independent(round_.start)).any(axis=1)
    contracting = shrinking.all(axis=1) & ((top < 0) | is_held)
    rows = np.flatnonzero((contracting | fading.all(axis=1)) & (round_.end.status == Status.OK))
    if not len(rows):
        return rest
    near = equilibrium_near(sweep, take(round_, rows), extent[rows], fading[rows].all(axis=1))
    time, rest.vanishing[rows] = round_.time[rows], near.vanishing

    # The orbit must have behaved as the equilibrium's linear part says. On a cycle around a
    # stable equilibrium the measured exponent would be zero. It is an absent species' if the
    # tangent vectors are too few to keep within the face.
    with np.errstate(invalid="ignore"):
        agrees = functools.partial(_agrees, at_once=_SUPERSTABLE if sweep.field.is_map else -np.inf)
        is_linear = agrees(near.rate_here, near.rate_there)
        as_measured = agrees(top[rows], near.rate_there) | agrees(top[rows], near.exponents[:, 0])
    attracts = near.rate_there * time < -_MIN_E_FOLDINGS
    here = round_.state[rows].astype(np.float64)
    distance = abs(near.state - here)
    # A population that is dying out does not swing past zero.
    is_dying = near.vanishing & (round_.start.relative[rows] > 0)
    reach = np.where(is_dying | still[rows], 0, distance + last[rows])
    # That of the earlier rounds too, in which it may have crept past a threshold.
    noise = np.maximum(round_.noise, NOISE_TOLERANCES * round_.start.rtol[:, None] * extent)[rows]
    given = take(round_.start, rows), np.array([here, near.state]), reach, noise
    is_free = ~may_meet_a_border(sweep.field, *given)
    is_sink = near.found & attracts & as_measured & is_linear & is_free
    # A start on an equilibrium stays there, stable or not. An orbit that rounding has put on a
    # saddle would have left it.
    never_moved = (extent[rows] <= _ROUNDING_ULPS * np.finfo(state.dtype).eps * state[rows]).all(
        axis=1
    )
    rest.exact[rows] = is_sink | (
        never_moved & frozen[rows].all(axis=1) & near.found & near.balanced
    )

    # No eigenvalue speaks for a line of equilibria, or for one that attracts as 1/t.
    no_growth = np.minimum(_NO_E_FOLDINGS / time, _NO_RELATIVE_RATE * near.fastest_rate)
    unclear = _CLEAR * np.fmax.reduce(near.errors, axis=1)
    is_saddle = near.found & (near.rate_there > unclear)
    arrived = still[rows].all(axis=1) & near.balanced
    arriving = fading[rows].all(axis=1) & ~still[rows].all(axis=1) & (near.rate_there <= no_growth)
    # From far enough away, a small cycle looks like an equilibrium that attracts as 1/t.
    confirmed = near.found & (is_linear | (abs(near.rate_there) <= unclear))
    rest.confirmed[rows], arriving = confirmed | rest.exact[rows], arriving & confirmed
    is_close = (distance <= _NEAR_EQUILIBRIUM * extent[rows] + round_.noise[rows]) | roles.ignored
    at_rest = (near.rate_here <= no_growth) & ~is_saddle & is_close.all(axis=1)
    rest.steady[rows] = steady = rest.exact[rows] | (at_rest & is_free & (arrived | arriving))
    rest.exponents[rows[steady]], rest.errors[rows[steady]] = (
        near.exponents[steady],
        near.errors[steady],
    )
    return rest


def _agrees(rate: np.ndarray, eigenvalue: np.ndarray, at_once: float) -> np.ndarray:
    # A map may contract faster than any rate, or than its rounding can show.
    both_vanish = np.maximum(rate, eigenvalue) < at_once
    return (abs(rate - eigenvalue) <= _RATE_MISMATCH * abs(eigenvalue)) | both_vanish


def _is_stable_under_forcing(round_: Round, extent: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Whether nothing grew, in a round long enough to show it. A rare species that can invade has
    a positive exponent. So has an absent one, which does not count."""
    exponents, errors, *_ = round_.averages
    counted, is_absent = within_face(round_), (extent == 0) & independent(round_.start)
    may_grow = (exponents + errors > 0) & ~signs_of(round_, counted).zero
    growing = (counted & may_grow).sum(axis=1)
    # Unless the vectors keep within the face, each component that never moved may explain one.
    explained = (counted == measured_vectors(round_.start)).all(axis=1) * is_absent.sum(axis=1)
    had_time = abs(exponents).max(axis=1) * round_.time > _MIN_E_FOLDINGS
    # The quiet last quarter must hold a whole period, since a pulse may be brief.
    return (growing <= explained) & had_time & ~(round_.time / 4 < period)
