"""Linear constraints that make equilibria isolated: conserved totals, and counters held still.

A conserved total makes one of the equations f = 0 redundant, and a counter need never come to
rest. Each constraint takes the place of one such equation, that of its pivot.
"""

from typing import NamedTuple

import numpy as np

from jaxchain._numerics.eigenvalues import fastest_rates

_CANCELLED = 1e-12  # Of the terms that were subtracted. What is left below this is rounding.
# Added to the logarithm of a pivot's weight, and so beyond the range of any float's.
_PRIORITY = 1e4
_RESTORING = 1.3719  # Times the fastest rate. It is not round, so it meets no eigenvalue.


class Pivoted(NamedTuple):
    """Constraints solved for their pivots, for several rows."""

    pivots: np.ndarray  # A mask (row, component).
    matrix: np.ndarray  # (row, component, component): a pivot's constraint, and zeros elsewhere.
    combination: np.ndarray  # (row, component, constraint): what makes `matrix` from the given.


class Constraints(NamedTuple):
    """The equations matrix @ (state - start) = 0, for several rows. A row of zeros is ignored."""

    matrix: np.ndarray  # (row, constraint, component)
    start: np.ndarray  # (row, component)
    counters: np.ndarray  # A mask (component,).
    preference: np.ndarray | float = 1.0  # A factor on each component's claim to be a pivot.

    def take(self, rows: np.ndarray) -> "Constraints":
        return self._replace(matrix=self.matrix[rows], start=self.start[rows])

    def pivoted(self, absent: np.ndarray, fluxes: np.ndarray | float = 1.0) -> Pivoted:
        """Gauss-Jordan elimination, on counters first and on `absent` components last.

        Otherwise the pivot is the component with the greatest flux. The rounding of its rate
        would hide the slow reactions, so that is the equation to give up.
        """
        count, constraints, n = self.matrix.shape
        rows, identity = np.arange(count), np.tile(np.eye(constraints), (count, 1, 1))
        both = np.concatenate([self.matrix, identity], axis=2)
        weight = np.log(np.clip(np.nan_to_num(fluxes * self.preference), 1e-300, 1e300))
        weight = weight + _PRIORITY * np.where(self.counters, 1, -1.0 * absent)
        columns, used = np.zeros((count, constraints), int), np.zeros((count, constraints), bool)
        for k in range(constraints):
            with np.errstate(divide="ignore"):
                columns[:, k] = (np.log(abs(both[:, k, :n])) + weight).argmax(axis=1)
            factors = both[rows, :, columns[:, k]]
            used[:, k] = factors[:, k] != 0
            row = both[:, k] * (used[:, k] / np.where(used[:, k], factors[:, k], 1))[:, None]
            row[rows, columns[:, k]] = used[:, k]
            subtracted = factors[:, :, None] * row[:, None]
            both = both - subtracted
            both[abs(both) <= _CANCELLED * abs(subtracted)] = 0
            both[:, k] = row
        pivots, placed = np.zeros((count, n), bool), np.zeros((count, n, n + constraints))
        where = np.nonzero(used)[0], columns[used]
        pivots[where], placed[where] = True, both[used]
        return Pivoted(pivots, placed[..., :n], placed[..., n:])

    def pivoted_at(self, jacobians: np.ndarray, states: np.ndarray) -> Pivoted:
        """`pivoted`, with the fluxes that the Jacobians give at these states."""
        with np.errstate(all="ignore"):
            fluxes = (np.nan_to_num(abs(jacobians), posinf=0) * abs(states)[:, None]).sum(axis=2)
        return self.pivoted(states == 0, fluxes)

    def imposed(
        self, rhs: np.ndarray, jacobians: np.ndarray, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The equations and their Jacobians with each constraint in the place of its pivot, and
        the mask of the pivots."""
        pivots, matrix, _ = self.pivoted_at(jacobians, states)
        excess = (matrix * (states - self.start)[:, None]).sum(axis=2)
        return np.where(pivots, excess, rhs), np.where(pivots[..., None], matrix, jacobians), pivots

    def unmet(self, absent: np.ndarray) -> np.ndarray:
        """The components of each row's `absent` that belong to a total which the others cannot
        make up."""
        pivots, matrix, _ = self.pivoted(absent)
        terms = matrix * self.start[:, None]
        is_unmet = pivots & absent & (abs(terms.sum(axis=2)) > _CANCELLED * abs(terms).sum(axis=2))
        return (is_unmet[..., None] & (matrix != 0)).any(axis=1)

    def gains(self, jacobians: np.ndarray, states: np.ndarray) -> np.ndarray:
        """K (row, component, constraint) of Baumgarte's stabilisation, f - K C (state - start).

        With the counters' own rates left out of f, that field has the equilibria that meet the
        constraints. It has their eigenvalues too, with each constraint's zero moved to the left.
        """
        rates = fastest_rates(np.where(self.counters[:, None], 0, jacobians))
        rates = _RESTORING * np.where(rates > 0, rates, 1)
        return rates[:, None, None] * self.pivoted_at(jacobians, states).combination

    def stabilised(self, jacobians: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The Jacobians of that field."""
        return np.where(self.counters[:, None], 0, jacobians) - gains @ self.matrix
