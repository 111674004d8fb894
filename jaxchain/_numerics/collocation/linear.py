"""The linearised collocation equations, solved in time proportional to the number of intervals."""

from typing import NamedTuple, Self

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Stack, Vector, native
from jaxchain._backends.cpu.loops.translate import in_lanes
from jaxchain._backends.cpu.loops.values import LANES
from jaxchain._numerics.elimination import padded, solve_by_elimination, triangularise

from .condensation import condensed
from .mesh import STAGES, Mesh


class BoundaryConditions(NamedTuple):
    """Boundary or integral conditions: their values, and their derivatives with a row for each."""

    values: np.ndarray  # (row,)
    by_scalars: np.ndarray  # (row, scalar)
    by_profile: np.ndarray  # (row, point, component), at every point or only at the two ends

    @classmethod
    def zeros(cls, rows: int, scalars: int, profile: np.ndarray) -> "BoundaryConditions":
        return cls(np.zeros(rows), np.zeros((rows, scalars)), np.zeros((rows, *profile.shape)))


class CondensedSystem:
    """The collocation equations of y' = jacobian y + forcing (scalars, 1), condensed as in AUTO.

    `jacobian` (point, n, n) and `forcing` (point, n, scalars + 1) are given at each Radau point.
    Each interval is solved on its own, in terms of y at its start and of (scalars, 1). It raises
    `LinAlgError` where the equations are singular or not finite.
    """

    def __init__(self, mesh: Mesh, jacobian: np.ndarray, forcing: np.ndarray | None = None) -> None:
        forcing = np.zeros((*jacobian.shape[:2], 1)) if forcing is None else forcing
        table = np.concatenate([forcing[..., -1:], jacobian, forcing[..., :-1]], axis=2)
        self._condense(mesh, table, (0, table.shape[1]))

    @classmethod
    def of_table(cls, mesh: Mesh, table: np.ndarray, cuts: tuple[int, ...]) -> Self:
        """The system of the arguments that `condensed` takes."""
        system = cls.__new__(cls)
        system._condense(mesh, table, cuts)
        return system

    def _condense(self, mesh: Mesh, table: np.ndarray, cuts: tuple[int, ...]) -> None:
        self._size, self._scalars = table.shape[1], table.shape[2] - table.shape[1] - 1
        self.inner = condensed(mesh.widths, table, cuts)

    @property
    def transitions(self) -> np.ndarray:
        """The matrices that carry y across each interval."""
        return self.inner[:, -self._size :, : self._size]

    def solve(self, *conditions: BoundaryConditions, tangent: bool = False) -> np.ndarray:
        """The scalars and the profile that make the conditions zero, as one row. With `tangent`,
        a second row solves the unforced equations with the last condition at 1."""
        inner, size, scalars, row = self.inner, self._size, self._scalars, 0
        on_intervals = np.zeros((len(inner), size + scalars, inner.shape[2]))
        for values, by_scalars, by_profile in conditions:
            _substitute(values, by_scalars, by_profile, inner, row, on_intervals)
            row += len(values)
        assert row == size + scalars, "There must be as many conditions as unknowns."
        found = np.empty((2, scalars + size + len(inner) * inner.shape[1]))
        if not _solve_chain(inner, on_intervals, found):
            raise np.linalg.LinAlgError
        return found[: 1 + tangent]


@native
def _substitute(
    values: Vector,
    by_scalars: Matrix,
    by_profile: Stack,
    inner: Stack,
    first_row: int,
    on_intervals: Stack,
) -> None:
    """Writes conditions as sums over the intervals, each with the columns of `inner`."""
    (rows, points, size), count, scalars = by_profile.shape, len(inner), by_scalars.shape[1]
    assert points == 2 or points == STAGES * count + 1
    assert first_row + rows <= size + scalars and size + scalars == on_intervals.shape[1]
    assert STAGES * size == inner.shape[1] and rows == len(values) and rows == len(by_scalars)
    terms, sums, weights = in_lanes(inner), in_lanes(on_intervals), np.empty(STAGES)
    for row in range(rows):
        at_start = on_intervals[0, first_row + row]
        for i in range(size):
            at_start[i] = by_profile[row, 0, i]
        for k in range(scalars):
            at_start[size + k] = by_scalars[row, k]
        at_start[size + scalars] = values[row]
        for interval in range(0 if points > 2 else count - 1, count):
            for i in range(size):
                total = 0.0
                for k in range(STAGES):
                    weights[k] = by_profile[row, STAGES * interval + 1 + k if points > 2 else 1, i]
                    weights[k] = weights[k] if points > 2 or k == STAGES - 1 else 0.0
                    total += abs(weights[k])
                if total != 0:
                    for j in range(terms.shape[2]):
                        part = sums[interval, first_row + row, j]
                        for k in range(STAGES):
                            part += weights[k] * terms[interval, size * k + i, j]
                        sums[interval, first_row + row, j] = part


@native
def _solve_chain(inner: Stack, on_intervals: Stack, found: Matrix) -> bool:
    """Fills in both rows of the solution, and returns whether they are finite.

    The edges are eliminated in turn by QR factorisations, which stay stable whatever grows or
    decays along the chain (Wright, SIAM J. Sci. Stat. Comput. 13, 1992). The `rows` are what the
    earlier intervals say of this edge, this interval's equations, and the conditions. Their columns
    are y at this edge, at the next and at 0, and then (scalars, 1).
    """
    count, size, conditions = len(inner), inner.shape[1] // STAGES, on_intervals.shape[1]
    rest, height = conditions - size + 1, 2 * size + conditions
    width, last = padded(3 * size + rest), (STAGES - 1) * size
    rows, uppers = np.zeros((height, width)), np.empty((count, size, width))
    vectors, kept, reflector = in_lanes(rows), in_lanes(uppers), np.empty(2 * size)
    for interval in range(count):
        start = 0 if interval > 0 else 2 * size
        for i in range(size):
            for j in range(width // LANES):
                vectors[size + i, j] = 0.0
            rows[size + i, size + i] = -1.0
            _add_terms(rows[size + i], inner[interval, last + i], start, size, rest)
        for i in range(conditions):
            _add_terms(rows[2 * size + i], on_intervals[interval, i], start, size, rest)
        if interval > 0:
            triangularise(rows, 2 * size, size, reflector)
            for k in range(size):
                inverse = 1 / rows[k, k]
                for j in range(k // LANES, width // LANES):
                    kept[interval, k, j] = inverse * vectors[k, j]
                for i in range(2 * size, height):
                    factor = rows[i, k]
                    if factor != 0:
                        for j in range(k // LANES, width // LANES):
                            vectors[i, j] -= factor * kept[interval, k, j]
        for i in range(size, height):
            for j in range(size):
                rows[i, j], rows[i, size + j] = rows[i, size + j], 0.0
        for i in range(size):
            for j in range(width // LANES):
                vectors[i, j] = vectors[size + i, j]

    unknowns = size + conditions
    ends = np.zeros((unknowns, unknowns + 2))
    for i in range(unknowns):
        for j in range(unknowns):
            ends[i, j] = rows[size + i, j if j < size else size + j]
        ends[i, unknowns] = -rows[size + i, size + unknowns]
    ends[unknowns - 1, unknowns + 1] = 1.0
    solve_by_elimination(ends, unknowns, unknowns + 2)
    return _back_substitute(inner, uppers, ends, found)


def _add_terms(row: np.ndarray, terms: np.ndarray, start: int, size: int, rest: int) -> None:
    """Adds an interval's coefficients to a row in which its first edge is at the column `start`."""
    for j in range(size):
        row[start + j] += terms[j]
    for j in range(rest):
        row[3 * size + j] += terms[size + j]


def _back_substitute(
    inner: np.ndarray, uppers: np.ndarray, ends: np.ndarray, found: np.ndarray
) -> bool:
    """Fills in the solutions from their values at the ends, and returns whether all is finite."""
    (count, size, width), unknowns = uppers.shape, len(ends)
    scalars, known, total = unknowns - 2 * size, np.zeros((2, width)), 0.0
    for side in range(2):
        for j in range(unknowns):
            known[side, size + j] = ends[j, unknowns + side]
        for j in range(scalars):
            found[side, j] = known[side, 3 * size + j]
        for j in range(size):
            found[side, scalars + j] = known[side, 2 * size + j]
    known[0, size + unknowns] = 1.0
    for interval in range(count - 1, -1, -1):
        for k in range(size - 1, -1, -1):
            step, tangent = known[0, 2 * size + k], known[1, 2 * size + k]
            if interval > 0:
                step, tangent = 0.0, 0.0
                for j in range(size + unknowns, k, -1):
                    step -= uppers[interval, k, j] * known[0, j]
                    tangent -= uppers[interval, k, j] * known[1, j]
            known[0, k], known[1, k] = step, tangent
        for i in range(STAGES * size):
            terms = inner[interval, i]
            step, tangent = terms[size + scalars], 0.0
            for j in range(size):
                step += terms[j] * known[0, j]
                tangent += terms[j] * known[1, j]
            for j in range(scalars):
                step += terms[size + j] * known[0, 3 * size + j]
                tangent += terms[size + j] * known[1, 3 * size + j]
            place = scalars + size * (1 + STAGES * interval) + i
            found[0, place], found[1, place] = step, tangent
            total += abs(step) + abs(tangent)
        for k in range(size):
            known[0, size + k], known[1, size + k] = known[0, k], known[1, k]
    return total < np.inf
