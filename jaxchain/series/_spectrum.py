"""Power spectra."""

from typing import Any

import numpy as np
import scipy
import xarray as xr

from jaxchain._util.errors import InputError

from ._events import EVENT_ERROR_RTOLS, EventSeries, events_of, has_event_times, sizes_of
from ._samples import SampledSeries, read_if_path, samples_of

_PAIRS_AT_ONCE = 2**22  # Of a time and a frequency: SciPy's Lomb-Scargle holds an array of them.
_MEASURED_RTOL = 1e-18  # For events that no solver made. It puts their error at that of rounding.


def spectrum(source: Any, of: str | None = None, *, window: str = "hann") -> xr.Dataset:
    """The one-sided `power` density along `frequency`, and the `dominant_frequency` among them.

    The mean is removed, and the power integrates to the variance. Frequencies are in turns per
    unit of time. For events the spectrum is that of their values, in turns per event. Uneven times
    get Lomb and Scargle's periodogram, with no `window`; "boxcar" is none for even times too.

    >>> times = np.arange(0, 40, 0.125)
    >>> spectrum((times, np.sin(2 * np.pi * times / 4))).dominant_frequency.item()
    0.25
    """
    try:
        scipy.signal.get_window(window, 8)
    except (ValueError, TypeError):
        raise InputError(
            f"Unknown window {window!r}. Give one of SciPy's, such as 'hann' or 'boxcar'."
        ) from None
    if has_event_times(source := read_if_path(source, of)):
        events = events_of(source, of)
        members, (frequencies, power) = events.members, _event_periodogram(events, window)
        spread = np.fmax.reduce(events.values, axis=1) - np.fmin.reduce(events.values, axis=1)
        rtol = solver.rtol if (solver := members.record.tolerances) else _MEASURED_RTOL
        size = np.fmax.reduce(abs(events.values), axis=1)
        if solver:
            size = np.fmin(size, sizes_of(size, events.ranges(whole=False)[:, 0]))
        noise = EVENT_ERROR_RTOLS * rtol * size
        is_varying, unit = spread > noise, "event"
    else:
        samples = samples_of(source, of)
        members, is_varying, unit = samples.members, samples.is_varying, "unit of time"
        if samples.step is None:
            (frequencies, power), window = _lomb_scargle(samples), "boxcar"
        else:
            frequencies, power = scipy.signal.periodogram(
                np.nan_to_num(samples.values), 1 / samples.step, window
            )
    frequencies, power = frequencies[1:], power[:, 1:]
    dominant = frequencies[np.nan_to_num(power).argmax(axis=1)]
    is_found = is_varying & np.isfinite(power[:, 0])
    columns = {
        "power": (power, "power density"),
        "dominant_frequency": (np.where(is_found, dominant, np.nan), "frequency of most power"),
    }
    return members.result("spectrum", columns, {"frequency": frequencies}, window=window, per=unit)


def _event_periodogram(events: EventSeries, window: str) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, and the periodogram (member, frequency) of the events' values.

    Members with fewer events are padded with zeros, so that all have the same frequencies.
    """
    length = max(2, events.counts.max() + events.counts.max() % 2)
    frequencies = np.fft.rfftfreq(length)
    power = np.full((len(events.values), len(frequencies)), np.nan)
    for count in np.unique(events.counts[events.counts > 2]):
        rows = events.counts == count
        power[rows] = scipy.signal.periodogram(events.values[rows, :count], 1, window, length)[1]
    return frequencies, power


def _lomb_scargle(samples: SampledSeries) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, and the Lomb-Scargle periodogram (member, frequency) scaled as a density."""
    times = samples.times - samples.times[0]
    step = times[-1] / (len(times) - 1)
    frequencies = np.fft.rfftfreq(len(times), step)
    power = np.zeros((len(samples.values), len(frequencies)))
    size = max(1, _PAIRS_AT_ONCE // len(times))
    for row, values in zip(power, np.nan_to_num(samples.values), strict=True):
        for block in (slice(first, first + size) for first in range(1, len(frequencies), size)):
            angular = 2 * np.pi * frequencies[block]
            row[block] = 2 * step * scipy.signal.lombscargle(times, values - values.mean(), angular)
    return frequencies, power
