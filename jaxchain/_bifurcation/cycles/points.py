"""Solutions as points, and which bifurcation an event among them is."""

from typing import NamedTuple

import numpy as np

from jaxchain._bifurcation.results.orbit import Orbit, multipliers_of
from jaxchain._bifurcation.results.point_record import Arrival, PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.stencil import Event
from jaxchain._numerics.arclength.walk import Node
from jaxchain._util.flags import EquilibriumType

from .conditions import CRITICAL
from .floquet import Floquet
from .locus import CycleLocus, locus_through

_CAUGHT = 1e-2
_GONE = 1e-8  # Of a population's size.


def point_of(
    source: Source, locus: CycleLocus, u: np.ndarray, floquet: Floquet, kind: str = "cycle"
) -> PointRecord:
    chart, (scalars, profile) = locus.chart, locus.split(u)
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
    character = EquilibriumType.of(
        neutral.any(), growing.any() and decaying.any(), values.imag.any()
    )

    every = np.append(floquet.trivial, logs)
    order = np.argsort(every)[::-1]
    across = order > len(floquet.within)
    orbit = Orbit(locus.mesh, states, chart.widened(chart.logs), period, across)
    return PointRecord(
        kind,
        states[0] + 0.0,
        every[order].real / period + 1j * (every[order].imag / period),
        (),
        bool(decaying.all()),
        int(growing.sum()),
        EquilibriumType(int(character)).text,
        chart.params(scalars),
        source,
        known_coefficients=coefficients,
        orbit=orbit,
    )


class Found(NamedTuple):
    points: list[PointRecord]  # One, or one for each bifurcation there.
    error: float  # Of the multipliers.
    is_blurred: bool  # Whether a multiplier crosses the circle too abruptly to be caught on it.


def points_at(source: Source, node: Node) -> Found:
    locus, u, event = node.curve, node.u, node.event
    assert isinstance(locus, CycleLocus)
    arrival, kinds = Arrival(locus.kind, locus.chart.direction(node.tangent)), [locus.kind]
    is_blurred = False
    if event is None:
        assert node.solution is not None
        floquet = node.solution.measured[0]
        if floquet.error > 1e-6 or locus.has_corners:
            locus, u, floquet = _solved_again(locus, node, floquet)
    else:
        place, u = _on_its_face(locus, locus.settled(node))
        here, died_out = place.linearised(u), place is not locus
        floquet = place.floquet(here) if here else event.stencil.samples[2].solution.measured[0]
        if (floquet.error > 1e-6 or locus.has_corners) and not died_out:
            place, u, floquet = _solved_again(locus, node, floquet)
        if locus.kind == "cycle":
            claimed = _bifurcations(locus, event, floquet, died_out)
            values = multipliers_of(floquet.nontrivial)
            real = [k for k in claimed if k == "torus" or abs(values - CRITICAL[k]).min() < _CAUGHT]
            kinds, is_blurred = real or kinds, real != claimed
        locus = place
    points = [point_of(source, locus, u, floquet, kind) for kind in kinds]
    for point in points:
        point.arrival = arrival
    return Found(points, floquet.error, is_blurred)


def _solved_again(
    locus: CycleLocus, node: Node, floquet: Floquet
) -> tuple[CycleLocus, np.ndarray, Floquet]:
    """A node that is interpolated is too rough for an orbit that all but stops, or has corners."""
    scale = locus.scale(node.u)
    if (solved := locus.newton(node.u, node.tangent / scale, scale, 12)) is not None:
        locus, solved, floquet = locus.sharpened(solved, node.u, node.tangent)
        node = node._replace(u=solved.u)
    return locus, locus.settled(node), floquet


def _on_its_face(locus: CycleLocus, u: np.ndarray) -> tuple[CycleLocus, np.ndarray]:
    """Without any species that has just died out."""
    chart, (scalars, profile) = locus.chart, locus.split(u)
    gone = chart.widened(chart.logs & (abs(scalars[: chart.count]) < _GONE * chart.size))
    if not gone.any():
        return locus, u
    states = np.where(gone, 0, chart.states(scalars, profile))
    return locus_through(chart.region, chart.params(u), locus.mesh, states, chart.duration(u))


def _bifurcations(locus: CycleLocus, event: Event, floquet: Floquet, died_out: bool) -> list[str]:
    if died_out:
        return ["cycle-branch-point"]
    kinds = list[str]()
    for test in sorted(event.causes):
        rank = test - locus.limits
        if test >= locus.first_across:
            # On the circle a multiplier has lost its rank, so it is picked out beside it.
            beside = event.stencil.samples[2].solution.measured[0].across[test - locus.first_across]
            [value] = multipliers_of(np.array([beside]))
            real = "cycle-branch-point" if value.real > 0 else "period-doubling"
            kinds += ["torus" if value.imag else real] * event.crossing
        elif rank == 0:
            kinds += _at_one(locus, event, floquet)
        elif rank == 1:
            kinds += ["period-doubling"] * (event.crossing or _several(floquet, -1))
        elif rank > 1 and event.crossing:  # Two real ones whose product is 1 mean nothing.
            is_critical = abs(floquet.within.real) < 1e-5
            kinds += ["torus"] * bool(multipliers_of(floquet.within[is_critical]).imag.any())
    return list(dict.fromkeys(kinds))


def _several(floquet: Floquet, value: float) -> bool:
    """As in a symmetric model, where multipliers cross two at a time."""
    return bool((abs(multipliers_of(floquet.within) - value) < 1e-4).sum() > 1)


def _at_one(locus: CycleLocus, event: Event, floquet: Floquet) -> list[str]:
    """At a fold the branch turns back as a multiplier passes 1. Either without the other means
    that a second branch crosses. In a canard the parameter is frozen, and it is a fold."""
    column, samples = locus.chart.count, event.stencil.samples
    speeds = np.array([at.tangent[column] for at in samples]) / locus.scale(samples[0].u)[column]
    if event.crossing:
        goes_on = (speeds * np.sign(speeds[0])).min() > 1e-7
        return ["cycle-branch-point" if goes_on else "cycle-fold"]
    return ["cycle-branch-point"] * bool(speeds[0] * speeds[-1] < 0 or _several(floquet, 1))
