"""Walks a curve both ways from a departure, and makes points of what it meets."""

import numpy as np

from jaxchain._bifurcation.results.ends import End, Trace, common_end, unfinished
from jaxchain._bifurcation.results.point_record import Arrival, PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.curve import Sample
from jaxchain._numerics.arclength.walk import Node, Stop, Walk, both_ways, walk

from .locus import Locus
from .points import points_at
from .special import bifurcations, doubles_back, settled
from .starts import Departure

_AT_THE_END = 5e-6


def trace(source: Source, departure: Departure) -> Trace:
    """In the order in which the first free parameter grows at the start."""
    locus, first = departure
    if first.tangent[len(locus.size)] < 0:
        first = first.reversed()
    nodes, backward, forward = both_ways(locus, first, lambda here: _walk(locus, here))
    ends = _end(locus, backward, nodes[0]), _end(locus, forward, nodes[-1])
    jumps = [
        (node, node.event.causes)
        for node in nodes
        if node.event and not node.event.smooth and not bifurcations(locus, node.event, node.u)
    ]
    doubts = [
        f"its stability changes near {_where(locus, node.u)} with no smooth crossing, as at a "
        "corner of the field or where an eigenvalue is lost in rounding, so no point is reported "
        "there"
        for node, tests in backward.unlocated + forward.unlocated + jumps
        if locus.limits <= min(tests) < locus.product_test
    ]
    return Trace(points_of(source, locus, nodes), ends, doubts + unfinished(ends))


def _walk(locus: Locus, first: Sample) -> Walk:
    walked = walk(locus, first)
    for index, node in enumerate(walked.nodes):
        if node.event and doubles_back(locus, node.event):
            return Walk(walked.nodes[: index + 1], Stop.LIMIT, locus.limits, [])
    if walked.limit is None or walked.limit < locus.first_population_limit or not walked.nodes:
        return walked
    # Eigenvalues that vanish with a population are lost in rounding just before it does.
    *nodes, last = walked.nodes
    scale = locus.scale(last.u)
    nodes = [node for node in nodes if abs((node.u - last.u) / scale).max() > _AT_THE_END]
    return walked._replace(nodes=[*nodes, last])


def points_of(source: Source, locus: Locus, nodes: list[Node]) -> list[PointRecord]:
    rows: list[tuple[np.ndarray, np.ndarray, str, tuple[float, ...] | None]] = []
    for u, tangent, _, event, _ in nodes:
        found: list[tuple[str, tuple[float, ...] | None]] = []
        if event is not None:
            u = settled(locus, event)
            found = [special for special in bifurcations(locus, event, u) if locus.has(u, *special)]
        rows += [(u, tangent, *special) for special in found or [(locus.kind, None)]]
    unknowns, tangents = (np.array([row[k] for row in rows]) for k in (0, 1))
    own = np.sqrt(abs(locus.squared_frequencies(unknowns)))
    own = -np.sort(-own)[:, : 0 if locus.kind == "bogdanov-takens" else None]
    frequencies = [
        tuple(omegas) if row[3] is None else row[3]
        for row, omegas in zip(rows, own.tolist(), strict=True)
    ]
    arrivals = [Arrival(locus.kind, direction) for direction in locus.direction(tangents)]
    return points_at(
        source, [row[2] for row in rows], *locus.place(unknowns), frequencies, arrivals
    )


def _where(locus: Locus, u: np.ndarray) -> str:
    return locus.region.box.where(locus.place(u)[1])


def _end(locus: Locus, walked: Walk, last: Node) -> End:
    box, limit = locus.region.box, walked.limit
    where = _where(locus, settled(locus, last.event) if last.event else last.u)
    at = f"at {where}" if last.event else f"just beyond {where}"  # It was approached, not crossed.
    if end := common_end(box, walked, where):
        return end
    assert limit is not None
    if limit < locus.first_population_limit:
        return End("zero-frequency", f"ended where a frequency is zero, {at}")
    if limit == locus.limits:
        return End("equal-frequencies", f"ended where the two frequencies meet, {at}")
    components = locus.region.equations.layout.components
    name = components[locus.populations[limit - locus.first_population_limit]]
    return End("zero-population", f"ended where {name} is zero, {at}")
