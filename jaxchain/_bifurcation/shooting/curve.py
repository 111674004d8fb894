"""A curve of periodic orbits of a return map, or of their bifurcations."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxchain._bifurcation.cycles.coefficients import LeadingCoefficient
from jaxchain._bifurcation.cycles.detection import (
    names_of_tests,
    on_angle,
    on_coefficient,
    on_multipliers,
    without_critical,
)
from jaxchain._bifurcation.cycles.floquet import Floquet
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.orbit import Orbit
from jaxchain._integrate.observer import Observer
from jaxchain._numerics.arclength.corrector import Corrector, Solution
from jaxchain._numerics.arclength.curve import (
    ContinuationSettings,
    CurveSample,
    sample,
    sample_of,
    unit,
)

from .chart import monodromy
from .coefficients import NAMES, coefficient_at
from .multipliers import condition, critical, eigenvalues_of, floquet_of
from .orbits import furthest_phase
from .periodic_orbit import PeriodicOrbit
from .return_maps import Section, Strobe

_DIFFERENCE = 1e-5  # In units, for the derivatives that only Newton's method needs.
_RUNAWAY = 1e6  # In the first orbit's units.
_SHORTEST = 1e-3  # Of the first period.
_NEARLY_HALVED = 0.1  # In units.
_DEEPEST = 7  # In e-foldings: a dip that is deeper lengthens the steps no further.
_RESCALED = 2  # The factor by which a unit may be out of date.
_CROWDED = 0.4  # Of the most that is possible: the least distance of a section from a break.
_ALIGNED = 0.8  # The least cosine between the flow and a section's normal.
LIMITS = "runaway", "period-halving", "resonance", "chattering"
"""Those after the box's margins, and before the populations."""


class Measured(NamedTuple):
    """At one probe. `others` are the multipliers that the curve does not keep on the circle."""

    others: Floquet
    multiplier: complex | None
    coefficient: float
    vector: np.ndarray | None
    halfway: np.ndarray
    points: np.ndarray


@dataclass(frozen=True)
class ShootingCurve:
    """A `Curve` whose unknowns are the free parameters, and then those of the orbit's chart.

    `kind` is named as for a cycle. The multiplier that it keeps on the circle may be `transverse`.
    """

    region: Region
    kind: str
    near: PeriodicOrbit  # An orbit of the curve, in the present chart.
    first: PeriodicOrbit
    transverse: bool = False
    vector: np.ndarray | None = None  # A fold's eigenvector, to which the next is oriented.
    half: np.ndarray | None = None  # The direction in which a doubled orbit's halves differ.
    orbits: dict[bytes, Orbit | None] = field(default_factory=dict, init=False)

    @property
    def coordinates(self) -> int:
        return len(self.region.box.names)

    @property
    def populations(self) -> np.ndarray:
        """The components that must not fall below zero."""
        chart, equations = self.near.chart, self.region.equations
        is_bounded = equations.model.positive and not self.region.negative
        moves = ~equations.conserved.counters & ~np.isin(
            np.arange(len(equations.state)), chart.absent
        )
        return np.flatnonzero(moves & is_bounded)

    @property
    def first_population(self) -> int:
        return 2 * self.coordinates + len(LIMITS)

    @property
    def limits(self) -> int:
        return self.first_population + len(self.populations)

    @property
    def settings(self) -> ContinuationSettings:
        found = ContinuationSettings(first_population=self.first_population, max_steps=2000)
        if self.region.equations.model.discrete:
            return found._replace(same_position=1e-6)
        return found._replace(location_tol=1e-9, same_position=1e-5)

    def names_of_tests(self, measured: Measured) -> list[str]:
        """What each test after the limits watches."""
        names = names_of_tests(measured.others, self.kind)
        return [name for name in names if name != "coefficient" or self._has_coefficient]

    @property
    def _has_coefficient(self) -> bool:
        return self.kind in NAMES and not self.transverse

    def u_of(self, orbit: PeriodicOrbit) -> np.ndarray:
        return np.append(orbit.params[self.region.box.columns], orbit.unknowns)

    def orbit_at(self, u: np.ndarray) -> PeriodicOrbit:
        [unknowns], [params] = self._split(u[None])
        return self.near.at(unknowns, params)

    def whole_at(self, u: np.ndarray) -> Orbit | None:
        if u.tobytes() not in self.orbits:
            self.orbits[u.tobytes()] = self.orbit_at(u).whole()
        return self.orbits[u.tobytes()]

    def _split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        params = np.tile(self.near.params, (len(rows), 1))
        params[:, self.region.box.columns] = rows[:, : self.coordinates]
        return rows[:, self.coordinates :].reshape(len(rows), *self.near.unknowns.shape), params

    def scale(self, u: np.ndarray) -> np.ndarray:
        chart, box = self.near.chart, self.region.box
        of_params = box.scale(u[: self.coordinates], self.first.params[box.columns])
        # A population's dips may deepen by many decades, so they take longer steps.
        depths = np.log(self.first.sizes / chart.units).clip(0, _DEEPEST)
        units = chart.units * (1 + depths) * chart.count**0.5
        return np.append(of_params, units[:, chart.unknown])

    def sizes(self, u: np.ndarray) -> np.ndarray:
        equations, orbit = self.region.equations, self.whole_at(u)
        if orbit is None:
            return np.full(1, np.nan)
        points = orbit.iterates[1:] if orbit.is_discrete else orbit.states[:1]
        turns = equations.full_turns(self.near.params)[equations.angles]
        phases = np.exp(2j * np.pi * points[:, equations.angles] / turns).mean(axis=0)
        others = orbit.extremes[:, ~(equations.angles | equations.conserved.counters)]
        return np.concatenate([others.ravel(), phases.real, phases.imag, [orbit.duration]])

    def correct(
        self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, iterations: int = 8
    ) -> Solution | None:
        return Corrector(self)(guess, normal, scale, iterations)

    @np.errstate(all="ignore")
    def linearised(self, both: np.ndarray) -> np.ndarray:
        """Each parameter is moved both ways; and for a condition, each entry of every point."""
        u, chart, count = both[0], self.near.chart, self.coordinates
        size, has_condition = len(chart.unknown), self.kind != "cycle"
        steps = _DIFFERENCE * self.scale(u)
        changes = np.zeros((count + size * has_condition, len(u)))
        changes[np.arange(count), np.arange(count)] = steps[:count]
        for entry in range(size * has_condition):
            changes[count + entry, count + entry :: size] = steps[count + entry :: size]
        gaps, jacobians, _ = chart.linearised(
            *self._split(np.vstack([u, u + changes, u - changes]))
        )
        up, down = np.split(gaps[1:].reshape(2 * len(changes), -1), 2)
        slopes = (up - down)[:count].T / (2 * steps[:count])
        table = np.column_stack([gaps[0].ravel(), slopes, chart.matrix(jacobians[0])])
        table /= np.roll(chart.units[:, chart.unknown], -1, axis=0).reshape(-1, 1)
        return (
            np.vstack([table, self._condition(chart.in_units(jacobians), steps)])
            if has_condition
            else table
        )

    def _condition(self, jacobians: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Its row of the table, from the Jacobians of the copies in `linearised`."""
        chart, count, own = self.near.chart, self.coordinates, jacobians[0]
        before, after = [np.eye(own.shape[1])], [np.eye(own.shape[1])]
        for first, last in zip(own[:-1], own[:0:-1], strict=True):
            before, after = [*before, first @ before[-1]], [after[0] @ last, *after]
        moved = jacobians[1:].reshape(2, -1, *own.shape)
        # One point at a time is moved, with the others' Jacobians as they are.
        by_entry = (np.array(after) @ moved[:, count:] @ np.array(before)).swapaxes(1, 2)
        shape = 2, -1, *own.shape[1:]
        matrices = np.concatenate([monodromy(moved[:, :count]), by_entry.reshape(shape)], axis=1)
        matrices = np.concatenate([monodromy(own)[None], *matrices])
        values = condition(self.kind, eigenvalues_of(chart, matrices, transverse=self.transverse))
        up, down = np.split(values[1:], 2)
        row = np.append(values[0], (up - down) / (2 * steps))
        return row / np.linalg.norm(row[1:] * steps / _DIFFERENCE)

    def measure(self, probes: np.ndarray) -> list[Measured] | None:
        chart, (unknowns, params) = self.near.chart, self._split(probes)
        _, jacobians, halfway = chart.linearised(unknowns, params)
        jacobians, points = chart.in_units(jacobians), chart.points(unknowns, params)
        if not np.isfinite(matrices := monodromy(jacobians)).all():
            return None
        found, vector = list[Measured](), self.vector
        for k, matrix in enumerate(matrices):
            others, multiplier, value = floquet_of(chart, matrix), None, np.nan
            if self.kind != "cycle":
                multiplier = critical(
                    self.kind, np.exp(others.transverse if self.transverse else others.in_face)
                )
                others = without_critical(others, multiplier, transverse=self.transverse)
            if multiplier is not None and self._has_coefficient:
                given = unknowns[k], params[k], jacobians[k], self.kind, multiplier
                value, vector = coefficient_at(chart, *given, vector)
            apart = halfway[k] / chart.units[0, chart.unknown]
            found.append(Measured(others, multiplier, value, vector, apart, points[k]))
        return found

    def tests(self, solution: Solution) -> np.ndarray | None:
        if solution.measured is None:
            return None
        return np.array([*map(self._tests, solution.probes, solution.measured)])

    def _tests(self, u: np.ndarray, at: Measured) -> list[float]:
        chart, first = self.near.chart, self.first
        size = len(self.region.equations.state)
        distance = abs(at.points[0] - first.points[0])[:size] / first.sizes[:size]
        cosine = at.multiplier.real if self.kind == "torus" and at.multiplier is not None else 0
        found = [
            *self.region.box.margins(u[: self.coordinates]),
            1 - distance[~self.region.equations.conserved.counters].max() / _RUNAWAY,
            1 if self.half is None else at.halfway @ self.half,
            1 - cosine**2,
            at.points[0, -1] / first.points[0, -1] - _SHORTEST if chart.mapping.extra else 1,
            *(at.points[0] / chart.units[0])[self.populations],
            *on_multipliers(at.others),
        ]
        if self._has_coefficient:
            coefficient = LeadingCoefficient({}, at.coefficient, 0)
            found.append(
                np.arcsinh(on_coefficient(coefficient, self.kind, at.others.in_face, 0)[0])
            )
        if self.kind == "torus":  # The limit above takes the place of the first.
            found += [np.nan, *on_angle(np.arccos(np.clip(cosine, -1, 1)))[1:]]
        return found

    def without_slopes(self) -> "ShootingCurve":
        return self

    def node(self, node: Any) -> Any:
        return node

    def oriented(self, here: CurveSample) -> "tuple[ShootingCurve, CurveSample]":
        """The curve whose tests have their signs from this sample."""
        at, chart = here.solution.measured[0], self.near.chart
        may_halve = chart.count % 2 == 0 or chart.mapping.extra
        is_near = may_halve and 0 < np.linalg.norm(at.halfway) < _NEARLY_HALVED
        curve = replace(self, vector=at.vector, half=unit(at.halfway) if is_near else None)
        curve.orbits.update(self.orbits)
        found = sample_of(curve, here.solution)
        assert found
        return curve, found if found.tangent @ here.tangent > 0 else found.reversed()

    def adapted(self, here: CurveSample) -> "tuple[ShootingCurve, CurveSample]":
        """With new units where the orbit has changed in size, and a new section where the old one
        is nearing a jump or a tangency."""
        orbit, whole = self.orbit_at(here.u), self.whole_at(here.u)
        if whole is None:
            return self.oriented(here)
        shift = self._shift(orbit, whole)
        tangent = self.orbit_at(here.u + _DIFFERENCE * here.tangent)
        beside = [tangent, *self._along_vector(orbit, here.solution.measured[0].vector)]
        new, *beside = _shifted([orbit, *beside], shift, whole)
        ratios = new.chart.units / orbit.chart.units
        if (
            not shift
            and self._is_aligned(orbit, new)
            and (abs(np.log(ratios)) < np.log(_RESCALED)).all()
        ):
            return self.oriented(here)
        new = replace(
            new, chart=replace(self.near.chart, mapping=new.chart.mapping, units=new.chart.units)
        )
        beside = [replace(each, chart=new.chart) for each in beside]
        vector = None
        if len(beside) > 1:
            vector = (beside[1].unknowns - new.unknowns)[0] / new.chart.units[0, new.chart.unknown]
        curve = replace(self, near=new, vector=vector, half=None)
        u, scale = curve.u_of(new), curve.scale(curve.u_of(new))
        direction = unit((curve.u_of(beside[0]) - u) / scale)
        found = sample(curve, u, direction, scale) if np.isfinite(direction).all() else None
        return curve.oriented(found) if found else self.oriented(here)

    def _along_vector(self, orbit: PeriodicOrbit, vector: np.ndarray | None) -> list[PeriodicOrbit]:
        if vector is None or self.kind != "cycle-fold":
            return []
        change = _DIFFERENCE * vector * orbit.chart.units[0, orbit.chart.unknown]
        return [orbit.at(orbit.unknowns + change, orbit.params)]

    def _shift(self, orbit: PeriodicOrbit, whole: Orbit) -> float:
        """The fraction of a return by which the section should move on."""
        mapping, count = orbit.chart.mapping, orbit.chart.count
        if whole.is_discrete or not len(breaks := whole.breaks * count):
            return 0.0
        phase = mapping.phase if isinstance(mapping, Strobe) else whole.section
        best, room = furthest_phase(breaks)
        nearest = abs((breaks - phase + 0.5) % 1 - 0.5).min()
        return 0.0 if nearest > _CROWDED * room else (best - phase) % 1

    def _is_aligned(self, old: PeriodicOrbit, new: PeriodicOrbit) -> bool:
        one, other = old.chart.mapping, new.chart.mapping
        if not (isinstance(one, Section) and isinstance(other, Section)):
            return True
        units = old.chart.units[0, :-1]
        return bool(unit(one.normal * units) @ unit(other.normal * units) > _ALIGNED)


def _shifted(orbits: list[PeriodicOrbit], shift: float, whole: Orbit) -> list[PeriodicOrbit]:
    """The orbits at a section that is so much of a return later. The first is in a new chart."""
    chart, mapping = orbits[0].chart, orbits[0].chart.mapping
    equations, count, size = chart.equations, chart.count, len(chart.equations.state)
    points, phase = np.array([each.points for each in orbits]), getattr(mapping, "phase", 0.0)
    if shift and isinstance(mapping, Strobe | Section):
        params = np.array([each.params for each in orbits]).repeat(count, axis=0)
        spans = np.array([each.period / count for each in orbits]).repeat(count)
        since = (np.tile(np.arange(count), len(orbits)) + phase) * spans
        members = mapping.flow.members(
            points[:, :, :size].reshape(-1, size), params, since, shift * spans
        )
        states, _ = mapping.flow.sweep.integrate(Observer(), members, np.ones(1))
        points[:, :, :size] = states.reshape(len(orbits), count, size)
        turned, phase = divmod(phase + shift, 1)
        points = np.roll(points, int(turned), axis=1)
    first, states = orbits[0], points[0, :, :size]
    if not np.isfinite(points).all():
        return orbits
    new = PeriodicOrbit.through(
        equations, first.params, states, whole.extremes, phase=phase, period=first.period
    )
    return [
        new,
        *(replace(each, points=own) for each, own in zip(orbits[1:], points[1:], strict=True)),
    ]
