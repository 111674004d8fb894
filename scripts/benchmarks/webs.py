"""Large models alone, on one core: first results, compiling, a full spectrum, and scaling."""

import time
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxchain as jc

from .large_cases import lorenz_96
from .measures import best_times, report_with_each_cache, seconds, use_one_core

_WEBS, _SPECIES, _SPAN = 200, 30, 1000


def first_results() -> None:
    use_one_core()  # The new processes inherit it.
    for name in "lotka-volterra", "allometric":
        title = f"{_WEBS} {name} webs of {_SPECIES} species, to t = {_SPAN:,}"
        report_with_each_cache(f"{title}: end states", first_webs, name, False)
        report_with_each_cache(f"{title}: largest exponents", first_webs, name, True)
    for name in "lorenz-96", "lotka-volterra":
        for size in 100, 500:
            report_with_each_cache(f"A first call: {name}, {size} states", first_call, name, size)


def first_webs(name: str, wants_exponents: bool) -> None:
    if name == "allometric":
        model, webs = jc.models.allometric_web(), jc.models.niche_webs(_WEBS, _SPECIES)
    else:
        webs = {"A": _competition(_WEBS, _SPECIES)}
        model = jc.models.lotka_volterra(webs["A"][0])
    verb = (
        partial(jc.lyapunov, time=_SPAN, n=1) if wants_exponents else partial(jc.simulate, t=_SPAN)
    )
    start = time.perf_counter()
    result = verb(model, over=jc.pairs(**webs), engine="fused", progress=False)
    print(time.perf_counter() - start)
    assert not result.status.any()


def first_call(name: str, size: int) -> None:
    """The run is so short that nearly all of its time is compiling."""
    is_web = name == "lotka-volterra"
    model = jc.models.lotka_volterra(_competition(1, size)[0]) if is_web else _lorenz_96(size)
    print(seconds(lambda: jc.simulate(model, 0.1, engine="fused", progress=False)))


def spectrum() -> None:
    use_one_core()
    start = time.perf_counter()
    result = jc.lyapunov(_lorenz_96(40), time=2000, engine="fused", progress=False)
    positive = int((result.exponents > result.exponents_error).sum())
    print(
        f"\nLorenz-96's 40 exponents over 2,000, compiled: {time.perf_counter() - start:.1f} s; "
        f"{positive} are positive, and the dimension is {result.kaplan_yorke.item():.1f}"
    )


def scaling() -> None:
    """Every patch has four links in: from its neighbours in a ring, and from two at random."""
    use_one_core()
    runs, rng = {}, np.random.default_rng(0)
    for count in 30, 100, 300:
        network = np.roll(np.eye(count), 1, 0) + np.roll(np.eye(count), -1, 0)
        for row, own in zip(network, np.eye(count), strict=True):
            row[rng.choice(np.flatnonzero(row + own == 0), 2, replace=False)] = 1
        local = {"b": rng.uniform(0.95, 1.05, count), "x": rng.uniform(5, 15, count)}
        model = jc.models.patches(jc.load("upca-holling"), network, moving=["y", "z"], local=local)
        over = {"D": np.linspace(0, 0.05, 32)}
        runs[count] = partial(jc.simulate, model, 1000, over, engine="fused", progress=False)
    steps = {count: run().steps.sum().item() for count, run in runs.items()}
    print()
    for count, taken in best_times(runs, enough=10).items():
        print(
            f"{count} patches, {4 * count:,} links: {1e3 * taken / 32:.1f} ms for a member, "
            f"{1e6 * taken / 32 / (4 * count):.1f} us for each link, "
            f"{1e9 * taken / steps[count] / (4 * count):.0f} ns for each link and step"
        )


def _competition(count: int, species: int) -> np.ndarray:
    """Random matrices of competition, strong enough to exclude some species."""
    effects = np.random.default_rng(0).normal(6, 1.2 * np.sqrt(species), (count, species, species))
    return -np.where(np.eye(species), 1, abs(effects) / species)


def _lorenz_96(size: int) -> jc.Model:
    def field(t: Any, y: Any, p: Any) -> Any:
        return {"x": lorenz_96(y["x"], p["F"], jnp)}

    return jc.Model(field, {"x": 8 + np.sin(np.arange(size) ** 2.0)}, {"F": 8})
