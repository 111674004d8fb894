"""The phase plane, and the manifolds of saddles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxchain._bifurcation.results.table import describe_type
from jaxchain._util.flags import EquilibriumType

from .labels import BLACK, BLUE, GREEN, ORANGE, PURPLE, VERMILION, legend, name_axes, plain


def manifolds(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """Orbits that fly off are cut where they would dwarf those that stay."""
    states = result["state"]
    stays = states.notnull().all(["step", "component"])
    if stays.any():
        held = np.vstack([*states.values[stays.values], result["saddle_state"].values])
        low, high = held.min(axis=0), held.max(axis=0)
        margin = np.where(high > low, 0.3 * (high - low), np.inf)
        is_near = ((states >= low - margin) & (states <= high + margin)).all("component")
        result = result.assign(state=states.where(is_near))
    legend(ax, _manifolds(ax, result))
    [dots] = ax.plot(*result["saddle_state"].values.T, "X", mec=BLACK, mfc="white", ms=8, zorder=5)
    legend(ax, [(dots, "saddle")])
    name_axes(ax, result["component"].values)


def plane(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    axes, slopes = (result["across"].values, result["up"].values), result["slope"].values
    components, window = (
        [plain(name) for name in result["component"].values],
        result["window"].values,
    )
    finite = np.ma.masked_invalid(slopes)
    ax.streamplot(
        *axes,
        finite[..., 0],
        finite[..., 1],
        color="0.78",
        linewidth=0.6,
        arrowsize=0.8,
        density=1.1,
    )
    entries: list[tuple[Any, str]] = []
    for index, colour in enumerate((GREEN, ORANGE)):
        values, style = slopes[..., index], {"color": colour, "linewidth": 1.6, "linestyle": "--"}
        if result["invariant_axis"].values[index]:
            values = values / np.where((own := np.meshgrid(*axes)[index]) == 0, np.nan, own)
            if window[0, index] <= 0 <= window[1, index]:
                (ax.axvline, ax.axhline)[index](0, clip_on=False, **style)  # type: ignore[arg-type]
        values = _without_poles(values)
        if values.count() and values.min() < 0 < values.max():
            ax.contour(*axes, values, [0], colors=colour, linewidths=1.6, linestyles="--")
        entries.append((Line2D([], [], **style), f"{components[index]}' = 0"))  # type: ignore[arg-type]
    entries += _manifolds(ax, result)
    path = result["path"].values
    [line] = ax.plot(*path.T, color=PURPLE, linewidth=1, marker="o", ms=3, markevery=[0])
    entries.append((line, "orbit"))

    for state, code, stable in zip(
        *(result[f"equilibrium_{name}"].values for name in ("state", "type", "stable")), strict=True
    ):
        name = EquilibriumType(code).text
        marker = {"saddle": "X", "node": "s", "focus": "o"}.get(name, "D")
        fill = BLACK if stable else "white"
        [dot] = ax.plot(*state, marker, mec=BLACK, mfc=fill, ms=8, zorder=6, clip_on=False)
        entries.append((dot, describe_type(name, stable)))
    ax.set(xlim=window[:, 0], ylim=window[:, 1], xlabel=components[0], ylabel=components[1])
    legend(ax, entries)


def _manifolds(ax: Axes, result: xr.Dataset) -> list[tuple[Any, str]]:
    entries, stable = {}, result["stable"].values
    for states, is_stable in zip(result["state"].values, stable, strict=True):
        width = 1.5 if (stable == is_stable).sum() <= 8 else 0.5
        [line] = ax.plot(*states.T, color=BLUE if is_stable else VERMILION, linewidth=width)
        entries["stable manifold" if is_stable else "unstable manifold"] = line
    return [(line, name) for name, line in entries.items()]


def _without_poles(values: np.ndarray) -> np.ma.MaskedArray:
    """A slope that changes sign by growing on both sides has passed through infinity, not zero."""
    hidden = ~np.isfinite(values)
    for grid, mask in (values, hidden), (values.T, hidden.T):
        far, near, next_to, beyond = (grid[k : len(grid) - 3 + k] for k in range(4))
        is_pole = (
            (np.sign(near) != np.sign(next_to))
            & (abs(near) > abs(far))
            & (abs(next_to) > abs(beyond))
        )
        mask[1:-2] |= is_pole
    return np.ma.masked_where(hidden, values)
