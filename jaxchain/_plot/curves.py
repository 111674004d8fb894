"""Pictures of an ensemble against one varied name, or of a single member."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxchain._results.kinds import kind_of

from .classes import draw_strip, regime_classes
from .components import MANY, component_axis, name_lines, styles_of
from .labels import (
    BESIDE_REGIMES,
    BLUE,
    LINE_COLOURS,
    label_axis,
    legend,
    line_style,
)

# If the largest exponent is this many times smaller than the most negative, a linear axis hides it.
_SYMLOG_RATIO = 8


def state(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """Each component of the state against the varied name, or as bars for one member."""
    components = result["component"].values
    ax.set_ylabel(f"state {kind_of(result).state_is}")
    if not names:
        ax.bar(range(len(components)), result["state"].values, color=BLUE)
        component_axis(ax, "x", components)
        return
    columns = [result["state"].isel(component=index) for index in range(len(components))]
    name_lines(ax, dots(ax, result[names[0]], columns, styles_of(ax, components)), components)
    label_axis(ax, "x", result[names[0]])


def dots(ax: Axes, x: Any, columns: Sequence[Any], styles: Sequence[Any]) -> list[Any]:
    """Draw each column against `x` as markers: what a run ends with need not vary smoothly."""
    style: dict[str, Any] = {"linestyle": "none", "ms": 6 if x.size < 100 else 2}
    return [
        ax.plot(x, column, marker="osD^v"[index % 5], **(own | style))[0]
        for index, (column, own) in enumerate(zip(columns, styles, strict=True))
    ]


def exponents(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    legend(ax, _draw_exponents(ax, result, names, LINE_COLOURS))


def regimes(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The Lyapunov exponents, above a strip that is coloured by regime."""
    entries = _draw_exponents(ax, result, names, BESIDE_REGIMES)
    ax.margins(y=0.1)
    ax.set_ylim(ax.get_ylim())
    draw_strip(ax, found := regime_classes(result), names[0] if names else None, 0.04)
    legend(ax, entries + found.entries)


def _draw_exponents(
    ax: Axes, result: xr.Dataset, names: Sequence[str], colours: Sequence[str]
) -> list[tuple[Any, str]]:
    """Draw each exponent with its 95% interval, and return the legend's entries."""
    ax.axhline(0, color="0.6", linewidth=0.6)
    ax.set_ylabel("Lyapunov exponent")
    entries: list[tuple[Any, str]] = []
    if (is_infinite := result["exponents"] == -np.inf).any():
        result = result.assign(exponents=result["exponents"].where(~is_infinite))
        places = result[names[0] if names else "order"].broadcast_like(is_infinite)
        x = places.values[is_infinite.values]
        [marks] = ax.plot(x, 0 * x + 0.06, "v", c="0.5", transform=ax.get_xaxis_transform())
        entries.append((marks, r"an exponent of $-\infty$"))
    if names:
        result = result.sortby(names[0])
        along = result[names[0]]
        orders = result["order"].values
        styles = [line_style(index, colours) for index in range(len(orders))]
        styles = styles if len(orders) <= MANY else styles_of(ax, orders, "order")
        for order, style in zip(orders, styles, strict=True):
            value, error = (result[v].sel(order=order) for v in ("exponents", "exponents_error"))
            [line] = ax.plot(along, value, linewidth=1, marker="." * (along.size < 50), **style)
            ax.fill_between(
                along, value - error, value + error, color=style["color"], alpha=0.25, lw=0
            )
            entries += [(line, rf"$\lambda_{{{order}}}$")] * (len(orders) <= MANY)
        label_axis(ax, "x", along)
    else:
        order = result["order"].values
        bars = ax.errorbar(order, result["exponents"], result["exponents_error"], fmt="o", c=BLUE)
        ax.set(xlabel="order", **({"xticks": order} if len(order) <= MANY else {}))
        entries.append((bars, "95% interval"))
    _symlog_if_needed(ax, result["exponents"])
    return entries


def _symlog_if_needed(ax: Axes, values: xr.DataArray) -> None:
    """Make the axis logarithmic away from zero, if the leading exponent would be lost on it.

    The exponents that decide the regime are often a hundredth of the most negative one.
    """
    leading = float(abs(values.isel(order=0)).fillna(0).quantile(0.95))
    if values.ndim > 1 and 0 < _SYMLOG_RATIO * leading < float(abs(values).fillna(0).max()):
        linear = float(f"1e{math.floor(math.log10(2 * leading))}")
        ax.set_yscale("symlog", linthresh=linear, linscale=1.5)
        ax.set_ylabel(f"Lyapunov exponent (logarithmic beyond \N{PLUS-MINUS SIGN}{linear:g})")
