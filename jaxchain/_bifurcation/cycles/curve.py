"""One curve of cycles as continuation sees it: its mesh, its limits and its test functions."""

import cmath
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Stack, Vector, native
from jaxchain._bifurcation.orbits.chart import Chart, VariationalSolutions
from jaxchain._bifurcation.orbits.curve import OrbitCurve
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.orbit import multipliers_of
from jaxchain._numerics.arclength.corrector import SLOPE_STEP, Solution
from jaxchain._numerics.arclength.curve import dot, norm
from jaxchain._numerics.collocation.mesh import STAGES, Mesh
from jaxchain._numerics.collocation.problem import (
    REJECT_ABOVE,
    CollocationSolution,
    Conditions,
    LinearisedProblem,
    finite_or_zero,
)
from jaxchain._numerics.francis import quick_eigenvalues

from .conditions import CRITICAL, CycleConditions
from .coordinates import coordinates_for
from .floquet import Floquet, floquet_eigenfunction, floquet_of

# The products of the multipliers are used as they are up to this size, and compressed beyond.
_LINEAR = 1e5
_ACCURATE = 1e-7  # An error in the multipliers' logarithms that is worth no more work.
_MAX_GROWTH = 5  # In e-foldings, for each direction across the flow within one interval.
# On a curve of bifurcations, a solution with no multiplier this near its critical value is
# spurious.
_IS_CRITICAL = 1e-3
# From a multiplier further off, inverse iteration gives no useful first eigenfunction.
_NEARLY_CRITICAL = 0.3
_MAX_NOISE = 1e-6  # The most of a test that is put down to noise. More would hide a crossing.
# Rounds of quartering, and the most intervals that they may lead to. A few corners stay far below
# that size, and a Jacobian that is rough everywhere would quadruple the mesh in every round.
_MAX_QUARTERINGS, _MAX_MESH_GROWTH, _SPARE_INTERVALS = 12, 4, 200
_UNDERFLOWED = 1e-280  # Near the least float, a run or a stored orbit may have held a value up.
ROUGH_ITERATIONS = 12
"""Newton's iterations for an orbit with corners or near stops, where convergence is slower."""


class _Departures(NamedTuple):
    """What a cycle's `amplitudes` are the sizes of."""

    shapes: np.ndarray  # (2, point, component): from its mean, and from itself half a period on.
    plane: np.ndarray | None  # The real and the imaginary part of its eigenfunction, as rows.


class CycleCurve(OrbitCurve):
    """A branch of cycles, or a curve of one of their bifurcations.

    After the limits of every `OrbitCurve` come the populations' centres. In one parameter, the
    other test functions are:

    - the product of m - 1 over the multipliers m within the cycle's face, and that of m + 1;
    - the size of the product of each two neighbours among them, against 1;
    - the logarithms of the sizes of those transverse to the face.

    The first two are polynomials in the monodromy matrix, so they stay smooth where a multiplier
    sweeps from -1000 to 1000 within a step.
    """

    is_periodic = True
    _before: "_Departures | None" = None  # Where the step began.

    def __init__(self, chart: Chart, mesh: Mesh) -> None:
        super().__init__(chart, mesh)
        region = chart.region
        self.kind, self.coordinates = "cycle", chart.free.stop + 1
        self.populations = np.flatnonzero(
            chart.logs
            & ~chart.persistent
            & (region.equations.model.positive and not region.negative)
        )
        self.first_population = self.first_amplitude + 3
        self.settings = self.settings._replace(first_population=self.first_population)
        self.limits = self.first_population + len(self.populations)
        self.first_transverse = self.limits + chart.count - chart.totals

    def conditions(self, anchor: np.ndarray) -> Conditions:
        return CycleConditions(self, anchor)

    def refinement(self, u: np.ndarray) -> np.ndarray:
        """The refinement factors for the orbit, its variational equation and its Jacobians.

        Those may change sharply along a smooth orbit. A corner would ask for too much, and is left
        to `refined_for_multipliers`.
        """
        mesh, parts = self.mesh, self._jacobian_blocks(u)
        refinement = self.refinement_given(u, parts[0][::STAGES])
        if not self.may_be_non_smooth:
            refinement = np.maximum(refinement, 0.6 * mesh.refinement_for_jacobian(_entries(parts)))
        for transverse in parts[1:]:
            eigenvalues = quick_eigenvalues(transverse[::STAGES])
            refinement = np.maximum(refinement, mesh.refinement_for_rates(eigenvalues))
        return refinement

    def _jacobian_blocks(self, u: np.ndarray) -> list[np.ndarray]:
        """The Jacobians at each point: in the face, and transverse to it if a species is absent."""
        parts = [self.leading_jacobians(*self.split(u))]
        if self.chart.absent.any():
            parts.append(finite_or_zero(self.chart.transverse_jacobians(*self.split(u))))
        return parts

    def _jacobians(self, u: np.ndarray) -> np.ndarray:
        """The entries of those, in a row for each point."""
        return _entries(self._jacobian_blocks(u))

    def amplitudes(self, u: np.ndarray) -> np.ndarray:
        """Three distances: of the cycle from a point, of the cycle from two turns of a shorter one,
        and of a complex eigenfunction from a real one.

        Every point counts alike, however long it lasts.
        """
        return _amplitudes(self._departures(u), None)

    def signed_amplitudes(self, u: np.ndarray) -> np.ndarray:
        return _amplitudes(self._departures(u), self._before)

    def begin_step(self, u: np.ndarray) -> np.ndarray:
        self._before = self._departures(u)
        return _amplitudes(self._before, None)

    def _departures(self, u: np.ndarray) -> _Departures:
        profile, count = self.split(u)[1], self.chart.count
        shapes, later = np.empty((2, len(profile), count)), self.mesh.half_period_shift(profile)
        _shapes(self.mesh.weights, profile, later, shapes)
        if self.variations.count < 2:
            return _Departures(shapes, None)
        return _Departures(shapes, np.reshape(np.split(profile[:, count:], 2, axis=1), (2, -1)))

    def correct(
        self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, iterations: int = 8
    ) -> Solution | None:
        """The solution on the hyperplane, or None.

        Corners move across the mesh within a step, so each solution gets a mesh of its own.
        """
        if self.kind != "cycle" or not self.may_be_non_smooth:
            return super().correct(guess, normal, scale, iterations)
        iterations = max(iterations, ROUGH_ITERATIONS)
        if (solved := self.newton(guess, normal, scale, iterations)) is None:
            return None
        finer, solved, _ = self.refined_for_multipliers(solved, guess, normal * scale)
        if finer.profile_refinement(solved.u).max() > REJECT_ABOVE:
            return None
        if not (solution := finer.solution_of(solved)):
            return None
        _, (u, tangent) = finer.remeshed(self.mesh, solved.u, solved.tangent)
        length = np.linalg.norm(tangent / scale)
        return Solution(
            np.array([u, u + SLOPE_STEP * tangent / length, u]), solution.measured, tangent / length
        )

    def refined_for_multipliers(
        self, solved: CollocationSolution, *plane: np.ndarray, floquet: Floquet | None = None
    ) -> tuple["CycleCurve", CollocationSolution, Floquet]:
        """The curve, the solution and the multipliers on a mesh refined until those are accurate.

        At a corner of the field the Jacobian jumps, and the multipliers need ever shorter intervals
        there. On a branch, the `plane` is a guess and a direction. `floquet` is the solution's
        `final_floquet`, if that is known.
        """
        curve, floquet = self, floquet or self.final_floquet(solved)
        may_be_rough = (
            self.may_be_non_smooth
            and self.mesh.refinement_for_jacobian(self._jacobians(solved.u)).max() > REJECT_ABOVE
        )
        most_intervals = _SPARE_INTERVALS + _MAX_MESH_GROWTH * len(self.mesh)
        for _ in range(_MAX_QUARTERINGS if floquet.error > _ACCURATE or may_be_rough else 0):
            mesh = curve.mesh
            is_rough = mesh.is_rough(curve._jacobians(solved.u))
            if not is_rough.any() or len(mesh) > most_intervals:
                break
            finer, [u, *moved] = curve.remeshed(mesh.quartered(is_rough), solved.u, *plane)
            scale = finer.scale(u)
            anchor, normal = (moved[0], moved[1] / scale) if moved else (u, None)
            if (better := finer.newton(u, normal, scale, ROUGH_ITERATIONS, anchor)) is None:
                break
            curve, solved, plane = finer, better, tuple(moved)
        return curve, solved, floquet if curve is self else curve.final_floquet(solved)

    def floquet(self, here: LinearisedProblem) -> Floquet:
        scalars, profile = self.split(here.u)
        gradients = self.chart.total_gradients(scalars, profile[STAGES::STAGES])
        return floquet_of(self.mesh, here, gradients, self._transverse_jacobians(here.u))

    def final_floquet(self, solved: CollocationSolution) -> Floquet:
        """The multipliers of a solution, linearised again if they are inaccurate.

        Newton's last matrices predate its last step, and in a stiff model even so slight a step
        turns the flow.
        """
        floquet = self.floquet(solved.last)
        here = self.linearised(solved.u) if floquet.error > _ACCURATE else None
        return self.floquet(here) if here else floquet

    def _transverse_jacobians(self, u: np.ndarray) -> np.ndarray | None:
        """The Jacobians among the absent species at each Radau point, if any are absent."""
        scalars, profile = self.split(u)
        if not self.chart.absent.any():
            return None
        return finite_or_zero(self.chart.transverse_jacobians(scalars, profile[1:]))

    def measure(self, solved: CollocationSolution, ahead: np.ndarray) -> Any:
        """The multipliers at the solution, and on a branch just ahead; None if unsound."""
        count = self.chart.count
        growth = np.einsum("pii->p", solved.last.jacobians[:, :count, :count]).reshape(-1, STAGES)
        if (growth * self.mesh.widths[:, None]).max() > _MAX_GROWTH * (count - 1):
            return None  # Radau's rule would damp what grows this fast.
        if self.kind != "cycle":
            floquet = self.final_floquet(solved)
            wanted = CRITICAL.get(self.kind) or np.exp(1j * solved.u[self.scalars - 1])
            is_critical = abs(multipliers_of(floquet.nontrivial) - wanted).min() < _IS_CRITICAL
            return [floquet] if is_critical else None
        at_ahead = self.linearised(ahead)
        return at_ahead and [self.floquet(solved.last), self.floquet(at_ahead)]

    def own_tests(self, solution: Solution) -> np.ndarray:
        """The populations' centres, and on a branch the tests on the multipliers."""
        centres = (solution.probes[:, : self.chart.count] / self.chart.size)[:, self.populations]
        if self.kind != "cycle":
            return centres
        here, ahead = (_on_multipliers(floquet) for floquet in solution.measured)
        floquet: Floquet = solution.measured[0]
        growth = sum(max(size, 0) for size in floquet.in_face.real[1:].tolist())
        noise = min(floquet.noise, _MAX_NOISE)
        noises = [noise * math.exp(min(growth, math.log(_LINEAR)))] * 2 + [noise] * (len(here) - 2)
        perturbed = [value + noise for value, noise in zip(here, noises, strict=True)]
        return np.concatenate([centres, [here, ahead, perturbed]], axis=1)

    def extended(
        self, u: np.ndarray, kind: str, angle: float
    ) -> tuple["CycleCurve", np.ndarray] | None:
        """The curve of `kind` near a cycle with a multiplier near exp(i angle), and its unknowns.

        They are extended by that multiplier's eigenfunction. It is None if there is no such
        multiplier.
        """
        if (here := self.linearised(u)) is None:
            return None
        floquet, wanted = self.floquet(here), CRITICAL.get(kind, complex(np.exp(1j * angle)))
        in_face, transverse = (
            abs(multipliers_of(logs) - wanted).min(initial=np.inf) for logs in floquet[1:3]
        )
        is_transverse = kind == "cycle-branch-point" or (
            kind != "cycle-fold" and transverse < in_face
        )
        jacobians = self._transverse_jacobians(u) if is_transverse else here.jacobians
        if jacobians is None or (transverse if is_transverse else in_face) > _NEARLY_CRITICAL:
            return None
        flow = here.derivative if kind == "cycle-fold" else None
        v, extras = floquet_eigenfunction(self.mesh, jacobians, wanted, flow)
        if kind == "torus":
            extras = np.array([angle])
        curve, (scalars, profile) = self.on(self.mesh), self.split(u)
        curve.kind, curve.scalars = kind, self.scalars + len(extras)
        # These systems are nearly singular where their curves end.
        curve.rounding = max(1e-6, self.rounding)
        curve.variations = VariationalSolutions(
            1 + (kind == "torus"), bool(is_transverse), flow is not None
        )
        return curve, np.concatenate([scalars, extras, np.hstack([profile, v]).ravel()])


def _entries(blocks: list[np.ndarray]) -> np.ndarray:
    return np.hstack([block.reshape(len(block), -1) for block in blocks])


@native
def _shapes(weights: Vector, profile: Matrix, later: Matrix, shapes: Stack) -> None:
    for i in range(shapes.shape[2]):
        mean = 0.0
        for point in range(len(profile)):
            mean += weights[point] * profile[point, i]
        for point in range(len(profile)):
            shapes[0, point, i] = profile[point, i] - mean
            shapes[1, point, i] = (profile[point, i] - later[point, i]) / 2


def _amplitudes(now: _Departures, before: _Departures | None) -> np.ndarray:
    """The sizes of the departures, each negative if it is opposite to what it was `before`."""
    before, points = before or now, now.shapes.shape[1]
    amplitude, asymmetry = (
        math.copysign(norm(new) / math.sqrt(points), dot(new, old))
        for new, old in zip(now.shapes.reshape(2, -1), before.shapes.reshape(2, -1), strict=True)
    )
    amplitudes = np.array([amplitude, asymmetry / (amplitude or 1), 1.0])
    if now.plane is not None and before.plane is not None:
        long, short = np.linalg.svd(now.plane, compute_uv=False)
        amplitudes[2] = np.copysign(short / long, np.linalg.det(now.plane @ before.plane.T))
    return amplitudes


def _on_multipliers(floquet: Floquet) -> list[float]:
    """The test functions on the multipliers, in the order that `CycleCurve` gives."""
    sizes = [max(size, -700) for size in floquet.in_face.real.tolist()]
    values = [
        *map(cmath.rect, (math.exp(min(x, 30)) for x in sizes), floquet.in_face.imag.tolist())
    ]
    tests, beyond = [], sum(max(size - 30, 0) for size in sizes)
    for critical in (1, -1):
        log = sum(math.log(abs(value - critical) + 1e-300) for value in values) + beyond
        # Far from zero they grow only as logarithms, so that they neither overflow nor shorten
        # steps. The factors of a complex pair have real parts of one sign.
        compressed = math.asinh(math.exp(min(log, 100)) / _LINEAR) + max(log - 100, 0)
        sign = math.prod(-1 if value.real < critical else 1 for value in values)
        tests.append(_LINEAR * compressed * sign)
    tests += [math.tanh((one + other) / 2) for one, other in itertools.pairwise(sizes)]
    return tests + floquet.transverse.real.tolist()


def has_underflowed(chart: Chart, states: np.ndarray) -> np.ndarray:
    """A mask (point, present component) of the populations that are too small for a float."""
    return chart.logs & (abs(states[:, chart.present]) < _UNDERFLOWED)


def curve_through(
    region: Region, params: np.ndarray, mesh: Mesh, states: np.ndarray, period: float
) -> tuple[CycleCurve, np.ndarray]:
    """The branch of cycles in the chart that suits these states, and the states as its unknowns."""
    centre = mesh.weights @ states
    chart = Chart(region, params, coordinates_for(region, params, states, centre, period))
    curve, u = CycleCurve(chart, mesh), chart.unknowns(states, centre, period)
    # Where a population has underflowed, its logarithm is the integral of its rate per capita.
    scalars, profile = curve.split(u)
    if (is_lost := has_underflowed(chart, states)).any():
        logs = mesh.integral(curve.derivatives(scalars, profile)[..., 0])
        lost_time = mesh.integral(1.0 * is_lost)  # Any error in closing is put down to that.
        logs -= lost_time / (lost_time[-1] + 1e-300) * logs[-1]
        peaks = profile.argmax(axis=0), np.arange(chart.count)
        profile[:] = np.where(is_lost.any(axis=0), logs - logs[peaks] + profile[peaks], profile)
    return curve, u
