"""Pictures of who survives, of the peaks of cycles, and of when runs lose a population or stop."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxchain._util.errors import listed
from jaxchain._util.flags import Regime, Status

from .classes import Class, Classified, communities, draw_strip
from .components import MANY, component_axis, name_lines, styles_of
from .curves import dots
from .distributions import histogram
from .labels import (
    BLUE,
    GREY,
    LINE_COLOURS,
    REGIMES,
    YELLOW,
    cell_edges,
    escaped,
    label_axis,
    legend,
    ordered_names,
)
from .maps import draw_classes, draw_numbers

_COLOURS = (*LINE_COLOURS[:4], LINE_COLOURS[5], YELLOW, *colormaps["tab20b"]([0, 4, 8, 12, 6, 14]))
_MOST_PEAKS = 8  # That have a colour of their own.
_MOST_NAMED = 5
_BINS, _FEW_REPLICATES = 20, 4
_WIDE = 100  # The ratio of times beyond which their scale is logarithmic.


def community(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The set of survivors over two names; or else which survive, member by member."""
    if len(names) != 2:
        _presence(ax, result, names)
        return
    sets, numbers = communities(result["present"])
    counts = np.bincount(numbers.values[_has_succeeded(result).values], minlength=len(sets))
    common = np.sort(np.argsort(-counts, kind="stable")[: len(_COLOURS)])
    components = result["component"].values
    classes = [
        Class(_named(components, sets[n]), c) for n, c in zip(common, _COLOURS, strict=False)
    ]
    places = np.full(len(sets), len(common))
    places[common] = np.arange(len(common))
    found = Classified(
        numbers.copy(data=places[numbers.values]), [*classes, Class("others", "0.6")]
    )
    draw_classes(ax, _unless_undecided(found, result), names)


def richness(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The number of survivors. Members that differ only in an array are replicates."""
    is_alive = result["present"] if "present" in result else result["extinction_time"].isnull()
    dim = "state_component" if "state_component" in is_alive.dims else "component"
    counts, names = is_alive.sum(dim).where(_has_succeeded(result)), ordered_names(result, names)
    label = f"survivors among {result.sizes[dim]}"
    if len(names) == 2:
        replicates = [dim for dim in counts.dims if dim not in (*names, "member")]
        mean = counts.mean(replicates) if replicates else counts
        status = None if replicates else result["status"]
        draw_numbers(ax, mean, names, "mean " * bool(replicates) + label, "viridis", status=status)
    elif len(names) == 1:
        _mean_curve(ax, counts, names[0])
        ax.set(ylabel=label, ylim=(0, 1.03 * result.sizes[dim]))
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        histogram(ax, counts, result, label, whole_numbers=True)


def peaks(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The peaks in one period of each cycle, among the other regimes in grey."""
    shades = colormaps["viridis"](np.linspace(0.15, 1, _MOST_PEAKS + 1))
    texts = ["1 peak", *(f"{n} peaks" for n in range(2, _MOST_PEAKS + 1)), "more peaks"]
    counts = result["n_peaks"].astype(int).clip(1, _MOST_PEAKS + 1)
    found = Classified(counts - 1, [*map(Class, texts, shades)])
    found = found.where(result["n_peaks"] < 1, Class("cycle, period not found", "#B5A58A"))
    for regime, shade in (Regime.STEADY, "0.97"), (Regime.TORUS2, "0.7"), (Regime.TORUS3, "0.6"):
        found = found.where(result["regime"] == regime, Class(REGIMES[regime][0], shade))
    found = found.where(result["regime"] == Regime.CHAOS, Class(*REGIMES[Regime.CHAOS]))
    found = _unless_undecided(found, result)
    if len(names) == 2:
        draw_classes(ax, found, names)
        return
    draw_strip(ax, found, names[0], 1)
    ax.set(yticks=[], box_aspect=0.2)
    legend(ax, found.entries)


def extinction(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """When each of the components is removed, or on a map when the first is."""
    times = result["extinction_time"]
    dim = "state_component" if "state_component" in times.dims else "component"
    components = [str(name) for name in times[dim].values]
    names = ordered_names(result, names)
    if len(names) == 1 and times.ndim == 2:
        columns = [times.isel({dim: index}) for index in range(len(components))]
        name_lines(ax, dots(ax, result[names[0]], columns, styles_of(ax, components)), components)
        label_axis(ax, "x", result[names[0]])
        ax.set_ylabel("time of extinction")
        return
    label = f"time of the first extinction among {escaped(listed(components))}"
    label = label if components[1:] else f"time of extinction of {escaped(components[0])}"
    label = label if len(label) < 60 else "time of the first extinction"
    _times(ax, times.reduce(np.fmin.reduce, dim), result, names, label, "no extinction")


def stop(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    names = ordered_names(result, names)
    _times(ax, result["stop_time"], result, names, "time of the stop", "not stopped")


def _times(
    ax: Axes, times: xr.DataArray, result: xr.Dataset, names: Sequence[str], label: str, never: str
) -> None:
    if len(names) == 2 and times.ndim <= 2:
        known = times.values[np.isfinite(times.values)]
        is_wide = len(known) and 0 < _WIDE * known.min() < known.max()
        style = {"norm": LogNorm()} if is_wide else {}
        draw_numbers(ax, times, names, label, "viridis", never, result["status"], **style)
    elif len(names) == 1:
        along = result[names[0]].broadcast_like(times).values.ravel()
        ax.plot(along, times.values.ravel(), "o", color=BLUE, ms=4 if times.size < 100 else 2)
        if (is_never := (times.isnull() & _has_succeeded(result)).values.ravel()).any():
            top = np.full(is_never.sum(), 0.985)
            [marks] = ax.plot(
                along[is_never], top, "^", c="0.5", transform=ax.get_xaxis_transform()
            )
            legend(ax, [(marks, never)])
        label_axis(ax, "x", result[names[0]])
        ax.set_ylabel(label)
    else:
        histogram(ax, times, result, label, gaps=never)


def _presence(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """A column for each member, and a row for each component."""
    shown = (
        result["present"].where(_has_succeeded(result), 2).astype(int).transpose(..., "component")
    )
    is_ordered = len(names) == 1 and len(np.unique(shown[names[0]])) == result["status"].size
    shown = shown.sortby(names[0]) if is_ordered else shown
    rows = shown.values.reshape(-1, shown.shape[-1]).T
    edges = cell_edges(shown[names[0]].values) if is_ordered else np.arange(rows.shape[1] + 1) - 0.5
    colours = {"lost": "#F2EFE9", "present": BLUE, "no result": "0.6"}
    palette = ListedColormap([*colours.values()])
    ax.pcolormesh(edges, np.arange(len(rows) + 1) - 0.5, rows, cmap=palette, vmin=-0.5, vmax=2.5)
    if is_ordered:
        label_axis(ax, "x", shown[names[0]])
    else:
        ax.set_xlabel("member")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    component_axis(ax, "y", result["component"].values)
    legend(ax, [(Patch(color=c), text) for n, (text, c) in enumerate(colours.items()) if n in rows])


def _mean_curve(ax: Axes, counts: xr.DataArray, name: str) -> None:
    """The counts against a name: with replicates or scattered values, their mean and its band."""
    x, y = counts[name].broadcast_like(counts).values.ravel(), counts.values.ravel()
    label_axis(ax, "x", counts[name])
    if missing := int(np.isnan(y).sum()):
        legend(ax, [(Patch(color="none"), f"{missing:,} with no result")])
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    values, groups = np.unique(x, return_inverse=True)
    if len(values) * _FEW_REPLICATES > len(x):
        ax.plot(
            x, y, "o", color=BLUE, ms=4 if len(x) < 100 else 2, alpha=1 if len(x) < 100 else 0.4
        )
        if "member" not in counts.dims or len(x) < _BINS * _FEW_REPLICATES * 2:
            return
        groups = np.argsort(np.argsort(x)) * _BINS // len(x)
    parts = [(x[groups == n].mean(), y[groups == n]) for n in range(groups.max(initial=-1) + 1)]
    centres, means = np.array([[centre, own.mean()] for centre, own in parts]).reshape(-1, 2).T
    low, high = np.array([np.quantile(own, [0.1, 0.9]) for _, own in parts]).reshape(-1, 2).T
    [line] = ax.plot(centres, means, "o-", color=BLUE, ms=4)
    band = ax.fill_between(centres, low, high, color=BLUE, alpha=0.2, lw=0)
    legend(ax, [(line, "mean"), (band, "10% to 90%\nof the members")])


def _named(components: np.ndarray, kept: np.ndarray) -> str:
    """A set of survivors, by its own names or by those that it lacks."""
    if kept.all() or not kept.any():
        return "all" if kept.any() else "none"
    if kept.sum() <= min(_MOST_NAMED, len(kept) - 1) and len(kept) <= MANY:
        return escaped(", ".join(components[kept]))
    lost = components[~kept]
    more = f"\nand {len(lost) - 3} more" * (len(lost) > 3)
    return f"all but {escaped(', '.join(lost[:3]))}{more}"


def _has_succeeded(result: xr.Dataset) -> xr.DataArray:
    return result["status"] == Status.OK


def _unless_undecided(found: Classified, result: xr.Dataset) -> Classified:
    is_undecided = result["regime"] == Regime.UNDECIDED
    return found.where(is_undecided, Class("undecided", GREY)).unless_ended(result)
