"""The benchmark's continuation problems, each with a truth that neither tool computes.

A tool is a function that does the work for the first time, compiling included. It returns the
numbers to check, and the work to time again.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, root

import jaxchain as jc

from . import auto
from .measures import best_times, report_with_each_cache, seconds, use_one_core, with_each_cache

Run = tuple[list[float], Callable[[], Any]]
B1, CELLS = (2.0, 6.2), 25
_SLOW, _STRONGEST = 1e-3, 0.9


class Problem(NamedTuple):
    title: str
    truth: Callable[[], list[float]]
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
        lambda: [
            brentq(_hurwitz, *d2, args=b1, xtol=1e-17) for b1, d2 in zip(B1, brackets, strict=True)
        ],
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
        lambda: list(5 + 0.012 * modes),
        _tools(with_jaxchain, with_auto),
    )


def cycle_branch(folder: Path) -> Problem:
    def with_jaxchain() -> Run:
        bounds = {"b1": (2, 3.2)}
        [hopf] = jc.follow(jc.load("hastings-powell").replace(b1=2), bounds).points()
        points = jc.follow(jc.cycle(hopf), bounds).points()
        return [p.params["b1"] for p in points], lambda: jc.follow(jc.cycle(hopf), bounds)

    def with_auto() -> Run:
        program = auto.Program(auto.CHAIN, folder)
        program.hopf_points(3, 3.2)
        return program.cycle_points(3.2), lambda: program.cycle_points(3.2)

    return Problem(
        "The Hastings-Powell cycles to b1 = 3.2, with five doublings and four folds",
        lambda: [_shot(*guess) for guess in _ON_THE_CYCLES],
        _tools(with_jaxchain, with_auto),
    )


def doubling_curve(folder: Path) -> Problem:
    def with_jaxchain() -> Run:
        model = jc.load("seasonal-rosenzweig-macarthur").replace(b0=0.4, eps=0.1)
        flip = jc.follow(model, {"eps": (0, 0.5)}).points("period-doubling")[0]
        curve = jc.follow(flip, bounds := {"eps": (0, _STRONGEST), "b0": (0.1, 1)})
        return sorted(curve[end].params["b0"] for end in (0, -1)), lambda: jc.follow(flip, bounds)

    def with_auto() -> Run:
        program = auto.Program(auto.SEASONS, folder)
        program.prepare_doubling()
        return program.doubling_curve(_STRONGEST), lambda: program.doubling_curve(_STRONGEST)

    return Problem(
        "The seasonal Rosenzweig-MacArthur model's doubling curve, to eps = 0.9 both ways",
        lambda: [_seasonal_doubling(*guess) for guess in _ON_THE_DOUBLINGS],
        _tools(with_jaxchain, with_auto),
    )


_ON_THE_DOUBLINGS = [(0.093, 0.104, 0.204), (0.491, 0.178, 0.695)]  # Rough values of x, y and b0.


def _seasonal_doubling(*guess: float) -> float:
    """The b0 at which the yearly cycle doubles under the strongest seasons, by shooting."""

    def field(t: float, flat: np.ndarray, b0: float) -> np.ndarray:
        x, y = flat.reshape(2, 2)
        eaten = 2 * x * y / (b0 * (1 + _STRONGEST * np.cos(2 * np.pi * t)) + x)
        return 2 * np.pi * np.append(x * (1 - x) - eaten, eaten - y)

    def misses(unknowns: np.ndarray) -> list[float]:
        starts = unknowns[:2, None] + 1e-30j * np.eye(2)
        run = solve_ivp(
            field, (0, 1), starts.ravel(), "DOP853", args=unknowns[2:], rtol=1e-13, atol=1e-15
        )
        ends = run.y[:, -1].reshape(2, 2)
        return [*(ends - starts).real[:, 0], np.linalg.det(1e30 * ends.imag + np.eye(2))]

    return float(root(misses, guess, tol=1e-12).x[2])


# Rough guesses, in order along the branch: the multiplier, and x, z, the period and b1 where y
# rises through 1/8.
_ON_THE_CYCLES = [
    (-1, 0.7903, 12.017, 60.77, 2.2909),
    (-1, 0.8112, 10.797, 71.75, 2.5236),
    (1, 0.8145, 10.605, 76.4, 2.5547),
    (1, 0.8135, 10.816, 82.44, 2.4466),
    (-1, 0.8186, 10.507, 84.05, 2.4878),
    (-1, 0.8423, 8.748, 99.4, 2.8714),
    (1, 0.6935, 9.329, 102.63, 2.8958),
    (1, 0.7526, 9.918, 106.42, 2.6607),
    (-1, 0.7727, 9.709, 107.59, 2.6914),
]


def _shot(multiplier: float, *guess: float) -> float:
    """The b1 at which a cycle has this multiplier, by shooting with SciPy."""

    def field(state: np.ndarray, b1: float) -> np.ndarray:
        x, y, z = state
        grazed, eaten = 5 * x * y / (1 + b1 * x), 0.1 * y * z / (1 + 2 * y)
        return np.array([x * (1 - x) - grazed, grazed - eaten - 0.4 * y, eaten - 0.01 * z])

    def misses(unknowns: np.ndarray) -> list[float]:
        x, z, period, b1 = unknowns
        # A tiny imaginary part carries each derivative, to rounding.
        starts = np.array([[x], [0.125], [z]]) + 1e-30j * np.eye(3)
        run = solve_ivp(
            lambda t, flat: field(flat.reshape(3, 3), b1).ravel(),
            (0, period),
            starts.ravel(),
            "DOP853",
            rtol=1e-13,
            atol=1e-15,
        )
        ends = run.y[:, -1].reshape(3, 3)
        # The third multiplier is below 1e-11.
        return [*(ends - starts).real[:, 0], 1e30 * ends.imag.trace() - 1 - multiplier]

    return float(root(misses, guess, tol=1e-11).x[3])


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


PROBLEMS = {
    "hopf-curve": hopf_curve,
    "large-branch": large_branch,
    "cycle-branch": cycle_branch,
    "doubling-curve": doubling_curve,
}


def compare(problem: str) -> None:
    use_one_core()
    with tempfile.TemporaryDirectory() as folder:
        title, truth, tools = PROBLEMS[problem](Path(folder))
        empty, filled = with_each_cache(first_run, problem)
        cold, errors, again, exact = {}, {}, {}, truth()
        for tool, run in tools.items():
            start = time.perf_counter()
            found, again[tool] = run()
            cold[tool] = time.perf_counter() - start
            errors[tool] = max(abs(a - b) for a, b in zip(found, exact, strict=True))
        cold["jaxchain"], warm = filled, best_times(again, enough=5)
    print(f"\n{title}")
    for tool in tools:
        print(
            f"  {tool:<10}cold {cold[tool]:6.2f} s  warm {warm[tool]:6.3f} s"
            f"  error {errors[tool]:.0e}"
        )
    print(f"  jaxchain cold, with an empty disk cache: {empty:.2f} s")
    if "AUTO" not in tools:
        print("  AUTO or gfortran is not installed, so there is no ratio.")
        return
    ratios = empty / cold["AUTO"], filled / cold["AUTO"], warm["jaxchain"] / warm["AUTO"]
    print(
        "  jaxchain's time over AUTO's: {:.1f} cold with an empty disk cache, {:.1f} cold with a "
        "filled one, {:.1f} warm".format(*ratios)
    )


def first_run(problem: str) -> None:
    print(seconds(PROBLEMS[problem](Path()).tools["jaxchain"]))


def atlas() -> None:
    report_with_each_cache("The README's atlas", first_atlas, False)


def cycle_atlas() -> None:
    report_with_each_cache("The README's atlas with cycles=True", first_atlas, True)


def seasonal_atlas() -> None:
    report_with_each_cache("The seasonal Rosenzweig-MacArthur atlas", first_seasonal_atlas)


def first_seasonal_atlas() -> None:
    model, ranges = jc.load("seasonal-rosenzweig-macarthur"), {"eps": (0, 0.8), "b0": (0.1, 0.5)}
    print(seconds(lambda: jc.atlas(model, ranges, progress=False)))


def first_atlas(cycles: bool) -> None:
    model, ranges = jc.load("hastings-powell"), {"d1": (0.1, 1.1), "d2": (0.002, 0.024)}
    print(seconds(lambda: jc.atlas(model, ranges, cycles=cycles, progress=False)))


def canard() -> None:
    use_one_core()
    report_with_each_cache("Van der Pol's canard at a time-scale ratio of 1,000", first_canard)


def first_canard() -> None:
    """From the Hopf point, through the explosion, to the relaxation oscillation at a = 0.5."""

    def field(t: Any, state: Any, p: Any) -> Any:
        x, y = state
        return jnp.array([y + x - x**3 / 3, _SLOW * (p["a"] - x)])

    start, bounds = time.perf_counter(), {"a": (0.5, 1.2)}
    [hopf] = jc.follow(jc.Model(field, {"x": 1.1, "y": -0.656}, {"a": 1.1}), bounds).points()
    branch = jc.follow(hopf, bounds, kind="cycle")
    taken = time.perf_counter() - start
    # The asymptotic series for the explosion, whose next term is about 1e-12.
    explosion = 1 - _SLOW / 8 - 3 * _SLOW**2 / 32 - 173 * _SLOW**3 / 1024
    halfway = next(point for point in branch if point.period > branch[-1].period)
    assert abs(halfway.params["a"] - explosion) < 1e-9 and branch[-1].params["a"] == 0.5
    print(taken)
