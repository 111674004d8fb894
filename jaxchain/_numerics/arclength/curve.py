"""What a curve must offer in order to be followed, and samples of it."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Vector, native

from .corrector import SLOPE_STEP, Solution

SAME_POSITION = 1e-7
"""In scaled arclength: two points that are this close count as one."""


class ContinuationSettings(NamedTuple):
    """The step-size and location settings of a continuation, in scaled units.

    The defaults suit equations that hold to rounding. A discretised curve is rough at a finer
    scale, and its samples cost more.
    """

    max_step: float = 0.0392699  # Not round, so that no step lands on round coordinates.
    # If more unknowns than this share a step, each may change as much as one of so many would.
    few_unknowns: float = np.inf
    max_steps: int = 10_000  # Each way.
    target_angle: float = 0.08  # Radians through which the tangent should turn in a step.
    stencil_radius: float = 1e-3
    location_tol: float = 1e-10  # A zero is refined until its estimated error is below this.
    # Zeros this close are one event with several tests: it is well above the error of locating
    # each, and well below the spacing that `follow` promises to resolve.
    same_position: float = SAME_POSITION
    # An extremum of a test is one double zero if it is within both of these of zero. The first is
    # relative to the test's size on the stencil.
    tangency_rtol: float = 1e-6
    tangency_atol: float = np.inf
    first_population: float = (
        np.inf
    )  # Limits from this number on may be tiny without being reached.
    # For each of the coordinates, a change after which the curve is the same again, or 0.
    moduli: np.ndarray | None = None


class Curve(Protocol):
    """A curve in the space of the unknowns `u`, as continuation needs it: a corrector, a scale and
    test functions.

    The first `coordinates` unknowns say where a point is; others, such as an eigenvector, need not
    return to their values round a loop. The first `limits` test functions are positive inside the
    region to be followed.
    """

    @property
    def coordinates(self) -> int: ...
    @property
    def limits(self) -> int: ...
    @property
    def settings(self) -> ContinuationSettings: ...

    def correct(
        self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, iterations: int = 8
    ) -> Solution | None:
        """The solution on the plane through `guess`, with its tangent on `normal`'s side."""

    def scale(self, u: np.ndarray) -> np.ndarray:
        """For each unknown, a change that counts as large."""

    def sizes(self, u: np.ndarray) -> np.ndarray:
        """What else tells apart points with the same coordinates, such as a cycle's radius."""

    def tests(self, solution: Solution) -> np.ndarray | None:
        """The test functions at each probe: NaN for one that does not apply, and None if the
        solution is of no use."""

    def without_slopes(self) -> "Curve":
        """The curve for samples whose tests' slopes are not needed, if that saves work."""

    def adapted(self, here: "CurveSample") -> "tuple[Curve, CurveSample]":
        """The curve and the sample from which to step next, adapted as MatCont's curves are.

        Unknowns after the `coordinates` may have changed in meaning and number, as on a new mesh.
        """

    def node(self, node: Any) -> Any:
        """A `CurveNode` of this curve as it is to be kept, which may be on a curve that this one
        stands for during a step."""


class CurveSample(NamedTuple):
    """A point on the curve, with the value, slope and sign of each test function there."""

    u: np.ndarray
    tangent: np.ndarray
    value: np.ndarray
    slope: np.ndarray  # Along `tangent`.
    sign: np.ndarray  # 0 where the value is NaN or lost in noise.
    solution: Solution

    def reversed(self) -> "CurveSample":
        return self._replace(tangent=-self.tangent, slope=-self.slope)


def sample(
    curve: Curve, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, iterations: int = 8
) -> CurveSample | None:
    """The guess corrected onto the curve, with its test functions; None if either fails."""
    if (solution := curve.correct(guess, normal, scale, iterations)) is None:
        return None
    return sample_of(curve, solution)


def sample_of(curve: Curve, solution: Solution) -> CurveSample | None:
    """A solution with its test functions; None if they fail."""
    if (tests := curve.tests(solution)) is None:
        return None
    _differences(tests, found := np.empty(tests.shape))
    return CurveSample(solution.probes[0], solution.tangent, found[0], found[1], found[2], solution)


@native
def _differences(tests: Matrix, found: Matrix) -> None:
    """Fills in the rows of values, slopes and signs, from the tests at the three probes."""
    for k in range(tests.shape[1]):
        value, ahead, perturbed = _finite(tests[0, k]), _finite(tests[1, k]), _finite(tests[2, k])
        found[0, k], found[1, k] = value, (ahead - value) / SLOPE_STEP
        found[2, k] = np.copysign(1.0, value) if abs(value) > abs(perturbed - value) else 0.0


def _finite(value: float) -> float:
    return value if abs(value) < np.inf else np.nan


def norm(vector: np.ndarray) -> float:
    """The Euclidean length."""
    return math.sqrt(dot(vector, vector))


@native
def dot(left: Vector, right: Vector) -> float:
    """The inner product. BLAS would start threads for a long one, which crawl on a busy machine."""
    assert len(left) == len(right)
    even, odd = 0.0, 0.0
    if len(left) % 2 == 1:
        even = left[len(left) - 1] * right[len(left) - 1]
    for i in range(0, len(left) - 1, 2):
        even += left[i] * right[i]
        odd += left[i + 1] * right[i + 1]
    return even + odd


def unit(vector: np.ndarray) -> np.ndarray:
    return vector / norm(vector)


def hermite(
    s: float, start: np.ndarray, end: np.ndarray, start_slope: np.ndarray, end_slope: np.ndarray
) -> np.ndarray:
    """The cubic Hermite interpolant from `start` at s = 0 to `end` at s = 1, with those slopes."""
    chord = end - start
    return (
        start
        + s * chord
        + s * (1 - s) * ((1 - s) * (start_slope - chord) - s * (end_slope - chord))
    )
