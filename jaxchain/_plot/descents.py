"""Plots the descents of `locate` and `steer`: their paths through the box, and their loss."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxchain._inverse.estimates import Steered
from jaxchain._inverse.locating.located import Located
from jaxchain._model.box import is_wide
from jaxchain._model.layout import Bounds
from jaxchain._results.kinds import DESCENT_PICTURES
from jaxchain._results.record import ResultRecord
from jaxchain._results.row import ObjectKind

from .choice import PlotRequest, choose_for_object
from .labels import BLUE, VERMILION, axes_for, escaped, legend, name_axes
from .points import plot_points

_ELSEWHERE = "#A0A0A0"
# A descent reached the optimum if its loss came this near, as a fraction of the range of losses.
# Smaller would disown descents that stopped early, and larger would adopt other local minima.
_ARRIVAL_TOLERANCE = 1e-4


class _Optima(NamedTuple):
    """The places that are marked as where the descents led."""

    places: np.ndarray  # (optimum, free name)
    loss: float | None
    label: str


def plot_located(result: Located, kind: ObjectKind, request: PlotRequest) -> Axes:
    """The descents by default, and any other picture as for a list of points."""
    of_descents = [picture.name for picture in DESCENT_PICTURES]
    if request.picture not in (None, *of_descents):
        return plot_points(result, kind, request)
    request.style.check(request.picture or "paths", 0)
    paths, names = result.paths, list(result.bounds)
    offered = [name for name in kind.offered((), len(names)) if name in of_descents]
    picture, _ = choose_for_object(request, offered, ())
    loss: float | None
    if result:
        places = [[point.params[name] for name in names] for point in result]
        loss, label = 0.0, ResultRecord(paths.attrs).kind_sought
    else:
        places = [[*result.nearest.values()]] if result.nearest else []
        loss, label = result.gap, "nearest miss"
    optima = _Optima(np.reshape(places, (-1, len(names))), loss, label)
    arrived = paths["reached"].values >= 0
    return _draw(request.ax, picture, paths, paths["gap"], arrived, optima, result.bounds)


def plot_steered(result: Steered, kind: ObjectKind, request: PlotRequest) -> Axes:
    request.style.check(kind.name, 0)
    picture, _ = choose_for_object(request, kind.offered((), len(result.bounds)), ())
    paths, best = result.paths, result.value
    losses = paths["objective"]
    arrived = (losses <= best + _ARRIVAL_TOLERANCE * (losses.max() - best)).any("iteration")
    optima = _Optima(np.array([[*result.params.values()]]), best, "best")
    return _draw(request.ax, picture, paths, losses, arrived.values, optima, result.bounds)


def _draw(
    ax: Axes | None,
    picture: str,
    paths: xr.Dataset,
    losses: xr.DataArray,
    arrived: np.ndarray,
    optima: _Optima,
    bounds: Bounds,
) -> Axes:
    """Draw a line for each descent, coloured by whether it `arrived` at one of the optima.

    `losses` is (start, iteration). With one free name, the loss is the other axis.
    """
    names, places, lines = list(bounds), optima.places, paths["path"].values
    ax = axes_for(ax, is_3d=picture == "paths" and len(names) == 3)
    if picture == "descent":
        names = ["step"]
        lines = np.zeros_like(lines[..., :1]) + np.arange(losses.shape[1])[:, None]
    if len(names) == 1:
        lines = np.concatenate([lines, losses.values[..., None]], axis=2)
        places = np.column_stack([places[:, :1], np.full(len(places), optima.loss, float)])

    entries = list[tuple[Any, str]]()
    for leads, colour, text in [(True, BLUE, "led there"), (False, _ELSEWHERE, "ended elsewhere")]:
        style: dict[str, Any] = {"color": colour, "linewidth": 0.7, "marker": "o", "ms": 2.5}
        chosen = lines[(arrived == leads) & np.isfinite(lines[:, 0]).all(axis=1)]
        for line in chosen:
            ax.plot(*line.T, markevery=[0], alpha=0.7, zorder=2 + leads, **style)
        entries += [(Line2D([], [], **style), f"a descent that {text}")] * (len(chosen) > 0)
    if picture == "paths" and len(places):
        star: dict[str, Any] = {"marker": "*", "markersize": 14, "markeredgecolor": "white"}
        [marks] = ax.plot(*places.T, color=VERMILION, linestyle="", zorder=5, clip_on=False, **star)
        entries.insert(0, (marks, optima.label))
    name_axes(ax, [*names, losses.name][: lines.shape[2]])
    if picture == "paths":
        for axis, (low, high) in zip("xyz", bounds.values(), strict=False):
            ax.set(**{f"{axis}scale": "log"} if is_wide(low, high) and ax.name != "3d" else {})
            ax.set(**{f"{axis}lim": (low, high)})
    if picture == "descent" and not (losses < 0).any() and (losses > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    elif len(names) == 1 and losses.name == "gap" and (losses > 0).any():
        # An unstable cycle's multipliers may be in the millions.
        ax.set_ylim(top=min(float(losses.max()), 3 * float(losses[:, 0].median())) * 1.05)
        ax.set_ylim(bottom=-0.03 * ax.get_ylim()[1])
    legend(ax, entries)
    ax.set_title(escaped(ResultRecord(paths.attrs).model_name))
    return ax
