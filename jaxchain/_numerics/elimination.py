"""Gaussian and Householder elimination on small dense matrices, for use in `native` loops."""

import numpy as np

from jaxchain._backends.cpu.loops.translate import in_lanes
from jaxchain._backends.cpu.loops.values import LANES

# Rows are exchanged only for a pivot that is larger by this factor, which saves most exchanges.
_BETTER_PIVOT = 2.0


def padded(length: int) -> int:
    """The length of a row that holds so many entries, in whole vectors."""
    return (length + LANES - 1) // LANES * LANES


def solve_by_elimination(rows: np.ndarray, size: int, width: int) -> None:
    """Overwrites B in [A B] with the solution of A x = B, by Gaussian elimination with pivoting.

    A has `size` rows, and [A B] has `width` columns. The entries may be vectors, whose lanes are
    separate systems. The solution is not finite if A is singular.
    """
    for k in range(size):
        for i in range(k + 1, size):
            is_better = abs(rows[i, k]) > _BETTER_PIVOT * abs(rows[k, k])
            if np.any(is_better):
                for j in range(k, width):
                    upper, lower = rows[k, j], rows[i, j]
                    rows[k, j] = np.where(is_better, lower, upper)
                    rows[i, j] = np.where(is_better, upper, lower)
        inverse = 1 / rows[k, k]
        for j in range(k + 1, width):
            rows[k, j] *= inverse
        for i in range(k + 1, size):
            factor = rows[i, k]
            if np.any(factor != 0):
                for j in range(k + 1, width):
                    rows[i, j] -= factor * rows[k, j]
    # Three columns at a time, so that one sum need not wait for the last.
    for first in range(size, width, 3):
        second, third = min(first + 1, width - 1), min(first + 2, width - 1)
        for i in range(size - 2, -1, -1):
            a, b, c = rows[i, first], rows[i, second], rows[i, third]
            for k in range(size - 1, i, -1):
                a -= rows[i, k] * rows[k, first]
                b -= rows[i, k] * rows[k, second]
                c -= rows[i, k] * rows[k, third]
            rows[i, first], rows[i, second], rows[i, third] = a, b, c


def triangularise(rows: np.ndarray, height: int, columns: int, reflector: np.ndarray) -> None:
    """Makes the first `columns` of the first `height` rows upper triangular, by reflections.

    The rows must be `padded`. What is left below the diagonal is of no use. `reflector` is room
    for a column.
    """
    vectors = in_lanes(rows)
    for k in range(min(columns, height - 1)):
        largest, last = 0.0, k
        for i in range(k + 1, height):
            if rows[i, k] != 0:
                largest, last = max(largest, abs(rows[i, k])), i
        if last > k:
            unit, square = 1 / max(abs(rows[k, k]), largest), 0.0
            for i in range(k, last + 1):
                reflector[i] = unit * rows[i, k]
                square += reflector[i] * reflector[i]
            length = np.copysign(np.sqrt(square), reflector[k])
            reflector[k] += length
            weight = 1 / (length * reflector[k])
            for j in range(k // LANES, vectors.shape[1]):
                along = reflector[k] * vectors[k, j]
                for i in range(k + 1, last + 1):
                    along += reflector[i] * vectors[i, j]
                along *= weight
                for i in range(k, last + 1):
                    vectors[i, j] -= reflector[i] * along
