"""The test functions on a cycle's multipliers, and the points that their zeros mark."""

import cmath
import itertools
import math

import numpy as np

from jaxchain._bifurcation.results.orbit import multipliers_of

from .coefficients import LeadingCoefficient
from .floquet import Floquet

# The products of the multipliers are used as they are up to this size, and compressed beyond.
_LINEAR = 1e5
_MAX_NOISE = 1e-6  # The most of a test that is put down to noise. More would hide a crossing.
_COLLIDING = 0.05  # Multipliers this near each other are less accurate than their product.
REPEATED = 1e-4
"""Multipliers this near a critical value cross it together."""

ON_THE_CIRCLE: dict[str, tuple[float | None, ...]] = {
    **dict.fromkeys(["cycle-fold", "cycle-branch-point", "cycle-cusp"], (1.0,)),
    **dict.fromkeys(["period-doubling", "generalized-period-doubling"], (-1.0,)),
    **dict.fromkeys(["torus", "chenciner", "resonance-1:3", "resonance-1:4"], (None,)),
    "resonance-1:1": (1.0, 1.0),
    "resonance-1:2": (-1.0, -1.0),
    "fold-flip": (1.0, -1.0),
    "fold-torus": (1.0, None),
    "flip-torus": (-1.0, None),
    "double-torus": (None, None),
}
"""The critical multipliers of each kind of point. None stands for a complex pair."""

DEGENERATE = {
    "cycle-fold": "cycle-cusp",
    "period-doubling": "generalized-period-doubling",
    "torus": "chenciner",
}
"""For each kind of curve, the point at which its leading coefficient is zero."""

RESONANCES = {"sine": None, "third": "resonance-1:3", "quarter": "resonance-1:4"}
"""The tests on a torus curve's angle, and their points. That of the first depends on the cosine."""


def crossing_point(one: str, other: str) -> str:
    """The kind of point at which the multipliers of two bifurcations are critical together."""
    order = {"cycle-fold": 0, "cycle-branch-point": 0, "period-doubling": 1, "torus": 2}
    low, high = sorted([order[one], order[other]])
    return [
        ["resonance-1:1", "fold-flip", "fold-torus"],
        ["resonance-1:2", "flip-torus"],
        ["double-torus"],
    ][low][high - low]


def names_of_tests(floquet: Floquet, kind: str) -> list[str]:
    """What each test function watches, for the multipliers that are not critical on the curve."""
    names = ["one", "minus one", *["pair"] * (len(floquet.in_face) - 1)]
    names += ["transverse"] * len(floquet.transverse)
    return names + ["coefficient"] * (kind in DEGENERATE) + [*RESONANCES] * (kind == "torus")


def on_multipliers(floquet: Floquet) -> list[float]:
    """The test functions on the multipliers m:

    - the product of m - 1 over those within the cycle's face, and that of m + 1;
    - the size of the product of each two neighbours among them, against 1;
    - the logarithms of the sizes of those transverse to the face.

    The first two are polynomials in the monodromy matrix, so they stay smooth where a multiplier
    sweeps from -1000 to 1000 within a step. At a state of rest every multiplier is transverse, and
    they are taken over those: an undamped pair leaves the circle without crossing it.
    """
    sizes = [max(size, -700) for size in floquet.in_face.real.tolist()]
    pairs = [math.tanh((one + other) / 2) for one, other in itertools.pairwise(sizes)]
    is_at_rest = not len(floquet.in_face) and len(floquet.transverse) > 1
    products = _products(floquet.transverse if is_at_rest else floquet.in_face)
    return products + pairs + floquet.transverse.real.tolist()


def _products(logs: np.ndarray) -> list[float]:
    sizes = [max(size, -700) for size in logs.real.tolist()]
    values = [*map(cmath.rect, (math.exp(min(x, 30)) for x in sizes), logs.imag.tolist())]
    tests, beyond = [], sum(max(size - 30, 0) for size in sizes)
    for critical in (1, -1):
        log = sum(math.log(abs(value - critical) + 1e-300) for value in values) + beyond
        # Far from zero they grow only as logarithms, so that they neither overflow nor shorten
        # steps. The factors of a complex pair have real parts of one sign.
        compressed = math.asinh(math.exp(min(log, 100)) / _LINEAR) + max(log - 100, 0)
        sign = math.prod(-1 if value.real < critical else 1 for value in values)
        tests.append(_LINEAR * compressed * sign)
    return tests


def noise_in(floquet: Floquet, count: int) -> list[float]:
    """That of each of the `count` tests `on_multipliers`."""
    growth = sum(max(size, 0) for size in floquet.in_face.real[1:].tolist())
    noise = min(floquet.noise, _MAX_NOISE)
    return [noise * math.exp(min(growth, math.log(_LINEAR)))] * 2 + [noise] * (count - 2)


def without_critical(floquet: Floquet, multiplier: complex, *, transverse: bool) -> Floquet:
    """The multipliers other than the one that a curve keeps on the circle, and its conjugate."""
    logs = floquet.transverse if transverse else floquet.in_face
    values = multipliers_of(logs)
    misses = np.hypot(values.real - multiplier.real, abs(values.imag) - abs(multiplier.imag))
    order = np.argsort(misses, kind="stable")
    count = 2 if isinstance(multiplier, complex) else 1
    if count == 1 and len(logs) > 1 and abs(values[order[1]] - multiplier) < _COLLIDING:
        logs = logs.copy()
        logs[order[1]] = complex(logs[order[:2]].real.sum(), np.pi * (multiplier.real < 0))
    others = np.sort(logs[order[count:]])[::-1]
    return floquet._replace(**{"transverse" if transverse else "in_face": others})  # type: ignore[arg-type]


def on_coefficient(
    coefficient: LeadingCoefficient, kind: str, others: np.ndarray, noise: float
) -> tuple[float, float]:
    """The test function on a curve's leading coefficient, and its noise.

    The coefficient has a pole where one of the `others` is 1, or on a doubling curve -1. Their
    products take those out, and have this `noise`.
    """
    at_one, at_minus_one = map(math.tanh, _products(others))
    factor = at_one * (at_minus_one if kind == "period-doubling" else 1)
    return coefficient.test * factor, coefficient.noise * abs(factor) + min(
        noise, _MAX_NOISE
    ) * abs(coefficient.test)


def on_angle(angle: float) -> list[float]:
    """The test functions of the `RESONANCES`."""
    return [math.sin(angle), math.cos(angle) + 0.5, math.cos(angle)]
