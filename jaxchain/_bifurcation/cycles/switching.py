"""The curves that meet at a cycle's point of codimension 2, each as a first sample beside it."""

import math
from collections.abc import Iterator

import numpy as np

from jaxchain._bifurcation.orbits.curve import OrbitCurveStart
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.orbit import multipliers_of
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._numerics.arclength.continuation import CurveNode, StopReason

from .conditions import CRITICAL
from .curve import CycleCurve, curve_of
from .points import bifurcations_at
from .starts import curve_at, subharmonic_guesses

_FOLD, _FLIP, _INVASION = "cycle-fold", "period-doubling", "cycle-branch-point"
MEETING = {
    "cycle-cusp": [(_FOLD, 1)],
    "generalized-period-doubling": [(_FLIP, 1), (_FOLD, 2)],
    "chenciner": [("torus", 1)],
    "resonance-1:1": [("torus", 1), (_FOLD, 1), (_INVASION, 1)],
    "resonance-1:2": [("torus", 1), (_FLIP, 1), ("torus", 2)],
    "resonance-1:3": [("torus", 1)],
    "resonance-1:4": [("torus", 1), (_FOLD, 4), ("torus", 4)],
    "fold-flip": [(_FOLD, 1), (_INVASION, 1), (_FLIP, 1), ("torus", 2)],
    "fold-torus": [(_FOLD, 1), (_INVASION, 1), ("torus", 1)],
    "flip-torus": [(_FLIP, 1), ("torus", 1), ("torus", 2)],
    "double-torus": [("torus", 1)],
}
"""For each kind of point, the curves that may meet there: their kind, and the factor by which their
cycles are longer."""

_ON_THE_CIRCLE = 1e-4
_FIRST_ANGLES = 0.05, 0.15, 0.015  # Of a torus curve's multipliers, from the real axis.
# Of the longer cycles, relative to the field's length. At a generalized doubling their multiplier
# leaves 1 as the fourth power of this, so it cannot be small.
_AMPLITUDES = 0.04, 0.012, 0.12
_SEARCH_STEPS, _SEARCH_RADIUS = 60, 0.3  # The radius is in scaled parameters.
# A curve leads from the point if it ends this much nearer to it than it began, or this near.
_NEARER, _ARRIVED = 0.3, 1e-4


def starts_meeting(
    region: Region, point: PointRecord, kind: str | None
) -> Iterator[OrbitCurveStart]:
    """The starts of the curves of `kind`, with the one that the point was found on last.

    Without a kind they are all but that one, unless it is alone.
    """
    arrived = (point.arrival.kind if point.arrival else None, 1)
    wanted = [pair for pair in MEETING[point.kind] if kind in (None, pair[0])]
    others = [pair for pair in wanted if pair != arrived]
    for each in others + [arrived] * (arrived in wanted and (kind is not None or not others)):
        yield from starts_of(region, point, str(each[0]), each[1])


def starts_of(
    region: Region, point: PointRecord, kind: str, turns: int
) -> Iterator[OrbitCurveStart]:
    """Those of one row of `MEETING`."""
    if turns > 1:
        yield from _subharmonic_starts(region, point, kind, turns)
        return
    (curve, u), orbit = curve_at(region, point), point.required_orbit
    values = multipliers_of(point.eigenvalues, orbit.duration)
    if kind != "torus":
        is_critical = abs(values - CRITICAL[kind]) < _ON_THE_CIRCLE
        invaders = (is_critical & orbit.transverse).sum()
        if {_INVASION: invaders > 0, _FOLD: invaders < 1 + (point.kind == "resonance-1:1")}.get(
            kind, True
        ):
            yield from filter(None, [_start_near(curve, u, kind, 0.0)])
    elif point.kind in ("resonance-1:1", "resonance-1:2"):
        real = math.pi * (point.kind == "resonance-1:2")
        starts = (
            _start_near(curve, u, kind, abs(real - angle), leaves=True) for angle in _FIRST_ANGLES
        )
        yield from _first_from(point, starts)
    else:
        pairs = values[(abs(abs(values) - 1) < _ON_THE_CIRCLE) & (values.imag > 0)]
        own = point.coefficients.get("angle", 0)
        for angle in sorted(np.angle(pairs).tolist(), key=lambda angle: -abs(angle - own)):
            yield from filter(None, [_start_near(curve, u, kind, angle)])


def _start_near(
    curve: CycleCurve, u: np.ndarray, kind: str, angle: float, *, leaves: bool = False
) -> OrbitCurveStart | None:
    """The start of the curve of `kind` through a cycle; or if it `leaves`, at this angle."""
    if (found := curve.extended(u, kind, angle)) is None:
        return None
    extended, guess = found
    return extended.start_near(
        guess, 1.0 * (np.arange(len(guess)) == extended.scalars - 1) if leaves else None
    )


def _subharmonic_starts(
    region: Region, point: PointRecord, kind: str, turns: int
) -> list[OrbitCurveStart]:
    """The starts of the curves of cycles that go so many times round the point's, near it.

    Those of one amplitude form a curve through the plane. Each bifurcation on that is on one.
    """
    guess_at = subharmonic_guesses(region, point, turns, is_sized_by_field=True)
    if guess_at is None:
        return []
    for amplitude in _AMPLITUDES:
        curve, u, _ = guess_at(amplitude)
        curve.holds_asymmetry = True
        direction = curve.tangent_at(u)
        if direction is None or (start := curve.start_near(u, direction)) is None:
            continue
        found = [
            start
            for node in _events_along(start, point)
            for start in _first_from(point, _starts_at(node, kind))
        ]
        if found:
            return found
    return []


def _events_along(start: OrbitCurveStart, point: PointRecord) -> Iterator[CurveNode]:
    """The events on a curve, both ways from its start, as far as it stays near the point."""

    def is_far(nodes: list[CurveNode]) -> bool:
        return len(nodes) > _SEARCH_STEPS or _distance(nodes[-1], point) > _SEARCH_RADIUS

    for first in (start.first, start.first.reversed()):
        run = start.curve.continue_from(first, is_far)
        yield from (node for node in run.nodes if node.event)
        if run.stop is StopReason.CLOSED:
            break


def _starts_at(node: CurveNode, kind: str) -> Iterator[OrbitCurveStart | None]:
    """The start of the curve of `kind`, if the node is such a point."""
    curve = curve_of(node)
    assert node.event
    if (here := curve.linearised(node.u)) is not None:
        logs = (floquet := curve.floquet(here)).nontrivial
        if kind in bifurcations_at(curve, node.event, floquet):
            yield _start_near(curve, node.u, kind, abs(logs[abs(logs.real).argmin()].imag))


def _first_from(
    point: PointRecord, starts: Iterator[OrbitCurveStart | None]
) -> Iterator[OrbitCurveStart]:
    """The first of the starts whose curve does lead back to the point, if any does."""
    for start in filter(None, starts):
        curve, first = start
        index = _vanishing(start, point)
        inward = first if first.slope[index] < 0 else first.reversed()
        run = curve.continue_from(inward, lambda nodes: len(nodes) > _SEARCH_STEPS)
        allowed = _NEARER * _distance(CurveNode(first.u, first.tangent, curve), point) + _ARRIVED
        if run.limit == index and run.nodes and _distance(run.nodes[-1], point) < allowed:
            yield start
            return


def _vanishing(start: OrbitCurveStart, point: PointRecord) -> int:
    """The limit that the start's curve must reach at the point."""
    curve, first = start
    is_longer = curve.chart.duration(first.u) > 1.5 * point.required_orbit.duration
    return curve.first_amplitude + (1 if is_longer else 2)


def _distance(node: CurveNode, point: PointRecord) -> float:
    """In scaled parameters."""
    curve = curve_of(node)
    free, own = node.u[curve.chart.free], point.params[curve.box.columns]
    return float(abs((free - own) / curve.box.scale(own, own)).max())
