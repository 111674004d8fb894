"""Finds the curves of cycles' bifurcations in a plane, from those of the equilibria."""

import numpy as np

from jaxchain._bifurcation import orbital
from jaxchain._bifurcation.cycles.starts import BORN_AT
from jaxchain._bifurcation.cycles.tracing import trace
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.orbits.curve import OrbitCurveStart
from jaxchain._bifurcation.parameter_values import points_at_value
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.branch_record import BranchRecord, distinct_special_points
from jaxchain._bifurcation.results.ends import Trace
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source

from .equilibria import EquilibriumSurvey

# On each line, and in the plane. They bound the time, since cycles can bifurcate without end.
_MOST_BRANCHES = 12
_MOST_CURVES = 40
# Of the range. Folds and doublings accumulate on a connection, and those this near are skipped.
_NEAR_CONNECTION = 2e-3
# Of the ranges, and of the period. A branch stops short of where its cycles vanish.
_ARRIVED_PARAMETER = 3e-3
_ARRIVED_PERIOD = 0.01
# Of the period, and of the range. Both are far above the error of a point that is found twice.
_SAME_PERIOD, _SAME_PARAMETER = 1e-4, 1e-5


class CycleSurvey:
    """The distinct curves of cycles' bifurcations and of connections found so far in a plane."""

    def __init__(self, source: Source, equilibria: EquilibriumSurvey) -> None:
        self._source, self._equilibria = source, equilibria
        self._plane, self._caveats = equilibria.region, equilibria.curves.caveats
        self._curves_seen = self._points_seen = self._lines_seen = 0
        self.curves: list[BranchRecord] = []

    def catch_up(self, lines: int) -> None:
        """Adds the curves that are born on the equilibria's curves so far, and those that cross
        the first so many of their lines."""
        if len(curves := self._equilibria.curves.branches) > self._curves_seen:
            points = distinct_special_points(curves)
            self._add_born_at(points[self._points_seen :])
            self._curves_seen, self._points_seen = len(curves), len(points)
        for line, branches in self._equilibria.lines[self._lines_seen : lines]:
            self._scan(line, branches)
            self._lines_seen += 1

    def _add_born_at(self, points: list[PointRecord]) -> None:
        """Adds the curves that are born at these codimension-2 points."""
        for point in points:
            if point.kind in BORN_AT and self._plane.box.surrounds(point.params):
                for curve_start in orbital.curve_starts(self._plane, point, BORN_AT[point.kind]):
                    if not _ends_at(self.curves, curve_start):
                        self._add(curve_start)

    def _scan(self, line: Region, equilibria: list[BranchRecord]) -> None:
        """Follow the cycles from each Hopf point on a line, and then each bifurcation's curve."""
        waiting = [point for point in distinct_special_points(equilibria) if point.kind == "hopf"]
        branches, met = list[BranchRecord](), list[PointRecord]()
        while waiting and len(branches) < _MOST_BRANCHES:
            start = waiting.pop(0)
            curve_starts = orbital.curve_starts(line, start, "cycle")
            if not curve_starts or _ends_at(branches, curve_starts[0]):
                continue
            is_doubled = start.kind == "period-doubling"
            until = "period-doubling" if is_doubled else None
            branches.append(
                branch := self._branch(line, trace(self._source, curve_starts[0], until), "cycle")
            )
            ends = [
                p.params for p in branch.special_points() if KINDS[p.kind].family == "connection"
            ]
            for point in branch.special_points():
                near_connection = point.multipliers is not None and any(
                    abs(point.params - end).max() < _NEAR_CONNECTION * line.box.width
                    for end in ends
                )
                if near_connection or any(_is_same(point, old, line) for old in met):
                    continue
                met.append(point)
                if not is_doubled and point.kind in ("cycle-branch-point", "period-doubling"):
                    waiting.append(point)
                self._follow(point, line)
        if waiting:
            self._caveats.append(f"only {_MOST_BRANCHES} branches of cycles are followed on a line")

    def _follow(self, point: PointRecord, line: Region) -> None:
        """Adds the curve of a point on a line, unless a known curve crosses the line there."""
        [held] = set(self._plane.box.names) - set(line.box.names)
        for curve in self.curves:
            if curve.kind == point.kind:
                known = points_at_value(curve, held, point.named_params[held], near=point)
                if any(_is_same(point, old, line) for old in known):
                    return
        if curve_starts := orbital.curve_starts(self._plane, point, point.kind):
            self._add(curve_starts[0])
        else:
            where = self._plane.box.where(point.params)
            self._caveats.append(f"the {point.kind} point at {where} cannot be followed")

    def _add(self, curve_start: OrbitCurveStart) -> None:
        if len(self.curves) < _MOST_CURVES:
            self.curves.append(
                self._branch(
                    self._plane, orbital.trace(self._source, curve_start), curve_start.kind
                )
            )
        else:
            self._caveats.insert(0, "cycles have too many curves, so the search was cut short")

    def _branch(self, region: Region, traced: Trace, kind: str) -> BranchRecord:
        self._caveats += traced.caveats_on(kind)
        return BranchRecord(kind, region.box, traced.points, traced.ends)


def _ends_at(branches: list[BranchRecord], curve_start: OrbitCurveStart) -> bool:
    """Whether one of the branches has already ended where this one is born."""
    (curve, first), box = curve_start, curve_start.curve.box
    params, period = curve.chart.params(first.u), curve.chart.duration(first.u)
    return any(
        (
            abs(branch.points[side].params - params)[box.columns] < _ARRIVED_PARAMETER * box.width
        ).all()
        and abs(branch.points[side].required_orbit.duration / period - 1) < _ARRIVED_PERIOD
        for branch in branches
        for side in (0, -1)
        if branch.kind == curve.kind and branch.ends[side].reason in ("hopf", "period-halving")
    )


def _is_same(one: PointRecord, other: PointRecord, line: Region) -> bool:
    """Whether two points have the same kind, parameters and period.

    Mirror images count as one, since their curves coincide.
    """
    periods = np.array([one.period, other.period])
    is_as_long = np.isinf(periods).all() or np.ptp(periods) < _SAME_PERIOD * periods.min()
    is_there = abs(one.params - other.params).max() < _SAME_PARAMETER * line.box.width[0]
    return bool(one.kind == other.kind and is_as_long and is_there)
