"""Bifurcation diagrams: branches against one parameter, and curves in two or three."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from .._continuation.branch import Branch, distinct_points
from .._continuation.kinds import KINDS
from .._continuation.point import Point
from .labels import (
    BLACK,
    BLUE,
    GREEN,
    LINE_COLOURS,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    YELLOW,
    annotate,
    plain,
)

Entries = list[tuple[Any, str]]
Place = Callable[[Point], Sequence[float]]

_NAMES = {"hopf": "Hopf", "zero-hopf": "zero-Hopf", "double-hopf": "double Hopf"}
_NAMES |= {"generalized-hopf": "generalized Hopf", "bogdanov-takens": "Bogdanov-Takens"}
_ON_WHITE = {"hopf": VERMILION, "fold": BLUE, "branch-point": GREEN}
_ON_WHITE |= {"double-hopf": BLACK, "zero-hopf": PURPLE, "bogdanov-takens": ORANGE}
_ON_A_MAP = {"hopf": BLACK, "fold": "white", "branch-point": YELLOW}
_MARKERS = dict(zip(list(KINDS)[1:], "sDo^vPX*p", strict=True))


def diagram(ax: Axes, branches: Sequence[Branch], components: Sequence[str]) -> Entries:
    [name], source = branches[0].bounds, branches[0]._source
    entries: Entries = []
    for number, component in enumerate(components):
        column, colour = (
            source.components.index(component),
            LINE_COLOURS[number % len(LINE_COLOURS)],
        )

        def place(point: Point, column: int = column) -> Sequence[float]:
            return point.params[name], point.state[column]

        for branch in branches:
            _draw(ax, branch, place, color=colour)
        if len(components) > 1:
            entries.append((Line2D([], [], color=colour), plain(component)))
        marks = _mark(ax, branches, place, labelled=number == 0)
    ax.set(xlabel=plain(name), ylabel=plain(components[0]) if len(components) == 1 else "state")
    return entries + _stability_entries(branches, "stable", "unstable") + marks


def curves(
    ax: Axes, branches: Sequence[Branch], names: Sequence[str], *, on_a_map: bool = False
) -> Entries:
    def place(point: Point) -> Sequence[float]:
        return [point.params[name] for name in names]

    entries = {}
    for branch in branches:
        colour = (_ON_A_MAP if on_a_map else _ON_WHITE)[branch.kind]
        _draw(ax, branch, place, color=colour, zorder=4)
        # On the legend's white, a pale line needs some of the map behind it.
        behind = [withStroke(linewidth=7, foreground=SKY)] * on_a_map
        entries[_name(branch.kind)] = Line2D([], [], color=colour, path_effects=behind)
    ax.set(**{f"{axis}label": plain(name) for axis, name in zip("xyz", names, strict=False)})
    return [
        *((line, name) for name, line in entries.items()),
        *_stability_entries(branches, "bounds a stable state", "unstable on both sides"),
        *_mark(ax, branches, place, labelled=True),
    ]


def _name(kind: str) -> str:
    return _NAMES.get(kind, kind.replace("-", " "))


def _is_solid(before: Point, after: Point) -> bool:
    """At a special point the crossing eigenvalues count as neither, so its neighbour decides."""
    return before.unstable == after.unstable == 0


def _draw(ax: Axes, branch: Branch, place: Place, **style: Any) -> None:
    for solid, run in itertools.groupby(itertools.pairwise(branch), lambda pair: _is_solid(*pair)):
        pairs = list(run)
        places = np.array([place(point) for point in (pairs[0][0], *(after for _, after in pairs))])
        ax.plot(*places.T, linestyle="-" if solid else "--", linewidth=2 if solid else 1.3, **style)


def _stability_entries(branches: Sequence[Branch], solid: str, dashed: str) -> Entries:
    seen = {_is_solid(*pair) for branch in branches for pair in itertools.pairwise(branch)}
    styles: Any = [(True, "-", solid), (False, "--", dashed)]
    return [
        (Line2D([], [], color="0.45", linestyle=line), text)
        for key, line, text in styles
        if key in seen
    ]


def _mark(ax: Axes, branches: Sequence[Branch], place: Place, *, labelled: bool) -> Entries:
    entries, labels = {}, list[tuple[str, Sequence[float]]]()
    for point in distinct_points(branches):
        where, label = place(point), KINDS[point.kind].label
        style: dict[str, Any] = {"mfc": "white", "mec": BLACK, "zorder": 5, "clip_on": False}
        size = 10 if _MARKERS[point.kind] == "*" else 6.5
        [marker] = ax.plot(*np.transpose([where]), _MARKERS[point.kind], ms=size, **style)
        entries[f"{label}: {_name(point.kind)}"] = marker
        labels.append((label, where))
    if labelled and ax.name != "3d":
        annotate(ax, labels)
    return [(marker, text) for text, marker in entries.items()]
