"""Gaussian and Householder elimination on small dense matrices, mostly within `native` loops."""

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Stack, native
from jaxchain._backends.cpu.loops.translate import in_lanes
from jaxchain._backends.cpu.loops.values import LANES

# Rows are exchanged only for a pivot that is larger by this factor, which saves most exchanges.
_BETTER_PIVOT = 2.0
_MAX_COMPLEX = 12  # Unknowns. For more, LAPACK is quicker.


def padded(length: int) -> int:
    """The length of a row that holds so many entries, in whole vectors."""
    return (length + LANES - 1) // LANES * LANES


def complex_solutions(systems: np.ndarray) -> np.ndarray:
    """The solutions (system, 2 n) of complex systems [A b], which are not finite if A is singular.

    The `systems` are (system, n, n + 1, 2). Each real part is followed by its imaginary part.
    """
    count, n = systems.shape[:2]
    if n <= _MAX_COMPLEX:
        _solve_as_real(systems.reshape(count, n, -1), solutions := np.empty((count, 2 * n)))
        return solutions
    both = systems.view(complex)[..., 0]
    try:
        return np.linalg.solve(both[..., :-1], both[..., -1:]).view(float).reshape(count, -1)
    except np.linalg.LinAlgError:
        return np.full((count, 2 * n), np.nan)


@native
def _solve_as_real(systems: Stack, solutions: Matrix) -> None:
    size = solutions.shape[1]
    rows = np.empty((size, size + 1))
    for index in range(len(systems)):
        for i in range(0, size, 2):
            given = systems[index, i // 2]
            for j in range(0, size, 2):
                rows[i, j], rows[i, j + 1] = given[j], -given[j + 1]
                rows[i + 1, j], rows[i + 1, j + 1] = given[j + 1], given[j]
            rows[i, size], rows[i + 1, size] = given[size], given[size + 1]
        solve_by_elimination(rows, size, size + 1)
        for i in range(size):
            solutions[index, i] = rows[i, size]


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
        # Two rows at a time, which halves the loops and the loads of the pivot's row.
        for i in range(k + 1, size, 2):
            other = min(i + 1, size - 1)
            factor, second_factor = rows[i, k], rows[other, k]
            if np.any((factor != 0) | (second_factor != 0)):
                for j in range(k + 1, width):
                    pivot, upper, lower = rows[k, j], rows[i, j], rows[other, j]
                    rows[i, j], rows[other, j] = (
                        upper - factor * pivot,
                        lower - second_factor * pivot,
                    )
    # Four columns at a time, so that one sum need not wait for the last.
    for first in range(size, width, 4):
        second, third = min(first + 1, width - 1), min(first + 2, width - 1)
        fourth = min(first + 3, width - 1)
        for i in range(size - 2, -1, -1):
            a, b, c, d = rows[i, first], rows[i, second], rows[i, third], rows[i, fourth]
            for k in range(size - 1, i, -1):
                a -= rows[i, k] * rows[k, first]
                b -= rows[i, k] * rows[k, second]
                c -= rows[i, k] * rows[k, third]
                d -= rows[i, k] * rows[k, fourth]
            rows[i, first], rows[i, second], rows[i, third], rows[i, fourth] = a, b, c, d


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
