"""Tells the members of an ensemble apart, where all are in one picture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, to_rgba_array
from matplotlib.lines import Line2D

from .labels import LINE_COLOURS, has_sweeps, is_geometric, legend, plain


def of_members(values: xr.DataArray, members: xr.DataArray) -> np.ndarray:
    """A coordinate, for each element of `members` in turn."""
    return values.variable.set_dims(dict(members.sizes)).values.ravel()


def colours_of(ax: Axes, members: xr.DataArray, names: Sequence[str], **look: Any) -> np.ndarray:
    """A colour for each element of `members`, explained by a legend with marks that have this
    `look`, or for many members by a colour bar."""
    if members.size > len(LINE_COLOURS):
        first = of_members(members[names[0]], members)
        spacing = LogNorm if is_geometric(np.unique(first)) else Normalize
        scale = ScalarMappable(spacing(first.min(), first.max()), colormaps["viridis"])
        ax.figure.colorbar(scale, ax=ax, label=plain(names[0]))
        return scale.to_rgba(first)
    columns = [[f"{plain(n)} = {v:g}" for v in of_members(members[n], members)] for n in names]
    if has_sweeps(members):
        columns.append([f"sweep {way}" for way in of_members(members["sweep"], members)])
    marks = [Line2D([], [], color=colour, **look) for colour in LINE_COLOURS]
    legend(ax, list(zip(marks, map(", ".join, zip(*columns, strict=True)), strict=False)))
    return to_rgba_array(LINE_COLOURS[: members.size])


def colour_lines(
    ax: Axes, lines: Sequence[Any], members: xr.DataArray, names: Sequence[str]
) -> None:
    for line, colour in zip(lines, colours_of(ax, members, names), strict=True):
        line.set_color(colour)
