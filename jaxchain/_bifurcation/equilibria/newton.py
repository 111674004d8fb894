"""Newton's method for equilibria, from many starts at once."""

import functools
from typing import NamedTuple

import numpy as np

from jaxchain._model.derivatives import linearise
from jaxchain._model.equations import NEARLY_ABSENT
from jaxchain._model.field import Field
from jaxchain._numerics.newton import NewtonUpdate, batched_newton

# Allows for damped steps from far away, and for linear convergence to a multiple root.
_MOST_STEPS = 60
# On a step's relative length. At a simple root, the next would be lost in rounding.
_TOLERANCE = 1e-12
# The relative step and residual that are accepted. Rounding allows no better at a multiple root.
_AT_A_MULTIPLE_ROOT = 1e-7
_SMALL = 1e-4  # Of its usual size. A component above this is found to relative accuracy.
# Of its usual size. A component below this is tried at exactly zero, on its face.
NEGLIGIBLE = 1e-9
ROUNDING = 1e-18  # What is left of a component, such as a velocity, that is exactly zero.
# Times a component's size. A longer step is damped, or it would leave the root's basin.
_MAX_STEP = 3
_DIVERGED = 1e12  # Times the state's size. An iterate this far out is running to infinity.
# Of its size. A deflated population still pushed below zero from here has no positive root.
_COLLAPSED = 1e-14
_STAGNANT = 0.9  # Steps that shrink by less than this factor have reached the level of rounding.
# Times its last step. A component below this may still be converging slowly to zero.
_UNRESOLVED = 1e3
# Times a component's size: from here on, an equation with no terms left is taken for underflow.
_FAR = 10


class NewtonStarts(NamedTuple):
    """Starts for Newton's method, with a row for each in every array.

    Components that are `absent` stay at zero. For those that are `deflated`, the right-hand side is
    divided by the component, so that the roots where it is zero repel. `size` is each component's
    order of magnitude.
    """

    state: np.ndarray
    params: np.ndarray
    size: np.ndarray
    absent: np.ndarray
    deflated: np.ndarray


class Roots(NamedTuple):
    """The root (start, component) that each start led to, and the first Newton step from it."""

    state: np.ndarray  # NaN where none was found.
    first_step: np.ndarray


def find_roots(field: Field, starts: NewtonStarts, *, positive: bool, tile: int) -> Roots:
    """The equilibria that damped Newton iteration reaches from the starts.

    With `positive`, deflated components stay above zero, and no root may be negative.
    """
    guesses = np.where(starts.absent, 0.0, starts.state)
    last = np.full(len(guesses), np.inf)  # The relative length of each row's last step.
    first_step, last_step = np.zeros((2, *guesses.shape))

    def update(state: np.ndarray, rows: np.ndarray, iteration: int) -> NewtonUpdate:
        here = NewtonStarts(state, *(part.take(rows, axis=0) for part in starts[1:]))
        step = _step(field, here, tile)
        if iteration == 0:
            first_step[:] = step
        scale = np.maximum(abs(state), here.size)
        moved = state + step / np.maximum(1, _largest(abs(step) / scale) / _MAX_STEP)[:, None]
        diverging = ~(abs(moved) < _DIVERGED * _largest(here.size)[:, None])
        if positive:
            moved = np.where(here.deflated, np.maximum(moved, state / 10), moved)
            diverging |= here.deflated & (moved < _COLLAPSED * here.size) & (step < -state)
        length = _largest(abs(step) / np.maximum(abs(moved), _SMALL * here.size))
        stagnant = (length < _AT_A_MULTIPLE_ROOT) & (length > _STAGNANT * last[rows])
        abandoned = _largest(diverging) | np.isnan(length)
        last[rows], last_step[rows] = np.where(abandoned, np.inf, length), step
        return NewtonUpdate(moved, (length <= _TOLERANCE) | stagnant, abandoned)

    with np.errstate(all="ignore"):
        state = batched_newton(update, guesses, _MOST_STEPS).u
    # A row that is still creeping towards a multiple root when the steps run out counts too.
    found = np.full_like(state, np.nan)
    rows = np.flatnonzero(last < _AT_A_MULTIPLE_ROOT)
    if len(rows):
        ended = NewtonStarts(state[rows], *(part[rows] for part in starts[1:]))
        resolution = np.minimum(NEGLIGIBLE * ended.size, _UNRESOLVED * abs(last_step[rows]))
        found[rows] = _verified(field, ended, abs(ended.state) < resolution, tile)
    if positive:
        found[(found < 0).any(axis=1)] = np.nan
    else:
        found[abs(found) < ROUNDING * starts.size] = 0
    return Roots(found, first_step)


def _largest(values: np.ndarray) -> np.ndarray:
    """Each row's maximum. NumPy's own reduction is ten times slower along so short an axis."""
    return functools.reduce(np.maximum, values.T)


def _step(field: Field, starts: NewtonStarts, tile: int) -> np.ndarray:
    """Each row's Newton step for the deflated equations, by least squares if they are singular."""
    state, absent = starts.state, starts.absent
    rhs, jacobian = linearise(field, np.where(absent, NEARLY_ABSENT, state), starts.params, tile)
    diagonal = np.arange(state.shape[1])
    if absent.any():
        rhs[absent] = 0
        jacobian[absent[:, :, None] | absent[:, None, :]] = 0
    jacobian[:, diagonal, diagonal] += absent - np.where(starts.deflated, rhs / state, 0)
    try:
        return -np.linalg.solve(jacobian, rhs[..., None])[..., 0]
    except np.linalg.LinAlgError:
        step, sign = np.full_like(state, np.nan), np.linalg.slogdet(jacobian)[0]
        regular, singular = abs(sign) == 1, (sign == 0) & np.isfinite(jacobian).all(axis=(1, 2))
        step[regular] = -np.linalg.solve(jacobian[regular], rhs[regular, :, None])[..., 0]
        step[singular] = -(np.linalg.pinv(jacobian[singular]) @ rhs[singular, :, None])[..., 0]
        return step


def _verified(field: Field, ended: NewtonStarts, tiny: np.ndarray, tile: int) -> np.ndarray:
    """The states whose residual is small beside the equation's terms, and NaN for the others.

    A short step alone proves nothing where the Jacobian is singular. A `tiny` component is put at
    zero, if its own right-hand side is then exactly zero.
    """
    state, params, size = ended.state, ended.params, ended.size
    if (tiny & (state != 0)).any():
        rhs, _ = linearise(field, np.where(tiny, 0, state), params, tile)
        state = np.where(tiny & (rhs == 0), 0, state)
    rhs, jacobian = linearise(field, state, params, tile)
    with np.errstate(all="ignore"):
        terms = np.nan_to_num(abs(jacobian), posinf=0) * np.maximum(abs(state), size)[:, None, :]
        balanced = (abs(rhs) <= _AT_A_MULTIPLE_ROOT * terms.sum(axis=2)).all(axis=1)
    # Far out on a tail such as exp(-x), the field and its derivatives underflow together.
    flat = (terms == 0).all(axis=2) & (abs(state) > _FAR * size)
    return np.where((balanced & ~flat.any(axis=1))[:, None], state, np.nan)
