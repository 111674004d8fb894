"""Eigenvalues of small matrices by Francis's QR algorithm, without the cost of a call of LAPACK.

As in LAPACK, each is accurate to the rounding of the balanced matrix's largest entry. One that a
permutation isolates on the diagonal is exact.
"""

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Stack, Vector, native
from jaxchain._backends.cpu.loops.values import LANES

_MAX_SIZE = 150  # Beyond it, LAPACK is quicker.
_ROUNDING = 2.0**-53
# Sweeps for one eigenvalue. After every few, an arbitrary shift breaks any symmetry that stalls it.
_MAX_SWEEPS, _PATIENCE = 40, 10


def quick_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """The complex eigenvalues (matrix, n) of finite matrices, in no order."""
    values = np.empty(matrices.shape[:2], complex)
    if matrices.shape[1] <= _MAX_SIZE and _each(matrices, values.view(float)):
        return values
    return np.linalg.eigvals(matrices).astype(complex)


def neighbouring_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """`quick_eigenvalues` for up to four matrices that are nearly equal, in the time of one.

    As long as they split at the same places, each has a lane of the same instructions.
    """
    values = np.empty(matrices.shape[:2], complex)
    if matrices.shape[1] > _MAX_SIZE:
        return quick_eigenvalues(matrices)
    if left := _together(matrices, values.view(float), reduced := np.empty(matrices.shape)):
        values[:, :left] = quick_eigenvalues(reduced[:, :left, :left])
    return values


def balancing_units(matrix: np.ndarray) -> np.ndarray:
    """The powers of two in which a finite matrix's rows and columns are of like size."""
    _balance(matrix, units := np.empty(len(matrix)))
    return units


@native
def _each(matrices: Stack, values: Matrix) -> bool:
    order = np.empty(matrices.shape[1])
    for m in range(len(matrices)):
        n = _isolate(matrices, m, m + 1, order, values)
        h, work, units = np.empty((n, n)), np.empty((2, n)), np.empty(n)
        _gather(matrices[m], order, h)
        largest = _balance(h, units)
        for i in range(n):
            for j in range(n):
                h[i, j] *= units[j] / (units[i] * largest)
        _hessenberg(h, work[0], work[1])
        if _iterate(h, values[m], _MAX_SWEEPS) > 0:
            return False
        for k in range(2 * n):
            values[m, k] *= largest
    return True


@native
def _together(matrices: Stack, values: Matrix, reduced: Stack) -> int:
    """Fills in the last values. It returns how many are left, in the first rows of `reduced`."""
    count, order = len(matrices), np.empty(matrices.shape[1])
    assert count > 0 and count <= LANES
    n = _isolate(matrices, 0, count, order, values)
    h, found = np.empty((n, n, LANES)), np.empty((2 * n, LANES))
    work, first, units = np.empty((2, n, LANES)), np.empty((n, n)), np.empty(n)
    _gather(matrices[0], order, first)
    largest = _balance(first, units)
    for i in range(n):
        for j in range(n):
            factor, row, column = units[j] / (units[i] * largest), int(order[i]), int(order[j])
            for lane in range(LANES):
                h[i, j, lane] = factor * matrices[min(lane, count - 1), row, column]
    _hessenberg(h, work[0], work[1])
    left = _iterate(h, found, _PATIENCE - 1)
    for m in range(count):
        for k in range(2 * left, 2 * n):
            values[m, k] = largest * found[k, m]
        for i in range(left):
            for j in range(left):
                reduced[m, i, j] = largest * h[i, j, m]
    return left


def _isolate(
    matrices: np.ndarray, low: int, high: int, order: np.ndarray, values: np.ndarray
) -> int:
    """Sets aside each component that acts on no other, or that no other acts on, in all the
    matrices from `low` to `high`. Its diagonal entry is an eigenvalue, and goes at the end.

    It returns how many components are left, whose numbers come first in `order`.
    """
    n, place = len(order), 0
    for k in range(n):
        order[k] = k
    while place < n:
        i, is_driven, drives = int(order[place]), False, False
        for k in range(n):
            j = int(order[k])
            for m in range(low, high):
                is_driven |= j != i and matrices[m, i, j] != 0
                drives |= j != i and matrices[m, j, i] != 0
            if is_driven and drives:
                break
        if is_driven and drives:
            place += 1
        else:
            n -= 1
            for k in range(place, n):
                order[k] = order[k + 1]
            for m in range(low, high):
                values[m, 2 * n], values[m, 2 * n + 1] = matrices[m, i, i], 0.0
            place = 0
    return n


def _gather(matrix: np.ndarray, order: np.ndarray, part: np.ndarray) -> None:
    for i in range(len(part)):
        for j in range(len(part)):
            part[i, j] = matrix[int(order[i]), int(order[j])]


@native
def _balance(matrix: Matrix, units: Vector) -> float:
    """Fills in the `balancing_units`, by the iteration of Parlett and Reinsch.

    It returns a power of two that is near the largest entry in those units.
    """
    n, has_changed, largest = len(matrix), True, 0.0
    for i in range(n):
        units[i] = 1.0
    for _ in range(_MAX_SWEEPS):
        has_changed, largest = False, 0.0
        for i in range(n):
            row, column, factor = 0.0, 0.0, 1.0
            for j in range(n):
                if j != i and (matrix[i, j] != 0 or matrix[j, i] != 0):
                    row += abs(matrix[i, j]) * (units[j] / units[i])
                    column += abs(matrix[j, i]) * (units[i] / units[j])
            # With the diagonal, so that a coupling that is slight already is left alone.
            row, column = row + abs(matrix[i, i]), column + abs(matrix[i, i])
            largest = max(largest, row)
            if row > 0 and column > 0 and row + column < np.inf:
                while row > 4 * column * factor * factor:
                    factor *= 2
                while column * factor * factor > 4 * row:
                    factor /= 2
                units[i] *= factor
                has_changed |= factor != 1
        if not has_changed:
            break
    power = 1.0
    while power < largest and power < 1e300:
        power *= 2
    while power > 2 * largest and largest > 1e-300:
        power /= 2
    return power


def _hessenberg(h: np.ndarray, v: np.ndarray, sums: np.ndarray) -> None:
    """Reduces a matrix to Hessenberg form by Householder reflections."""
    n = len(h)
    for k in range(n - 2):
        last = n - 1
        while last > k + 1 and np.all(h[last, k] == 0):
            last -= 1
        if last > k + 1:
            square = h[k + 1, k] * h[k + 1, k]
            for i in range(k + 2, last + 1):
                square += h[i, k] * h[i, k]
                v[i], h[i, k] = h[i, k], 0.0
            length = np.copysign(np.sqrt(square), h[k + 1, k])
            v[k + 1], h[k + 1, k] = h[k + 1, k] + length, -length
            weight = np.where(square > 0, 1 / (length * v[k + 1]), 0.0)
            for j in range(k + 1, n):
                sums[j] = 0.0
            for i in range(k + 1, last + 1):
                factor = weight * v[i]
                for j in range(k + 1, n):
                    sums[j] += factor * h[i, j]
            for i in range(k + 1, last + 1):
                factor = v[i]
                for j in range(k + 1, n):
                    h[i, j] -= factor * sums[j]
            # Two rows at a time, so that one sum need not wait for the last.
            for i in range(0, n, 2):
                other = min(i + 1, n - 1)
                first, second = h[i, last] * v[last], h[other, last] * v[last]
                for j in range(k + 1, last):
                    first += h[i, j] * v[j]
                    second += h[other, j] * v[j]
                first, second = weight * first, weight * second
                for j in range(k + 1, last + 1):
                    h[i, j], h[other, j] = h[i, j] - first * v[j], h[other, j] - second * v[j]


def _iterate(h: np.ndarray, found: np.ndarray, max_sweeps: int) -> int:
    """Fills in real and imaginary parts from the end, and returns how many have not converged."""
    high, sweeps = len(h) - 1, 0
    while high >= 0:
        low = high
        while low > 0:
            beside = abs(h[low - 1, low - 1]) + abs(h[low, low]) + 1e-3
            if np.all(abs(h[low, low - 1]) <= _ROUNDING * beside):
                h[low, low - 1] = 0.0
                break
            low -= 1
        if low == high:
            found[2 * high], found[2 * high + 1] = h[high, high], 0.0
            high, sweeps = high - 1, 0
        elif low == high - 1:
            _pair(h, low, found)
            high, sweeps = high - 2, 0
        elif sweeps == max_sweeps:
            break
        else:
            sweeps += 1
            _sweep(h, low, high, sweeps % _PATIENCE == 0)
    return high + 1


def _pair(h: np.ndarray, k: int, found: np.ndarray) -> None:
    """Fills in the eigenvalues of the two rows from k on."""
    half, product, corner = (
        (h[k, k] - h[k + 1, k + 1]) / 2,
        h[k, k + 1] * h[k + 1, k],
        h[k + 1, k + 1],
    )
    square = half * half + product
    root = np.sqrt(abs(square))
    far = half + np.copysign(root, half)
    near = np.where(far != 0, -product / far, 0.0)
    found[2 * k] = corner + np.where(square < 0, half, far)
    found[2 * k + 2] = corner + np.where(square < 0, half, near)
    found[2 * k + 1] = np.where(square < 0, root, 0.0)
    found[2 * k + 3] = np.where(square < 0, -root, 0.0)


def _sweep(h: np.ndarray, low: int, high: int, is_stalled: bool) -> None:
    """One double-shift QR step on the rows from `low` to `high`, by chasing a bulge down them."""
    a, d, product = h[high - 1, high - 1], h[high, high], h[high, high - 1] * h[high - 1, high]
    if is_stalled:
        size = abs(h[high, high - 1]) + abs(h[high - 1, high - 2])
        a, d, product = d + 0.7 * size, d + 0.7 * size, -0.5 * size * size
    top, below = h[low, low], h[low + 1, low]
    x = (top - a) * (top - d) - product + h[low, low + 1] * below
    y, z = below * ((top - a) + (h[low + 1, low + 1] - d)), below * h[low + 2, low + 1]
    for k in range(low, high):
        # The last reflection has two rows. It takes the second twice, with no weight at first.
        third = min(k + 2, high)
        if k > low:
            x, y, z = h[k, k - 1], h[k + 1, k - 1], h[third, k - 1] * (1.0 if k + 1 < high else 0.0)
        square = x * x + y * y + z * z
        length = np.copysign(np.sqrt(square), x)
        if k > low:
            h[k, k - 1], h[k + 1, k - 1], h[third, k - 1] = -length, 0.0, 0.0
        inverse = np.where(square > 0, 1 / (x + length), 0.0)
        weight = np.where(square > 0, (x + length) / length, 0.0)
        y, z = y * inverse, z * inverse
        for j in range(k, high + 1):
            p, q, r = h[k, j], h[k + 1, j], h[third, j]
            along = weight * (p + y * q + z * r)
            h[third, j], h[k + 1, j], h[k, j] = r - z * along, q - y * along, p - along
        for i in range(low, min(k + 3, high) + 1):
            p, q, r = h[i, k], h[i, k + 1], h[i, third]
            along = weight * (p + y * q + z * r)
            h[i, third], h[i, k + 1], h[i, k] = r - z * along, q - y * along, p - along
