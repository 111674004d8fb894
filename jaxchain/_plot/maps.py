"""Pictures of an ensemble over two varied names: cells for a grid, dots for pairs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.patches import Patch

from jaxchain._results.kinds import kind_of

from .labels import (
    BLACK,
    REGIME_SCALE,
    cell_edges,
    escaped,
    label_axis,
    legend,
    regime_classes,
    regime_entries,
)


def regimes(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    codes = regime_classes(result)
    draw_cells(ax, codes, names, **REGIME_SCALE)
    legend(ax, regime_entries(codes.values))


def exponent(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The largest Lyapunov exponent, on a diverging colour scale."""
    values = result["exponents"].isel(order=0)
    low, high = float(values.fillna(0).min()), float(values.fillna(0).max())
    # White is zero. Neither half of the scale is so short that noise would look like a signal.
    least = 0.2 * max(-low, high) or 1.0
    scale = TwoSlopeNorm(0, min(low, -least), max(high, least))
    label = rf"Lyapunov exponent $\lambda_{{{int(values['order'])}}}$"
    draw_numbers(ax, values, names, label, "RdBu_r", norm=scale)


def state(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    values = result["state"].isel(component=0)
    draw_numbers(
        ax,
        values,
        names,
        f"{escaped(values['component'].item())} {kind_of(result).state_is}",
        "viridis",
    )


def draw_numbers(
    ax: Axes,
    values: xr.DataArray,
    names: Sequence[str],
    label: str,
    colours: str,
    gaps: str = "failed",
    **style: Any,
) -> None:
    """Draw a map of real values with a colour bar. NaN is black, and `gaps` says what it means."""
    drawn = draw_cells(ax, values, names, cmap=colormaps[colours].with_extremes(bad=BLACK), **style)
    ax.figure.colorbar(drawn, ax=ax, label=label).ax.set_yscale("linear")
    if np.isnan(values).any():
        ax.legend([Patch(facecolor=BLACK)], [gaps], loc="lower right", bbox_to_anchor=(1, 1))


def draw_cells(ax: Axes, values: xr.DataArray, names: Sequence[str], **style: Any) -> Any:
    """Colour each member by its value over the two `names`, and return the artist."""
    across, up = names
    drawn: Any
    if "member" in values.dims:
        size = float(np.clip(2e4 / values.size, 1, 36))
        drawn = ax.scatter(values[across], values[up], size, values, plotnonfinite=True, **style)
    else:
        values = values.sortby([across, up]).transpose(up, across)
        bounds = [cell_edges(values[name].values) for name in names]
        drawn = ax.pcolormesh(*bounds, values.values, rasterized=True, **style)
    label_axis(ax, "x", values[across])
    label_axis(ax, "y", values[up])
    return drawn
