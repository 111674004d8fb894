"""Continues a curve of cycles both ways from its start, and makes records of its points."""

import itertools
from collections.abc import Collection

import numpy as np

from jaxchain._bifurcation.orbits.curve import OrbitCurveStart
from jaxchain._bifurcation.orbits.totals import nontrivial
from jaxchain._bifurcation.results.ends import End, Trace, common_end, unfinished
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._model.box import Box
from jaxchain._numerics.arclength.continuation import (
    ContinuationRun,
    CurveNode,
    StopReason,
    continue_both_ways,
)
from jaxchain._numerics.arclength.curve import CurveSample

from .curve import curve_of
from .infinite_period import InfinitePeriodDetector
from .points import points_at
from .retracing import without_retracing

INACCURATE = 1e-4  # An error in the multipliers' logarithms that a user should hear of.
_NEWBORN = 0.02  # An amplitude below which the cycle is beside the point where it was born.
# Of the range. Abrupt crossings this near a connection are put down to it.
_NEAR_CONNECTION = 1e-3
# A fold's coefficient in the chart's units, and a few steps' advance as a fraction of the ranges.
_FLAT, _CRAWLING = 1e-6, 1e-3
_STEADY = 0.02  # The relative change of a population's mean in those steps.
_TOO_BRIEF = 3e-10  # Of the period. Times within such an interval have only six digits.
_BESIDE_ONE = 1e-3  # In the logarithm of a multiplier.
_FEW_STEPS = 3  # They reach a hundred times further than a torus curve's end can be from its last.


def trace(source: Source, curve_start: OrbitCurveStart, until: Collection[str] = ()) -> Trace:
    """The whole curve, or as far each way as the first point of a kind among `until`.

    It runs outward if the cycle has just been born, and otherwise in the order in which the first
    free parameter grows at the start.
    """
    curve, first = curve_start
    amplitudes = slice(curve.first_amplitude, curve.first_amplitude + 2)
    newborn = np.flatnonzero(first.value[amplitudes] < _NEWBORN)
    outward = first.slope[amplitudes][newborn]
    if (outward[0] if len(outward) else first.tangent[curve.chart.count]) < 0:
        first = first.reversed()
    detectors = list[InfinitePeriodDetector]()

    def one_way(here: CurveSample) -> ContinuationRun:
        detectors.append(detector := InfinitePeriodDetector(source, curve))

        seen, stop = 0, None

        def has_reached(nodes: list[CurveNode]) -> bool:
            nonlocal seen, stop
            while until and stop is None and seen < len(nodes):
                found = points_at(source, nodes[seen]).points if nodes[seen].event else []
                seen += 1
                stop = seen if any(point.kind in until for point in found) else None
            return stop is not None

        run = curve.continue_from(
            here, lambda nodes: has_reached(nodes) or detector(nodes) or _is_at_tip(nodes)
        )
        if has_reached(run.nodes):  # The last step has not been looked at if it ended the run.
            return ContinuationRun(run.nodes[:stop], StopReason.REQUESTED, None, run.unlocated)
        if (run := without_retracing(run)).stop is StopReason.RETRACING:
            detector.end, detector.connection = None, []
        if run.stop in (StopReason.STALLED, StopReason.OUT_OF_STEPS):
            detector.after_stall(run.nodes)
        if run.limit is None and run.stop is not StopReason.CLOSED and _is_at_tip(run.nodes):
            where = curve.where(run.nodes[-1].u)
            detector.end = End("tongue-tip", f"narrowed to the tip of its tongue, near {where}")
        return run

    nodes, backward, forward = continue_both_ways(curve, first, one_way)
    ahead, behind = detectors[0], detectors[-1]
    ends = behind.end or _end(backward, nodes[0]), ahead.end or _end(forward, nodes[-1])
    found = [points_at(source, node) for node in nodes]
    points, errors = [p for at in found for p in at.points], [at.error for at in found]
    missed = [at.points[0].params for at in found if at.is_abrupt] + _unmarked_changes(points)
    missed += [
        curve.chart.params(node.u)
        for node, tests in backward.unlocated + forward.unlocated
        if not _is_coefficient_of_newborn(node, tests)
    ]
    caveats = unfinished(ends) + _on_missed(curve.box, missed, behind.connection + ahead.connection)
    doubts = []
    if max(errors) > INACCURATE:
        worst = int(np.argmax(errors))
        doubts.append(f"near {curve.where(nodes[worst].u)} {inaccuracy_text(source, max(errors))}")
    before = behind.connection + _resonance_at(source, backward, nodes[0], points[0])
    after = ahead.connection + _resonance_at(source, forward, nodes[-1], points[-1])
    return Trace([*before, *points, *after], ends, caveats, tuple(doubts))


def _is_at_tip(nodes: list[CurveNode]) -> bool:
    """Whether a fold curve crawls where its cycles are nearly a family, with little forcing."""
    last = [node for node in nodes[-_FEW_STEPS:] if node.solution]
    if (
        min(len(last), len(nodes) // 3) < _FEW_STEPS
        or (curve := curve_of(last[-1])).kind != "cycle-fold"
    ):
        return False
    change = last[-1].u[curve.chart.free] - last[0].u[curve.chart.free]
    is_flat = all(
        abs(node.solution.measured.coefficient.test) < _FLAT for node in last if node.solution
    )
    is_crawling = is_flat and abs(change / curve.box.width).max() < _CRAWLING
    # The coefficient also vanishes with a population, where the curve is about to reach a face.
    before, now = (last[k].u[curve.populations] for k in (0, -1))
    is_crawling = is_crawling and (abs(now - before) < _STEADY * abs(now)).all()
    return bool(is_crawling and curve.amplitudes(last[-1].u).min() > 3 * _NEWBORN)


def _is_coefficient_of_newborn(node: CurveNode, tests: Collection[int]) -> bool:
    """Whether the tests are only that of a coefficient which vanishes with the amplitude."""
    curve = curve_of(node)
    if not node.solution or curve.amplitudes(node.u).min() > _NEWBORN:
        return False
    names = [""] * curve.limits + node.solution.measured.names
    return all(names[test] == "coefficient" for test in tests)


def _unmarked_changes(points: list[PointRecord]) -> list[np.ndarray]:
    """The parameters at which the number of unstable multipliers changes with no point between."""
    kind = points[0].arrival and points[0].arrival.kind
    clear = [p for p in points if p.kind != kind or _is_clear(p)]
    return [
        after.params
        for before, after in itertools.pairwise(clear)
        if before.kind == after.kind == kind and before.unstable != after.unstable
    ]


def _is_clear(point: PointRecord) -> bool:
    """Whether no multiplier is on the circle, other than those that always are on its curve."""
    if point.kind == "cycle":
        return point.type != "non-hyperbolic"
    logs = (
        nontrivial(point.source.equations, point.eigenvalues.real) * point.required_orbit.duration
    )
    always = 1 + (point.kind == "torus") + (point.n_periods is None)
    return bool((abs(logs) < INACCURATE).sum() <= always)


def _on_missed(box: Box, missed: list[np.ndarray], connections: list[PointRecord]) -> list[str]:
    """The caveats for the parameters at which a bifurcation was not located.

    Next to a connection, folds and doublings can accumulate without end.
    """
    caveats = []
    for params in missed:
        near = [
            c for c in connections if abs(params - c.params).max() < _NEAR_CONNECTION * box.width[0]
        ]
        caveats.append(
            f"folds and doublings crowd beside its {near[0].kind} orbit at "
            f"{box.where(near[0].params)}, and those whose multiplier moves too fast to be caught "
            "are left out"
            if near
            else f"a multiplier or a coefficient changes too abruptly to be caught near "
            f"{box.where(params)}, so no point is reported there"
        )
    return [*dict.fromkeys(caveats)]


def _resonance_at(
    source: Source, run: ContinuationRun, last: CurveNode, point: PointRecord
) -> list[PointRecord]:
    """The 1:1 or 1:2 resonance at which a torus curve has ended, if it has and that is found.

    The torus curve's equations are singular there, so it is located on the fold or doubling curve.
    """
    curve = curve_of(last)
    if curve.kind != "torus" or run.limit != curve.first_amplitude + 2:
        return []
    is_flip, (plain, u) = curve.multiplier(last.u).real < 0, curve.plain(last.u)
    real = "cycle-branch-point" if curve.variations.transverse else "cycle-fold"
    found = plain.extended(u, "period-doubling" if is_flip else real, 0.0)
    direction = found and found[0].tangent_at(found[1])
    if (
        found is None
        or direction is None
        or not (start := found[0].start_near(found[1], direction))
    ):
        return []
    for first in (start.first, start.first.reversed()):
        nodes = start.curve.continue_from(first, lambda nodes: len(nodes) >= _FEW_STEPS).nodes
        for each in (p for node in nodes if node.event for p in points_at(source, node).points):
            if each.kind == f"resonance-1:{1 + is_flip}":
                each.arrival = point.arrival
                return [each]
    return []


def inaccuracy_text(source: Source, error: float) -> str:
    """The words for multipliers with this error."""
    cause = "as where the field has a corner or a jump"
    if not source.equations.field.may_be_non_smooth:
        cause = "as where the orbit all but stops, or has a very sharp spike"
    return f"its multipliers are only good to about {min(error, 1):.0e}, {cause}"


def _is_at_symmetric_point(node: CurveNode) -> bool:
    """Whether two multipliers are 1 on a branch. Terms of high order may be all that holds a
    branch apart from its neighbours there, so it cannot be followed through."""
    if not node.solution or curve_of(node).kind != "cycle":
        return False
    return bool((abs(node.solution.measured.floquet.in_face) < _BESIDE_ONE).sum() > 1)


def _end(run: ContinuationRun, last: CurveNode) -> End:
    """Why a run ended, with the limit that it reached in words."""
    curve = curve_of(last)
    chart, where = curve.chart, curve.where(last.u)
    if run.stop is StopReason.REQUESTED:
        return End("asked", f"was followed as far as {where}")
    if run.stop is StopReason.STALLED and (brief := curve.mesh.widths.min()) < _TOO_BRIEF:
        cause = f"its fastest part lasts about {brief:.0e} of the period, too little for floats"
        return End("stalled", f"stalled at {where}: {cause}")
    if run.stop is StopReason.STALLED and _is_at_symmetric_point(last):
        return End("branch-point", f"met a symmetric branch point, near {where}")
    if end := common_end(curve.box, run, where):
        return end
    assert run.limit is not None
    if run.limit >= curve.first_population:
        names = np.array(chart.region.equations.layout.components)[chart.present]
        name = names[curve.populations[run.limit - curve.first_population]]
        return End("zero-population", f"ended where {name} is zero, at {where}")
    factor, periods = chart.periodicity.least_factor, chart.periodicity.periods
    may_quarter = curve.kind != "cycle" and bool(periods and periods % 4 == 0)
    reason, what = [
        ("hopf", "shrank onto an equilibrium"),
        ("period-halving", f"met the cycle of half {'or a quarter of ' * may_quarter}its period")
        if factor == 2
        else ("resonance", f"met a cycle of 1/{factor} of its period"),
        ("resonance", "ended where its two multipliers meet on the real axis"),
    ][run.limit - curve.first_amplitude]
    return End(reason, f"{what}, at {curve.where_it_vanishes(last, run.limit)}")
