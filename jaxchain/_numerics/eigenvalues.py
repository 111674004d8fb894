"""Eigenvalues of stacks of small matrices."""

import numpy as np

_OWN_ROUNDING = 1e-13  # Of an eigenvalue's modulus: a fast pair's real part is no better than this.
_SOLVER_ROUNDING = 1e-15  # Of the spectral radius: the QR algorithm resolves nothing smaller.


def eigenvalues_of(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalues (matrix, n) of each matrix, greatest real part first; NaN if it is not
    finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(matrices.shape[:2], complex(np.nan, np.nan))
    values[finite] = np.sort(np.linalg.eigvals(matrices[finite]))[:, ::-1]
    return values


def on_the_axis(values: np.ndarray, perturbed: np.ndarray, fastest: np.ndarray) -> np.ndarray:
    """A mask of the sorted eigenvalues whose real part cannot be told from zero.

    `perturbed` are those of a slightly perturbed matrix, which shows how sensitive each is, and
    `fastest` is the spectral radius.
    """
    noise = (
        abs(perturbed.real - values.real) + _OWN_ROUNDING * abs(values) + _SOLVER_ROUNDING * fastest
    )
    return abs(values.real) <= noise


def closest_to(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A mask of one eigenvalue in each row for each of that row's targets, except for NaN ones."""
    chosen, rows = np.zeros(values.shape, bool), np.arange(len(values))
    for target in targets.T:
        distances = np.where(chosen, np.inf, abs(values - target[:, None]))
        chosen[rows, distances.argmin(axis=1)] |= ~np.isnan(target)
    return chosen
