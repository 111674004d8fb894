"""Diagnostics of a fit: standard errors, identifiability, and tests of the residuals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .data import Observations

# A singular value of the Jacobian, with unit columns, that is lost in the sensitivities' own error.
_SINGULAR = 1e-7
_ZERO_COLUMN = 1e-13  # Of the longest. Scaled to unit length, rounding would pass for information.
# An unknown with this much of itself in the null space is unidentifiable, however large its error.
_MAX_NULL_PART = 1e-3
# So is one with less, if that exceeds what the sensitivities' error could leak by this factor.
_LEAK_MARGIN = 10
_MAX_PARAMETER_ERROR = 0.25  # Of a range. Knowing only the bounds gives 0.29.
_MAX_STATE_ERROR = 1  # In its coordinate: the component's own size, or a factor of e.
_EXACT_FIT = 1e-6  # Of a series' spread. Smaller residuals are the solver's error, and not noise.
# Residuals are correlated if their lag-1 autocorrelation is large enough to matter, and is also
# this many times 1 / sqrt(N), its standard deviation for independent noise.
_MIN_AUTOCORRELATION, _AUTOCORRELATION_SIGMAS = 0.3, 3.5
# In root mean squares. Gaussian noise never gets there, and mildly heavy tails seldom.
_OUTLIER = 9
# The residuals exceed a given noise if their mean square is over the first, which allows for a
# rough figure, by the second times sqrt(2 / N), its standard deviation.
_MAX_MEAN_SQUARE, _MEAN_SQUARE_SIGMAS = 1.5, 5


class Uncertainty(NamedTuple):
    """Standard errors and their correlations, in the coordinates of the search.

    An error is infinite where the data say nothing.
    """

    errors: np.ndarray
    correlation: np.ndarray


def acts(root: np.ndarray) -> np.ndarray:
    """A mask of the unknowns that act on the data at all, from the R of `uncertainty_of`."""
    lengths = np.linalg.norm(root, axis=0)
    return lengths > _ZERO_COLUMN * lengths.max()


def uncertainty_of(root: np.ndarray) -> Uncertainty:
    """The uncertainty from R (row, unknown), where R^T R is Fisher's information matrix.

    The covariance is that matrix's pseudoinverse, from the SVD of R with its columns normalised.
    """
    lengths = np.where(acts(root), np.linalg.norm(root, axis=0), np.inf)
    _, singular_values, directions = np.linalg.svd(root / lengths)
    singular_values = np.pad(singular_values, (0, len(lengths) - len(singular_values)))
    in_range = singular_values > _SINGULAR
    covariance_root = directions[in_range] / singular_values[in_range, None]
    sizes = np.linalg.norm(covariance_root, axis=0) + 1e-300
    correlation = (covariance_root / sizes).T @ (covariance_root / sizes)
    # However little of a direction that the data cannot see spoils an error, rounding apart.
    null_part = np.linalg.norm(directions[~in_range], axis=0)
    leak = _LEAK_MARGIN * _SINGULAR * sizes
    is_unidentifiable = (null_part > _MAX_NULL_PART) | (null_part > leak)
    correlation[is_unidentifiable], correlation[:, is_unidentifiable] = np.nan, np.nan
    return Uncertainty(np.where(is_unidentifiable, np.inf, sizes / lengths), correlation)


def is_poorly_determined(errors: np.ndarray, is_parameter: np.ndarray) -> np.ndarray:
    """A mask of the estimates whose errors are above the limit for their kind."""
    return errors > np.where(is_parameter, _MAX_PARAMETER_ERROR, _MAX_STATE_ERROR)


def residual_warnings(data: Observations, residuals: np.ndarray, rms: np.ndarray) -> Iterator[str]:
    """Warnings that the residuals (time, series), in units of the noise, are more than independent
    noise: that they are autocorrelated, hold an outlier, or exceed the noise that was given."""
    correlated = []
    for name, column, relative in zip(data.names, residuals.T, rms / data.spreads, strict=True):
        own = column[np.isfinite(column)]
        autocorrelation = own[1:] @ own[:-1] / (own @ own + 1e-300)
        limit = max(_MIN_AUTOCORRELATION, _AUTOCORRELATION_SIGMAS / np.sqrt(len(own)))
        if relative > _EXACT_FIT and autocorrelation > limit:
            correlated.append(f"{name} ({autocorrelation:.2f})")
    if correlated:
        yield (
            f"Each residual is correlated with the next in {', '.join(correlated)}. The model does "
            "not describe these data down to their noise, or the search missed a better fit, and "
            "the standard errors are too small. Look at the plot; try more starts, or free more "
            "parameters."
        )
    sizes = abs(residuals) / np.sqrt(np.nanmean(residuals**2, axis=0) + 1e-300)
    sizes = np.nan_to_num(sizes) * (rms > _EXACT_FIT * data.spreads)
    row, column = np.unravel_index(sizes.argmax(), sizes.shape)
    if sizes[row, column] > _OUTLIER:
        yield (
            f"{data.names[column]} misses by {sizes[row, column]:.0f} times its usual amount at "
            f"the time {data.times[row]:g}. That is an outlier, an error that grows with the value "
            "(use log), or a swing that the fit has missed (use more segments). Look at the plot."
        )
    count, mean_square = data.counts.sum(), np.nanmean(residuals**2)
    limit = _MAX_MEAN_SQUARE + _MEAN_SQUARE_SIGMAS * np.sqrt(2 / count)
    if data.noise is not None and mean_square > limit:
        yield (
            f"The model misses the data by {np.sqrt(mean_square):.3g} times the noise that was "
            "given, so the standard errors are too small. Leave out noise to have it estimated."
        )
