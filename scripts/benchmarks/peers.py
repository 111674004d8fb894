"""Every race, as tables of ratios and as work-precision plots."""

import math
import multiprocessing
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

from .cases import CASES, END_STATES, LARGE, SPECTRA, STIFF
from .measures import peak_memory, seconds, use_one_core
from .race import OURS, OURS_NAMED, cases_of, entrants, errors_of, members_of, race, time_at
from .stiff_cases import NETWORK

_PICTURES = Path(__file__).resolve().parents[2] / "figures"
_HEADLINE = (1e-6, 1e-8)
_FASTEST = "the fastest peer"


def in_new_processes(function: Callable[..., Any], jobs: Iterable[tuple]) -> list[Any]:
    """Each on one core, and two at a time if there are two."""
    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else [None]
    context = multiprocessing.get_context("spawn")
    with (
        context.Manager() as manager,
        ProcessPoolExecutor(len(cores), context, max_tasks_per_child=1) as pool,
    ):
        free = manager.Queue()
        for core in cores:
            free.put(core)
        futures = [pool.submit(_on_a_free_core, free, function, job) for job in jobs]
        return [future.result() for future in futures]


def _on_a_free_core(free: Any, function: Callable[..., Any], job: tuple) -> Any:
    use_one_core(core := free.get())
    try:
        return function(*job)
    finally:
        free.put(core)


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def figure(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 10 else f"{value:.1f}"


def compare(task: str) -> None:
    # The slowest first, so that both cores finish together.
    races = in_new_processes(race, [(task, name) for name in reversed(cases_of(task))])[::-1]
    peers = [tool for tool in races[0]["curves"] if tool != OURS]

    peers += [_FASTEST] * (task in (STIFF, LARGE))

    def ratio(race: dict[str, Any], peer: str, error: float) -> float:
        if peer == _FASTEST:
            others = (each for each in peers if each not in (_FASTEST, OURS_NAMED))
            return float(np.fmin.reduce([ratio(race, each, error) for each in others]))
        return time_at(error, race["curves"][peer]) / time_at(error, race["curves"][OURS])

    print(f"\n{task}: microseconds a member for jaxchain, and the others' times over that.\n")
    rows = [
        [race["model"], f"{error:.0e}", figure(1e6 * time_at(error, race["curves"][OURS]))]
        + [figure(ratio(race, peer, error)) for peer in peers]
        for race in races
        for error in errors_of(task)
    ]
    means = []
    for peer in peers:
        small = (race for race in races if race["model"] != NETWORK)
        known = [
            r for race in small for e in _HEADLINE if not math.isnan(r := ratio(race, peer, e))
        ]
        means.append(figure(geometric_mean(known) if known else math.nan))
    rows.append(["geometric mean", "1e-06, 1e-08", "", *means])
    print_table(["model", "error", OURS, *peers], rows)
    for tool in races[0]["shuffled"]:
        ratios = ", ".join(f"{race['shuffled'][tool]:.2f}" for race in races)
        print(f"{tool}, shuffled members' time over ordered ones': {ratios}")
    _draw(task, races)


def _draw(task: str, races: list[dict[str, Any]]) -> None:
    from matplotlib.figure import Figure

    # Every tool enters for spectra, so each keeps its colour from picture to picture.
    tools = [entrant.tool for entrant in entrants(SPECTRA, CASES["lorenz"])]
    tools, errors = list(races[0]["curves"]) if task in (STIFF, LARGE) else tools, errors_of(task)
    figure = Figure(figsize=(13, 3.6), layout="constrained")
    for ax, each in zip(figure.subplots(1, len(races)), races, strict=True):
        for number, (tool, curves) in enumerate(each["curves"].items()):
            times = [time_at(error, curves) for error in errors]
            style = {"color": f"C{tools.index(tool)}", "linewidth": 1 if number else 2.5}
            ax.loglog(errors, times, "o-", label=tool, markersize=3, **style)
        ax.set(title=each["model"], xlabel="median error", xlim=(3 * errors[0], 0.3 * errors[-1]))
    figure.supylabel("seconds a member", fontsize="medium")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=7)
    figure.savefig(path := _PICTURES / f"work-precision-{task}.png", dpi=100)
    print(f"Drew {path}")


def _first_run(task: str, name: str, number: int) -> str:
    case = CASES[name]
    entrant = entrants(task, case)[number]
    values, make = members_of(task, case, entrant), entrant.imported().make
    if entrant.tool == "heyoka":
        import heyoka

        heyoka.llvm_state.set_diskcache_enabled(False)
    runs = []

    def first() -> None:
        runs.append(make(task, case, **entrant.settings[0]))
        runs[0](values, case.interval, 1e-9)

    taken = seconds(first)
    runs[0](values, case.span, 1e-9)
    return f"{taken:.1f} s, {peak_memory():.2f} GB"


def first_runs() -> None:
    columns = [(END_STATES, "hastings-powell"), (SPECTRA, "hastings-powell"), (END_STATES, "web")]
    jobs = {
        (entrant.tool, task, name): (task, name, number)
        for task, name in columns
        for number, entrant in enumerate(entrants(task, CASES[name]))
    }
    cells = dict(zip(jobs, in_new_processes(_first_run, jobs.values()), strict=True))
    print("\nThe time to compile, and the process's peak memory.\n")
    print_table(
        ["", *(f"{task}, {name}" for task, name in columns)],
        [
            [tool, *(cells.get((tool, *column), "-") for column in columns)]
            for tool in dict.fromkeys(tool for tool, *_ in cells)
        ],
    )
