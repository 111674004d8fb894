"""What has no peer: memory, threads, stores, and whole jobs with their compiling."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxchain as jc

from .measures import best_times, peak_memory, report_with_each_cache, seconds


def gradient_memory() -> None:
    model = jc.load("hastings-powell")
    print()
    for adjoint in (False, True):

        def last(b1: Any, span: Any, adjoint: bool = adjoint) -> Any:
            return jc.flow(model, span, {"b1": b1}, adjoint=adjoint)[2]

        gradient = jax.jit(jax.grad(last))
        for span in (1e3, 1e5):
            gradient(2.2, span).block_until_ready()
            print(f"Gradient to t = {span:,.0f}, {adjoint=}: {peak_memory():.3f} GB at the peak")


def locate(name: str, kind: str, bounds: dict[str, tuple[float, float]]) -> None:
    start = time.perf_counter()
    found = jc.locate(jc.load(name), kind, bounds, progress=False)
    taken, first = time.perf_counter() - start, [found[0].params[free] for free in bounds]
    print(f"\n{len(found)} of {name}'s {kind} points, with compiling: {taken:.1f} s, from {first}")


def orbit_memory() -> None:
    model, over = jc.load("hastings-powell"), {"b1": np.linspace(2, 3.2, 4096)}
    print()
    # A peak never falls, so a later span shows only what it needs beyond the earlier ones.
    for span in (20_000, 20_000, 200_000):
        found = int(jc.peaks(model, "z", over, time=span, keep=128, progress=False).n_events.sum())
        print(f"Orbit diagram to t = {span:,}: {found:,} peaks, {peak_memory():.3f} GB at the peak")


def basins() -> None:
    centres = (np.arange(256) + 0.5) * 40 / 256
    print()
    for name in ("upca-bilinear", "upca-holling"):
        start = time.perf_counter()
        result = jc.basins(jc.load(name), {"x": centres, "y": centres}, progress=False)
        with tempfile.TemporaryDirectory() as folder:
            jc.plot(result).figure.savefig(Path(folder) / "basins.png")
        taken, share = time.perf_counter() - start, result.share.sel(label=0).item()
        print(f"Basins of {name}, 256 x 256, compiled and drawn: {taken:.1f} s, share {share:.4f}")


def competition_basins() -> None:
    report_with_each_cache("Huisman and Weissing's basins, 144 starts", first_competition_basins)


def first_competition_basins() -> None:
    """Five species on five resources (Huisman and Weissing, Nature 402, 1999, Fig. 2)."""
    model, starts = jc.models.resource_competition(), np.linspace(0.1, 20, 12)
    start = time.perf_counter()
    result = jc.basins(model, {"N[0]": starts, "N[1]": starts}, progress=False)
    print(time.perf_counter() - start)
    assert (result.attractor == 0).all()


def stiff_maps() -> None:
    report_with_each_cache("The Oregonator's regimes, 32 x 32", first_stiff_regimes)
    report_with_each_cache("A stiff toggle switch's basins, 128 x 128", first_stiff_basins)


def first_stiff_regimes() -> None:
    """Field and Noyes's model (J. Chem. Phys. 60, 1974), whose rates span seven decades."""
    equations = "x' = s*(y + x*(1 - q*x - y)); y' = (f*z - (1 + x)*y)/s; z' = w*(x - z)"
    params = {"s": 77.27, "q": 8.375e-6, "w": 0.161, "f": 1}
    model = jc.parse(equations, {"x": 1, "y": 2, "z": 3}, params)
    grid = {"f": np.linspace(0.2, 3, 32), "w": np.geomspace(0.05, 5, 32)}
    print(seconds(lambda: jc.regimes(model, grid, progress=False)))


def first_stiff_basins() -> None:
    """Two genes that repress each other, by proteins that are 100,000 times as quick."""
    equations = "u' = 3/(1 + q^2) - u; v' = 3/(1 + p^2) - v; p' = 1e5*(u - p); q' = 1e5*(v - q)"
    model = jc.parse(equations, {"u": 1, "v": 2, "p": 0.1, "q": 0.1})
    grid = {"u": np.linspace(0.1, 3, 128), "v": np.linspace(0.11, 3.1, 128)}
    start = time.perf_counter()
    result = jc.basins(model, grid, progress=False)
    print(time.perf_counter() - start)
    assert ((result.attractor == result.attractor[-1, 0]) == (result.u > result.v)).all()


def periodic_orbits() -> None:
    start = time.perf_counter()
    found = jc.periodic_orbits(jc.load("leslie-gower"), ("x", 0.8), direction=-1, progress=False)
    taken = time.perf_counter() - start
    print(f"\nLeslie-Gower's {len(found)} orbits to period 6, with compiling: {taken:.1f} s")


def threads() -> None:
    model, over = jc.load("hastings-powell"), {"b1": np.linspace(2, 3.2, 4096)}
    verbs = {
        "end states": partial(jc.simulate, model, 10_000, over, progress=False),
        "spectra": partial(jc.lyapunov, model, over, time=5000, transient=0, progress=False),
    }
    print()
    for name, verb in verbs.items():
        times = best_times({count: partial(verb, threads=count) for count in (1, 2)}, enough=10)
        print(f"Two threads, {name}: {times[1] / times[2]:.2f} times as fast as one")


def commands() -> None:
    """So short a run is all start-up. It has computed when its progress bar is full."""

    def computed_and_ended(verb: str, cache: str) -> np.ndarray:
        line = [sys.executable, "-m", "jaxchain", verb, "hastings-powell", "--time", "500"]
        pipes: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        start = time.perf_counter()
        with subprocess.Popen(line, env={**os.environ, "JAXCHAIN_CACHE": cache}, **pipes) as run:
            full = [time.perf_counter() for shown in run.stderr if "100%" in shown]
        return np.array([full[0], time.perf_counter()]) - start

    print()
    for verb in ("simulate", "regimes"):
        with tempfile.TemporaryDirectory() as cache:
            first, *later = [computed_and_ended(verb, cache) for _ in range(6)]
        for name, (computed, ended) in {"first": first, "repeated": np.min(later, 0)}.items():
            print(f"jaxchain {verb}, {name}: has computed at {computed:.1f} s, ends at {ended:.1f}")


def memory() -> None:
    grid = {"b1": np.linspace(2, 3.2, 1000), "d2": np.linspace(0.004, 0.014, 1000)}
    jc.simulate(jc.load("hastings-powell"), 500, grid, progress=False)
    print(f"A million end states: {peak_memory():.2f} GB at the process's peak")


def store_scaling() -> None:
    model, each = jc.load("hastings-powell"), {}
    jc.simulate(model, 1)
    print()
    for side in (1000, 3163):
        grid = {"b1": np.linspace(2, 3.2, side), "d2": np.linspace(0.004, 0.014, side)}
        taken = seconds(partial(stored, jc.simulate, model, 500, grid, progress=False))
        each[side] = taken / side**2
        print(
            f"{side**2:,} end states to a store: {taken:.1f} s, {1e6 * each[side]:.2f} us each, "
            f"{peak_memory():.2f} GB at the process's peak"
        )
    print(f"Time for each at 1e7 over that at 1e6: {each[3163] / each[1000]:.2f}")


def store_cost() -> None:
    grid = {"b1": np.linspace(2, 3.2, 128), "d2": np.linspace(0.004, 0.014, 128)}
    run = partial(jc.lyapunov, jc.load("hastings-powell"), grid, time=10_000, progress=False)
    times = best_times({"memory": run, "store": partial(stored, run)}, enough=30)
    print(
        f"\n16,384 spectra: {times['memory']:.1f} s in memory, and "
        f"{times['store'] / times['memory']:.3f} times that to a store"
    )


def stored(verb: Callable[..., Any], *arguments: Any, **options: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:
        verb(*arguments, store=folder, **options)
