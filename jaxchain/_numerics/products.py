"""Eigenvalues of a long product of matrices, each to its own relative accuracy."""

import functools
import math
from typing import Any

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Stack, Vector, native

from .elimination import padded, triangularise
from .francis import quick_eigenvalues

_SPREAD = 9.0  # An eigenvalue within exp(9) of a matrix's size keeps 12 digits.
# A block below the diagonal that is this small is rounding, so the eigenvalues split there.
_SEPARATED = 1e-12
_MOST_SWEEPS = 40  # Groups that have not split by then are multiplied out as they are.
_PARALLEL = 1e-15  # The square of an angle between rows that is lost in rounding.


def log_eigenvalues(factors: np.ndarray) -> np.ndarray:
    """The complex logarithms of the eigenvalues of factors[-1] @ ... @ factors[0], greatest first.

    `factors` is (factor, n, n). Logarithms cannot overflow.
    """
    size = factors.shape[1]
    if size == 0:
        return np.empty(0, complex)
    if size > 2:
        logs, is_safe = _explicit(factors)
        return logs if is_safe else _by_orthogonal_iteration(_paired(_paired(factors)))
    determinants = np.empty(len(factors))
    sign = _determinants(factors, determinants)
    total = float(np.log(determinants).sum()) if sign else -1e300
    if size == 1:
        return np.array([complex(total, np.pi * (sign < 0))])
    # The trace of the product is accurate, and the determinant is that of the factors.
    product, growth = _product(factors)
    unit = max(growth, total / 2)
    half = float(product[0, 0] + product[1, 1]) / 2 * math.exp(growth - unit)
    square = half**2 - sign * math.exp(total - 2 * unit)
    if square < 0:
        return total / 2 + 1j * math.atan2(math.sqrt(-square), half) * np.array([1, -1])
    greater = unit + math.log(abs(half) + math.sqrt(square) + 1e-300)
    angles = math.pi * (half < 0), math.pi * ((half < 0) != (sign < 0))
    return np.array([complex(greater, angles[0]), complex(total - greater, angles[1])])


@native
def _determinants(factors: Stack, moduli: Vector) -> float:
    """Fills in the moduli of the determinants of matrices of size 1 or 2, and returns the sign of
    their product."""
    sign = 1.0
    for k in range(len(factors)):
        value = factors[k, 0, 0]
        if factors.shape[1] == 2:
            value = value * factors[k, 1, 1] - factors[k, 0, 1] * factors[k, 1, 0]
        moduli[k] = abs(value)
        sign *= np.copysign(1.0, value) if value != 0 else 0.0
    return sign


def _paired(factors: np.ndarray) -> np.ndarray:
    pairs = factors[1::2] @ factors[:-1:2]
    return np.concatenate([pairs, factors[-1:]]) if len(factors) % 2 else pairs


def _product(factors: np.ndarray) -> tuple[np.ndarray, float]:
    """The product scaled to entries of at most 1, and the logarithm of the factor taken out."""
    product, sizes = np.eye(factors.shape[1]), np.empty(len(factors))
    _multiply(factors, product, sizes)
    return product, float(np.log(sizes).sum())


@native
def _multiply(factors: Stack, product: Matrix, sizes: Vector) -> None:
    """Multiplies `product` by each factor from the left, and each time divides it by its size."""
    n = len(product)
    new = np.empty((n, n))
    for index in range(len(factors)):
        largest = 1e-300
        for i in range(n):
            for j in range(n):
                new[i, j] = 0.0
            for k in range(n):
                for j in range(n):
                    new[i, j] += factors[index, i, k] * product[k, j]
            for j in range(n):
                largest = max(abs(new[i, j]), largest)
        sizes[index] = largest
        for i in range(n):
            for j in range(n):
                product[i, j] = new[i, j] * (1 / largest)


def _explicit(factors: np.ndarray) -> tuple[np.ndarray, bool]:
    """The log-eigenvalues of the explicit product, and whether the smallest has kept its digits."""
    product, growth = _product(factors)
    [values] = quick_eigenvalues(product[None])
    logs = _sorted(np.log(abs(values) + 1e-300) + 1j * np.angle(values))
    return growth + logs, bool(logs[-1].real > -_SPREAD)


def _sorted(logs: np.ndarray) -> np.ndarray:
    return np.sort(logs)[::-1]


def _by_orthogonal_iteration(factors: np.ndarray) -> np.ndarray:
    """The log-eigenvalues by orthogonal iteration round the product (a periodic Schur form).

    That makes every factor triangular, until the basis comes back to itself but for rotations
    within groups of eigenvalues of like size.
    """
    size = factors.shape[1]
    basis, uppers = _generic_basis(size).copy(), np.zeros(factors.shape)
    for _ in range(_MOST_SWEEPS):
        start = basis.copy()
        _sweep(factors, basis, uppers)
        rotation = start @ basis.T
        cuts = [cut for cut in range(1, size) if abs(rotation[cut:, :cut]).max() < _SEPARATED]
        chain = np.concatenate([uppers, rotation[None]])
        groups = [
            _explicit(chain[:, low:high, low:high])
            for low, high in zip([0, *cuts], [*cuts, size], strict=True)
        ]
        if all(is_safe for _, is_safe in groups):
            break
    return _sorted(np.concatenate([logs for logs, _ in groups]))


@functools.cache
def _generic_basis(size: int) -> np.ndarray:
    """The rows of an orthogonal matrix in general position."""
    return np.linalg.qr(np.cos(np.outer(np.arange(1, size + 1), np.arange(size) + 0.37)))[0].T


@native
def _sweep(factors: Stack, basis: Matrix, uppers: Stack) -> None:
    """Carries the rows of `basis` through each factor, and fills in the triangular factors."""
    n = len(basis)
    rows, reflector = np.zeros((n, padded(2 * n))), np.empty(n)
    for index in range(len(factors)):
        for i in range(n):
            for j in range(n):
                entry = 0.0
                for k in range(n):
                    entry += factors[index, i, k] * basis[j, k]
                rows[i, j], rows[i, n + j] = entry, 1.0 if i == j else 0.0
        triangularise(rows, n, n, reflector)
        for i in range(n):
            for j in range(n):
                basis[i, j], uppers[index, i, j] = rows[i, n + j], rows[i, j] if j >= i else 0.0


def frames_along(vectors: Any) -> Any:
    """For each row of (row, k, n), an orthogonal matrix whose first columns span its first vectors.

    The other n - k columns are a basis of the rest. The rows may be traced.
    """
    xp = vectors.__array_namespace__()
    frames = householder_reflectors(vectors[:, 0])
    for k in range(1, vectors.shape[1]):
        rest = frames[:, :, k:]
        turned = rest @ householder_reflectors((vectors[:, k : k + 1] @ rest)[:, 0])
        frames = xp.concatenate([frames[:, :, :k], turned], axis=2)
    return frames


def right_inverse(rows: Any) -> Any:
    """The least-norm right inverse (..., n, k) of rows (..., k, n), which may be traced.

    It stays finite where they become parallel, or vanish.
    """
    xp = rows.__array_namespace__()
    sizes = abs(rows).max(axis=-1, keepdims=True) + 1e-300
    rows = rows / sizes
    gram = rows @ rows.mT + _PARALLEL * xp.eye(rows.shape[-2])
    # Gauss-Jordan elimination, which needs no pivoting here, and traces to plain arithmetic.
    both, count = xp.concatenate([gram, rows], axis=-1), rows.shape[-2]
    for k in range(count):
        pivot_row = both[..., k : k + 1, :] / both[..., k : k + 1, k : k + 1]
        is_pivot = np.arange(count)[:, None] == k
        both = xp.where(is_pivot, pivot_row, both - both[..., k : k + 1] * pivot_row)
    return (both[..., count:] / sizes).mT


def householder_reflectors(vectors: Any) -> Any:
    """For each row, the Householder matrix that reflects it onto the first axis: (row, n, n).

    The rows may be traced.
    """
    xp = vectors.__array_namespace__()
    axes = xp.eye(vectors.shape[1])
    normals = vectors / (xp.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
    normals = normals + xp.where(xp.signbit(normals[:, :1]), -1, 1) * axes[0]
    return axes - normals[:, :, None] * (normals / abs(normals[:, :1]))[:, None]
