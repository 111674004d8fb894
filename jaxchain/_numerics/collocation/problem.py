"""Newton's method for y' = rhs(t, y, scalars) on [0, 1] with boundary and integral conditions."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxchain._numerics.arclength.corrector import TOLERANCE
from jaxchain._numerics.arclength.curve import norm
from jaxchain._numerics.francis import quick_eigenvalues

from .linear import BoundaryConditions, CondensedSystem
from .mesh import MOST_INTERVALS, STAGES, Mesh

# The refinement factor at which a mesh is adapted. The error goes as its 7th power, and the margin
# over 1 saves adapting at every step.
REMESH_ABOVE = 1.35
# The factor at which a solution is refused: its error is then 128 times the tolerance.
REJECT_ABOVE = 2.0
# In scaled units. Longer steps are damped, or a rough guess would be thrown far off.
_MAX_NEWTON_STEP = 0.5
_WELL_RESOLVED = 1.15  # A new mesh never gives factors of exactly 1, so one this near is accepted.
# A limit this low marks a continuation step, which is cheaper to shorten than to rescue.
_FEW_ITERATIONS = 8
_STAGNATION = 3  # Steps that shrink by less than this factor have stopped converging quadratically.

Conditions = Callable[[np.ndarray], list[BoundaryConditions]]


def finite_or_zero(values: np.ndarray) -> np.ndarray:
    values = np.ascontiguousarray(values)
    return values if (is_finite := np.isfinite(values)).all() else np.where(is_finite, values, 0)


class LinearisedProblem(NamedTuple):
    """A boundary-value problem linearised at `u`."""

    u: np.ndarray
    derivative: np.ndarray  # The profile's own, at each Radau point: stiffness cannot spoil them.
    jacobians: np.ndarray
    linear: CondensedSystem


class CollocationSolution(NamedTuple):
    """A converged solution, with its tangent if it lies on a curve."""

    u: np.ndarray
    tangent: np.ndarray
    last: LinearisedProblem  # Within the tolerance of `u`.


class BoundaryValueProblem(abc.ABC):
    """A boundary-value problem, discretised by Radau collocation.

    The unknowns `u` are the `scalars`, and then the profile on the `mesh`.
    """

    mesh: Mesh
    scalars: int
    rounding = 0.0  # Steps that stop shrinking below this are put down to rounding.

    @abc.abstractmethod
    def derivatives(self, scalars: np.ndarray, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The rhs, and its derivatives by y and by the scalars: (point, component, column)."""

    @abc.abstractmethod
    def conditions(self, anchor: np.ndarray) -> Conditions:
        """The boundary and integral conditions, as a function of the unknowns.

        They may refer to `anchor`, the guess, to fix a phase or a basis.
        """

    @abc.abstractmethod
    def scale(self, u: np.ndarray) -> np.ndarray:
        """For each unknown, a change that counts as large."""

    @abc.abstractmethod
    def profile_refinement(self, u: np.ndarray) -> np.ndarray:
        """Each interval's refinement factor, for the profile alone."""

    def cuts(self, size: int) -> tuple[int, ...]:
        """The edges of the Jacobian's diagonal blocks. No block depends on a later one."""
        return 0, size

    def refinement(self, u: np.ndarray) -> np.ndarray:
        """Each interval's refinement factor, for the profile and for its variational equation."""
        return self.refinement_given(u, self.leading_jacobians(u, STAGES))

    def refinement_given(self, u: np.ndarray, at_edges: np.ndarray) -> np.ndarray:
        """`refinement`, from the `leading_jacobians` at the edges."""
        for_rates = self.mesh.refinement_for_rates(quick_eigenvalues(at_edges))
        return np.maximum(self.profile_refinement(u), for_rates)

    def leading_jacobians(self, u: np.ndarray, stride: int = 1) -> np.ndarray:
        """The Jacobian's first diagonal block at the points, with zero for what is not finite."""
        scalars, profile = self.split(u)
        size = self.cuts(profile.shape[1])[1]
        table = self.derivatives(scalars, profile[::stride], self.mesh.times[::stride])
        return finite_or_zero(table[:, :size, 1 : 1 + size])

    def split(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return u[: self.scalars], u[self.scalars :].reshape(len(self.mesh.times), -1)

    def linearised(self, u: np.ndarray) -> LinearisedProblem | None:
        """The collocation equations linearised at `u`; None if not finite, or singular."""
        scalars, profile = self.split(u)
        size, mesh = profile.shape[1], self.mesh
        table = self.derivatives(scalars, profile[1:], mesh.times[1:])
        derivative = mesh.derivative(profile)
        table[..., 0] -= derivative
        try:
            system = CondensedSystem.of_table(mesh, table, self.cuts(size))
            return LinearisedProblem(u, derivative, table[..., 1 : 1 + size], system)
        except np.linalg.LinAlgError:
            return None

    def arclength_condition(self, normal: np.ndarray) -> BoundaryConditions:
        """The pseudo-arclength condition: a step has no part along `normal`, in unscaled units."""
        scalars, profile = self.split(normal)
        return BoundaryConditions(np.zeros(1), scalars[None], profile[None])

    @np.errstate(all="ignore")
    def newton(
        self,
        guess: np.ndarray,
        normal: np.ndarray | None,
        scale: np.ndarray,
        iterations: int,
        anchor: np.ndarray | None = None,
    ) -> CollocationSolution | None:
        """The solution on this mesh by damped Newton iteration, or None.

        It lies on the hyperplane through `guess`, unless `normal` is None because it is isolated.
        Given few iterations, this gives up as soon as a step grows.
        """
        u, previous, conditions = (
            guess,
            np.inf,
            self.conditions(guess if anchor is None else anchor),
        )
        plane = [] if normal is None else [self.arclength_condition(normal / scale)]
        for _ in range(iterations):
            if (here := self.linearised(u)) is None:
                return None
            try:
                both = here.linear.solve(*conditions(u), *plane, tangent=normal is not None)
            except np.linalg.LinAlgError:
                return None
            length = norm(both[0] / scale)
            if length <= TOLERANCE or previous / _STAGNATION < length < self.rounding:
                tangent = both[-1] / norm(both[-1] / scale)
                return CollocationSolution(u + both[0], tangent, here)
            if not length < (previous if iterations <= _FEW_ITERATIONS else np.inf):
                return None
            u, previous = u + both[0] * min(1, _MAX_NEWTON_STEP / length), length
        return None

    def on(self, mesh: Mesh) -> Self:
        """A copy of the problem, on this mesh."""
        moved = object.__new__(type(self))
        moved.__dict__.update(self.__dict__, mesh=mesh)
        return moved

    def remeshed(self, mesh: Mesh, *vectors: np.ndarray) -> tuple[Self, list[np.ndarray]]:
        """The problem on another mesh, and unknowns carried over to it."""
        read, parts = self.mesh.interpolator(mesh.times), map(self.split, vectors)
        return self.on(mesh), [np.append(scalars, read(profile)) for scalars, profile in parts]

    def solve_adaptively(
        self, guess: np.ndarray, direction: np.ndarray | None = None
    ) -> tuple[Self, CollocationSolution] | None:
        """The solution near a rough guess, with the problem on a mesh that suits it; or None.

        If solutions form a curve, it is the one whose offset from the guess is orthogonal to
        `direction`.
        """
        problem, vectors = self, [guess] if direction is None else [guess, direction]
        for attempt in range(12):
            scale = problem.scale(vectors[0])
            normal = None if direction is None else vectors[1] / scale
            if (solved := problem.newton(vectors[0], normal, scale, 30)) is None:
                return None
            refinement = problem.refinement(solved.u)
            # The test loosens with each attempt, or a mesh that never settles would fail.
            if refinement.max() < max(_WELL_RESOLVED, min(REJECT_ABOVE, 1 + 0.1 * attempt)):
                return problem, solved
            if refinement.sum() > MOST_INTERVALS:
                return None
            problem, vectors = problem.remeshed(
                problem.mesh.adapted(refinement), solved.u, *vectors[1:]
            )
        return None
