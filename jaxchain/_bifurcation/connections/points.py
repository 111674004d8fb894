"""Connections as points."""

import dataclasses

import numpy as np

from jaxchain._bifurcation.equilibria.find import ordinary
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.orbit import Orbit
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.collocation.mesh import Mesh

from .locus import ConnectionLocus
from .saddle import quantities
from .sketch import Sketch, locus_near


def solved(source: Source, region: Region, sketch: Sketch) -> PointRecord | None:
    """The connection near a sketch, with one parameter free."""
    near = locus_near(region, sketch)
    if not (found := near and near[0].refined(near[1])):
        return None
    locus, solution = found
    return point_of(source, locus, solution.u) if locus.lengths(solution.u)[0] > 0.2 else None


def point_of(source: Source, locus: ConnectionLocus, u: np.ndarray) -> PointRecord:
    chart, (scalars, profile) = locus.chart, locus.split(u)
    absent = np.array([end.absent for end in locus.termini])
    places = chart.widened(np.where(absent, 0, locus.equilibria(scalars)))
    places[abs(places) < 1e-14 * chart.widened(chart.size)] = 0
    states, duration = chart.states(scalars, profile), chart.duration(scalars)
    return connection(source, locus.kind, places, chart.params(u), locus.mesh, states, duration)


def connection(
    source: Source,
    kind: str,
    places: np.ndarray,
    params: np.ndarray,
    mesh: Mesh,
    states: np.ndarray,
    duration: float,
) -> PointRecord:
    """Its `state` and `eigenvalues` are those of the equilibrium that it leaves."""
    start, end = ordinary(source, places, np.array([params] * 2))
    coefficients = quantities(start.eigenvalues)
    if kind == "heteroclinic":
        coefficients |= {f"target_{k}": value for k, value in quantities(end.eigenvalues).items()}
        del coefficients["shilnikov"], coefficients["target_shilnikov"]
    nothing = np.zeros(places.shape[1], bool)
    orbit = Orbit(mesh, states, nothing, duration, nothing, ends=np.array([start.state, end.state]))
    way = np.vstack([start.state, orbit.at(mesh.subdivided(4)), end.state])
    coefficients["length"] = float(np.linalg.norm(np.diff(way, axis=0), axis=1).sum())
    return dataclasses.replace(start, kind=kind, known_coefficients=coefficients, orbit=orbit)


def sketch_of(point: PointRecord) -> Sketch:
    orbit = point.orbit
    assert orbit is not None and orbit.ends is not None
    times = orbit.duration * orbit.mesh.times
    return Sketch(times, orbit.states, orbit.ends[0], orbit.ends[1], point.params)
