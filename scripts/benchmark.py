"""jaxchain against heyoka and jit(vmap(diffeqsolve)) at matched error, and against AUTO.

    python scripts/environment.py bench scripts/benchmark.py [PART ...]

For each integrator and each of its settings, a ladder of tolerances finds the one whose median
error against heyoka at machine precision is 2e-8. All are then timed in turn, again and again, so
that a noisy machine slows them alike. A tool's time is its best run at its best setting.
"""

import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

TARGET_ERROR = 2e-8
# heyoka's error moves in jumps of about ten, with its order. It is spared one for a near miss.
LENIENCY = {"heyoka": 1.5}
ROUNDS, SECONDS_A_TURN = 5, 0.3


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_times(works: dict[Any, Callable[[], Any]]) -> dict[Any, float]:
    best = dict.fromkeys(works, math.inf)
    for _ in range(ROUNDS):
        for key, work in works.items():
            spent = 0.0
            while spent < SECONDS_A_TURN:
                spent += (taken := seconds(work))
                best[key] = min(best[key], taken)
    return best


def at_target_error(
    make: Callable[[float], Any], reference: Any, target: float
) -> tuple[Any, float] | None:
    """The work at the loosest tolerance that meets the target, and its error."""
    import numpy as np

    def error(decades: float) -> float:
        run = make(10**decades)
        return float(np.median(abs(run.checked() - reference).max(axis=1)))

    tight = next((d for d in range(-5, -14, -1) if error(d) <= target), None)
    if tight is None:
        return None
    for step in (1 / 2, 1 / 4, 1 / 8, 1 / 16):
        tight += step * (error(tight + step) <= target)
    return make(10**tight).timed, error(tight)


def compare(title: str, reference: Any, tools: dict[str, list[partial]]) -> None:
    matched = {
        (tool, str(make.keywords)): found
        for tool, makers in tools.items()
        for make in makers
        if (found := at_target_error(make, reference, TARGET_ERROR * LENIENCY.get(tool, 1)))
    }
    times = best_times({key: work for key, (work, _) in matched.items()})
    best = {tool: min(t for (name, _), t in times.items() if name == tool) for tool in tools}
    print(f"\n{title}")
    for (tool, settings), (_, error) in matched.items():
        taken = times[tool, settings]
        print(f"  {tool:<16}{taken:8.3f} s  error {error:.1e}  {settings}")
    for peer in [name for name in best if "engine" not in name]:
        print(f"  fused engine: {best[peer] / best['fused engine']:.2f} times as fast as {peer}")
    if "diffrax engine" in best:
        ratio = best["diffrax engine"] / best["plain vmap"]
        print(f"  diffrax engine: {ratio:.2f} of plain vmap's time")


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def peers() -> None:
    use_one_core()
    import benchmark_peers as on

    compare(
        "End states: 4,096 members to t = 500",
        on.heyoka_end_states(2.3e-16, batch=8).checked(),
        {
            "fused engine": [partial(on.jaxchain_end_states, engine="fused")],
            "diffrax engine": [partial(on.jaxchain_end_states, engine="diffrax")],
            "heyoka": [partial(on.heyoka_end_states, batch=b) for b in (4, 8, 16, 32)],
            "plain vmap": [partial(on.vmap_end_states, solver=s) for s in ("dopri8", "tsit5")],
        },
    )
    compare(
        "Spectra: 1,024 members to t = 1,000",
        on.heyoka_spectra(2.3e-16, batch=8, interval=2).checked(),
        {
            "fused engine": [partial(on.jaxchain_spectra, engine="fused")],
            "diffrax engine": [partial(on.jaxchain_spectra, engine="diffrax")],
            "heyoka": [
                partial(on.heyoka_spectra, batch=b, interval=i) for b in (4, 8) for i in (5, 10)
            ],
            "plain vmap": [partial(on.vmap_spectra, solver="dopri8", interval=10)],
        },
    )


def orbit_diagram() -> None:
    use_one_core()
    import benchmark_peers as on

    compare(
        "Orbit diagram: the peaks of z in 4,096 members, from t = 2,000 to 5,000",
        on.heyoka_peaks(2.3e-16, batch=8).checked(),
        {
            "fused engine": [partial(on.jaxchain_peaks)],
            "heyoka": [partial(on.heyoka_peaks, batch=b) for b in (4, 8, 16)],
        },
    )


def gradients() -> None:
    use_one_core()
    import benchmark_peers as on

    compare(
        "Gradients: z at t = 200 in b1, for 1,024 members",
        on.heyoka_gradients(2.3e-16, batch=8).checked(),
        {
            "fused engine": [partial(on.jaxchain_gradients)],
            "heyoka": [partial(on.heyoka_gradients, batch=b) for b in (4, 8, 16)],
            "vmap of grad": [partial(on.vmap_gradients, reverse=True)],
            "vmap of jacfwd": [partial(on.vmap_gradients, reverse=False)],
        },
    )


def gradient_memory() -> None:
    import jax

    import jaxchain as jc

    model = jc.load("hastings-powell")
    print()
    for adjoint in (False, True):

        def last(b1: Any, span: Any, adjoint: bool = adjoint) -> Any:
            return jc.flow(model, span, {"b1": b1}, adjoint=adjoint)[2]

        slope = jax.jit(jax.grad(last))
        for span in (1e3, 1e5):
            slope(2.2, span).block_until_ready()
            print(f"Gradient to t = {span:,.0f}, {adjoint=}: {peak_memory():.3f} GB at the peak")


def locate(name: str, kind: str, bounds: dict[str, tuple[float, float]]) -> None:
    import jaxchain as jc

    start = time.perf_counter()
    found = jc.locate(jc.load(name), kind, bounds, progress=False)
    taken, first = time.perf_counter() - start, [found[0].params[free] for free in bounds]
    print(f"\n{len(found)} of {name}'s {kind} points, with compiling: {taken:.1f} s, from {first}")


def orbit_memory() -> None:
    import numpy as np

    import jaxchain as jc

    model, over = jc.load("hastings-powell"), {"b1": np.linspace(2, 3.2, 4096)}
    print()
    # A peak never falls, so a later span shows only what it needs beyond the earlier ones.
    for span in (20_000, 20_000, 200_000):
        found = int(jc.peaks(model, "z", over, time=span, keep=128, progress=False).n_events.sum())
        print(f"Orbit diagram to t = {span:,}: {found:,} peaks, {peak_memory():.3f} GB at the peak")


def basins() -> None:
    import numpy as np

    import jaxchain as jc

    centres = (np.arange(256) + 0.5) * 40 / 256
    print()
    for name in ("upca-bilinear", "upca-holling"):
        start = time.perf_counter()
        result = jc.basins(jc.load(name), {"x": centres, "y": centres}, progress=False)
        with tempfile.TemporaryDirectory() as folder:
            jc.plot(result).figure.savefig(Path(folder) / "basins.png")
        taken, share = time.perf_counter() - start, result.share.sel(label=0).item()
        print(f"Basins of {name}, 256 x 256, compiled and drawn: {taken:.1f} s, share {share:.4f}")


def periodic_orbits() -> None:
    import jaxchain as jc

    start = time.perf_counter()
    found = jc.periodic_orbits(jc.load("leslie-gower"), ("x", 0.8), direction=-1, progress=False)
    taken = time.perf_counter() - start
    print(f"\nLeslie-Gower's {len(found)} orbits to period 6, with compiling: {taken:.1f} s")


def threads() -> None:
    import numpy as np

    import jaxchain as jc

    model, over = jc.load("hastings-powell"), {"b1": np.linspace(2, 3.2, 4096)}
    verbs = {
        "end states": partial(jc.simulate, model, 10_000, over, progress=False),
        "spectra": partial(jc.lyapunov, model, over, time=5000, transient=0, progress=False),
    }
    print()
    for name, verb in verbs.items():
        times = best_times({count: partial(verb, threads=count) for count in (1, 2)})
        print(f"Two threads, {name}: {times[1] / times[2]:.2f} times as fast as one")


def first_result(verb: str) -> None:
    import jaxchain as jc

    model, arguments = jc.load("hastings-powell"), {"t": 500} if verb == "simulate" else {}
    taken = seconds(lambda: getattr(jc, verb)(model, **arguments, progress=False))
    print(f"First result of {verb}, with its imports and compiling: {taken:.1f} s")


def memory() -> None:
    import numpy as np

    import jaxchain as jc

    grid = {"b1": np.linspace(2, 3.2, 1000), "d2": np.linspace(0.004, 0.014, 1000)}
    jc.simulate(jc.load("hastings-powell"), 500, grid, progress=False)
    print(f"A million end states: {peak_memory():.2f} GB at the process's peak")


def store_scaling() -> None:
    import numpy as np

    import jaxchain as jc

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
    import numpy as np

    import jaxchain as jc

    grid = {"b1": np.linspace(2, 3.2, 128), "d2": np.linspace(0.004, 0.014, 128)}
    run = partial(jc.lyapunov, jc.load("hastings-powell"), grid, time=10_000, progress=False)
    times = best_times({"memory": run, "store": partial(stored, run)})
    print(
        f"\n16,384 spectra: {times['memory']:.1f} s in memory, and "
        f"{times['store'] / times['memory']:.3f} times that to a store"
    )


def stored(verb: Callable[..., Any], *arguments: Any, **options: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:
        verb(*arguments, store=folder, **options)


def peak_memory() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def continuation(problem: str) -> None:
    use_one_core()
    import benchmark_continuation

    with tempfile.TemporaryDirectory() as folder:
        title, truth, tools = getattr(benchmark_continuation, problem)(Path(folder))
        cold, errors, again = {}, {}, {}
        for tool, first_run in tools.items():
            start = time.perf_counter()
            found, again[tool] = first_run()
            cold[tool] = time.perf_counter() - start
            errors[tool] = max(abs(a - b) for a, b in zip(found, truth, strict=True))
        warm = best_times(again)
    print(f"\n{title}")
    for tool in tools:
        print(
            f"  {tool:<10}cold {cold[tool]:6.2f} s  warm {warm[tool]:6.3f} s"
            f"  error {errors[tool]:.0e}"
        )
    if "AUTO" not in tools:
        print("  AUTO or gfortran is not installed, so there is no ratio.")
        return
    ratios = [times["jaxchain"] / times["AUTO"] for times in (cold, warm)]
    print("  jaxchain's time over AUTO's: {:.1f} cold, {:.1f} warm".format(*ratios))


PARTS = {
    "peers": peers,
    "orbit-diagram": orbit_diagram,
    "orbit-memory": orbit_memory,
    "gradients": gradients,
    "gradient-memory": gradient_memory,
    "locate-double-hopf": partial(
        locate, "four-level-chain", "double-hopf", {"p": (1, 2), "gamma": (0.5, 0.7)}
    ),
    "locate-doublings": partial(locate, "hastings-powell", "period-doubling", {"b1": (2, 3.2)}),
    "basins": basins,
    "threads": threads,
    **{f"first-{verb}": partial(first_result, verb) for verb in ("simulate", "regimes")},
    "memory": memory,
    "store-scaling": store_scaling,
    "store-cost": store_cost,
    "hopf-curve": partial(continuation, "hopf_curve"),
    "cycle-branch": partial(continuation, "cycle_branch"),
    "periodic-orbits": periodic_orbits,
    "large-branch": partial(continuation, "large_branch"),
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(PARTS)
    if not set(chosen) <= PARTS.keys():
        sys.exit(f"Choose parts from: {', '.join(PARTS)}")
    if len(chosen) == 1:
        PARTS[chosen[0]]()
    else:
        # Each part has a process of its own, with its own cores, caches and peak memory.
        sys.exit(max(subprocess.call([sys.executable, __file__, part]) for part in chosen))
