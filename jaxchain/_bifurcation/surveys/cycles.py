"""Finds the curves of cycles' bifurcations in a plane, from those of the equilibria."""

import numpy as np

from jaxchain._bifurcation import orbital
from jaxchain._bifurcation.cycles.starts import BORN_AT
from jaxchain._bifurcation.cycles.tracing import trace
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.orbits.path import Departure
from jaxchain._bifurcation.parameter_values import points_at_value
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.branch_record import BranchRecord, distinct_special_points
from jaxchain._bifurcation.results.ends import Trace
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source

_MOST_BRANCHES, _MOST_CURVES = 12, 40  # The first is for each line.


class CycleSurvey:
    def __init__(self, source: Source, plane: Region, doubts: list[str]) -> None:
        self._source, self._plane, self._doubts = source, plane, doubts
        self.curves: list[BranchRecord] = []

    def leave(self, curves: list[BranchRecord]) -> None:
        """The curves that are born at these curves' codimension-2 points."""
        for point in distinct_special_points(curves):
            if point.kind in BORN_AT and self._plane.box.surrounds(point.params):
                for departure in orbital.departures(self._plane, point, BORN_AT[point.kind]):
                    if not _ends_at(self.curves, departure):
                        self._add(departure)

    def scan(self, line: Region, equilibria: list[BranchRecord]) -> None:
        """Follow the cycles from each Hopf point on a line, and then each bifurcation's curve."""
        waiting = [point for point in distinct_special_points(equilibria) if point.kind == "hopf"]
        branches, met = list[BranchRecord](), list[PointRecord]()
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
            ends = [
                p.params for p in branch.special_points() if KINDS[p.kind].family == "connection"
            ]
            for point in branch.special_points():
                is_crowded = point.multipliers is not None and any(
                    abs(point.params - end).max() < 2e-3 * line.box.width for end in ends
                )
                if is_crowded or any(_is_same(point, old, line) for old in met):
                    continue
                met.append(point)
                if not is_doubled and point.kind in ("cycle-branch-point", "period-doubling"):
                    waiting.append(point)
                self._follow(point, line)
        if waiting:
            self._doubts.append(f"only {_MOST_BRANCHES} branches of cycles are followed on a line")

    def _follow(self, point: PointRecord, line: Region) -> None:
        [held] = set(self._plane.box.names) - set(line.box.names)
        for curve in self.curves:
            if curve.kind == point.kind:
                known = points_at_value(curve, held, point.named_params[held], near=point)
                if any(_is_same(point, old, line) for old in known):
                    return
        if departures := orbital.departures(self._plane, point, point.kind):
            self._add(departures[0])
        else:
            where = self._plane.box.where(point.params)
            self._doubts.append(f"the {point.kind} point at {where} cannot be followed")

    def _add(self, departure: Departure) -> None:
        if len(self.curves) < _MOST_CURVES:
            self.curves.append(
                self._branch(self._plane, orbital.trace(self._source, departure), departure.kind)
            )
        else:
            self._doubts.insert(0, "cycles have too many curves, so the search was cut short")

    def _branch(self, region: Region, traced: Trace, kind: str) -> BranchRecord:
        self._doubts += traced.doubts_on(kind)
        return BranchRecord(kind, region.box, traced.points, traced.ends)


def _ends_at(branches: list[BranchRecord], departure: Departure) -> bool:
    """Whether one of them has arrived where this one is born."""
    (locus, first), box = departure, departure.locus.box
    params, period = locus.chart.params(first.u), locus.chart.duration(first.u)
    return any(
        (abs(branch.points[side].params - params)[box.columns] < 3e-3 * box.width).all()
        and abs(branch.points[side].required_orbit.duration / period - 1) < 0.01
        for branch in branches
        for side in (0, -1)
        if branch.kind == locus.kind and branch.ends[side].reason in ("hopf", "period-halving")
    )


def _is_same(one: PointRecord, other: PointRecord, line: Region) -> bool:
    """Mirror images count as one, since their curves coincide."""
    periods = np.array([one.period, other.period])
    is_as_long = np.isinf(periods).all() or np.ptp(periods) < 1e-4 * periods.min()
    is_there = abs(one.params - other.params).max() < 1e-5 * line.box.width[0]
    return bool(one.kind == other.kind and is_as_long and is_there)
