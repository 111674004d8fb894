"""Continues a curve of connections both ways from its start."""

from jaxchain._bifurcation.orbits.curve import OrbitCurveStart
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.ends import End, Trace, common_end, unfinished
from jaxchain._bifurcation.results.point_record import Arrival, PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.continuation import (
    ContinuationRun,
    CurveNode,
    StopReason,
    continue_both_ways,
    continue_curve,
)

from .curve import ConnectionCurve
from .guess import curve_near
from .points import guess_from, point_of

# In scaled units. If the parameters move less while the duration doubles, the curve is converging
# on an end that it cannot reach.
_LINGERING = 3e-3


def start_along(region: Region, point: PointRecord) -> OrbitCurveStart | None:
    """The start of the curve through a connection, or None."""
    if (near := curve_near(region, guess_from(point))) is None:
        return None
    curve, u = near
    direction = curve.tangent_at(u)
    return None if direction is None else curve.start_near(u, direction)


def trace(source: Source, curve_start: OrbitCurveStart) -> Trace:
    """The whole curve, in the order in which the first free parameter grows at the start."""
    curve, first = curve_start
    if first.tangent[curve.chart.count] < 0:
        first = first.reversed()

    def lingers(nodes: list[CurveNode]) -> bool:
        return curve.spread(nodes, growth=2) < _LINGERING

    nodes, backward, forward = continue_both_ways(
        curve, first, lambda here: continue_curve(curve, here, lingers)
    )
    ends = _end(backward, nodes[0]), _end(forward, nodes[-1])
    return Trace([point_at(source, node) for node in nodes], ends, unfinished(ends))


def point_at(source: Source, node: CurveNode) -> PointRecord:
    """The record of the connection at a node of its curve."""
    curve = node.curve
    assert isinstance(curve, ConnectionCurve)
    point = point_of(source, curve, curve.snapped(node))
    point.arrival = Arrival(curve.kind, curve.chart.direction(node.u, node.tangent))
    return point


def _end(run: ContinuationRun, last: CurveNode) -> End:
    """Why a run ended, with the limit that it reached in words."""
    curve = last.curve
    assert isinstance(curve, ConnectionCurve)
    where = curve.where(last.u)
    if run.stop is StopReason.REQUESTED:
        cause = "its saddle may be losing a direction, or it may pass another saddle or a cycle"
        return End("lingering", f"lasts ever longer near {where}: {cause}")
    if end := common_end(curve.box, run, where):
        return end
    assert run.limit is not None
    if run.limit == curve.first_amplitude:
        return End("zero-size", f"shrank onto its equilibrium, near {where}")
    if run.limit < curve.first_population:
        return End(
            "non-hyperbolic", f"ended where an equilibrium stops being a saddle, near {where}"
        )
    return End("zero-population", f"ended where an equilibrium loses a species, at {where}")
