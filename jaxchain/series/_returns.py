"""Return maps, and the number of distinct points and the period of a sequence of events."""

from typing import Any

import numpy as np
import xarray as xr

from jaxchain._results.record import ResultRecord, SolverTolerances
from jaxchain._util.checks import counting_number, positive_number

from ._events import EVENT_ERROR_RTOLS, LEAST_SIZE, EventSeries, events_of, sizes_of

_FEWEST_FADING = 6  # Events. With fewer, rounding errors could fall in turn by chance.
_BLOCK_FLOATS = 2**21  # Members are compared in blocks, to bound the temporary arrays.
# The default tolerance of `distinct`, as a fraction of the values' size. One that is too small
# splits a point by its error, and one that is too large merges the points of a doubled cycle.
_SAMPLED_TOLERANCE = 1e-2  # A sample misses the true peak by far more than a solver does.
_LEAST_TOLERANCE, _GREATEST_TOLERANCE = 1e-5, 1e-2  # For located events, whatever the rtol.


def return_map(source: Any, of: str | None = None, *, lag: int = 1) -> xr.Dataset:
    """Each event's value, `current`, and the one `lag` events later, `following`.

    >>> from jaxchain.series import events
    >>> pairs = return_map(events([0.2, 0.64, 0.92]))
    >>> pairs.current.values.tolist(), pairs.following.values.tolist()
    ([0.2, 0.64], [0.64, 0.92])
    """
    events, lag = events_of(source, of), counting_number("lag", lag)
    following = events.values[:, lag:]
    current = np.where(np.isnan(following), np.nan, events.values[:, :-lag])
    columns = {
        "current": (current, f"{events.members.name} at an event"),
        "following": (following, f"{events.members.name} at a later event"),
    }
    return events.members.result(
        "return_map", columns, {"event": np.arange(current.shape[1])}, lag=lag
    )


def distinct(source: Any, of: str | None = None, *, tolerance: float | None = None) -> xr.Dataset:
    """The number of `distinct` points among the events, and the `period` with which they repeat.

    Both are 0 where there are no events. `period` is NaN unless all the events repeat, at least
    once: in chaos, on a torus, and while a transient lasts or a population dies out.

    Whole states are compared, unless `of` names one component. Counters and clocks are left out.
    `tolerance` is a share of the values' size, which is at most three times the range of the
    motion: by default 1e-5, or 1000 rtol if that is more, and 0.01 for the peaks of a sampled
    series.

    >>> from jaxchain.series import events
    >>> result = distinct(events([3, 3, 8, 3, 3, 8, 3]))
    >>> result.distinct.item(), result.period.item()
    (2.0, 3.0)
    """
    events = events_of(source, of)
    if tolerance is None:
        record = ResultRecord(events.source.attrs)
        tolerance = _default_tolerance(record.tolerances, is_sampled=record.verb == "series.peaks")
    tolerance = positive_number("tolerance", tolerance)

    points, counts = _scaled(events, whole=of is None), events.counts
    numbers, periods = np.zeros(len(points)), np.zeros(len(points))
    size = max(1, _BLOCK_FLOATS // points[0].size)
    for block in (slice(first, first + size) for first in range(0, len(points), size)):
        latest_first = (counts[block, None] - 1 - np.arange(points.shape[1])) % points.shape[1]
        labels = _cluster_labels(
            np.take_along_axis(points[block], latest_first[..., None], 1), tolerance
        )
        numbers[block] = (labels == np.arange(labels.shape[1])).sum(axis=1)
        periods[block] = _periods(labels, counts[block])
    # A population that is dying out has peaks that are all minute, but no two alike.
    if of is not None or "value" in events.source:
        is_fading = _is_fading(events.values, counts, tolerance)
        numbers[is_fading], periods[is_fading] = counts[is_fading], np.nan
    columns = {
        "distinct": (numbers, "distinct points"),
        "period": (periods, "events in one period"),
        "count": (counts, "events used"),
    }
    return events.members.result("distinct", columns, tolerance=tolerance)


def _default_tolerance(solver: SolverTolerances | None, *, is_sampled: bool) -> float:
    if is_sampled:
        return _SAMPLED_TOLERANCE
    error = EVENT_ERROR_RTOLS * solver.rtol if solver else 0
    return min(max(_LEAST_TOLERANCE, error), _GREATEST_TOLERANCE)


def _is_fading(values: np.ndarray, counts: np.ndarray, tolerance: float) -> np.ndarray:
    """Whether each member's values are of one sign, and fall or rise in proportion throughout."""
    found = np.zeros(len(values), bool)
    first, last = values[:, 0], values[np.arange(len(values)), counts - 1]
    with np.errstate(all="ignore"):
        may_fade = (counts >= _FEWEST_FADING) & ~(abs(np.log(last / first)) <= 4 * tolerance)
        for row in np.flatnonzero(may_fade):
            own = np.log(values[row, : counts[row]] * np.sign(first[row]))
            changes = np.diff([quarter.max() for quarter in np.array_split(own, 4)])
            is_steady = (changes * changes[0] > 0).all() and abs(changes).min() > tolerance
            is_monotone = (np.diff(own) * changes[0] > 0).all()
            found[row] = is_steady and (is_monotone or abs(changes).min() > 1)
    return found


def _scaled(events: EventSeries, *, whole: bool) -> np.ndarray:
    """The points to compare (member, event, coordinate), each coordinate divided by its size."""
    points = every = events.values[..., None]
    if events.has_states:
        every = events.members.rows(events.source["state"], "event", "component")
        points = every if whole else points
    magnitudes = np.fmax.reduce(abs(points), axis=1)
    sizes = sizes_of(magnitudes, events.ranges(whole=whole and events.has_states))
    # With no range, the largest coordinate must stand in for it.
    least = LEAST_SIZE * np.fmax.reduce(abs(every), axis=(1, 2))[:, None]
    sizes = np.where(np.isnan(sizes), np.fmax(magnitudes, least), sizes)[:, None]
    return points / np.where(sizes > 0, sizes, 1)


def _cluster_labels(points: np.ndarray, tolerance: float) -> np.ndarray:
    """Leader clustering in the maximum norm: for each point, the index of the first centre near it.

    The result is (member, event), with -1 for NaN. Points are measured from centres, not from each
    other, so that neither a slow drift nor a dense band is one point.
    """
    labels = np.where(np.isnan(points[..., 0]), -1, np.arange(points.shape[1]))
    unassigned = labels >= 0
    # Most points of chaos are alone in some coordinate, which spares them the search.
    for values in np.moveaxis(points, -1, 0):
        order = np.argsort(np.where(unassigned, values, np.nan), axis=1)
        close = np.diff(np.take_along_axis(values, order, 1), axis=1) <= tolerance
        has_neighbour = np.pad(close, ((0, 0), (1, 0))) | np.pad(close, ((0, 0), (0, 1)))
        unassigned[np.arange(len(order))[:, None], order] &= has_neighbour
    while len(rows := np.flatnonzero(unassigned.any(axis=1))):
        centres = unassigned[rows].argmax(axis=1)
        near = unassigned[rows]
        for values in np.moveaxis(points, -1, 0):
            near &= abs(values[rows] - values[rows, centres][:, None]) <= tolerance
        labels[rows] = np.where(near, centres[:, None], labels[rows])
        unassigned[rows] &= ~near
    return labels


def _periods(labels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The least lag at which each member's labels repeat, given at least two whole periods.

    `labels` is (member, event), the latest first. No events give 0, and no period NaN.
    """
    periods = np.where(counts == 0, 0, np.nan)
    for lag in np.flatnonzero((labels[:, 1:] == 0).any(axis=0)) + 1:
        rows = np.flatnonzero(np.isnan(periods) & (labels[:, lag] == 0) & (counts >= 2 * lag))
        later, earlier = labels[rows, :-lag], labels[rows, lag:]
        periods[rows[((later == earlier) | (earlier < 0)).all(axis=1)]] = lag
    return periods
