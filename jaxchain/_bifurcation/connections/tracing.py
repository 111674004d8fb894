"""Walks a curve of connections both ways."""

from jaxchain._bifurcation.orbits.path import Departure
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.ends import End, Trace, common_end, unfinished
from jaxchain._bifurcation.results.point_record import Arrival, PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.walk import Node, Stop, Walk, both_ways, walk

from .locus import ConnectionLocus
from .points import point_of, sketch_of
from .sketch import locus_near


def start_along(region: Region, point: PointRecord) -> Departure | None:
    if (near := locus_near(region, sketch_of(point))) is None:
        return None
    locus, u = near
    direction = locus.tangent_at(u)
    return None if direction is None else locus.departure(u, direction)


def trace(source: Source, departure: Departure) -> Trace:
    locus, first = departure
    if first.tangent[locus.chart.count] < 0:
        first = first.reversed()

    def lingers(nodes: list[Node]) -> bool:
        return locus.spread(nodes, growth=2) < 3e-3

    nodes, backward, forward = both_ways(locus, first, lambda here: walk(locus, here, lingers))
    ends = _end(backward, nodes[0]), _end(forward, nodes[-1])
    return Trace([point_at(source, node) for node in nodes], ends, unfinished(ends))


def point_at(source: Source, node: Node) -> PointRecord:
    locus = node.curve
    assert isinstance(locus, ConnectionLocus)
    point = point_of(source, locus, locus.settled(node))
    point.arrival = Arrival(locus.kind, locus.chart.direction(node.tangent))
    return point


def _end(walked: Walk, last: Node) -> End:
    locus = last.curve
    assert isinstance(locus, ConnectionLocus)
    where = locus.where(last.u)
    if walked.stop is Stop.ASKED:
        cause = "its saddle may be losing a direction, or it may pass another saddle or a cycle"
        return End("lingering", f"lasts ever longer near {where}: {cause}")
    if end := common_end(locus.box, walked, where):
        return end
    assert walked.limit is not None
    if walked.limit == locus.first_length:
        return End("zero-size", f"shrank onto its equilibrium, near {where}")
    if walked.limit < locus.first_population:
        return End(
            "non-hyperbolic", f"ended where an equilibrium stops being a saddle, near {where}"
        )
    return End("zero-population", f"ended where an equilibrium loses a species, at {where}")
