"""A periodic orbit as points of a return map: from a guess, from a whole orbit, and as a record."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from jaxchain._bifurcation.cycles.detection import ON_THE_CIRCLE
from jaxchain._bifurcation.results.orbit import Orbit
from jaxchain._bifurcation.results.point_record import Arrival, PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._bifurcation.spectrum import by_multipliers
from jaxchain._model.equations import Equations
from jaxchain._model.structure.siphons import mask_of, siphons_of
from jaxchain._util.cache import Cache
from jaxchain._util.flags import EquilibriumType

from .chart import Chart, monodromy
from .coefficients import NAMES, coefficient_at
from .multipliers import critical, eigenvalues_of, resolved
from .orbits import furthest_phase, orbit_of_flow
from .return_maps import Flow, Iterate, ReturnMap, Section, Strobe

_ITERATIONS, _CONVERGED, _STALLED = 30, 1e-12, 1e-9  # The last two are steps, in units.
_LONGEST_STEP = 0.3  # In units.
_LEAST_SHARE = 1e-200  # Of a population's greatest value.
_flows = Cache[Flow](8)


def flow_of(equations: Equations) -> Flow:
    return _flows.get(equations, lambda: Flow(equations))


@dataclass(frozen=True)
class PeriodicOrbit:
    """The whole `points` (point, entry) of an orbit, or of a guess at one, in a chart."""

    chart: Chart
    points: np.ndarray
    params: np.ndarray

    @classmethod
    def through(
        cls,
        equations: Equations,
        params: np.ndarray,
        states: np.ndarray,
        extremes: np.ndarray,
        *,
        phase: float = 0.0,
        period: float = np.nan,
    ) -> "PeriodicOrbit":
        """`states` are a map's points, or a forced flow's at this `phase`, or the one state of an
        autonomous flow with this `period`. `extremes` (2, component) are those of the orbit."""
        units, absent = _units(equations, states, extremes), np.zeros(states.shape[1], bool)
        mapping: ReturnMap
        if next_state := equations.trace.next_state:
            mapping = Iterate(next_state, equations.own_layout.parameter_count)
        elif equations.is_forced:
            mapping = Strobe(flow_of(equations), equations, phase)
        else:
            plane = Section(flow_of(equations), equations, states[0], states[0])
            mapping = plane.through(
                states[0], params, np.fmax(np.ptp(extremes, axis=0), 1e-3 * units[0])
            )
            states, units = (np.column_stack([each, [period]]) for each in (states, units))
        return cls(Chart.of(equations, mapping, states, params, units, absent), states, params)

    @classmethod
    def of_orbit(
        cls, equations: Equations, params: np.ndarray, orbit: Orbit, turns: int = 1
    ) -> "PeriodicOrbit":
        """The same from so many `turns` of a whole orbit, with no species absent."""
        if orbit.is_discrete:
            phase, states = 0.0, orbit.iterates[:-1]
        else:
            count = max(orbit.periods, 1)
            phase = furthest_phase(orbit.breaks * count)[0]
            states = orbit.at((np.arange(count) + phase) / count)
        if orbit.is_discrete or orbit.periods:
            states = np.vstack([states + turn * orbit.gain for turn in range(turns)])
        period = turns * orbit.duration
        return cls.through(equations, params, states, orbit.extremes, phase=phase, period=period)

    def on_its_face(self, *others: np.ndarray) -> "PeriodicOrbit":
        """With the species absent that are zero, and stay so at these `others` parameters too."""
        chart, size = self.chart, len(self.chart.equations.state)
        absent = ~self.points[:, :size].any(axis=0) & ~chart.equations.conserved.counters
        if not absent.any():
            return self
        params = np.array([self.params, *others])
        while absent.any():
            moved = self.points + 1e-3 * chart.units * np.pad(~absent, (0, chart.mapping.extra))
            images = chart.images(np.array([moved] * len(params)), params).states[:, :, :size]
            if not (leaves := absent & (abs(images) > 0).any(axis=(0, 1))).any():
                break
            absent &= ~leaves
        given = chart.equations, chart.mapping, self.points, self.params, chart.units, absent
        return replace(self, chart=Chart.of(*given))

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """Of each entry, whatever the depth of its dips."""
        extra = (0, self.chart.mapping.extra)
        return np.maximum(self.chart.units.max(axis=0), np.pad(self.chart.equations.size, extra))

    @property
    def unknowns(self) -> np.ndarray:
        return self.points[:, self.chart.unknown]

    @functools.cached_property
    def jacobians(self) -> np.ndarray:
        """Those of the map at each point, in units."""
        [found] = self.chart.linearised(self.unknowns[None], self.params[None]).jacobians
        return self.chart.in_units(found)

    def at(self, unknowns: np.ndarray, params: np.ndarray) -> "PeriodicOrbit":
        return PeriodicOrbit(self.chart, self.chart.points(unknowns[None], params[None])[0], params)

    def converged(self) -> "PeriodicOrbit | None":
        """The orbit that Newton's method finds from this guess, if it does."""
        chart, unknowns, last = self.chart, self.unknowns, np.inf
        units = chart.units[:, chart.unknown]
        for _ in range(_ITERATIONS):
            [gaps], [jacobians], _ = chart.linearised(unknowns[None], self.params[None])
            matrix = chart.matrix(chart.in_units(jacobians))
            if not (np.isfinite(matrix).all() and np.isfinite(gaps).all()):
                return None
            scaled = (gaps / np.roll(units, -1, axis=0)).ravel()
            step = np.linalg.lstsq(matrix, -scaled, rcond=1e-13)[0].reshape(units.shape)
            size = max(abs(step).max(initial=0), abs(scaled).max(initial=0))
            if size < _CONVERGED or last / 2 < size < _STALLED:
                return self.at(unknowns + step * units, self.params)
            unknowns, last = unknowns + step * units * min(1, _LONGEST_STEP / size), size
        return None

    @property
    def period(self) -> float:
        chart = self.chart
        if isinstance(chart.mapping, Strobe):
            return chart.count * float(chart.equations.forcing_period(self.params))
        return float(self.points[0, -1]) if chart.mapping.extra else float(chart.count)

    def whole(self) -> Orbit | None:
        """The whole orbit, or None if its run fails."""
        equations, mapping, count = self.chart.equations, self.chart.mapping, self.chart.count
        if isinstance(mapping, Strobe | Section):
            since = mapping.phase / count * self.period if isinstance(mapping, Strobe) else 0.0
            given = mapping.flow, self.points[0, : len(equations.state)], self.params, since
            orbit = orbit_of_flow(*given, self.period, is_forced=equations.is_forced)
            if orbit is None:
                return None
            counters = equations.conserved.counters & ~np.array(
                equations.conserved.matrix(self.params)
            ).any(axis=0)
            orbit.states += counters * (equations.state - orbit.states[0])
        else:
            [images] = self.chart.images(self.points[None], self.params[None]).states
            # Angles and counters keep what they gain.
            gains = (images - np.roll(self.points, -1, axis=0)) * (
                equations.angles | equations.conserved.counters
            )
            orbit = Orbit.of_a_map(
                np.vstack(
                    [self.points[:1], np.roll(self.points, -1, axis=0) + gains.cumsum(axis=0)]
                )
            )
        if equations.is_forced:
            orbit.periods = round(orbit.duration / equations.forcing_period(self.params))
        turns = equations.full_turns(self.params)
        winding = np.round(
            (orbit.states[-1] - orbit.states[0]) / np.where(turns > 0, turns, np.inf)
        )
        orbit.winding = winding.astype(int) if winding.any() else None
        return orbit

    def record(
        self, source: Source, kind: str, orbit: Orbit, arrival: Arrival | None = None
    ) -> PointRecord:
        """`kind` is named as for a cycle."""
        chart, equations = self.chart, self.chart.equations
        matrix = monodromy(self.jacobians)
        parts = [resolved(chart, matrix, transverse=side) for side in (False, True)]
        counted = np.concatenate(parts)
        stable, unstable, type_ = by_multipliers(
            counted[None], _critical_among(kind, counted)[None]
        )
        multipliers = np.append(counted, np.ones(len(equations.state) - len(counted)))
        order = np.lexsort([-multipliers.imag, -abs(multipliers)])
        is_transverse = (order >= len(parts[0])) & (order < len(counted))
        eigenvalues = multipliers[order]
        if not orbit.is_discrete:
            with np.errstate(divide="ignore"):
                eigenvalues = (
                    np.log(abs(eigenvalues)) / orbit.duration
                    + 1j * np.angle(eigenvalues) / orbit.duration
                )
        return PointRecord(
            chart.own_kind(kind),
            orbit.states[0] + 0.0,
            eigenvalues,
            (),
            bool(stable[0]),
            int(unstable[0]),
            EquilibriumType(type_[0]).text,
            self.params,
            source,
            arrival and arrival._replace(kind=chart.own_kind(arrival.kind)),
            self._coefficients(kind, parts),
            replace(orbit, transverse=is_transverse),
        )

    def _coefficients(self, kind: str, parts: list[np.ndarray]) -> dict[str, float]:
        """Rates in the unit of time, for an eigenvector of length 1."""
        chart, jacobians, found = self.chart, self.jacobians, dict[str, float]()
        if None in ON_THE_CIRCLE.get(kind, ()) and len(every := np.concatenate(parts)) > 1:
            found["angle"] = float(np.angle(critical("torus", every)))
        if kind not in NAMES:
            return found
        [inside] = eigenvalues_of(chart, monodromy(jacobians)[None], transverse=False)
        multiplier = critical(kind, np.concatenate(parts))
        if is_transverse(kind, *parts) or not np.isfinite(inside).all():
            return found | {NAMES[kind]: np.nan}
        value, vector = coefficient_at(
            chart, self.unknowns, self.params, jacobians, kind, multiplier
        )
        whole = np.zeros(len(chart.varied), complex)
        whole[chart.in_face] = vector * chart.units[0, chart.unknown]
        whole = (chart.directions(self.params[None])[0] @ whole)[: len(chart.equations.state)]
        length = np.linalg.norm(whole)
        sign = np.sign(whole[abs(whole).argmax()].real)
        return found | {
            NAMES[kind]: float(
                value / self.period / (sign * length if kind == "cycle-fold" else length**2)
            )
        }


def is_transverse(kind: str, in_face: np.ndarray, transverse: np.ndarray) -> bool:
    """Whether the multiplier that is critical at this kind of point is an absent species'."""
    if len(transverse) < 1 + (kind == "torus") or len(in_face) < 1 + (kind == "torus"):
        return len(transverse) >= 1 + (kind == "torus")
    value = critical(kind, np.concatenate([in_face, transverse]))
    return bool(abs(transverse - value).min() <= abs(in_face - value).min())


def _critical_among(kind: str, multipliers: np.ndarray) -> np.ndarray:
    """The mask of those that a point of this kind has on the circle."""
    count = sum(2 if value is None else 1 for value in ON_THE_CIRCLE.get(kind, ()))
    return np.isin(np.arange(len(multipliers)), abs(abs(multipliers) - 1).argsort()[:count])


def _units(equations: Equations, states: np.ndarray, extremes: np.ndarray) -> np.ndarray:
    """Those of each point. A population that is rare at one has a unit that is as much smaller."""
    (low, high), frame = extremes, equations.frame_at(states[0])
    units = np.maximum(frame.scale(extremes).max(axis=0), high - low)
    units = np.where(equations.angles, equations.full_turns(equations.params) / 2, units)
    is_population = mask_of(sum(siphons_of(equations.trace).minimal, ()), states[0])
    is_rare = is_population & (states > 0) & (low >= 0) & (high > 0) & ~equations.angles
    shares = np.clip(states / np.where(high > 0, high, 1), _LEAST_SHARE, 1)
    return units * np.where(is_rare & (low > 0), shares, 1)
