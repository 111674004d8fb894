"""The benchmark's two continuation problems, each with a truth that neither tool computes.

A tool is a function that does the work for the first time, compiling included. It returns the
numbers to check, and the work to time again.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import benchmark_auto as auto
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxchain as jc

Run = tuple[list[float], Callable[[], Any]]
B1, CELLS = (2.0, 6.2), 25


class Problem(NamedTuple):
    title: str
    truth: list[float]
    tools: dict[str, Callable[[], Run]]


def hopf_curve(folder: Path) -> Problem:
    def with_jaxchain() -> Run:
        [hopf] = jc.follow(jc.load("hastings-powell").replace(b1=2), {"b1": (2, 3.2)}).points()
        curve = jc.follow(hopf, bounds := {"b1": B1, "d2": (0, 0.03)})
        return [curve[end].params["d2"] for end in (0, -1)], lambda: jc.follow(hopf, bounds)

    def with_auto() -> Run:
        program = auto.Program(auto.CHAIN, folder)
        program.hopf_points(3, 3.2)
        return program.hopf_curve(B1), lambda: program.hopf_curve(B1)

    brackets = (0.009, 0.01), (0.02, 0.0204)
    return Problem(
        "The Hastings-Powell Hopf curve (cold: from the equilibrium; warm: from the Hopf point)",
        [brentq(_hurwitz, *d2, args=b1, xtol=1e-17) for b1, d2 in zip(B1, brackets, strict=True)],
        _tools(with_jaxchain, with_auto),
    )


def large_branch(folder: Path) -> Problem:
    def with_jaxchain() -> Run:
        start = {f"{name}{cell}": 2.0 for name in "uv" for cell in range(CELLS)}
        model = jc.Model(_brusselator, start, {"b": 4})
        points = jc.follow(model, bounds := {"b": (4, 7)}).points("hopf")
        return [point.params["b"] for point in points], lambda: jc.follow(model, bounds)

    def with_auto() -> Run:
        program = auto.Program(auto.BRUSSELATOR, folder)
        return program.hopf_points(2 * CELLS, 7), lambda: program.hopf_points(2 * CELLS, 7)

    modes = 4 * (CELLS + 1) ** 2 * np.sin(np.arange(1, 5) * np.pi / (2 * CELLS + 2)) ** 2
    return Problem(
        "A Brusselator of 25 cells: the branch in 50 dimensions, with its four Hopf points",
        list(5 + 0.012 * modes),
        _tools(with_jaxchain, with_auto),
    )


def _tools(ours: Callable[[], Run], peer: Callable[[], Run]) -> dict[str, Callable[[], Run]]:
    return {"jaxchain": ours, "AUTO": peer} if auto.IS_INSTALLED else {"jaxchain": ours}


def _brusselator(t: Any, state: Any, p: Any) -> Any:
    def spread(values: Any, edge: Any) -> Any:
        return jnp.diff(jnp.pad(values - edge, 1), 2) * (CELLS + 1) ** 2

    u, v = state[:CELLS], state[CELLS:]
    made = u**2 * v - p["b"] * u
    return jnp.concatenate(
        [2 - u + made + 0.008 * spread(u, 2), 0.004 * spread(v, p["b"] / 2) - made]
    )


def _hurwitz(d2: float, b1: float) -> float:
    """Zero where the chain's coexistence equilibrium, in closed form, has a pair on the axis."""
    y = d2 / (0.1 - 2 * d2)
    x = (b1 - 1 + np.sqrt((b1 + 1) ** 2 - 20 * b1 * y)) / (2 * b1)
    grazing, slope = 5 * x / (1 + b1 * x), 5 / (1 + b1 * x) ** 2
    eaten = (grazing - 0.4) / (1 + 2 * y)
    jacobian = [
        [1 - 2 * x - slope * y, -grazing, 0],
        [slope * y, grazing - 0.4 - eaten, -d2],
        [0, eaten, 0],
    ]
    _, first, second, third = np.poly(jacobian)
    return first * second - third
