"""Noisy ensembles against Euler-Maruyama in Numba and against diffrax, at matched weak error."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .cases import hastings_powell
from .measures import best_times
from .peers import figure, in_new_processes, print_table

_ERROR = 0.01  # In standard deviations: as much as 10,000 replicates can resolve.
_MEASURABLE = 0.03  # Smaller errors are extrapolated, since so many paths blur them.
_CHECKED, _FOR_TRUTH, _TRUE_STEPS = 2**16, 2**20, 1000

Run = Callable[[int, int], np.ndarray]
"""From the numbers of paths and of steps, to each path's end state."""


class Case(NamedTuple):
    """Each component has environmental noise of its own: sigma y dW."""

    field: Callable[..., Any]
    value: float
    start: tuple[float, ...]
    sigma: float
    span: float


def logistic(y: Any, r: Any, m: Any) -> Any:
    return (r * y[0] * (1 - y[0]),)


CASES = {
    "hastings-powell": Case(hastings_powell, 3.0, (0.8, 0.2, 9.0), 0.02, 100),
    "logistic": Case(logistic, 1.0, (0.1,), 0.5, 20),
}


def with_jaxchain(case: Case) -> Run:
    import jaxchain as jc

    model = jc.Model(
        lambda t, y, p: case.field(y, p["value"], None),
        {f"y{k}": value for k, value in enumerate(case.start)},
        {"value": case.value, "sigma": case.sigma},
        noise=lambda t, y, p: p["sigma"] * y,
    )

    def run(paths: int, steps: int) -> np.ndarray:
        given = {"replicates": paths, "seed": steps, "dt": case.span / steps, "threads": 1}
        with warnings.catch_warnings(action="ignore"):  # Of the bias of the coarse steps.
            return jc.simulate(model, case.span, progress=False, **given)["state"].values

    return run


def with_numba(case: Case) -> Run:
    import numba

    field, start = numba.njit(case.field, inline="always"), np.array(case.start)
    value, sigma, span, size = case.value, case.sigma, case.span, len(start)

    @numba.njit(fastmath=True, error_model="numpy")
    def paths_of(paths: int, steps: int, generator: Any) -> np.ndarray:
        dt, ends, y = span / steps, np.empty((paths, size)), np.empty(size)
        spread = sigma * math.sqrt(dt)
        for path in range(paths):
            y[:] = start
            for _ in range(steps):
                rates = field(y, value, None)
                for k in range(size):
                    y[k] += rates[k] * dt + spread * y[k] * generator.standard_normal()
            ends[path] = y
        return ends

    return functools.partial(paths_of, generator=np.random.Generator(np.random.SFC64(0)))


def with_diffrax(case: Case, solver: str) -> Run:
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    jax.config.update("jax_enable_x64", True)
    correction = case.sigma**2 / 2 * (solver == "Heun")  # That converges to Stratonovich's sense.

    @jax.jit
    def ends(keys: Any, steps: Any) -> Any:
        def one(key: Any) -> Any:
            terms = diffrax.MultiTerm(
                diffrax.ODETerm(
                    lambda t, y, _: jnp.array(case.field(y, case.value, jnp)) - correction * y
                ),
                diffrax.ControlTerm(
                    lambda t, y, _: lineax.DiagonalLinearOperator(case.sigma * y),
                    diffrax.UnsafeBrownianPath((len(case.start),), key),
                ),
            )
            given = getattr(diffrax, solver)(), 0.0, case.span, case.span / steps
            options = {"adjoint": diffrax.ForwardMode(), "max_steps": None, "throw": False}
            return diffrax.diffeqsolve(terms, *given, jnp.array(case.start), **options).ys[0]

        return jax.vmap(one)(keys)

    return lambda paths, steps: np.asarray(ends(jax.random.split(jax.random.key(0), paths), steps))


def _error(ends: np.ndarray, true: np.ndarray) -> float:
    """The largest in a mean or a standard deviation, in standard deviations."""
    with np.errstate(all="ignore"):
        misses = [ends.mean(axis=0) - true.mean(axis=0), ends.std(axis=0) - true.std(axis=0)]
    return float(np.nan_to_num(abs(np.array(misses)) / true.std(axis=0), nan=np.inf).max())


def _steps_needed(run: Run, order: int, true: np.ndarray) -> int:
    """The error must be small at twice the steps too, since a coarse one may be so by chance."""
    error_at, steps = functools.cache(lambda steps: _error(run(_CHECKED, steps), true)), 8
    while (error := error_at(steps)) > _MEASURABLE or error_at(2 * steps) > _MEASURABLE / 2:
        steps *= 2
    return math.ceil(steps * (error / _ERROR) ** (1 / order))


def race(name: str) -> list[str]:
    case = CASES[name]
    ours, numba = with_jaxchain(case), with_numba(case)
    euler, heun = (with_diffrax(case, solver) for solver in ("Euler", "Heun"))
    true = ours(_FOR_TRUTH, _TRUE_STEPS)
    own, of_euler, of_heun = (
        _steps_needed(*given, true) for given in ((ours, 2), (numba, 1), (heun, 2))
    )
    runs = {
        "jaxchain": (ours, 2**16, own),
        "Numba": (numba, 2**10, of_euler),
        "Euler": (euler, 2**10, of_euler),
        "Heun": (heun, 2**12, of_heun),
    }
    works = {tool: functools.partial(*given) for tool, given in runs.items()}
    for work in works.values():
        work()
    times = {tool: taken / runs[tool][1] for tool, taken in best_times(works, 3).items()}
    ratios = [figure(times[tool] / times["jaxchain"]) for tool in ("Numba", "Euler", "Heun")]
    return [name, f"{own}, {of_euler}, {of_heun}", figure(1e6 * times["jaxchain"]), *ratios]


def compare() -> None:
    rows = in_new_processes(race, [(name,) for name in CASES])
    print(
        f"\nNoise, at a weak error of {_ERROR}: microseconds a path, and the others' over that.\n"
    )
    peers = ["Numba, Euler", "vmap, Euler", "vmap, Heun"]
    print_table(["model", "steps: jaxchain, Euler, Heun", "jaxchain", *peers], rows)
