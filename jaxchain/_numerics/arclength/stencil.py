"""Locates a zero from samples on both sides of it.

Where two curves cross, Newton's method is singular at the very point that is wanted. So the
point is never solved for: it is read off polynomials through six solutions around it.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from jaxchain._backends.cpu.loops.native import Vector, native

from .curve import Curve, CurveSample, hermite, sample, unit

_NODES = chebyshev.chebpts1(6)  # An even number, so that none is at the centre, on the zero.
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
# From a Chebyshev series to its derivative's.
_DERIVATIVE = np.vstack([chebyshev.chebder(np.eye(len(_NODES))), np.zeros(len(_NODES))])
# In scaled units. Over a narrower stencil, rounding outweighs the change in a test.
_MIN_RADIUS = 1e-10
_ATTEMPTS = 24  # Enough to shrink a stencil by quarters to `_MIN_RADIUS`, and to move it as often.
# Of the largest. A leading coefficient that is only rounding gives spurious roots.
_NEGLIGIBLE_COEFFICIENT = 1e-13
# If a slope varies by less than one part in so many, four steps of Newton's method reach the zero.
_STRAIGHT = 20
# Of the radius. A zero further from the centre may lie beside a node, where Newton's method is
# poor.
_OFF_CENTRE = 0.1
# A zero at a step's very end may be located just outside it. One further out is another zero.
_END_SLACK, _RELATIVE_END_SLACK = 1e-7, 1e-3


class ArclengthStep:
    """The piece of a curve between two samples. `s` is the distance along its chord."""

    def __init__(
        self, curve: Curve, start: CurveSample, end: CurveSample, scale: np.ndarray
    ) -> None:
        self.curve, self.start, self.end, self.scale = curve, start, end, scale
        self.direction, speeds = np.empty(len(scale)), np.empty(2)
        self.length = _chord(
            start.u, end.u, start.tangent, end.tangent, scale, self.direction, speeds
        )
        self._per_step = self.length / speeds[0], self.length / speeds[1]
        self.increments = start.slope * self._per_step[0], end.slope * self._per_step[1]
        """How much each test would change over the step, at its slope at either end."""

    @functools.cached_property
    def _tangents(self) -> tuple[np.ndarray, np.ndarray]:
        return self.start.tangent * self._per_step[0], self.end.tangent * self._per_step[1]

    def guess(self, s: float) -> np.ndarray:
        """The unknowns at `s`, by cubic Hermite interpolation."""
        return hermite(s / self.length, self.start.u, self.end.u, *self._tangents)

    def stencil(self, centre: float, radius: float) -> "Stencil | None":
        """Solutions at the Chebyshev points within `radius` of `centre`; None if any fails."""
        samples, curve = [], self.curve.without_slopes()
        for s in centre + radius * _NODES:
            if (found := sample(curve, self.guess(s), self.direction, self.scale)) is None:
                return None
            samples.append(found)
        return Stencil(centre, radius, samples, self.scale)


@native
def _chord(
    start: Vector,
    end: Vector,
    start_tangent: Vector,
    end_tangent: Vector,
    scale: Vector,
    direction: Vector,
    speeds: Vector,
) -> float:
    """Returns the scaled chord's length, and fills in its direction and each tangent's part along
    it."""
    size, square, first, second = len(scale), 0.0, 0.0, 0.0
    assert len(start) == size and len(end) == size
    assert len(start_tangent) == size and len(end_tangent) == size
    for i in range(size):
        inverse = 1 / scale[i]
        direction[i] = (end[i] - start[i]) * inverse
        square += direction[i] * direction[i]
        first += direction[i] * start_tangent[i] * inverse
        second += direction[i] * end_tangent[i] * inverse
    length = np.sqrt(square)
    for i in range(size):
        direction[i] *= 1 / length
    speeds[0], speeds[1] = first / length, second / length
    return length


class Stencil:
    """Chebyshev interpolants in `s` of the unknowns and of the tests, through six samples."""

    def __init__(self, centre: float, radius: float, samples: list[CurveSample], scale: np.ndarray):
        self.centre, self.radius, self.samples, self.scale = centre, radius, samples, scale
        self.nodes = centre + radius * _NODES
        self.values = np.array([at.value for at in samples])
        self._u = _FIT @ [at.u for at in samples]
        self._tests = _FIT @ self.values

    def _at(self, s: float) -> np.ndarray:
        return _chebyshev((s - self.centre) / self.radius)

    def u(self, s: float) -> np.ndarray:
        return self._at(s) @ self._u

    def tangent(self, s: float) -> np.ndarray:
        return unit(self._at(s) @ _DERIVATIVE @ self._u / self.scale) * self.scale

    def value(self, test: int, s: np.ndarray) -> np.ndarray:
        return np.array([self._at(each) @ self._tests[:, test] for each in s])

    def zeros(self, test: int, derivative: int = 0) -> np.ndarray:
        """The values of `s` within the stencil at which a test, or a derivative of it, is zero."""
        if not np.isfinite(series := self._tests[:, test]).all():
            return np.empty(0)
        for _ in range(derivative):
            series = _DERIVATIVE @ series
        slopes = _DERIVATIVE @ series
        if abs(slopes[0]) > _STRAIGHT * abs(slopes[1:]).sum():  # So it has one zero at most.
            low, high = _chebyshev(-1) @ series, _chebyshev(1) @ series
            roots, iterations = (
                [(low + high) / (low - high)] * bool(np.sign(low) != np.sign(high)),
                4,
            )
        else:
            kept = chebyshev.chebtrim(series, _NEGLIGIBLE_COEFFICIENT * abs(series).max())
            found = chebyshev.chebroots(kept)
            # The companion matrix loses digits when the leading coefficient is tiny.
            roots, iterations = found.real[(found.imag == 0) & (abs(found) <= 1)].tolist(), 1
        for k, _ in itertools.product(range(len(roots)), range(iterations)):
            at_root = _chebyshev(roots[k])
            roots[k] -= at_root @ series / (at_root @ slopes or np.inf)
        return self.centre + self.radius * np.array(roots)

    def fit_error(self, test: int) -> float:
        """The relative error of a test's interpolant: its last coefficient over its largest."""
        series = abs(self._tests[1:, test])
        return float(series[-1] / series.max()) if series.max() > 0 else np.inf

    def error(self, test: int) -> float:
        """The estimated error of a point located by this test, in scaled units."""
        return max(self.radius * self.fit_error(test), abs(self._u[-1] / self.scale).max())


def _chebyshev(x: float) -> np.ndarray:
    """The values at x of the polynomials of a stencil's series."""
    values = [1.0, x := float(x)]
    while len(values) < len(_NODES):
        values.append(2 * x * values[-1] - values[-2])
    return np.array(values)


@dataclass
class CurveEvent:
    """A zero of the test functions numbered `tests`, at the distance `s` along a step.

    If not `crossing`, they only touch zero. If not `smooth`, their signs differ across the stencil,
    and that is all that is known.
    """

    s: float
    tests: set[int]
    crossing: bool
    error: float
    stencil: Stencil
    smooth: bool = True

    @property
    def u(self) -> np.ndarray:
        return self.stencil.u(self.s)


def locate_zero(step: ArclengthStep, test: int) -> CurveEvent | None:
    """The zero of a test that changes sign over the step, or None if it is not smooth there.

    A stencil is moved by regula falsi until the test is monotonic on it and has one zero. It is
    then narrowed until the zero is accurate.
    """
    low, high = 0.0, step.length
    before, after = step.start.value[test], step.end.value[test]
    centre = high * _first_guess(step, test)
    radius = min(step.curve.settings.stencil_radius, 5 * step.length)
    best = None
    for _ in range(_ATTEMPTS):
        stencil = step.stencil(centre, radius)
        values = np.full(1, np.nan) if stencil is None else stencil.values[:, test]
        changes = np.diff(values) * np.sign(after)
        if stencil is None or not np.isfinite(values).all():
            radius /= 4
        elif len(zeros := stencil.zeros(test)) == 1 and (changes > 0).all():
            found = CurveEvent(zeros[0], {test}, True, stencil.error(test), stencil)
            if best is None or found.error < best.error:
                best = found
            if best.error <= step.curve.settings.location_tol:
                break
            # A sample that was all but on the zero may have spoilt the fit, so recentre first.
            radius /= 1 if abs(found.s - centre) > _OFF_CENTRE * radius else 4
            centre = found.s
        else:
            for s, value in zip(stencil.nodes, values, strict=True):
                if low < s < high and value * before > 0:
                    low, before = s, value
                elif low < s < high and value * after > 0:
                    high, after = s, value
            radius /= 4 if high - low < 4 * radius else 1
            centre = low + (high - low) * np.clip(before / (before - after), 0.05, 0.95)
        if radius < _MIN_RADIUS:
            break
    slack = _END_SLACK + _RELATIVE_END_SLACK * step.length
    return best if best and -slack <= best.s <= step.length + slack else None


def bisect(step: ArclengthStep, test: int) -> CurveEvent | None:
    """The zero by bisection, for a test that jumps, or bends too sharply for `locate_zero`."""
    low, high = 0.0, step.length
    while high - low > _MIN_RADIUS:
        middle = (low + high) / 2
        if (found := sample(step.curve, step.guess(middle), step.direction, step.scale)) is None:
            return None
        before = found.value[test] * step.start.value[test] > 0
        low, high = (middle, high) if before else (low, middle)
    if (stencil := step.stencil((low + high) / 2, 10 * _MIN_RADIUS)) is None:
        return None
    return CurveEvent(stencil.centre, {test}, True, _MIN_RADIUS, stencil, smooth=False)


def _first_guess(step: ArclengthStep, test: int) -> float:
    """The zero of the test's Hermite cubic, as a fraction of the step."""
    ends = step.start.value[test], step.end.value[test]
    increments, s = (
        [increment[test] for increment in step.increments],
        ends[0] / (ends[0] - ends[1]),
    )
    if np.isfinite(increments).all():
        for _ in range(3):
            s = min(max(s - hermite(s, *ends, *increments) / (ends[1] - ends[0]), 0), 1)
    return float(s)
