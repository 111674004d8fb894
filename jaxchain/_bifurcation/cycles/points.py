"""Records of cycles, and the classification of an event on their branch as a bifurcation."""

import functools
from typing import NamedTuple

import numpy as np

from jaxchain._bifurcation.orbits.counters import with_counters
from jaxchain._bifurcation.results.orbit import Orbit, multipliers_of
from jaxchain._bifurcation.results.point_record import Arrival, PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.continuation import CurveNode
from jaxchain._numerics.arclength.stencil import CurveEvent
from jaxchain._util.flags import EquilibriumType

from .conditions import CRITICAL
from .curve import ROUGH_ITERATIONS, CycleCurve, curve_through
from .floquet import Floquet

# A multiplier further than this from its critical value crossed too abruptly to be located.
_LOCATED = 1e-2
# Of a population's size. A mean below this is zero, to the accuracy of a located point.
_EXTINCT = 1e-8
# In scaled arclength. One that would not reach zero within this, at its slope, is only small.
_PASSING = 1e-4
# An error in the multipliers' logarithms that would spoil the six digits that are promised.
_RESOLVE_ABOVE = 1e-6
# In the logarithm. It tells a complex pair on the unit circle from another pair off it.
_ON_THE_CIRCLE = 1e-5
_REPEATED = 1e-4  # Multipliers this near a critical value cross it together.
_FROZEN = 1e-7  # The parameter's scaled speed along the branch, below which its sign is noise.


def point_of(
    source: Source, curve: CycleCurve, u: np.ndarray, floquet: Floquet, kind: str = "cycle"
) -> PointRecord:
    """The record of a solution. The multipliers that its kind makes critical count as neutral."""
    chart, (scalars, profile) = curve.chart, curve.split(u)
    states, period = chart.states(scalars, profile), chart.duration(scalars)
    logs = floquet.nontrivial
    values, neutral = multipliers_of(logs), abs(logs.real) <= floquet.noise
    coefficients = {}
    if kind in CRITICAL:
        neutral[abs(values - CRITICAL[kind]).argmin()] = True
    elif kind == "torus":
        pair = np.lexsort([abs(logs.real), values.imag == 0])[:2]
        neutral[pair], coefficients["angle"] = True, float(abs(logs[pair[0]].imag))
    growing, decaying = (logs.real > 0) & ~neutral, (logs.real < 0) & ~neutral
    type_ = _type_of(neutral.any(), growing.any() and decaying.any(), values.imag.any())

    # Each total and each counter has a multiplier of exactly 1, which has no say in the above.
    every = np.concatenate([[floquet.trivial], logs, np.zeros(states.shape[1] - 1 - len(logs))])
    order = np.argsort(every)[::-1]
    transverse = (order > len(floquet.in_face)) & (order <= len(logs))
    orbit = Orbit(curve.mesh, states, chart.widened(chart.logs), period, transverse)
    orbit = with_counters(chart.region.equations, chart.params(scalars), orbit)
    return PointRecord(
        kind,
        orbit.states[0] + 0.0,
        every[order].real / period + 1j * (every[order].imag / period),
        (),
        bool(decaying.all()),
        int(growing.sum()),
        type_,
        chart.params(scalars),
        source,
        known_coefficients=coefficients,
        orbit=orbit,
    )


@functools.cache
def _type_of(neutral: bool, saddle: bool, spirals: bool) -> str:
    return EquilibriumType(int(EquilibriumType.of(neutral, saddle, spirals))).text


class CyclePoints(NamedTuple):
    """The records for one node of a curve."""

    points: list[PointRecord]  # One, or one for each bifurcation there.
    error: float  # Of the multipliers.
    is_abrupt: bool  # Whether a multiplier crosses the circle too abruptly to be located on it.


def points_at(source: Source, node: CurveNode) -> CyclePoints:
    """The cycle at a node, classified if the node is an event."""
    curve, u, event = node.curve, node.u, node.event
    assert isinstance(curve, CycleCurve)
    arrival, kinds = Arrival(curve.kind, curve.chart.direction(u, node.tangent)), [curve.kind]
    is_abrupt = False
    if event is None:
        assert node.solution is not None
        floquet = node.solution.measured[0]
        if floquet.error > _RESOLVE_ABOVE or curve.may_be_non_smooth:
            curve, u, floquet = _solved_again(curve, node, floquet)
    else:
        on_face, u = _on_its_face(curve, curve.snapped(node), node.tangent)
        here, died_out = on_face.linearised(u), on_face is not curve
        floquet = on_face.floquet(here) if here else event.stencil.samples[2].solution.measured[0]
        if (floquet.error > _RESOLVE_ABOVE or curve.may_be_non_smooth) and not died_out:
            on_face, u, floquet = _solved_again(curve, node, floquet)
        if curve.kind == "cycle":
            claimed = _bifurcations(curve, event, floquet, died_out)
            values = multipliers_of(floquet.nontrivial)
            confirmed = [
                k for k in claimed if k == "torus" or abs(values - CRITICAL[k]).min() < _LOCATED
            ]
            kinds, is_abrupt = confirmed or kinds, confirmed != claimed
        curve = on_face
    points = [point_of(source, curve, u, floquet, kind) for kind in kinds]
    for point in points:
        point.arrival = arrival
    return CyclePoints(points, floquet.error, is_abrupt)


def _solved_again(
    curve: CycleCurve, node: CurveNode, floquet: Floquet
) -> tuple[CycleCurve, np.ndarray, Floquet]:
    """The curve, the unknowns and the multipliers at a node, solved for on a finer mesh.

    A node that is interpolated is too rough for an orbit that all but stops, or has corners.
    """
    scale = curve.scale(node.u)
    if (solved := curve.newton(node.u, node.tangent / scale, scale, ROUGH_ITERATIONS)) is not None:
        curve, solved, floquet = curve.refined_for_multipliers(solved, node.u, node.tangent)
        node = node._replace(u=solved.u)
    return curve, curve.snapped(node), floquet


def _on_its_face(
    curve: CycleCurve, u: np.ndarray, tangent: np.ndarray
) -> tuple[CycleCurve, np.ndarray]:
    """The curve and the unknowns without any species that has just died out."""
    chart, (scalars, profile) = curve.chart, curve.split(u)
    centres = abs(scalars[: chart.count])
    extinct = chart.logs & ~chart.persistent & (centres < _EXTINCT * chart.size)
    if not (extinct & (centres < _PASSING * abs(tangent[: chart.count]))).any():
        return curve, u
    states = np.where(chart.widened(extinct), 0, chart.states(scalars, profile))
    return curve_through(chart.region, chart.params(u), curve.mesh, states, chart.duration(u))


def _bifurcations(
    curve: CycleCurve, event: CurveEvent, floquet: Floquet, died_out: bool
) -> list[str]:
    """The kinds of bifurcation that an event's test functions indicate."""
    if died_out:
        return ["cycle-branch-point"]
    kinds = list[str]()
    for test in sorted(event.tests):
        rank = test - curve.limits
        if test >= curve.first_transverse:
            # On the circle a multiplier has lost its rank, so it is picked out beside it.
            beside = (
                event.stencil.samples[2]
                .solution.measured[0]
                .transverse[test - curve.first_transverse]
            )
            [value] = multipliers_of(np.array([beside]))
            real = "cycle-branch-point" if value.real > 0 else "period-doubling"
            kinds += ["torus" if value.imag else real] * event.crossing
        elif rank == 0:
            kinds += _at_one(curve, event, floquet)
        elif rank == 1:
            kinds += ["period-doubling"] * (event.crossing or _is_repeated(floquet, -1))
        elif rank > 1 and event.crossing:  # Two real ones whose product is 1 mean nothing.
            is_critical = abs(floquet.in_face.real) < _ON_THE_CIRCLE
            kinds += ["torus"] * bool(multipliers_of(floquet.in_face[is_critical]).imag.any())
    return list(dict.fromkeys(kinds))


def _is_repeated(floquet: Floquet, value: float) -> bool:
    """Whether several multipliers are at this value, as where symmetry makes two cross together."""
    return bool((abs(multipliers_of(floquet.in_face) - value) < _REPEATED).sum() > 1)


def _at_one(curve: CycleCurve, event: CurveEvent, floquet: Floquet) -> list[str]:
    """The kind of bifurcation where a multiplier is 1, if it is one.

    At a fold the branch turns back as a multiplier passes 1. Either without the other means that a
    second branch crosses. In a canard the parameter is frozen, and it is a fold.
    """
    column, samples = curve.chart.count, event.stencil.samples
    speeds = np.array([at.tangent[column] for at in samples]) / event.stencil.scale[column]
    if event.crossing:
        goes_on = (speeds * np.sign(speeds[0])).min() > _FROZEN
        return ["cycle-branch-point" if goes_on else "cycle-fold"]
    return ["cycle-branch-point"] * bool(speeds[0] * speeds[-1] < 0 or _is_repeated(floquet, 1))
