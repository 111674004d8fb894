"""Verifies a candidate by continuation: a short curve through it, and the points on that.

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
from jaxchain._bifurcation.orbits.counters import first_state
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._sensitivity.invariants import NODES

from .candidates import Candidate, box_distance

# Of the ranges. A curve within so small a box costs few steps, and holds few other points.
_HALF_WIDTH = 2e-3
_MAX_SHIFT = _HALF_WIDTH / 10  # A point that is further from the candidate is another one.


def verified_point(
    kind: str,
    source: Source,
    region: Region,
    candidate: Candidate,
    integrator: BatchIntegrator | None,
) -> PointRecord | None:
    """The point of this kind at the candidate, or else one of another kind, if there is one."""
    box, others = region.box, list[PointRecord]()
    fractions = box.fractions(candidate.params[box.columns])
    low, high = (box.at(fractions + side * _HALF_WIDTH) for side in (-1, 1))
    small = box._replace(low=low, high=high, width=high - low)

    def distance(point: PointRecord) -> float:
        return box_distance(region, point.params, candidate.params)

    for axes in itertools.combinations(range(len(box.names)), KINDS[kind].codimension):
        near = dataclasses.replace(region, box=small.only(*axes))
        for points in _points_on_curves(kind, source, near, candidate, integrator):
            found = sorted((p for p in points if distance(p) < _MAX_SHIFT), key=distance)
            if wanted := [point for point in found if point.kind == kind]:
                return wanted[0]
            others += [p for p in found if KINDS[p.kind].codimension == KINDS[kind].codimension]
        if others:
            return others[0]
    return None


def _points_on_curves(
    kind: str,
    source: Source,
    region: Region,
    candidate: Candidate,
    integrator: BatchIntegrator | None,
) -> Iterator[list[PointRecord]]:
    """The special points on each curve through the candidate on which this kind is detected.

    That is a branch of cycles or of equilibria, or for codimension 2 a Hopf curve for each pair.
    """
    params, states, period, frequencies, _ = candidate
    if integrator is not None:
        own_params = region.equations.own(params)
        yield _points_on_cycle_branch(
            kind, source, region, params, _orbit_guess(integrator, candidate, own_params), period
        )
        return
    states = first_state(region.equations, params, states[0])[None]
    parent = "hopf" if KINDS[kind].codimension == 2 else "equilibrium"
    for own in [(omega,) for omega in frequencies] if kind == "double-hopf" else [frequencies]:
        [point] = points_at(source, [kind], states, params[None], [own], [None])
        if start := start_along(region, point, parent):
            yield trace(source, start).points


def _points_on_cycle_branch(
    kind: str, source: Source, region: Region, params: np.ndarray, guess: OrbitGuess, period: float
) -> list[PointRecord]:
    """The points on the branch through a guessed cycle, taken at its least period."""
    found = curve_near_guess(region, params, guess, period)
    if found is None or (start := found[0].start_near(found[1])) is None:
        return []
    points = cycle_tracing.trace(source, start, until=[kind]).points
    points = [point for point in points if KINDS[point.kind].family == "cycle"]
    if (turns := turns_in(points[0])) > 1:
        return _points_on_cycle_branch(
            kind, source, region, params, lambda s: guess(s / turns), period / turns
        )
    return points


def _orbit_guess(
    integrator: BatchIntegrator, candidate: Candidate, params: np.ndarray
) -> OrbitGuess:
    """The candidate's cycle as a function of the fraction of a turn.

    Each node's run covers its own segment, since an unstable cycle could not be run whole.
    """

    def guess(fractions: np.ndarray) -> np.ndarray:
        nodes = np.minimum(fractions * NODES, NODES - 1).astype(int)
        spans = (fractions - nodes / NODES) * candidate.period
        since = nodes / NODES * candidate.period
        return integrator(candidate.states[nodes], params, spans, since=since)[0][:, 0]

    return guess
