"""Cycles and connections: their orbits, and the return map that they lie on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from jaxchain._bifurcation.branch import Branch, source_of
from jaxchain._bifurcation.periodic.collection import Orbits
from jaxchain._bifurcation.periodic.symbols import ALPHABET
from jaxchain._bifurcation.results.point import Point, record_of

from .components import MANY, styles_of
from .labels import (
    BLACK,
    LINE_COLOURS,
    VERMILION,
    escaped,
    iterate_style,
    legend,
    line_style,
    name_axes,
)

_MOST_NAMED, _MOST_OF_A_FAMILY = 12, 40


def phase(ax: Axes, points: Sequence[Point], components: Sequence[str]) -> None:
    """The phase portrait of cycles, connections and equilibria."""
    entries = {}
    by_length = len(points) > _MOST_NAMED and all(p.crossings is not None for p in points)
    for index, point in enumerate(points):
        name, number = _name(point, index, len(points)), index
        if by_length and point.crossings is not None:
            number = len(point.crossings) - 1
            name = f"{number + 1} crossing{'s' * (number > 0)}"
        style: dict[str, Any] = line_style(number if name else 0)
        if record_of(point).orbit is None:
            style = {
                "color": BLACK,
                "marker": "o",
                "mfc": BLACK if point.stable else "white",
                "ls": "",
            }
        width = 1.4 if len(points) <= _MOST_NAMED else 0.6
        entries[name] = _draw_orbit(
            ax, point, components, lw=width, zorder=3 - 1e-3 * number, **style
        )
    name_axes(ax, components)
    legend(
        ax, [(line, escaped(name)) for name, line in entries.items() if name and len(points) > 1]
    )


def family(ax: Axes, branches: Sequence[Branch], components: Sequence[str]) -> None:
    """The phase portrait of some orbits along branches, coloured by the first free parameter."""
    name = next(iter(branches[0].bounds))
    points = [
        point for branch in branches for point in branch if record_of(point).orbit is not None
    ]
    points = points[:: 1 + len(points) // _MOST_OF_A_FAMILY]
    values = [point.params[name] for point in points]
    colours = ScalarMappable(Normalize(min(values), max(values)), "viridis")
    for point, colour in zip(points, colours.to_rgba(np.array(values)), strict=True):
        _draw_orbit(ax, point, components, color=colour, lw=0.8)
    name_axes(ax, components)
    bar_axes = ax.inset_axes((1.17 if ax.name == "3d" else 1.03, 0.1, 0.035, 0.8))
    ax.figure.colorbar(colours, cax=bar_axes, label=escaped(name))


def series(ax: Axes, points: Sequence[Point], components: Sequence[str]) -> None:
    """The components of each orbit against time."""
    entries, styles = {}, styles_of(ax, components)
    for index, point in enumerate(points):
        if (orbit := point.orbit) is None:
            continue
        for number, component in enumerate(components):
            is_alone = len(components) == 1
            style = line_style(index) if is_alone else styles[number]
            style = style | iterate_style(orbit, is_joined=True)
            [line] = ax.plot(orbit["time"], orbit["state"].sel(component=component), **style)
            entries[_name(point, index, len(points)) if is_alone else component] = line
    ax.set(xlabel="time", ylabel=escaped(components[0]) if len(components) == 1 else "state")
    ax.margins(x=0)
    if len(entries) > 1 and len(components) <= MANY:
        legend(ax, [(line, escaped(name)) for name, line in entries.items() if name])


def return_map(ax: Axes, orbits: Orbits) -> None:
    """The attractor's return map, with its periodic points, critical points and symbols."""
    assert orbits.return_map is not None and orbits.critical_points is not None
    (x, y), name = orbits.return_map, escaped(orbits.of)
    ax.axline((x[0], x[0]), slope=1, color="0.6", linewidth=0.6)
    entries = [(ax.plot(x, y, ".", ms=1.5, color="0.45")[0], "attractor")]
    for period in [period for period, count in orbits.counts.items() if count][::-1]:
        chosen = [p for p in orbits if p.crossings is not None and len(p.crossings) == period]
        values = np.array([p.crossings for p in chosen])[
            ..., source_of(chosen[0]).layout.component_index(str(orbits.of))
        ]
        colour, size = LINE_COLOURS[(period - 1) % len(LINE_COLOURS)], 3 + 6 / period
        [dots] = ax.plot(
            values.ravel(), np.roll(values, -1, axis=1).ravel(), "o", ms=size, color=colour, mew=0
        )
        entries.insert(1, (dots, f"{period} crossing{'s' * (period > 1)}"))
    for critical in orbits.critical_points:
        ax.axvline(critical, color=VERMILION, linewidth=0.8, linestyle=":")
    edges = np.array([x[0], *orbits.critical_points, x[-1]])
    for symbol, middle in zip(ALPHABET, (edges[1:] + edges[:-1]) / 2, strict=False):
        ax.text(
            middle, 0.02, symbol, transform=ax.get_xaxis_transform(), ha="center", color=VERMILION
        )
    ax.set(xlabel=f"{name} at a crossing", ylabel=f"{name} at the next")
    legend(ax, [*entries, (Line2D([], [], color=VERMILION, linestyle=":"), "critical point")])


def _draw_orbit(ax: Axes, point: Point, components: Sequence[str], **style: Any) -> Line2D:
    """Draw a point's orbit or its state in state space, and mark the ends of a connection."""
    columns = [source_of(point).layout.component_index(name) for name in components]
    orbit = record_of(point).orbit
    states = point.state[None] if orbit is None else orbit.at(orbit.mesh.subdivided(3))
    if orbit is not None and orbit.is_discrete:
        states, style = orbit.iterates, style | {"marker": ".", "linestyle": "none"}
    if point.target is not None:
        ends = np.array([point.state, point.target])[:, columns]
        ax.plot(*ends.T, "o", mec=BLACK, mfc="white", zorder=5)
    return ax.plot(*states[:, columns].T, **style)[0]


def _name(point: Point, index: int, count: int) -> str:
    """A point's text in the legend; empty for an orbit among too many to name."""
    if record_of(point).orbit is None:
        return "stable equilibrium" if point.stable else "unstable equilibrium"
    if count > _MOST_NAMED:
        return ""
    what = point.kind if point.multipliers is None else f"period {point.period:.5g}"
    return f"{index}: {point.word or what}"
