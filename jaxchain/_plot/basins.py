"""Pictures of basins of attraction, their fractions, and the attractors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxchain._results.locking import common_locking
from jaxchain._results.record import ResultRecord
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Regime

from .labels import (
    BLACK,
    GREY,
    LINE_COLOURS,
    YELLOW,
    cell_edges,
    escaped,
    label_axis,
    legend,
    regime_name,
)
from .maps import draw_cells, draw_numbers

_COLOURS = (*LINE_COLOURS[:-1], YELLOW, *colormaps["tab20b"]((7 * np.arange(20)) % 20))
_MOST_NAMED = 14


def basin_map(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """Each start coloured by the attractor that it reaches, over one or two names."""
    values = result["attractor"]
    labels = range(-2, max(int(values.max()), 0) + 1)
    palette = ListedColormap([_colour(label) for label in labels])
    style: dict[str, Any] = {"cmap": palette, "vmin": -2.5, "vmax": labels[-1] + 0.5}
    if len(names) == 2:
        draw_cells(ax, values, names, **style)
    else:
        values = values.sortby(names[0])
        ax.pcolormesh(cell_edges(values[names[0]].values), [0, 1], values.values[None], **style)
        label_axis(ax, "x", values[names[0]])
        ax.set(yticks=[], box_aspect=0.2)
    _add_legend(ax, result, np.unique(values))


def fractions(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The basin fractions with their 95% intervals; over two parameters, a map of the first one."""
    result, params = _by_setting(result)
    labels = [n for n in result["label"].values if result["share"].sel(label=n).any()]
    if len(params) > 2:
        raise InputError(f"Shares cannot be drawn over {', '.join(params)}. Select fewer with sel.")
    if len(params) == 2:
        first = labels[-1] if labels[-1] < 0 else next(label for label in labels if label >= 0)
        text = f"share of the starts: {_name(result, first)}"
        draw_numbers(ax, result["share"].sel(label=first), params, text, "viridis", vmin=0, vmax=1)
        return
    for label in labels:
        one, colour = result.sel(label=label), _colour(label)
        if params:
            one = one.sortby(params[0])
            along, high = one[params[0]], one["share_high"].where(one["share"] > 0, 0)
            ax.plot(along, one["share"], color=colour, marker="." * (along.size < 50))
            ax.fill_between(along, one["share_low"], high, color=colour, alpha=0.25, lw=0)
        else:
            ax.bar(label, one["share"], color=colour)
            ax.vlines(label, one["share_low"], one["share_high"], "0.5")
    if params:
        label_axis(ax, "x", result[params[0]])
    else:
        ax.set_xlabel("label")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(ylabel="share of the starts, with its 95% interval", ylim=(-0.02, 1.02))
    _add_legend(ax, result, labels)


def attractors(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """A sample orbit of each attractor in state space, or against time for one component."""
    result, components = _by_setting(result)[0], [escaped(n) for n in result["component"].values]
    labels = [n for n in result["label"].values if result["orbit"].sel(label=n).notnull().any()]
    for label in labels:
        one = result.sel(label=label).transpose(..., "sample", "component")
        orbits = one["orbit"].values.reshape(-1, *one["orbit"].shape[-2:])
        times = one["orbit_times"].values.reshape(orbits.shape[:2])
        for orbit, orbit_times, regime in zip(
            orbits, times, one["regime"].values.ravel(), strict=True
        ):
            path = (
                orbit.T
                if len(components) > 1
                else np.array([orbit_times - orbit_times[0], orbit[:, 0]])
            )
            if regime == Regime.STEADY and len(components) > 1:
                ax.plot(*path[:, :1], "o", color=_colour(label))
            elif ResultRecord(result.attrs).is_of_a_map:
                ax.plot(*path, ".", color=_colour(label), ms=9 if regime <= Regime.CYCLE else 2)
            else:
                ax.plot(
                    *path, color=_colour(label), linewidth=1.2 if regime <= Regime.CYCLE else 0.5
                )
    texts = components if len(components) > 1 else ["time", *components]
    ax.set(**{f"{which}label": text for which, text in zip("xyz", texts, strict=False)})
    _add_legend(ax, result, labels)


def _by_setting(result: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """The attractors' variables alone, and the parameters that they vary with."""
    described = result[[name for name in result if "label" in result[name].coords]]
    described = described if "label" in described.dims else described.expand_dims("label")
    if "setting" not in described.dims:
        described = described.squeeze(
            [d for d in described["share"].dims if described.sizes[d] == 1 and d != "label"]
        )
        return described, [str(dim) for dim in described["share"].dims if dim != "label"]
    params = {
        n: str(n).removeprefix("setting_")
        for n in described.coords
        if described[n].dims == ("setting",)
    }
    described = described.rename({**params, "setting": "member"})
    changing = [name for name in params.values() if np.ptp(described[name].values) > 0]
    return described if changing else described.squeeze("member"), changing


def _colour(label: int) -> Any:
    return (GREY, BLACK)[label] if label < 0 else _COLOURS[label % len(_COLOURS)]


def _name(result: xr.Dataset, label: int) -> str:
    """A label's text in the legend, with the regimes that its attractor has."""
    if label < 0:
        return ("undecided", "escape")[label]
    regimes = result["regime"].where(result["label"] == label, -1).values
    names = [regime_name(code) for code in np.unique(regimes[regimes >= 0])]
    names += filter(None, [common_locking(result.sel(label=label))])
    if not (result["attracting"] & (result["label"] == label)).any():
        names.append("not attracting")
    if "present" in result:
        own = result["present"].where((result["label"] == label) & (result["regime"] >= 0), True)
        is_lost = (own == 0).any([dim for dim in own.dims if dim != "component"]).values
        lost = [escaped(name) for name in result["component"].values[is_lost]]
        names += [f"{', '.join(lost) if len(lost) < 4 else len(lost)} lost"] * bool(lost)
    return f"{label}: {', '.join(names)}"


def _add_legend(ax: Axes, result: xr.Dataset, labels: Any) -> None:
    entries: list[tuple[Any, str]] = []
    for label in sorted(labels, key=lambda label: (label < 0, abs(label))):
        if label < 0 or len(entries) < _MOST_NAMED:
            entries.append((Patch(facecolor=_colour(label)), _name(result, label)))
    if unnamed := len(labels) - len(entries):
        entries.append((Patch(facecolor="none"), f"and {unnamed} more"))
    legend(ax, entries)
