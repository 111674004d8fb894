"""Floquet multipliers, as logarithms, and the disturbances that they multiply."""

from typing import NamedTuple

import numpy as np

from jaxchain._numerics.collocation.linear import Conditions, Linear
from jaxchain._numerics.collocation.mesh import STAGES, Mesh
from jaxchain._numerics.collocation.problem import Linearised
from jaxchain._numerics.products import householder_reflectors, log_eigenvalues

_UNRESOLVED = -100.0
_NOISE = 2e-9


class Floquet(NamedTuple):
    trivial: complex  # Along the flow. It would be 0 if the mesh were perfect.
    within: np.ndarray  # The others, among the species that are present; greatest first.
    across: np.ndarray  # Among those that are absent.
    error: float

    @property
    def noise(self) -> float:
        """A logarithm below this cannot be told from zero."""
        return _NOISE + 10 * abs(self.trivial)

    @property
    def nontrivial(self) -> np.ndarray:
        return np.append(self.within, self.across)


def floquet_of(mesh: Mesh, here: Linearised, count: int, across: np.ndarray | None) -> Floquet:
    """The flow's own direction is split off at every edge. The other multipliers are then those
    of the Poincare map, and a second multiplier at 1 costs no accuracy."""
    reflectors = householder_reflectors(here.slopes[STAGES - 1 :: STAGES, :count])
    factors = (
        reflectors @ here.linear.transitions[:, :count, :count] @ np.roll(reflectors, 1, axis=0)
    )
    along = factors[:, 0, 0]
    trivial = complex(np.log(abs(along) + 1e-300).sum(), np.pi * ((along < 0).sum() % 2))
    jacobians = here.jacobians[:, :count, :count]
    within, error = _checked(mesh, log_eigenvalues(factors[:, 1:, 1:]), jacobians)
    if across is None:
        return Floquet(trivial, within, np.empty(0, complex), max(error, abs(trivial)))
    beyond, more = _checked(mesh, log_eigenvalues(Linear(mesh, across).transitions), across)
    return Floquet(trivial, within, beyond, max(error, more, abs(trivial)))


def _checked(mesh: Mesh, logs: np.ndarray, jacobians: np.ndarray) -> tuple[np.ndarray, float]:
    """Their sum is the integral of the trace, by Liouville's formula. That gives a lone one, or
    that of a stiff direction too fast for the mesh, or shows that several are as good as zero."""
    missing = mesh.weights[1:] @ np.einsum("pii->p", jacobians) - logs.real.sum()
    suspects = (logs.real < _UNRESOLVED) | (len(logs) == 1)
    if suspects.sum() == 1:
        angle = np.pi * (np.cos(logs.imag[~suspects].sum()) < 0)
        logs[suspects] = complex(logs.real[-1] + missing, angle)
    elif abs(missing) > 1e-3:
        logs[suspects] = -np.inf
    return logs, 0.0 if suspects.any() else abs(missing)


def disturbance(
    mesh: Mesh, jacobians: np.ndarray, multiplier: complex, flow: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The v with v(1) = multiplier v(0), by inverse iteration. Given the `flow`, v may drift
    along it at a rate that is returned too, as it does at a fold."""
    size, drifts = jacobians.shape[1], int(flow is not None)
    forcing = np.zeros((*jacobians.shape[:2], drifts + 1))
    blank = np.zeros((len(mesh.times), size), type(multiplier))
    ends = Conditions.zeros(size + drifts, drifts, blank)
    if flow is not None:
        forcing[..., 0], ends.by_profile[-1, 1:] = flow, mesh.weights[1:, None] * flow
    ends.by_profile[:size, -1] = np.eye(size)
    ends.by_profile[:size, 0] = -multiplier * (1 + 1e-10) * np.eye(size)
    ends.values[:size] = np.cos(1.0 + np.arange(size) ** 2)
    [found] = Linear(mesh, jacobians, forcing).solve(ends)
    v = found[drifts:].reshape(blank.shape)
    length = np.linalg.norm(np.append(mesh.rms(abs(v)), found[:drifts]))
    return v / length, found[:drifts] / length
