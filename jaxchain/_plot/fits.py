"""Data beside the model that was fitted to them."""

from typing import Any

from matplotlib.axes import Axes

from jaxchain._inverse.estimates import Fit
from jaxchain._results.record import ResultRecord
from jaxchain._results.row import ObjectKind

from .choice import PlotRequest, choose_for_object
from .components import MANY, styles_of
from .labels import BLACK, axes_for, escaped, legend, line_style, name_axes

_LOG_AXIS_RATIO = 10  # Data fitted in logarithms get a log axis if they span a decade.


def plot_fit(result: Fit, kind: ObjectKind, request: PlotRequest) -> Axes:
    """Each observed series beside its fitted curve, or its standardised residuals."""
    request.style.check(kind.name, 0)
    stored = result.to_dataset()
    names = stored["series"].values.tolist()
    picture, chosen = choose_for_object(request, kind.offered((), 0), names)
    ax, entries = axes_for(request.ax, is_3d=False), list[tuple[Any, str]]()
    is_few = len(chosen) <= MANY
    styles = [line_style(names.index(name)) for name in chosen] if is_few else styles_of(ax, chosen)
    for name, style in zip(chosen, styles, strict=True):
        series = stored.sel(series=name)
        values = series["observed" if picture == "fit" else "residual"]
        size = 5 if len(values) < 100 else 2.5
        dots = ax.plot(
            series["observation"],
            values,
            "o",
            color=style["color"],
            markersize=size,
            alpha=0.55,
            markeredgewidth=0,
        )
        entries.append((dots[0], escaped(name)))
        if picture == "fit":
            [line] = ax.plot(series["time"], series["curve"], linewidth=0.9, **style)
            entries.append((line, f"{escaped(name)}, fitted"))
    if picture == "residuals":
        ax.axhline(0, color=BLACK, linewidth=0.6)
        name_axes(ax, ["time", "(data - fit) / noise"])
    else:
        name_axes(ax, ["time", chosen[0] if len(chosen) == 1 else "value"])
        drawn = stored.sel(series=chosen)
        is_wide = drawn["observed"].max() > _LOG_AXIS_RATIO * drawn["observed"].min()
        ax.set_yscale("log" if is_wide and drawn["log"].all() else "linear")
    ax.margins(x=0.01)
    legend(ax, entries * is_few)
    model = ResultRecord(stored.attrs).model_name
    ax.set_title(escaped(model) + " (not converged)" * (not result.converged))
    return ax
