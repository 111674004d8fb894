"""Orbit diagrams, sections, return maps, and events in time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxchain import series
from jaxchain._results.record import ResultRecord
from jaxchain._util.flags import Status
from jaxchain.series._events import events_of

from .density import Density
from .labels import (
    BLACK,
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    escaped,
    has_sweeps,
    label_axis,
    legend,
    name_axes,
)
from .members import member_colours, per_member

# A colour and a size. The sweep up is thicker, so that it shows where the sweep down lies on it.
_SWEEP_STYLES = {"up": (SKY, 2.0), "down": (VERMILION, 0.8)}
_MOST_JOINED = 300  # Lines between more events than this would hide them.


def orbit_diagram(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The events' values against a varied name, as a density.

    That name is the carried one, or else a parameter rather than an initial value. Members with no
    events, or that stopped or failed, are marked.
    """
    record = ResultRecord(result.attrs)
    preferred = [record.carry, *(record.params if record.has_params else ())]
    across = next((name for name in preferred if name in names), names[0])
    label_axis(ax, "x", result[across])
    events, entries = events_of(result, None), []
    status, x = events.members.status, per_member(result[across], events.members.status)
    is_swept = has_sweeps(status)
    sweeps = per_member(result["sweep"], status) if is_swept else np.full(len(x), "")
    has_no_events = events.members.succeeded & (events.counts == 0)
    has_end_value = "end_state" in result and events.members.name in result["component"].values
    for sweep in dict.fromkeys(sweeps):
        colour, size = _SWEEP_STYLES.get(sweep, (BLACK, 0.6))
        rows, columns = np.nonzero(np.isfinite(events.values) & (sweeps == sweep)[:, None])
        Density(ax, x[rows], events.values[rows, columns], colour, size)
        entries += [(Line2D([], [], color=colour, lw=1.5 * size), f"sweep {sweep}")] * is_swept
        if has_end_value and (at_rest := has_no_events & (sweeps == sweep)).any():
            ends = events.members.rows(result["end_state"].sel(component=events.members.name))
            colour, size = (colour, 2 + 2 * size) if is_swept else (GREEN, 2.5)
            [dots] = ax.plot(x[at_rest], ends[at_rest], ".", color=colour, ms=size)
            entries.append((dots, "no events: last value" + f", {sweep}" * is_swept))

    is_stopped = status.values.ravel() == Status.STOPPED
    marks = [
        (has_no_events & (not has_end_value), GREEN, "no events"),
        (is_stopped, PURPLE, "stopped"),
        (~events.members.succeeded & ~is_stopped, ORANGE, "failed"),
    ]
    for chosen, colour, text in marks:
        if chosen.any():
            style: dict[str, Any] = {"color": colour, "transform": ax.get_xaxis_transform()}
            entries.append((ax.plot(x[chosen], 0 * x[chosen] + 0.012, "|", **style)[0], text))
    ax.set_ylabel(_value_label(result, events.members.name))
    legend(ax, entries)


def section(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The Poincaré section: the states at the events, in two or three components."""
    members, *_, result = events_of(result, None)
    states = members.rows(result["state"], "event", "component")
    _scatter(ax, members.status, names, *np.moveaxis(states, -1, 0))
    name_axes(ax, result["component"].values)


def against_time(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    events = events_of(result, None)
    _scatter(ax, events.members.status, names, events.times, events.values)
    if len(events.times) == 1 and events.counts[0] <= _MOST_JOINED:
        ax.plot(events.times[0], events.values[0], color=BLUE, linewidth=0.4)
    ax.set(xlabel="time", ylabel=_value_label(result, events.members.name))


def return_map(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """Each event's value against an earlier one's. Events are paired first, if they are not yet."""
    result = result if "following" in result else series.return_map(result)
    status, record = result["status"], ResultRecord(result.attrs)
    name = escaped(record.of)
    pair = [result[key].transpose(*status.dims, "event").values for key in ("current", "following")]
    _scatter(ax, status, names, *(values.reshape(status.size, -1) for values in pair))
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(limits, limits, color="0.6", linewidth=0.6, zorder=0)
    ax.set(xlim=limits, ylim=limits, box_aspect=1)
    ax.set(xlabel=f"{name} at event n", ylabel=f"{name} at event n + {record.lag}")


def _scatter(
    ax: Axes, status: xr.DataArray, names: Sequence[str], *coordinates: np.ndarray
) -> None:
    """Draw events coloured by member. Each coordinate is (member, event)."""
    rows, columns = np.nonzero(np.isfinite(coordinates[0]))
    colours = member_colours(ax, status, names, marker="o", linestyle="none")
    size = float(np.clip(3000 / max(len(rows), 1), 0.5, 20))
    style: dict[str, Any] = {"s": size, "c": colours[rows], "lw": 0, "rasterized": len(rows) > 1e4}
    ax.scatter(*(values[rows, columns] for values in coordinates), **style)
    if not len(rows):
        ax.annotate("no events", (0.5, 0.5), xycoords="axes fraction", ha="center")


def _value_label(result: xr.Dataset, name: str) -> str:
    """The axis label for a quantity at the events, which says what the events are."""
    record = ResultRecord(result.attrs)
    if record.is_of_a_map and record.verb == "strobe":
        return escaped(name)
    if record.level is not None:
        return escaped(f"{name} where {record.of} = {record.level:g}")
    if record.minima is None:
        return escaped(name)
    extrema = f"{'minima' if record.minima else 'maxima'} of {record.of}"
    return escaped(extrema if name == record.of else f"{name} at the {extrema}")
