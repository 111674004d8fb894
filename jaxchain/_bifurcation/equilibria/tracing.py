"""Continues a curve of equilibria both ways from its start, and makes records of its points."""

import dataclasses
import math

import numpy as np

from jaxchain._bifurcation.results.ends import End, Trace, common_end, unfinished
from jaxchain._bifurcation.results.point_record import Arrival, PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._model.derivatives import SMALL_TILE
from jaxchain._numerics.arclength.continuation import (
    ContinuationRun,
    CurveNode,
    StopReason,
    continue_both_ways,
    continue_curve,
    node_at,
)
from jaxchain._numerics.arclength.curve import CurveSample, sample

from .classify import bifurcations, doubles_back, snapped
from .curve import EquilibriumCurve
from .points import points_at
from .residuals import RootEquations
from .starts import EquilibriumCurveStart

_AT_THE_END = 5e-6  # In scaled units. Nodes this near to where a population vanishes are dropped.


def trace(source: Source, curve_start: EquilibriumCurveStart) -> Trace:
    """The whole curve, in the order in which the first free parameter grows at the start."""
    curve, first = curve_start
    if (opposite := _beyond_origin(curve, first)) is not None:
        forward, backward = (_one_way(curve, here) for here in (first, opposite))
    if opposite is None or forward.stop is StopReason.CLOSED:
        opposite, first = None, first.reversed() if first.tangent[len(curve.size)] < 0 else first
        nodes, backward, forward = continue_both_ways(curve, first, lambda at: _one_way(curve, at))
    else:
        before = [node_at(curve, opposite), *backward.nodes][::-1]
        before = [node._replace(tangent=-node.tangent) for node in before]
        nodes = [*before, node_at(curve, first), *forward.nodes]
    ends = _end(backward, nodes[0]), _end(forward, nodes[-1])
    jumps = [
        (node, node.event.tests)
        for node in nodes
        if node.event
        and not node.event.smooth
        and not bifurcations(_curve_of(node), node.event, node.u)
    ]
    caveats = [
        f"its stability changes near {_where(curve, node.u)} with no smooth crossing, as at a "
        "corner of the field or where an eigenvalue is lost in rounding, so no point is reported "
        "there"
        for node, tests in backward.unlocated + forward.unlocated + jumps
        if curve.limits <= min(tests) < curve.product_test
    ]
    points = points_of(source, nodes)
    if opposite is not None and curve.origin is not None:
        arrival = Arrival(curve.kind, curve.direction(first.tangent))
        points.insert(
            len(points_of(source, before)), dataclasses.replace(curve.origin, arrival=arrival)
        )
    return Trace(points, ends, caveats + unfinished(ends))


def _beyond_origin(curve: EquilibriumCurve, first: CurveSample) -> CurveSample | None:
    """The first sample on the other side of a curve's symmetric point, if it has both.

    The runs then leave the point on either side, since test functions are too flat to pass it.
    """
    if curve.origin is None:
        return None
    scale = curve.scale(first.u)
    found = sample(curve, 2 * curve.start - first.u, -first.tangent / scale, scale)
    return found if found is not None and (found.value[: curve.limits] > 0).all() else None


def _one_way(curve: EquilibriumCurve, first: CurveSample) -> ContinuationRun:
    """The run one way, without a stretch that retraces itself or is lost in rounding."""
    run = continue_curve(curve, first)
    for index, node in enumerate(run.nodes):
        if node.event and doubles_back(_curve_of(node), node.event):
            return ContinuationRun(run.nodes[: index + 1], StopReason.LIMIT, curve.limits, [])
    if run.limit is None or run.limit < curve.first_population_limit or not run.nodes:
        return run
    # Eigenvalues that vanish with a population are lost in rounding just before it does.
    *nodes, last = run.nodes
    scale = last.curve.scale(last.u)
    nodes = [node for node in nodes if abs((node.u - last.u) / scale).max() > _AT_THE_END]
    return run._replace(nodes=[*nodes, last])


def points_of(source: Source, nodes: list[CurveNode]) -> list[PointRecord]:
    """A record for each node, or one for each bifurcation if an event has several."""
    rows: list[tuple[CurveNode, np.ndarray, str, tuple[float, ...]]] = []
    for node in nodes:
        curve, u, found = _curve_of(node), node.u, list[tuple[str, tuple[float, ...]]]()
        if (event := node.event) is not None:
            u = snapped(curve, event)
            found = [special for special in bifurcations(curve, event, u) if curve.has(u, *special)]
        if not found:
            has_pairs = curve.system.pairs and curve.kind != "bogdanov-takens"
            squares = curve.squared_frequencies(u).tolist() if has_pairs else []
            own = sorted((math.sqrt(abs(square)) for square in squares), reverse=True)
            found = [(curve.kind, tuple(own))]
        rows += [(node, u, *special) for special in found]
    at, unknowns, kinds, frequencies = zip(*rows, strict=True)
    states, params = curve.state_and_params(np.array(unknowns))
    equations, units = curve.region.equations, np.array([_curve_of(node).size for node in at])
    system = RootEquations(equations.field, params, equations.constraints(params), SMALL_TILE)
    directions = curve.direction(np.array([node.tangent for node in at]))
    arrivals = [Arrival(curve.kind, direction) for direction in directions]
    refined, known = system.refined(states, units), np.full(states.shape, np.nan, complex)
    for row, node, is_unmoved in zip(known, at, (refined == states).all(axis=1), strict=True):
        if is_unmoved and node.solution and node.solution.measured:
            row[:] = node.solution.measured.eigenvalues[0]
    return points_at(source, kinds, refined, params, frequencies, arrivals, known)


def _curve_of(node: CurveNode) -> EquilibriumCurve:
    """The curve in the units that it had at this node."""
    assert isinstance(node.curve, EquilibriumCurve)
    return node.curve


def _where(curve: EquilibriumCurve, u: np.ndarray) -> str:
    return curve.region.box.where(curve.state_and_params(u)[1])


def _end(run: ContinuationRun, last: CurveNode) -> End:
    """Why a run ended, with the limit that it reached in words."""
    curve = _curve_of(last)
    box, limit = curve.region.box, run.limit
    where = _where(curve, snapped(curve, last.event) if last.event else last.u)
    at = f"at {where}" if last.event else f"just beyond {where}"  # It was approached, not crossed.
    if end := common_end(box, run, where):
        return end
    assert limit is not None
    if limit < curve.first_population_limit:
        return End("zero-frequency", f"ended where a frequency is zero, {at}")
    if limit == curve.limits:
        return End("equal-frequencies", f"ended where the two frequencies meet, {at}")
    components = curve.region.equations.layout.components
    name = components[curve.populations[limit - curve.first_population_limit]]
    return End("zero-population", f"ended where {name} is zero, {at}")
