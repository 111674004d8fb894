"""The first sample of a curve of periodic orbits, from a point on it or beside it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxchain._bifurcation.cycles.detection import ON_THE_CIRCLE
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._numerics.arclength.continuation import START_OFFSET
from jaxchain._numerics.arclength.curve import CurveSample, sample, unit
from jaxchain._util.errors import InputError

from .chart import monodromy
from .coefficients import eigenvectors
from .curve import ShootingCurve
from .multipliers import critical, eigenvalues_of
from .periodic_orbit import PeriodicOrbit, is_transverse
from .scope import cycle_kind

_CURVE_OF = {1.0: "cycle-fold", -1.0: "period-doubling", None: "torus"}
_ELSEWHERE = 0.1  # Of the ranges: a face must be invariant there too.
_SINGULAR = 1e-6  # A singular value of the equations, in units, where a curve's are not regular.


class ShootingStart(NamedTuple):
    """A curve, and the first sample from which to continue it."""

    curve: ShootingCurve
    first: CurveSample

    @property
    def kind(self) -> str:
        return self.curve.near.chart.own_kind(self.curve.kind)


def curve_starts(region: Region, start: PointRecord, kind: str | None) -> Iterator[ShootingStart]:
    """The curves of `kind` that leave a point, with the usual choice first."""
    own, wanted = cycle_kind(start.kind), kind and cycle_kind(kind)
    if wanted and KINDS[wanted].family != "cycle":
        raise InputError(
            f"A map, or a model with jumps, has no {KINDS[wanted].curve} here. A Neimark-Sacker "
            "point is of the kind torus."
        )
    found: list[ShootingStart | None]
    if len(region.box.names) == 1 and own == "period-doubling":
        found = [start_doubled(region, start), start_along(region, start, "cycle")]
    elif len(region.box.names) == 1 and own == "cycle-branch-point":
        found = _at_branch_point(region, start)
    elif len(region.box.names) == 1:
        found = [start_along(region, start, "cycle")]
    else:
        kinds = _curves_through(own)
        arrived = start.arrival and cycle_kind(start.arrival.kind)
        kinds = [
            each for each in kinds if each == wanted or not (wanted or (each == arrived != own))
        ]
        found = [start_along(region, start, each) for each in kinds]
    return filter(None, found)


def _curves_through(kind: str) -> list[str]:
    if KINDS[kind].codimension == 1:
        return [kind]
    kinds = [_CURVE_OF[value] for value in ON_THE_CIRCLE[kind]]
    kinds += ["torus"] * (kind in ("resonance-1:1", "resonance-1:2"))
    return [*dict.fromkeys(kinds), *["cycle-branch-point"] * ("cycle-fold" in kinds)]


def _orbit_of(region: Region, start: PointRecord, turns: int = 1) -> PeriodicOrbit:
    return PeriodicOrbit.of_orbit(region.equations, start.params, start.required_orbit, turns)


def _on_face(region: Region, orbit: PeriodicOrbit) -> PeriodicOrbit:
    return orbit.on_its_face(region.box.moved(orbit.params, _ELSEWHERE))


def _multipliers(orbit: PeriodicOrbit) -> list[np.ndarray]:
    """Those within the face, and those across it."""
    matrix = monodromy(orbit.jacobians)[None]
    return [eigenvalues_of(orbit.chart, matrix, transverse=side)[0] for side in (False, True)]


def start_along(region: Region, start: PointRecord, kind: str) -> ShootingStart | None:
    """That of the curve of this kind through a point. It is just beside any special point."""
    orbit = _on_face(region, _orbit_of(region, start))
    multipliers = _multipliers(orbit)
    if not all(np.isfinite(part).all() for part in multipliers):
        return None
    transverse = kind != "cycle" and is_transverse(kind, *multipliers)
    if kind in ("cycle-fold", "cycle-branch-point") and transverse != (kind != "cycle-fold"):
        transverse = not transverse
        if cycle_kind(start.kind) == kind == "cycle-branch-point" or not len(
            multipliers[transverse]
        ):
            return None
        if abs(multipliers[transverse] - 1).min() > 1e-3:
            return None
    curve = ShootingCurve(region, kind, orbit, orbit, transverse)
    if (null := _null_vectors(curve)) is None:
        return None
    direction = null[-1]
    if start.arrival and len(null) > 1:  # At a branch point, the way that it came.
        direction = unit(np.linalg.lstsq(*_arrival(curve, start, null))[0] @ null)
    is_special = cycle_kind(start.kind) != kind
    return _beside(curve, direction, START_OFFSET * is_special)


def _null_vectors(curve: ShootingCurve) -> np.ndarray | None:
    """Those of the curve's equations at its orbit, in units: two at a branch point."""
    u = curve.u_of(curve.near)
    table = curve.linearised(np.array([u, u]))[:, 1:] * curve.scale(u)
    if not np.isfinite(table).all():
        return None
    if not len(table):
        return np.eye(len(u))
    _, sizes, vectors = np.linalg.svd(table)
    return vectors[-1 - (sizes[-1] < _SINGULAR * max(sizes[0], 1)) :]


def _arrival(
    curve: ShootingCurve, start: PointRecord, null: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Equations for the combination of the null vectors along which the point was reached."""
    assert start.arrival
    chart, size = curve.near.chart, len(start.state)
    given = start.arrival.direction[size + curve.region.box.columns]
    if chart.equations.model.discrete:
        given = np.append(given, start.arrival.direction[chart.unknown])
    return null[:, : len(given)].T, given / curve.scale(curve.u_of(curve.near))[: len(given)]


def _beside(curve: ShootingCurve, direction: np.ndarray, offset: float) -> ShootingStart | None:
    """The start at this distance from the curve's orbit, on a side that is within its limits."""
    u = curve.u_of(curve.near)
    scale = curve.scale(u)
    for way in (direction, -direction):
        if found := sample(curve, u + offset * way * scale, way, scale, 12):
            oriented, found = curve.oriented(found)
            if (found.value[: curve.limits] > -1e-9).all():
                return ShootingStart(oriented, found)
    return None


def _along_eigenvector(orbit: PeriodicOrbit, vector: np.ndarray) -> np.ndarray:
    """The direction of a curve's unknowns in which the first point moves along this vector."""
    vectors = [vector]
    for jacobian in orbit.jacobians[:-1]:
        vectors.append(jacobian @ vectors[-1])
    return unit(np.append(0, vectors))


def start_doubled(region: Region, start: PointRecord) -> ShootingStart | None:
    """That of the branch of twice the period which is born at a doubling."""
    for on_face in (True, False):
        single, doubled = (_orbit_of(region, start, turns) for turns in (1, 2))
        if on_face:
            single, doubled = _on_face(region, single), _on_face(region, doubled)
        if not is_transverse("period-doubling", *_multipliers(single)):
            break
    vector = np.zeros(len(among := single.chart.in_face))
    matrix = monodromy(single.jacobians)[among][:, among]
    if not np.isfinite(matrix).all():
        return None
    vector[among] = eigenvectors(matrix, critical("period-doubling", vector))[0]
    if single.chart.mapping.extra:  # The two turns together take as long as before.
        vector[-1] = 0
    direction = _along_eigenvector(doubled, vector)
    direction = direction[np.append(True, np.tile(among, doubled.chart.count))]
    return _beside(ShootingCurve(region, "cycle", doubled, doubled), unit(direction), START_OFFSET)


def _at_branch_point(region: Region, start: PointRecord) -> list[ShootingStart | None]:
    """The branch that crosses, and then the one on which the point was found."""
    whole = _orbit_of(region, start)
    face = _on_face(region, whole)
    if not is_transverse("cycle-branch-point", *_multipliers(face)):
        curve = ShootingCurve(region, "cycle", face, face)
        if (null := _null_vectors(curve)) is None or len(null) < 2 or not start.arrival:
            return [start_along(region, start, "cycle")]
        along = np.linalg.lstsq(*_arrival(curve, start, null))[0]
        across = unit(np.array([-along[1], along[0]]) @ null)
        return [_beside(curve, across, START_OFFSET), start_along(region, start, "cycle")]

    # The invader's share of the eigenvector sets the plane on which the new branch is found.
    vector, _ = eigenvectors(monodromy(face.jacobians), 1.0)
    is_invader = ~face.chart.in_face & (abs(vector) > 1e-6)
    absent = np.isin(
        np.arange(len(start.state)), face.chart.varied[~face.chart.in_face & ~is_invader]
    )
    inside = replace(
        whole,
        chart=whole.chart.of(
            region.equations,
            whole.chart.mapping,
            whole.points,
            whole.params,
            whole.chart.units,
            absent,
        ),
    )
    direction = _along_eigenvector(face, vector * np.sign(vector[is_invader][0]))
    count, kept = face.chart.count, np.isin(face.chart.varied, inside.chart.unknown)
    direction = (direction * np.append(0, np.tile(is_invader, count)))[
        np.append(True, np.tile(kept, count))
    ]
    invaded = _beside(ShootingCurve(region, "cycle", inside, inside), unit(direction), START_OFFSET)
    found = [invaded, start_along(region, start, "cycle")]
    came_from_inside = start.arrival and start.arrival.direction[face.chart.absent].any()
    return found[::-1] if came_from_inside else found
