"""One curve of cycles as continuation sees it: its mesh, its limits and its test functions."""

import cmath
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxchain._bifurcation.orbits.chart import Chart
from jaxchain._bifurcation.orbits.curve import OrbitCurve
from jaxchain._bifurcation.orbits.periodicity import Periodicity
from jaxchain._bifurcation.orbits.rates import VariationalSolutions
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.orbit import multipliers_of
from jaxchain._numerics.arclength.continuation import CurveNode
from jaxchain._numerics.arclength.corrector import SLOPE_STEP, Solution
from jaxchain._numerics.collocation.mesh import STAGES, Mesh
from jaxchain._numerics.collocation.problem import (
    REJECT_ABOVE,
    CollocationSolution,
    Conditions,
    LinearisedProblem,
    finite_or_zero,
)
from jaxchain._numerics.francis import quick_eigenvalues

from .amplitudes import Departures
from .centre_manifold import LinearisedCycle, Mode
from .coefficients import (
    LeadingCoefficient,
    leading_coefficient,
    mode_of,
    unknown_coefficients,
    with_absent_species,
)
from .conditions import CRITICAL, CycleConditions
from .coordinates import coordinates_for
from .detection import (
    DEGENERATE,
    RESONANCES,
    names_of_tests,
    noise_in,
    on_angle,
    on_coefficient,
    on_multipliers,
    without_critical,
)
from .floquet import Floquet, floquet_eigenfunction, floquet_of

_ACCURATE = 1e-7  # An error in the multipliers' logarithms that is worth no more work.
_MAX_GROWTH = 5  # In e-foldings, for each direction across the flow within one interval.
# On a curve of bifurcations, a solution with no multiplier this near its critical value is
# spurious.
_IS_CRITICAL = 1e-3
# From a multiplier further off, inverse iteration gives no useful first eigenfunction.
_NEARLY_CRITICAL = 0.3
_AT_A_CORNER = 3.0  # The refinement factor of an entry that jumps by a hundredth of its range.
_FINER = 1.4, 2.2, 3.5  # The factors by which a smooth orbit's whole mesh is refined.
# Rounds of quartering, and the most intervals that they may lead to. A few corners stay far below
# that size, and a Jacobian that is rough everywhere would quadruple the mesh in every round.
_MAX_QUARTERINGS, _MAX_MESH_GROWTH, _SPARE_INTERVALS = 12, 4, 200
_UNDERFLOWED = 1e-280  # Near the least float, a run or a stored orbit may have held a value up.
RESOLVED = 1e-6
"""An error in the multipliers' logarithms that leaves the six digits that are promised."""
ROUGH_ITERATIONS = 12
"""Newton's iterations for an orbit with corners or near stops, where convergence is slower."""


class Measured(NamedTuple):
    """What is measured at each solution."""

    floquet: Floquet
    tests: np.ndarray  # (probe, test)
    names: list[str]  # Of those.
    others: Floquet  # The multipliers that the curve does not keep on the circle.
    coefficient: LeadingCoefficient | None


class CycleCurve(OrbitCurve):
    """A branch of cycles, or a curve of one of their bifurcations.

    After the limits of every `OrbitCurve` come the populations' centres, and then the test
    functions that each solution's `Measured` names.

    One that `holds_asymmetry` has two free parameters, and keeps its distance from a shorter cycle.
    """

    holds_asymmetry = False
    _before: Departures | None = None  # Where the step began.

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
        if region.equations.angles.any():
            moduli = np.zeros(self.coordinates)
            moduli[: chart.count] = chart.periodicity.moduli[chart.present]
            self.settings = self.settings._replace(moduli=moduli)
        self.is_periodic = not (chart.is_forced or chart.periodicity.winding.any())
        self.limits = self.first_population + len(self.populations)

    def conditions(self, anchor: np.ndarray) -> Conditions:
        asymmetry = self.departures(anchor).shapes[1] if self.holds_asymmetry else None
        return CycleConditions(self, anchor, asymmetry)

    def refinement(self, u: np.ndarray) -> np.ndarray:
        """The refinement factors for the orbit, its variational equation and its Jacobians.

        Those may change sharply along a smooth orbit. A corner would ask for too much, and is left
        to `refined_for_multipliers`.
        """
        mesh, parts = self.mesh, self._jacobian_blocks(u)
        refinement = self.refinement_given(u, parts[0][::STAGES])
        if not self.may_be_non_smooth:
            for_jacobian = mesh.refinement_for_jacobian(_entries(parts))
            if self.chart.has_breaks:
                for_jacobian[mesh.follows_break] = 0
            refinement = np.maximum(refinement, 0.6 * for_jacobian)
        for transverse in parts[1:]:
            eigenvalues = quick_eigenvalues(transverse[::STAGES])
            refinement = np.maximum(refinement, mesh.refinement_for_rates(eigenvalues))
        return refinement

    def _jacobian_blocks(self, u: np.ndarray) -> list[np.ndarray]:
        """The Jacobians at each point: in the face, and transverse to it if a species is absent."""
        parts = [self.leading_jacobians(u)]
        if self.chart.absent.any():
            transverse = self.chart.transverse_jacobians(*self.split(u), self.mesh.times)
            parts.append(finite_or_zero(transverse))
        return parts

    def _jacobians(self, u: np.ndarray) -> np.ndarray:
        """The entries of those, in a row for each point."""
        return _entries(self._jacobian_blocks(u))

    def amplitudes(self, u: np.ndarray) -> np.ndarray:
        return self.departures(u).amplitudes()

    def signed_amplitudes(self, u: np.ndarray) -> np.ndarray:
        return self.departures(u).amplitudes(self._before)

    def begin_step(self, u: np.ndarray) -> np.ndarray:
        self._before = self.departures(u)
        return self._before.amplitudes()

    def departures(self, u: np.ndarray) -> Departures:
        is_complex = self.variations.count == 2
        return Departures.of(self.chart, self.mesh, self.split(u)[1], is_complex=is_complex)

    @property
    def may_move_mesh(self) -> bool:
        return super().may_move_mesh and not self.holds_asymmetry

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

        On a branch, the `plane` is a guess and a direction. `floquet` is the solution's
        `final_floquet`, if that is known.
        """
        best = self, solved, floquet or self.final_floquet(solved)
        is_inaccurate = best[2].error > _ACCURATE
        if self.may_be_non_smooth:
            roughness = self.mesh.refinement_for_jacobian(self._jacobians(solved.u)).max()
            is_wanted = is_inaccurate or roughness > REJECT_ABOVE
            return (self._with_corners_refined(solved, plane) if is_wanted else None) or best
        # Beside a spike, shorter intervals may only add rounding, so the best mesh is kept.
        refinement = self.refinement(solved.u) if is_inaccurate else np.empty(0)
        for factor in _FINER if is_inaccurate else ():
            if found := self._solved_on(self.mesh.adapted(factor * refinement), solved, plane):
                finer = *found[:2], found[0].final_floquet(found[1])
                best = min(best, finer, key=lambda each: each[2].error)
            if best[2].error < RESOLVED:
                break
        return best

    def _with_corners_refined(
        self, solved: CollocationSolution, plane: Sequence[np.ndarray]
    ) -> tuple["CycleCurve", CollocationSolution, Floquet] | None:
        """The same where the Jacobian jumps, as that needs ever shorter intervals; or None."""
        curve, most_intervals = self, _SPARE_INTERVALS + _MAX_MESH_GROWTH * len(self.mesh)
        for _ in range(_MAX_QUARTERINGS):
            mesh = curve.mesh
            is_rough = mesh.is_rough(curve._jacobians(solved.u)) & ~mesh.follows_break
            if not is_rough.any() or len(mesh) > most_intervals:
                break
            if (found := curve._solved_on(mesh.quartered(is_rough), solved, plane)) is None:
                break
            curve, solved, plane = found
        return None if curve is self else (curve, solved, curve.final_floquet(solved))

    def _solved_on(
        self, mesh: Mesh, solved: CollocationSolution, plane: Sequence[np.ndarray]
    ) -> tuple["CycleCurve", CollocationSolution, list[np.ndarray]] | None:
        """The curve, the solution and the plane on another mesh, or None if Newton fails there."""
        finer, [u, *moved] = self.remeshed(mesh, solved.u, *plane)
        scale = finer.scale(u)
        anchor, normal = (moved[0], moved[1] / scale) if moved else (u, None)
        better = finer.newton(u, normal, scale, ROUGH_ITERATIONS, anchor)
        return better and (finer, better, moved)

    def floquet(self, here: LinearisedProblem) -> Floquet:
        scalars, profile = self.split(here.u)
        gradients = self.chart.total_gradients(scalars, profile[STAGES::STAGES])
        transverse = self._transverse_jacobians(here.u)
        found = floquet_of(self.mesh, here, gradients, transverse, is_forced=self.chart.is_forced)
        return found._replace(in_face=found.in_face[:0]) if self.chart.is_empty else found

    def final_floquet(self, solved: CollocationSolution, last: Floquet | None = None) -> Floquet:
        """The multipliers of a solution, linearised again if they are inaccurate.

        Newton's last matrices predate its last step, and in a stiff model even so slight a step
        turns the flow. `last` has their multipliers, if those are known.
        """
        floquet = last or self.floquet(solved.last)
        here = self.linearised(solved.u) if floquet.error > _ACCURATE else None
        return self.floquet(here) if here else floquet

    def _transverse_jacobians(self, u: np.ndarray) -> np.ndarray | None:
        """The Jacobians among the absent species at each Radau point, if any are absent."""
        scalars, profile = self.split(u)
        if not self.chart.absent.any():
            return None
        return finite_or_zero(
            self.chart.transverse_jacobians(scalars, profile[1:], self.mesh.times[1:])
        )

    def measure(self, solved: CollocationSolution, ahead: np.ndarray) -> Measured | None:
        """The multipliers and the tests, at the solution and just ahead; None if unsound."""
        count = self.chart.count
        growth = np.einsum("pii->p", solved.last.jacobians[:, :count, :count]).reshape(-1, STAGES)
        across = max(count - (not self.chart.is_forced), 1)
        if (growth * self.mesh.widths[:, None]).max() > _MAX_GROWTH * across:
            return None  # Radau's rule would damp what grows this fast.
        floquet = last = self.floquet(solved.last)
        if self.kind != "cycle":
            floquet, wanted = self.final_floquet(solved, last), self.multiplier(solved.u)
            if not abs(multipliers_of(floquet.nontrivial) - wanted).min() < _IS_CRITICAL:
                return None
        here, noise, others, coefficient = self._tests_at(solved.last.u, solved.last, last)
        beside = here
        if self.has_slopes:
            plain, orbit_ahead = self.plain(ahead)
            if (at_ahead := plain.linearised(orbit_ahead)) is None:
                return None
            beside = self._tests_at(ahead, at_ahead, plain.floquet(at_ahead))[0]
        tests = np.array([here, beside, np.add(here, noise)])
        return Measured(floquet, tests, names_of_tests(others, self.kind), others, coefficient)

    def _tests_at(
        self, u: np.ndarray, here: LinearisedProblem, floquet: Floquet
    ) -> tuple[list[float], list[float], Floquet, LeadingCoefficient | None]:
        """The tests and their noise, and the multipliers and the coefficient that they are on."""
        floquet, coefficient = floquet if self.kind == "cycle" else self.others(u, floquet), None
        tests = on_multipliers(floquet)
        noise = noise_in(floquet, len(tests))
        if self.kind in DEGENERATE:
            coefficient = self.coefficient(u, here, self.kind)
            others = floquet.nontrivial if self.variations.transverse else floquet.in_face
            test, its_noise = on_coefficient(coefficient, self.kind, others, floquet.noise)
            tests, noise = [*tests, test], [*noise, its_noise]
        if self.kind == "torus":
            tests += on_angle(u[self.scalars - 1])
            noise += [floquet.noise] * len(RESONANCES)
        return tests, noise, floquet, coefficient

    def coefficient(self, u: np.ndarray, here: LinearisedProblem, kind: str) -> LeadingCoefficient:
        """That of a point of `kind`, for this curve's own eigenfunction."""
        (scalars, profile), count = self.split(u), self.chart.count
        if (cycle := self.linearised_cycle(u, here, self.variations.transverse)) is None:
            return LeadingCoefficient(unknown_coefficients(kind), np.nan, np.nan)
        v = profile[1:, count:]
        if self.variations.transverse:
            mode = mode_of(cycle, self.multiplier(u))
        elif self.kind == "torus":
            mode = Mode(self.multiplier(u), v[:, :count] + 1j * v[:, count:])
        else:
            mode = Mode(self.multiplier(u), v, scalars[-1] * self.variations.generalized)
        return leading_coefficient(cycle, kind, mode)

    def linearised_cycle(
        self, u: np.ndarray, here: LinearisedProblem, leaves_face: bool
    ) -> LinearisedCycle | None:
        """What a normal form is computed from; None if the orbit meets a corner of the field, whose
        part in it no derivative shows."""
        if self.may_be_non_smooth:
            entries = self._jacobians(u)
            sizes = np.ptp(entries, axis=0) + _ACCURATE * abs(entries).max() + 1e-300
            is_corner = self.mesh.refinement(entries, sizes) > _AT_A_CORNER
            if (is_corner & ~self.mesh.follows_break).any():
                return None
        (scalars, profile), count = self.split(u), self.chart.count
        flow = None if self.chart.is_forced else here.derivative[:, :count]
        w, jacobians = profile[1:, :count].copy(), here.jacobians[:, :count, :count].copy()
        cycle = LinearisedCycle(self.chart, self.mesh, scalars, w, jacobians, flow)
        return with_absent_species(cycle) if leaves_face else cycle

    def multiplier(self, u: np.ndarray) -> complex:
        """The one that this curve of bifurcations keeps on the unit circle."""
        return CRITICAL.get(self.kind) or cmath.rect(1, u[self.scalars - 1])

    def others(self, u: np.ndarray, floquet: Floquet) -> Floquet:
        """The multipliers without that one and its conjugate."""
        return without_critical(floquet, self.multiplier(u), transverse=self.variations.transverse)

    def own_tests(self, solution: Solution) -> np.ndarray:
        centres = (solution.probes[:, : self.chart.count] / self.chart.size)[:, self.populations]
        return np.concatenate([centres, solution.measured.tests], axis=1)

    def plain(self, u: np.ndarray) -> tuple["CycleCurve", np.ndarray]:
        """The curve of plain cycles in the same chart, and the cycle of `u` as its unknowns."""
        if self.kind == "cycle":
            return self, u
        curve, (scalars, profile) = self.on(self.mesh), self.split(u)
        curve.kind = "cycle"
        curve.scalars = self.coordinates
        curve.variations = VariationalSolutions()
        return curve, np.append(scalars[: self.coordinates], profile[:, : self.chart.count])

    def extended(
        self, u: np.ndarray, kind: str, angle: float, seed: int = 0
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
        flow = here.derivative if kind == "cycle-fold" and not self.chart.is_forced else None
        v, extras = floquet_eigenfunction(self.mesh, jacobians, wanted, flow, seed)
        if kind == "torus":
            extras = np.array([angle])
        curve, (scalars, profile) = self.on(self.mesh), self.split(u)
        curve.kind, curve.scalars, curve.holds_asymmetry = kind, self.scalars + len(extras), False
        curve._before = None
        # These systems are nearly singular where their curves end.
        curve.rounding = max(1e-6, self.rounding)
        curve.variations = VariationalSolutions(
            1 + (kind == "torus"), bool(is_transverse), flow is not None
        )
        return curve, np.concatenate([scalars, extras, np.hstack([profile, v]).ravel()])


def curve_of(node: CurveNode) -> CycleCurve:
    """The curve on the mesh that it had at this node."""
    assert isinstance(node.curve, CycleCurve)
    return node.curve


def _entries(blocks: list[np.ndarray]) -> np.ndarray:
    return np.hstack([block.reshape(len(block), -1) for block in blocks])


def has_underflowed(chart: Chart, states: np.ndarray) -> np.ndarray:
    """A mask (point, present component) of the populations that are too small for a float."""
    return chart.logs & (abs(states[:, chart.present]) < _UNDERFLOWED)


def curve_through(
    region: Region, params: np.ndarray, mesh: Mesh, states: np.ndarray, period: float
) -> tuple[CycleCurve, np.ndarray]:
    """The branch of cycles in the chart that suits these states, and the states as its unknowns."""
    periodicity = Periodicity(region, params, states[-1] - states[0], period)
    if len((given := mesh).edges) != len((mesh := mesh.with_breaks(periodicity.breaks)).edges):
        states = given.interpolator(mesh.times)(states)
    centre = mesh.weights @ states
    coordinates = coordinates_for(region, params, states, centre, period)
    chart = Chart(region, params, coordinates, periodicity)
    curve, u = CycleCurve(chart, mesh), chart.unknowns(states, centre, period)
    # Where a population has underflowed, its logarithm is the integral of its rate per capita.
    scalars, profile = curve.split(u)
    if (is_lost := has_underflowed(chart, states)).any():
        logs = mesh.integral(curve.derivatives(scalars, profile, mesh.times)[..., 0])
        lost_time = mesh.integral(1.0 * is_lost)  # Any error in closing is put down to that.
        logs -= lost_time / (lost_time[-1] + 1e-300) * logs[-1]
        peaks = profile.argmax(axis=0), np.arange(chart.count)
        profile[:] = np.where(is_lost.any(axis=0), logs - logs[peaks] + profile[peaks], profile)
    return curve, u
