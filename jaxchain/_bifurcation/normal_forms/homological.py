"""The normal form on the centre manifold, to any order, for simple eigenvalues on the axis.

With x = H(w) and w' = L w + G(w), each monomial of DH (L w + G) = f(H) is a linear equation for
one coefficient of H and at most one of G (Coullet and Spiegel, SIAM J. Appl. Math. 43, 1983).
The resonant terms of H are taken orthogonal to the adjoint eigenvectors.

The terms of f(H) come from derivatives along real paths s -> H(s w), fitted over many w. So the
field never sees a complex number, and no tensor of derivatives is formed.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .modes import adjoints

Powers = tuple[int, ...]
_NOISE = 1e-10  # Of the terms that a coefficient is made from. What is left below this is rounding.


def normal_terms(
    derivatives: Callable[[np.ndarray], np.ndarray],
    jacobian: np.ndarray,
    null_vector: np.ndarray | None,
    pairs: Sequence[tuple[float, np.ndarray]],
    order: int,
) -> dict[tuple[int, Powers], complex]:
    """The coefficient of each resonant monomial in the equation of each coordinate.

    The coordinates are that of `null_vector`, if any, and then z and its conjugate for each
    (frequency, eigenvector), all of length 1. `derivatives` takes those of paths (path, order,
    component), from order 1. A real or imaginary part that is lost in rounding is exactly zero.
    """
    zeros = int(null_vector is not None)
    columns = [] if null_vector is None else [null_vector]
    vectors = np.array(columns + [v for _, q in pairs for v in (q, q.conj())], complex)
    eigenvalues = np.array([0] * zeros + [s * 1j * omega for omega, _ in pairs for s in (1, -1)])
    count, n = vectors.shape
    left = adjoints(np.broadcast_to(jacobian, (count, n, n)), eigenvalues, vectors)
    units = [tuple(row) for row in np.eye(count, dtype=int).tolist()]
    samples = _samples(zeros, len(pairs), 3 * len(_monomials(count, order)))

    def harmonic(powers: Powers) -> Powers:
        return tuple(powers[k] - powers[k + 1] for k in range(zeros, count, 2))

    def values_of(monomials: list[Powers], points: np.ndarray) -> np.ndarray:
        return (points[:, None, :] ** np.array(monomials)).prod(axis=2)

    resonant = {harmonic(unit): index for index, unit in enumerate(units)}
    manifold = dict(zip(units, vectors, strict=True))
    terms: dict[tuple[int, Powers], complex] = {}
    paths = np.zeros((len(samples), max(order, 3), n))
    for degree in range(2, order + 1):
        lower, monomials = _monomials(count, degree - 1), _monomials(count, degree)
        on_manifold = values_of(lower, samples) @ [manifold[powers] for powers in lower]
        paths[:, degree - 2] = math.factorial(degree - 1) * on_manifold.real
        along = derivatives(paths)
        forcing = along[:, degree - 1] / math.factorial(degree)
        # An error in the point's place lets the cubic terms into the quadratic ones.
        largest = np.maximum(abs(forcing), np.nan_to_num(abs(along[:, 2]), posinf=0) / 6).max(0)
        fitted = np.linalg.pinv(values_of(monomials, samples)) @ forcing
        for powers, rest in zip(monomials, fitted, strict=True):
            for (index, inner), coefficient in terms.items():
                outer = tuple(
                    a - b + c for a, b, c in zip(powers, inner, units[index], strict=True)
                )
                if sum(outer) > 1 and outer in manifold:
                    rest -= outer[index] * coefficient * manifold[outer]
            matrix = (eigenvalues @ powers) * np.eye(n) - jacobian
            index = resonant.get(harmonic(powers), -1)
            if index < 0:
                manifold[powers] = np.linalg.solve(matrix, rest)
                continue
            bordered = np.block([[matrix, vectors[index, :, None]], [left[index], 0]])
            *shift, coefficient = np.linalg.solve(bordered, np.append(rest, 0))
            manifold[powers] = np.array(shift)
            noise = _NOISE * (abs(left[index]) @ largest)
            terms[index, powers] = _cleaned(coefficient, noise if degree < 4 else 0)
    return terms


def _cleaned(value: complex, noise: float) -> complex:
    return complex(*(0.0 if abs(part) <= noise else part for part in (value.real, value.imag)))


def _monomials(count: int, degree: int) -> list[Powers]:
    """The powers of every monomial of this degree in `count` variables."""
    choices = itertools.combinations_with_replacement(range(count), degree)
    return [tuple(choice.count(index) for index in range(count)) for choice in choices]


def _samples(zeros: int, pairs: int, count: int) -> np.ndarray:
    """Points on the unit sphere at which H is real."""
    real = np.random.default_rng(0).standard_normal((count, zeros + 2 * pairs))
    real /= np.linalg.norm(real, axis=1, keepdims=True)
    z = real[:, zeros::2] + 1j * real[:, zeros + 1 :: 2]
    return np.column_stack([real[:, :zeros], np.stack([z, z.conj()], axis=2).reshape(count, -1)])
