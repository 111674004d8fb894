"""Finds the curves of cycles' bifurcations in a plane, from the equilibria's and from a map."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxchain._bifurcation import orbital
from jaxchain._bifurcation.cycles.starts import BORN_AT
from jaxchain._bifurcation.cycles.switching import MEETING, starts_of
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.orbits.curve import OrbitCurveStart
from jaxchain._bifurcation.parameter_values import points_at_value
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.branch_record import BranchRecord, distinct_special_points
from jaxchain._bifurcation.results.ends import Trace
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._bifurcation.shooting.scope import is_shot
from jaxchain._dynamics.batch import BatchIntegrator

from .equilibria import EDGE, EquilibriumSurvey
from .patches import RegimeMap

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
_BIFURCATIONS = [
    name for name, kind in KINDS.items() if kind.family == "cycle" and kind.codimension
]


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

    def add_from_map(self, regime_map: RegimeMap) -> int:
        """Adds the curves at which the map's cycles lose their stability, and those that meet any
        curve. It returns the number of patches that are too small for that."""
        equations, box = self._source.equations, self._plane.box
        every = regime_map.patches(is_forced=equations.is_forced, is_map=equations.model.discrete)
        patches = [patch for patch in every if not patch.is_small]
        integrator = BatchIntegrator("atlas", equations.timed_model, {})
        lengths = {patch.length for patch in patches}
        for patch in patches:
            is_found = False
            for cell in regime_map.cells_in(patch, self._equilibria.curves.branches, self.curves):
                params = regime_map.params_at(self._plane, cell)
                if self._is_full():
                    return len(every) - len(patches)
                if cycle := regime_map.cycle_at(self._source, params, integrator, cell):
                    is_found = True
                    for line in (box.only(axis).shrunk(EDGE / 2) for axis in (0, 1)):
                        self._scan_from(replace(self._plane, box=line), cycle)
            if not is_found:
                self._caveats.append(f"the map's cycle at {box.where(params)} was not found")
        for curve in [*self.curves]:
            for point in curve.special_points():
                self._switch_at(point, lengths)
        return len(every) - len(patches)

    def scan_fixed_points(self, axis: int, at: float) -> None:
        """Follows a map's fixed points along a line as `EquilibriumSurvey.scan` does, and then each
        bifurcation's curve."""
        line, starts = self._equilibria.line(axis, at)
        seen = list[BranchRecord]()
        for start in starts:
            [name] = line.box.names
            known = (
                p for old in seen for p in points_at_value(old, name, start.named_params[name])
            )
            if not any(np.allclose(p.state, start.state, 1e-6, 0) for p in known):
                seen += self._scan_from(line, start, until=())

    def _scan_from(
        self, line: Region, cycle: PointRecord, until: Collection[str] = _BIFURCATIONS
    ) -> list[BranchRecord]:
        """Follows a cycle both ways to its first bifurcation, and then that one's curve."""
        if line.box.surrounds(cycle.params) and (curve_start := orbital.own_branch(line, cycle)):
            traced = orbital.trace(self._source, curve_start, until)
            for point in (branch := self._branch(line, traced, curve_start.kind)).special_points():
                self._follow(point, line)
            return [branch]
        return []

    def _switch_at(self, point: PointRecord, lengths: set[int]) -> None:
        """Adds the curves that meet at a cycle's point. Those of longer cycles are added at a
        generalized doubling, and where the map has such cycles."""
        if is_shot(point):
            return
        for kind, turns in (
            MEETING.get(point.kind, ()) if self._plane.box.surrounds(point.params) else ()
        ):
            is_shown = (point.n_periods or 0) * turns in lengths or turns == 1
            is_wanted = is_shown or point.kind == "generalized-period-doubling"
            if is_wanted and not _meets(self.curves, point, kind, turns) and not self._is_full():
                for curve_start in starts_of(self._plane, point, kind, turns):
                    self._add(curve_start)

    def _add_born_at(self, points: list[PointRecord]) -> None:
        """Adds the curves that are born at these codimension-2 points."""
        for point in points:
            if point.kind not in BORN_AT or not self._plane.box.surrounds(point.params):
                continue
            if (kind := BORN_AT[point.kind]) != "homoclinic" or not _meets(
                self.curves, point, kind, 0
            ):
                for curve_start in orbital.curve_starts(self._plane, point, kind):
                    if not _ends_at(self.curves, curve_start):
                        self._add(curve_start)

    def _scan(self, line: Region, equilibria: list[BranchRecord]) -> None:
        """Follow the cycles from each Hopf point on a line, and then each bifurcation's curve."""
        waiting = [point for point in distinct_special_points(equilibria) if point.kind == "hopf"]
        branches, met = list[BranchRecord](), list[PointRecord]()
        while waiting and len(branches) < _MOST_BRANCHES:
            start = waiting.pop(0)
            if (curve_start := next(orbital.curve_starts(line, start, "cycle"), None)) is None:
                where = self._plane.box.where(start.params)
                self._caveats.append(f"no cycles could be started at the {start.kind} at {where}")
            if curve_start is None or _ends_at(branches, curve_start):
                continue
            is_doubled = start.kind == "period-doubling"
            until = ["period-doubling"] * is_doubled
            branches.append(
                branch := self._branch(
                    line, orbital.trace(self._source, curve_start, until), "cycle"
                )
            )
            ends = [
                p.params for p in branch.special_points() if KINDS[p.kind].family == "connection"
            ]
            for point in branch.special_points():
                near_connection = point.multipliers is not None and any(
                    abs(point.params - end).max() < _NEAR_CONNECTION * line.box.width
                    for end in ends
                )
                if near_connection:
                    where = self._plane.box.where(ends[0])
                    self._caveats.append(
                        f"the curves that crowd beside the connection at {where} are left out"
                    )
                if near_connection or any(_is_same(point, old, line) for old in met):
                    continue
                met.append(point)
                if not is_doubled and point.kind in ("cycle-branch-point", "period-doubling"):
                    waiting.append(point)
                self._follow(point, line)
        if waiting:
            where = self._plane.box.where(waiting[0].params)
            self._caveats.insert(
                0,
                f"only {_MOST_BRANCHES} branches of cycles are followed on a line, which leaves "
                f"out {len(waiting)} from {where} on",
            )

    def _follow(self, point: PointRecord, line: Region) -> None:
        """Adds the curve of a point on a line, unless a known curve crosses the line there."""
        [held] = set(self._plane.box.names) - set(line.box.names)
        for curve in self.curves:
            if curve.kind == point.kind:
                known = points_at_value(curve, held, point.named_params[held], near=point)
                if any(_is_same(point, old, line) for old in known):
                    return
        if curve_start := next(orbital.curve_starts(self._plane, point, point.kind), None):
            self._add(curve_start)
        else:
            where = self._plane.box.where(point.params)
            self._caveats.append(f"the {point.kind} point at {where} cannot be followed")

    def _add(self, curve_start: orbital.CurveStart) -> None:
        if not self._is_full():
            traced = orbital.trace(self._source, curve_start)
            self.curves.append(self._branch(self._plane, traced, curve_start.kind))

    def _is_full(self) -> bool:
        """Whether no more curves may be added, which is then the first caveat."""
        if is_full := len(self.curves) >= _MOST_CURVES:
            self._caveats.insert(0, f"the search was cut short at {_MOST_CURVES} curves of cycles")
        return is_full

    def _branch(self, region: Region, traced: Trace, kind: str) -> BranchRecord:
        self._caveats += traced.caveats_on(kind)
        return BranchRecord(kind, region.box, traced.points, traced.ends)


def _ends_at(branches: list[BranchRecord], curve_start: orbital.CurveStart) -> bool:
    """Whether one of the branches has already ended where this one is born."""
    assert isinstance(curve_start, OrbitCurveStart)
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


def _meets(curves: list[BranchRecord], point: PointRecord, kind: str, turns: int) -> bool:
    """Whether a curve of this kind, whose cycles are so many times as long, has the point or ends
    there. A connection, with 0 `turns`, may stop further off."""
    reach = _ARRIVED_PARAMETER * (1 if turns else 10)
    return any(
        (abs(own.params - point.params)[curve.box.columns] < reach * curve.box.width).all()
        and (
            not turns
            or abs(own.required_orbit.duration / (turns * point.required_orbit.duration) - 1)
            < _ARRIVED_PERIOD
        )
        for curve in curves
        if curve.kind == kind
        for own in (curve.points[0], curve.points[-1], *curve.special_points())
    )


def _is_same(one: PointRecord, other: PointRecord, line: Region) -> bool:
    """Whether two points have the same kind, parameters and period.

    Mirror images count as one, since their curves coincide.
    """
    periods = np.array([one.period, other.period])
    is_as_long = np.isinf(periods).all() or np.ptp(periods) < _SAME_PERIOD * periods.min()
    is_there = abs(one.params - other.params).max() < _SAME_PARAMETER * line.box.width[0]
    return bool(one.kind == other.kind and is_as_long and is_there)
