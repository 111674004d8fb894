"""Events: found in a series, given as numbers, or read from a result."""

from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from jaxchain._numerics.angles import within_a_turn
from jaxchain._results.record import ResultRecord
from jaxchain._util.checks import finite_array, positive_number
from jaxchain._util.errors import InputError

from ._members import Column, MemberIndex, padded
from ._samples import component_of, increasing_times, read_if_path, samples_of

# The error of an event's value, in rtols. The solver bounds each step's error, and those add up
# along the orbit, so values that differ by less may be the same.
EVENT_ERROR_RTOLS = 1000
# A value's size is its magnitude, within these multiples of the range of its motion. One that is
# zero on a section is all rounding, and one on a large offset is known far better than that.
LEAST_SIZE, _GREATEST_SIZE = 1e-3, 3
_ROUNDED = 1e-7  # Of the magnitude: the least size, for a component whose range is rounding.


class EventSeries(NamedTuple):
    """The time of each member's events, and one quantity's value at them."""

    members: MemberIndex
    times: np.ndarray  # (member, event), with NaN after each member's last.
    values: np.ndarray  # Likewise.
    source: xr.Dataset

    @property
    def counts(self) -> np.ndarray:
        return np.isfinite(self.times).sum(axis=1)

    @property
    def has_states(self) -> bool:
        return "state" in self.source and "component" in self.source.dims

    def ranges(self, *, whole: bool) -> np.ndarray:
        """The range of the motion (member, coordinate) in the `whole` state, or in the quantity.

        It is NaN where the source does not say, and infinite for a counter or a clock.
        """
        ranges, name = self.source.get("range"), self.members.name
        if ranges is not None and whole:
            return self.members.rows(ranges, "component")
        if ranges is not None and "component" not in ranges.coords:
            return self.members.rows(ranges)[:, None]
        if ranges is not None and name in np.ravel(ranges["component"]):
            own = self.members.rows(component_of(ranges, name))[:, None]
            return np.where(np.isinf(own), np.nan, own)
        return np.full((len(self.times), 1), np.nan)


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
        maxima, plateaus = scipy.signal.find_peaks(values, plateau_size=1)
        kept = _prominences(values, maxima) > np.maximum(prominence, noise[maxima])
        maxima = maxima[kept]
        left, right = plateaus["left_edges"][kept], plateaus["right_edges"][kept]
        when, height = (samples.times[left] + samples.times[right]) / 2, values[maxima]
        if interpolate:
            is_strict = left == right
            when[is_strict], height[is_strict] = _parabola_vertices(
                samples.times, values, maxima[is_strict]
            )
        times.append(when)
        heights.append(sign * height)
    spread = np.ptp(samples.values, axis=1), "range of the series"
    return _result(samples.members, "peaks", times, heights, range=spread).assign_attrs(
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
    members = MemberIndex.of(xr.DataArray(heights, dims="event"), "event", None, "value")
    return _result(members, "events", [increasing_times(given)], [heights])


def sizes_of(magnitudes: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The sizes against which values are compared. They are NaN where `ranges` is."""
    greatest = _GREATEST_SIZE * ranges + _ROUNDED * magnitudes
    return np.clip(magnitudes, LEAST_SIZE * ranges, greatest)


def has_event_times(source: Any) -> bool:
    """Whether a source has `times` along `event`: all that its events need, however it was cut."""
    return isinstance(source, xr.Dataset) and "event" in source.dims and "times" in source


def events_of(source: Any, of: str | None) -> EventSeries:
    """The events of a source, with the values of `of`. Those of a sampled series are its maxima."""
    source = read_if_path(source, of)
    if isinstance(source, xr.DataArray) and "event" in source.dims:
        raise InputError("Give the whole result, not one variable, and name a component with `of`.")
    if not has_event_times(source):
        source, of = peaks(source, of), None
    source, own = _with_reduced_angles(source), ResultRecord(source.attrs).of_or("value")
    if "value" in source and of in (None, own):
        values, name = source["value"], own
    elif "state" in source:
        # On a section, the component that defines it never changes.
        others = [str(name) for name in np.ravel(source["component"]) if name != own]
        values = component_of(source["state"], others[0] if of is None and others else of)
        name = str(values.name)
    else:
        raise InputError(f"These are events of {own}, not of {of}. Leave `of` out.")
    members = MemberIndex.of(values, "event", source, name)
    return EventSeries(
        members, members.rows(source["times"], "event"), members.rows(values, "event"), source
    )


def _with_reduced_angles(events: xr.Dataset) -> xr.Dataset:
    """The events with each angle that goes round reduced to about half a turn from 0."""
    if not all(name in events for name in ("full_turn", "state", "range")):
        return events
    state, turn = events["state"], events["full_turn"]
    spread = np.fmax(events["range"], state.max("event") - state.min("event"))
    turn = turn.where(np.isfinite(turn) & (spread > turn / 2))
    reduced = within_a_turn(*xr.broadcast(state, turn))
    return events.assign(state=reduced.transpose(*state.dims), range=np.fmin(events["range"], turn))


def _prominences(values: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """The topographic prominence of each of the `maxima`, which are indices into `values`.

    Of equal maxima the first counts as higher, or any ripple between would make two peaks.
    """
    ranks = np.empty(len(values))
    order = np.lexsort((-np.arange(len(values)), values))
    ranks[order] = np.arange(len(values))
    firsts = np.maximum.accumulate(np.arange(len(values)) * (np.diff(values, prepend=np.nan) != 0))
    _, left, right = scipy.signal.peak_prominences(ranks, firsts[maxima])
    return values[maxima] - np.maximum(values[left], values[right])


def _parabola_vertices(
    times: np.ndarray, values: np.ndarray, maxima: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The vertex (time, height) of the parabola through each maximum and its two neighbours."""
    before, after = times[maxima] - times[maxima - 1], times[maxima + 1] - times[maxima]
    secant = (values[maxima] - values[maxima - 1]) / before
    curvature = ((values[maxima + 1] - values[maxima]) / after - secant) / (before + after)
    slope = secant + curvature * before
    return times[maxima] - slope / (2 * curvature), values[maxima] - slope**2 / (4 * curvature)


def _result(
    members: MemberIndex,
    verb: str,
    times: list[np.ndarray],
    values: list[np.ndarray],
    **more: Column,
) -> xr.Dataset:
    """A dataset like that of `jaxchain.peaks`, from each member's times and values."""
    table = padded(times)
    columns = {
        "times": (table, "time of the event"),
        "value": (padded(values), f"{members.name} at the event"),
        "n_events": (np.array([len(row) for row in times]), "events found"),
    }
    return members.result(verb, columns | more, {"event": np.arange(table.shape[1])})
