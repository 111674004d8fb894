"""The regime of a member that is not at rest.

Every threshold is a pure number: an exponent times the time measured (its e-foldings), an
exponent over its error, or a count of turns. None depends on a model's units.
"""

import numpy as np

from jaxchain._dynamics.roles import Roles
from jaxchain._ensemble.sweep import Sweep
from jaxchain._util.flags import Regime
from jaxchain._util.pytrees import take

from .rounds import Round
from .shape import shape_of, shape_of_iterates
from .signs import CHAOTIC, ZERO, Signs, signs_of, within_face

_MIN_PERIODS = 2  # Of the forcing. A shorter round may have seen only a quiet season.
_SUSTAINED = 0.25  # Of its mean: growth that falls lower in the last quarter was a transient's.
_MIN_TURNS = 2  # With fewer, an orbit has not shown that it comes back.
_MIN_TURNS_OF_CHAOS = 6  # A few long passages by saddles can also stretch a tangent vector.
_RANGE_GROWTH = 20  # From early to late. An angle that winds on stays below it, and an escape not.
_NOT_SLOWING = 0.5  # The last quarter's range over the first's, for a drift that goes on.
_PERSISTING = 0.9  # The same ratio, for an oscillation that does.
_SLOWER = 0.85  # The turns in the second half of a round over those in the first.

# Estimated dimensions. Curvature and finite samples raise them, the more so for a solid.
_SURFACE, _SURFACE_MARGIN = 2, 0.4
_SOLID, _SOLID_MARGIN = 3.1, 0.5
_MORE_THAN_A_CURVE, _LESS_THAN_A_SOLID = 1.6, 2.6


def classify(
    sweep: Sweep, roles: Roles, round_: Round, period: np.ndarray, is_last: np.ndarray
) -> np.ndarray:
    """Each member's `Regime`, from its exponents, and its orbit's shape where they leave doubt.

    `period` is the forcing's, or NaN. `is_last` marks members that get no longer round, and are
    worth that second look.
    """
    forced, counted = roles.forced, within_face(round_)
    signs, errors = signs_of(round_, counted), round_.averages.errors
    time, zeros = round_.time[:, None], signs.zero.sum(axis=1)
    stationary = ~_is_drifting(round_, roles) & (round_.turns >= _MIN_TURNS)

    sustained = _is_sustained(signs, round_)
    chaotic = sustained.any(axis=1) & (forced | signs.compatible_with_zero.any(axis=1))
    # In chaos an angle may wind on for ever, but nothing may grow exponentially.
    early, late = round_.ranges[:, :2].max(axis=1), round_.ranges[:, 3]
    chaotic &= (round_.turns >= _MIN_TURNS_OF_CHAOS) & (late <= _RANGE_GROWTH * early).all(axis=1)
    rises_from_the_deep = round_.frozen & (round_.end.underflowed < round_.start.underflowed)
    is_heteroclinic = (round_.end.underflowed > 0).any(axis=1) & _is_slowing_down(round_)
    chaotic &= ~rises_from_the_deep.any(axis=1) & ~is_heteroclinic
    # Growth at a constant rate may be an unstable cycle that symmetry keeps the orbit on.
    erratic = (sustained & (errors * time > ZERO)).any(axis=1)
    regular = stationary & ((signs.zero | signs.negative) == counted).all(axis=1)
    plain_cycle = regular & (zeros == 1) & (not forced)
    # An orbit that attracts under periodic forcing has a multiple of its period, unless it is
    # coming to rest.
    entrained = regular & (zeros == 0) & (round_.time >= _MIN_PERIODS * period)
    plain_cycle |= entrained & _persists(round_)
    regular &= ~entrained
    unresolved = (signs.compatible_with_zero | signs.negative | ~counted).all(axis=1)
    unresolved &= stationary & is_last & ~entrained & ~_is_slowing_down(round_)

    regime = np.full(len(zeros), Regime.UNDECIDED, np.int8)
    regime[chaotic & erratic], regime[plain_cycle] = Regime.CHAOS, Regime.CYCLE
    rows = np.flatnonzero((regime == Regime.UNDECIDED) & (chaotic | regular | unresolved))
    if not len(rows):
        return regime
    if sweep.field.is_map:
        recurs, closed = shape_of_iterates(sweep, roles, take(round_, rows))
        # A map that keeps areas has two zero exponents for each frequency.
        frequencies = 1 + np.where(signs.keeps_volume, (zeros + 1) // 2, zeros)[rows]
        has_room = within_face(round_).sum(axis=1) > 1 - len(roles.angles)
        is_torus = (regular & has_room)[rows] & recurs & ~closed
        frequencies += np.isnan(period[rows])
        regime[rows] = _verdict(chaotic[rows], recurs & ~closed, closed, is_torus * frequencies)
        return regime
    shape, zeros = shape_of(sweep, roles, take(round_, rows)), zeros[rows]

    # Each frequency of an autonomous torus gives a zero exponent. Conserved quantities give
    # more, and forcing gives none.
    fills = (
        abs(shape.dimension - _SURFACE) < _SURFACE_MARGIN,
        abs(shape.dimension - _SOLID) < _SOLID_MARGIN,
    )
    frequencies = np.select(fills, [2, 3], 0)
    # Under periodic forcing two components have no room for a third frequency, but as angles.
    is_planar = (period > 0) & (counted.sum(axis=1) < 3) & (len(roles.angles) < 2)
    frequencies[is_planar[rows] & (frequencies == 3)] = 0
    if not forced:
        # A surface that is wound tightly enough looks solid, but it still attracts.
        shrinks = (round_.averages.exponents + errors) * time < -CHAOTIC
        attracts = (signs.zero | shrinks | ~counted).all(axis=1) & ~signs.keeps_volume
        is_surface = (zeros == 2) & ((shape.fine_dimension < _LESS_THAN_A_SOLID) | attracts[rows])
        frequencies = np.where(is_surface, 2, np.where(frequencies <= zeros, frequencies, 0))
    is_torus = regular[rows] & shape.recurs & (shape.fine_dimension > _MORE_THAN_A_CURVE)
    is_torus &= (frequencies >= zeros) | signs.keeps_volume[rows]
    # An orbit that is locked to its forcing attracts. One that does not is only near a resonance.
    is_closed = shape.closed.copy()
    if len(driven := np.flatnonzero(is_closed & (period[rows] > 0) & ~signs.keeps_volume[rows])):
        some = rows[driven]
        is_closed[driven] = ~roles.are_driven(take(round_.start, some), period[some])
    wanders = shape.recurs & ~shape.closed
    regime[rows] = _verdict(chaotic[rows], wanders, is_closed, is_torus * frequencies)
    return regime


def _verdict(
    chaotic: np.ndarray, wanders: np.ndarray, is_closed: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """From the exponents and the orbit's shape. Only a torus has `frequencies`."""
    return np.select(
        [chaotic & wanders, ~chaotic & is_closed, frequencies == 2, frequencies == 3],
        [Regime.CHAOS, Regime.CYCLE, Regime.TORUS2, Regime.TORUS3],
        Regime.UNDECIDED,
    )


def positive_exponents(round_: Round, *, forced: bool) -> np.ndarray:
    """How many exponents of a chaotic orbit are clearly positive."""
    signs = signs_of(round_, within_face(round_))
    sustained = _is_sustained(signs, round_)
    # If no other can be the flow's own zero, it is among these by chance.
    holds_zero = ~(signs.compatible_with_zero & ~sustained).any(axis=1) & (not forced)
    return np.maximum(sustained.sum(axis=1) - holds_zero, 1)


def _is_sustained(signs: Signs, round_: Round) -> np.ndarray:
    """Which positive exponents last. Growth that has stopped was a chaotic transient."""
    return signs.positive & (round_.averages.latest > _SUSTAINED * round_.averages.exponents)


def _is_drifting(round_: Round, roles: Roles) -> np.ndarray:
    """Whether a component has left its early range behind, and is not slowing down."""
    low, high, ranges = round_.low, round_.high, round_.ranges
    moved_on = (low[:, 3] > high[:, 0]) | (high[:, 3] < low[:, 0])
    visible = ranges[:, 3] > round_.tolerance
    visible[:, list(roles.angles)] = False
    return (moved_on & visible & (ranges[:, 3] > _NOT_SLOWING * ranges[:, 0])).any(axis=1)


def _persists(round_: Round) -> np.ndarray:
    """Whether some motion is more than noise, and is not dying away."""
    first, last = round_.ranges[:, 0], round_.ranges[:, 3]
    return ((last > round_.noise) & (last >= _PERSISTING * first)).any(axis=1)


def _is_slowing_down(round_: Round) -> np.ndarray:
    """Whether each turn takes longer than the last, as it does towards a heteroclinic cycle."""
    early, late = round_.oscillations_by_half.max(axis=2).T
    return late + 1 < _SLOWER * early
