"""The phase plane, and the manifolds of saddles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxchain._bifurcation.results.table import describe_type
from jaxchain._util.flags import EquilibriumType

from .labels import BLACK, BLUE, GREEN, ORANGE, PURPLE, VERMILION, escaped, legend, name_axes

_MARGIN = 0.3  # How far an escaping orbit is drawn beyond the bounded ones, as a fraction of them.


def manifolds(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The stable and unstable manifolds of saddles.

    Orbits that escape are cut where they would dwarf those that stay.
    """
    states = result["state"]
    is_bounded = states.notnull().all(["step", "component"])
    if is_bounded.any():
        bounded = np.vstack([*states.values[is_bounded.values], result["saddle_state"].values])
        low, high = bounded.min(axis=0), bounded.max(axis=0)
        margin = np.where(high > low, _MARGIN * (high - low), np.inf)
        is_near = ((states >= low - margin) & (states <= high + margin)).all("component")
        result = result.assign(state=states.where(is_near))
    legend(ax, _draw_manifolds(ax, result))
    [dots] = ax.plot(*result["saddle_state"].values.T, "X", mec=BLACK, mfc="white", ms=8, zorder=5)
    legend(ax, [(dots, "saddle")])
    name_axes(ax, result["component"].values)


def phase_plane(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """Streamlines, nullclines, manifolds, one orbit and the equilibria, in two components."""
    axes, rhs = (result["across"].values, result["up"].values), result["slope"].values
    components = [escaped(name) for name in result["component"].values]
    window = result["window"].values
    finite = np.ma.masked_invalid(rhs)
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
        values, style = rhs[..., index], {"color": colour, "linewidth": 1.6, "linestyle": "--"}
        if result["invariant_axis"].values[index]:
            # The axis is a nullcline. Divide it out, and contour the rate per capita.
            values = values / np.where(
                (coordinate := np.meshgrid(*axes)[index]) == 0, np.nan, coordinate
            )
            if window[0, index] <= 0 <= window[1, index]:
                (ax.axvline, ax.axhline)[index](0, clip_on=False, **style)  # type: ignore[arg-type]
        values = _without_poles(values)
        if values.count() and values.min() < 0 < values.max():
            ax.contour(*axes, values, [0], colors=colour, linewidths=1.6, linestyles="--")
        entries.append((Line2D([], [], **style), f"{components[index]}' = 0"))  # type: ignore[arg-type]
    entries += _draw_manifolds(ax, result)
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


def _draw_manifolds(ax: Axes, result: xr.Dataset) -> list[tuple[Any, str]]:
    entries, stable = {}, result["stable"].values
    for states, is_stable in zip(result["state"].values, stable, strict=True):
        width = 1.5 if (stable == is_stable).sum() <= 8 else 0.5
        [line] = ax.plot(*states.T, color=BLUE if is_stable else VERMILION, linewidth=width)
        entries["stable manifold" if is_stable else "unstable manifold"] = line
    return [(line, name) for name, line in entries.items()]


def _without_poles(values: np.ndarray) -> np.ma.MaskedArray:
    """One component of the right-hand side on a grid, masked at its poles.

    A value that changes sign by growing on both sides has passed through infinity, not zero.
    """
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
