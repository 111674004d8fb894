"""Data beside the model that was fitted to them."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from jaxchain._inverse.estimates import Fit

from .choice import choose_for_points
from .labels import BLACK, axes_for, legend, line_style, name_axes, plain


def plot_fit(
    result: Fit, ax: Axes | None, kind: str | None, components: Sequence[str] | None
) -> Axes:
    stored = result.to_dataset()
    names = stored["series"].values.tolist()
    kind, chosen = choose_for_points(kind, components, names, ["fit", "residuals"])
    ax, entries = axes_for(ax, solid=False), list[tuple[Any, str]]()
    for name in chosen:
        own, style = stored.sel(series=name), line_style(names.index(name))
        values = own["observed" if kind == "fit" else "residual"]
        size = 5 if len(values) < 100 else 2.5
        dots = ax.plot(
            own["observation"],
            values,
            "o",
            color=style["color"],
            markersize=size,
            alpha=0.55,
            markeredgewidth=0,
        )
        entries.append((dots[0], plain(name)))
        if kind == "fit":
            [line] = ax.plot(own["time"], own["curve"], linewidth=0.9, **style)
            entries.append((line, f"{plain(name)}, fitted"))
    if kind == "residuals":
        ax.axhline(0, color=BLACK, linewidth=0.6)
        name_axes(ax, ["time", "(data - fit) / noise"])
    else:
        name_axes(ax, ["time", chosen[0] if len(chosen) == 1 else "value"])
        drawn = stored.sel(series=chosen)
        is_wide = drawn["observed"].max() > 10 * drawn["observed"].min()
        ax.set_yscale("log" if is_wide and drawn["log"].all() else "linear")
    ax.margins(x=0.01)
    legend(ax, entries)
    ax.set_title(plain(stored.attrs["model"]) + " (not converged)" * (not result.converged))
    return ax
