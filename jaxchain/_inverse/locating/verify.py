"""Continuation's verdict on a candidate: a short curve through it, and the points on that.

Its Newton corrector gives the digits, its tests say what kind of point it is, and the point
remembers the curve, as `follow` needs.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from jaxchain._bifurcation.cycles import tracing as cycle_tracing
from jaxchain._bifurcation.cycles.guess import OrbitGuess, curve_near_guess, turns_in
from jaxchain._bifurcation.equilibria.points import points_at
from jaxchain._bifurcation.equilibria.starts import start_along
from jaxchain._bifurcation.equilibria.tracing import trace
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._sensitivity.invariants import NODES

from .candidates import Candidate, between

_AROUND = 2e-3  # Of the ranges.


def verified(
    kind: str,
    source: Source,
    region: Region,
    candidate: Candidate,
    integrator: BatchIntegrator | None,
) -> PointRecord | None:
    """The point of this kind at the candidate, or else one of another kind, if there is one."""
    box, others = region.box, list[PointRecord]()
    shares = box.fractions(candidate.params[box.columns])
    low, high = (box.at(shares + side * _AROUND) for side in (-1, 1))
    small = box._replace(low=low, high=high, width=high - low)

    def away(point: PointRecord) -> float:
        return between(region, point.params, candidate.params)

    for axes in itertools.combinations(range(len(box.names)), KINDS[kind].codimension):
        near = dataclasses.replace(region, box=small.only(*axes))
        for points in _curves(kind, source, near, candidate, integrator):
            found = sorted((p for p in points if away(p) < _AROUND / 10), key=away)
            if wanted := [point for point in found if point.kind == kind]:
                return wanted[0]
            others += [p for p in found if KINDS[p.kind].codimension == KINDS[kind].codimension]
        if others:
            return others[0]
    return None


def _curves(
    kind: str,
    source: Source,
    region: Region,
    candidate: Candidate,
    integrator: BatchIntegrator | None,
) -> Iterator[list[PointRecord]]:
    params, states, period, frequencies, _ = candidate
    if integrator is not None:
        yield _of_cycles(kind, source, region, params, _shape(integrator, candidate), period)
        return
    parent = "hopf" if KINDS[kind].codimension == 2 else "equilibrium"
    for own in [(omega,) for omega in frequencies] if kind == "double-hopf" else [frequencies]:
        [point] = points_at(source, [kind], states, params[None], [own], [None])
        if departure := start_along(region, point, parent):
            yield trace(source, departure).points


def _of_cycles(
    kind: str, source: Source, region: Region, params: np.ndarray, shape: OrbitGuess, period: float
) -> list[PointRecord]:
    found = curve_near_guess(region, params, shape, period)
    if found is None or (departure := found[0].departure(found[1])) is None:
        return []
    points = cycle_tracing.trace(source, departure, until=kind).points
    points = [point for point in points if KINDS[point.kind].family == "cycle"]
    if (turns := turns_in(region.equations, points[0].required_orbit)) > 1:
        return _of_cycles(kind, source, region, params, lambda s: shape(s / turns), period / turns)
    return points


def _shape(integrator: BatchIntegrator, candidate: Candidate) -> OrbitGuess:
    """Each node's run covers its own part, since an unstable cycle could not be run whole."""

    def shape(shares: np.ndarray) -> np.ndarray:
        nodes = np.minimum(shares * NODES, NODES - 1).astype(int)
        spans = (shares - nodes / NODES) * candidate.period
        return integrator(candidate.states[nodes], candidate.params, spans)[0][:, 0]

    return shape
