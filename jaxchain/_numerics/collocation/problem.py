"""Newton's method for y' = slope(y, scalars) on [0, 1] with further conditions."""

import abc
import copy
from typing import NamedTuple, Self

import numpy as np

from jaxchain._numerics.arclength.corrector import TOLERANCE

from .linear import Conditions, Linear
from .mesh import MOST_INTERVALS, STAGES, Mesh

# An interval's demand, at which a mesh is renewed, and at which a solution on it is refused.
WORN, UNFIT = 1.35, 2.0
_LONGEST_STEP = 0.5  # Of Newton's method, in scaled units.


class Linearised(NamedTuple):
    u: np.ndarray
    slopes: np.ndarray  # The profile's own, at each Radau point: stiffness cannot spoil them.
    jacobians: np.ndarray
    linear: Linear


class Solved(NamedTuple):
    u: np.ndarray
    tangent: np.ndarray
    last: Linearised  # Within the tolerance of `u`.


class Problem(abc.ABC):
    """The unknowns `u` are the `scalars`, and then the profile on the `mesh`."""

    mesh: Mesh
    scalars: int
    rounding = 0.0  # Steps that stop shrinking below this are put down to rounding.

    @abc.abstractmethod
    def derivatives(self, scalars: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(point, component, column): the slope, and its derivatives by y and by the scalars."""

    @abc.abstractmethod
    def conditions(self, u: np.ndarray, anchor: np.ndarray) -> Conditions:
        """They may refer to `anchor`, the guess, to fix a phase or a basis."""

    @abc.abstractmethod
    def scale(self, u: np.ndarray) -> np.ndarray:
        """For each unknown, a change that counts as large."""

    @abc.abstractmethod
    def roughness(self, u: np.ndarray) -> np.ndarray:
        """The profile's demand on each interval of the mesh."""

    def demand(self, u: np.ndarray) -> np.ndarray:
        """With that of small disturbances."""
        scalars, profile = self.split(u)
        jacobians = self.derivatives(scalars, profile[::STAGES])[..., 1 : 1 + profile.shape[1]]
        eigenvalues = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))
        return np.maximum(self.roughness(u), self.mesh.demand_of_rates(eigenvalues))

    def split(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return u[: self.scalars], u[self.scalars :].reshape(len(self.mesh.times), -1)

    def linearised(self, u: np.ndarray) -> Linearised | None:
        scalars, profile = self.split(u)
        size, mesh = profile.shape[1], self.mesh
        table = self.derivatives(scalars, profile[1:])
        if not np.isfinite(table).all():
            return None
        slopes, jacobians = table[..., 0], table[..., 1 : 1 + size]
        drawn = mesh.slopes(profile)
        forcing = np.concatenate([table[..., 1 + size :], (slopes - drawn)[..., None]], axis=2)
        try:
            return Linearised(u, drawn, jacobians, Linear(mesh, jacobians, forcing))
        except np.linalg.LinAlgError:
            return None

    def plane(self, normal: np.ndarray) -> Conditions:
        """The condition that a step has no part along `normal`, in unscaled units."""
        return Conditions(np.zeros(1), *(part[None] for part in self.split(normal)))

    @np.errstate(all="ignore")
    def newton(
        self,
        guess: np.ndarray,
        normal: np.ndarray | None,
        scale: np.ndarray,
        iterations: int,
        anchor: np.ndarray | None = None,
    ) -> Solved | None:
        """On the plane through `guess`, or with no plane if the solution is isolated. Given few
        iterations, it gives up as soon as a step grows."""
        u, previous = guess, np.inf
        for _ in range(iterations):
            if (here := self.linearised(u)) is None:
                return None
            conditions = self.conditions(u, guess if anchor is None else anchor)
            if normal is not None:
                conditions = conditions.joined(self.plane(normal / scale))
            try:
                both = here.linear.solve(conditions, tangent=normal is not None)
            except np.linalg.LinAlgError:
                return None
            length = float(np.linalg.norm(both[0] / scale))
            if length <= TOLERANCE or previous / 3 < length < self.rounding:
                tangent = both[-1] / np.linalg.norm(both[-1] / scale)
                return Solved(u + both[0], tangent, here)
            if not length < (previous if iterations <= 8 else np.inf):
                return None
            u, previous = u + both[0] * min(1, _LONGEST_STEP / length), length
        return None

    def on(self, mesh: Mesh, *vectors: np.ndarray) -> tuple[Self, list[np.ndarray]]:
        """The problem on another mesh, and unknowns carried over to it."""
        moved, read = copy.copy(self), self.mesh.reader(mesh.times)
        moved.mesh, parts = mesh, map(self.split, vectors)
        return moved, [np.append(scalars, read(profile)) for scalars, profile in parts]

    def refined(
        self, guess: np.ndarray, direction: np.ndarray | None = None
    ) -> tuple[Self, Solved] | None:
        """From a rough guess, to a solution on a mesh that suits it. If solutions form a curve,
        it is the one that lies square to `direction` from the guess."""
        problem, vectors = self, [guess] if direction is None else [guess, direction]
        for attempt in range(12):
            scale = problem.scale(vectors[0])
            normal = None if direction is None else vectors[1] / scale
            if (solved := problem.newton(vectors[0], normal, scale, 30)) is None:
                return None
            demand = problem.demand(solved.u)
            if demand.max() < 1.15 or demand.max() < min(UNFIT, 1 + 0.1 * attempt):
                return problem, solved
            if demand.sum() > MOST_INTERVALS:
                return None
            problem, vectors = problem.on(problem.mesh.adapted(demand), solved.u, *vectors[1:])
        return None
