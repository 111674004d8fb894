"""The regime of a member that is not at rest.

Every threshold is a pure number: an exponent times the time measured (its e-foldings), an
exponent over its error, or a count of turns. None depends on a model's units.
"""

from typing import NamedTuple

import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._util.flags import Regime
from jaxchain._util.pytrees import take

from .rounds import Round
from .shape import shape_of

# In e-foldings over the round.
_ZERO = 0.5  # Within this, error included, an exponent counts as zero.
_ZERO_IF_CONSERVATIVE = 5.0  # There neighbouring orbits part linearly in time, which adds log(t).
_CONSERVATIVE = 4  # Times _ZERO, for the sum of all exponents: volume is kept.
_NEGATIVE = 1  # With less contraction, a direction cannot be told from a neutral one.
_CHAOTIC = 8.0  # The separation that chaos must show: more than shear or a passing saddle gives.

# In errors, each the half-width of a 95% interval. A map has thousands of cells, and a bare 95%
# would mislabel some of them by chance.
_ERRORS_TO_BE_POSITIVE, _ERRORS_NEAR_ZERO, _ERRORS_COMPATIBLE_WITH_ZERO = 1.5, 2, 3

_CONVERGED = 0.2  # The relative error below which an exponent is known.
_SUSTAINED = 0.25  # Of its mean: growth that falls lower in the last quarter was a transient's.
_MIN_TURNS = 2  # With fewer, an orbit has not shown that it comes back.
_RANGE_GROWTH = 20  # From early to late. An angle that winds on stays below it, and an escape not.
_NOT_SLOWING = 0.5  # The last quarter's range over the first's, for a drift that goes on.

# Estimated dimensions. Curvature and finite samples raise them, the more so for a solid.
_SURFACE, _SURFACE_MARGIN = 2, 0.4
_SOLID, _SOLID_MARGIN = 3.1, 0.5
_MORE_THAN_A_CURVE, _LESS_THAN_A_SOLID = 1.6, 2.6


class Signs(NamedTuple):
    """What each exponent (member, vector) is known to be. It may be none of these."""

    positive: np.ndarray
    zero: np.ndarray
    negative: np.ndarray
    compatible_with_zero: np.ndarray
    keeps_volume: np.ndarray  # (member,)


def signs_of(round_: Round, counted: np.ndarray) -> Signs:
    """The signs of the exponents that are `counted`, a mask (member, vector)."""
    time = round_.time[:, None]
    e_foldings, error = round_.averages.exponents * time, round_.averages.errors * time
    is_complete = e_foldings.shape[1] == round_.low.shape[2]
    bias = round_.averages.bias * round_.time
    keeps_volume = is_complete & (
        abs(np.sum(e_foldings * counted, axis=1)) <= _CONSERVATIVE * (_ZERO + bias)
    )
    near_zero = abs(e_foldings) <= _ERRORS_NEAR_ZERO * error
    is_precise = (
        abs(e_foldings) + error
        <= (np.where(keeps_volume, _ZERO_IF_CONSERVATIVE, _ZERO) + 2 * bias)[:, None]
    )
    return Signs(
        positive=counted & (e_foldings > _ERRORS_TO_BE_POSITIVE * error) & (e_foldings > _CHAOTIC),
        zero=counted & near_zero & is_precise,
        negative=counted & ~near_zero & (e_foldings + error < -_NEGATIVE),
        compatible_with_zero=counted & (abs(e_foldings) <= _ERRORS_COMPATIBLE_WITH_ZERO * error),
        keeps_volume=keeps_volume,
    )


def has_converged(round_: Round, *, forced: bool) -> np.ndarray:
    """Whether every exponent is known to a fifth of its size, or is known to be zero."""
    exponents, errors, *_ = round_.averages
    signs = signs_of(round_, np.ones(exponents.shape, bool))
    known = errors <= _CONVERGED * abs(exponents)
    least_positive = np.where(known & (exponents > 0), exponents, np.inf).min(axis=1, keepdims=True)
    small = (
        signs.compatible_with_zero
        & (errors <= _CONVERGED * least_positive)
        & (least_positive < np.inf)
    )
    # An autonomous orbit that keeps moving has a zero exponent. If it is missing, the orbit is
    # still on its way somewhere, or the field has a jump that derivatives do not see.
    stops_short = (exponents.shape[1] < round_.low.shape[2]) & (exponents > 0).all(axis=1)
    accounted = forced | stops_short | signs.compatible_with_zero.any(axis=1)
    return (known | signs.zero | small).all(axis=1) & accounted


def classify(sweep: Sweep, round_: Round, is_last: np.ndarray) -> np.ndarray:
    """Each member's `Regime`, from its exponents, and its orbit's shape where they leave doubt.

    `is_last` marks members that get no longer round, and are worth that second look.
    """
    forced, counted = sweep.field.time_dependent, _within_face(round_)
    signs, errors = signs_of(round_, counted), round_.averages.errors
    time, zeros = round_.time[:, None], signs.zero.sum(axis=1)
    stationary = ~_is_drifting(round_) & (round_.turns >= _MIN_TURNS)

    sustained = _is_sustained(signs, round_)
    chaotic = sustained.any(axis=1) & (forced | signs.compatible_with_zero.any(axis=1))
    # In chaos an angle may wind on for ever, but nothing may grow exponentially.
    early, late = round_.ranges[:, :2].max(axis=1), round_.ranges[:, 3]
    chaotic &= (round_.turns >= _MIN_TURNS) & (late <= _RANGE_GROWTH * early).all(axis=1)
    # Growth at a constant rate may be an unstable cycle that symmetry keeps the orbit on.
    erratic = (sustained & (errors * time > _ZERO)).any(axis=1)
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
    fills = (
        abs(shape.dimension - _SURFACE) < _SURFACE_MARGIN,
        abs(shape.dimension - _SOLID) < _SOLID_MARGIN,
    )
    frequencies = np.select(fills, [2, 3], 0)
    if not forced:
        # A surface that is wound tightly enough looks solid, but it still attracts.
        shrinks = (round_.averages.exponents + errors) * time < -_CHAOTIC
        attracts = (signs.zero | shrinks | ~counted).all(axis=1) & ~signs.keeps_volume
        is_surface = (zeros == 2) & ((shape.fine_dimension < _LESS_THAN_A_SOLID) | attracts[rows])
        frequencies = np.where(is_surface, 2, np.where(frequencies <= zeros, frequencies, 0))
    is_torus = regular[rows] & shape.recurs & (shape.fine_dimension > _MORE_THAN_A_CURVE)
    is_torus &= (frequencies >= zeros) | signs.keeps_volume[rows]
    regime[rows] = np.select(
        [
            chaotic[rows] & shape.recurs & ~shape.closed,
            ~chaotic[rows] & shape.closed,
            is_torus & (frequencies == 2),
            is_torus & (frequencies == 3),
        ],
        [Regime.CHAOS, Regime.CYCLE, Regime.TORUS2, Regime.TORUS3],
        Regime.UNDECIDED,
    )
    return regime


def positive_exponents(round_: Round, *, forced: bool) -> np.ndarray:
    """How many exponents of a chaotic orbit are clearly positive."""
    signs = signs_of(round_, _within_face(round_))
    sustained = _is_sustained(signs, round_)
    # If no other can be the flow's own zero, it is among these by chance.
    holds_zero = ~(signs.compatible_with_zero & ~sustained).any(axis=1) & (not forced)
    return np.maximum(sustained.sum(axis=1) - holds_zero, 1)


def _is_sustained(signs: Signs, round_: Round) -> np.ndarray:
    """Which positive exponents last. Growth that has stopped was a chaotic transient."""
    return signs.positive & (round_.averages.latest > _SUSTAINED * round_.averages.exponents)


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
    return (moved_on & visible & (ranges[:, 3] > _NOT_SLOWING * ranges[:, 0])).any(axis=1)
