"""One task on one model: every tool's error and time, down a ladder of tolerances."""

import importlib
import sys
import time
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from .cases import CASES, END_STATES, LARGE, PEAKS, SPECTRA, STIFF, Case, Run
from .large_cases import LARGE_CASES
from .measures import best_times, seconds
from .stiff_cases import STIFF_CASES

OURS, OURS_IN_XLA = "jaxchain", "jaxchain's diffrax engine"
OURS_IN_CUDA = "jaxchain's cuda engine"
OURS_NAMED = 'solver="rodas"'
ERRORS = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
_TOLERANCES = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11, 1e-13, 1e-15)
_STIFF_TOLERANCES = tuple(10.0**-n for n in range(3, 14))  # Their costs are less regular.
_USUAL_TOLERANCE = 1e-9
_FOR_A_GPU = 64  # Times as many members, since a GPU idles with few.
_CHECKED = 32  # Members.
_LONGEST_RUN = 1.5  # Seconds. A slower tool does not go further down the ladder.


class Entrant(NamedTuple):
    """A tool takes one of every `stride` members: a slow one needs fewer to be timed. Of settings
    that are `alike`, which differ in speed but not in error, only the fastest goes on."""

    tool: str
    module: str
    settings: list[dict[str, Any]]
    stride: int = 1
    alike: bool = False
    on_gpu: bool = False

    def make(self, task: str, case: Case, settings: dict[str, Any]) -> Run:
        return self.imported().make(END_STATES if task == LARGE else task, case, **settings)

    def checker(self, task: str, case: Case, settings: dict[str, Any], run: Run) -> Run:
        is_windowed = task == SPECTRA and self.module == "jaxchain"
        return self.imported().plain_averages(case, **settings) if is_windowed else run

    def imported(self) -> Any:
        return importlib.import_module(f".with_{self.module}", __package__)


def cases_of(task: str) -> dict[str, Case]:
    return {STIFF: STIFF_CASES, LARGE: LARGE_CASES}.get(task, CASES)


def errors_of(task: str) -> tuple[float, ...]:
    """Those at which the tools are compared. Some true values are less accurate."""
    return ERRORS[:-1] if task in (STIFF, LARGE) else ERRORS


def entrants(task: str, case: Case, on_gpu: bool = False) -> list[Entrant]:
    ours = Entrant(OURS, "jaxchain", [{"engine": "fused"}])
    solvers = [{"solver": name} for name in ("Dopri8", "Tsit5")]
    if on_gpu:
        return [
            ours,
            Entrant(OURS_IN_CUDA, "jaxchain", [{"engine": "cuda"}], on_gpu=True),
            Entrant("vmap", "diffrax", solvers, 16, on_gpu=True),
            Entrant(OURS_IN_XLA, "jaxchain", [{"engine": "diffrax"}], 16, on_gpu=True),
        ]
    numbalsoda = [Entrant("numbalsoda", "numbalsoda", [{}], 128)] * bool(find_spec("numbalsoda"))
    if task == LARGE:
        # Written out in full, the web would take heyoka hours to compile.
        modes = [True] if case is LARGE_CASES["dense-web"] else [True, False]
        batches = [{"batch": n, "compact_mode": mode} for n in (4, 8, 16) for mode in modes]
        return [
            ours,
            Entrant("heyoka", "heyoka", batches, 16, alike=True),
            *(entrant._replace(stride=16) for entrant in numbalsoda),
            Entrant("vmap", "diffrax", solvers, 8),
        ]
    if task == STIFF:
        methods = [{"method": name} for name in ("LSODA", "BDF", "Radau")]
        return [
            ours,
            *numbalsoda,
            Entrant("CyRK", "cyrk", methods, 128),
            Entrant(OURS_NAMED, "jaxchain", [{"engine": "fused", "solver": "rodas"}]),
        ]
    # Written out in full, 420 equations would take heyoka hours to compile.
    is_compact = task == SPECTRA and case.size > 10
    batches = [{"batch": batch, "compact_mode": is_compact} for batch in (4, 8, 16)]
    return [
        ours,
        Entrant("heyoka", "heyoka", batches, 4, alike=True),
        Entrant("Numba", "numba", [{"solver": name} for name in ("DOP853", "RK45")], 32),
        *[Entrant("vmap", "diffrax", solvers, 16)] * (task != PEAKS),
        *[Entrant("pynamicalsys", "pynamicalsys", [{}], 512)] * (task == SPECTRA),
        Entrant("SciPy", "scipy", [{}], 4096),
        Entrant(OURS_IN_XLA, "jaxchain", [{"engine": "diffrax"}], 16),
    ]


def members_of(task: str, case: Case, entrant: Entrant) -> np.ndarray:
    count = (8192 if task in (END_STATES, STIFF) else 2048) // (1 if case.size < 10 else 4)
    count //= 8 if task == SPECTRA and case.size > 10 else 1
    if entrant.on_gpu:
        return case.values(_FOR_A_GPU * count)
    if entrant.module == "diffrax" or entrant.tool == OURS_IN_XLA:
        return case.values(max(16, count // entrant.stride))
    return case.values(max(1, count // entrant.stride))


def race(
    task: str, name: str, tools: list[str] | None = None, on_gpu: bool = False
) -> dict[str, Any]:
    """`curves` has (error, seconds for a member) for each tool, setting and tolerance."""
    import jax

    oracle = "cyrk" if task == STIFF else "heyoka"
    truth = importlib.import_module(f".with_{oracle}", __package__).truth
    case, errors, works, counts = cases_of(task)[name], {}, {}, {}
    checked = case.values(_CHECKED if case.size < 10 else _CHECKED // 2)
    true = truth(END_STATES if task == LARGE else task, case, checked, case.checked_span)
    for entrant in entrants(task, case, on_gpu):
        if tools and entrant.tool not in tools:
            continue
        print(f"{time.strftime('%X')} {task}, {name}: {entrant.tool}", file=sys.stderr)
        values = members_of(task, case, entrant)
        # The slowest tools are checked on a quarter of the members.
        some = slice(1, None, 4) if entrant.stride > 128 else slice(None)
        counts[entrant.tool] = len(values)
        for settings, run in _contenders(entrant, task, case, values):
            run(values, case.interval, _USUAL_TOLERANCE)  # A JAX program knows its size.
            check, key = entrant.checker(task, case, settings, run), (entrant.tool, str(settings))
            # The slow tools would spend minutes on members that blow up.
            ladder = _TOLERANCES if entrant.stride <= 4 else (1e-4, *_TOLERANCES[1:])
            for tolerance in _STIFF_TOLERANCES if task == STIFF else ladder:
                found = check(checked[some], case.checked_span, tolerance)
                misses = abs(found - true[some]) / (case.floor + abs(true[some]))
                errors[*key, tolerance] = error = float(np.median(misses.max(axis=1)))
                works[*key, tolerance] = work = partial(run, values, case.span, tolerance)
                # The first run may have to compile.
                if error < min(errors_of(task)) or (
                    entrant.stride > 4
                    and tolerance <= _USUAL_TOLERANCE
                    and all(seconds(work) > _LONGEST_RUN for _ in range(2))
                ):
                    break
            if entrant.tool in (OURS, "heyoka"):
                for order in ("ordered", "shuffled"):
                    mixed = np.random.default_rng(0).permutation(values)
                    chosen = mixed if order == "shuffled" else values
                    works[*key, order] = partial(run, chosen, case.span, _USUAL_TOLERANCE)
    times, curves = best_times(works), dict[str, dict[str, list]]()
    for (tool, settings, tolerance), error in errors.items():
        point = error, times[tool, settings, tolerance] / counts[tool]
        curves.setdefault(tool, {}).setdefault(settings, []).append(point)
    shuffled = {
        tool: times[tool, settings, order] / times[tool, settings, "ordered"]
        for tool, settings, order in times
        if order == "shuffled"
    }
    device = jax.devices()[0].device_kind
    return {"device": device, "model": name, "curves": curves, "shuffled": shuffled}


def _contenders(
    entrant: Entrant, task: str, case: Case, values: np.ndarray
) -> Iterator[tuple[dict[str, Any], Run]]:
    runs = [entrant.make(task, case, settings) for settings in entrant.settings]
    if not entrant.alike:
        yield from zip(entrant.settings, runs, strict=True)
        return
    works = {n: partial(run, values, case.span, _USUAL_TOLERANCE) for n, run in enumerate(runs)}
    for run in runs:
        run(values[:16], case.interval, _USUAL_TOLERANCE)
    times = best_times(works)
    best = min(times, key=times.__getitem__)
    yield entrant.settings[best], runs[best]


def time_at(error: float, curves: dict[str, list]) -> float:
    """At a tool's best setting, between the two nearest runs. NaN if none is that accurate."""
    times = []
    for points in curves.values():
        front: list[tuple[float, float]] = []
        for point in sorted(p for p in map(tuple, points) if np.isfinite(p[0])):
            if not front or point[1] < front[-1][1]:
                front.append((max(point[0], 1e-17), point[1]))
        if front and front[0][0] <= error:
            times.append(np.exp(np.interp(np.log(error), *np.log(front).T)))
    return float(min(times, default=np.nan))
