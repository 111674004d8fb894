"""Orbit diagrams, sections, return maps, and events in time."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxchain._util.flags import Status
from jaxchain.series import return_map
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
    has_sweeps,
    label_axis,
    legend,
    name_axes,
    plain,
)
from .members import colours_of, of_members

# The way up is thicker, so that it shows where the way down lies on it.
_WAYS = {"up": (SKY, 2.0), "down": (VERMILION, 0.8)}


def orbit(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    params = json.loads(result.attrs.get("model_params", "{}"))
    across = next((n for n in (result.attrs.get("carry"), *params) if n in names), names[0])
    label_axis(ax, "x", result[across])
    found, entries = events_of(result, None), []
    status, x = found.frame.status, of_members(result[across], found.frame.status)
    has_ways = has_sweeps(status)
    ways = of_members(result["sweep"], status) if has_ways else np.full(len(x), "")
    is_quiet = found.frame.is_sound & (found.counts == 0)
    is_known = "end_state" in result and found.frame.name in result["component"].values
    for way in dict.fromkeys(ways):
        colour, size = _WAYS.get(way, (BLACK, 0.6))
        rows, columns = np.nonzero(np.isfinite(found.values) & (ways == way)[:, None])
        Density(ax, x[rows], found.values[rows, columns], colour, size)
        entries += [(Line2D([], [], color=colour, lw=1.5 * size), f"sweep {way}")] * has_ways
        if is_known and (resting := is_quiet & (ways == way)).any():
            ends = found.frame.rows(result["end_state"].sel(component=found.frame.name))
            colour, size = (colour, 2 + 2 * size) if has_ways else (GREEN, 2.5)
            [dots] = ax.plot(x[resting], ends[resting], ".", color=colour, ms=size)
            entries.append((dots, "no events: last value" + f", {way}" * has_ways))

    is_stopped = status.values.ravel() == Status.STOPPED
    marks = [
        (is_quiet & (not is_known), GREEN, "no events"),
        (is_stopped, PURPLE, "stopped"),
        (~found.frame.is_sound & ~is_stopped, ORANGE, "failed"),
    ]
    for chosen, colour, text in marks:
        if chosen.any():
            style: dict[str, Any] = {"color": colour, "transform": ax.get_xaxis_transform()}
            entries.append((ax.plot(x[chosen], 0 * x[chosen] + 0.012, "|", **style)[0], text))
    ax.set_ylabel(_label(result, found.frame.name))
    legend(ax, entries)


def section(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    frame = events_of(result, None).frame
    states = frame.rows(result["state"], "event", "component")
    _dots(ax, frame.status, names, *np.moveaxis(states, -1, 0))
    name_axes(ax, result["component"].values)


def in_time(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    found = events_of(result, None)
    _dots(ax, found.frame.status, names, found.times, found.values)
    if len(found.times) == 1 and found.counts[0] <= 300:
        ax.plot(found.times[0], found.values[0], color=BLUE, linewidth=0.4)
    ax.set(xlabel="time", ylabel=_label(result, found.frame.name))


def returns(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    result = result if "following" in result else return_map(result)
    status, name = result["status"], plain(result.attrs["of"])
    pair = [result[key].transpose(*status.dims, "event").values for key in ("current", "following")]
    _dots(ax, status, names, *(values.reshape(status.size, -1) for values in pair))
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(limits, limits, color="0.6", linewidth=0.6, zorder=0)
    ax.set(xlim=limits, ylim=limits, box_aspect=1)
    ax.set(xlabel=f"{name} at event n", ylabel=f"{name} at event n + {result.attrs['lag']}")


def _dots(ax: Axes, status: xr.DataArray, names: Sequence[str], *coordinates: np.ndarray) -> None:
    """Each coordinate is (member, event)."""
    rows, columns = np.nonzero(np.isfinite(coordinates[0]))
    colours = colours_of(ax, status, names, marker="o", linestyle="none")
    size = float(np.clip(3000 / max(len(rows), 1), 0.5, 20))
    style: dict[str, Any] = {"s": size, "c": colours[rows], "lw": 0, "rasterized": len(rows) > 1e4}
    ax.scatter(*(values[rows, columns] for values in coordinates), **style)
    if not len(rows):
        ax.annotate("no events", (0.5, 0.5), xycoords="axes fraction", ha="center")


def _label(result: xr.Dataset, name: str) -> str:
    attrs = result.attrs
    if "level" in attrs:
        return plain(f"{name} where {attrs['of']} = {attrs['level']:g}")
    if "minima" not in attrs:
        return plain(name)
    turns = f"{'minima' if attrs['minima'] else 'maxima'} of {attrs['of']}"
    return plain(turns if name == attrs["of"] else f"{name} at the {turns}")
