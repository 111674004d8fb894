"""The equations of equilibria at many states, and what their residuals say of tiny components.

A component of 1e-30 may be a rare species, or what rounding left of a velocity that is zero. No
threshold tells them apart, but the size of each equation's residual beside its own terms does.
"""

from typing import NamedTuple

import numpy as np

from jaxchain._model.constraints import Constraints
from jaxchain._model.derivatives import linearise
from jaxchain._model.field import Field

NEGLIGIBLE = 1e-9
"""Of its unit. A component below this may be zero, and is looked at more closely."""
ROUNDING = 1e-15
"""Of an equation's terms: what is left of them when they cancel."""
_BALANCED = 1e-9  # Of an equation's terms. A greater residual is more than the error of a solution.
_REFINEMENTS = 3


class RootEquations(NamedTuple):
    """The equations f = 0 at rows of parameters, with any constraints in their pivots' places."""

    field: Field
    params: np.ndarray
    constraints: Constraints | None
    tile: int

    def take(self, rows: np.ndarray) -> "RootEquations":
        constraints = self.constraints and self.constraints.take(rows)
        return self._replace(params=self.params[rows], constraints=constraints)

    def at(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobians, at a state for each row."""
        rhs, jacobians = linearise(self.field, states, self.params, self.tile)
        if self.constraints is None:
            return rhs, jacobians
        with np.errstate(all="ignore"):
            return self.constraints.imposed(rhs, jacobians, states)[:2]

    def holds_at(self, states: np.ndarray) -> np.ndarray:
        """A mask of the states at which every residual is mere rounding of its own terms."""
        rhs, jacobians = self.at(states)
        return (abs(rhs) <= ROUNDING * term_sizes(jacobians, states)).all(axis=1)

    @np.errstate(all="ignore")
    def _with_exact_zeros(
        self, states: np.ndarray, units: np.ndarray, unresolved: np.ndarray
    ) -> np.ndarray:
        """The roots, with zero for the tiny components if it serves every equation as well.

        Those that are tried are the `unresolved` ones, and any in an equation that does not hold.
        """
        tiny = (states != 0) & (abs(states) < NEGLIGIBLE * units)
        if not len(rows := np.flatnonzero(tiny.any(axis=1))):
            return states
        equations, before, states = self.take(rows), states[rows], states.copy()
        rhs, jacobians = equations.at(before)
        terms = term_sizes(jacobians, before)
        suspect = ((abs(rhs) > _BALANCED * terms)[:, :, None] & (jacobians != 0)).any(axis=1)
        suspect |= unresolved[rows]
        after = np.where(tiny[rows] & suspect, 0, before)
        as_good = (abs(equations.at(after)[0]) <= 2 * abs(rhs) + ROUNDING * terms).all(axis=1)
        states[rows[as_good]] = after[as_good]
        return states

    @np.errstate(all="ignore")
    def refined(
        self, states: np.ndarray, units: np.ndarray, unresolved: np.ndarray | bool = False
    ) -> np.ndarray:
        """Roots that are accurate in these units, with their tiny components made accurate too.

        Those that are `unresolved` may have been on their way to zero.
        """
        tiny, result = abs(states) < NEGLIGIBLE * units, states.copy()
        rows = np.flatnonzero(tiny.any(axis=1))
        for _ in range(_REFINEMENTS):
            if not len(rows):
                break
            rhs, jacobians = self.take(rows).at(result[rows])
            wrong = tiny[rows] & (abs(rhs) > _BALANCED * term_sizes(jacobians, result[rows]))
            if not wrong.any():
                break
            block = np.where(wrong[:, :, None] & wrong[:, None], jacobians, np.eye(wrong.shape[1]))
            solvable = wrong.any(axis=1) & np.isfinite(np.linalg.slogdet(block)[1])
            rows, known = rows[solvable], np.where(wrong, rhs, 0)[solvable, :, None]
            result[rows] -= np.linalg.solve(block[solvable], known)[..., 0]
        is_near = (abs(result - states) <= NEGLIGIBLE * units).all(axis=1, keepdims=True)
        unresolved = unresolved & (result == states)
        return self._with_exact_zeros(np.where(is_near, result, states), units, unresolved)


def term_sizes(jacobians: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """The size of each equation's terms (row, component), where the components have these."""
    moduli = np.where(np.isfinite(jacobians), abs(jacobians), 0)
    return (moduli * abs(magnitudes)[..., None, :]).sum(axis=-1)
