"""The corrector: Gauss-Newton on a hyperplane across the curve, with exact Jacobians."""

import functools
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Vector, native
from jaxchain._numerics.elimination import padded, triangularise

TOLERANCE = 1e-9  # On the last step, which leaves an error of about its square.
_ON_AN_OFFSET = 2e-12  # Of an unknown's magnitude. Near a singular point, rounding allows no less.
_RESIDUAL_ROUNDING = 5e-16  # Of an equation's terms.
# In scaled units: the finite-difference step along the tangent that gives a test function's slope.
SLOPE_STEP = 1e-6
# Relative, and a little more than rounding. What it changes in a test function is noise.
_PERTURBATION = 1e-12
_ROUNDING = 2e-15  # On an offset the perturbation is of the scale, but at least this of the value.
_MAX_UNBLOCKED = 160  # Unknowns. For more, LAPACK's blocked factorisation is quicker.


class DefiningSystem(Protocol):
    """Equations F(u) = 0 whose solutions form a curve.

    There may be more equations than that takes, if they agree. They may refer to an anchor, the
    guess, to fix a phase or a basis.
    """

    def linearised(self, both: np.ndarray) -> np.ndarray:
        """F and then its Jacobian as columns, for the two rows u and the anchor."""

    def measure(self, probes: np.ndarray) -> Any:
        """What the test functions need at rows of unknowns."""


class WithLinearEquations(NamedTuple):
    """A defining system whose solutions must also have `matrix @ u` = 0."""

    system: DefiningSystem
    matrix: np.ndarray

    def linearised(self, both: np.ndarray) -> np.ndarray:
        rows = np.column_stack([self.matrix @ both[0], self.matrix])
        return np.vstack([self.system.linearised(both), rows])

    def measure(self, probes: np.ndarray) -> Any:
        return self.system.measure(probes)


class Solution(NamedTuple):
    """A corrected point, with what the test functions need there.

    The three probes are the solution, a point `SLOPE_STEP` along the tangent, and one perturbed by
    a little more than rounding. They give each test function its value, its slope and its noise.
    """

    probes: np.ndarray  # (3, unknown)
    measured: Any  # What the curve's `measure` gave for them.
    tangent: np.ndarray  # Of length 1 in scaled units.
    underlying: Any = None  # For a curve that stands for another, what it keeps of that one.


class Corrector:
    """Solves F(u) = 0 on the hyperplane normal @ (u - guess) / scale = 0, or returns None.

    Lengths and directions are measured in units of `scale`, one for each unknown.
    """

    def __init__(self, system: DefiningSystem) -> None:
        self._system = system

    def __call__(
        self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, iterations: int = 8
    ) -> Solution | None:
        size, error = len(guess), np.inf
        both, found, rows = np.array([guess, guess]), np.empty((4, size)), None
        for _ in range(iterations):
            table = self._system.linearised(both)
            if rows is None:
                rows = np.zeros((max(len(table), size) + 1, padded(size + 2)))
            is_noise = _fill(table, both[0], normal, scale, rows)
            if size > _MAX_UNBLOCKED:
                upper = np.linalg.qr(rows[:, : size + 2], mode="r")
                rows[:], rows[: len(upper), : size + 2] = 0, upper
            if not (error := _step(rows, scale, is_noise, _perturbations(size), both, found)) > 1:
                break
        if not error <= 1:
            return None
        return Solution(found[:3], self._system.measure(found[:3]), found[3])

    def linearised(self, u: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual at `u`, and its Jacobian in scaled unknowns."""
        table = self._system.linearised(np.array([u, u]))
        with np.errstate(all="ignore"):
            return table[:, 0], table[:, 1:] * scale


@functools.cache
def _perturbations(size: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return _PERTURBATION * rng.uniform(0.3, 1, size) * rng.choice([-1, 1], size)


@native
def _fill(table: Matrix, u: Vector, normal: Vector, scale: Vector, rows: Matrix) -> bool:
    """Fills in the scaled equations [A, for the step, for the tangent], and returns whether every
    residual is mere rounding.

    Steps stay in the plane, and the tangent crosses it: one factorisation gives both.
    """
    size, is_noise = len(u), True
    assert table.shape[1] == size + 1 and len(normal) == size and len(scale) == size
    for j in range(size):
        rows[0, j] = normal[j]
    rows[0, size], rows[0, size + 1] = 0.0, 1.0
    for i in range(len(table)):
        terms = 0.0
        for j in range(size):
            rows[1 + i, j] = table[i, 1 + j] * scale[j]
            terms += abs(table[i, 1 + j] * u[j])
        rows[1 + i, size], rows[1 + i, size + 1] = -table[i, 0], 0.0
        is_noise &= abs(table[i, 0]) <= _RESIDUAL_ROUNDING * terms
    for i in range(1 + len(table), len(rows)):
        rows[i, size], rows[i, size + 1] = 0.0, 0.0
    return is_noise


@native
def _step(
    rows: Matrix, scale: Vector, is_noise: bool, perturbations: Vector, both: Matrix, found: Matrix
) -> float:
    """Moves u by the least-squares step, and returns its error in tolerances, or NaN.

    `found` gets the three probes and the tangent.
    """
    size, reflector, solved = len(scale), np.empty(len(rows)), np.empty((2, len(scale)))
    triangularise(rows, len(rows), size + 1, reflector)
    step_square, tangent_square, offset = 0.0, 0.0, 0.0
    for i in range(size - 1, -1, -1):
        step, tangent = rows[i, size], rows[i, size + 1]
        for j in range(size - 1, i, -1):
            step -= rows[i, j] * solved[0, j]
            tangent -= rows[i, j] * solved[1, j]
        solved[0, i], solved[1, i] = step / rows[i, i], tangent / rows[i, i]
        step_square += solved[0, i] * solved[0, i]
        tangent_square += solved[1, i] * solved[1, i]
        offset = max(offset, abs(both[1, i] / scale[i]))
    tolerance = max(TOLERANCE, _ON_AN_OFFSET * offset)
    error = max(abs(rows[size, size]), np.sqrt(step_square)) / tolerance
    if not (tangent_square > 0 and tangent_square < np.inf and error >= 0):
        return np.nan
    # Where slow rates are added to fast ones, a step may be long and yet only rounding.
    is_rounding = error > 1 and is_noise
    for i in range(size):
        u = both[0, i] if is_rounding else both[0, i] + scale[i] * solved[0, i]
        tangent = solved[1, i] * scale[i] / np.sqrt(tangent_square)
        change = perturbations[i] * min(max(scale[i] / abs(u), _ROUNDING / _PERTURBATION), 1.0)
        both[0, i], found[0, i], found[3, i] = u, u, tangent
        found[1, i], found[2, i] = u + SLOPE_STEP * tangent, u * (1 + change)
    return 0.0 if is_rounding else error
