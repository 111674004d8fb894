"""The models of 100 components, each with its field as loops too, as one would write for Numba."""

from typing import Any

import numpy as np

from .cases import Case

SIZE = 100

_DRAWS = np.random.default_rng(0).standard_normal((SIZE, SIZE)) / np.sqrt(2 * SIZE)
_LINKS = _DRAWS - _DRAWS.T - 0.02 * np.eye(SIZE)


def lorenz_96(x: Any, forcing: Any, m: Any) -> Any:
    roll = getattr(m, "roll", np.roll)
    return (roll(x, -1) - roll(x, 2)) * roll(x, 1) - x + forcing


def lorenz_96_in_loops(x: np.ndarray, forcing: float, out: np.ndarray) -> None:
    for i in range(2, SIZE - 1):
        out[i] = (x[i + 1] - x[i - 2]) * x[i - 1] - x[i] + forcing
    for i in (0, 1, SIZE - 1):
        out[i] = (x[(i + 1) % SIZE] - x[(i - 2) % SIZE]) * x[(i - 1) % SIZE] - x[i] + forcing


def dense_web(y: Any, strength: Any, m: Any) -> Any:
    """Lotka-Volterra, in which every species eats or is eaten by every other."""
    if hasattr(m, "make_vars"):  # heyoka is quicker with one sum of many terms.
        return strength * y * np.array([m.sum(list(row * (y - 1))) for row in _LINKS])
    return strength * y * (_LINKS @ (y - 1))


def dense_web_in_loops(y: np.ndarray, strength: float, out: np.ndarray) -> None:
    excess = np.empty(SIZE)
    for i in range(SIZE):
        excess[i] = y[i] - 1
    effects = np.dot(_LINKS, excess)
    for i in range(SIZE):
        out[i] = strength * y[i] * effects[i]


_WAVE = np.sin(np.arange(SIZE) ** 2.0)
LARGE_CASES = {
    "lorenz-96": Case(lorenz_96, 2 + 4 * _WAVE, (7, 9), 20, 2, 0.25, loops=lorenz_96_in_loops),
    "dense-web": Case(dense_web, 1 + _WAVE / 2, (0.5, 1.5), 100, 30, 10, loops=dense_web_in_loops),
}
