"""The defining system of every curve of cycles.

| | the equation | the conditions |
|---|---|---|
| a cycle | w' = rate(w) | w(1) = w(0), a mean that defines each centre, and a phase |
| a period doubling | v' = J v | v(1) = -v(0) |
| an invasion | v' = J v | v(1) = v(0), among the absent species |
| a fold | v' = J v + b w' | v(1) = v(0) |
| a torus point | v' = J v | v(1) = exp(i angle) v(0), with v complex |
"""

import numpy as np

from jaxchain._bifurcation.orbits.curve import OrbitCurve
from jaxchain._numerics.collocation.linear import BoundaryConditions

CRITICAL = {"cycle-fold": 1.0, "cycle-branch-point": 1.0, "period-doubling": -1.0}


def conditions_of(curve: OrbitCurve, u: np.ndarray, anchor: np.ndarray) -> BoundaryConditions:
    """The periodicity, mean and integral phase conditions, and those on any variation."""
    (_, profile), (_, anchored), mesh = curve.split(u), curve.split(anchor), curve.mesh
    count, logs, unit = curve.chart.count, curve.chart.logs, curve.chart.unit
    w, each = profile[:, :count], np.arange(count)
    found = BoundaryConditions.zeros(2 * count + 1, curve.scalars, profile)
    found.values[:count] = w[-1] - w[0]
    found.by_profile[each, -1, each], found.by_profile[each, 0, each] = 1, -1

    factors = np.exp(w * (logs * unit))
    means = mesh.weights @ factors
    found.values[count:-1] = np.where(logs, np.log(means) / unit, mesh.weights @ w)
    found.by_profile[count + each, :, each] = mesh.weights * (factors / means).T

    phase_weights = np.zeros_like(w)
    phase_weights[1:] = mesh.derivative(anchored[:, :count])
    phase_weights *= mesh.weights[:, None] / np.maximum(1, 2 * mesh.rms(anchored[:, :count])) ** 2
    phase_weights /= abs(phase_weights).sum()
    found.values[-1] = (phase_weights * (w - anchored[:, :count])).sum()
    found.by_profile[-1, :, :count] = phase_weights
    return (
        found.joined(_on_variations(curve, u, anchor, phase_weights))
        if curve.variations.count
        else found
    )


def _on_variations(
    curve: OrbitCurve, u: np.ndarray, anchor: np.ndarray, phase_weights: np.ndarray
) -> BoundaryConditions:
    """The boundary and normalising conditions on the variational solution v."""
    (scalars, profile), (anchors, anchored) = curve.split(u), curve.split(anchor)
    count = curve.chart.count
    is_pair = curve.variations.count == 2
    generalized = curve.variations.generalized
    v, v_anchor = profile[:, count:], anchored[:, count:]
    size = v.shape[1]
    found = BoundaryConditions.zeros(size + 1 + is_pair + generalized, curve.scalars, profile)
    if is_pair:
        times_i = np.kron([[0, -1], [1, 0]], np.eye(size // 2))
        factor = np.cos(scalars[-1]) * np.eye(size) + np.sin(scalars[-1]) * times_i
        found.by_scalars[:size, -1] = -times_i @ factor @ v[0]
    else:
        factor = CRITICAL[curve.kind] * np.eye(size)
    found.values[:size] = v[-1] - factor @ v[0]
    found.by_profile[:size, -1, count:] = np.eye(size)
    found.by_profile[:size, 0, count:] = -factor

    # Their length, and their phase or their part along the flow, stay as they were.
    held = found.by_profile[size:, :, count:]
    held[0] = curve.mesh.weights[:, None] * v_anchor
    if is_pair:
        held[1] = held[0] @ times_i.T
    if generalized:
        held[1], found.by_scalars[size, -1] = phase_weights, anchors[-1]
    found.values[size:] = (held * (v - v_anchor)).sum(axis=(1, 2))
    found.values[size:] += found.by_scalars[size:] @ (scalars - anchors)
    return found
