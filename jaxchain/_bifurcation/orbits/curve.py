"""A curve whose points are orbits: what cycles and connections have in common."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Vector, native
from jaxchain._bifurcation.equilibria.curve import DIVERGENCE_FACTOR
from jaxchain._model.structure.switches import timing_of
from jaxchain._model.structure.thresholds import may_switch_on_state
from jaxchain._numerics.arclength.continuation import (
    START_OFFSET,
    ContinuationRun,
    CurveNode,
    StopReason,
    continue_curve,
    node_at,
)
from jaxchain._numerics.arclength.corrector import SLOPE_STEP, TOLERANCE, Solution
from jaxchain._numerics.arclength.curve import (
    ContinuationSettings,
    Curve,
    CurveSample,
    sample,
    unit,
)
from jaxchain._numerics.collocation.mesh import MOST_INTERVALS, Mesh
from jaxchain._numerics.collocation.moving_mesh import with_moving_mesh
from jaxchain._numerics.collocation.problem import (
    REJECT_ABOVE,
    REMESH_ABOVE,
    BoundaryValueProblem,
    CollocationSolution,
)

from .chart import Chart
from .rates import VariationalSolutions

# The amplitude at which a curve stops. Nearer to zero, its equations are too close to singular.
_FLOOR = 4e-3
_DURATION_SCALE = 1.5  # The unit of arclength for the logarithm of the duration.
# Times the floor. A stall at an amplitude below this is put down to its singular zero.
_STALLED_AT_FLOOR = 10
# In scaled units. If the amplitude's zero is predicted this near, the curve has reached it.
_AT_THE_ZERO = 1e-4
# Below this amplitude the mesh stays fixed within a step, so that no step passes over its zero.
_NEARLY_SINGULAR = 0.05
_FAR_FROM_DIVERGING = 1e-3  # Of the greatest state that is allowed.
# The floor is lowered no further, or an amplitude that only tends to zero would never end the run.
_LOWEST_FLOOR = 1e-6
# A mesh this much larger than is needed wastes time, and is coarsened.
_OVERSIZED = 2
_SPARE_INTERVALS = 16
# How much the rounding of a state may be magnified in a Newton step: by the square of the
# amplitude beside a Hopf point, and by the distance at which a connection is cut off.
_ROUNDING_GAIN, _MOST_ROUNDING = 1e6, 1e-3


class OrbitCurveStart(NamedTuple):
    """A curve of orbits, and the first sample from which to continue it."""

    curve: "OrbitCurve"
    first: CurveSample

    @property
    def kind(self) -> str:
        return self.curve.kind


class OrbitCurve(BoundaryValueProblem):
    """A `Curve` of solutions of a boundary-value problem, whose mesh adapts between steps.

    Its first limits are the box's margins, the size of the state, and then each of its
    `amplitudes`. At a zero of those the curve would turn round and retrace itself, through a
    singular point. So it stops at a floor just short of it.
    """

    settings = ContinuationSettings(
        max_step=0.0785398,
        max_steps=3000,
        target_angle=0.16,
        stencil_radius=3e-3,
        location_tol=2e-9,
        tangency_rtol=1e-4,
        tangency_atol=1e-4,
    )
    kind: str
    limits: int
    floors: np.ndarray
    is_periodic = False
    has_slopes = True

    def __init__(self, chart: Chart, mesh: Mesh, extras: int = 0) -> None:
        self.chart, self.mesh, self.box = chart, mesh, chart.region.box
        self.variations, self.scalars = VariationalSolutions(), chart.free.stop + 1 + extras
        self.coordinates = chart.free.stop
        self.first_amplitude = 2 * len(self.box.names) + 1
        # A state may grow in proportion to a parameter.
        growth = (self.box.width / self.box.scale(chart.first_free, chart.first_free)).max(
            initial=1
        )
        usual = np.maximum(chart.widened(chart.size), chart.magnitude)
        self._max_state = DIVERGENCE_FACTOR * growth * np.where(chart.present, usual, np.inf)
        # An error in a logarithm is a relative one already.
        self._greatest_extents = np.where(chart.logs, 2 / chart.unit, np.inf)
        # A centre's least scale, and the unit in which that grows with the orbit.
        self._centre_scales = np.array(
            [np.where(chart.persistent, 1, chart.size), chart.unit * ~chart.logs]
        )
        # In a finer unit, a parameter would show the rounding of a state on an offset.
        self._finest = min(1, chart.rounding / TOLERANCE) * self.box.width
        self.rounding = min(_ROUNDING_GAIN * chart.rounding, _MOST_ROUNDING)
        location_tol = max(self.settings.location_tol, self.rounding * _FLOOR)
        self.settings = self.settings._replace(location_tol=location_tol)

    @abc.abstractmethod
    def amplitudes(self, u: np.ndarray) -> np.ndarray:
        """The measures of the orbit that vanish where the curve ends."""

    def signed_amplitudes(self, u: np.ndarray) -> np.ndarray:
        """The `amplitudes`, with a minus sign if one has passed through zero during the step."""
        return self.amplitudes(u)

    def begin_step(self, u: np.ndarray) -> np.ndarray:
        """Notes where a step begins, and returns the `amplitudes` there."""
        return self.amplitudes(u)

    @abc.abstractmethod
    def measure(self, solved: CollocationSolution, ahead: np.ndarray) -> Any:
        """What `own_tests` needs, at the solution and just ahead; None if it cannot be had."""

    @abc.abstractmethod
    def own_tests(self, solution: Solution) -> np.ndarray:
        """The test functions after the amplitudes: (probe, test)."""

    def derivatives(self, scalars: np.ndarray, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.chart.derivatives(scalars, points, times, self.variations)

    def cuts(self, size: int) -> tuple[int, ...]:
        count, solutions = self.chart.count, self.variations.count
        if not solutions:
            return 0, count
        return 0, count, *(count + (size - count) * (k + 1) // solutions for k in range(solutions))

    def scale(self, u: np.ndarray) -> np.ndarray:
        """For each unknown, a change that counts as large. The profile gets the L2 norm."""
        chart, (scalars, profile) = self.chart, self.split(u)
        scale, free = np.empty(len(u)), chart.free
        _scales(u, self.mesh.weights, self.mesh.rms(profile), self._centre_scales, scale)
        parameters = self.box.scale(scalars[free], chart.first_free)
        scale[free], scale[free.stop] = np.maximum(parameters, self._finest), _DURATION_SCALE
        return scale

    def sizes(self, u: np.ndarray) -> np.ndarray:
        """Each component's standard deviation about its trend, which no shift in time changes."""
        w = self.split(u)[1][:, : self.chart.count]
        w = w - self.mesh.times[:, None] * (w[-1] - w[0])
        return self.mesh.rms(w - self.mesh.weights @ w)

    def profile_refinement(self, u: np.ndarray) -> np.ndarray:
        profile = self.split(u)[1]
        _extents(profile, self._greatest_extents, extents := np.empty(profile.shape[1]))
        return self.mesh.refinement(profile, extents)

    def correct(
        self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, iterations: int = 8
    ) -> Solution | None:
        """The solution on the hyperplane; None if there is none, or the mesh is too coarse."""
        solved = self.newton(guess, normal, scale, iterations)
        if solved is None or self.profile_refinement(solved.u).max() > REJECT_ABOVE:
            return None
        return self.solution_of(solved)

    def solution_of(self, solved: CollocationSolution) -> Solution | None:
        """The solution with its probes and measurements, or None if those cannot be had."""
        ahead = solved.last.u + SLOPE_STEP * solved.tangent
        if (measured := self.measure(solved, ahead)) is None:
            return None
        return Solution(
            np.array([solved.u, solved.u + SLOPE_STEP * solved.tangent, solved.u]),
            measured,
            solved.tangent,
        )

    def tests(self, solution: Solution) -> np.ndarray:
        probes, own, first = solution.probes, self.own_tests(solution), self.first_amplitude
        tests = np.empty((3, first + len(self.floors) + own.shape[1]))
        tests[:, : first - 1] = self.box.margins(probes[:, self.chart.free])
        tests[:, first - 1] = 1 - (size := self._size(probes[0]))
        if size > _FAR_FROM_DIVERGING:
            tests[1, first - 1] = 1 - self._size(probes[1])
        self.fill_mesh_tests(probes[0], tests[0])
        tests[2] = tests[0]
        self.fill_mesh_tests(probes[1], tests[1])
        tests[:, first + len(self.floors) :] = own
        return tests

    def fill_mesh_tests(self, u: np.ndarray, tests: np.ndarray) -> None:
        """Fills in how far the amplitudes are above their floors."""
        tests[self.first_amplitude :][: len(self.floors)] = self.signed_amplitudes(u) - self.floors

    def _size(self, u: np.ndarray) -> float:
        """The orbit's greatest state, as a fraction of what counts as divergence."""
        scalars, profile = self.split(u)
        _extremes(profile, extremes := np.empty((2, profile.shape[1])))
        return abs(self.chart.states(scalars, extremes) / self._max_state).max()

    def without_slopes(self) -> Self:
        curve = self.on(self.mesh)
        curve.has_slopes = False
        return curve

    def node(self, node: CurveNode) -> CurveNode:
        return node

    def adapted(self, here: CurveSample) -> tuple[Curve, CurveSample]:
        """The curve and the sample for the next step, with a new mesh or floors if need be.

        The mesh moves within the step if that lets it be much longer.
        """
        curve = self.on(self.mesh)
        refinement, amplitudes, again = self.refinement(here.u), curve.begin_step(here.u), None
        floors = np.where(amplitudes > 2 * _FLOOR, _FLOOR, self.floors)
        needs_remesh = (
            refinement.max() > REMESH_ABOVE
            or len(self.mesh) > _OVERSIZED * refinement.sum() + _SPARE_INTERVALS
        )
        if needs_remesh and refinement.sum() < MOST_INTERVALS:
            moved, vectors = self.remeshed(self.mesh.adapted(refinement), here.u, here.tangent)
            again = moved.with_floors(floors, *vectors)
        elif (floors != self.floors).any():
            again = self.with_floors(floors, here.u, here.tangent)
        curve, here = again or (curve, here)
        may_move = amplitudes.min() > _NEARLY_SINGULAR and self.may_move_mesh
        return (with_moving_mesh(curve, here) if may_move else None) or (curve, here)

    @property
    def may_move_mesh(self) -> bool:
        return not (self.may_be_non_smooth or self.chart.has_breaks)

    @property
    def may_be_non_smooth(self) -> bool:
        """Whether the field may have a corner or a jump, other than at the mesh's breaks."""
        field = self.chart.region.field
        if field.may_be_non_smooth and self.chart.is_forced:
            return may_switch_on_state(field) or timing_of(field).is_opaque
        return field.may_be_non_smooth

    def with_floors(
        self, floors: np.ndarray, u: np.ndarray, tangent: np.ndarray
    ) -> tuple[Self, CurveSample] | None:
        """The curve with other floors, and its sample at `u`; None if the corrector fails."""
        curve, scale = self.on(self.mesh), self.scale(u)
        curve.floors = floors
        curve.begin_step(u)
        again = sample(curve, u, unit(tangent / scale), scale, 12)
        return None if again is None else (curve, again)

    def continue_from(
        self, first: CurveSample, until: Callable[[list[CurveNode]], bool] | None = None
    ) -> ContinuationRun:
        """The run one way, until the curve ends.

        An amplitude may dip below its floor with its zero far off. The floor is then lowered.
        """
        curve, nodes = self, list[CurveNode]()
        while True:
            run = continue_curve(curve, first, until and (lambda more: until(nodes + more)))
            nodes.extend(run.nodes)
            if run.stop is StopReason.STALLED:  # Rounding may stop it short of a floor.
                last = nodes[-1] if nodes else node_at(curve, first)
                amplitudes = cast(Self, last.curve).amplitudes(last.u)
                if amplitudes.min() < _STALLED_AT_FLOOR * _FLOOR:
                    limit = self.first_amplitude + int(amplitudes.argmin())
                    return ContinuationRun(nodes, StopReason.LIMIT, limit, run.unlocated)
            index = -1 if run.limit is None else run.limit - self.first_amplitude
            if not (run.nodes and 0 <= index < len(self.floors)):
                break
            last = run.nodes[-1]
            curve = cast(Self, last.curve)
            shift = curve._step_to_zero(last, index) / curve.scale(last.u)
            floors = curve.floors / np.where(np.arange(len(self.floors)) == index, 4, 1)
            is_near = (
                abs(shift[: self.coordinates]).max() < _AT_THE_ZERO or floors[index] < _LOWEST_FLOOR
            )
            if is_near or not (again := curve.with_floors(floors, last.u, last.tangent)):
                break
            curve, first = again
        return run._replace(nodes=nodes)

    def spread(self, nodes: list[CurveNode], growth: float) -> float:
        """The scaled range of the free parameters while the duration last grew by this factor.

        It is infinite unless the duration has grown so much.
        """
        free, last = self.chart.free, nodes[-1].u
        least, now = math.log(growth), last[free.stop]
        for index in range(len(nodes) - 2, -1, -1):
            if abs(shorter := now - nodes[index].u[free.stop]) > least:
                if shorter < 0:
                    break
                values = np.array([node.u[free] for node in nodes[index:]])
                low, high = values.min(axis=0), values.max(axis=0)
                scale = self.box.scale(high, self.chart.first_free)
                return float(((high - low) / scale).max())
        return np.inf

    def _step_to_zero(self, node: CurveNode, index: int) -> np.ndarray:
        """The change in the unknowns from a node to where one of the amplitudes vanishes.

        The coordinates are even functions of an amplitude, which allows this extrapolation.
        """
        here, ahead = (
            self.amplitudes(node.u + step * node.tangent)[index] for step in (0, SLOPE_STEP)
        )
        return -node.tangent * here * SLOPE_STEP / (2 * (ahead - here))

    def set_floors(self, u: np.ndarray) -> None:
        self.floors = np.minimum(_FLOOR, self.amplitudes(u) / 2)

    def start_near(
        self, guess: np.ndarray, direction: np.ndarray | None = None
    ) -> OrbitCurveStart | None:
        """A start just beside a solution and inside the limits, or None.

        The backward run then finds the solution again if it is special, or on a bound. With no
        `direction`, the guess is as good as a solution, which may be singular.
        """
        if direction is None:
            curve, u, direction = self, guess, self.tangent_at(guess)
        elif found := self.solve_adaptively(guess, direction):
            curve, (u, direction, _) = found
        else:
            return None
        if direction is None:
            return None
        curve.set_floors(u)
        scale = curve.scale(u)
        unit_direction = unit(direction / scale)
        for side in (1, -1):
            offset_guess = u + side * START_OFFSET * unit_direction * scale
            if (found := curve.solve_adaptively(offset_guess, direction)) is None:
                continue
            (beside, solved), own = found, found[0].scale(found[1].u)
            first = sample(beside, solved.u, solved.tangent / own, own)
            if first is not None and (first.value[: self.limits] > 0).all():
                return OrbitCurveStart(beside, first)
        return None

    def tangent_at(self, u: np.ndarray) -> np.ndarray | None:
        """A tangent to the curve at `u`, or None where the equations are singular."""
        normal = 0.1 * np.cos(np.arange(len(u)) ** 2)  # Not even a fold lies in this plane.
        normal[self.chart.free] += 1
        if (here := self.linearised(u)) is None:
            return None
        plane = self.arclength_condition(normal / self.scale(u))
        try:
            return here.linear.solve(*self.conditions(u)(u), plane, tangent=True)[1]
        except np.linalg.LinAlgError:
            return None

    def where(self, u: np.ndarray) -> str:
        return self.box.where(self.chart.params(u))

    def where_it_vanishes(self, node: CurveNode, limit: int) -> str:
        """The parameters at which an amplitude vanishes, as text, rounded to their accuracy."""
        free, index = node.u[self.chart.free], limit - self.first_amplitude
        change = self._step_to_zero(node, index)[self.chart.free]
        size = self.amplitudes(node.u)[index]
        # The change goes as the square of the amplitude, unless rounding has spoilt the tangent.
        if abs(change / self.box.scale(free, self.chart.first_free)).max() < size:
            free = free + change
        step = 10 ** np.floor(np.log10(1e-7 * self.box.scale(free, self.chart.first_free)))
        return self.box.where(
            self.chart.params(
                np.append(node.u[: self.chart.count], np.round(free / step) * step + 0.0)
            )
        )

    def snapped(self, node: CurveNode) -> np.ndarray:
        """The node's unknowns, exactly on any bound that it has reached."""
        u = node.u.copy()
        if node.event and node.event.crossing:
            self.box.snap(u[self.chart.free], node.event.tests)
        return u


@native
def _scales(u: Vector, weights: Vector, rms: Vector, centres: Matrix, scale: Vector) -> None:
    """Fills in the scales of the centres and the profile, and 4 or more for the other scalars."""
    size, count, largest = len(rms), centres.shape[1], 1.0
    scalars, sizes = len(u) - size * len(weights), np.empty(size)
    for k in range(scalars):
        scale[k] = max(abs(u[k]), 4.0)
    for i in range(count):
        sizes[i] = max(1.0, 2 * rms[i])
        scale[i] = max(abs(u[i]), max(centres[0, i], centres[1, i] * rms[i]))
    for i in range(count, size):
        largest = max(largest, 2 * rms[i])
    for i in range(count, size):
        sizes[i] = 4 * largest
    for point in range(len(weights)):
        factor = 1 / np.sqrt(weights[max(point, 1)])
        for i in range(size):
            scale[scalars + point * size + i] = factor * sizes[i]


@native
def _extremes(profile: Matrix, found: Matrix) -> None:
    """Fills in each column's least and greatest value."""
    for i in range(profile.shape[1]):
        low, high = np.inf, -np.inf
        for point in range(len(profile)):
            low, high = min(low, profile[point, i]), max(high, profile[point, i])
        found[0, i], found[1, i] = low, high


@native
def _extents(profile: Matrix, greatest: Vector, extents: Vector) -> None:
    """Fills in what each column's error is measured against: half its range, within limits; and for
    the variational solutions, their largest value."""
    extremes, count, widest, largest = np.empty((2, len(extents))), len(greatest), 0.0, 0.0
    _extremes(profile, extremes)
    for i in range(count):
        widest = max(widest, (extremes[1, i] - extremes[0, i]) / 2)
    for i in range(count, len(extents)):
        largest = max(largest, max(extremes[1, i], -extremes[0, i]))
    for i in range(count):
        least = max(1e-3 * widest, 1e-7)
        extents[i] = min(greatest[i], max(least, (extremes[1, i] - extremes[0, i]) / 2))
    for i in range(count, len(extents)):
        extents[i] = largest
