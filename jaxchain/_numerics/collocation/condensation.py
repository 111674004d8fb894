"""Solves each interval's collocation equations for its inner values, as AUTO does.

A `table` (point, n, column) holds the equation y' = constant + J y + B scalars at each Radau point,
as the columns [constant J B]. The result (interval, stage and component, column) gives y at those
points, as its coefficients of y at the interval's start, of the scalars, and of 1.
"""

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Stack, Vector, native
from jaxchain._backends.cpu.loops.translate import in_lanes
from jaxchain._backends.cpu.loops.values import LANES
from jaxchain._numerics.elimination import padded, solve_by_elimination

from .mesh import DIFFERENTIATION, STAGES

_MAX_BLOCK = 18  # Components. For more, LAPACK's blocked elimination is quicker.


def condensed(widths: np.ndarray, table: np.ndarray, cuts: tuple[int, ...]) -> np.ndarray:
    """The coefficients, in `padded` rows. Raises `LinAlgError` unless they are all finite.

    J is block lower triangular, and its blocks lie between the `cuts`.
    """
    _, size, columns = table.shape
    inner = np.empty((len(widths), STAGES * size, padded(columns)))
    if size <= _MAX_BLOCK or np.diff(cuts).max() <= _MAX_BLOCK:
        is_finite = _in_lanes(widths, table, DIFFERENTIATION, np.array(cuts, float), inner)
    else:
        inner[..., :columns], inner[..., columns:] = _by_lapack(widths, table), 0
        is_finite = bool(np.isfinite(inner).all())
    if not is_finite:
        raise np.linalg.LinAlgError
    return inner


def _by_lapack(widths: np.ndarray, table: np.ndarray) -> np.ndarray:
    count, size, stage = len(widths), table.shape[1], np.arange(STAGES)
    scaled = widths[:, None, None, None] * table.reshape(count, STAGES, size, -1)
    differentiation = DIFFERENTIATION[:, None, :, None] * np.eye(size)[:, None]
    matrix = np.empty((count, *differentiation.shape))
    matrix[:] = differentiation
    matrix[:, stage, :, stage] -= scaled[..., 1 : 1 + size].swapaxes(0, 1)
    known = np.roll(scaled, -1, axis=3)
    known[..., :size] = differentiation.sum(axis=2)
    rows = STAGES * size
    return np.linalg.solve(matrix.reshape(-1, rows, rows), known.reshape(count, rows, -1))


@native
def _in_lanes(
    widths: Vector, table: Stack, differentiation: Matrix, cuts: Vector, inner: Stack
) -> bool:
    """Fills in `inner`, with an interval in each lane, and returns whether it is finite."""
    count, (points, size, columns) = len(widths), table.shape
    assert points == STAGES * count and cuts[len(cuts) - 1] == size
    scaled = np.empty((STAGES, size, columns, LANES))
    solved, padded_rows = np.zeros((STAGES, size, inner.shape[2], LANES)), in_lanes(inner)
    largest, lengths = 0, np.empty(LANES)
    for block in range(len(cuts) - 1):
        largest = max(largest, STAGES * int(cuts[block + 1] - cuts[block]))
    rows = np.empty((largest, largest + columns, LANES))
    for first in range(0, count, LANES):
        for lane in range(LANES):
            lengths[lane] = widths[min(first + lane, count - 1)]
        for stage in range(STAGES):
            for i in range(size):
                for j in range(columns):
                    for lane in range(LANES):
                        point = STAGES * min(first + lane, count - 1) + stage
                        scaled[stage, i, j, lane] = lengths[lane] * table[point, i, j]
        for block in range(len(cuts) - 1):
            low, high = int(cuts[block]), int(cuts[block + 1])
            if not _solve_block(scaled, differentiation, low, high, rows, solved):
                return False
        for stage in range(STAGES):
            for i in range(size):
                for lane in range(min(LANES, count - first)):
                    row = padded_rows[first + lane, size * stage + i]
                    for j in range(len(row)):
                        for k in range(LANES):
                            row[j, k] = solved[stage, i, LANES * j + k, lane]
    return True


def _solve_block(
    scaled: np.ndarray,
    differentiation: np.ndarray,
    low: int,
    high: int,
    rows: np.ndarray,
    solved: np.ndarray,
) -> np.bool_:
    """Solves for the components from `low` to `high`, given the earlier ones.

    It returns whether they are finite.
    """
    size, columns, unknowns = scaled.shape[1], scaled.shape[2], STAGES * (high - low)
    for i in range(low, high):
        for stage in range(STAGES):
            row, given = rows[STAGES * (i - low) + stage], scaled[stage, i]
            for j in range(unknowns + size):
                row[j] = 0.0
            for j in range(size + 1, columns):
                row[unknowns + j - 1] = given[j]
            row[unknowns + columns - 1] = given[0]
            for other in range(STAGES):
                row[STAGES * (i - low) + other] = differentiation[stage, other]
                row[unknowns + i] += differentiation[stage, other]
            for k in range(low, high):
                row[STAGES * (k - low) + stage] -= given[1 + k]
            for k in range(low):
                for j in range(columns):
                    row[unknowns + j] += given[1 + k] * solved[stage, k, j]
    solve_by_elimination(rows, unknowns, unknowns + columns)
    is_finite = abs(rows[0, unknowns]) < np.inf
    for i in range(low, high):
        for stage in range(STAGES):
            for j in range(columns):
                solved[stage, i, j] = rows[STAGES * (i - low) + stage, unknowns + j]
                is_finite &= abs(solved[stage, i, j]) < np.inf
    return np.all(is_finite)
