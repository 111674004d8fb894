"""Connections as points."""

import dataclasses

import numpy as np

from jaxchain._bifurcation.equilibria.find import ordinary_points
from jaxchain._bifurcation.orbits.counters import first_state, with_counters
from jaxchain._bifurcation.orbits.totals import nontrivial
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.orbit import Orbit
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.collocation.mesh import Mesh

from .curve import ConnectionCurve
from .guess import ConnectionGuess, curve_near
from .saddle import saddle_quantities

# Of the guess's size. A solution that is smaller has shrunk towards the equilibrium.
_COLLAPSED = 0.2
_ROUNDING = 1e-14  # Of a component's size: what is left of an exact zero.


def connection_near_guess(
    source: Source, region: Region, guess: ConnectionGuess
) -> PointRecord | None:
    """The connection near a guess, with one parameter free; or None."""
    near = curve_near(region, guess)
    if not (found := near and near[0].solve_adaptively(near[1])):
        return None
    curve, solution = found
    return (
        point_of(source, curve, solution.u)
        if curve.amplitudes(solution.u)[0] > _COLLAPSED
        else None
    )


def point_of(source: Source, curve: ConnectionCurve, u: np.ndarray) -> PointRecord:
    """The record of a solution."""
    chart, (scalars, profile) = curve.chart, curve.split(u)
    absent = np.array([end.absent for end in curve.endpoints])
    positions = chart.widened(np.where(absent, 0, curve.equilibria(scalars)))
    positions[abs(positions) < _ROUNDING * chart.widened(chart.size)] = 0
    states, duration = chart.states(scalars, profile), chart.duration(scalars)
    return connection(source, curve.kind, positions, chart.params(u), curve.mesh, states, duration)


def connection(
    source: Source,
    kind: str,
    positions: np.ndarray,
    params: np.ndarray,
    mesh: Mesh,
    states: np.ndarray,
    duration: float,
) -> PointRecord:
    """The record of a connection between the equilibria at `positions`, with its saddle quantities.

    Its `state` and `eigenvalues` are those of the equilibrium that it leaves.
    """
    equations = source.equations
    positions = np.array([first_state(equations, params, position) for position in positions])
    start, end = ordinary_points(source, positions, np.array([params] * 2))
    coefficients = saddle_quantities(nontrivial(equations, start.eigenvalues))
    if kind == "heteroclinic":
        at_target = saddle_quantities(nontrivial(equations, end.eigenvalues))
        coefficients |= {f"target_{name}": value for name, value in at_target.items()}
        del coefficients["shilnikov"], coefficients["target_shilnikov"]
    nothing = np.zeros(positions.shape[1], bool)
    orbit = Orbit(mesh, states, nothing, duration, nothing, ends=np.array([start.state, end.state]))
    polygon = np.vstack([start.state, orbit.at(mesh.subdivided(4)), end.state])
    polygon, orbit = (
        polygon[:, ~equations.conserved.counters],
        with_counters(equations, params, orbit),
    )
    coefficients["length"] = float(np.linalg.norm(np.diff(polygon, axis=0), axis=1).sum())
    return dataclasses.replace(start, kind=kind, known_coefficients=coefficients, orbit=orbit)


def guess_from(point: PointRecord) -> ConnectionGuess:
    """A known connection as the guess from which to continue it."""
    orbit = point.orbit
    assert orbit is not None and orbit.ends is not None
    times = orbit.duration * orbit.mesh.times
    return ConnectionGuess(times, orbit.states, orbit.ends[0], orbit.ends[1], point.params)
