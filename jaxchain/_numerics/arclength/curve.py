"""What a curve must offer in order to be followed, and samples of it."""

from typing import NamedTuple, Protocol

import numpy as np

from .corrector import AHEAD, Solution


class Grain(NamedTuple):
    """How closely a curve is examined, in scaled units. The defaults suit equations that hold to
    rounding. A discretised curve is rough at a finer scale, and its samples cost more."""

    longest: float = 0.0392699  # Not round, so that no step lands on round coordinates.
    steps: int = 10_000  # The most, each way.
    turn: float = 0.08  # Radians wanted in a step.
    stencil: float = 1e-3  # Half its width.
    accuracy: float = 1e-10
    touching: float = 1e-6  # Of a test's size on a stencil: a dip this near zero is one zero,
    zero: float = np.inf  # if it also comes this near.


class Curve(Protocol):
    """The first `coordinates` unknowns say where a point is; others, such as an eigenvector, need
    not return to their values round a loop. The first `limits` test functions are positive inside
    the region to be followed."""

    coordinates: int
    limits: int
    grain: Grain

    def correct(
        self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, iterations: int = 8
    ) -> Solution | None:
        """The solution on the plane through `guess`, with its tangent on `normal`'s side."""

    def scale(self, u: np.ndarray) -> np.ndarray:
        """For each unknown, a change that counts as large."""

    def tests(self, solution: Solution) -> np.ndarray | None:
        """The test functions at each probe: NaN for one that does not apply, and None if the
        solution is of no use."""

    def renewed(self, here: "Sample") -> "tuple[Curve, Sample]":
        """The curve and the sample from which to step next. Unknowns after the `coordinates` may
        have changed in meaning and number, as on a new mesh."""


class Sample(NamedTuple):
    u: np.ndarray
    tangent: np.ndarray
    value: np.ndarray
    slope: np.ndarray  # Along `tangent`.
    sign: np.ndarray  # 0 where the value is NaN or lost in noise.
    solution: Solution

    def reversed(self) -> "Sample":
        return self._replace(tangent=-self.tangent, slope=-self.slope)


def sample(
    curve: Curve, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, iterations: int = 8
) -> Sample | None:
    if (solution := curve.correct(guess, normal, scale, iterations)) is None:
        return None
    if (tests := curve.tests(solution)) is None:
        return None
    value, ahead, shaken = np.where(np.isfinite(tests), tests, np.nan)
    clear = abs(value) > abs(shaken - value)
    slope, sign = (ahead - value) / AHEAD, np.where(clear, np.sign(value), 0)
    return Sample(solution.probes[0], solution.tangent, value, slope, sign, solution)


def unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.sqrt(vector @ vector)


def hermite(
    s: float, start: np.ndarray, end: np.ndarray, out: np.ndarray, into: np.ndarray
) -> np.ndarray:
    """The cubic from `start` at s = 0 to `end` at s = 1, with slopes `out` and `into`."""
    chord = end - start
    return start + s * chord + s * (1 - s) * ((1 - s) * (out - chord) - s * (into - chord))
