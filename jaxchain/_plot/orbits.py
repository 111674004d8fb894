"""Time series and phase portraits. Both draw a line for each member."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .labels import BLUE, escaped, label_axis, legend, line_style, name_axes
from .members import colour_lines


def series(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The components against time, coloured by component, or by member if there is only one."""
    orbits, components = _orbits(result), result["component"].values
    if len(components) == 1:
        lines = ax.plot(result["time"], orbits[..., 0].T, linewidth=1)
        _colour_by_member(ax, lines, result, names)
    else:
        entries = []
        for index, name in enumerate(components):
            lines = ax.plot(result["time"], orbits[..., index].T, linewidth=1, **line_style(index))
            entries.append((lines[0], escaped(name)))
        legend(ax, entries)
    label_axis(ax, "x", result["time"])
    ax.set_ylabel(escaped(components[0]) if len(components) == 1 else "state")
    ax.margins(x=0)


def phase(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The phase portrait. A dot marks an initial state, and so the direction."""
    start: dict[str, Any] = {"marker": "o", "ms": 4, "markevery": [0]}
    # Only an integration has `steps`. The first state of a cycle or of a fit is no initial state.
    start = start if result["time"][0] == 0 and "steps" in result else {}
    lines = [ax.plot(*orbit.T, linewidth=0.6, **start)[0] for orbit in _orbits(result)]
    _colour_by_member(ax, lines, result, names)
    name_axes(ax, result["component"].values)


def _orbits(result: xr.Dataset) -> np.ndarray:
    """The states as (member, time, component)."""
    states = result["state"].transpose(..., "time", "component").values
    return states.reshape(-1, *states.shape[-2:])


def _colour_by_member(
    ax: Axes, lines: Sequence[Any], result: xr.Dataset, names: Sequence[str]
) -> None:
    if names:
        colour_lines(ax, lines, result["state"].isel(time=0, component=0), names)
    else:
        for line in lines:
            line.set_color(BLUE)
