"""Power spectra."""

from typing import Any

import numpy as np
import scipy
import xarray as xr

from jaxchain._util.errors import InputError

from ._events import Events, events_of, is_events
from ._samples import Samples, from_file, samples_of

_PAIRS_AT_ONCE = 2**22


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
    if is_events(source := from_file(source, of)):
        found = events_of(source, of)
        frame, (frequencies, power) = found.frame, _of_events(found, window)
        swing = np.fmax.reduce(found.values, axis=1) - np.fmin.reduce(found.values, axis=1)
        noise = 1000 * frame.attrs.get("rtol", 1e-18) * np.fmax.reduce(abs(found.values), axis=1)
        is_moving, unit = swing > noise, "event"
    else:
        samples = samples_of(source, of)
        frame, is_moving, unit = samples.frame, samples.is_moving, "unit of time"
        if samples.step is None:
            (frequencies, power), window = _of_uneven(samples), "boxcar"
        else:
            frequencies, power = scipy.signal.periodogram(
                np.nan_to_num(samples.values), 1 / samples.step, window
            )
    frequencies, power = frequencies[1:], power[:, 1:]
    dominant = frequencies[np.nan_to_num(power).argmax(axis=1)]
    is_found = is_moving & np.isfinite(power[:, 0])
    columns = {
        "power": (power, "power density"),
        "dominant_frequency": (np.where(is_found, dominant, np.nan), "frequency of most power"),
    }
    return frame.result("spectrum", columns, {"frequency": frequencies}, window=window, per=unit)


def _of_events(found: Events, window: str) -> tuple[np.ndarray, np.ndarray]:
    """Members with fewer events are padded, so that all have the same frequencies."""
    length = max(2, found.counts.max() + found.counts.max() % 2)
    frequencies = np.fft.rfftfreq(length)
    power = np.full((len(found.values), len(frequencies)), np.nan)
    for count in np.unique(found.counts[found.counts > 2]):
        rows = found.counts == count
        power[rows] = scipy.signal.periodogram(found.values[rows, :count], 1, window, length)[1]
    return frequencies, power


def _of_uneven(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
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
