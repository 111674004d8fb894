"""Continues a curve of cycles both ways from its start, and makes records of its points."""

from collections.abc import Collection

import numpy as np

from jaxchain._bifurcation.orbits.curve import OrbitCurveStart
from jaxchain._bifurcation.results.ends import End, Trace, unfinished
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.continuation import (
    ContinuationRun,
    CurveNode,
    StopReason,
    continue_both_ways,
)
from jaxchain._numerics.arclength.curve import CurveSample

from .caveats import (
    INACCURATE,
    caveats_on_missed,
    inaccuracy_text,
    is_coefficient_of_newborn,
    unmarked_changes,
)
from .ends import NEWBORN, end_of, is_at_tip, resonance_at
from .infinite_period import InfinitePeriodDetector
from .points import points_at
from .retracing import without_retracing


def trace(source: Source, curve_start: OrbitCurveStart, until: Collection[str] = ()) -> Trace:
    """The whole curve, or as far each way as the first point of a kind among `until`.

    It runs outward if the cycle has just been born, and otherwise in the order in which the first
    free parameter grows at the start.
    """
    curve, first = curve_start
    amplitudes = slice(curve.first_amplitude, curve.first_amplitude + 2)
    newborn = np.flatnonzero(first.value[amplitudes] < NEWBORN)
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
            here, lambda nodes: has_reached(nodes) or detector(nodes) or is_at_tip(nodes)
        )
        if has_reached(run.nodes):  # The last step has not been looked at if it ended the run.
            return ContinuationRun(run.nodes[:stop], StopReason.REQUESTED, None, run.unlocated)
        if (run := without_retracing(run)).stop is StopReason.RETRACING:
            detector.end, detector.connection = None, []
        if run.stop in (StopReason.STALLED, StopReason.OUT_OF_STEPS):
            detector.after_stall(run.nodes)
        if run.limit is None and run.stop is not StopReason.CLOSED and is_at_tip(run.nodes):
            where = curve.where(run.nodes[-1].u)
            detector.end = End("tongue-tip", f"narrowed to the tip of its tongue, near {where}")
        return run

    nodes, backward, forward = continue_both_ways(curve, first, one_way)
    ahead, behind = detectors[0], detectors[-1]
    ends = behind.end or end_of(backward, nodes[0]), ahead.end or end_of(forward, nodes[-1])
    found = [points_at(source, node) for node in nodes]
    points, errors = [p for at in found for p in at.points], [at.error for at in found]
    missed = [at.points[0].params for at in found if at.is_abrupt] + unmarked_changes(points)
    missed += [
        curve.chart.params(node.u)
        for node, tests in backward.unlocated + forward.unlocated
        if not is_coefficient_of_newborn(node, tests)
    ]
    caveats = unfinished(ends) + caveats_on_missed(
        curve.box, missed, behind.connection + ahead.connection
    )
    doubts = []
    if max(errors) > INACCURATE:
        worst = int(np.argmax(errors))
        doubts.append(f"near {curve.where(nodes[worst].u)} {inaccuracy_text(source, max(errors))}")
    before = behind.connection + resonance_at(source, backward, nodes[0], points[0])
    after = ahead.connection + resonance_at(source, forward, nodes[-1], points[-1])
    return Trace([*before, *points, *after], ends, caveats, tuple(doubts))
