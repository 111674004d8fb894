"""The equilibrium that Newton's method finds from where a round ended, and its eigenvalues."""

from typing import NamedTuple

import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._numerics.eigenvalues import eigenvalues_of
from jaxchain._numerics.newton import NewtonUpdate, batched_newton
from jaxchain._util.pytrees import take

from .rounds import Round

_NEWTON_STEPS = 8  # A run that is settling is already close, and converges in a few.
_ROUNDING = 8  # Units in the last place that the Jacobian's entries may be wrong by.


class Nearby(NamedTuple):
    """For each member, an equilibrium near its state, and the linearised rates at both.

    The rates are the greatest real parts among the components that move: at the state (here) and at
    the equilibrium (there). A species that is absent cannot invade.
    """

    found: np.ndarray
    distance: np.ndarray  # That Newton's method moved each component.
    balanced: np.ndarray  # Whether the rhs here is no more than noise in the state would give.
    exponents: np.ndarray  # (member, component): the eigenvalues' real parts, greatest first.
    errors: np.ndarray  # Of the exponents.
    rate_here: np.ndarray
    rate_there: np.ndarray
    fastest_rate: np.ndarray


def equilibrium_near(sweep: Sweep, round_: Round) -> Nearby:
    """Newton's method from each member's last state, with its frozen components held."""
    start, moving = round_.start.continued_from(round_.end), ~round_.frozen
    block, eye = moving[:, :, None] & moving[:, None, :], np.eye(moving.shape[1])
    state = round_.end.augmented[:, 0].astype(np.float64)
    rhs, jacobian = linearise(sweep.field, state, start.params, LARGE_TILE)

    def rate(jacobian: np.ndarray) -> np.ndarray:
        damping = 2 * abs(jacobian).sum(axis=(1, 2), keepdims=True)
        return eigenvalues_of(np.where(block, jacobian, -damping * eye))[:, 0].real

    balanced = (abs(rhs) <= (abs(jacobian) * round_.noise[:, None, :]).sum(axis=2)).all(axis=1)
    fastest = abs(jacobian).max(axis=(1, 2))
    rate_here, previous = rate(jacobian), jacobian.copy()

    def is_finite(rows: np.ndarray | slice) -> np.ndarray:
        return np.isfinite(jacobian[rows]).all(axis=(1, 2)) & np.isfinite(rhs[rows]).all(axis=1)

    def update(state: np.ndarray, rows: np.ndarray, iteration: int) -> NewtonUpdate:
        # The pseudo-inverse, since frozen components and conserved totals make it singular.
        inverse = np.linalg.pinv(np.where(block[rows], jacobian[rows], 0))
        change = -(inverse * rhs[rows, None, :]).sum(axis=2) * moving[rows]
        state = np.maximum(state + change, 0 if sweep.model.positive else -np.inf)
        allowed = take(start, rows).tolerance(state)
        previous[rows] = jacobian[rows]
        rhs[rows], jacobian[rows] = linearise(sweep.field, state, start.params[rows], LARGE_TILE)
        return NewtonUpdate(state, (abs(change) <= allowed).all(axis=1), ~is_finite(rows))

    state, found, _ = batched_newton(update, state, _NEWTON_STEPS, is_finite(slice(None)))

    # Rounding moves a repeated eigenvalue much more than a simple one, so its effect is measured.
    rounding = (
        _ROUNDING * np.finfo(sweep.field.dtype).eps * abs(jacobian).max(axis=(1, 2), keepdims=True)
    )
    perturbed = previous + rounding * np.random.default_rng(0).standard_normal(eye.shape)
    exponents = eigenvalues_of(jacobian).real
    errors = abs(eigenvalues_of(perturbed).real - exponents) + rounding[:, 0]
    found &= np.isfinite(errors).all(axis=1)
    distance = abs(state - round_.end.augmented[:, 0])
    rates = rate_here, rate(jacobian), fastest
    return Nearby(found, distance, balanced, exponents, errors, *rates)
