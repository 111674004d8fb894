"""Walks a curve of cycles both ways, and makes points of what it meets."""

import itertools

import numpy as np

from jaxchain._bifurcation.orbits.path import Departure
from jaxchain._bifurcation.results.ends import End, Trace, common_end, unfinished
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.curve import Sample
from jaxchain._numerics.arclength.walk import Node, Stop, Walk, both_ways

from .locus import CycleLocus
from .points import points_at
from .runaway import Runaway

ROUGH = 1e-4  # An error in the multipliers' logarithms that a user should hear of.
_YOUNG = 0.02


def trace(source: Source, departure: Departure, until: str | None = None) -> Trace:
    """Outward if the cycle has just been born, and otherwise in the order in which the first free
    parameter grows at the start. A walk ends at the first point of the kind `until`."""
    locus, first = departure
    lengths = slice(locus.first_length, locus.first_length + 2)
    young = np.flatnonzero(first.value[lengths] < _YOUNG)
    if (first.slope[lengths][young[0]] if len(young) else first.tangent[locus.chart.count]) < 0:
        first = first.reversed()
    watches = list[Runaway]()

    def one_way(here: Sample) -> Walk:
        watches.append(watch := Runaway(source, locus))

        seen, stop = 0, None

        def is_enough(nodes: list[Node]) -> bool:
            nonlocal seen, stop
            while until and stop is None and seen < len(nodes):
                found = points_at(source, nodes[seen]).points if nodes[seen].event else []
                seen += 1
                stop = seen if any(point.kind == until for point in found) else None
            return stop is not None

        walked = locus.walk(here, lambda nodes: is_enough(nodes) or watch(nodes))
        if is_enough(walked.nodes):  # The last step has not been looked at if it ended the walk.
            return Walk(walked.nodes[:stop], Stop.ASKED, None, walked.unlocated)
        if walked.stop in (Stop.STALLED, Stop.OUT_OF_STEPS):
            watch.give_up(walked.nodes)
        return walked

    nodes, backward, forward = both_ways(locus, first, one_way)
    ahead, behind = watches[0], watches[-1]
    ends = behind.end or _end(backward, nodes[0]), ahead.end or _end(forward, nodes[-1])
    found = [points_at(source, node) for node in nodes]
    points, errors = [p for at in found for p in at.points], [at.error for at in found]
    box, doubts = locus.box, unfinished(ends)
    if max(errors) > ROUGH:
        doubts.append(f"near {locus.where(nodes[int(np.argmax(errors))].u)} {rough(max(errors))}")
    if locus.kind != "cycle":
        return Trace(points, ends, doubts)

    # Next to a connection, folds and doublings can crowd together without end.
    crowds = [point.params for point in behind.connection + ahead.connection]
    abrupt = [at.points[0] for at in found if at.is_blurred]
    clear = [p for p in points if p.kind != "cycle" or p.type != "non-hyperbolic"]
    abrupt += [
        after
        for before, after in itertools.pairwise(clear)
        if before.kind == after.kind == "cycle" and before.unstable != after.unstable
    ]
    doubts += dict.fromkeys(
        f"a multiplier crosses the unit circle too abruptly to be caught near "
        f"{box.where(p.params)}, so no point is reported there"
        for p in abrupt
        if not any(abs(p.params - crowd).max() < 1e-3 * box.width[0] for crowd in crowds)
    )
    return Trace([*behind.connection, *points, *ahead.connection], ends, doubts)


def rough(error: float) -> str:
    return (
        f"its multipliers are only good to about {min(error, 1):.0e}, as where the field has a "
        "corner or a jump"
    )


def _end(walked: Walk, last: Node) -> End:
    locus = last.curve
    assert isinstance(locus, CycleLocus)
    chart, where = locus.chart, locus.where(last.u)
    if walked.stop is Stop.ASKED:
        return End("asked", f"was followed as far as {where}")
    if end := common_end(locus.box, walked, where):
        return end
    assert walked.limit is not None
    if walked.limit >= locus.first_population:
        names = np.array(chart.region.equations.layout.components)[chart.present]
        name = names[locus.populations[walked.limit - locus.first_population]]
        return End("zero-population", f"ended where {name} is zero, at {where}")
    reason, what = [
        ("hopf", "shrank onto an equilibrium"),
        ("period-halving", "met the cycle of half its period"),
        ("resonance", "ended where its two multipliers meet on the real axis"),
    ][walked.limit - locus.first_length]
    return End(reason, f"{what}, at {locus.where_it_vanishes(last, walked.limit)}")
