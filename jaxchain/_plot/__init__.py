"""`plot`, which draws any result: its kind names the plotter, and the pictures that it offers."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxchain._results.kinds import kind_of
from jaxchain._util.errors import InputError

from .choice import PlotRequest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTTERS = {
    "dataset": ("datasets", "plot_dataset"),
    "points": ("points", "plot_points"),
    "branches": ("points", "plot_branches"),
    "located": ("descents", "plot_located"),
    "steered": ("descents", "plot_steered"),
    "fit": ("fits", "plot_fit"),
}
"""A module and its function, by the `plotter` of a row in the table of kinds. Each takes a result,
its row and a request. They are imported on use, since all of them together take seconds."""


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
    | `simulate` | "series", "spacetime" or "phase" at many times, "state" at one |
    | `lyapunov`, `regimes`, `atlas` | "exponents", "regimes", "atlas", "state" |
    | `regimes`, `atlas` | also "community", "richness", "peaks" |
    | `peaks`, `section` | "orbit", "periods", "events", "section", "return" |
    | `averages` | "averages" |
    | those of `series` | "return", "periods", "spectrum", "turns", "lengths", "numbers" |
    | those of many oscillators | "oscillators", "coherence", "frequencies", "numbers" |
    | states, averages or exponents of many members | also "distribution" |
    | with `extinct` or `stop` | also "extinction" and "richness", or "stop" |
    | with `replicates`, and `statistics` | also "fan", "mean", "survival", "risk" |
    | `basins` | "basins", "shares", "attractors" |
    | `stability`, `surfaces` | "stability", "surfaces" |
    | branches | "branch" in one parameter, "curve" in two or three |
    | branches of cycles | also "period", "multipliers", "phase" |
    | equilibria | "points", "eigenvalues"; "multipliers" for a map |
    | cycles, connections | "phase", "series", "multipliers"; "return" for `periodic_orbits` |
    | `manifolds`, `phase_plane` | "manifolds", "plane" |
    | `locate`, `steer` | "paths", "descent"; and those of the points that were located |
    | `fit` | "fit", "residuals" |

    The default suits the result and its number of varied names; docs/results.md describes each.
    `components` are those to draw, or arrays of them, or for "numbers" the variables.

    To tell several series, phase portraits or sets of points apart on one `ax`, give each a
    `label`. It gets one entry in the legend and one colour: `color`, or else the next in turn.

    Cut a result with more dimensions down first, as in `result.sel(d2=0.01, method="nearest")`.
    """
    from .style import StyleOverride

    if (result_kind := kind_of(result)) is None:
        raise InputError(f"plot needs a whole result, not a {type(result).__name__}.")
    request = PlotRequest(ax, kind, components, StyleOverride(label, color, linewidth))
    module, function = PLOTTERS[result_kind.plotter]
    return getattr(import_module(f".{module}", __name__), function)(result, result_kind, request)
