"""The natural picture of each result."""

from collections.abc import Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from jaxchain._dynamics.aux import with_aux
from jaxchain._inverse.estimates import Fit, Steered

from . import basins, curves, equilibria, events, maps, orbits, overlays, plane, statistics
from .choice import choose
from .descents import plot_steered
from .fits import plot_fit
from .labels import axes_for, has_sweeps, plain, varied
from .look import Look
from .points import plot_points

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
    label: str | None = None,
    color: Any = None,
    linewidth: float | None = None,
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
    | branches of cycles | also "period", "multipliers", "phase" |
    | equilibria | "points", "eigenvalues" |
    | cycles, connections | "phase", "series", "multipliers"; "return" for `periodic_orbits` |
    | `manifolds`, `phase_plane` | "manifolds", "plane" |
    | `locate`, `steer` | "paths", "descent"; and those of the points that were located |
    | `fit` | "fit", "residuals" |

    The default suits the result and its number of varied names; docs/results.md describes each.
    `components` are those to draw, or for "numbers" the variables.

    To tell several series, phase portraits or sets of points apart on one `ax`, give each a
    `label`. It gets one entry in the legend and one colour: `color`, or else the next in turn.

    Cut a result with more dimensions down first, as in `result.sel(d2=0.01, method="nearest")`.
    """
    look = Look(label, color, linewidth)
    if isinstance(result, Fit | Steered):
        look.check(type(result).__name__.lower(), 0)
    if isinstance(result, Fit):
        return plot_fit(result, ax, kind, components)
    if isinstance(result, Steered):
        return plot_steered(result, ax, kind, components)
    if not isinstance(result, xr.Dataset):
        return plot_points(result, ax, kind, components, look)
    result = with_aux(result, [components] if isinstance(components, str) else components or ())
    has_members = not {"triangles", "saddle_state"} & set(result)
    if has_members:
        dims = [*varied(result), "member", *["time"] * ("state" in result)]
        result = result.squeeze([dim for dim in dims if result.sizes.get(dim) == 1])
    for dim in _OWNERS:
        if dim in result.coords and dim not in result.dims:
            result = _with_dimension(result, dim)
    names = varied(result) if has_members else []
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
    look.check(kind, len(chosen))

    spaces = dict.fromkeys(["phase", "section", "attractors", "manifolds"], len(chosen))
    dimensions = {**spaces, "stability": len(names), "surfaces": 3}.get(kind, 2)
    ax = axes_for(ax, solid=dimensions == 3)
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
        "manifolds": plane.manifolds,
        "plane": plane.plane,
    }
    if kind == "numbers":
        result = result[[*chosen, "status"]]
    elif chosen:
        result = result.sel(component=chosen).drop_vars("value", errors="ignore")
    with look.applied(ax):
        draw[kind](ax, result, [] if look.is_uniform else names)
    ax.set_title(plain(result.attrs.get("model", "")))
    return ax


def _with_dimension(result: xr.Dataset, dim: str) -> xr.Dataset:
    """Undo a `sel` of one component, event or order."""
    expanded = {name: result[name].expand_dims(dim, -1) for name in _OWNERS[dim] if name in result}
    return (
        result.drop_vars([dim, *expanded])
        .assign({name: array.variable for name, array in expanded.items()})
        .assign_coords({dim: [result[dim].item()]})
    )
