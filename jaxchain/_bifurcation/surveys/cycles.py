"""Finds the curves of cycles' bifurcations in a plane, from those of the equilibria."""

import numpy as np

from jaxchain._bifurcation import orbital
from jaxchain._bifurcation.branch import Branch, distinct_points
from jaxchain._bifurcation.cycles.departures import BORN_AT
from jaxchain._bifurcation.cycles.tracing import trace
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.orbits.path import Departure
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.ends import Trace
from jaxchain._bifurcation.results.point import Point
from jaxchain._bifurcation.results.source import Source

_MOST_BRANCHES, _MOST_CURVES = 12, 40  # The first is for each line.


class CycleSurvey:
    def __init__(self, source: Source, plane: Region, doubts: list[str]) -> None:
        self._source, self._plane, self._doubts = source, plane, doubts
        self.curves: list[Branch] = []

    def leave(self, curves: list[Branch]) -> None:
        """The curves that are born at these curves' codimension-2 points."""
        for point in distinct_points(curves):
            if point.kind in BORN_AT and self._plane.box.surrounds(point._params):
                for departure in orbital.departures(self._plane, point, BORN_AT[point.kind]):
                    if not _ends_at(self.curves, departure):
                        self._add(departure)

    def scan(self, line: Region, equilibria: list[Branch]) -> None:
        """Follow the cycles from each Hopf point on a line, and then each bifurcation's curve."""
        waiting = [point for point in distinct_points(equilibria) if point.kind == "hopf"]
        branches, met = list[Branch](), list[Point]()
        while waiting and len(branches) < _MOST_BRANCHES:
            start = waiting.pop(0)
            departures = orbital.departures(line, start, "cycle")
            if not departures or _ends_at(branches, departures[0]):
                continue
            is_doubled = start.kind == "period-doubling"
            until = "period-doubling" if is_doubled else None
            branches.append(
                branch := self._branch(line, trace(self._source, departures[0], until), "cycle")
            )
            ends = [p._params for p in branch.points() if KINDS[p.kind].family == "connection"]
            for point in branch.points():
                is_crowded = point.multipliers is not None and any(
                    abs(point._params - end).max() < 2e-3 * line.box.width for end in ends
                )
                if is_crowded or any(_is_same(point, old, line) for old in met):
                    continue
                met.append(point)
                if not is_doubled and point.kind in ("cycle-branch-point", "period-doubling"):
                    waiting.append(point)
                self._follow(point, line)
        if waiting:
            self._doubts.append(f"only {_MOST_BRANCHES} branches of cycles are followed on a line")

    def _follow(self, point: Point, line: Region) -> None:
        [held] = set(self._plane.box.names) - set(line.box.names)
        for curve in self.curves:
            if curve.kind == point.kind:
                known = curve._crossings(held, point.params[held], near=point)
                if any(_is_same(point, old, line) for old in known):
                    return
        if departures := orbital.departures(self._plane, point, point.kind):
            self._add(departures[0])
        else:
            where = self._plane.box.where(point._params)
            self._doubts.append(f"the {point.kind} point at {where} cannot be followed")

    def _add(self, departure: Departure) -> None:
        if len(self.curves) < _MOST_CURVES:
            self.curves.append(
                self._branch(self._plane, orbital.trace(self._source, departure), departure.kind)
            )
        else:
            self._doubts.insert(0, "cycles have too many curves, so the search was cut short")

    def _branch(self, region: Region, traced: Trace, kind: str) -> Branch:
        self._doubts += traced.doubts_on(kind)
        return Branch(kind, region.box, traced.points, traced.ends)


def _ends_at(branches: list[Branch], departure: Departure) -> bool:
    """Whether one of them has arrived where this one is born."""
    (locus, first), box = departure, departure.locus.box
    params, period = locus.chart.params(first.u), locus.chart.duration(first.u)
    return any(
        (abs(branch[side]._params - params)[box.columns] < 3e-3 * box.width).all()
        and abs(branch[side]._its_orbit.duration / period - 1) < 0.01
        for branch in branches
        for side in (0, -1)
        if branch.kind == locus.kind and branch.ends[side].reason in ("hopf", "period-halving")
    )


def _is_same(one: Point, other: Point, line: Region) -> bool:
    """Mirror images count as one, since their curves coincide."""
    periods = np.array([one.period, other.period])
    is_as_long = np.isinf(periods).all() or np.ptp(periods) < 1e-4 * periods.min()
    is_there = abs(one._params - other._params).max() < 1e-5 * line.box.width[0]
    return bool(one.kind == other.kind and is_as_long and is_there)
