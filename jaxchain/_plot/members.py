"""Colours that tell the members of an ensemble apart, where all are in one picture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, to_rgba_array
from matplotlib.lines import Line2D

from .labels import LINE_COLOURS, escaped, has_sweeps, is_geometric, legend


def per_member(values: xr.DataArray, members: xr.DataArray) -> np.ndarray:
    """A coordinate's value for each element of `members`, flattened in row-major order."""
    return values.variable.set_dims(dict(members.sizes)).values.ravel()


def member_colours(
    ax: Axes, members: xr.DataArray, names: Sequence[str], **style: Any
) -> np.ndarray:
    """An RGBA colour for each element of `members`, with a legend or, for many, a colour bar.

    `style` is that of the legend's marks.
    """
    if members.size > len(LINE_COLOURS):
        first = per_member(members[names[0]], members)
        spacing = LogNorm if is_geometric(np.unique(first)) else Normalize
        scale = ScalarMappable(spacing(first.min(), first.max()), colormaps["viridis"])
        ax.figure.colorbar(scale, ax=ax, label=escaped(names[0]))
        return scale.to_rgba(first)
    columns = [[f"{escaped(n)} = {v:g}" for v in per_member(members[n], members)] for n in names]
    if has_sweeps(members):
        columns.append([f"sweep {sweep}" for sweep in per_member(members["sweep"], members)])
    marks = [Line2D([], [], color=colour, **style) for colour in LINE_COLOURS]
    legend(ax, list(zip(marks, map(", ".join, zip(*columns, strict=True)), strict=False)))
    return to_rgba_array(LINE_COLOURS[: members.size])


def colour_lines(
    ax: Axes, lines: Sequence[Any], members: xr.DataArray, names: Sequence[str]
) -> None:
    for line, colour in zip(lines, member_colours(ax, members, names), strict=True):
        line.set_color(colour)
