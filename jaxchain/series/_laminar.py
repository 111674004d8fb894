"""The laminar phases of intermittency."""

from typing import Any

import numpy as np
import xarray as xr

from jaxchain._util.checks import counting_number, finite_number, positive_number
from jaxchain._util.errors import InputError

from ._events import events_of
from ._members import padded, row_means


def laminar_lengths(
    source: Any, of: str | None = None, *, width: float, centre: float | None = None, lag: int = 1
) -> xr.Dataset:
    """The `lengths`, in events, of the runs in which the orbit is nearly periodic.

    An event is laminar if it is within `width` of `centre`, or with no centre, of the event `lag`
    later. Runs that the record's start or end cuts short are left out. The result also has their
    `count`, the `longest`, the `mean_length`, and the `laminar_share` of all events.

    >>> from jaxchain.series import events
    >>> result = laminar_lengths(events([0, 5, 0, 0, 0, 7, 0, 6, 0]), centre=0, width=1)
    >>> result.lengths.values.tolist(), result.mean_length.item()
    ([3.0, 1.0], 2.0)
    """
    events, lag = events_of(source, of), counting_number("lag", lag)
    width = positive_number("width", width)
    if centre is None:
        distances = abs(events.values[:, lag:] - events.values[:, :-lag])
    elif lag == 1:
        distances = abs(events.values - finite_number("centre", centre))
    else:
        raise InputError("Give a centre or a lag, not both: each says what is laminar.")
    # A laminar run is what lies between two bursts, so those at the ends are left out.
    runs = [np.diff(np.flatnonzero(row >= width)) - 1 for row in distances]
    lengths = padded([row[row > 0] for row in runs])
    columns = {
        "lengths": (lengths, "events in a laminar run"),
        "count": (np.isfinite(lengths).sum(axis=1), "whole laminar runs"),
        "longest": (np.fmax.reduce(lengths, axis=1), "longest laminar run"),
        "mean_length": (row_means(lengths), "mean laminar run"),
        "laminar_share": (
            row_means(np.where(np.isnan(distances), np.nan, distances < width)),
            "share of the events that are laminar",
        ),
    }
    along = {"episode": np.arange(lengths.shape[1])}
    rule = {"lag": lag} if centre is None else {"centre": float(centre)}
    return events.members.result("laminar_lengths", columns, along, width=width, **rule)
