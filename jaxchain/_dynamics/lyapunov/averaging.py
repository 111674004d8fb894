"""Exponents and their errors, from the growth of tangent vectors in consecutive intervals.

A plain average of the growth rate is off by whatever phase the run ends in: an error of 1/T. So
the rate is averaged in overlapping smooth windows (cubic B-splines, four intervals wide), which
add up to a flat weight with soft ends. On a cycle or a torus their error falls as 1/T**4. In chaos
the windows are nearly independent samples, and their scatter gives the error.

A period longer than an interval also makes the windows scatter. Broader windows then agree far
better than chance allows, and are used instead.
"""

from typing import NamedTuple

import numpy as np

from jaxchain._util.pytrees import take

from .growth import IntervalSums

INTERVALS = 32  # In a round.
_BLOCK = 128  # Members whose sums fit in the cache.
_REGULAR = 0.3  # The broad windows' error over the narrow ones', far below what chance gives.
# The part of the rates' variance that a line explains: chance does it once in about 1,000 runs.
_TREND = 0.6
_DRIFT_SAFETY = 1.25

# The four pieces of the spline, as coefficients of 1, u, u**2 and u**3.
_SPLINE = np.array([[0, 0, 0, 1], [1, 3, 3, -3], [4, 0, -6, 3], [1, -3, 3, -1]]) / 6


class _Windows(NamedTuple):
    """Overlapping weight functions that slide along a round."""

    weights: np.ndarray  # (interval and power, window)
    independent: float  # How many independent samples the overlapping windows are worth.
    student: float  # Student's t for 95%, at the degrees of freedom that they leave.


def _sliding(pieces: np.ndarray) -> np.ndarray:
    """A window of so many intervals, at each position that it can take."""
    spare = INTERVALS - len(pieces)
    placed = [np.pad(pieces, ((shift, spare - shift), (0, 0))) for shift in range(spare + 1)]
    return np.stack(placed, axis=-1).reshape(4 * INTERVALS, -1)


# A narrow window varies as much as an average over 315/151 intervals does, a broad one over 7.
_NARROW = _Windows(_sliding(_SPLINE), (INTERVALS - 3) * 151 / 315 - 1, 2.1)
_BLEND = np.stack([np.convolve(power, np.hanning(11)[1:-1]) for power in _SPLINE.T], axis=1)
_BROAD = _Windows(_sliding(_BLEND), (INTERVALS - 11) / 7 - 0.5, 3.2)
_WEIGHTS = np.hstack([_NARROW.weights, _BROAD.weights])


class ExponentEstimates(NamedTuple):
    """Exponents (member, tangent vector), with the half-widths of their 95% intervals."""

    exponents: np.ndarray
    errors: np.ndarray
    latest: np.ndarray  # Over the last quarter alone.
    bias: np.ndarray  # (member,): the solver's part of the errors, which no longer run lessens.


def averages(
    intervals: IntervalSums, earlier: np.ndarray, rtol: np.ndarray, step_rate: np.ndarray
) -> ExponentEstimates:
    """The exponents as windowed averages of the growth in a round's intervals.

    `earlier` is the time before the round, over its length, and `step_rate` is steps per time.
    """
    if (is_lost := _over_intervals(np.fmin, intervals.growth[:, :, 0]) == -np.inf).any():
        # A reset or an iterate has flattened these directions altogether.
        rest = intervals._replace(growth=np.where(is_lost[:, None, None], 0, intervals.growth))
        found = averages(rest, earlier, rtol, step_rate)
        first, second, third = (
            np.where(is_lost, lost, own)
            for lost, own in zip((-np.inf, 0, -np.inf), found, strict=False)
        )
        return ExponentEstimates(first, second, third, found.bias)
    blocks = range(0, len(earlier), _BLOCK)
    sums = np.concatenate([_in_windows(take(intervals, slice(at, at + _BLOCK))) for at in blocks])
    in_narrow, in_broad = np.split(sums, [_NARROW.weights.shape[1]], axis=-1)
    narrow, broad = _estimate(in_narrow, earlier, _NARROW), _estimate(in_broad, earlier, _BROAD)
    is_regular = broad[1].sum(axis=1, keepdims=True) < _REGULAR * narrow[1].sum(
        axis=1, keepdims=True
    )
    exponents, errors = np.where(is_regular, broad, narrow)
    # Each step may get a tangent vector's length wrong by the tolerance.
    bias = rtol * step_rate
    errors += bias[:, None] + rtol[:, None] * abs(exponents)
    errors += _over_intervals(np.add, intervals.doubt) / _over_intervals(
        np.add, intervals.time[:, :, :1]
    )
    last_quarter = in_narrow[..., -INTERVALS // 4 :].sum(axis=-1)
    return ExponentEstimates(exponents, errors, last_quarter[:, :-1] / last_quarter[:, -1:], bias)


def _over_intervals(operation: np.ufunc, values: np.ndarray) -> np.ndarray:
    """The reduction over the intervals. NumPy's own is slow when the axes after them are short."""
    return operation.reduce(np.asfortranarray(values), axis=1)


def _in_windows(intervals: IntervalSums) -> np.ndarray:
    """The weighted sums (member, series, window) of each vector's growth, and last of the time."""
    members, _, _, vectors = intervals.growth.shape
    series = np.empty((members, vectors + 1, INTERVALS, 4))
    series[:, :-1], series[:, -1] = np.moveaxis(intervals.growth, 3, 1), intervals.time
    # One small product for each member, so that no member's rounding depends on the others.
    return series.reshape(members, vectors + 1, -1) @ _WEIGHTS


def _estimate(sums: np.ndarray, earlier: np.ndarray, windows: _Windows) -> tuple[np.ndarray, ...]:
    """The mean rate and its error, from sums by (member, series, window)."""
    growth, time = sums[:, :-1], sums[:, -1:]
    rates, count = growth / time, growth.shape[-1]
    variance = np.var(rates, axis=-1)

    # A rate that is still on its way has further to go than its scatter shows. If it falls as
    # c/t, the slowest that is common, its mean is the slope times the time since the start.
    position = (np.arange(count) - (count - 1) / 2) / INTERVALS
    slope = (rates * position).sum(axis=-1) / np.sum(position**2)
    explained = slope**2 * np.var(position)
    is_trend = explained > _TREND * variance
    drift = np.where(is_trend, _DRIFT_SAFETY * abs(slope) * (earlier[:, None] + 0.5), 0)

    error = windows.student * np.sqrt(variance / windows.independent) + drift
    return growth.sum(axis=-1) / time.sum(axis=-1), error


def kaplan_yorke(exponents: np.ndarray, errors: np.ndarray, is_full: np.ndarray) -> np.ndarray:
    """The Kaplan-Yorke dimension of each row of sorted exponents.

    It is j + (sum of the first j exponents) / |the next|, for the last j whose sum is not negative.
    An exponent that cannot be told from zero counts as zero: otherwise a cycle's dimension
    would be 0 or 1 by chance. A row may end with NaN. The dimension is NaN if a spectrum that
    is not full does not reach a negative sum.
    """
    values = np.where(abs(exponents) <= 2 * errors, 0.0, exponents)
    sums = np.cumsum(values, axis=1)
    whole = np.argmax(sums < 0, axis=1)[:, None]
    after, last = (np.take_along_axis(array, whole, axis=1)[:, 0] for array in (sums, values))
    with np.errstate(divide="ignore", invalid="ignore"):
        fractional = whole[:, 0] + np.where(last > -np.inf, (after - last) / abs(last), 0)
    dimension = np.where(is_full, np.isfinite(values).sum(axis=1), np.nan)
    return np.where((sums < 0).any(axis=1), fractional, dimension)
