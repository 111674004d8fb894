"""Statistics over replicates, which arrive in blocks and are not kept.

Every error is the half-width of a 95% interval.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxchain._util.checks import finite_array
from jaxchain._util.errors import InputError

Z95 = 1.959963984540054
EVENTS = {"extinction_time": "extinction", "stop_time": "stop"}
"""The variables that are NaN until something happens, with the name of that."""

_VALUES = "state", "aux", "average", "least", "greatest", "exponents"
_USUAL_QUANTILES = 0.025, 0.25, 0.5, 0.75, 0.975
# Each quantile is looked for among so many of the first block's values, within so many standard
# errors of its rank there.
_EDGES, _REACH = 33, 6


def quantiles_of(given: Any) -> np.ndarray:
    """A user's quantiles, checked and in order, or the usual ones for None."""
    found = np.unique(finite_array("quantiles", _USUAL_QUANTILES if given is None else given))
    if found[0] <= 0 or found[-1] >= 1:
        raise InputError("Quantiles lie between 0 and 1, as in [0.05, 0.5, 0.95].")
    return found


def summarised_in(names: Iterable[Any]) -> list[str]:
    """Those of a result's variables that have statistics. A spectrum's last state has none."""
    names = {*names} - ({"state"} if "exponents" in names else set())
    return [name for name in (*_VALUES, *EVENTS) if name in names]


def wilson(counts: np.ndarray, total: Any) -> tuple[np.ndarray, np.ndarray]:
    """The 95% score interval of a share (Wilson, J. Am. Stat. Assoc. 22, 1927)."""
    centre = (counts + Z95**2 / 2) / (total + Z95**2)
    half = Z95 * np.sqrt(counts * (total - counts) / total + Z95**2 / 4) / (total + Z95**2)
    return np.where(counts > 0, centre - half, 0), np.where(counts < total, centre + half, 1)


def share_and_error(counts: np.ndarray, total: int) -> tuple[np.ndarray, np.ndarray]:
    """The error is the distance to the further end of Wilson's interval, so it is never zero."""
    low, high = wilson(counts, total)
    return (share := counts / total), np.maximum(share - low, high - share)


class Tally:
    """The moments and quantiles of some columns of values, without their NaN.

    The quantiles of one block are exact. With more, the first gives edges near each quantile, and
    the rest are counted between those, so interpolation adds far less than the sampling error.
    """

    def __init__(self, quantiles: np.ndarray) -> None:
        self._quantiles, self._first = quantiles, np.empty((0, 0))
        self._edges: np.ndarray | None = None
        self.count: Any = 0
        self._mean: Any = 0.0
        self._squares: Any = 0.0

    @np.errstate(all="ignore")
    def add(self, values: np.ndarray) -> None:
        """Takes a block (column, replicate)."""
        values = np.sort(np.ascontiguousarray(values, float), axis=1)
        is_there = ~np.isnan(values)
        count = is_there.sum(axis=1)
        mean = np.sum(values, axis=1, where=is_there) / np.maximum(count, 1)
        squares = np.sum((values - mean[:, None]) ** 2, axis=1, where=is_there)
        if not self._first.size:
            self._first = values
        else:
            self._count_between_edges(values, count)
        # Chan, Golub and LeVeque's update, which loses no digits to a large mean.
        weight, shift = count / np.maximum(self.count + count, 1), mean - self._mean
        self._squares = self._squares + squares + shift**2 * self.count * weight
        self._mean, self.count = self._mean + shift * weight, self.count + count

    @np.errstate(all="ignore")
    def found(self) -> Mapping[str, np.ndarray]:
        """By the ends of their names: each (column,), or (column, quantile)."""
        import scipy.special  # It is slow to import.

        count, wanted = self.count, self._quantiles
        spread = np.sqrt(self._squares / np.where(count > 1, count - 1, np.nan))
        reach = Z95 * np.sqrt(wanted * (1 - wanted) / count[:, None])
        low, middle, high = (self._at(wanted + side * reach) for side in (-1, 0, 1))
        # Too few replicates do not bound an extreme quantile.
        is_bounded = (wanted - reach > 0) & (wanted + reach < 1)
        return {
            "mean": np.where(count > 0, self._mean, np.nan),
            "mean_error": scipy.special.stdtrit(count - 1, 0.975) * spread / np.sqrt(count),
            "std": spread,
            "quantiles": middle,
            "quantiles_error": np.where(is_bounded, (high - low) / 2, np.nan),
        }

    def _count_between_edges(self, values: np.ndarray, count: np.ndarray) -> None:
        if self._edges is None:
            wanted, spread = self._quantiles, np.linspace(-_REACH, _REACH, _EDGES)[:, None]
            deviations = np.sqrt(wanted * (1 - wanted) / np.maximum(self.count, 1)[:, None, None])
            shares = np.sort((wanted + spread * deviations).reshape(len(count), -1), axis=1)
            places = np.rint(shares.clip(0, 1) * np.maximum(self.count - 1, 0)[:, None]).astype(int)
            self._edges = np.take_along_axis(self._first, places, axis=1)
            self._below = np.zeros((*self._edges.shape, 2), np.int64)
            self._extremes = np.full((2, len(count)), np.nan)
            self._count_between_edges(self._first, self.count)
        for own, edges, below in zip(values, self._edges, self._below, strict=True):
            below[:, 0] += own.searchsorted(edges, "left")
            below[:, 1] += own.searchsorted(edges, "right")
        last = values[np.arange(len(count)), count - 1]
        self._extremes = np.array(
            [np.fmin(self._extremes[0], values[:, 0]), np.fmax(self._extremes[1], last)]
        )

    def _at(self, shares: np.ndarray) -> np.ndarray:
        """The quantiles (column, share) of the values so far."""
        ranks = np.nan_to_num(shares).clip(0, 1) * np.maximum(self.count - 1, 0)[:, None]
        if self._edges is None:
            low, high = (
                np.take_along_axis(self._first, f(ranks).astype(int), 1)
                for f in (np.floor, np.ceil)
            )
            return np.where(low == high, low, low + (ranks % 1) * (high - low))
        found = np.empty(ranks.shape)
        for column, (edges, below) in enumerate(zip(self._edges, self._below, strict=True)):
            _, own = np.unique(edges[~np.isnan(edges)], return_index=True)
            least, greatest = self._extremes[:, column]
            known = [0, *(below[own] - [0, 1]).ravel(), self.count[column] - 1]
            found[column] = np.interp(
                ranks[column], known, [least, *edges[own].repeat(2), greatest]
            )
        return found
