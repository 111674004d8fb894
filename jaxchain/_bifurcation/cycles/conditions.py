"""The defining system of every curve of cycles.

| | the equation | the conditions |
|---|---|---|
| a cycle | w' = rate(t, w) | w(1) = w(0) + whole turns, a mean that defines each centre, a phase |
| a period doubling | v' = J v | v(1) = -v(0) |
| an invasion | v' = J v | v(1) = v(0), among the absent species |
| a fold | v' = J v + b w' | v(1) = v(0), and v is orthogonal to w' |
| a torus point | v' = J v | v(1) = exp(i angle) v(0), with v complex |

The forcing sets a forced cycle's phase, so its duration is prescribed in the place of that, and its
fold has no b. The mean of an angle that goes round sets the phase of any other rotation.
"""

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Stack, Vector, native
from jaxchain._bifurcation.orbits.curve import OrbitCurve
from jaxchain._numerics.collocation.linear import BoundaryConditions

CRITICAL = {"cycle-fold": 1.0, "cycle-branch-point": 1.0, "period-doubling": -1.0}


class CycleConditions:
    """The periodicity, mean and phase conditions, and those on any variation v.

    Given an `asymmetry`, one more holds the orbit's part along it. A call overwrites what the last
    one returned.
    """

    def __init__(self, curve: OrbitCurve, anchor: np.ndarray, asymmetry: np.ndarray | None) -> None:
        self._curve, self._anchor = curve, anchor
        (scalars, profile), mesh, count = curve.split(anchor), curve.mesh, curve.chart.count
        size, variations = profile.shape[1], curve.variations
        self._ends = BoundaryConditions.zeros(size, curve.scalars, profile[:2])
        self._ends.by_profile[:, 1] = identity = np.eye(size)
        self._ends.by_profile[:, 0] = -identity
        self._means = BoundaryConditions.zeros(count, curve.scalars, profile)
        self._exponents = curve.chart.logs * curve.chart.unit

        # The phase stays as it was. So do v's length, and its own phase.
        rows = 1 + variations.count + variations.generalized + (asymmetry is not None)
        self._held = BoundaryConditions.zeros(rows, curve.scalars, profile)
        held, chart = self._held.by_profile, curve.chart
        if curve.is_periodic:
            rms = mesh.rms(profile)[:count]
            _phase_weights(mesh.weights, mesh.derivative(profile), rms, held[0])
        elif chart.is_forced:
            self._held.by_scalars[0, chart.free.stop] = 1
        else:
            rotating = np.flatnonzero(chart.periodicity.winding[chart.present])[0]
            self._held.by_scalars[0, rotating] = 1 / chart.unit[rotating]
        if asymmetry is not None:
            held[1] = mesh.weights[:, None] * asymmetry / abs(asymmetry).max()
        if variations.count:
            held[1, :, count:] = mesh.weights[:, None] * profile[:, count:]
        if variations.count == 1:
            self._ends.by_profile[count:, 0] *= CRITICAL[curve.kind]
        if variations.count == 2:
            self._times_i = np.kron([[0, -1], [1, 0]], np.eye((size - count) // 2))
            held[2, :, count:] = held[1, :, count:] @ self._times_i.T
        if variations.generalized:
            self._held.by_scalars[1, -1] = scalars[-1]

    def __call__(self, u: np.ndarray) -> list[BoundaryConditions]:
        curve, ends, means, held = self._curve, self._ends, self._means, self._held
        (scalars, profile), count = curve.split(u), curve.chart.count
        if curve.variations.count == 2:
            times_i, angle = self._times_i, scalars[-1]
            factor = np.cos(angle) * np.eye(len(times_i)) + np.sin(angle) * times_i
            ends.by_profile[count:, 0, count:] = -factor
            ends.by_scalars[count:, -1] = -times_i @ factor @ profile[0, count:]
        ends.values[:] = profile[-1] + ends.by_profile[:, 0] @ profile[0]

        # Those of components that are not logarithms are not used.
        factors = np.exp(profile.T[:count] * self._exponents[:, None], order="C")
        _means(
            curve.mesh.weights, profile, factors, self._exponents, means.values, means.by_profile
        )
        np.log(means.values, out=means.values, where=curve.chart.logs)
        np.divide(means.values, self._exponents, out=means.values, where=curve.chart.logs)
        _changes(held.by_scalars, held.by_profile, u, self._anchor, held.values)
        if not curve.is_periodic:
            self._close(scalars)
        if curve.variations.generalized:
            self._keep_across_the_flow(profile)
        return [ends, means, held]

    def _close(self, scalars: np.ndarray) -> None:
        """Puts in the angles' gains, and the duration that the forcing prescribes."""
        chart, ends, held = self._curve.chart, self._ends, self._held
        values, jacobian = chart.periodicity.closure(chart.params(scalars))
        ends.values[: chart.count] -= values[:-1][chart.present] / chart.unit
        if chart.is_forced:
            held.values[0] = scalars[chart.free.stop] - values[-1]
        if jacobian is not None:
            by_free = jacobian[:-1][chart.present] / chart.unit[:, None]
            ends.by_scalars[: chart.count, chart.free] = -by_free
            held.by_scalars[0, chart.free] = -jacobian[-1]

    def _keep_across_the_flow(self, profile: np.ndarray) -> None:
        """Makes the integral of v . w' zero, with its gradient in w by parts.

        The flow solves a fold's equations on any cycle. If only v's changes were across the flow,
        v could drift onto it along a curve, which would turn round there and retrace itself.
        """
        mesh, count, row = self._curve.mesh, self._curve.chart.count, self._held.by_profile[2]
        weighted = mesh.weights[1:, None] * mesh.derivative(profile)
        row[:] = 0
        row[1:, :count], row[1:, count:] = -weighted[:, count:], weighted[:, :count]
        row[-1, :count] += profile[-1, count:]
        row[0, :count] -= profile[0, count:]
        row /= abs(weighted[:, :count]).sum()
        self._held.values[2] = (row[:, count:] * profile[:, count:]).sum()


@native
def _phase_weights(weights: Vector, derivative: Matrix, rms: Vector, phase: Matrix) -> None:
    """Fills in the weights of the integral phase condition, whose moduli sum to 1."""
    total = 0.0
    for i in range(len(rms)):
        size = max(1.0, 2 * rms[i])
        for point in range(len(derivative)):
            phase[point + 1, i] = weights[point + 1] * derivative[point, i] * (1 / (size * size))
            total += abs(phase[point + 1, i])
    for point in range(len(phase)):
        for i in range(len(rms)):
            phase[point, i] *= 1 / total


@native
def _means(
    weights: Vector,
    profile: Matrix,
    factors: Matrix,
    exponents: Vector,
    means: Vector,
    gradients: Stack,
) -> None:
    """Fills in the mean of each w, with its gradient. For a logarithm it is the mean of the
    `factors` exp(exponent w), with the gradient of log(mean) / exponent."""
    for i in range(len(means)):
        total, is_log = 0.0, exponents[i] != 0
        for point in range(len(weights)):
            total += weights[point] * (factors[i, point] if is_log else profile[point, i])
        means[i] = total
        for point in range(len(weights)):
            gradients[i, point, i] = weights[point] * (
                factors[i, point] * (1 / total) if is_log else 1.0
            )


@native
def _changes(
    by_scalars: Matrix, by_profile: Stack, u: Vector, anchor: Vector, changes: Vector
) -> None:
    """Fills in how much some linear functions of the unknowns have changed since the `anchor`."""
    (rows, points, size), scalars = by_profile.shape, by_scalars.shape[1]
    assert len(u) == scalars + points * size and len(u) == len(anchor)
    for row in range(rows):
        total = 0.0
        for k in range(scalars):
            total += by_scalars[row, k] * (u[k] - anchor[k])
        for point in range(points):
            part = 0.0
            for i in range(size):
                k = scalars + point * size + i
                part += by_profile[row, point, i] * (u[k] - anchor[k])
            total += part
        changes[row] = total
