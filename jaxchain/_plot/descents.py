"""The paths of descents: through the box, and down their loss."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxchain._inverse.estimates import Steered
from jaxchain._inverse.locating.located import Located
from jaxchain._model.box import is_wide

from .choice import choose_for_points
from .labels import BLUE, VERMILION, axes_for, legend, name_axes, plain

DESCENTS = ["paths", "descent"]
_ELSEWHERE = "#A0A0A0"


def plot_located(
    result: Located, ax: Axes | None, kind: str | None, components: Sequence[str] | None
) -> Axes:
    paths = result.paths
    names, arrived = paths["free"].values.tolist(), paths["reached"].values >= 0
    found = [[point.params[name] for name in names] for point in result]
    nearest = [[*result.nearest.values()]] if result.nearest and not result else []
    label = paths.attrs["kind"] if result else "nearest miss"
    ends = np.reshape(found or nearest, (-1, len(names))), 0.0 if result else result.gap, label
    return _drawn(paths, paths["gap"], arrived, ends, ax, kind, components)


def plot_steered(
    result: Steered, ax: Axes | None, kind: str | None, components: Sequence[str] | None
) -> Axes:
    paths, best = result.paths, np.array([[*result.params.values()]])
    losses = paths["objective"]
    arrived = (losses <= result.value + 1e-4 * (losses.max() - result.value)).any("iteration")
    return _drawn(paths, losses, arrived.values, (best, result.value, "best"), ax, kind, components)


def _drawn(
    paths: xr.Dataset,
    losses: xr.DataArray,
    arrived: np.ndarray,
    ends: tuple[np.ndarray, Any, str],
    ax: Axes | None,
    kind: str | None,
    components: Sequence[str] | None,
) -> Axes:
    """With one free name the loss is the other axis. `ends` has places, their loss and a label."""
    names, (places, least, label) = paths["free"].values.tolist(), ends
    kind, _ = choose_for_points(kind, components, [], DESCENTS if len(names) <= 3 else DESCENTS[1:])
    ax, routes = axes_for(ax, solid=kind == "paths" and len(names) == 3), paths["path"].values
    if kind == "descent":
        names, routes = (
            ["step"],
            np.zeros_like(routes[..., :1]) + np.arange(losses.shape[1])[:, None],
        )
    if len(names) == 1:
        routes = np.concatenate([routes, losses.values[..., None]], axis=2)
        places = np.column_stack([places[:, :1], np.full(len(places), least, float)])

    entries = list[tuple[Any, str]]()
    for leads, colour, text in [(True, BLUE, "led there"), (False, _ELSEWHERE, "ended elsewhere")]:
        style: dict[str, Any] = {
            "color": colour,
            "linewidth": 0.7,
            "marker": "o",
            "markersize": 2.5,
        }
        chosen = routes[(arrived == leads) & np.isfinite(routes[:, 0]).all(axis=1)]
        for route in chosen:
            ax.plot(*route.T, markevery=[0], alpha=0.7, zorder=2 + leads, **style)
        entries += [(Line2D([], [], **style), f"a descent that {text}")] * (len(chosen) > 0)
    if kind == "paths" and len(places):
        star: dict[str, Any] = {"marker": "*", "markersize": 14, "markeredgecolor": "white"}
        [marks] = ax.plot(*places.T, color=VERMILION, linestyle="", zorder=5, clip_on=False, **star)
        entries.insert(0, (marks, label))
    name_axes(ax, [*names, losses.name][: routes.shape[2]])
    for axis, (low, high) in zip("xyz", json.loads(paths.attrs["bounds"]).values(), strict=False):
        if kind == "paths":
            ax.set(**{f"{axis}scale": "log"} if is_wide(low, high) and ax.name != "3d" else {})
            ax.set(**{f"{axis}lim": (low, high)})
    if kind == "descent" and not (losses < 0).any() and (losses > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    elif len(names) == 1 and losses.name == "gap" and (losses > 0).any():
        # An unstable cycle's multipliers may be in the millions.
        ax.set_ylim(top=min(float(losses.max()), 3 * float(losses[:, 0].median())) * 1.05)
        ax.set_ylim(bottom=-0.03 * ax.get_ylim()[1])
    legend(ax, entries)
    ax.set_title(plain(paths.attrs["model"]))
    return ax
