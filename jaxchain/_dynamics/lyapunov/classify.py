"""The regime of a member that is not at rest.

Every threshold is a pure number: an exponent times the time measured (its e-folds), an exponent
over its error, or a count of turns. None depends on a model's units.
"""

from typing import NamedTuple

import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._util.flags import Regime
from jaxchain._util.pytrees import take

from .rounds import Round
from .shape import shape_of

_SHARP = 0.5  # E-folds within which an exponent counts as zero.
_SHEARED = 5.0  # The same where volume is kept: there neighbouring orbits part linearly in time.
_CHAOTIC = 8.0  # E-folds of separation that chaos must show.


class Signs(NamedTuple):
    """What each exponent (member, vector) is known to be. It may be none of these."""

    positive: np.ndarray
    zero: np.ndarray
    negative: np.ndarray
    compatible_with_zero: np.ndarray
    keeps_volume: np.ndarray  # (member,)


def signs_of(round_: Round, counted: np.ndarray) -> Signs:
    time = round_.time[:, None]
    folds, slack = round_.averages.exponents * time, round_.averages.errors * time
    is_complete = folds.shape[1] == round_.low.shape[2]
    blur = round_.averages.bias * round_.time
    keeps_volume = is_complete & (abs(np.sum(folds * counted, axis=1)) <= 4 * (_SHARP + blur))
    near_zero = abs(folds) <= 2 * slack
    sharp = abs(folds) + slack <= (np.where(keeps_volume, _SHEARED, _SHARP) + 2 * blur)[:, None]
    return Signs(
        positive=counted & (folds > 1.5 * slack) & (folds > _CHAOTIC),
        zero=counted & near_zero & sharp,
        negative=counted & ~near_zero & (folds + slack < -1),
        compatible_with_zero=counted & (abs(folds) <= 3 * slack),
        keeps_volume=keeps_volume,
    )


def has_converged(round_: Round, *, forced: bool) -> np.ndarray:
    """Whether every exponent is known to a fifth of its size, or is known to be zero."""
    exponents, errors, *_ = round_.averages
    signs = signs_of(round_, np.ones(exponents.shape, bool))
    known = errors <= 0.2 * abs(exponents)
    least_positive = np.where(known & (exponents > 0), exponents, np.inf).min(axis=1, keepdims=True)
    small = (
        signs.compatible_with_zero & (errors <= 0.2 * least_positive) & (least_positive < np.inf)
    )
    # An autonomous orbit that keeps moving has a zero exponent. If it is missing, the orbit is
    # still on its way somewhere, or the field has a jump that derivatives do not see.
    stops_short = (exponents.shape[1] < round_.low.shape[2]) & (exponents > 0).all(axis=1)
    accounted = forced | stops_short | signs.compatible_with_zero.any(axis=1)
    return (known | signs.zero | small).all(axis=1) & accounted


def classify(sweep: Sweep, round_: Round, is_last: np.ndarray) -> np.ndarray:
    """`is_last` marks members that get no longer round, and are worth a second look."""
    forced, counted = sweep.field.time_dependent, _within_face(round_)
    signs, errors = signs_of(round_, counted), round_.averages.errors
    time, zeros = round_.time[:, None], signs.zero.sum(axis=1)
    stationary = ~_is_drifting(round_) & (round_.turns >= 2)

    lasting = _lasting(signs, round_)
    chaotic = lasting.any(axis=1) & (forced | signs.compatible_with_zero.any(axis=1))
    # In chaos an angle may wind on for ever, but nothing may grow exponentially.
    early, late = round_.ranges[:, :2].max(axis=1), round_.ranges[:, 3]
    chaotic &= (round_.turns >= 2) & (late <= 20 * early).all(axis=1)
    # Growth at a constant rate may be an unstable cycle that symmetry keeps the orbit on.
    erratic = (lasting & (errors * time > _SHARP)).any(axis=1)
    regular = stationary & ((signs.zero | signs.negative) == counted).all(axis=1)
    plain_cycle = regular & (zeros == 1) & (not forced)
    unresolved = (
        stationary & is_last & (signs.compatible_with_zero | signs.negative | ~counted).all(axis=1)
    )

    regime = np.full(len(zeros), Regime.UNDECIDED, np.int8)
    regime[chaotic & erratic], regime[plain_cycle] = Regime.CHAOS, Regime.CYCLE
    rows = np.flatnonzero((regime == Regime.UNDECIDED) & (chaotic | regular | unresolved))
    if not len(rows):
        return regime
    shape, zeros = shape_of(sweep, take(round_, rows)), zeros[rows]

    # Each frequency of an autonomous torus gives a zero exponent. Conserved quantities give
    # more, and forcing gives none.
    filled = np.where(
        abs(shape.dimension - 2) < 0.4, 2, np.where(abs(shape.dimension - 3.1) < 0.5, 3, 0)
    )
    if not forced:
        # A surface that is wound tightly enough looks solid, but it still attracts.
        shrinks = (round_.averages.exponents + errors) * time < -_CHAOTIC
        attracts = (signs.zero | shrinks | ~counted).all(axis=1) & ~signs.keeps_volume
        is_surface = (zeros == 2) & ((shape.fine_dimension < 2.6) | attracts[rows])
        filled = np.where(is_surface, 2, np.where(filled <= zeros, filled, 0))
    is_torus = regular[rows] & shape.recurs & (shape.fine_dimension > 1.6)
    is_torus &= (filled >= zeros) | signs.keeps_volume[rows]
    regime[rows] = np.select(
        [
            chaotic[rows] & shape.recurs & ~shape.closed,
            ~chaotic[rows] & shape.closed,
            is_torus & (filled == 2),
            is_torus & (filled == 3),
        ],
        [Regime.CHAOS, Regime.CYCLE, Regime.TORUS2, Regime.TORUS3],
        Regime.UNDECIDED,
    )
    return regime


def positive_exponents(round_: Round, *, forced: bool) -> np.ndarray:
    """How many exponents of a chaotic orbit are clearly positive."""
    signs = signs_of(round_, _within_face(round_))
    lasting = _lasting(signs, round_)
    # If no other can be the flow's own zero, it is among these by chance.
    holds_zero = ~(signs.compatible_with_zero & ~lasting).any(axis=1) & (not forced)
    return np.maximum(lasting.sum(axis=1) - holds_zero, 1)


def _lasting(signs: Signs, round_: Round) -> np.ndarray:
    """Growth that has stopped by the last quarter was a chaotic transient."""
    return signs.positive & (round_.averages.latest > 0.25 * round_.averages.exponents)


def _within_face(round_: Round) -> np.ndarray:
    """The tangent vectors that belong to the motion, and not to invasion by an absent species."""
    absent = round_.frozen & (round_.low[:, 0] == 0)
    inside = np.arange(absent.shape[1]) < np.sum(~absent, axis=1, keepdims=True)
    strays = (round_.end.augmented[:, 1:] != 0) & inside[:, :, None] & absent[:, None, :]
    return inside | strays.any(axis=(1, 2))[:, None]


def _is_drifting(round_: Round) -> np.ndarray:
    """Whether a component has left its early range behind, and is not slowing down."""
    low, high, ranges = round_.low, round_.high, round_.ranges
    moved_on = (low[:, 3] > high[:, 0]) | (high[:, 3] < low[:, 0])
    visible = ranges[:, 3] > round_.start.rtol[:, None] * abs(high[:, 3])
    return (moved_on & visible & (ranges[:, 3] > 0.5 * ranges[:, 0])).any(axis=1)
