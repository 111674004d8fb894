"""Eigenvalues of stacks of small matrices."""

import numpy as np


def eigenvalues_of(matrices: np.ndarray) -> np.ndarray:
    """Of each matrix, greatest real part first; NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(matrices.shape[:2], complex(np.nan, np.nan))
    values[finite] = np.sort(np.linalg.eigvals(matrices[finite]))[:, ::-1]
    return values


def on_the_axis(values: np.ndarray, shaken: np.ndarray, fastest: np.ndarray) -> np.ndarray:
    """Which sorted eigenvalues have a real part that cannot be told from zero."""
    noise = abs(shaken.real - values.real) + 1e-13 * abs(values) + 1e-15 * fastest
    return abs(values.real) <= noise


def closest_to(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A mask of one eigenvalue in each row for each of that row's targets, except for NaN ones."""
    chosen, rows = np.zeros(values.shape, bool), np.arange(len(values))
    for target in targets.T:
        distances = np.where(chosen, np.inf, abs(values - target[:, None]))
        chosen[rows, distances.argmin(axis=1)] |= ~np.isnan(target)
    return chosen
