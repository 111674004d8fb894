"""Eigenvalues of stacks of small matrices."""

from typing import Any

import numpy as np

from .francis import quick_eigenvalues
from .generic import generic_numbers

_OWN_ROUNDING = 1e-13  # Of an eigenvalue's modulus: a fast pair's real part is no better than this.
_SOLVER_ROUNDING = 1e-20  # Of the spectral radius: `sharpened` resolves nothing smaller.
SLOW = 1e-6
"""Of the spectral radius. The QR algorithm leaves a smaller eigenvalue fewer than ten digits."""
# Of the spectral radius. Each serves the eigenvalues within a factor `_REACH` of it. They are not
# round, so that none is an eigenvalue.
_SHIFTS, _REACH = 1.1377 * np.array([1e-5, 1e-10, 1e-15, 1e-20]), 316.0
_ENTRY_ROUNDING = 1e-14  # Relative, and a little more than the error of a computed derivative.


def eigenvalues_of(matrices: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """The eigenvalues (matrix, n) of each matrix, greatest real part first; NaN if it is not
    finite. The rows of `known` are their `quick_eigenvalues`, or NaN."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(matrices.shape[:2], complex(np.nan, np.nan))
    if known is not None:
        values[finite] = known[finite]
    missing = finite & np.isnan(values).any(axis=1)
    values[missing] = quick_eigenvalues(matrices[missing])
    moduli = abs(values)
    if (slow := moduli.min(axis=1, initial=np.inf) < SLOW * moduli.max(axis=1, initial=0)).any():
        # LAPACK's test for convergence is stricter, and keeps more digits of a graded matrix.
        values[slow] = sharpened(matrices[slow], np.linalg.eigvals(matrices[slow]))
    return np.sort(values)[:, ::-1]


def sharpened(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The matrices' eigenvalues `values`, greatest real part first, with the slow ones refined.

    The QR algorithm's error is a fraction of the largest eigenvalue. The slow ones are the largest
    of a shifted inverse, which Gaussian elimination finds whatever the sizes of the rows.
    """
    values, fastest = values.astype(complex), abs(values).max(axis=1, initial=0)
    rows = np.flatnonzero(abs(values).min(axis=1, initial=np.inf) < SLOW * fastest)
    for fraction in _SHIFTS:
        if not len(rows):
            break
        shift = fraction * fastest[rows, None]
        old, new = _by_modulus(values[rows]), _by_modulus(_near(matrices[rows], shift))
        reached = abs(new) < _REACH * shift
        # One that was exact, as on the diagonal of a triangular matrix, stays so.
        agrees = abs(new - old) <= _ENTRY_ROUNDING * (abs(new) + shift) ** 2 / shift
        stays = agrees & (new.imag == 0) & (old.imag == 0)
        values[rows] = np.where(reached & ~stays, new, old)
        rows = rows[(abs(new) < shift / _REACH).any(axis=1)]
    return np.sort(values)[:, ::-1]


@np.errstate(all="ignore")
def _near(matrices: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The eigenvalues, accurate near each matrix's `shift`; infinite where that is one of them."""
    shifted = matrices - shift[..., None] * np.eye(matrices.shape[1])
    sizes = abs(shifted).max(axis=2)
    shifted, inverses = shifted / sizes[..., None], np.full_like(shifted, np.nan)
    regular = abs(np.linalg.slogdet(shifted)[0]) == 1
    inverses[regular] = np.linalg.inv(shifted[regular]) / sizes[regular, None, :]
    finite, values = np.isfinite(inverses).all(axis=(1, 2)), np.full(sizes.shape, np.inf, complex)
    values[finite] = shift[finite] + 1 / np.linalg.eigvals(inverses[finite])
    return values


def _by_modulus(values: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, abs(values).argsort(axis=1, kind="stable"), axis=1)


def with_rounding(matrices: np.ndarray) -> np.ndarray:
    """The matrices with each entry changed by a little more than its rounding."""
    pattern = generic_numbers(2, *matrices.shape[-2:])
    return matrices * (1 + _ENTRY_ROUNDING * pattern[0] * np.sign(pattern[1] - 0.6))


def in_units(matrices: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Jacobians in coordinates with these units, which have the same eigenvalues."""
    return matrices * (units[..., None, :] / units[..., :, None])


def fastest_rates(matrices: np.ndarray) -> np.ndarray:
    """The spectral radius of each matrix's moduli: a bound on its rates that is free of units."""
    moduli = np.nan_to_num(abs(matrices), posinf=0)
    return abs(np.linalg.eigvals(moduli)).max(axis=-1, initial=0)


def on_the_axis(values: np.ndarray, perturbed: np.ndarray, fastest: np.ndarray) -> np.ndarray:
    """A mask of the sorted eigenvalues whose real part cannot be told from zero.

    `perturbed` are those of a slightly perturbed matrix, which shows how sensitive each is, and
    `fastest` is the spectral radius.
    """
    return is_on_the_axis(values.real, perturbed.real, abs(values), fastest)


def is_on_the_axis(real: Any, perturbed: Any, modulus: Any, fastest: Any) -> Any:
    """`on_the_axis` from the real parts and the moduli, as a compiled loop can call it."""
    return abs(real) <= abs(perturbed - real) + _OWN_ROUNDING * modulus + _SOLVER_ROUNDING * fastest


def closest_to(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A mask of one eigenvalue in each row for each of that row's targets, except for NaN ones."""
    chosen, rows = np.zeros(values.shape, bool), np.arange(len(values))
    for target in targets.T:
        distances = np.where(chosen, np.inf, abs(values - target[:, None]))
        chosen[rows, distances.argmin(axis=1)] |= ~np.isnan(target)
    return chosen


def modulus(real: float, imaginary: float) -> float:
    """In a compiled loop, that of a complex number that may be too large or too small to square."""
    larger, smaller = max(abs(real), abs(imaginary)), min(abs(real), abs(imaginary))
    ratio = smaller / larger if larger > 0 else 0.0
    return larger * np.sqrt(1 + ratio * ratio)
