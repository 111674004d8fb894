"""The totals that a model conserves and the counters that it keeps, as its equations see them."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .constraints import Constraints
from .field import Field, digest_of
from .structure.dependence import dependence_of
from .structure.totals import totals_by_member, totals_of


class Conserved:
    """The `count` totals that persist as the parameters with the indices `free` change.

    The first `closed` of them hold no counter. Each of the others fixes the value of one counter,
    and the counters that remain are `held` at their starts. The initial values of the components
    with the indices `freed` follow the field's own parameters in a parameter vector.

    Two are equal if they compute the same, so one can key compiled code.
    """

    def __init__(
        self, field: Field, params: np.ndarray, free: Sequence[int], freed: Sequence[int]
    ) -> None:
        self._totals, self._own = totals_of(field, params, free), len(params)
        self.counters, self.count = dependence_of(field).counters, len(self._totals)
        self.varies = self._totals.varies
        self._freed = np.eye(len(self.counters))[:, list(freed)]

        matrix, self.held = self._totals.matrix, self.counters.copy()
        self._eliminated: list[tuple[int, int]] = []
        for row in range(self.count):
            if (weights := abs(matrix[row]) * self.held).any():
                self._eliminated.append((row, column := int(weights.argmax())))
                matrix, self.held[column] = _eliminated(matrix, row, column), False
        mixed = [row for row, _ in self._eliminated]
        self._order = np.array([*sorted({*range(self.count)} - {*mixed}), *mixed], int)
        self.closed = self.count - len(mixed)
        self._key = field, matrix.tobytes(), self.varies, tuple(freed)

    def __bool__(self) -> bool:
        return bool(self.count or self.counters.any())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Conserved) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def is_transparent(self) -> bool:
        """Whether the `digest` shows all that it computes, as for a `Field`."""
        return self._key[0].is_transparent

    @property
    def digest(self) -> str:
        return digest_of(self._key)

    def matrix(self, params: Any) -> Any:
        """The weights (total, component). `params` may be traced."""
        matrix = self._totals.at(params[: self._own])
        for row, column in self._eliminated:
            matrix = _eliminated(matrix, row, column)
        return matrix[self._order]

    def start(self, params: Any, initial: Any) -> Any:
        """The `initial` state with the freed values in `params`, which may be rows, or traced."""
        return initial * ~self._freed.any(axis=1) + params[..., self._own :] @ self._freed.T

    def excess(self, state: Any, params: Any, initial: Any) -> Any:
        """How far each total is above its value at the `start`. It may be traced."""
        return self.matrix(params) @ (state - self.start(params, initial))

    def constrained(self, params: Any) -> Any:
        """The weights of the totals, and then a row for each held counter. It may be traced."""
        xp = np if isinstance(params, np.ndarray) else jnp
        return xp.concatenate([self.matrix(params), np.eye(len(self.held))[self.held]])

    def constraints(self, params: np.ndarray, initial: np.ndarray) -> Constraints | None:
        """The constraints on equilibria at rows of parameters, or None if there are none."""
        if not self:
            return None
        distinct, rows = np.unique(
            params[:, : self._own * self.varies], return_inverse=True, axis=0
        )
        shape = len(distinct), self.count + self.held.sum(), len(self.held)
        with np.errstate(all="ignore"):
            matrices = np.reshape([self.constrained(row) for row in distinct], shape)
        return Constraints(matrices[rows.ravel()], self.start(params, initial), self.counters)


def constraints_by_member(
    field: Field, starts: np.ndarray, params: np.ndarray
) -> Constraints | None:
    """The constraints on the equilibria of members, each with the totals of its own parameters."""
    totals, counters = totals_by_member(field, params), dependence_of(field).counters
    found = Constraints(totals[:, totals.any(axis=(0, 2))], starts, counters)
    if not counters.any():
        return found if found.matrix.size else None
    held = counters & ~found.pivoted(np.zeros(starts.shape, bool)).pivots
    still = (held[:, :, None] * np.eye(len(counters)))[:, counters]
    return found._replace(matrix=np.concatenate([found.matrix, still], axis=1))


def _eliminated(matrix: Any, row: int, column: int) -> Any:
    """The same totals, combined so that only this row holds that component."""
    factors = matrix[:, column] / matrix[row, column] * (np.arange(len(matrix)) != row)
    others = np.ones(matrix.shape)
    others[np.arange(len(matrix)) != row, column] = 0
    return (matrix - factors[:, None] * matrix[row]) * others
