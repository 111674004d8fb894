"""Events: found in a series, given as numbers, or read from a result."""

from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from jaxchain._util.checks import finite_array, positive_number
from jaxchain._util.errors import InputError

from ._frame import Frame, packed
from ._samples import component_of, from_file, increasing_times, samples_of


class Events(NamedTuple):
    frame: Frame
    times: np.ndarray  # (member, event), with NaN after each member's last.
    values: np.ndarray
    source: xr.Dataset

    @property
    def counts(self) -> np.ndarray:
        return np.isfinite(self.times).sum(axis=1)


def peaks(
    series: Any,
    of: str | None = None,
    *,
    prominence: float = 0,
    minima: bool = False,
    interpolate: bool = False,
) -> xr.Dataset:
    """The maxima, or `minima`, of a series, as `jaxchain.peaks` gives those of a model.

    A peak is a sample, or the middle of a flat top. With `interpolate` it is the top of the
    parabola through three samples, which suits a smooth series.

    >>> found = peaks(([0, 1, 2, 3, 4, 5], [0, 9, 7, 8, 0, 1]), prominence=2)
    >>> found.times.values.tolist(), found.value.values.tolist()
    ([1.0], [9.0])
    """
    samples, sign = samples_of(series, of), -1 if minima else 1
    prominence = positive_number("prominence", prominence, or_zero=True)
    times, heights = [], []
    for values, noise in zip(sign * samples.values, samples.noise, strict=True):
        tops, shape = scipy.signal.find_peaks(values, plateau_size=1)
        counts = _prominences(values, tops) > np.maximum(prominence, noise[tops])
        tops, left, right = tops[counts], shape["left_edges"][counts], shape["right_edges"][counts]
        when, height = (samples.times[left] + samples.times[right]) / 2, values[tops]
        if interpolate:
            sharp = left == right
            when[sharp], height[sharp] = _vertices(samples.times, values, tops[sharp])
        times.append(when)
        heights.append(sign * height)
    return _result(samples.frame, "peaks", times, heights).assign_attrs(
        prominence=prominence, minima=int(bool(minima))
    )


def events(values: ArrayLike, times: ArrayLike | None = None) -> xr.Dataset:
    """Events that are known already, such as published peak heights. Times default to 0, 1, 2...

    >>> events([3.1, 0.4, 2.7], [1828, 1838, 1848]).n_events.item()
    3
    """
    heights = np.atleast_1d(finite_array("values", values))
    given = np.arange(len(heights)) if times is None else np.atleast_1d(times)
    if given.shape != heights.shape:
        raise InputError(f"There are {len(heights)} values and {given.size} times. Give as many.")
    frame = Frame.around(xr.DataArray(heights, dims="event"), "event", None, "value")
    return _result(frame, "events", [increasing_times(given)], [heights])


def is_events(source: Any) -> bool:
    return isinstance(source, xr.Dataset) and "event" in source.dims and "times" in source


def events_of(source: Any, of: str | None) -> Events:
    source = from_file(source, of)
    if isinstance(source, xr.DataArray) and "event" in source.dims:
        raise InputError("Give the whole result, not one variable, and name a component with `of`.")
    if not is_events(source):
        source, of = peaks(source, of), None
    own = source.attrs.get("of", "value")
    if "value" in source and of in (None, own):
        values, name = source["value"], own
    elif "state" in source:
        # On a section, the component that defines it never changes.
        others = [str(name) for name in np.ravel(source["component"]) if name != own]
        values = component_of(source["state"], others[0] if of is None and others else of)
        name = values.name
    else:
        raise InputError(f"These are events of {own}, not of {of}. Leave `of` out.")
    frame = Frame.around(values, "event", source, name)
    return Events(frame, frame.rows(source["times"], "event"), frame.rows(values, "event"), source)


def _prominences(values: np.ndarray, tops: np.ndarray) -> np.ndarray:
    """Of equal tops the first counts as higher, or any ripple between would make two peaks."""
    ranks = np.empty(len(values))
    order = np.lexsort((-np.arange(len(values)), values))
    ranks[order] = np.arange(len(values))
    firsts = np.maximum.accumulate(np.arange(len(values)) * (np.diff(values, prepend=np.nan) != 0))
    _, left, right = scipy.signal.peak_prominences(ranks, firsts[tops])
    return values[tops] - np.maximum(values[left], values[right])


def _vertices(
    times: np.ndarray, values: np.ndarray, tops: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    before, after = times[tops] - times[tops - 1], times[tops + 1] - times[tops]
    rise = (values[tops] - values[tops - 1]) / before
    bend = ((values[tops + 1] - values[tops]) / after - rise) / (before + after)
    slope = rise + bend * before
    return times[tops] - slope / (2 * bend), values[tops] - slope**2 / (4 * bend)


def _result(
    frame: Frame, verb: str, times: list[np.ndarray], values: list[np.ndarray]
) -> xr.Dataset:
    table = packed(times)
    columns = {
        "times": (table, "time of the event"),
        "value": (packed(values), f"{frame.name} at the event"),
        "n_events": (np.array([len(row) for row in times]), "events found"),
    }
    return frame.result(verb, columns, {"event": np.arange(table.shape[1])})
