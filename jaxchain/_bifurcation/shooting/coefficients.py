"""The leading normal-form coefficient at a fold, a flip or a Neimark-Sacker point of a map.

The formulas are those of Kuznetsov, Elements of Applied Bifurcation Theory, section 5.4. The second
and third derivatives come from differences of exact Jacobians, one point of the orbit at a time.
"""

from typing import NamedTuple

import numpy as np

from .chart import Chart, monodromy

_STEP = 2e-3  # In units.
_OFFSETS = np.array([-2.0, -1, 0, 1, 2])
_FIRST, _SECOND = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12
_ANGLES = np.exp(0.25j * np.pi * np.arange(4))[:, None]
NAMES = {"cycle-fold": "a", "period-doubling": "c", "torus": "l1"}


class Coefficient(NamedTuple):
    """That for one return, with the `vector` (in the chart's units) that has length 1."""

    value: float
    vector: np.ndarray


def eigenvectors(matrix: np.ndarray, multiplier: complex) -> tuple[np.ndarray, np.ndarray]:
    """The right one, of length 1, and the left one, whose product with it is 1."""
    left, _, right = np.linalg.svd(matrix - multiplier * np.eye(len(matrix)))
    return (q := right[-1].conj()), left[:, -1].conj() / (left[:, -1].conj() @ q)


@np.errstate(all="ignore")
def coefficient_at(
    chart: Chart,
    unknowns: np.ndarray,
    params: np.ndarray,
    jacobians: np.ndarray,
    kind: str,
    multiplier: complex,
    reference: np.ndarray | None = None,
) -> Coefficient:
    """`jacobians` are in units. A fold's vector points to the side of any `reference`."""
    matrix = monodromy(jacobians[:, chart.in_face][:, :, chart.in_face])
    q, p = eigenvectors(matrix, multiplier)
    if reference is not None and kind == "cycle-fold" and q @ reference < 0:
        q, p = -q, -p
    jets = _Jets(chart, unknowns, params, 2 * (q * _ANGLES).real if kind == "torus" else q[None])
    second, _ = jets.images(0 * jets.first)

    def solved(eigenvalue: complex, terms: np.ndarray) -> np.ndarray:
        return np.linalg.solve(eigenvalue * np.eye(len(q)) - matrix, terms)

    try:
        if kind == "cycle-fold":
            return Coefficient(float(p @ second[0]) / 2, q)
        if kind == "period-doubling":  # With the sign that the amplitude's rate has.
            return Coefficient(-float(p @ jets.images(solved(1, second[0])[None])[1][0]) / 6, q)
        doubled = solved(multiplier**2, np.mean(second * _ANGLES**-2, axis=0))
        bend = 2 * (doubled * _ANGLES**2).real + solved(1, second.mean(axis=0)).real
    except np.linalg.LinAlgError:
        return Coefficient(np.nan, q)
    cubic = p @ np.mean(jets.images(bend)[1] / _ANGLES, axis=0) / 6
    return Coefficient(float((cubic / multiplier).real), q)


class _Jets:
    """The derivatives of the return map along curves that leave its first point in some directions
    (curve, unknown), all in units."""

    def __init__(
        self, chart: Chart, unknowns: np.ndarray, params: np.ndarray, first: np.ndarray
    ) -> None:
        units, among = chart.units[:, chart.unknown], chart.in_face
        [here] = chart.linearised(unknowns[None], params[None]).jacobians
        self._jacobians = chart.in_units(here)[:, among][:, :, among]
        self.first, velocities = first, [first]
        for jacobian in self._jacobians[:-1]:
            velocities.append(velocities[-1] @ jacobian.T)
        self._velocities = np.stack(velocities, axis=1)  # (curve, point, unknown)
        lengths = abs(self._velocities).max(axis=2, keepdims=True)
        steps = _STEP / np.where(lengths > 0, lengths, 1)
        moved = unknowns + _OFFSETS[:, None, None, None] * (steps * self._velocities * units)
        moved = moved.reshape(-1, *unknowns.shape)
        every = np.tile(params, (len(moved), 1))
        found = chart.images(chart.points(moved, every), every, is_exact=True).derivatives
        found = chart.in_units(found[:, :, chart.varied])[:, :, among][:, :, :, among]
        found = found.reshape(len(_OFFSETS), len(first), *found.shape[1:])
        self._slopes = np.tensordot(_FIRST, found, 1) / steps[..., None]
        self._curvatures = np.tensordot(_SECOND, found, 1) / steps[..., None] ** 2

    def images(self, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images' second and third derivatives, for curves with these `second` ones."""
        third = np.zeros_like(second)
        for k, jacobian in enumerate(self._jacobians):
            velocity = self._velocities[:, k, :, None]
            slope, curvature = self._slopes[:, k], self._curvatures[:, k]
            third = (
                third @ jacobian.T + (3 * slope @ second[:, :, None] + curvature @ velocity)[..., 0]
            )
            second = second @ jacobian.T + (slope @ velocity)[..., 0]
        return second, third
