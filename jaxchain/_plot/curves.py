"""Results against one varied name, or of a single member."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .labels import (
    BESIDE_REGIMES,
    BLUE,
    LINE_COLOURS,
    REGIME_SCALE,
    edges,
    label_axis,
    legend,
    line_style,
    moment,
    plain,
    regime_classes,
    regime_entries,
)


def state(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    components = [plain(name) for name in result["component"].values]
    ax.set_ylabel(f"state {moment(result)}")
    if not names:
        ax.bar(components, result["state"].values, color=BLUE)
        ax.set_xlabel("component")
        return
    columns = [result["state"].isel(component=index) for index in range(len(components))]
    legend(ax, list(zip(dots(ax, result[names[0]], columns), components, strict=True)))
    label_axis(ax, "x", result[names[0]])


def dots(ax: Axes, x: Any, columns: Sequence[Any]) -> list[Any]:
    """Points, not lines: what a run ends with need not vary smoothly."""
    style: dict[str, Any] = {"linestyle": "none", "ms": 6 if x.size < 100 else 2}
    return [
        ax.plot(x, column, marker="osD^v"[index % 5], **(line_style(index) | style))[0]
        for index, column in enumerate(columns)
    ]


def exponents(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    legend(ax, _draw_exponents(ax, result, names, LINE_COLOURS))


def regimes(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    entries = _draw_exponents(ax, result, names, BESIDE_REGIMES)
    if names:
        result = result.sortby(names[0])
        bounds = edges(result[names[0]].values)
    else:
        bounds = np.array(ax.get_xlim())
    ax.margins(y=0.1)
    ax.set_ylim(ax.get_ylim())
    codes = regime_classes(result).values.reshape(1, -1)
    ax.pcolormesh(bounds, [0, 0.04], codes, transform=ax.get_xaxis_transform(), **REGIME_SCALE)
    legend(ax, entries + regime_entries(codes))


def _draw_exponents(
    ax: Axes, result: xr.Dataset, names: Sequence[str], colours: Sequence[str]
) -> list[tuple[Any, str]]:
    ax.axhline(0, color="0.6", linewidth=0.6)
    ax.set_ylabel("Lyapunov exponent")
    entries: list[tuple[Any, str]] = []
    if names:
        result = result.sortby(names[0])
        along = result[names[0]]
        for index, order in enumerate(result["order"].values):
            value, error = (result[v].sel(order=order) for v in ("exponents", "exponents_error"))
            style = line_style(index, colours)
            [line] = ax.plot(along, value, linewidth=1, marker="." * (along.size < 50), **style)
            ax.fill_between(
                along, value - error, value + error, color=style["color"], alpha=0.25, lw=0
            )
            entries.append((line, rf"$\lambda_{{{order}}}$"))
        label_axis(ax, "x", along)
    else:
        order = result["order"].values
        bars = ax.errorbar(order, result["exponents"], result["exponents_error"], fmt="o", c=BLUE)
        ax.set(xlabel="order", xticks=order)
        entries.append((bars, "95% interval"))
    _widen_near_zero(ax, result["exponents"])
    return entries


def _widen_near_zero(ax: Axes, values: xr.DataArray) -> None:
    """The exponents that decide the regime are often a hundredth of the most negative one."""
    leading = float(abs(values.isel(order=0)).fillna(0).quantile(0.95))
    if values.ndim > 1 and 0 < 8 * leading < float(abs(values).fillna(0).max()):
        linear = float(f"1e{math.floor(math.log10(2 * leading))}")
        ax.set_yscale("symlog", linthresh=linear, linscale=1.5)
        ax.set_ylabel(f"Lyapunov exponent (logarithmic beyond \N{PLUS-MINUS SIGN}{linear:g})")
