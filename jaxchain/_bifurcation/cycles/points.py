"""Records of cycles, and the classification of an event on their branch as a bifurcation."""

import cmath
import functools
from typing import NamedTuple

import numpy as np

from jaxchain._bifurcation.orbits.counters import with_counters
from jaxchain._bifurcation.results.orbit import Orbit, multipliers_of
from jaxchain._bifurcation.results.point_record import Arrival, PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.continuation import CurveNode
from jaxchain._numerics.arclength.stencil import CurveEvent
from jaxchain._numerics.collocation.mesh import Mesh
from jaxchain._util.flags import EquilibriumType

from .coefficients import LeadingCoefficient, coefficients_of, unknown_coefficients
from .conditions import CRITICAL
from .curve import RESOLVED, ROUGH_ITERATIONS, CycleCurve, curve_of, curve_through
from .detection import DEGENERATE, ON_THE_CIRCLE, REPEATED, RESONANCES, crossing_point
from .floquet import Floquet

# A multiplier further than this from its critical value crossed too abruptly to be located.
_LOCATED = 1e-2
# Of a population's size. A mean below this is zero, to the accuracy of a located point.
_EXTINCT = 1e-8
# In scaled arclength. One that would not reach zero within this, at its slope, is only small.
_PASSING = 1e-4
# In the logarithm. It tells a complex pair on the unit circle from another pair off it.
_ON_THE_CIRCLE = 1e-5
_FROZEN = 1e-7  # The parameter's scaled speed along the branch, below which its sign is noise.


def point_of(
    source: Source, curve: CycleCurve, u: np.ndarray, floquet: Floquet, kind: str = "cycle"
) -> PointRecord:
    """The record of a solution, without its coefficients.

    The multipliers that its kind makes critical count as neutral.
    """
    chart, (scalars, profile) = curve.chart, curve.split(u)
    states = chart.states(scalars, profile)
    period = chart.duration(scalars)
    params = chart.params(u)
    logs, critical = floquet.nontrivial, _critical(floquet, kind)
    if kind in ("resonance-1:1", "resonance-1:2"):  # A double one splits by the root of an error.
        logs[critical] = complex(logs[critical].real.mean(), np.pi * (kind == "resonance-1:2"))
    values, neutral = multipliers_of(logs), abs(logs.real) <= floquet.noise
    neutral[critical] = True
    growing, decaying = (logs.real > 0) & ~neutral, (logs.real < 0) & ~neutral
    type_ = _type_of(neutral.any(), growing.any() and decaying.any(), values.imag.any())

    # Each total and each counter has a multiplier of exactly 1, which has no say in the above.
    trivial = [] if chart.is_forced else [floquet.trivial]
    every = np.concatenate([logs, trivial, np.zeros(states.shape[1] - len(trivial) - len(logs))])
    order = np.argsort(every)[::-1]
    transverse = (order >= len(floquet.in_face)) & (order < len(logs))
    closure, mesh = chart.periodicity, curve.mesh
    if chart.has_breaks:
        mesh = Mesh(closure.warped(params, mesh.edges), closure.warped(params, mesh.breaks))
    orbit = Orbit(mesh, states, chart.widened(chart.logs), period, transverse)
    orbit.periods = closure.periods
    orbit.winding = closure.winding if closure.winding.any() else None
    orbit = with_counters(chart.region.equations, params, orbit)
    return PointRecord(
        kind,
        orbit.states[0] + 0.0,
        every[order].real / period + 1j * (every[order].imag / period),
        (),
        bool(decaying.all()),
        int(growing.sum()),
        type_,
        params,
        source,
        known_coefficients={},
        orbit=orbit,
    )


def _critical(floquet: Floquet, kind: str) -> list[int]:
    """The places among the `nontrivial` multipliers of those that a kind has on the circle."""
    logs, found = floquet.nontrivial, list[int]()
    values = multipliers_of(logs)
    for wanted in ON_THE_CIRCLE.get(kind, ()):
        misses = abs(logs.real) + (values.imag == 0) if wanted is None else abs(values - wanted)
        misses[found] = np.inf
        found += np.argsort(misses, kind="stable")[: 1 + (wanted is None)].tolist()
    return found


def _coefficients(
    curve: CycleCurve, u: np.ndarray, floquet: Floquet, kind: str, known: LeadingCoefficient | None
) -> dict[str, float]:
    """A point's normal-form coefficients, with the angle of any critical pair."""
    if not (critical := _critical(floquet, kind)):
        return {}
    angle, multiplier = {}, ON_THE_CIRCLE[kind][0]
    if None in ON_THE_CIRCLE[kind]:
        last = floquet.nontrivial[critical[-1]]
        own = curve.multiplier(u) if curve.kind == "torus" else cmath.rect(1, last.imag)
        angle = {"angle": abs(cmath.phase(own))}
    if kind in DEGENERATE and _is_multiple(floquet, critical):
        return angle | unknown_coefficients(kind)
    if known is not None:
        return angle | known.named
    transverse = [floquet.nontrivial[k] for k in critical if k >= len(floquet.in_face)]
    is_invasion = any(abs(log) < _LOCATED for log in transverse)
    here = curve.linearised(u) if unknown_coefficients(kind) and not is_invasion else None
    if (cycle := here and curve.linearised_cycle(u, here, bool(transverse))) is None:
        return angle | unknown_coefficients(kind)
    return angle | coefficients_of(cycle, kind, multiplier or cmath.rect(1, angle["angle"]))


def _is_multiple(floquet: Floquet, critical: list[int]) -> bool:
    """Whether a further multiplier is at a critical one, as by symmetry or for want of damping."""
    logs = floquet.nontrivial.tolist()
    near = (log for k, log in enumerate(logs) if k not in critical and abs(log.real) < REPEATED)
    return any(abs(cmath.exp(log) - cmath.exp(logs[critical[0]])) < REPEATED for log in near)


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
    curve, u, event = curve_of(node), node.u, node.event
    arrival, kinds = Arrival(curve.kind, curve.chart.direction(u, node.tangent)), [curve.kind]
    is_abrupt, known = False, None
    if event is None:
        assert node.solution is not None
        floquet, known = node.solution.measured.floquet, node.solution.measured.coefficient
        if floquet.error > RESOLVED or curve.may_be_non_smooth:
            curve, u, floquet = _solved_again(curve, node, floquet)
    else:
        on_face, u = _on_its_face(curve, curve.snapped(node), node.tangent)
        here, died_out = on_face.linearised(u), on_face is not curve
        floquet = (
            on_face.floquet(here) if here else event.stencil.samples[2].solution.measured.floquet
        )
        if (floquet.error > RESOLVED or curve.may_be_non_smooth) and not died_out:
            on_face, u, floquet = _solved_again(curve, node, floquet)
        others = floquet if curve.kind == "cycle" or died_out else on_face.others(u, floquet)
        claimed = ["cycle-branch-point"] if died_out else bifurcations_at(curve, event, others)
        confirmed = _confirmed(claimed, others)
        is_abrupt = confirmed != claimed
        if curve.kind != "cycle":
            confirmed = [crossing_point(curve.kind, other) for other in confirmed]
            # If the invasion is the fold's own multiplier, its branch changes direction there.
            if died_out and curve.kind == "cycle-fold" and not _is_repeated(floquet.nontrivial, 1):
                confirmed = ["cycle-cusp"] * len(confirmed)
            confirmed += [] if died_out else _degeneracies(on_face, event, u)
        curve, kinds = on_face, confirmed or kinds
    points = [point_of(source, curve, u, floquet, kind) for kind in kinds]
    for point in points:
        point.arrival = arrival
        point.known_coefficients = _coefficients(curve, u, floquet, point.kind, known)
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


def bifurcations_at(curve: CycleCurve, event: CurveEvent, floquet: Floquet) -> list[str]:
    """The kinds of bifurcation that an event's tests indicate, among these multipliers."""
    kinds, names = list[str](), event.stencil.samples[2].solution.measured.names
    for test in sorted(test - curve.limits for test in event.tests if test >= curve.limits):
        if (name := names[test]) == "transverse":
            # On the circle a multiplier has lost its rank, so it is picked out where it is outside.
            sides = (event.stencil.samples[k].solution.measured.others.transverse for k in (0, -1))
            outside = max((logs[test - names.index(name)] for logs in sides), key=np.real)
            [value] = multipliers_of(np.array([outside]))
            real = "cycle-branch-point" if value.real > 0 else "period-doubling"
            kinds += ["torus" if value.imag else real] * event.crossing
        elif name == "one":
            kinds += _at_one(curve, event, floquet)
        elif name == "minus one":
            kinds += ["period-doubling"] * (event.crossing or _is_repeated(floquet.in_face, -1))
        elif name == "pair" and event.crossing:  # Two real ones whose product is 1 mean nothing.
            is_critical = abs(floquet.in_face.real) < _ON_THE_CIRCLE
            kinds += ["torus"] * bool(multipliers_of(floquet.in_face[is_critical]).imag.any())
    return list(dict.fromkeys(kinds))


def _confirmed(kinds: list[str], floquet: Floquet) -> list[str]:
    """Those whose multiplier is on the circle. Another has crossed it too abruptly."""
    values = multipliers_of(floquet.nontrivial)
    return [k for k in kinds if k == "torus" or abs(values - CRITICAL[k]).min() < _LOCATED]


def _degeneracies(curve: CycleCurve, event: CurveEvent, u: np.ndarray) -> list[str]:
    """The kinds of point that an event's tests on a coefficient or an angle indicate."""
    first, last = (event.stencil.samples[k].solution.measured for k in (0, -1))
    names = [first.names[test - curve.limits] for test in event.tests if test >= curve.limits]
    kinds = [
        RESONANCES[name] or f"resonance-1:{1 + (curve.multiplier(u).real < 0)}"
        for name in names
        if name in RESONANCES and event.crossing
    ]
    # The test also vanishes with its factors, if the coefficient has no pole there.
    if "coefficient" in names and first.coefficient.test * last.coefficient.test < 0:
        kinds += [DEGENERATE[curve.kind]] * (not _is_tip(curve, u, first.coefficient.test))
    return kinds


def _is_tip(curve: CycleCurve, u: np.ndarray, beside: float) -> bool:
    """Whether a fold whose coefficient is zero is the tip of a tongue, where the forcing vanishes.

    So does every other coefficient there. At a cusp the next is far above the first's `beside` it.
    """
    here = curve.linearised(u) if curve.kind == "cycle-fold" else None
    return here is not None and abs(curve.coefficient(u, here, "cycle-cusp").test) < abs(beside)


def _is_repeated(logs: np.ndarray, value: float) -> bool:
    """Whether several multipliers are at this value, as where symmetry makes two cross together."""
    return bool((abs(multipliers_of(logs) - value) < REPEATED).sum() > 1)


def _at_one(curve: CycleCurve, event: CurveEvent, floquet: Floquet) -> list[str]:
    """The kind of bifurcation where a multiplier is 1, if it is one.

    At a fold the branch turns back as a multiplier passes 1. Either without the other means that a
    second branch crosses. In a canard the parameter is frozen, and it is a fold.
    """
    if len(curve.box.names) > 1:
        return ["cycle-fold"] * (event.crossing or _is_repeated(floquet.in_face, 1))
    column, samples = curve.chart.count, event.stencil.samples
    speeds = np.array([at.tangent[column] for at in samples]) / event.stencil.scale[column]
    if event.crossing:
        goes_on = (speeds * np.sign(speeds[0])).min() > _FROZEN
        return ["cycle-branch-point" if goes_on else "cycle-fold"]
    return ["cycle-branch-point"] * bool(
        speeds[0] * speeds[-1] < 0 or _is_repeated(floquet.in_face, 1)
    )
