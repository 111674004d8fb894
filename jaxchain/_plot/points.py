"""Which picture points and branches get."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxchain._bifurcation.branch import Branch, source_of
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.periodic.collection import Orbits
from jaxchain._bifurcation.results.point import Point
from jaxchain._inverse.locating.located import Located
from jaxchain._util.errors import InputError

from . import branches, cycles, equilibria
from .choice import choose_for_points
from .descents import DESCENTS, plot_located
from .labels import axes_for, legend, plain
from .look import Look


def plot_points(
    result: Any, ax: Axes | None, kind: str | None, components: Sequence[str] | None, look: Look
) -> Axes:
    items = list(result) if isinstance(result, list | tuple) else [result]
    if isinstance(result, Located) and kind in (None, *DESCENTS):
        look.check(kind or "paths", 0)
        return plot_located(result, ax, kind, components)
    if not items:
        raise InputError("The list is empty, so there is nothing to draw.")
    if not any(all(isinstance(item, of) for item in items) for of in (Point, Branch)):
        raise InputError(f"plot needs a whole result, not a {type(result).__name__}.")
    source, of_points = source_of(items[0]), isinstance(items[0], Point)
    names = [] if of_points else list(dict.fromkeys(name for b in items for name in b.bounds))
    possible = _kinds_of_points(result, items) if of_points else _kinds_of_branches(items, names)
    possible += DESCENTS * isinstance(result, Located)
    kind, chosen = choose_for_points(kind, components, list(source.layout.components), possible)
    look.check(kind if of_points else "branch", len(chosen))
    ax = axes_for(
        ax,
        solid=len(names if kind == "curve" else chosen) == 3 and kind not in ("branch", "series"),
    )
    draw = {
        "points": lambda: equilibria.places(ax, items, chosen),
        "eigenvalues": lambda: equilibria.eigenvalues(
            ax, np.concatenate([p.eigenvalues for p in items])
        ),
        "phase": lambda: (cycles.phase if of_points else cycles.family)(ax, items, chosen),
        "series": lambda: cycles.series(ax, items, chosen),
        "multipliers": lambda: (
            cycles.multipliers(ax, items)
            if of_points
            else legend(ax, branches.multipliers(ax, items))
        ),
        "return": lambda: cycles.return_map(ax, result),
        "branch": lambda: legend(ax, branches.diagram(ax, items, chosen)),
        "period": lambda: legend(ax, branches.periods(ax, items)),
        "curve": lambda: legend(ax, branches.curves(ax, items, names)),
    }
    with look.applied(ax):
        draw[kind]()
    ax.set_title(plain(source.name))
    return ax


def _kinds_of_points(result: Any, points: list[Point]) -> list[str]:
    """The usual one first."""
    families = {KINDS[point.kind].family for point in points}
    if families == {"equilibrium"}:
        return ["eigenvalues", "points"][:: 1 if isinstance(result, Point) else -1]
    has_words = isinstance(result, Orbits) and result.of is not None
    own = ["multipliers" if "cycle" in families else "eigenvalues", *["return"] * has_words]
    return ["phase", "series", *own]


def _kinds_of_branches(items: list[Branch], names: list[str]) -> list[str]:
    if len(names) > 3 or (len(names) > 1 and any(len(b.bounds) == 1 for b in items)):
        raise InputError(
            f"These branches have different free parameters: {', '.join(names)}. Draw them apart."
        )
    has_orbits = any(KINDS[branch.kind].family != "equilibrium" for branch in items)
    if len(names) > 1:
        return ["curve", *["phase"] * has_orbits]
    return ["branch", *["period", "multipliers", "phase"] * has_orbits]
