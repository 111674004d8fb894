"""Equilibria that are not isolated, but fill a curve or a surface.

Their Jacobian is singular, so Newton's method may never settle on one. A singular Jacobian alone
may mean no more than a fold, so the test is whether there are other equilibria all but next to it.
"""

import numpy as np

from jaxchain._bifurcation.spectrum import spectra_at
from jaxchain._model.frame import Frame
from jaxchain._util.flags import EquilibriumType

from .residuals import ROUNDING, RootEquations, term_sizes

NOT_ISOLATED = (
    "not isolated: a line or a surface of equilibria passes through it, as where an epidemic has "
    "no births or the model conserves something that is not a linear total"
)
_SINGULAR = 1e-9  # A singular value of the scaled Jacobian that is zero but for the root's error.
_BESIDE = 0.0137  # In units: how far away other equilibria are sought.
_MOVING = 1e-4  # In units for each of the model's time scales. No true root's residual is so large.
_ITERATIONS = 12


def is_lost_in_rounding(
    equations: RootEquations, roots: np.ndarray, frame: Frame, rate: float
) -> np.ndarray:
    """A mask of false roots, at which one huge term has swamped several equations.

    They are singular, and the state moves there at a good part of the model's usual `rate`.
    """
    (rhs, jacobians), units = equations.at(roots), frame.scale(roots)
    values = np.linalg.svd(_scaled(rhs, jacobians, units)[1], compute_uv=False)
    return (values[:, -1] < _SINGULAR) & (abs(rhs) > _MOVING * rate * units).any(axis=1)


def on_a_continuum(equations: RootEquations, roots: np.ndarray, frame: Frame) -> np.ndarray:
    """A mask of the roots beside which, along a null vector, there are others."""
    units, found = frame.scale(roots), np.zeros(len(roots), bool)
    if not len(roots):
        return found
    jacobians = _scaled(*equations.at(roots), units)[1]
    lengths = np.maximum(np.linalg.norm(jacobians, axis=2, keepdims=True), 1)
    if not (doubtful := abs(np.linalg.det(jacobians / lengths)) < 2 * _SINGULAR).any():
        return found
    values, right = np.ones(roots.shape), np.zeros(jacobians.shape)
    _, values[doubtful], right[doubtful] = np.linalg.svd(jacobians[doubtful])
    for rank in range(roots.shape[1]):
        for side in (1, -1):
            rows = np.flatnonzero((values[:, -1 - rank] < _SINGULAR) & ~found)
            if len(rows):
                beside = roots[rows] + side * _BESIDE * right[rows, -1 - rank] * units[rows]
                others = _projected(equations.take(rows), beside, units[rows])
                distances = np.linalg.norm((others - roots[rows]) / units[rows], axis=1)
                found[rows] = (distances > _BESIDE / 4) & (distances < 4 * _BESIDE)
    # Along a very slow mode, the residual too is all but lost in rounding.
    if len(rows := np.flatnonzero(found)):
        field, params, constraints, tile = equations.take(rows)
        spectra = spectra_at(field, roots[rows], params, units[rows], tile, None, constraints)
        found[rows] = spectra.type == EquilibriumType.NON_HYPERBOLIC
    return found


def singular_roots(
    system: RootEquations, states: np.ndarray, frame: Frame, positive: bool
) -> np.ndarray:
    """For each state, a point beside it on a continuum of equilibria; NaN where there is none."""
    roots = _projected(system, states, frame.scale(states))
    rows = np.flatnonzero(np.isfinite(roots[:, 0]) & ~(positive & (roots < 0).any(axis=1)))
    kept = rows[on_a_continuum(system.take(rows), roots[rows], frame.take(rows))]
    return np.where(np.isin(np.arange(len(states)), kept)[:, None], roots, np.nan)


@np.errstate(all="ignore")
def _projected(equations: RootEquations, states: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The singular roots that Gauss-Newton steps across the null vector reach; NaN for none."""
    for _ in range(_ITERATIONS):
        rhs, jacobians = _scaled(*equations.at(states), units)
        left, values, right = np.linalg.svd(jacobians)
        weights = np.where(values > _SINGULAR, 1 / values, 0)
        weights[:, -1] = 0
        along = weights * (left * rhs[:, :, None]).sum(axis=1)
        states = states - units * (right * along[:, :, None]).sum(axis=1)
    states = np.where(abs(states) < ROUNDING * units, 0, states)
    rhs, jacobians = equations.at(states)
    holds = abs(rhs) <= 10 * ROUNDING * term_sizes(jacobians, abs(states) + units)
    return np.where(holds.all(axis=1, keepdims=True), states, np.nan)


@np.errstate(all="ignore")
def _scaled(
    rhs: np.ndarray, jacobians: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The equations in these units, each divided by its largest term."""
    jacobians = np.nan_to_num(jacobians * units[:, None, :], posinf=0, neginf=0)
    largest = abs(jacobians).max(axis=2)
    largest[largest == 0] = np.inf
    return rhs / largest, jacobians / largest[..., None]
