"""Locates a zero from samples on both sides of it.

Where two curves cross, Newton's method is singular at the very point that is wanted. So the
point is never solved for: it is read off polynomials through six solutions around it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from .curve import Curve, Sample, hermite, sample, unit

_NODES = chebyshev.chebpts1(6)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_NARROWEST, _ATTEMPTS = 1e-10, 24


class Step:
    """The piece of a curve between two samples. `s` is the distance along its chord."""

    def __init__(self, curve: Curve, start: Sample, end: Sample, scale: np.ndarray) -> None:
        self.curve, self.start, self.end, self.scale = curve, start, end, scale
        chord = (end.u - start.u) / scale
        self.length, self.direction = float(np.linalg.norm(chord)), unit(chord)
        per_step = [self.length / (self.direction @ (at.tangent / scale)) for at in (start, end)]
        self._tangents = start.tangent * per_step[0], end.tangent * per_step[1]
        self.rises = start.slope * per_step[0], end.slope * per_step[1]
        """How much each test would change over the step, at its slope at either end."""

    def guess(self, s: float) -> np.ndarray:
        return hermite(s / self.length, self.start.u, self.end.u, *self._tangents)

    def stencil(self, centre: float, width: float) -> "Stencil | None":
        samples = []
        for s in centre + width * _NODES:
            if (found := sample(self.curve, self.guess(s), self.direction, self.scale)) is None:
                return None
            samples.append(found)
        return Stencil(centre, width, samples, self.scale)


class Stencil:
    def __init__(self, centre: float, width: float, samples: list[Sample], scale: np.ndarray):
        self.centre, self.width, self.samples, self._scale = centre, width, samples, scale
        self.nodes = centre + width * _NODES
        self.values = np.array([at.value for at in samples])
        self._u = _FIT @ [at.u for at in samples]
        self._tests = _FIT @ self.values

    def u(self, s: float) -> np.ndarray:
        return chebyshev.chebval((s - self.centre) / self.width, self._u)

    def tangent(self, s: float) -> np.ndarray:
        slope = chebyshev.chebval((s - self.centre) / self.width, chebyshev.chebder(self._u))
        return unit(slope / self._scale) * self._scale

    def value(self, test: int, s: np.ndarray) -> np.ndarray:
        return chebyshev.chebval((s - self.centre) / self.width, self._tests[:, test])

    def zeros(self, test: int, derivative: int = 0) -> np.ndarray:
        if not np.isfinite(self._tests[:, test]).all():
            return np.empty(0)
        series = chebyshev.chebder(self._tests[:, test], derivative)
        roots = chebyshev.chebroots(chebyshev.chebtrim(series, 1e-13 * abs(series).max()))
        roots = roots.real[(roots.imag == 0) & (abs(roots) <= 1)]
        # The companion matrix loses digits when the leading coefficient is tiny.
        slopes = chebyshev.chebval(roots, chebyshev.chebder(series))
        roots -= chebyshev.chebval(roots, series) / np.where(slopes == 0, np.inf, slopes)
        return self.centre + self.width * roots

    def roughness(self, test: int) -> float:
        """The test's last coefficient over its largest: the relative error of the fit."""
        series = abs(self._tests[1:, test])
        return float(series[-1] / series.max()) if series.max() > 0 else np.inf

    def error(self, test: int) -> float:
        """Of a point located by this test, in scaled units."""
        return max(self.width * self.roughness(test), abs(self._u[-1] / self._scale).max())


@dataclass
class Event:
    """A zero of the test functions `causes`. If not `crossing`, they only touch zero. If not
    `smooth`, their signs differ across the stencil, and that is all that is known."""

    s: float
    causes: set[int]
    crossing: bool
    error: float
    stencil: Stencil
    smooth: bool = True

    @property
    def u(self) -> np.ndarray:
        return self.stencil.u(self.s)


def locate(step: Step, test: int) -> Event | None:
    """The zero of a test that changes sign over the step, or None if it is not smooth there."""
    low, high = 0.0, step.length
    before, after = step.start.value[test], step.end.value[test]
    centre, width = high * _first_guess(step, test), min(step.curve.grain.stencil, 5 * step.length)
    best = None
    for _ in range(_ATTEMPTS):
        stencil = step.stencil(centre, width)
        values = np.full(1, np.nan) if stencil is None else stencil.values[:, test]
        rises = np.diff(values) * np.sign(after)
        if stencil is None or not np.isfinite(values).all():
            width /= 4
        elif len(zeros := stencil.zeros(test)) == 1 and (rises > 0).all():
            found = Event(zeros[0], {test}, True, stencil.error(test), stencil)
            if best is None or found.error < best.error:
                best = found
            if best.error <= step.curve.grain.accuracy:
                break
            # A sample that was all but on the zero may have spoilt the fit, so recentre first.
            width /= 1 if abs(found.s - centre) > 0.1 * width else 4
            centre = found.s
        else:
            for s, value in zip(stencil.nodes, values, strict=True):
                if low < s < high and value * before > 0:
                    low, before = s, value
                elif low < s < high and value * after > 0:
                    high, after = s, value
            width /= 4 if high - low < 4 * width else 1
            centre = low + (high - low) * np.clip(before / (before - after), 0.05, 0.95)
        if width < _NARROWEST:
            break
    slack = 1e-7 + 1e-3 * step.length
    return best if best and -slack <= best.s <= step.length + slack else None


def bracket(step: Step, test: int) -> Event | None:
    """By bisection, for a test that jumps, or bends too sharply for `locate`."""
    low, high = 0.0, step.length
    while high - low > _NARROWEST:
        middle = (low + high) / 2
        if (found := sample(step.curve, step.guess(middle), step.direction, step.scale)) is None:
            return None
        before = found.value[test] * step.start.value[test] > 0
        low, high = (middle, high) if before else (low, middle)
    if (stencil := step.stencil((low + high) / 2, 10 * _NARROWEST)) is None:
        return None
    return Event(stencil.centre, {test}, True, _NARROWEST, stencil, smooth=False)


def _first_guess(step: Step, test: int) -> float:
    ends = step.start.value[test], step.end.value[test]
    rises, s = [rise[test] for rise in step.rises], ends[0] / (ends[0] - ends[1])
    if np.isfinite(rises).all():
        for _ in range(3):
            s = np.clip(s - hermite(s, *ends, *rises) / (ends[1] - ends[0]), 0, 1)
    return float(s)
