"""Curves of cycles and of connections: which one is asked for, and the way along it."""

from jaxchain._numerics.arclength.walk import Node, Stop, walk
from jaxchain._util.errors import InputError

from .connections import tracing as connections
from .cycles import tracing as cycles
from .cycles.points import points_at
from .cycles.starts import BORN_AT, born_at, crossing, doubled, start_along
from .kinds import KINDS
from .orbits.path import Departure
from .region import Region
from .results.ends import Trace
from .results.point_record import PointRecord
from .results.source import Source


def departures(region: Region, start: PointRecord, kind: str) -> list[Departure]:
    """The curves of `kind` that leave a point, with the usual choice first."""
    family = KINDS[start.kind].family
    if family == "equilibrium" and BORN_AT.get(start.kind) == kind:
        found = [born_at(region, start, kind, omega) for omega in start.frequencies]
    elif (start.kind, kind) == ("cycle-branch-point", "cycle"):
        return crossing(region, start)
    elif (start.kind, kind) == ("period-doubling", "cycle"):
        longer = doubled(region, start)
        found = [longer, start_along(region, start)] if longer else []
    elif kind == start.kind or (family, kind) == ("cycle", "cycle"):
        found = [_along(region, start, kind)]
    else:
        births = [point for point, curve in BORN_AT.items() if curve == kind]
        raise InputError(
            f"No {KINDS[kind].curve} starts at a point of kind {start.kind}. "
            f"Start from one of kind {' or '.join([kind, *births])}."
        )
    return [departure for departure in found if departure]


def trace(source: Source, departure: Departure) -> Trace:
    return (cycles if KINDS[departure.kind].family == "cycle" else connections).trace(
        source, departure
    )


def at_a_bound(
    region: Region, start: PointRecord, kind: str, sense: int, margin: int
) -> PointRecord | None:
    """Where the curve through a step meets one of the region's bounds. It goes the way that it
    went before if `sense` is 1, and back if that is -1."""
    if KINDS[start.kind].family != KINDS[kind].family or start.arrival is None:
        return None
    if (departure := _along(region, start, kind)) is None:
        return None
    (locus, first), box = departure, region.box
    onward = sense * start.arrival.direction[len(start.state) + box.columns] / box.width**2
    walked = walk(
        locus, first if first.tangent[locus.chart.free] @ onward > 0 else first.reversed()
    )
    if walked.stop is not Stop.LIMIT or walked.limit != margin or not walked.nodes:
        return None
    return _point_at(start.source, walked.nodes[-1], kind)


def _along(region: Region, start: PointRecord, kind: str) -> Departure | None:
    if KINDS[kind].family == "cycle":
        return start_along(region, start, kind)
    return connections.start_along(region, start)


def _point_at(source: Source, node: Node, kind: str) -> PointRecord:
    if KINDS[kind].family == "cycle":
        return points_at(source, node)[0][0]
    return connections.point_at(source, node)
