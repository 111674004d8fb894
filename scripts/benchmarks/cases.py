"""The models of the comparison, each written once for every tool."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

END_STATES, SPECTRA, PEAKS, STIFF = "end-states", "spectra", "orbit-diagrams", "stiff"
LARGE = "large-models"  # Their end states.
MOST_STEPS = 100_000  # At a loose tolerance a member may blow up, and must not run for ever.

Run = Callable[[np.ndarray, float, float], np.ndarray]
"""From the parameter's values, a span and a tolerance, to a row for each member: its end state,
its mean growth rates, or the time and height of its last component's second peak."""


class Case(NamedTuple):
    """`field(y, p, m)` takes its functions from `m`: JAX, heyoka or SymPy."""

    field: Callable[[Any, Any, Any], Any]
    start: np.ndarray
    bounds: tuple[float, float]
    span: float
    checked_span: float  # Short enough that chaos does not swamp an error of 1e-12.
    interval: float  # Between the peers' renormalisations: as long as keeps their last exponent.
    floor: float = 1  # Below this size a component's error is absolute. It is atol over rtol.
    loops: Callable[..., None] | None = None  # `loops(y, p, out)`, if it is too large to type out.

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def frame(self) -> np.ndarray:
        """The first tangent vectors, as columns. pynamicalsys takes no others."""
        return np.linalg.qr(2 * np.random.RandomState(13).rand(self.size, self.size) - 1)[0]

    def values(self, count: int) -> np.ndarray:
        low, high = self.bounds
        return low + (high - low) * (np.arange(count) + 0.5) / count

    def intervals(self, span: float) -> int:
        return round(span / self.interval)


def hastings_powell(state: Any, b1: Any, m: Any) -> Any:
    x, y, z = state
    grazing, predation = 5 * x / (1 + b1 * x) * y, 0.1 * y / (1 + 2 * y) * z
    return x * (1 - x) - grazing, grazing - predation - 0.4 * y, predation - 0.01 * z


def lorenz(state: Any, rho: Any, m: Any) -> Any:
    x, y, z = state
    return 10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z


def four_levels(x: Any, closure: Any, m: Any) -> Any:
    eaten = [x[n] / (0.6 + 0.4 * x[n]) * x[n + 1] for n in range(3)]
    return (
        0.5 * x[0] * (3 - x[0]) - eaten[0],
        0.3 * (eaten[0] - eaten[1]),
        0.09 * (eaten[1] - eaten[2]),
        0.027 * (eaten[2] - x[3] ** closure),
    )


def exp_and_tanh(state: Any, b: Any, m: Any) -> Any:
    """A chain with Ivlev's response below, and Jassby and Platt's above."""
    x, y, z = state
    grazing, predation = (1 - m.exp(-b * x)) * y, 0.045 * m.tanh(1.8 * y) * z
    return x * (1 - x) - grazing, grazing - predation - 0.4 * y, predation - 0.01 * z


_DRAWS = np.random.default_rng(0).standard_normal((20, 20)) / 6
_LINKS = _DRAWS - _DRAWS.T - 0.02 * np.eye(20)


def web(y: Any, strength: Any, m: Any) -> Any:
    """Lotka-Volterra, in which every species eats or is eaten by every other."""
    return strength * y * (_LINKS @ (y - 1))


_CHAIN_START = np.array([0.8, 0.2, 9.0])
CASES = {
    "hastings-powell": Case(hastings_powell, _CHAIN_START, (2, 3.2), 1000, 300, 5),
    "lorenz": Case(lorenz, np.array([1.0, 2.0, 20.0]), (20, 40), 50, 5, 0.25),
    "four-levels": Case(four_levels, np.array([1.5, 1.0, 1.0, 1.0]), (1.2, 2), 1000, 300, 5),
    "exp-and-tanh": Case(exp_and_tanh, _CHAIN_START, (5, 7), 1000, 300, 5),
    "web": Case(web, 1 + 0.5 * np.sin(np.arange(20.0)), (0.5, 1.5), 100, 30, 10),
}


def second_peak(peaks: Any) -> np.ndarray:
    """Of a member's (time, height) pairs. A member at rest may have none."""
    return np.asarray(peaks[1]) if len(peaks) > 1 else np.zeros(2)
