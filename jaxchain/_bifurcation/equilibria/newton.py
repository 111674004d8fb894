"""Newton's method from many starts at once."""

import functools
from typing import NamedTuple

import numpy as np

from jaxchain._model.derivatives import linearise
from jaxchain._model.equations import NEARLY_ABSENT
from jaxchain._model.field import Field
from jaxchain._numerics.newton import NewtonUpdate, batched_newton

_MOST_STEPS = 60
_TOLERANCE = 1e-12
_AT_A_MULTIPLE_ROOT = 1e-7  # Rounding allows no better there.
_SMALL = 1e-4  # Of its usual size. A component above this is found to relative accuracy.
NEGLIGIBLE = 1e-9
ROUNDING = 1e-18  # What is left of a component, such as a velocity, that is exactly zero.


class NewtonStarts(NamedTuple):
    """Row by row. Components that are `absent` stay at zero. For those that are `deflated`,
    the slope is divided by the component, so that the roots where it is zero repel."""

    state: np.ndarray
    params: np.ndarray
    size: np.ndarray
    absent: np.ndarray
    deflated: np.ndarray


class Roots(NamedTuple):
    state: np.ndarray  # NaN where none was found.
    first_step: np.ndarray


def find_roots(field: Field, starts: NewtonStarts, *, positive: bool, tile: int) -> Roots:
    """With `positive`, deflated components stay above zero, and no root may be negative."""
    guesses = np.where(starts.absent, 0.0, starts.state)
    last = np.full(len(guesses), np.inf)  # The relative length of each row's last step.
    first_step, last_step = np.zeros((2, *guesses.shape))

    def update(state: np.ndarray, rows: np.ndarray, iteration: int) -> NewtonUpdate:
        here = NewtonStarts(state, *(part.take(rows, axis=0) for part in starts[1:]))
        step = _step(field, here, tile)
        if iteration == 0:
            first_step[:] = step
        reach = np.maximum(abs(state), here.size)
        moved = state + step / np.maximum(1, _largest(abs(step) / reach) / 3)[:, None]
        hopeless = ~(abs(moved) < 1e12 * _largest(here.size)[:, None])
        if positive:
            moved = np.where(here.deflated, np.maximum(moved, state / 10), moved)
            hopeless |= here.deflated & (moved < 1e-14 * here.size) & (step < -state)
        length = _largest(abs(step) / np.maximum(abs(moved), _SMALL * here.size))
        stagnant = (length < _AT_A_MULTIPLE_ROOT) & (length > 0.9 * last[rows])
        lost = _largest(hopeless) | np.isnan(length)
        last[rows], last_step[rows] = np.where(lost, np.inf, length), step
        return NewtonUpdate(moved, (length <= _TOLERANCE) | stagnant, lost)

    with np.errstate(all="ignore"):
        state = batched_newton(update, guesses, _MOST_STEPS).u
    # A row that is still creeping towards a multiple root when the steps run out counts too.
    found = np.full_like(state, np.nan)
    rows = np.flatnonzero(last < _AT_A_MULTIPLE_ROOT)
    if len(rows):
        ended = NewtonStarts(state[rows], *(part[rows] for part in starts[1:]))
        resolution = np.minimum(NEGLIGIBLE * ended.size, 1e3 * abs(last_step[rows]))
        found[rows] = _verified(field, ended, abs(ended.state) < resolution, tile)
    if positive:
        found[(found < 0).any(axis=1)] = np.nan
    else:
        found[abs(found) < ROUNDING * starts.size] = 0
    return Roots(found, first_step)


def _largest(values: np.ndarray) -> np.ndarray:
    """Of each row. NumPy's own reduction is ten times slower along so short an axis."""
    return functools.reduce(np.maximum, values.T)


def _step(field: Field, starts: NewtonStarts, tile: int) -> np.ndarray:
    state, absent = starts.state, starts.absent
    slope, jacobian = linearise(field, np.where(absent, NEARLY_ABSENT, state), starts.params, tile)
    diagonal = np.arange(state.shape[1])
    if absent.any():
        slope[absent] = 0
        jacobian[absent[:, :, None] | absent[:, None, :]] = 0
    jacobian[:, diagonal, diagonal] += absent - np.where(starts.deflated, slope / state, 0)
    try:
        return -np.linalg.solve(jacobian, slope[..., None])[..., 0]
    except np.linalg.LinAlgError:
        step, sign = np.full_like(state, np.nan), np.linalg.slogdet(jacobian)[0]
        regular, singular = abs(sign) == 1, (sign == 0) & np.isfinite(jacobian).all(axis=(1, 2))
        step[regular] = -np.linalg.solve(jacobian[regular], slope[regular, :, None])[..., 0]
        step[singular] = -(np.linalg.pinv(jacobian[singular]) @ slope[singular, :, None])[..., 0]
        return step


def _verified(field: Field, ended: NewtonStarts, tiny: np.ndarray, tile: int) -> np.ndarray:
    """A short step alone proves nothing where the Jacobian is singular. A component that has all
    but reached zero is put there, if its own slope is then exactly zero."""
    state, params, size = ended.state, ended.params, ended.size
    if (tiny & (state != 0)).any():
        slope, _ = linearise(field, np.where(tiny, 0, state), params, tile)
        state = np.where(tiny & (slope == 0), 0, state)
    slope, jacobian = linearise(field, state, params, tile)
    with np.errstate(all="ignore"):
        terms = np.nan_to_num(abs(jacobian), posinf=0) * np.maximum(abs(state), size)[:, None, :]
        balanced = (abs(slope) <= _AT_A_MULTIPLE_ROOT * terms.sum(axis=2)).all(axis=1)
    # Far out on a tail such as exp(-x), the slope and its derivatives underflow together.
    flat = (terms == 0).all(axis=2) & (abs(state) > 10 * size)
    return np.where((balanced & ~flat.any(axis=1))[:, None], state, np.nan)
