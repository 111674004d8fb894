"""The equilibrium that Newton's method finds from where a round ended, and its eigenvalues."""

import functools
from typing import NamedTuple

import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._numerics.eigenvalues import eigenvalues_of
from jaxchain._numerics.generic import generic_numbers
from jaxchain._numerics.newton import NewtonUpdate, batched_newton
from jaxchain._util.pytrees import take

from .rounds import Round
from .scaling import balanced_units
from .subspace import independent, linearised

# A run that is settling is close, and converges in a few steps unless the root is multiple.
_FEW_STEPS, _MANY_STEPS = 8, 48
_ROUNDING = 8  # Units in the last place that the state and the Jacobian's entries may be wrong by.
_REGULAR = 1e-8  # A determinant, of rows whose largest entry is 1.
_LEAST_SIZE = 1e-3  # Of its range: the size of a component that Newton's method takes to zero.
_ARRIVED = 1e-20  # Of its range: so near, a smooth field's Jacobian is that at the equilibrium.
_UNMOVED = 0.01  # Of a component.
_STEPS_LEFT = 4  # Times its last step: how far Newton's method may be from a multiple root.
_DISCONTINUOUS = 20  # E-foldings in the round. Decay as a power of the time gives a few.


class Nearby(NamedTuple):
    """For each member, an equilibrium near its state, and the linearised rates at both.

    The rates are the greatest real parts among the components that move: at the state (here) and at
    the equilibrium (there). A species that is absent cannot invade.
    """

    found: np.ndarray
    vanishing: np.ndarray  # The components that are zero there.
    state: np.ndarray
    balanced: np.ndarray  # Whether the rhs here is no more than noise in the state would give.
    # (member, component): the real parts of the eigenvalues of the independent components,
    # greatest first, and then NaN.
    exponents: np.ndarray
    errors: np.ndarray  # Of the exponents.
    rate_here: np.ndarray
    rate_there: np.ndarray
    fastest_rate: np.ndarray


def equilibrium_near(
    sweep: Sweep, round_: Round, extent: np.ndarray, is_slow: np.ndarray
) -> Nearby:
    """Newton's method from each member's last state, with its totals kept.

    `extent` is each component's range since time 0. Those that have never moved are held.
    Members that have all but stopped are marked `is_slow`, and get more steps.
    """
    start, live, here = round_.start, independent(round_.start), round_.state.astype(np.float64)
    rhs, jacobian = linearised(sweep.field, start, here)
    rates_of = functools.partial(_eigenvalues, is_map=sweep.field.is_map)
    # A component can also stand still because its steps are lost in rounding.
    moving = live & ((extent > 0) | (rhs != 0))
    block = moving[:, :, None] & moving[:, None, :]
    least = np.where((start.relative > 0) & (here >= 0), 0, -np.inf)
    allowed = start.rtol[:, None] * _LEAST_SIZE * extent + round_.tolerance

    is_balanced = (abs(rhs) <= (abs(jacobian) * round_.noise[:, None, :]).sum(axis=2)).all(axis=1)
    rate_here, previous = rates_of(jacobian, moving)[:, 0].real, jacobian.copy()
    first = jacobian.copy()
    units = balanced_units(jacobian, start.tangent_scale, 1 / round_.time)

    def is_finite(rows: np.ndarray | slice) -> np.ndarray:
        return np.isfinite(jacobian[rows]).all(axis=(1, 2)) & np.isfinite(rhs[rows]).all(axis=1)

    def update(state: np.ndarray, rows: np.ndarray, iteration: int) -> NewtonUpdate:
        some = take(start, rows)
        matrix = np.where(block[rows], jacobian[rows] * units[rows, None], np.eye(state.shape[1]))
        change = -_least_squares(matrix, rhs[rows]) * units[rows] * moving[rows]
        if some.tangent_basis is not None:
            change = (some.tangent_basis * change[:, None]).sum(axis=2)
        state = np.maximum(state + change, least[rows])
        previous[rows] = jacobian[rows]
        rhs[rows], jacobian[rows] = linearised(sweep.field, some, state)
        gives_up = ~is_finite(rows) | (~is_slow[rows] & (iteration + 1 >= _FEW_STEPS))
        return NewtonUpdate(state, (abs(change) <= allowed[rows]).all(axis=1), gives_up)

    there, found, _ = batched_newton(update, here, _MANY_STEPS, is_finite(slice(None)))
    # One that is minute, but is where Newton's method leaves it, is not on its way to zero.
    stays = found[:, None] & (there > 0) & (abs(there - here) <= _UNMOVED * there)
    vanishing = (np.where(found[:, None], there, here) <= _STEPS_LEFT * allowed) & ~stays

    # A ratio of dying populations has no derivative at zero, but has a limit along the orbit.
    reach = _ARRIVED * extent + np.finfo(sweep.field.dtype).eps * abs(here)
    rows = np.flatnonzero((abs(there - here) <= reach).all(axis=1) & (rate_here < 0))
    jump = abs(jacobian[rows] - first[rows]).diagonal(0, 1, 2).max(axis=1) * round_.time[rows]
    rows = rows[~(jump < _DISCONTINUOUS)]
    there[rows], jacobian[rows], previous[rows], found[rows] = (
        here[rows],
        first[rows],
        first[rows],
        True,
    )

    values = rates_of(jacobian, live)
    fastest = np.fmax.reduce(abs(values), axis=1, initial=0, where=values.real > -np.inf)
    rate_there, has_held = values[:, 0].real.copy(), (moving != live).any(axis=1)
    if has_held.any():
        rate_there[has_held] = rates_of(jacobian[has_held], moving[has_held])[:, 0].real

    # Rounding moves a repeated eigenvalue much more than a simple one, so its effect is measured.
    # That of the state matters only where it could change the sign of the greatest.
    rounding = _ROUNDING * np.finfo(sweep.field.dtype).eps
    generic = generic_numbers(here.shape[1] + 1, here.shape[1])
    shake = 1 + rounding * (4 * generic - 2.4)  # They have both signs.
    shaken, rows = jacobian.copy(), np.flatnonzero(abs(rate_there) <= rounding**0.25 * fastest)
    if len(rows):
        shaken[rows] = linearised(sweep.field, take(start, rows), there[rows] * shake[0])[1]
    with np.errstate(invalid="ignore"):
        errors = abs(rates_of(previous + (shaken * shake[1:] - jacobian), live).real - values.real)
    errors += rounding * fastest[:, None]
    if sweep.field.is_map:  # A multiplier is known to within the rounding of 1.
        with np.errstate(over="ignore"):
            errors = np.fmin(errors + rounding * np.exp(-values.real), abs(values.real))
        errors[values.real == -np.inf] = 0
    found &= np.isfinite(errors).sum(axis=1) == live.sum(axis=1)
    rates = rate_here, rate_there, fastest
    return Nearby(found, vanishing, there, is_balanced, values.real, errors, *rates)


def _least_squares(matrices: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """The shortest solutions, since a line of equilibria makes a matrix singular.

    Each row is in units of its largest entry, so that a slow equation counts as much as a fast one.
    """
    largest = abs(matrices).max(axis=2)
    units = np.where(largest > 0, largest, np.inf)
    matrices, rhs = matrices / units[:, :, None], (rhs / units)[:, :, None]
    # Elimination is much faster, and keeps the digits of a small component.
    is_regular, solutions = abs(np.linalg.det(matrices)) > _REGULAR, np.empty_like(rhs)
    solutions[is_regular] = np.linalg.solve(matrices[is_regular], rhs[is_regular])
    if not is_regular.all():
        solutions[~is_regular] = np.linalg.pinv(matrices[~is_regular]) @ rhs[~is_regular]
    return solutions[:, :, 0]


def _eigenvalues(matrices: np.ndarray, among: np.ndarray, *, is_map: bool) -> np.ndarray:
    """Those of the blocks of the components `among`, greatest real part first, and then NaN.

    A map's matrices are those of its change, and it gets the logarithms of its multipliers.
    """
    values, sizes = np.full(among.shape, complex(np.nan, np.nan)), among.sum(axis=1)
    for size in np.unique(sizes[sizes > 0]):
        rows = np.flatnonzero(sizes == size)
        kept = np.nonzero(among[rows])[1].reshape(-1, size)
        blocks = matrices[rows[:, None, None], kept[:, :, None], kept[:, None, :]]
        values[rows, :size] = eigenvalues_of(blocks)
    if not is_map:
        return values
    with np.errstate(all="ignore"):
        logs = np.log(1 + values)
    return np.take_along_axis(logs, np.argsort(-logs.real, axis=1), axis=1)
