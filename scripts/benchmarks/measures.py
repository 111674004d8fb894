"""Clocks and gauges."""

import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

_ROUNDS, _SECONDS_A_TURN, _ENOUGH_SECONDS = 5, 0.05, 1.0


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_times(works: dict[Any, Callable[[], Any]], enough: float = _ENOUGH_SECONDS) -> dict:
    """The works are timed in turn, again and again, so that a noisy machine slows them alike.
    One that has had `enough` seconds sits out."""
    best, spent = dict.fromkeys(works, math.inf), dict.fromkeys(works, 0.0)
    for _ in range(_ROUNDS):
        for key, work in works.items():
            until = min(spent[key] + _SECONDS_A_TURN, enough)
            while spent[key] < until:
                spent[key] += (taken := seconds(work))
                best[key] = min(best[key], taken)
    return best


def with_each_cache(function: Callable[..., None], *arguments: Any) -> tuple[float, float]:
    """The seconds that a function prints in a new process: with an empty disk cache, and then with
    the one that this has filled."""
    name = function.__name__
    code = f"from {function.__module__} import {name}; {name}(*{arguments})"
    paths = str(Path(__file__).parent.parent), *sys.path
    with tempfile.TemporaryDirectory() as cache:
        env = {**os.environ, "JAXCHAIN_CACHE": cache, "PYTHONPATH": os.pathsep.join(paths)}
        first, second = (
            float(subprocess.check_output([sys.executable, "-c", code], env=env)) for _ in range(2)
        )
    return first, second


def report_with_each_cache(title: str, function: Callable[..., None], *arguments: Any) -> None:
    empty, filled = with_each_cache(function, *arguments)
    print(f"\n{title}\n  {empty:.1f} s with an empty disk cache, {filled:.1f} s with a filled one")


def use_one_core(core: int | None = None) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0)) if core is None else core})


def peak_memory() -> float:
    """Of this process, in GB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
