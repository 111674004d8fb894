"""Bifurcation diagrams: branches against one parameter, and curves in two or three."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from jaxchain._bifurcation.branch import Branch, distinct_points, source_of
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.results.point import Point, record_of
from jaxchain._model.values import Values
from jaxchain._results.record import ResultRecord

from .components import MANY, styles_of
from .labels import (
    BLACK,
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    YELLOW,
    annotate,
    escaped,
    name_axes,
)

Entries = list[tuple[Any, str]]
Projection = Callable[[Point], Sequence[float]]
"""A point's coordinates on the axes."""

_NAVY, _LIME, _BROWN = "#1B1F6B", "#7FD34E", "#6B3A12"
_NAMES = {"hopf": "Hopf", "zero-hopf": "zero-Hopf", "double-hopf": "double Hopf"}
_NAMES |= {"generalized-hopf": "generalized Hopf", "bogdanov-takens": "Bogdanov-Takens"}
_NAMES |= {"chenciner": "Chenciner", "generalized-period-doubling": "generalized doubling"}
_NAMES |= {kind: kind for kind in ("fold-flip", "fold-torus", "flip-torus")}
_NAMES |= {f"resonance-1:{k}": f"1:{k} resonance" for k in range(1, 5)}
_ON_WHITE = {"hopf": VERMILION, "fold": BLUE, "branch-point": GREEN}
_ON_WHITE |= {"double-hopf": BLACK, "zero-hopf": PURPLE, "bogdanov-takens": ORANGE}
_ON_A_MAP = {"hopf": BLACK, "fold": "white", "branch-point": YELLOW}
_OF_ORBITS = {"period-doubling": PURPLE, "cycle-fold": _NAVY, "torus": ORANGE}
_OF_ORBITS |= {"cycle-branch-point": _LIME, "homoclinic": _BROWN, "heteroclinic": "0.5"}
_MARKERS = dict(
    zip(
        [kind for kind in KINDS if KINDS[kind].label],
        "sDo^vPX*p<d>h8H" + "^Dvsoph*PX8",
        strict=True,
    )
)


def diagram(ax: Axes, branches: Sequence[Branch], components: Sequence[str]) -> Entries:
    """The components against the free parameter, with a cycle as its least and greatest value.

    A map's periodic orbit shows all its points.
    Like the other pictures here, it returns the entries for the legend.
    """
    [name], source = branches[0].bounds, source_of(branches[0])
    entries: Entries = []
    has_both = len({branch.kind for branch in branches}) > 1
    colours = [style["color"] for style in styles_of(ax, components)]
    is_of_a_map = ResultRecord(source.attrs).is_of_a_map

    def iterate(column: int, rank: int, point: Point) -> Sequence[float]:
        orbit = record_of(point).orbit
        states = point.state[None] if orbit is None else orbit.iterates[:-1]
        return point.params[name], np.sort(states[:, column])[min(rank, len(states) - 1)]

    for number, (component, colour) in enumerate(zip(components, colours, strict=True)):
        column = source.layout.component_index(component)

        def top(point: Point, column: int = column) -> Sequence[float]:
            return point.params[name], point.greatest[column]

        def bottom(point: Point, column: int = column) -> Sequence[float]:
            return point.params[name], point.least[column]

        for branch in branches:
            is_cycle = branch.kind == "cycle"
            line_colour = VERMILION if is_cycle and has_both and len(components) == 1 else colour
            projections: Sequence[Projection] = (top, bottom)[: 1 + is_cycle]
            if is_of_a_map and is_cycle:
                period = max(round(point.period or 1) for point in branch)
                projections = [partial(iterate, column, rank) for rank in range(period)]
            for project in projections:
                _draw_branch(ax, branch, project, color=line_colour)
            if len(components) == 1 and (is_cycle or has_both):
                what = "cycle: least, greatest" if is_cycle else "equilibrium"
                what = ("fixed point", "periodic orbit")[is_cycle] if is_of_a_map else what
                entries.append((Line2D([], [], color=line_colour), what))
        if 1 < len(components) <= MANY:
            entries.append((Line2D([], [], color=colour), escaped(component)))
        _mark_special_points(ax, [b for b in branches if b.kind == "cycle"], bottom, labelled=False)
        marks = _mark_special_points(ax, branches, top, labelled=number == 0)
    ylabel = escaped(components[0]) if len(components) == 1 else "state"
    ax.set(xlabel=escaped(source.layout.label(name)), ylabel=ylabel)
    return entries + _stability_entries(branches, "stable", "unstable") + marks


def periods(ax: Axes, branches: Sequence[Branch]) -> Entries:
    """The period along branches of cycles. An infinite one is drawn just above the rest."""
    [name], branches = branches[0].bounds, [b for b in branches if b.kind == "cycle"]
    finite = [
        point.period for b in branches for point in b if point.period and point.period < np.inf
    ]

    def project(point: Point) -> Sequence[float]:
        return point.params[name], min(point.period or 0, 1.1 * max(finite))

    for branch in branches:
        _draw_branch(ax, branch, project, color=BLUE)
    ax.set(
        xlabel=escaped(source_of(branches[0]).layout.label(name)),
        ylabel="period",
        yscale="log" if max(finite) > 10 * min(finite) else "linear",
    )
    return _stability_entries(branches, "stable", "unstable") + _mark_special_points(
        ax, branches, project, labelled=True
    )


def multipliers(ax: Axes, branches: Sequence[Branch]) -> Entries:
    """The three largest Floquet multipliers along branches of cycles, without the trivial one.

    The axis is linear between -1 and 1, and logarithmic beyond.
    """
    [name], entries = branches[0].bounds, {}
    branches = [b for b in branches if any(point.multipliers is not None for point in b)]
    for branch in branches:
        cycles = [point for point in branch if point.multipliers is not None]
        values = np.array([_nontrivial(point)[:3] for point in cycles])
        along = [point.params[name] for point in cycles]
        for column in values.T:
            for text, colour, heights in (
                ("real", BLUE, np.where(column.imag == 0, column.real, np.nan)),
                (
                    "size of a complex pair",
                    VERMILION,
                    np.where(column.imag != 0, abs(column), np.nan),
                ),
            ):
                if np.isfinite(heights).any():
                    [entries[text]] = ax.plot(along, heights, ".", ms=3.5, color=colour)
    for height in (-1, 1):
        ax.axhline(height, color="0.6", linewidth=0.6)
    ax.set_yscale("symlog", linthresh=1, linscale=1.5)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel=escaped(source_of(branches[0]).layout.label(name)), ylabel="multiplier")

    def project(point: Point) -> Sequence[float]:
        return point.params[name], -1 if point.kind == "period-doubling" else 1

    return [(dots, text) for text, dots in entries.items()] + _mark_special_points(
        ax, branches, project, labelled=True
    )


def _nontrivial(point: Point) -> np.ndarray:
    """A cycle's multipliers without any along the flow, which is that nearest to 1."""
    values = point.multipliers
    assert values is not None
    if point.n_periods or ResultRecord(source_of(point).attrs).is_of_a_map:
        return values
    return np.delete(values, abs(values - 1).argmin())


def curves(
    ax: Axes, branches: Sequence[Branch], names: Sequence[str], *, on_a_map: bool = False
) -> Entries:
    """Bifurcation curves in two or three parameters, in colours for white or for a regime map."""

    def project(point: Point) -> Sequence[float]:
        # Not every curve has freed the same.
        values = Values(source_of(point).state | point.params)
        return [values[name] for name in names]

    entries = {}
    for branch in branches:
        colour = (_OF_ORBITS | (_ON_A_MAP if on_a_map else _ON_WHITE))[branch.kind]
        _draw_branch(ax, branch, project, color=colour, zorder=4)
        # On the legend's white, a pale line needs some of the map behind it.
        behind = [withStroke(linewidth=7, foreground=SKY)] * on_a_map
        entries[_name(branch.kind)] = Line2D([], [], color=colour, path_effects=behind)
    name_axes(ax, [*map(source_of(branches[0]).layout.label, names)] if branches else names)
    return [
        *((line, name) for name, line in entries.items()),
        *_stability_entries(branches, "bounds a stable state", "unstable on both sides"),
        *_mark_special_points(ax, branches, project, labelled=True),
    ]


def _name(kind: str) -> str:
    return _NAMES.get(kind, kind.replace("-", " "))


def _is_stable_between(before: Point, after: Point) -> bool:
    """Whether the step between two points is stable, and so drawn solid.

    At a special point the crossing eigenvalues count as neither, so its neighbour decides.
    """
    ends = [p for p in (before, after) if KINDS[p.kind].family != "connection"]
    if not ends:  # A homoclinic loop attracts if its saddle contracts more than it expands.
        return before.kind == "heteroclinic" or (
            before.coefficients["saddle_quantity"] < 0 and before.unstable == 1
        )
    return not any(point.unstable for point in ends)


def _draw_branch(ax: Axes, branch: Branch, project: Projection, **style: Any) -> None:
    """Draw a branch, solid where it is stable and dashed elsewhere."""
    steps = itertools.pairwise(branch)
    for is_stable, stretch in itertools.groupby(steps, lambda step: _is_stable_between(*step)):
        starts, ends = zip(*stretch, strict=True)
        positions = np.array([project(point) for point in (starts[0], *ends)])
        dashes, width = ("-", 2) if is_stable else ("--", 1.3)
        ax.plot(*positions.T, linestyle=dashes, linewidth=width, **style)


def _stability_entries(branches: Sequence[Branch], solid: str, dashed: str) -> Entries:
    seen = {_is_stable_between(*pair) for branch in branches for pair in itertools.pairwise(branch)}
    styles: Any = [(True, "-", solid), (False, "--", dashed)]
    return [
        (Line2D([], [], color="0.45", linestyle=line), text)
        for key, line, text in styles
        if key in seen
    ]


def _mark_special_points(
    ax: Axes, branches: Sequence[Branch], project: Projection, *, labelled: bool
) -> Entries:
    """Mark each bifurcation point once, and return a legend entry for each kind."""
    entries, labels = {}, list[tuple[str, Sequence[float]]]()
    for point in distinct_points(branches):
        where, label = project(point), KINDS[point.kind].label
        style: dict[str, Any] = {"mfc": "white", "mec": BLACK, "zorder": 5, "clip_on": False}
        size = 10 if _MARKERS[point.kind] == "*" else 6.5
        [marker] = ax.plot(*np.transpose([where]), _MARKERS[point.kind], ms=size, **style)
        entries[f"{label}: {_name(point.kind)}"] = marker
        labels.append((label, where))
    if labelled and ax.name != "3d":
        annotate(ax, labels)
    return [(marker, text) for text, marker in entries.items()]
