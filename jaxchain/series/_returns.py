"""How each event follows from the last, and when they repeat."""

from typing import Any

import numpy as np
import xarray as xr

from jaxchain._util.checks import counting_number, positive_number

from ._events import Events, events_of

_BLOCK_FLOATS = 2**21
_SAMPLED, _EXACT = 1e-2, 1e-5


def return_map(source: Any, of: str | None = None, *, lag: int = 1) -> xr.Dataset:
    """Each event's value, `current`, and the one `lag` events later, `following`.

    >>> from jaxchain.series import events
    >>> pairs = return_map(events([0.2, 0.64, 0.92]))
    >>> pairs.current.values.tolist(), pairs.following.values.tolist()
    ([0.2, 0.64], [0.64, 0.92])
    """
    found, lag = events_of(source, of), counting_number("lag", lag)
    following = found.values[:, lag:]
    current = np.where(np.isnan(following), np.nan, found.values[:, :-lag])
    columns = {
        "current": (current, f"{found.frame.name} at an event"),
        "following": (following, f"{found.frame.name} at a later event"),
    }
    return found.frame.result(
        "return_map", columns, {"event": np.arange(current.shape[1])}, lag=lag
    )


def distinct(source: Any, of: str | None = None, *, tolerance: float | None = None) -> xr.Dataset:
    """The number of `distinct` points among the events, and the `period` with which they repeat.

    Both are 0 where there are no events. `period` is NaN unless all the events repeat, at least
    once: in chaos, on a torus, and while a transient lasts. Whole states are compared, unless `of`
    names one component. `tolerance` is a share of the values' size: by default 1e-5, or 1000 rtol
    if that is more, and 0.01 for the peaks of a sampled series.

    >>> from jaxchain.series import events
    >>> result = distinct(events([3, 3, 8, 3, 3, 8, 3]))
    >>> result.distinct.item(), result.period.item()
    (2.0, 3.0)
    """
    found = events_of(source, of)
    if tolerance is None:
        attrs = found.source.attrs
        is_sampled = attrs.get("verb") == "series.peaks"
        tolerance = _SAMPLED if is_sampled else min(max(_EXACT, 1000 * attrs.get("rtol", 0)), 0.01)
    tolerance = positive_number("tolerance", tolerance)

    points, counts = _scaled(found, whole=of is None), found.counts
    numbers, periods = np.zeros(len(points)), np.zeros(len(points))
    size = max(1, _BLOCK_FLOATS // points[0].size)
    for block in (slice(first, first + size) for first in range(0, len(points), size)):
        latest_first = (counts[block, None] - 1 - np.arange(points.shape[1])) % points.shape[1]
        labels = _labels(np.take_along_axis(points[block], latest_first[..., None], 1), tolerance)
        numbers[block] = (labels == np.arange(labels.shape[1])).sum(axis=1)
        periods[block] = _periods(labels, counts[block])
    columns = {
        "distinct": (numbers, "distinct points"),
        "period": (periods, "events in one period"),
        "count": (counts, "events used"),
    }
    return found.frame.result("distinct", columns, tolerance=tolerance)


def _scaled(found: Events, *, whole: bool) -> np.ndarray:
    """(member, event, coordinate), each as a share of its size."""
    points = every = found.values[..., None]
    if "state" in found.source and "component" in found.source.dims:
        every = found.frame.rows(found.source["state"], "event", "component")
        points = every if whole else points
    # A coordinate that is zero on the section is all rounding, and has no size of its own.
    least = 1e-3 * np.fmax.reduce(abs(every), axis=(1, 2), keepdims=True)
    sizes = np.fmax(np.fmax.reduce(abs(points), axis=1, keepdims=True), least)
    return points / np.where(sizes > 0, sizes, 1)


def _labels(points: np.ndarray, tolerance: float) -> np.ndarray:
    """For each point, the index of the first centre near it; -1 for NaN. Points are measured from
    centres, not from each other, so that neither a slow drift nor a dense band is one point."""
    labels = np.where(np.isnan(points[..., 0]), -1, np.arange(points.shape[1]))
    is_open = labels >= 0
    # Most points of chaos are alone in some coordinate, which spares them the search.
    for values in np.moveaxis(points, -1, 0):
        order = np.argsort(np.where(is_open, values, np.nan), axis=1)
        close = np.diff(np.take_along_axis(values, order, 1), axis=1) <= tolerance
        has_neighbour = np.pad(close, ((0, 0), (1, 0))) | np.pad(close, ((0, 0), (0, 1)))
        is_open[np.arange(len(order))[:, None], order] &= has_neighbour
    while len(rows := np.flatnonzero(is_open.any(axis=1))):
        centres = is_open[rows].argmax(axis=1)
        near = is_open[rows]
        for values in np.moveaxis(points, -1, 0):
            near &= abs(values[rows] - values[rows, centres][:, None]) <= tolerance
        labels[rows] = np.where(near, centres[:, None], labels[rows])
        is_open[rows] &= ~near
    return labels


def _periods(labels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    periods = np.where(counts == 0, 0, np.nan)
    for lag in np.flatnonzero((labels[:, 1:] == 0).any(axis=0)) + 1:
        rows = np.flatnonzero(np.isnan(periods) & (labels[:, lag] == 0) & (counts >= 2 * lag))
        later, earlier = labels[rows, :-lag], labels[rows, lag:]
        periods[rows[((later == earlier) | (earlier < 0)).all(axis=1)]] = lag
    return periods
