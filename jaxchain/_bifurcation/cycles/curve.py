"""One curve of cycles as continuation sees it: its mesh, its limits and its test functions."""

import copy
from typing import Any

import numpy as np

from jaxchain._bifurcation.orbits.chart import Chart, VariationalSolutions
from jaxchain._bifurcation.orbits.curve import OrbitCurve
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.orbit import multipliers_of
from jaxchain._numerics.arclength.corrector import SLOPE_STEP, Solution
from jaxchain._numerics.collocation.mesh import STAGES, Mesh
from jaxchain._numerics.collocation.problem import (
    REJECT_ABOVE,
    CollocationSolution,
    Conditions,
    LinearisedProblem,
)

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
        mesh, refinements = self.mesh, [super().refinement(u)]
        if not self.may_be_non_smooth:
            refinements.append(0.6 * mesh.refinement_for_jacobian(self._jacobians(u)))
        if self.chart.absent.any():
            transverse = np.nan_to_num(
                self.chart.transverse_jacobians(*self.split(u)), posinf=0, neginf=0
            )
            refinements.append(mesh.refinement_for_rates(np.linalg.eigvals(transverse[::STAGES])))
        return np.max(refinements, axis=0)

    def _jacobians(self, u: np.ndarray) -> np.ndarray:
        """The Jacobians' entries in a row for each point, in the face and transverse to it."""
        parts = [self.derivatives(*self.split(u))[:, : self.chart.count, 1 : 1 + self.chart.count]]
        if self.chart.absent.any():
            parts.append(self.chart.transverse_jacobians(*self.split(u)))
        return np.nan_to_num(
            np.hstack([part.reshape(len(part), -1) for part in parts]), posinf=0, neginf=0
        )

    def amplitudes(self, u: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """Three distances: of the cycle from a point, of the cycle from two turns of a shorter one,
        and of a complex eigenfunction from a real one.

        Every point counts alike, however long it lasts.
        """
        count = self.chart.count
        profiles = [self.split(at)[1] for at in (u, before) if at is not None]
        shapes = [
            np.array([w - self.mesh.weights @ w, (w - self.mesh.half_period_shift(w)) / 2])
            for w in (profile[:, :count] for profile in profiles)
        ]
        sizes = np.sqrt((shapes[0] ** 2).sum(axis=(1, 2)) / len(profiles[0]))
        amplitude, asymmetry = np.copysign(sizes, (shapes[0] * shapes[-1]).sum(axis=(1, 2)))
        amplitudes = [amplitude, asymmetry / (amplitude or 1), 1.0]
        if self.variations.count == 2:
            planes = [np.reshape(np.split(p[:, count:], 2, axis=1), (2, -1)) for p in profiles]
            long, short = np.linalg.svd(planes[0], compute_uv=False)
            amplitudes[2] = np.copysign(short / long, np.linalg.det(planes[0] @ planes[-1].T))
        return np.array(amplitudes)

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

    @property
    def may_be_non_smooth(self) -> bool:
        return self.chart.region.field.may_be_non_smooth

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
        return np.nan_to_num(
            self.chart.transverse_jacobians(scalars, profile[1:]), posinf=0, neginf=0
        )

    def measure(self, solved: CollocationSolution, ahead: np.ndarray) -> Any:
        """The multipliers at the solution, and on a branch just ahead; None if unsound."""
        count = self.chart.count
        growth = np.einsum("pii->p", solved.last.jacobians[:, :count, :count]).reshape(-1, STAGES)
        if (growth.max(axis=1) * self.mesh.widths).max() > _MAX_GROWTH * (count - 1):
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
        noise = np.full(len(here), min(floquet.noise, _MAX_NOISE))
        noise[:2] *= np.exp(min(np.maximum(floquet.in_face.real[1:], 0).sum(), np.log(_LINEAR)))
        return np.concatenate([centres, [here, ahead, here + noise]], axis=1)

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
        curve, (scalars, profile) = copy.copy(self), self.split(u)
        curve.kind, curve.scalars = kind, self.scalars + len(extras)
        # These systems are nearly singular where their curves end.
        curve.rounding = max(1e-6, self.rounding)
        curve.variations = VariationalSolutions(
            1 + (kind == "torus"), bool(is_transverse), flow is not None
        )
        return curve, np.concatenate([scalars, extras, np.hstack([profile, v]).ravel()])


def _on_multipliers(floquet: Floquet) -> np.ndarray:
    """The test functions on the multipliers, in the order that `CycleCurve` gives."""
    sizes = np.maximum(floquet.in_face.real, -700)
    values = multipliers_of(np.minimum(sizes, 30) + 1j * floquet.in_face.imag)
    factors = values + np.array([[-1], [1]])
    logs = np.log(abs(factors) + 1e-300).sum(axis=1) + np.maximum(sizes - 30, 0).sum()
    # Far from zero they grow only as logarithms, so that they neither overflow nor shorten steps.
    compressed = np.arcsinh(np.exp(np.minimum(logs, 100)) / _LINEAR) + np.maximum(logs - 100, 0)
    products = _LINEAR * compressed * np.sign(np.sign(factors).prod(axis=1).real)
    return np.concatenate(
        [products, np.tanh((sizes[1:] + sizes[:-1]) / 2), floquet.transverse.real]
    )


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
