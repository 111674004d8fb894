"""The natural picture of each result."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._continuation.branch import Branch
from .._continuation.point import Point
from .._errors import InputError
from . import basins, branches, curves, equilibria, events, maps, orbits, overlays, statistics
from .choice import choose, choose_for_points
from .labels import has_sweeps, legend, plain, varied

_OWNERS = {
    "component": ("state", "end_state", "orbit", "average", "least", "greatest"),
    "event": ("times", "state", "value", "direction", "current", "following"),
    "order": ("exponents", "exponents_error"),
}


def plot(
    result: Any,
    ax: Axes | None = None,
    *,
    kind: str | None = None,
    components: Sequence[str] | None = None,
) -> Axes:
    """Draw a result on `ax`, or on a new figure, and return the axes.

    | result | `kind` |
    |---|---|
    | `simulate` | "series" or "phase" at many times, "state" at one |
    | `lyapunov`, `regimes`, `atlas` | "exponents", "regimes", "atlas", "state" |
    | `peaks`, `section` | "orbit", "periods", "events", "section", "return" |
    | `averages` | "averages" |
    | those of `series` | "return", "periods", "spectrum", "turns", "lengths", "numbers" |
    | `basins` | "basins", "shares", "attractors" |
    | `stability`, `surfaces` | "stability", "surfaces" |
    | branches | "branch" in one parameter, "curve" in two or three |
    | points | "points", "eigenvalues" |

    The default suits the result and its number of varied names; docs/results.md describes each.
    `components` are those to draw, or for "numbers" the variables.

    Cut a result with more dimensions down first, as in `result.sel(d2=0.01, method="nearest")`.
    """
    if not isinstance(result, xr.Dataset):
        return _plot_points(result, ax, kind, components)
    if "triangles" not in result:
        dims = [*varied(result), "member", *["time"] * ("state" in result)]
        result = result.squeeze([dim for dim in dims if result.sizes.get(dim) == 1])
    for dim in _OWNERS:
        if dim in result.coords and dim not in result.dims:
            result = _with_dimension(result, dim)
    names = [] if "triangles" in result else varied(result)
    available = [str(name) for name in result["component"].values] if "component" in result else []
    if "n_events" in result and names and has_sweeps(result):
        kind = kind or "orbit"  # No map has room for both sweeps.
    kind, chosen = choose(
        kind,
        components,
        available,
        names,
        has_time="time" in result.dims,
        variables=list(result),
        fixed=result.attrs["of"] if "level" in result.attrs else None,
    )

    spaces = dict.fromkeys(["phase", "section", "attractors"], len(chosen))
    dimensions = {**spaces, "stability": len(names), "surfaces": 3}.get(kind, 2)
    ax = _axes(ax, solid=dimensions == 3)
    draw: dict[str, Any] = {
        "series": orbits.series,
        "phase": orbits.phase,
        "state": maps.state if len(names) == 2 else curves.state,
        "exponents": maps.exponent if len(names) == 2 else curves.exponents,
        "regimes": maps.regimes if len(names) == 2 else curves.regimes,
        "atlas": overlays.atlas,
        "stability": equilibria.stability,
        "surfaces": overlays.surfaces,
        "orbit": events.orbit,
        "section": events.section,
        "events": events.in_time,
        "return": events.returns,
        "periods": statistics.periods,
        "averages": statistics.averages,
        "numbers": statistics.numbers,
        "turns": statistics.phase,
        "spectrum": statistics.spectrum,
        "lengths": statistics.lengths,
        "basins": basins.cells,
        "shares": basins.shares,
        "attractors": basins.attractors,
    }
    if kind == "numbers":
        result = result[[*chosen, "status"]]
    elif chosen:
        result = result.sel(component=chosen).drop_vars("value", errors="ignore")
    draw[kind](ax, result, names)
    ax.set_title(plain(result.attrs.get("model", "")))
    return ax


def _plot_points(
    result: Any, ax: Axes | None, kind: str | None, components: Sequence[str] | None
) -> Axes:
    items = list(result) if isinstance(result, list | tuple) else [result]
    if not items:
        raise InputError("The list is empty, so there is nothing to draw.")
    if not any(all(isinstance(item, of) for item in items) for of in (Point, Branch)):
        raise InputError(f"plot needs a whole result, not a {type(result).__name__}.")
    source = items[0]._source
    if isinstance(items[0], Point):
        possible = ["eigenvalues", "points"][:: 1 if isinstance(result, Point) else -1]
        kind, chosen = choose_for_points(kind, components, source.components, possible)
        ax = _axes(ax, solid=len(chosen) == 3)
        if kind == "points":
            equilibria.places(ax, items, chosen)
        else:
            equilibria.eigenvalues(ax, np.concatenate([point.eigenvalues for point in items]))
    else:
        names = list(dict.fromkeys(name for branch in items for name in branch.bounds))
        if len(names) > 3 or (len(names) > 1 and any(len(b.bounds) == 1 for b in items)):
            raise InputError(
                f"These branches have different free parameters: {', '.join(names)}. "
                "Draw them apart."
            )
        possible = ["branch" if len(names) == 1 else "curve"]
        kind, chosen = choose_for_points(kind, components, source.components, possible)
        ax = _axes(ax, solid=len(names) == 3)
        legend(
            ax, branches.diagram(ax, items, chosen) if chosen else branches.curves(ax, items, names)
        )
    ax.set_title(plain(source.name))
    return ax


def _axes(ax: Axes | None, *, solid: bool) -> Axes:
    if ax is None:
        if solid:  # The constrained layout would push the legend off the page.
            return plt.figure(figsize=(8.5, 5.6)).add_axes((0, 0.05, 0.64, 0.88), projection="3d")
        return plt.figure(figsize=(7.5, 5), layout="constrained").add_subplot()
    if solid != (ax.name == "3d"):
        needed = "made with projection='3d'" if solid else "that are not 3-D"
        raise InputError(f"This picture needs axes {needed}.")
    return ax


def _with_dimension(result: xr.Dataset, dim: str) -> xr.Dataset:
    """Undo a `sel` of one component, event or order."""
    expanded = {name: result[name].expand_dims(dim, -1) for name in _OWNERS[dim] if name in result}
    return (
        result.drop_vars([dim, *expanded])
        .assign({name: array.variable for name, array in expanded.items()})
        .assign_coords({dim: [result[dim].item()]})
    )
