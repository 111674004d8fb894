"""The phases of many oscillators at once, and how far they are synchronised."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from jaxchain._model.values import entry_of, with_entries
from jaxchain._results.record import ResultRecord
from jaxchain._util.errors import InputError, listed, unknown

from ._events import has_event_times, peaks
from ._members import MemberIndex, row_means
from ._phase import EDGE_PARTS, phase
from ._samples import read_if_path, samples_of

Method = Literal["events", "hilbert", "angle"]
Names = str | Sequence[str] | None


def phases(
    source: Any, of: Names = None, *, method: Method = "events", prominence: float = 0
) -> xr.Dataset:
    """The unwrapped `phase` (members..., time, component) of each oscillator in a series.

    `of` is an array of the state, or a list of components or columns: by default all. The phase is
    as in `phase`, from peaks that have this `prominence` or from the analytic signal. With "angle"
    the values are phases already. It is NaN where it is not known, as before the first peak.

    >>> t = np.linspace(0, 20, 401)
    >>> found = phases(pd.DataFrame({"a": np.cos(t), "b": np.cos(t - 1)}, t))
    >>> (found.phase.sel(time=10).diff("component") % (2 * np.pi)).round(2).item()
    5.28
    """
    if method not in ("events", "hilbert", "angle"):
        raise unknown("method", method, ("events", "hilbert", "angle"))
    source = read_if_path(source, None)
    names, rows = _oscillators(source, of), []
    for name in names:
        samples = samples_of(source, name)
        if method == "angle":
            rows.append(samples.values)
            continue
        if method == "events":
            events = peaks(source, name, prominence=prominence, interpolate=True)
            rows.append(samples.members.rows(phase(events, times=samples.times)["phase"], "time"))
            continue
        rows.append(samples.members.rows(phase(source, name, method=method)["phase"], "time"))
        edge = len(samples.times) // EDGE_PARTS
        rows[-1][:, :edge] = rows[-1][:, len(samples.times) - edge :] = np.nan
    members = MemberIndex(samples.members.status, samples.members.record, listed(names))
    along = {"time": samples.times, "component": np.array(names)}
    columns = {"phase": (np.stack(rows, axis=-1), "phase in radians")}
    return members.result("phases", columns, along, method=method)


def order_parameter(
    source: Any, of: Names = None, *, method: Method = "events", prominence: float = 0
) -> xr.Dataset:
    """Kuramoto's order parameter `coherence` along `time`, and its `mean_coherence`.

    It is the length of the mean of exp(i phase): 1 if all are in phase, and near 0 if they are
    spread evenly, as in a travelling wave. It is NaN wherever any phase is. The source is a result
    of `phases`, or what that takes.

    >>> t = np.linspace(0, 50, 1001)
    >>> series = pd.DataFrame({"a": np.cos(t), "b": np.sin(t)}, t)
    >>> order_parameter(series).mean_coherence.round(3).item()
    0.707
    """
    members, times, angles, _ = _phases_in(source, of, method, prominence)
    coherence = abs(np.exp(1j * angles).mean(axis=2))
    columns = {
        "coherence": (coherence, "order parameter"),
        "mean_coherence": (row_means(coherence), "mean order parameter"),
    }
    return members.result("order_parameter", columns, {"time": times})


def frequency_spread(
    source: Any, of: Names = None, *, method: Method = "events", prominence: float = 0
) -> xr.Dataset:
    """Each oscillator's mean `frequency`, their standard deviation `spread`, and that over their
    mean, `relative_spread`. The spread falls to zero when the phases lock, in whatever pattern.

    Both are NaN if any oscillator has no phase. The source is as for `order_parameter`.

    >>> t = np.linspace(0, 50, 5001)
    >>> series = pd.DataFrame({"a": np.cos(2 * np.pi * t), "b": np.cos(4 * np.pi * t)}, t)
    >>> frequency_spread(series).spread.round(6).item()
    0.5
    """
    members, times, angles, names = _phases_in(source, of, method, prominence)
    is_known = np.isfinite(angles)
    ends = is_known.argmax(axis=1), len(times) - 1 - is_known[:, ::-1].argmax(axis=1)
    first, last = (np.take_along_axis(angles, end[:, None], 1)[:, 0] for end in ends)
    with np.errstate(invalid="ignore", divide="ignore"):
        frequency = (last - first) / (times[ends[1]] - times[ends[0]]) / (2 * np.pi)
        spread = frequency.std(axis=1)
        relative = spread / abs(frequency.mean(axis=1))
    columns = {
        "frequency": (frequency, "mean frequency"),
        "spread": (spread, "standard deviation of the frequencies"),
        "relative_spread": (relative, "spread of the frequencies over their mean"),
    }
    return members.result("frequency_spread", columns, {"component": names})


def _oscillators(source: Any, of: Names) -> list[str]:
    if isinstance(source, pd.DataFrame):
        known = [*map(str, source.columns)]
    elif "component" in getattr(source, "dims", ()) and not has_event_times(source):
        known = [*map(str, source["component"].values)]
    else:
        raise InputError(
            "This needs the series of several oscillators: a result of simulate at many times, or "
            "a table with a column for each."
        )
    if of is None and len({array for array, index in map(entry_of, known) if index}) > 1:
        raise InputError(f"Say with `of` which array has the oscillators, among {listed(known)}.")
    names = known if of is None else with_entries([of] if isinstance(of, str) else of, known)
    if len(names) < 2:
        raise InputError(f"Name two oscillators or more, or an array, among {listed(known)}.")
    return names


def _phases_in(
    source: Any, of: Names, method: Method, prominence: float
) -> tuple[MemberIndex, np.ndarray, np.ndarray, np.ndarray]:
    """The members, the times, the phases (member, time, oscillator) and the oscillators' names."""
    source = read_if_path(source, None)
    if isinstance(source, xr.Dataset) and "phase" in source:
        name, values = ResultRecord(source.attrs).of_or("phases"), source["phase"]
        values = values.sel(component=_oscillators(source, of))
    else:
        source = phases(source, of, method=method, prominence=prominence)
        name, values = ResultRecord(source.attrs).of, source["phase"]
    members = MemberIndex.of(values.isel(component=0, drop=True), "time", source, name)
    angles = members.rows(values, "time", "component")
    return members, values["time"].values, angles, values["component"].values
