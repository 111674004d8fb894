"""Continues a curve of cycles both ways from its start, and makes records of its points."""

import itertools

import numpy as np

from jaxchain._bifurcation.orbits.curve import OrbitCurveStart
from jaxchain._bifurcation.results.ends import End, Trace, common_end, unfinished
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.continuation import (
    ContinuationRun,
    CurveNode,
    StopReason,
    continue_both_ways,
)
from jaxchain._numerics.arclength.curve import CurveSample

from .curve import CycleCurve
from .infinite_period import InfinitePeriodDetector
from .points import points_at

INACCURATE = 1e-4  # An error in the multipliers' logarithms that a user should hear of.
_NEWBORN = 0.02  # An amplitude below which the cycle is beside the point where it was born.
# Of the range. Abrupt crossings this near a connection are expected, and raise no warning.
_NEAR_CONNECTION = 1e-3


def trace(source: Source, curve_start: OrbitCurveStart, until: str | None = None) -> Trace:
    """The whole curve, or as far each way as the first point of the kind `until`.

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
                stop = seen if any(point.kind == until for point in found) else None
            return stop is not None

        run = curve.continue_from(here, lambda nodes: has_reached(nodes) or detector(nodes))
        if has_reached(run.nodes):  # The last step has not been looked at if it ended the run.
            return ContinuationRun(run.nodes[:stop], StopReason.REQUESTED, None, run.unlocated)
        if run.stop in (StopReason.STALLED, StopReason.OUT_OF_STEPS):
            detector.after_stall(run.nodes)
        return run

    nodes, backward, forward = continue_both_ways(curve, first, one_way)
    ahead, behind = detectors[0], detectors[-1]
    ends = behind.end or _end(backward, nodes[0]), ahead.end or _end(forward, nodes[-1])
    found = [points_at(source, node) for node in nodes]
    points, errors = [p for at in found for p in at.points], [at.error for at in found]
    box, caveats = curve.box, unfinished(ends)
    if max(errors) > INACCURATE:
        caveats.append(
            f"near {curve.where(nodes[int(np.argmax(errors))].u)} {inaccuracy_text(max(errors))}"
        )
    if curve.kind != "cycle":
        return Trace(points, ends, caveats)

    # Next to a connection, folds and doublings can accumulate without end.
    limits = [point.params for point in behind.connection + ahead.connection]
    abrupt = [at.points[0] for at in found if at.is_abrupt]
    hyperbolic = [p for p in points if p.kind != "cycle" or p.type != "non-hyperbolic"]
    abrupt += [
        after
        for before, after in itertools.pairwise(hyperbolic)
        if before.kind == after.kind == "cycle" and before.unstable != after.unstable
    ]
    caveats += dict.fromkeys(
        f"a multiplier crosses the unit circle too abruptly to be caught near "
        f"{box.where(p.params)}, so no point is reported there"
        for p in abrupt
        if not any(
            abs(p.params - limit).max() < _NEAR_CONNECTION * box.width[0] for limit in limits
        )
    )
    return Trace([*behind.connection, *points, *ahead.connection], ends, caveats)


def inaccuracy_text(error: float) -> str:
    """The words for multipliers with this error."""
    return (
        f"its multipliers are only good to about {min(error, 1):.0e}, as where the field has a "
        "corner or a jump"
    )


def _end(run: ContinuationRun, last: CurveNode) -> End:
    """Why a run ended, with the limit that it reached in words."""
    curve = last.curve
    assert isinstance(curve, CycleCurve)
    chart, where = curve.chart, curve.where(last.u)
    if run.stop is StopReason.REQUESTED:
        return End("asked", f"was followed as far as {where}")
    if end := common_end(curve.box, run, where):
        return end
    assert run.limit is not None
    if run.limit >= curve.first_population:
        names = np.array(chart.region.equations.layout.components)[chart.present]
        name = names[curve.populations[run.limit - curve.first_population]]
        return End("zero-population", f"ended where {name} is zero, at {where}")
    reason, what = [
        ("hopf", "shrank onto an equilibrium"),
        ("period-halving", "met the cycle of half its period"),
        ("resonance", "ended where its two multipliers meet on the real axis"),
    ][run.limit - curve.first_amplitude]
    return End(reason, f"{what}, at {curve.where_it_vanishes(last, run.limit)}")
