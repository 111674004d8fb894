"""Floquet multipliers, as logarithms, and their eigenfunctions."""

from typing import NamedTuple

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Stack, Vector, native
from jaxchain._bifurcation.orbits.rates import RESTORING
from jaxchain._numerics.arclength.curve import dot
from jaxchain._numerics.collocation.linear import BoundaryConditions, CondensedSystem
from jaxchain._numerics.collocation.mesh import STAGES, Mesh
from jaxchain._numerics.collocation.problem import LinearisedProblem
from jaxchain._numerics.products import log_eigenvalues

# A logarithm below this may belong to a direction that is too stiff for the mesh.
_UNRESOLVED = -100.0
_NOISE = 2e-9  # The error of a logarithm on a good mesh, whatever the trivial multiplier shows.
# If the sum is out by more, several stiff multipliers are wrong, and are reported as zero.
_LIOUVILLE_MISMATCH = 1e-3


class Floquet(NamedTuple):
    """The complex logarithms of a cycle's Floquet multipliers, and an estimate of their error."""

    trivial: complex  # Along the flow. It is 0 on a perfect mesh, and for a forced cycle.
    in_face: np.ndarray  # The others, among the species that are present; greatest first.
    transverse: np.ndarray  # Among those that are absent.
    error: float

    @property
    def noise(self) -> float:
        """A logarithm below this cannot be told from zero."""
        return _NOISE + 10 * abs(self.trivial)

    @property
    def nontrivial(self) -> np.ndarray:
        return np.append(self.in_face, self.transverse)


def floquet_of(
    mesh: Mesh,
    here: LinearisedProblem,
    gradients: np.ndarray,
    transverse: np.ndarray | None,
    *,
    is_forced: bool,
) -> Floquet:
    """The multipliers of a linearised cycle, other than those of its conserved totals.

    `gradients` (interval, total, component) are those of the totals at the end of each interval,
    and `transverse` holds the Jacobians among the absent species. The totals' directions are split
    off at every edge, and so is the flow's own unless the cycle is forced. The other multipliers
    are then those of the Poincare map, and a second multiplier at 1 costs no accuracy.
    """
    _, totals, count = gradients.shape
    size = count - totals - (not is_forced)
    along, factors = np.ones(len(mesh)), np.empty((len(mesh), size, size))
    is_reversed = _across_the_flow(here.linear.inner, here.derivative, gradients, along, factors)
    trivial = complex(np.log(along).sum(), np.pi * is_reversed)
    growth = _integral_of_trace(mesh, here.jacobians[:, :count, :count]) + RESTORING * totals
    in_face, error = _by_liouville(log_eigenvalues(factors), growth)
    if transverse is None:
        return Floquet(trivial, in_face, np.empty(0, complex), max(error, abs(trivial)))
    transverse_logs, transverse_error = _by_liouville(
        log_eigenvalues(CondensedSystem(mesh, transverse).transitions),
        _integral_of_trace(mesh, transverse),
    )
    return Floquet(trivial, in_face, transverse_logs, max(error, transverse_error, abs(trivial)))


@native
def _across_the_flow(
    inner: Stack, derivative: Matrix, gradients: Stack, along: Vector, factors: Stack
) -> bool:
    """Fills in each interval's transition, in orthonormal frames that start with the gradients and
    the flow: the modulus of its entry `along` the flow, and its block across all those.

    It returns whether the product of those entries is negative. The size of the `factors` says
    whether the flow is among the frames' first directions.
    """
    (intervals, totals, count), size = gradients.shape, derivative.shape[1]
    split = count - factors.shape[1]
    normals, matrix = np.empty((intervals, totals + 1, count)), np.empty((count, count))
    for j in range(intervals):
        for k in range(split):
            for i in range(count):
                if k < totals:
                    normals[j, k, i] = gradients[j, k, i]
                else:
                    normals[j, k, i] = derivative[STAGES * j + STAGES - 1, i]
            for earlier in range(k):
                _reflect(normals[j, earlier], earlier, normals[j, k])
            _make_normal(normals[j, k], k)
    is_reversed, column = False, np.empty(count)
    for j in range(intervals):
        for i in range(count):
            for k in range(count):
                matrix[i, k] = inner[j, (STAGES - 1) * size + i, k]
            for k in range(split):
                _reflect(normals[(j + intervals - 1) % intervals, k], k, matrix[i])
        for k in range(totals, count):
            for i in range(count):
                column[i] = matrix[i, k]
            for each in range(split):
                _reflect(normals[j, each], each, column)
            if k < split:
                along[j] = abs(column[k]) + 1e-300
                is_reversed = (not is_reversed) if column[k] < 0 else is_reversed
            else:
                for i in range(split, count):
                    factors[j, i - split, k - split] = column[i]
    return is_reversed


def _make_normal(vector: np.ndarray, first: int) -> None:
    """Overwrites a vector, from `first` on, with the normal that `_reflect`s it onto that axis."""
    largest, square = 1e-300, 0.0
    for i in range(first, len(vector)):
        largest = max(abs(vector[i]), largest)
    for i in range(first, len(vector)):
        vector[i] /= largest
        square += vector[i] * vector[i]
    length = np.sqrt(square) if square > 0 else 1.0
    vector[first] += np.copysign(length, vector[first])
    factor = np.sqrt(2 / (square + 2 * length * abs(vector[first]) - length * length))
    for i in range(first, len(vector)):
        vector[i] *= factor


def _reflect(normal: np.ndarray, first: int, vector: np.ndarray) -> None:
    """Reflects a vector, from `first` on, in the plane whose normal has the length sqrt(2)."""
    part = 0.0
    for i in range(first, len(vector)):
        part += normal[i] * vector[i]
    for i in range(first, len(vector)):
        vector[i] -= part * normal[i]


def _integral_of_trace(mesh: Mesh, jacobians: np.ndarray) -> float:
    return dot(mesh.weights[1:], np.einsum("pii->p", jacobians))


def _by_liouville(logs: np.ndarray, growth: float) -> tuple[np.ndarray, float]:
    """The logarithms corrected by Liouville's formula, and their error.

    Their sum is the `growth`, the integral of the trace. That gives a lone one, or that
    of a stiff direction too fast for the mesh, or shows that several are as good as zero.
    """
    missing = growth - sum(sizes := logs.real.tolist())
    if len(logs) != 1 and min(sizes, default=0) >= _UNRESOLVED:
        return logs, abs(missing)
    suspects = (logs.real < _UNRESOLVED) | (len(logs) == 1)
    if suspects.sum() == 1:
        angle = np.pi * (np.cos(logs.imag[~suspects].sum()) < 0)
        logs[suspects] = complex(logs.real[-1] + missing, angle)
    elif abs(missing) > _LIOUVILLE_MISMATCH:
        logs[suspects] = -np.inf
    return logs, 0.0 if suspects.any() else abs(missing)


def floquet_eigenfunction(
    mesh: Mesh,
    jacobians: np.ndarray,
    multiplier: complex,
    flow: np.ndarray | None = None,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """The solution of v' = J v with v(1) = multiplier v(0), by inverse iteration: (point, n).
    For a complex multiplier, the columns are its real part and then its imaginary part.

    Given the `flow`, it solves v' = J v + b flow, as at a fold. The second result holds b, or is
    empty. Each `seed` gives another eigenfunction of a repeated multiplier.
    """
    factor: np.ndarray = multiplier.real * np.eye(jacobians.shape[1])
    if is_complex := isinstance(multiplier, complex):  # Both its parts are solved for.
        turn = [[multiplier.real, -multiplier.imag], [multiplier.imag, multiplier.real]]
        factor, jacobians = np.kron(turn, np.eye(len(factor))), np.kron(np.eye(2), jacobians)
    size, generalized = jacobians.shape[1], int(flow is not None)
    forcing = np.zeros((*jacobians.shape[:2], generalized + 1))
    blank = np.zeros((len(mesh.times), size))
    ends = BoundaryConditions.zeros(size + generalized, generalized, blank)
    if flow is not None:
        forcing[..., 0], ends.by_profile[-1, 1:] = flow, mesh.weights[1:, None] * flow
    ends.by_profile[:size, -1] = np.eye(size)
    ends.by_profile[:size, 0] = -(1 + 1e-10) * factor
    ends.values[: size // (1 + is_complex)] = np.cos(
        (1 + seed) * (1.0 + np.arange(size // (1 + is_complex)) ** 2)
    )
    [found] = CondensedSystem(mesh, jacobians, forcing).solve(ends)
    v = found[generalized:].reshape(blank.shape)
    length = np.linalg.norm(np.append(mesh.rms(v), found[:generalized]))
    return v / length, found[:generalized] / length
