"""The phase of an oscillation, from its events or its analytic signal, and its mean frequency."""

from typing import Any, Literal

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from jaxchain._util.checks import finite_array
from jaxchain._util.errors import InputError, unknown

from ._events import events_of, has_event_times
from ._members import row_means
from ._samples import SampledSeries, read_if_path, samples_of

Method = Literal["events", "hilbert"]
_PHASE_TIMES = 1001
EDGE_PARTS = 10  # The Hilbert transform is wrong near both ends, so 1/10 is left out at each.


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
    source = read_if_path(source, of)
    if _is_hilbert(method):
        samples = _even_samples(source, of)
        members, default_times = samples.members, samples.times
        knots = [(default_times, angles) for angles in _hilbert_phase(samples)]
    else:
        events = events_of(source, of)
        members, known = events.members, events.times[np.isfinite(events.times)]
        default_times = known if has_event_times(source) else samples_of(source, of).times
        if has_event_times(source) and len(known) > 1:
            default_times = np.linspace(known.min(), known.max(), _PHASE_TIMES)
        # Events that were not kept still count as turns.
        dropped = np.nan_to_num(members.rows(events.source["n_events"])) - events.counts
        knots = [
            (row[:count], 2 * np.pi * (skipped + np.arange(count)))
            for row, skipped, count in zip(events.times, dropped, events.counts, strict=True)
        ]
    at = default_times if times is None else np.atleast_1d(finite_array("times", times))
    angles = np.full((len(knots), len(at)), np.nan)
    for row, (when, angle) in zip(angles, knots, strict=True):
        if len(when):
            row[:] = np.interp(at, when, angle, np.nan, np.nan)
    return members.result(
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
        members, edge = samples.members, len(samples.times) // EDGE_PARTS
        ends = [edge, -1 - edge]
        angles, times = _hilbert_phase(samples)[:, ends], samples.times[ends]
        frequency = np.diff(angles)[:, 0] / np.diff(times) / (2 * np.pi)
    else:
        events = events_of(source, of)
        members, frequency = events.members, 1 / row_means(np.diff(events.times))
    columns = {
        "frequency": (frequency, "mean frequency"),
        "angular_frequency": (2 * np.pi * frequency, "mean angular frequency"),
    }
    return members.result("mean_frequency", columns, method=method)


def _is_hilbert(method: str) -> bool:
    if method not in ("events", "hilbert"):
        raise unknown("method", method, ("events", "hilbert"))
    return method == "hilbert"


def _even_samples(source: Any, of: str | None) -> SampledSeries:
    if has_event_times(source) or (samples := samples_of(source, of)).step is None:
        raise InputError("method='hilbert' needs an evenly sampled series. Use method='events'.")
    return samples


def _hilbert_phase(samples: SampledSeries) -> np.ndarray:
    """The unwrapped angle (member, time) of the analytic signal; NaN for a constant series."""
    values = samples.values - samples.values.mean(axis=1, keepdims=True)
    angles = np.unwrap(np.angle(scipy.signal.hilbert(np.nan_to_num(values))))
    return np.where(samples.is_varying[:, None], angles, np.nan)
