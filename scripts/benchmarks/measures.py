"""Clocks and gauges."""

import math
import os
import resource
import sys
import time
from collections.abc import Callable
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


def use_one_core(core: int | None = None) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0)) if core is None else core})


def peak_memory() -> float:
    """Of this process, in GB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
