"""Starts and traces a curve of cycles or of connections, by collocation or by shooting."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import TYPE_CHECKING, TypeAlias

from jaxchain._numerics.arclength.continuation import CurveNode, StopReason, continue_curve
from jaxchain._util.errors import InputError

from .connections import tracing as connections
from .connections.bogdanov_takens import start_at_bogdanov_takens
from .cycles import tracing as cycles
from .cycles.points import points_at
from .cycles.starts import (
    BORN_AT,
    start_along,
    start_born_at,
    start_doubled,
    starts_at_branch_point,
    symmetric_starts,
)
from .cycles.switching import MEETING, starts_meeting
from .kinds import KINDS
from .orbits.curve import OrbitCurveStart
from .region import Region
from .results.ends import Trace
from .results.point_record import PointRecord
from .results.source import Source
from .shooting.scope import is_shot

if TYPE_CHECKING:
    from .shooting.starts import ShootingStart

# Shooting is imported at need, since it brings in the integrator.
CurveStart: TypeAlias = "OrbitCurveStart | ShootingStart"


def curve_starts(region: Region, start: PointRecord, kind: str | None) -> Iterator[CurveStart]:
    """The curves of `kind` that leave a point, with the usual choice first. At a cycle's point of
    codimension 2, no kind stands for any."""
    if is_shot(start):
        from .shooting import starts

        return starts.curve_starts(region, start, kind)
    family, meeting = KINDS[start.kind].family, dict(MEETING.get(start.kind, ()))
    found: Iterable[OrbitCurveStart | None]
    if kind is None or kind in meeting:
        found = starts_meeting(region, start, kind)
    elif (start.kind, kind) == ("bogdanov-takens", "homoclinic"):
        found = [start_at_bogdanov_takens(region, start)]
    elif family == "equilibrium" and BORN_AT.get(start.kind) == kind:
        found = (start_born_at(region, start, kind, omega) for omega in start.frequencies)
    elif (start.kind, kind) == ("cycle-branch-point", "cycle"):
        found = _or_symmetric(region, start, lambda: starts_at_branch_point(region, start))
    elif (start.kind, kind) == ("period-doubling", "cycle"):
        found = _or_symmetric(region, start, lambda: _doubled_and_first(region, start))
    elif kind == start.kind or (family, kind) == ("cycle", "cycle"):
        found = [_along(region, start, kind)]
    else:
        births = [point for point, curve in BORN_AT.items() if curve == kind]
        remedy = f"Start from one of kind {' or '.join([kind, *births])}."
        if meeting:
            remedy = f"The kinds of curve that may meet there are: {', '.join(meeting)}."
        raise InputError(f"No {KINDS[kind].curve} starts at a point of kind {start.kind}. {remedy}")
    return filter(None, found)


def _or_symmetric(
    region: Region, start: PointRecord, usual: Callable[[], Iterable[OrbitCurveStart | None]]
) -> Iterator[OrbitCurveStart | None]:
    """The branches that a symmetry gives, and then the first one; or else the `usual` ones."""
    symmetric = symmetric_starts(region, start)
    if (first := next(symmetric, None)) is None:
        yield from usual()
        return
    yield first
    yield from symmetric
    yield start_along(region, start)


def _doubled_and_first(region: Region, start: PointRecord) -> list[OrbitCurveStart | None]:
    doubled = start_doubled(region, start)
    return [doubled, start_along(region, start)] if doubled else []


def own_branch(region: Region, cycle: PointRecord) -> CurveStart | None:
    """The branch of cycles that passes through this one."""
    if is_shot(cycle):
        from .shooting import starts

        return starts.start_along(region, cycle, "cycle")
    return start_along(region, cycle)


def doubled_branch(region: Region, doubling: PointRecord) -> CurveStart | None:
    if is_shot(doubling):
        from .shooting import starts

        return starts.start_doubled(region, doubling)
    return start_doubled(region, doubling)


def trace(source: Source, curve_start: CurveStart, until: Collection[str] = ()) -> Trace:
    """The continuation of a curve from its start. One of cycles ends at any kind in `until`."""
    if not isinstance(curve_start, OrbitCurveStart):
        from .shooting import tracing

        return tracing.trace(source, curve_start, until)
    if KINDS[curve_start.kind].family == "cycle":
        return cycles.trace(source, curve_start, until)
    return connections.trace(source, curve_start)


def at_a_bound(
    region: Region, start: PointRecord, kind: str, sense: int, margin: int
) -> PointRecord | None:
    """The point at which the curve through `start` meets the bound numbered `margin`, or None.

    It goes the way that it went before if `sense` is 1, and back if that is -1.
    """
    if is_shot(start):
        from .shooting import tracing

        return tracing.at_a_bound(region, start, kind, sense, margin)
    if KINDS[start.kind].family != KINDS[kind].family or start.arrival is None:
        return None
    if (curve_start := _along(region, start, kind)) is None:
        return None
    (curve, first), box = curve_start, region.box
    forward = sense * start.arrival.direction[len(start.state) + box.columns] / box.width**2
    run = continue_curve(
        curve, first if first.tangent[curve.chart.free] @ forward > 0 else first.reversed()
    )
    if run.stop is not StopReason.LIMIT or run.limit != margin or not run.nodes:
        return None
    return _point_at(start.source, run.nodes[-1], kind)


def _along(region: Region, start: PointRecord, kind: str) -> OrbitCurveStart | None:
    if KINDS[kind].family == "cycle":
        return start_along(region, start, kind)
    return connections.start_along(region, start)


def _point_at(source: Source, node: CurveNode, kind: str) -> PointRecord:
    if KINDS[kind].family == "cycle":
        return points_at(source, node)[0][0]
    return connections.point_at(source, node)
