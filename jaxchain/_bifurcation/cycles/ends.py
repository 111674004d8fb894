"""Where and why a curve of cycles ends."""

import numpy as np

from jaxchain._bifurcation.results.ends import End, common_end
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.continuation import (
    ContinuationRun,
    CurveNode,
    StopReason,
)

from .curve import curve_of
from .points import points_at

NEWBORN = 0.02  # An amplitude below which the cycle is beside the point where it was born.
# A fold's coefficient in the chart's units, and a few steps' advance as a fraction of the ranges.
_FLAT, _CRAWLING = 1e-6, 1e-3
_STEADY = 0.02  # The relative change of a population's mean in those steps.
_TOO_BRIEF = 3e-10  # Of the period. Times within such an interval have only six digits.
_BESIDE_ONE = 1e-3  # In the logarithm of a multiplier.
_FEW_STEPS = 3  # They reach a hundred times further than a torus curve's end can be from its last.


def end_of(run: ContinuationRun, last: CurveNode) -> End:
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


def is_at_tip(nodes: list[CurveNode]) -> bool:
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
    return bool(is_crawling and curve.amplitudes(last[-1].u).min() > 3 * NEWBORN)


def _is_at_symmetric_point(node: CurveNode) -> bool:
    """Whether two multipliers are 1 on a branch. Terms of high order may be all that holds a
    branch apart from its neighbours there, so it cannot be followed through."""
    if not node.solution or curve_of(node).kind != "cycle":
        return False
    return bool((abs(node.solution.measured.floquet.in_face) < _BESIDE_ONE).sum() > 1)


def resonance_at(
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
