"""How regular events are in time and in height."""

from typing import Any

import numpy as np
import xarray as xr

from ._events import events_of
from ._members import row_means


def peak_statistics(source: Any, of: str | None = None) -> xr.Dataset:
    """The mean `interval` between events and their mean `height`, with `interval_cv`, `height_cv`.

    A coefficient of variation is the standard deviation, with divisor n, over the mean's size.
    It needs two numbers, and is NaN with fewer. `count` is the number of events used.

    >>> from jaxchain.series import events
    >>> result = peak_statistics(events([1, 3, 1, 3], times=[0, 10, 20, 30]))
    >>> result.interval.item(), result.interval_cv.item(), result.height_cv.item()
    (10.0, 0.0, 0.5)
    """
    events, columns = events_of(source, of), {}
    for name, values in {"interval": np.diff(events.times), "height": events.values}.items():
        average = row_means(values)
        deviation = np.sqrt(row_means((values - average[:, None]) ** 2))
        is_defined = (np.isfinite(values).sum(axis=1) > 1) & (average != 0)
        variation = deviation / np.where(is_defined, abs(average), np.nan)
        columns[name] = average, f"mean {name}"
        columns[f"{name}_cv"] = variation, f"coefficient of variation of the {name}"
    return events.members.result(
        "peak_statistics", {**columns, "count": (events.counts, "events used")}
    )
