"""Plots a result that is a dataset: restores its dimensions, chooses the picture and draws it."""

from collections.abc import Callable

import xarray as xr
from matplotlib.axes import Axes

from jaxchain._dynamics.aux import with_aux
from jaxchain._ensemble.statistics import statistics as over_replicates
from jaxchain._results.kinds import STATISTICS
from jaxchain._results.record import ResultRecord
from jaxchain._results.row import (
    HAS_COMPONENTS,
    MANY_COMPONENTS,
    MANY_TIMES,
    UNORDERED,
    DatasetKind,
)

from . import (
    basins,
    curves,
    distributions,
    equilibria,
    events,
    maps,
    orbits,
    overlays,
    plane,
    replicates,
    statistics,
    survival,
)
from .choice import PlotRequest, choose_for_dataset, shows_statistics
from .components import MANY
from .labels import axes_for, escaped, has_sweeps, ordered_names, varied_names

Drawer = Callable[[Axes, xr.Dataset, list[str]], None]
"""Draws a dataset, cut down to the chosen components, over its varied names."""

# The variables that lie along each inner dimension. A `sel` of one value leaves no trace of them.
_VARIABLES_ALONG = {
    "component": (
        "state",
        "end_state",
        "range",
        "orbit",
        "average",
        "least",
        "greatest",
        "present",
        "extinction_time",
        "stop_state",
        "phase",
        "frequency",
    ),
    "event": ("times", "state", "value", "direction", "current", "following"),
    "order": ("exponents", "exponents_error"),
}


def _map_or_curve(over_two: Drawer, otherwise: Drawer) -> Drawer:
    return lambda ax, result, names: (over_two if len(names) == 2 else otherwise)(ax, result, names)


DRAWERS: dict[str, Drawer] = {
    "series": orbits.series,
    "phase": orbits.phase,
    "spacetime": orbits.spacetime,
    "oscillators": orbits.oscillators,
    "distribution": distributions.distribution,
    "community": survival.community,
    "richness": survival.richness,
    "peaks": survival.peaks,
    "extinction": survival.extinction,
    "stop": survival.stop,
    "state": _map_or_curve(maps.state, curves.state),
    "exponents": _map_or_curve(maps.exponent, curves.exponents),
    "regimes": _map_or_curve(maps.regimes, curves.regimes),
    "atlas": overlays.atlas,
    "stability": equilibria.stability,
    "surfaces": overlays.surfaces,
    "orbit": events.orbit_diagram,
    "section": events.section,
    "events": events.against_time,
    "return": events.return_map,
    "periods": statistics.periods,
    "averages": statistics.averages,
    "numbers": statistics.numbers,
    "turns": statistics.phase,
    "coherence": statistics.coherence,
    "frequencies": statistics.frequencies,
    "spectrum": statistics.spectrum,
    "lengths": statistics.laminar_lengths,
    "fan": replicates.fan,
    "mean": replicates.mean,
    "survival": replicates.survival,
    "risk": replicates.risk,
    "basins": basins.basin_map,
    "shares": basins.fractions,
    "attractors": basins.attractors,
    "manifolds": plane.manifolds,
    "plane": plane.phase_plane,
}
"""By the name of a picture in the table of kinds."""


def plot_dataset(result: xr.Dataset, kind: DatasetKind, request: PlotRequest) -> Axes:
    """Draws the requested picture of a dataset, or its default."""
    components, style = request.components, request.style
    result = with_aux(result, [components] if isinstance(components, str) else components or ())
    if "replicate" in result.dims and shows_statistics(
        request.picture, result.sizes["replicate"], _is_one_sample(result)
    ):
        result, kind = over_replicates(result), STATISTICS
    result, record = _with_usual_dimensions(result, kind), ResultRecord(result.attrs)
    names = varied_names(result) if kind.has_members else []
    available = [str(name) for name in result["component"].values] if "component" in result else []
    # No map has room for both sweeps of `carry`.
    default = "orbit" if kind.has_events and names and has_sweeps(result) else None
    picture, chosen = choose_for_dataset(
        kind,
        request.picture or default,
        components,
        available,
        names,
        features=_features(result, names, style.is_uniform or bool(components)),
        fixed=None if record.level is None else record.of,
    )
    style.check(picture, len(chosen))

    in_state_space = dict.fromkeys(["phase", "section", "attractors", "manifolds"], len(chosen))
    dimensions = {**in_state_space, "stability": len(names), "surfaces": 3}.get(picture, 2)
    ax = axes_for(request.ax, is_3d=dimensions == 3)
    if picture == "numbers":
        result = result[[*chosen, "status"]]
    elif chosen:
        result = result.sel(component=chosen).drop_vars("value", errors="ignore")
    with style.applied(ax):
        DRAWERS[picture](ax, result, [] if style.is_uniform else names)
    ax.set_title(escaped(record.model_name if record.has_model else ""))
    return ax


def _is_one_sample(result: xr.Dataset) -> bool:
    """Whether the replicates are those of one member at one time, with nothing that ends them."""
    has_more = result.sizes.get("time", 1) > 1 or result["status"].size > result.sizes["replicate"]
    return not (has_more or "extinction_time" in result or "stop_time" in result)


def _features(result: xr.Dataset, names: list[str], wants_lines: bool) -> list[object]:
    ordered, is_one = ordered_names(result, names), not names and not wants_lines
    found = {
        MANY_TIMES: "time" in result.dims,
        HAS_COMPONENTS: "component" in result.dims,
        MANY_COMPONENTS: is_one and result.sizes.get("component", 0) > MANY,
        UNORDERED: (names and not ordered) or ("member" in result.dims and len(ordered) > 2),
    }
    return [*result, *(feature for feature, has_it in found.items() if has_it)]


def _with_usual_dimensions(result: xr.Dataset, kind: DatasetKind) -> xr.Dataset:
    """Drop the varied names and output times that have one value, and restore inner dimensions."""
    if kind.has_members:
        dims = [
            *varied_names(result),
            "member",
            *["time"] * bool({"state", "state_mean"} & {*result}),
        ]
        result = result.squeeze([dim for dim in dims if result.sizes.get(dim) == 1])
        if varied_names(result) == ["member"] and result["member"].dtype.kind not in "iuf":
            result = result.assign_coords(member=range(result.sizes["member"]))
    for dim in _VARIABLES_ALONG:
        if dim in result.coords and dim not in result.dims:
            result = _with_dimension(result, dim)
    return result


def _with_dimension(result: xr.Dataset, dim: str) -> xr.Dataset:
    """Undo a `sel` of one component, event or order."""
    along = [name for name in _VARIABLES_ALONG[dim] if name in result]
    if "replicates" in result:  # Statistics are named after their variables.
        starts = tuple(f"{name.removesuffix('_time')}_" for name in _VARIABLES_ALONG[dim])
        along = [str(name) for name in result if str(name).startswith(starts)]
    return (
        result.drop_vars([dim, *along])
        .assign({name: result[name].expand_dims(dim, -1).variable for name in along})
        .assign_coords({dim: [result[dim].item()]})
    )
