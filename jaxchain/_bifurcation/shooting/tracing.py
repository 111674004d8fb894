"""Continues a curve of periodic orbits both ways, and names the points that it meets."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxchain._bifurcation.cycles.detection import DEGENERATE, RESONANCES, crossing_point
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.ends import End, Trace, common_end, unfinished
from jaxchain._bifurcation.results.point_record import Arrival, PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._model.structure.discontinuities import Discontinuities
from jaxchain._numerics.arclength.continuation import (
    ContinuationRun,
    CurveNode,
    StopReason,
    continue_both_ways,
    continue_curve,
)
from jaxchain._numerics.arclength.curve import CurveSample, unit

from .curve import LIMITS, ShootingCurve
from .scope import cycle_kind
from .starts import ShootingStart, start_along

_ON_THE_CIRCLE = 1e-4  # The most that a located multiplier's logarithm may be off.
_GONE = 1e-7  # In units: a component that is smaller all round is zero.
_REAL = 1e-5  # The least angle of a complex pair.
# The parameters' speed over that of a period or a state which has grown by these factors.
_UNMOVED, _LONGER = 1e-7, 3
_HARDLY_MOVED, _FAR = 1e-3, 100
# So many steps, their length in all, and the cosine of their turn: a sharp fold needs short ones.
_CREEPING_STEPS, _CREPT, _STRAIGHT = 24, 1e-2, 0.95
_AT_THE_TIP, _HALVED, _NARROWING = 0.01, 0.05, 0.8  # Of the first orbit's size.
_ENDS = {
    "period-halving": "met the cycle of half its period",
    "resonance": "ended where its two multipliers meet on the real axis",
    "chattering": "shrank to nothing, as its jumps came ever faster",
}


def trace(source: Source, start: ShootingStart, until: Collection[str] = ()) -> Trace:
    """The whole curve, or as far each way as the first point of a kind among `until`.

    It runs outward if the orbit has just been born, and otherwise in the order in which the first
    free parameter grows at the start.
    """
    curve, first = start
    newborn = np.flatnonzero(first.value[2 * curve.coordinates : curve.limits] < 1e-3)
    if (first.slope[2 * curve.coordinates + newborn[0]] if len(newborn) else first.tangent[0]) < 0:
        first = first.reversed()
    wanted = {*map(cycle_kind, until)}

    def one_way(here: CurveSample) -> ContinuationRun:
        def stop_in(nodes: list[CurveNode]) -> int | None:
            events = (k for k, node in enumerate(nodes) if node.event and wanted)
            return next((k + 1 for k in events if wanted.intersection(_kinds_at(nodes[k]))), None)

        def is_done(nodes: list[CurveNode]) -> bool:
            last = nodes[-1]
            return bool(
                stop_in(nodes[-8:]) or _unbounded(last) or _at_a_tip(last) or _creeps(nodes)
            )

        run = continue_curve(curve, here, is_done)
        if stop := stop_in(run.nodes):
            return ContinuationRun(run.nodes[:stop], StopReason.REQUESTED, None, run.unlocated)
        return run

    nodes, backward, forward = continue_both_ways(curve, first, one_way)
    points = [point for node in nodes for point in points_at(source, node)]
    ends = _end_of(backward, nodes[0]), _end_of(forward, nodes[-1])
    missed = [
        f"a multiplier jumps across the unit circle near {_where(node)}"
        for node, tests in backward.unlocated + forward.unlocated
        if any(_names(node)[test - _curve(node).limits] != "coefficient" for test in tests)
    ]
    return Trace(points, ends, unfinished(ends) + missed)


def at_a_bound(
    region: Region, start: PointRecord, kind: str, sense: int, margin: int
) -> PointRecord | None:
    """As `orbital.at_a_bound`."""
    if start.arrival is None or (found := start_along(region, start, cycle_kind(kind))) is None:
        return None
    (curve, first), box = found, region.box
    forward = sense * start.arrival.direction[len(start.state) + box.columns] / box.width**2
    is_forward = first.tangent[: curve.coordinates] @ forward > 0
    run = continue_curve(curve, first if is_forward else first.reversed())
    if run.stop is not StopReason.LIMIT or run.limit != margin or not run.nodes:
        return None
    return next(iter(points_at(start.source, run.nodes[-1])), None)


def _curve(node: CurveNode) -> ShootingCurve:
    assert isinstance(node.curve, ShootingCurve)
    return node.curve


def _where(node: CurveNode) -> str:
    return _curve(node).region.box.where(_curve(node).orbit_at(node.u).params)


def _names(node: CurveNode) -> list[str]:
    solution = node.event.stencil.samples[0].solution if node.event else node.solution
    assert solution
    return _curve(node).names_of_tests(solution.measured[0])


def _unbounded(node: CurveNode) -> End | None:
    """The end of a curve whose state or period grows without limit while its parameters do not."""
    curve, where = _curve(node), _where(node)
    speeds = abs(node.tangent / curve.scale(node.u))
    of_params, period = speeds[: curve.coordinates].max(), curve.first.period
    is_long = curve.near.chart.mapping.extra and node.u[-1] > _LONGER * period
    if is_long and of_params < _UNMOVED * speeds[-1]:
        return End("infinite-period", f"ran to an infinite period, at {where}")
    is_far = (curve.near.chart.units.max(axis=0) > _FAR * curve.first.sizes).any()
    if is_far and of_params < _HARDLY_MOVED * speeds.max():
        return End("runaway", f"ran off to infinity in the state, near {where}")
    return None


def _creeps(nodes: list[CurveNode]) -> bool:
    """Whether rounding has kept the last steps too short to get anywhere."""
    if len(nodes) < _CREEPING_STEPS:
        return False
    first, last = nodes[-_CREEPING_STEPS], nodes[-1]
    scale = _curve(last).scale(last.u)
    is_straight = unit(first.tangent / scale) @ unit(last.tangent / scale) > _STRAIGHT
    return bool(is_straight and np.linalg.norm((last.u - first.u) / scale) < _CREPT)


def _at_a_tip(node: CurveNode, shrunk: float = _AT_THE_TIP) -> End | None:
    """The end of a fold curve whose orbit has all but `shrunk` to one of a shorter period.

    A resonance tongue of period q is as wide as the orbit's size to the power q - 2, so rounding
    closes it before its tip.
    """
    curve = _curve(node)
    count, first = curve.near.chart.count, curve.first
    if curve.kind != "cycle-fold" or count == 1:
        return None
    both = np.array([curve.orbit_at(node.u).points, first.points]) / first.sizes
    for shift in [k for k in range(1, count) if count % k == 0]:
        now, before = abs(both - np.roll(both, shift, axis=1)).max(axis=(1, 2))
        if now < shrunk * before and 2 * shift < count:
            return End(
                "resonance", f"closed at the tip of its resonance tongue, near {_where(node)}"
            )
        if now < min(shrunk, _HALVED) * before:
            return End("period-halving", f"{_ENDS['period-halving']}, near {_where(node)}")
    return None


def points_at(source: Source, node: CurveNode) -> list[PointRecord]:
    """The records of a node: one for each kind of point that it is."""
    curve, u, event = _curve(node), node.u.copy(), node.event
    if not (kinds := _kinds_at(node) if event else [curve.kind]):
        return []
    if event and event.crossing:
        curve.region.box.snap(u[: curve.coordinates], event.tests)
    orbit, size = curve.orbit_at(u), len(curve.region.equations.state)
    whole = curve.whole_at(u)
    if _died_out(node) or "cycle-branch-point" in kinds:
        is_gone = (abs(orbit.points) < _GONE * orbit.chart.units).all(axis=0)
        is_gone[_died_out(node)] = True
        emptied = replace(orbit, points=np.where(is_gone, 0, orbit.points)).on_its_face()
        if _died_out(node) or len(emptied.chart.absent) > len(orbit.chart.absent):
            orbit, whole = emptied, emptied.whole()
    if whole is None:
        return []
    beside = curve.orbit_at(u + 1e-6 * node.tangent)
    direction = np.append(
        (beside.points - curve.orbit_at(u).points)[0, :size], beside.params - orbit.params
    )
    return [
        orbit.record(source, kind, whole, Arrival(curve.kind, 1e6 * direction)) for kind in kinds
    ]


def _died_out(node: CurveNode) -> list[int]:
    curve, tests = _curve(node), node.event.tests if node.event and node.event.crossing else ()
    return [
        int(place)
        for k, place in enumerate(curve.populations, curve.first_population)
        if k in tests
    ]


def _kinds_at(node: CurveNode) -> list[str]:
    """What an event is. A limit is an ordinary point, and a neutral saddle is nothing."""
    curve, event = _curve(node), node.event
    assert event
    limits = {test - 2 * curve.coordinates for test in event.tests if test < curve.limits}
    at = next(iter(curve.measure(node.u[None]) or ()), None)
    if at is None or LIMITS.index("period-halving") in limits:
        return [curve.kind] if limits else []
    if LIMITS.index("resonance") in limits:
        return [f"resonance-1:{1 + (at.multiplier is not None and at.multiplier.real < 0)}"]
    names = {_names(node)[test - curve.limits] for test in event.tests if test >= curve.limits}
    found = _crossings(at.others.in_face, names - {"transverse"})
    if "transverse" in names or "one" in names:
        found += [
            kind.replace("fold", "branch-point")
            for kind in _crossings(at.others.transverse, {"one", "minus one", "pair"})
        ]
    if _died_out(node):
        found = ["cycle-branch-point"] if _is_invariant(node) else found
    elif curve.kind == "cycle" and not _turns_back(node):
        found = [kind.replace("cycle-fold", "cycle-branch-point") for kind in found]
    if curve.kind != "cycle":
        found = [crossing_point(curve.kind, kind) for kind in found]
        if event.crossing and event.smooth and not found:
            found = [DEGENERATE[curve.kind]] if "coefficient" in names else []
        found += [str(RESONANCES[name]) for name in ("third", "quarter") if name in names]
    return [*dict.fromkeys(found)] or [curve.kind] * bool(limits)


def _crossings(logs: np.ndarray, names: set[str]) -> list[str]:
    """The bifurcations of the multipliers that are on the circle, of those that the tests watch."""
    angles = abs(logs[abs(logs.real) < _ON_THE_CIRCLE].imag)
    present = {
        "cycle-fold": "one" in names and (angles <= _REAL).any(),
        "period-doubling": "minus one" in names and (angles >= np.pi - _REAL).any(),
        "torus": "pair" in names and ((angles > _REAL) & (angles < np.pi - _REAL)).any(),
    }
    return [kind for kind, holds in present.items() if holds]


def _turns_back(node: CurveNode) -> bool:
    """Whether a multiplier crosses 1 just where the branch turns. Either without the other means
    that a second branch crosses."""
    assert node.event
    first, *_, last = (each.tangent[0] for each in node.event.stencil.samples)
    return bool(first * last < 0 and node.event.crossing)


def _is_invariant(node: CurveNode) -> bool:
    """Whether the populations that reach zero here would stay there."""
    orbit = _curve(node).orbit_at(node.u)
    orbit.points[:, _died_out(node)] = 0
    return len(orbit.on_its_face().chart.absent) > len(orbit.chart.absent)


def _end_of(run: ContinuationRun, last: CurveNode) -> End:
    curve, where = _curve(last), _where(last)
    if run.stop is StopReason.REQUESTED:
        if end := _unbounded(last) or _at_a_tip(last):
            return end
        if not _creeps(run.nodes):
            return End("asked", f"was followed as far as {where}")
    if run.stop in (StopReason.STALLED, StopReason.REQUESTED):
        if end := _at_a_tip(last, _NARROWING):
            return end
        field = curve.region.equations.trace
        if not field.is_map and (Discontinuities((field,)) or any(j.when for j in field.jumps)):
            cause = "the cycle may graze a threshold there, and gain or lose a jump"
            return End("stalled", f"stalled at {where}: {cause}")
    if end := common_end(curve.region.box, run, where):
        return end
    assert run.limit is not None
    if run.limit >= curve.first_population:
        name = curve.region.equations.layout.components[
            curve.populations[run.limit - curve.first_population]
        ]
        return End("zero-population", f"ended where {name} is zero, at {where}")
    reason = LIMITS[run.limit - 2 * curve.coordinates]
    return End(reason, f"{_ENDS[reason]}, at {where}")
