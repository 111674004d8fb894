"""Distributions over the members, for ensembles that no pair of axes can lay out."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxchain._results.kinds import kind_of
from jaxchain._util.flags import Status

from .classes import regime_classes
from .components import component_axis
from .labels import BLUE, escaped, legend

_BINS = 40


def distribution(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """That of the largest exponent, or else of each component's average or last state."""
    if "exponents" in result:
        histogram(ax, result["exponents"].isel(order=0), result, "largest Lyapunov exponent")
        return
    values = result["average"] if "average" in result else result["state"]
    values = values.isel(time=-1) if "time" in values.dims else values
    what = "time average" if "average" in result else f"state {kind_of(result).state_is}"
    components = values["component"].values
    if len(components) == 1:
        histogram(ax, values.isel(component=0), result, f"{escaped(components[0])}: {what}")
        return
    rows = values.transpose(..., "component").values.reshape(-1, len(components))
    rows, places = rows[np.isfinite(rows).all(axis=1)], np.arange(len(components))
    if len(rows):
        least, low, median, high, most = np.quantile(rows, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        wide = ax.vlines(places, least, most, BLUE, lw=1)
        box = ax.bar(places, high - low, 0.6, low, color=BLUE, alpha=0.35)
        [middle] = ax.plot(places, median, "o", color=BLUE, ms=5 if len(places) < 40 else 2)
        legend(ax, [(middle, "median"), (box[0], "25% to 75%"), (wide, "5% to 95%")])
    _note_missing(ax, result, values.isnull().any("component"), "no value")
    component_axis(ax, "x", components)
    ax.use_sticky_edges = False
    ax.set_ylabel(f"{what}, over {len(rows):,} members")


def histogram(
    ax: Axes,
    values: xr.DataArray,
    result: xr.Dataset,
    label: str,
    *,
    whole_numbers: bool = False,
    gaps: str = "no value",
) -> None:
    """A count of the members by their values, split by regime if they have one."""
    numbers, is_known = values.values.ravel(), np.isfinite(values.values.ravel())
    known = numbers[is_known]
    edges = np.histogram_bin_edges(known, _BINS if len(known) > _BINS else 10)
    if whole_numbers and len(known):
        edges = np.arange(known.min(), known.max() + 2) - 0.5
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if "regime" in result and len(known):
        found = regime_classes(result.drop_vars("present", errors="ignore"))
        codes = found.codes.values.ravel()[is_known]
        shown = [found.classes[code] for code in np.unique(codes)]
        parts = [known[codes == code] for code in np.unique(codes)]
        ax.hist(parts, list(edges), stacked=True, color=[each.colour for each in shown])
        legend(ax, [(Patch(color=each.colour), each.text) for each in shown])
    else:
        ax.hist(known, list(edges), color=BLUE)
    _note_missing(ax, result, values.isnull(), gaps)
    ax.set(xlabel=label, ylabel="members")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))


def _note_missing(ax: Axes, result: xr.Dataset, is_missing: xr.DataArray, gaps: str) -> None:
    """Says in the legend how many members are left out, and why."""
    status = result["status"].where(is_missing, -1).values
    counts = {gaps: (status == Status.OK).sum(), "stopped": (status == Status.STOPPED).sum()}
    counts["failed"] = (status >= 0).sum() - sum(counts.values())
    legend(ax, [(Patch(color="none"), f"{why}: {n:,}") for why, n in counts.items() if n])
