"""One continuation step on a mesh that moves with the orbit's fronts.

Along a curve of relaxation oscillations, canards or bursts, sharp fronts shift in time. On a fixed
mesh, a step can shift one by only a part of its width. Here the mesh's edges move too, so each
point keeps its place in its front, and the step is limited by the change in the orbit's shape.
"""

from typing import NamedTuple, Protocol, Self

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Vector, native
from jaxchain._numerics.arclength.continuation import CurveNode
from jaxchain._numerics.arclength.corrector import SLOPE_STEP, TOLERANCE, Solution
from jaxchain._numerics.arclength.curve import Curve, CurveSample, dot, norm, sample_of, unit

from .mesh import STAGES, Mesh

# The mesh moves only if that should make the step so many times longer, since it costs more.
_LEAST_GAIN = 1.4
# What the intervals' mean square rate of stretching counts for, beside the change in the profile.
# With less, the mesh bends to follow changes of shape too. The value is empirical.
_STIFFNESS = 0.3
_MAX_STRETCH = 0.25  # Of the logarithm of an interval's width, in the longest step.
_MAX_REFINEMENT = 20.0  # Of the tolerances of events. With more, rounding would decide.
_PLANE_ITERATIONS = 5


class MeshCurve(Curve, Protocol):
    """A `Curve` that is a `BoundaryValueProblem`."""

    mesh: Mesh
    is_periodic: bool  # Whether only a phase condition stops a solution from shifting in time.

    def split(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
    def cuts(self, size: int) -> tuple[int, ...]: ...
    def on(self, mesh: Mesh) -> Self: ...
    def without_slopes(self) -> Self: ...
    def tests(self, solution: Solution) -> np.ndarray: ...
    def fill_mesh_tests(self, u: np.ndarray, tests: np.ndarray) -> None:
        """Overwrites those of one probe's tests that depend on where the mesh has its points."""


class _OnItsMesh(NamedTuple):
    """What lies behind a solution: the curve on its mesh, and the solution of that.

    `speed` is the arclength of that curve for each unit of the moving one's.
    """

    curve: MeshCurve
    solution: Solution
    speed: float


class MovingMeshCurve:
    """The `Curve` of a `MeshCurve`'s solutions, on meshes that stretch as it goes.

    It has one more unknown, s, at which each interval is wider by the factor exp(s rate), up to a
    common one. The solution there is the one whose fronts are where the guess has them.

    `normal` is the scaled tangent on the fixed mesh, and `tangent` the derivative of the unknowns
    by s, both where the step begins. `stretch` is the arclength of a unit of s.
    """

    def __init__(
        self,
        curve: MeshCurve,
        rates: np.ndarray,
        normal: np.ndarray,
        tangent: np.ndarray,
        stretch: float,
    ) -> None:
        self.coordinates, self.limits = curve.coordinates, curve.limits
        self.settings = curve.settings
        self._curve, self._rates, self._normal, self._tangent = curve, rates, normal, tangent
        self._stretch = stretch

    def scale(self, u: np.ndarray) -> np.ndarray:
        return np.append(self._curve.scale(u[:-1]), 1 / self._stretch)

    def sizes(self, u: np.ndarray) -> np.ndarray:
        return self._at(u[-1]).sizes(u[:-1])

    def correct(
        self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, iterations: int = 8
    ) -> Solution | None:
        """The solution at the guess's s; or on the plane, if that has no part along s."""
        at = guess
        for _ in range(_PLANE_ITERATIONS):
            curve = self._at(at[-1])
            if (fixed := curve.correct(at[:-1], self._normal, scale[:-1], iterations)) is None:
                return None
            if (solution := self.solution_of(curve, fixed, at[-1], scale)) is None or normal[-1]:
                return solution
            u, tangent = solution.probes[0], solution.tangent
            if abs(miss := dot(normal, (u - guess) / scale)) <= TOLERANCE:
                return solution
            at = u - tangent * miss / (dot(normal, tangent / scale) or np.inf)
        return None

    @np.errstate(all="ignore")
    def solution_of(
        self, curve: MeshCurve, fixed: Solution, s: float, scale: np.ndarray
    ) -> Solution | None:
        """A solution on the mesh at `s`, with the tangent that it has as the mesh moves."""
        u, own = fixed.probes[0], scale[:-1]
        shift, drift = _shift_and_drift(curve, u, self._rates)
        tangent = np.append(drift, 1.0)
        # The tangent keeps its parts along what the corrector holds: the fronts, and the phase.
        free = [fixed.tangent, shift][: 1 + curve.is_periodic]
        held = [self._normal / own, _phase_normal(curve, shift, own)][: len(free)]
        change = self._tangent - drift
        matrix = [[dot(row, column) for column in free] for row in held]
        try:
            amounts = np.linalg.solve(matrix, [dot(row, change) for row in held])
        except np.linalg.LinAlgError:
            return None
        for amount, vector in zip(amounts, free, strict=True):
            tangent[:-1] += amount * vector
        if not 0 < (length := norm(tangent / scale)) < np.inf:
            return None
        tangent /= length
        u = np.append(u, s)
        probes = np.array([u, u + SLOPE_STEP * tangent, u])
        return Solution(
            probes, fixed.measured, tangent, _OnItsMesh(curve, fixed, amounts[0] / length)
        )

    def tests(self, solution: Solution) -> np.ndarray:
        curve, fixed, speed = solution.underlying
        tests, ahead = curve.tests(fixed), solution.probes[1]
        tests[1] = tests[0] + speed * (tests[1] - tests[0])
        self._at(ahead[-1]).fill_mesh_tests(ahead[:-1], tests[1])
        return tests

    def without_slopes(self) -> "MovingMeshCurve":
        parts = self._rates, self._normal, self._tangent, self._stretch
        return MovingMeshCurve(self._curve.without_slopes(), *parts)

    def adapted(self, here: CurveSample) -> tuple[Curve, CurveSample]:
        curve, fixed, speed = here.solution.underlying
        sample = CurveSample(
            fixed.probes[0], fixed.tangent, here.value, here.slope / speed, here.sign, fixed
        )
        return curve.adapted(sample)

    def node(self, node: CurveNode) -> CurveNode:
        """The node on its own mesh, with the tangent that it has if the mesh stays as it is."""
        if node.solution is not None:
            curve, fixed, _ = node.solution.underlying
            return CurveNode(fixed.probes[0], fixed.tangent, curve, solution=fixed)
        curve, u = self._at(node.u[-1]), node.u[:-1]
        (shift, drift), scale = _shift_and_drift(curve, u, self._rates), curve.scale(u)
        tangent = node.tangent[:-1] - node.tangent[-1] * drift
        if curve.is_periodic:
            normal = _phase_normal(curve, shift, scale)
            tangent -= shift * dot(normal, tangent) / dot(normal, shift)
        return CurveNode(u, tangent / norm(tangent / scale), curve, node.event)

    def _at(self, s: float) -> MeshCurve:
        edges = np.zeros(len(self._rates) + 1)
        np.cumsum(self._curve.mesh.widths * np.exp(s * self._rates), out=edges[1:])
        return self._curve.on(Mesh(edges / edges[-1]))


def with_moving_mesh(
    curve: MeshCurve, here: CurveSample
) -> tuple[MovingMeshCurve, CurveSample] | None:
    """The curve and the sample for a step on a moving mesh, unless that would gain little."""
    mesh, scale = curve.mesh, curve.scale(here.u)
    tangent = here.tangent / norm(here.tangent / scale)
    derivative = mesh.derivative(curve.split(here.u)[1], with_first=True)
    weights = _STIFFNESS * (mesh.widths + 1 / len(mesh))
    velocities = np.empty(len(mesh) + 1)
    profiles = derivative, curve.split(tangent)[1], curve.split(scale)[1]
    _fit_velocities(mesh.times, weights, *profiles, curve.is_periodic, velocities)
    rates = np.diff(velocities) / mesh.widths
    stretch = abs(rates).max() * curve.settings.max_step / _MAX_STRETCH
    speeds = np.interp(mesh.times, mesh.edges, velocities)[:, None]
    moved, drift = tangent.copy(), speeds * derivative
    curve.split(moved)[1][:] += drift
    # On a fixed mesh, a step is as long as the curvature that comes from the fronts allows.
    curvature = norm((speeds * mesh.derivative(drift, with_first=True) / profiles[2]).ravel())
    shortening = max(1, curvature * curve.settings.max_step / curve.settings.target_angle)
    reach = 1 / np.hypot(norm(moved / scale), stretch)  # Of a step, in the fixed mesh's arclength.
    if not (stretch > 0 and shortening * reach > _LEAST_GAIN):
        return None
    moving = MovingMeshCurve(curve, rates, unit(tangent / scale), moved, stretch)
    # Events lie closer in this arclength, so they are located and told apart more finely.
    finer, usual = min(max(reach, 1), _MAX_REFINEMENT), curve.settings
    moving.settings = usual._replace(
        location_tol=usual.location_tol / finer, same_position=usual.same_position / finer
    )
    solution = moving.solution_of(curve, here.solution, 0.0, np.append(scale, 1 / stretch))
    sample = solution and sample_of(moving, solution)
    return sample and (moving, sample)


def _shift_and_drift(
    curve: MeshCurve, u: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the unknowns of one orbit: by its phase, and by s."""
    mesh, shift, drift = curve.mesh, np.zeros(len(u)), np.zeros(len(u))
    velocities = np.zeros(len(mesh) + 1)
    np.cumsum(mesh.widths * (rates - mesh.widths @ rates), out=velocities[1:])
    curve.split(shift)[1][:] = derivative = mesh.derivative(curve.split(u)[1], with_first=True)
    curve.split(drift)[1][:] = np.interp(mesh.times, mesh.edges, velocities)[:, None] * derivative
    return shift, drift


def _phase_normal(curve: MeshCurve, shift: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The gradient of the phase condition, which leaves out any variational solution."""
    normal = shift / (scale * scale)
    profile = curve.split(normal)[1]
    profile[:, curve.cuts(profile.shape[1])[1] :] = 0
    return normal


@native
def _fit_velocities(
    times: Vector,
    weights: Vector,
    derivative: Matrix,
    tangent: Matrix,
    scale: Matrix,
    is_periodic: bool,
    velocities: Vector,
) -> None:
    """Fills in the edges' velocities c that minimise |(tangent + c derivative) / scale|^2, plus
    each interval's weight times the square of its rate of stretching.

    The velocity at both ends is one unknown, or zero unless it `is_periodic`. The normal equations
    of the others are tridiagonal, with a second right-hand side for that unknown.
    """
    count = len(weights)
    diagonal, beside, known = np.zeros(count + 1), np.zeros(count), np.zeros((2, count + 1))
    for j in range(count):
        start, width = times[STAGES * j], times[STAGES * (j + 1)] - times[STAGES * j]
        spring = weights[j] / (width * width)
        diagonal[j] += spring
        diagonal[j + 1] += spring
        beside[j] -= spring
        for point in range(STAGES * j + 1, STAGES * (j + 1) + 1):
            square, product, right = 0.0, 0.0, (times[point] - start) / width
            for i in range(tangent.shape[1]):
                scaled = derivative[point, i] / (scale[point, i] * scale[point, i])
                square += scaled * derivative[point, i]
                product += scaled * tangent[point, i]
            diagonal[j] += (1 - right) * (1 - right) * square
            diagonal[j + 1] += right * right * square
            beside[j] += (1 - right) * right * square
            known[0, j] -= (1 - right) * product
            known[0, j + 1] -= right * product
    known[1, 1] -= beside[0]
    known[1, count - 1] -= beside[count - 1]
    for j in range(2, count):
        factor = beside[j - 1] / diagonal[j - 1]
        diagonal[j] -= factor * beside[j - 1]
        for side in range(2):
            known[side, j] -= factor * known[side, j - 1]
    for j in range(count - 1, 0, -1):
        for side in range(2):
            later = beside[j] * known[side, j + 1] if j + 1 < count else 0.0
            known[side, j] = (known[side, j] - later) / diagonal[j]
    at_ends = 0.0
    if is_periodic:
        pull = known[0, 0] + known[0, count] - _from_inside(beside, known[0])
        at_ends = pull / (diagonal[0] + diagonal[count] + _from_inside(beside, known[1]))
    for j in range(count + 1):
        velocities[j] = known[0, j] + at_ends * known[1, j] if j > 0 and j < count else at_ends


def _from_inside(beside: np.ndarray, values: np.ndarray) -> float:
    """The terms that the first and the last inner edge add to the equation of the ends."""
    last = len(beside) - 1
    return beside[0] * values[1] + beside[last] * values[last]
