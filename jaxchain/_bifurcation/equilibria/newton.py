"""Newton's method for equilibria, from many starts at once."""

import functools
from typing import NamedTuple

import numpy as np

from jaxchain._model.constraints import Constraints
from jaxchain._model.derivatives import linearise
from jaxchain._model.equations import NEARLY_ABSENT
from jaxchain._model.field import Field
from jaxchain._numerics.eigenvalues import in_units
from jaxchain._numerics.newton import NewtonUpdate, batched_newton, inverses

from .residuals import NEGLIGIBLE, ROUNDING, RootEquations, term_sizes

# Allows for damped steps from far away, and for linear convergence to a multiple root.
_MOST_STEPS = 60
# On a step's relative length. At a simple root, the next would be lost in rounding.
_TOLERANCE = 1e-12
# The relative step and residual that are accepted. Rounding allows no better at a multiple root.
_AT_A_MULTIPLE_ROOT = 1e-7
# Where a slow rate is added to a fast one, rounding keeps the steps almost this long for ever.
_JITTER = 1e-2
_SMALL = 1e-4  # Of its usual size. Below this, a component's steps are measured against that.
# Of its magnitude. On an offset, a step is measured against at least this, or it would never
# reach the tolerance.
_ON_AN_OFFSET = 1e-4
# Times a component's size. A longer step is damped, or it would leave the root's basin.
_MAX_STEP = 3
_DIVERGED = 1e12  # Times its size. A component this far out is running to infinity.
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
    unit.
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


def find_roots(
    field: Field,
    starts: NewtonStarts,
    *,
    positive: bool,
    tile: int,
    constraints: Constraints | None = None,
    origin: np.ndarray | float = 0.0,
) -> Roots:
    """The equilibria that damped Newton iteration reaches from the starts.

    With `positive`, deflated components stay above zero, and no root may be negative. The roots
    meet the `constraints`. Each component's magnitude is counted from its `origin`.
    """
    if constraints is not None:
        starts = starts._replace(deflated=starts.deflated & ~constraints.counters)
    equations = RootEquations(field, starts.params, constraints, tile)
    guesses = np.where(starts.absent, 0.0, starts.state)
    origins = np.broadcast_to(origin, guesses.shape)
    last = np.full(len(guesses), np.inf)  # The relative length of each row's last step.
    first_step, last_step = np.zeros((2, *guesses.shape))

    def update(state: np.ndarray, rows: np.ndarray, iteration: int) -> NewtonUpdate:
        here = NewtonStarts(state, *(part.take(rows, axis=0) for part in starts[1:]))
        centre = origins.take(rows, axis=0)
        scale = np.maximum(abs(state - centre), here.size)
        step = _step(field, here, constraints and constraints.take(rows), scale, tile)
        if iteration == 0:
            first_step[:] = step
        moved = state + step / np.maximum(1, _largest(abs(step) / scale) / _MAX_STEP)[:, None]
        diverging = ~(scale < _DIVERGED * here.size)
        if positive:
            moved = np.where(here.deflated, np.maximum(moved, state / 10), moved)
            diverging |= here.deflated & (moved < _COLLAPSED * here.size) & (step < -state)
        change, magnitude = abs(step), abs(moved)
        least = np.maximum(_SMALL * here.size, _ON_AN_OFFSET * magnitude)
        length = _largest(change / np.maximum(abs(moved - centre), least))
        stagnant = (length < _AT_A_MULTIPLE_ROOT) & (length >= _STAGNANT * last[rows])
        # A component of any size is found to relative accuracy, unless it keeps collapsing.
        is_open = change > _AT_A_MULTIPLE_ROOT * magnitude
        is_open &= (change < _UNRESOLVED * magnitude) | (last[rows, None] > _TOLERANCE)
        resolved = (length <= _TOLERANCE) & ~_largest(is_open)
        abandoned = _largest(diverging) | np.isnan(length)
        last[rows], last_step[rows] = np.where(abandoned, np.inf, length), step
        return NewtonUpdate(moved, resolved | stagnant, abandoned)

    with np.errstate(all="ignore"):
        state = batched_newton(update, guesses, _MOST_STEPS).u
    # A row that is still creeping towards a multiple root when the steps run out counts too.
    found = np.full_like(state, np.nan)
    settled = last < _AT_A_MULTIPLE_ROOT
    if len(rows := np.flatnonzero(~settled & (last < _JITTER))):
        settled[rows] = equations.take(rows).holds_at(state[rows])
    rows = np.flatnonzero(settled)
    if len(rows):
        ended, size = equations.take(rows), starts.size[rows]
        tiny = abs(state[rows]) < np.minimum(NEGLIGIBLE * size, _UNRESOLVED * abs(last_step[rows]))
        roots = ended.refined(_on_their_faces(ended, state[rows], tiny), size, tiny)
        found[rows] = np.where(_is_root(ended, roots, origins[rows], size)[:, None], roots, np.nan)
    if positive:
        found[(found < 0).any(axis=1)] = np.nan
    return Roots(found, first_step)


@np.errstate(all="ignore")
def with_line_search(equations: RootEquations, states: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The states after some Newton steps, each halved until it lessens the residual."""
    (rhs, jacobians), fractions = equations.at(states), np.ones((len(states), 1))
    for _ in range(_MOST_STEPS):
        steps = -(inverses(in_units(jacobians, units)) * (rhs / units)[:, None]).sum(axis=2)
        steps *= fractions / np.maximum(1, _largest(abs(steps)))[:, None]
        new_rhs, new_jacobians = equations.at(moved := states + steps * units)
        better = ((new_rhs / units) ** 2 - (rhs / units) ** 2).sum(axis=1, keepdims=True) < 0
        states, rhs = np.where(better, moved, states), np.where(better, new_rhs, rhs)
        jacobians = np.where(better[..., None], new_jacobians, jacobians)
        fractions = np.where(better, np.minimum(2 * fractions, 1), fractions / 2)
    return states


def _largest(values: np.ndarray) -> np.ndarray:
    """The maximum along the last axis. NumPy's own reduction is ten times slower on a short one."""
    return functools.reduce(np.maximum, values.T).T


def _step(
    field: Field,
    starts: NewtonStarts,
    constraints: Constraints | None,
    scale: np.ndarray,
    tile: int,
) -> np.ndarray:
    """Each row's Newton step for the deflated equations, by least squares if they are singular."""
    state, absent, deflated = starts.state, starts.absent, starts.deflated
    rhs, jacobian = linearise(field, np.where(absent, NEARLY_ABSENT, state), starts.params, tile)
    if constraints is not None:
        rhs, jacobian, pivots = constraints.imposed(rhs, jacobian, state)
        deflated = deflated & ~pivots
    diagonal = np.arange(state.shape[1])
    if absent.any():
        rhs[absent] = 0
        jacobian[absent[:, :, None] | absent[:, None, :]] = 0
    jacobian[:, diagonal, diagonal] += absent - np.where(deflated, rhs / state, 0)
    # Pivoting depends on the units of the equations, so each is divided by its largest term.
    jacobian = jacobian * scale[:, None, :]
    largest = _largest(abs(jacobian))
    largest[largest == 0] = 1
    jacobian, known = jacobian / largest[..., None], (rhs / largest)[..., None]
    try:
        return -scale * np.linalg.solve(jacobian, known)[..., 0]
    except np.linalg.LinAlgError:
        step, sign = np.full_like(state, np.nan), np.linalg.slogdet(jacobian)[0]
        regular, singular = abs(sign) == 1, (sign == 0) & np.isfinite(jacobian).all(axis=(1, 2))
        step[regular] = np.linalg.solve(jacobian[regular], known[regular])[..., 0]
        jacobian, known = jacobian[singular], known[singular]
        least = np.linalg.pinv(jacobian) @ known
        # Where the residual is out of reach, a short step must not pass for convergence.
        rounding = 10 * ROUNDING * term_sizes(jacobian, (state / scale)[singular])
        stuck = _largest(abs(jacobian @ least - known)[..., 0] - rounding) > _largest(
            abs(least[..., 0])
        )
        step[singular] = np.where(stuck[:, None], np.nan, least[..., 0])
        return -scale * step


def _on_their_faces(equations: RootEquations, states: np.ndarray, tiny: np.ndarray) -> np.ndarray:
    """The states with each `tiny` component at zero, if its own rate is then exactly zero."""
    if not (tiny & (states != 0)).any():
        return states
    rhs, _ = linearise(equations.field, np.where(tiny, 0, states), equations.params, equations.tile)
    return np.where(tiny & (rhs == 0), 0, states)


@np.errstate(all="ignore")
def _is_root(
    equations: RootEquations, states: np.ndarray, origin: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """A mask of the states whose residual is small beside the equation's terms.

    A short step alone proves nothing where the Jacobian is singular.
    """
    rhs, jacobian = equations.at(states)
    away = abs(states - origin)
    terms = term_sizes(jacobian, np.maximum(away, size) + _AT_A_MULTIPLE_ROOT * abs(states))
    # Far out on a tail such as exp(-x), the field and its derivatives underflow together.
    flat = (terms == 0) & (away > _FAR * size) & (states != 0)
    return ((abs(rhs) <= _AT_A_MULTIPLE_ROOT * terms) & ~flat).all(axis=1)
