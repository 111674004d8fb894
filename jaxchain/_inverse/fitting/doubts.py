"""How well the data determine a fit, and what its user should be told."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .data import Data

_SINGULAR = 1e-7  # Against the accuracy of the sensitivities.
_FAR_OUT = 9
_VAGUE = 0.25  # Of a range. Knowing only the bounds gives 0.29.


class Uncertainty(NamedTuple):
    """In the coordinates of the search. An error is infinite where the data say nothing."""

    errors: np.ndarray
    correlation: np.ndarray


def uncertainty_of(root: np.ndarray) -> Uncertainty:
    """From a square root of Fisher's matrix."""
    lengths = np.linalg.norm(root, axis=0)
    lengths = np.where(lengths > 1e-13 * lengths.max(), lengths, np.inf)
    _, values, directions = np.linalg.svd(root / lengths)
    values = np.pad(values, (0, len(lengths) - len(values)))
    seen = values > _SINGULAR
    spread = directions[seen] / values[seen, None]
    sizes = np.linalg.norm(spread, axis=0) + 1e-300
    correlation = (spread / sizes).T @ (spread / sizes)
    # However little of a direction that the data cannot see spoils an error, rounding apart.
    unseen = np.linalg.norm(directions[~seen], axis=0)
    is_lost = (unseen > 1e-3) | (unseen > 10 * _SINGULAR * sizes)
    correlation[is_lost], correlation[:, is_lost] = np.nan, np.nan
    return Uncertainty(np.where(is_lost, np.inf, sizes / lengths), correlation)


def is_vague(errors: np.ndarray, is_share: np.ndarray) -> np.ndarray:
    return errors > np.where(is_share, _VAGUE, 1)


def misfits(data: Data, residuals: np.ndarray, scatter: np.ndarray) -> Iterator[str]:
    """Signs that the misses are more than independent noise."""
    trending = []
    for name, column, share in zip(data.names, residuals.T, scatter / data.spreads, strict=True):
        own = column[np.isfinite(column)]
        likeness = own[1:] @ own[:-1] / (own @ own + 1e-300)
        if share > 1e-6 and likeness > max(0.3, 3.5 / np.sqrt(len(own))):
            trending.append(f"{name} ({likeness:.2f})")
    if trending:
        yield (
            f"Each residual is correlated with the next in {', '.join(trending)}. The model does "
            "not describe these data down to their noise, or the search missed a better fit, and "
            "the standard errors are too small. Look at the plot; try more starts, or free more "
            "parameters."
        )
    sizes = abs(residuals) / np.sqrt(np.nanmean(residuals**2, axis=0) + 1e-300)
    sizes = np.nan_to_num(sizes) * (scatter > 1e-6 * data.spreads)
    row, column = np.unravel_index(sizes.argmax(), sizes.shape)
    if sizes[row, column] > _FAR_OUT:
        yield (
            f"{data.names[column]} misses by {sizes[row, column]:.0f} times its usual amount at "
            f"the time {data.times[row]:g}. That is an outlier, an error that grows with the value "
            "(use log), or a swing that the fit has missed (use more segments). Look at the plot."
        )
    count, squares = data.counts.sum(), np.nanmean(residuals**2)
    if data.noise is not None and squares > 1.5 + 5 * np.sqrt(2 / count):
        yield (
            f"The model misses the data by {np.sqrt(squares):.3g} times the noise that was given, "
            "so the standard errors are too small. Leave out noise to have it estimated."
        )
