"""How regular the peaks are in time and in height; phase and mean frequency."""

from typing import Any, Literal

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from jaxchain._util.checks import finite_array
from jaxchain._util.errors import InputError, unknown

from ._events import events_of, is_events
from ._frame import mean
from ._samples import Samples, from_file, samples_of

Method = Literal["events", "hilbert"]
_PHASE_TIMES = 1001


def peak_statistics(source: Any, of: str | None = None) -> xr.Dataset:
    """The mean `interval` between events and their mean `height`, with `interval_cv`, `height_cv`.

    A coefficient of variation is the standard deviation, with divisor n, over the mean's size.
    It needs two numbers, and is NaN with fewer. `count` is the number of events used.

    >>> from jaxchain.series import events
    >>> result = peak_statistics(events([1, 3, 1, 3], times=[0, 10, 20, 30]))
    >>> result.interval.item(), result.interval_cv.item(), result.height_cv.item()
    (10.0, 0.0, 0.5)
    """
    found, columns = events_of(source, of), {}
    for name, values in {"interval": np.diff(found.times), "height": found.values}.items():
        average = mean(values)
        deviation = np.sqrt(mean((values - average[:, None]) ** 2))
        is_defined = (np.isfinite(values).sum(axis=1) > 1) & (average != 0)
        variation = deviation / np.where(is_defined, abs(average), np.nan)
        columns[name] = average, f"mean {name}"
        columns[f"{name}_cv"] = variation, f"coefficient of variation of the {name}"
    return found.frame.result(
        "peak_statistics", {**columns, "count": (found.counts, "events used")}
    )


def phase(
    source: Any, of: str | None = None, *, method: Method = "events", times: ArrayLike | None = None
) -> xr.Dataset:
    """The unwrapped `phase` in radians, along `time`.

    With "events" it is 0 at the first event, grows evenly by 2 pi from each to the next, and is
    NaN before the first and after the last. With "hilbert" it is the angle of the analytic signal
    of an evenly sampled series, less its mean. `times` defaults to a series' own, or to 1,001
    times across the events.

    >>> from jaxchain.series import events
    >>> result = phase(events([1, 1, 1], times=[0, 2, 6]), times=[1, 4, 7])
    >>> (result.phase.values / np.pi).tolist()
    [1.0, 3.0, nan]
    """
    source = from_file(source, of)
    if _is_hilbert(method):
        samples = _even_samples(source, of)
        frame, own = samples.frame, samples.times
        knots = [(own, angles) for angles in _angles(samples)]
    else:
        found = events_of(source, of)
        frame, known = found.frame, found.times[np.isfinite(found.times)]
        own = known if is_events(source) else samples_of(source, of).times
        if is_events(source) and len(known) > 1:
            own = np.linspace(known.min(), known.max(), _PHASE_TIMES)
        # Events that were not kept still count as turns.
        firsts = np.nan_to_num(frame.rows(found.source["n_events"])) - found.counts
        knots = [
            (row[:count], 2 * np.pi * (first + np.arange(count)))
            for row, first, count in zip(found.times, firsts, found.counts, strict=True)
        ]
    at = own if times is None else np.atleast_1d(finite_array("times", times))
    angles = np.full((len(knots), len(at)), np.nan)
    for row, (when, angle) in zip(angles, knots, strict=True):
        if len(when):
            row[:] = np.interp(at, when, angle, np.nan, np.nan)
    return frame.result(
        "phase", {"phase": (angles, "phase in radians")}, {"time": at}, method=method
    )


def mean_frequency(source: Any, of: str | None = None, *, method: Method = "events") -> xr.Dataset:
    """The mean rate of `phase`: `frequency` in turns, and `angular_frequency` in radians.

    >>> from jaxchain.series import events
    >>> mean_frequency(events([1, 1, 1], times=[0, 2, 8])).frequency.item()
    0.25
    """
    if _is_hilbert(method):
        samples = _even_samples(source, of)
        # The transform is wrong near both ends.
        frame, edge = samples.frame, len(samples.times) // 10
        angles, times = _angles(samples)[:, [edge, -1 - edge]], samples.times[[edge, -1 - edge]]
        frequency = np.diff(angles)[:, 0] / np.diff(times) / (2 * np.pi)
    else:
        found = events_of(source, of)
        frame, frequency = found.frame, 1 / mean(np.diff(found.times))
    columns = {
        "frequency": (frequency, "mean frequency"),
        "angular_frequency": (2 * np.pi * frequency, "mean angular frequency"),
    }
    return frame.result("mean_frequency", columns, method=method)


def _is_hilbert(method: str) -> bool:
    if method not in ("events", "hilbert"):
        raise unknown("method", method, ("events", "hilbert"))
    return method == "hilbert"


def _even_samples(source: Any, of: str | None) -> Samples:
    if is_events(source) or (samples := samples_of(source, of)).step is None:
        raise InputError("method='hilbert' needs an evenly sampled series. Use method='events'.")
    return samples


def _angles(samples: Samples) -> np.ndarray:
    values = samples.values - samples.values.mean(axis=1, keepdims=True)
    angles = np.unwrap(np.angle(scipy.signal.hilbert(np.nan_to_num(values))))
    return np.where(samples.is_moving[:, None], angles, np.nan)
