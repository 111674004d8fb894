"""Plots points and branches: finds their features, chooses the picture and draws it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxchain._bifurcation.branch import Branch, source_of
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._results.record import ResultRecord
from jaxchain._results.row import HAS_CYCLES, HAS_ORBITS, HAS_WORDS, ObjectKind
from jaxchain._util.errors import InputError

from . import branches, cycles, equilibria
from .choice import PlotRequest, choose_for_object
from .labels import axes_for, escaped, legend


def plot_points(result: Any, kind: ObjectKind, request: PlotRequest) -> Axes:
    """Draws one point, or a list of them."""
    points = _items(result, kind)
    source, features = source_of(points[0]), _features(points)
    if getattr(result, "words", None) is not None:
        features.append(HAS_WORDS)
    offered = kind.offered(features, names=0)
    picture, chosen = choose_for_object(request, offered, source.layout.components)
    request.style.check(picture, len(chosen))
    ax = axes_for(request.ax, is_3d=len(chosen) == 3 and picture != "series")
    drawers: dict[str, Callable[[], None]] = {
        "points": lambda: equilibria.in_state_space(ax, points, chosen),
        "eigenvalues": lambda: equilibria.eigenvalues(
            ax, np.concatenate([point.eigenvalues for point in points])
        ),
        "phase": lambda: cycles.phase(ax, points, chosen),
        "series": lambda: cycles.series(ax, points, chosen),
        "multipliers": lambda: equilibria.multipliers(
            ax, np.concatenate([p.multipliers for p in points if p.multipliers is not None])
        ),
        "return": lambda: cycles.return_map(ax, result),
    }
    with request.style.applied(ax):
        drawers[picture]()
    ax.set_title(escaped(source.name))
    return ax


def plot_branches(result: Any, kind: ObjectKind, request: PlotRequest) -> Axes:
    """Draws one branch, or a list of them over the same parameters."""
    items = _items(result, kind)
    source = source_of(items[0])
    names = list(dict.fromkeys(name for branch in items for name in branch.bounds))
    if len(names) > 3 or (len(names) > 1 and any(len(branch.bounds) == 1 for branch in items)):
        raise InputError(
            f"These branches have different free parameters: {', '.join(names)}. Draw them apart."
        )
    offered = kind.offered(_features(items), len(names))
    picture, chosen = choose_for_object(request, offered, source.layout.components)
    request.style.check("branch", len(chosen))  # No picture of branches takes a style.
    dimensions = {"curve": len(names), "phase": len(chosen)}.get(picture, 2)
    ax = axes_for(request.ax, is_3d=dimensions == 3)
    drawers: dict[str, Callable[[], None]] = {
        "branch": lambda: legend(ax, branches.diagram(ax, items, chosen)),
        "curve": lambda: legend(ax, branches.curves(ax, items, names)),
        "period": lambda: legend(ax, branches.periods(ax, items)),
        "multipliers": lambda: legend(ax, branches.multipliers(ax, items)),
        "phase": lambda: cycles.family(ax, items, chosen),
    }
    drawers[picture]()
    ax.set_title(escaped(source.name))
    return ax


def _items(result: Any, kind: ObjectKind) -> list[Any]:
    if not (items := list(result) if kind.item_cls else [result]):
        raise InputError("The list is empty, so there is nothing to draw.")
    return items


def _features(items: list[Any]) -> list[str]:
    families = {KINDS[item.kind].family for item in items}
    if ResultRecord(source_of(items[0]).attrs).is_of_a_map:  # Fixed points have multipliers too.
        points = [p for item in items for p in (item if isinstance(item, Branch) else [item])]
        return [HAS_CYCLES, *[HAS_ORBITS] * any(point.period != 1 for point in points)]
    return [HAS_ORBITS] * (families != {"equilibrium"}) + [HAS_CYCLES] * ("cycle" in families)
