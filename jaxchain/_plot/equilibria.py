"""Equilibria: where they are, their eigenvalues or multipliers, and their stability over a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from jaxchain._bifurcation.branch import source_of
from jaxchain._bifurcation.results.point import Point
from jaxchain._results.record import ResultRecord
from jaxchain._util.flags import Status

from .labels import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    YELLOW,
    escaped,
    label_axis,
    legend,
    line_style,
    name_axes,
)
from .maps import draw_cells

_CLASSES = [
    ("stable", BLUE),
    ("1 unstable eigenvalue", YELLOW),
    ("2 unstable eigenvalues", SKY),
    ("3 unstable eigenvalues", ORANGE),
    ("4 unstable eigenvalues", VERMILION),
    ("more", PURPLE),
    ("neutral or not smooth", GREY),
    ("no equilibrium", BLACK),
]
_MORE, _NEUTRAL, _NO_EQUILIBRIUM = 5, 6, 7  # Indices of classes; the first five are counts.


def in_state_space(ax: Axes, points: Sequence[Point], components: Sequence[str]) -> None:
    """Equilibria as markers, by type, filled if they are stable."""
    columns = [source_of(points[0]).layout.component_index(name) for name in components]
    groups: dict[str, Any] = {}
    for point in points:
        what = point.type if point.kind == "equilibrium" else point.kind
        state = point.state[columns] if len(columns) > 1 else [point.state[columns[0]], 0]
        groups.setdefault("stable " * point.stable + what, []).append(state)
    entries = []
    for index, (name, states) in enumerate(groups.items()):
        colour = line_style(index)["color"]
        fill = colour if name.startswith("stable") else "none"
        [dots] = ax.plot(
            *np.transpose(states), "osD^v"[index % 5], mec=colour, mfc=fill, ms=8, mew=1.5
        )
        entries.append((dots, name))
    name_axes(ax, components)
    legend(ax, entries)


def eigenvalues(ax: Axes, values: np.ndarray) -> None:
    ax.axhline(0, color="0.6", linewidth=0.6)
    ax.axvline(0, color="0.6", linewidth=0.6)
    ax.plot(values.real, values.imag, "o", color=BLUE)
    ax.set(xlabel="real part of the eigenvalue", ylabel="imaginary part")


def multipliers(ax: Axes, values: np.ndarray) -> None:
    """Multipliers in the complex plane.

    Beyond the unit circle the radius is logarithmic, so that the circle stays in sight.
    """
    decades = np.log10(np.maximum(abs(values), 1))
    decades_per_ring = max(1, int(np.ceil(decades.max() / 3)))
    positions = values / np.maximum(abs(values), 1) * (1 + decades / decades_per_ring)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 241))
    rings = np.arange(int(np.ceil(decades.max() / decades_per_ring - 1e-6)) + 1)
    for ring in rings:
        ax.plot(
            (1 + ring) * circle.real, (1 + ring) * circle.imag, color="0.5", lw=0.5 if ring else 1.2
        )
    ax.axhline(0, color="0.6", linewidth=0.6)
    ax.plot(positions.real, positions.imag, "o", color=BLUE)
    sizes = 10.0 ** (decades_per_ring * rings)
    ticks = [*(-1 - rings[::-1]), 0, *(1 + rings)]
    texts = [f"{size:g}" for size in (*-sizes[::-1], 0, *sizes)]
    ax.set_xticks(ticks, texts)
    ax.set_yticks(ticks, texts)
    ax.set(xlabel="real part of the multiplier", ylabel="imaginary part", aspect="equal")


def stability(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """Eigenvalues for up to one varied name, a map for two, and the stable region for three."""
    is_of_a_map = ResultRecord(result.attrs).is_of_a_map
    if not names:
        (multipliers if is_of_a_map else eigenvalues)(ax, result["eigenvalues"].values)
    elif len(names) == 1:
        _real_parts(ax, result.sortby(names[0]), names[0], is_of_a_map)
    elif len(names) == 2:
        codes = xr.where(
            result["stable"] | (result["unstable"] > 0),
            result["unstable"].clip(max=_MORE),
            _NEUTRAL,
        )
        codes = codes.where(
            np.isin(result["status"], [Status.OK, Status.NOT_ISOLATED]), _NO_EQUILIBRIUM
        )
        colours = ListedColormap([colour for _, colour in _CLASSES])
        draw_cells(ax, codes, names, cmap=colours, vmin=-0.5, vmax=len(_CLASSES) - 0.5)
        legend(ax, [(Patch(facecolor=_CLASSES[c][1]), _CLASSES[c][0]) for c in np.unique(codes)])
        _hatch_absences(ax, result["state"], names)
    else:
        _stable_region(ax, result["stable"], names)


def _hatch_absences(ax: Axes, state: xr.DataArray, names: Sequence[str]) -> None:
    """Hatch where a component is zero: with a species gone, the map shows another equilibrium."""
    zero = state == 0
    absent = (zero & ~zero.all([dim for dim in zero.dims if dim != "component"])).any("component")
    if absent.any() and "member" not in absent.dims:
        absent = absent.sortby(list(names)).transpose(*names[::-1])
        axes = [absent[name].values for name in names]
        ax.contourf(*axes, absent.values, levels=[0.5, 1.5], colors="none", hatches=[".."])
        legend(ax, [(Patch(facecolor="none", hatch=".."), "a component is zero")])


def _real_parts(ax: Axes, result: xr.Dataset, name: str, is_of_a_map: bool) -> None:
    """The real part of each eigenvalue, or for a map its modulus, against one varied name."""
    ax.axhline(int(is_of_a_map), color="0.6", linewidth=0.6)
    values, entries = result["eigenvalues"].transpose(..., "order").values, []
    along = np.broadcast_to(result[name].values[:, None], values.shape)
    heights = abs(values) if is_of_a_map else values.real
    for text, chosen, colour in (
        ("real", values.imag == 0, BLUE),
        ("complex pair", values.imag > 0, VERMILION),
    ):
        if chosen.any():
            entries.append(
                (ax.plot(along[chosen], heights[chosen], ".", ms=4, color=colour)[0], text)
            )
    label_axis(ax, "x", result[name])
    ax.set_ylabel("modulus of the multiplier" if is_of_a_map else "real part of the eigenvalue")
    legend(ax, entries)


def _stable_region(ax: Any, stable: xr.DataArray, names: Sequence[str]) -> None:
    """The stable members in three dimensions; on a grid, only those with an unstable neighbour."""
    shown, text = stable, "stable"
    if "member" not in stable.dims:
        stable = stable.sortby(list(names))
        neighbours = [
            stable.shift({name: step}, fill_value=True) for name in names for step in (1, -1)
        ]
        shown, text = (
            stable & ~xr.concat(neighbours, "side").all("side"),
            "edge of the stable region",
        )
    positions = [shown[name].broadcast_like(shown).values[shown.values] for name in names]
    dots = ax.scatter(*positions, c=positions[2], s=6)
    for axis, name in zip("xyz", names, strict=True):
        ax.set(**{f"{axis}label": escaped(name), f"{axis}lim": np.quantile(stable[name], [0, 1])})
    legend(ax, [(dots, text)])
