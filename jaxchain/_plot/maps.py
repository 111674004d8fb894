"""Pictures of an ensemble over two varied names: cells for a grid, dots for pairs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, TwoSlopeNorm

from jaxchain._results.kinds import kind_of
from jaxchain._results.record import ResultRecord
from jaxchain._util.flags import Status

from .classes import STOPPED, Class, Classified, regime_classes
from .labels import (
    BLACK,
    GREY,
    cell_edges,
    escaped,
    label_axis,
    legend,
)


def regimes(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    draw_classes(ax, regime_classes(result), names)


def draw_classes(ax: Axes, found: Classified, names: Sequence[str]) -> None:
    """A map of classes, with their legend."""
    draw_cells(ax, found.codes, names, **found.scale)
    if "member" not in found.codes.dims:
        codes = found.codes.sortby(list(names)).transpose(*names[::-1])
        found.hatch(ax, codes.values, *(cell_edges(codes[name].values) for name in names))
    legend(ax, found.entries)


def exponent(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The largest Lyapunov exponent, on a diverging colour scale."""
    values = result["exponents"].isel(order=0)
    finite = values.where(np.isfinite(values), 0)
    low, high = float(finite.min()), float(finite.max())
    if ResultRecord(result.attrs).is_of_a_map:  # Near a superstable orbit there is no least value.
        low = float(finite.quantile(0.01))
    # White is zero. Neither half of the scale is so short that noise would look like a signal.
    least = 0.2 * max(-low, high) or 1.0
    scale = TwoSlopeNorm(0, min(low, -least), max(high, least))
    values = values.clip(min=scale.vmin)
    label = rf"Lyapunov exponent $\lambda_{{{int(values['order'])}}}$"
    draw_numbers(ax, values, names, label, "RdBu_r", status=result.get("status"), norm=scale)


def state(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    values = result["state"].isel(component=0)
    draw_numbers(
        ax,
        values,
        names,
        f"{escaped(values['component'].item())} {kind_of(result).state_is}",
        "viridis",
        status=result.get("status"),
    )


def draw_numbers(
    ax: Axes,
    values: xr.DataArray,
    names: Sequence[str],
    label: str,
    colours: str,
    gaps: str = "no value",
    status: xr.DataArray | None = None,
    **style: Any,
) -> None:
    """Draw a map of real values with a colour bar. `gaps` says what NaN means, unless a member's
    `status` shows that it failed or was stopped."""
    drawn = draw_cells(ax, values, names, cmap=colormaps[colours].with_extremes(bad=BLACK), **style)
    ax.figure.colorbar(drawn, ax=ax, label=label)
    if not isinstance(drawn.norm, LogNorm):
        drawn.colorbar.ax.set_yscale("linear")
    if not np.isnan(values).any():
        return
    found = Classified(xr.zeros_like(values, int), [Class(gaps, BLACK if status is None else GREY)])
    if status is not None:
        has_failed = ~status.isin([Status.OK, Status.STOPPED])
        found = found.where(has_failed, Class("failed", BLACK))
        found = found.where(status == Status.STOPPED, STOPPED)
        if (values.isnull() & ~has_failed).any():  # The failed ones are black already.
            draw_cells(ax, found.codes.where(values.isnull()), names, **found.scale)
    in_gaps = xr.DataArray(found.codes.values[np.isnan(values.values)])
    entries = found._replace(codes=in_gaps).entries
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": len(entries)}
    ax.legend(*zip(*entries, strict=True), **place)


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
