"""End states under a threshold harvest, against heyoka's terminal events, at matched error."""

import functools
from typing import Any

import numpy as np

from .cases import CASES, MOST_STEPS, Case, Run
from .measures import best_times
from .peers import figure, in_new_processes, print_table
from .race import time_at

_ERRORS, _TOLERANCES = (1e-6, 1e-8, 1e-10), [10.0**-n for n in range(4, 15)]
_MEMBERS, _CHECKED = 4096, 32


def pest_and_enemy(y: Any, r: Any, m: Any) -> Any:
    enemy, pest = y
    eaten = pest / (1 + 0.5 * pest) * enemy
    return 0.5 * eaten - 0.3 * enemy, r * pest * (1 - pest / 5) - eaten


# The last component loses a share of itself whenever it rises to a level.
HARVESTS = {
    "hastings-powell": (CASES["hastings-powell"]._replace(start=np.array([0.8, 0.2, 8])), 8.6, 0.1),
    "pest-and-enemy": (Case(pest_and_enemy, np.array([0.5, 1]), (1, 1.5), 200, 200, 1), 2.0, 0.5),
}


def with_jaxchain(case: Case, level: float, share: float) -> Run:
    import jaxchain as jc

    harvest = jc.Jump(
        lambda t, y, p: y.at[-1].multiply(1 - share), when=lambda t, y, p: y[-1] - level
    )
    model = jc.Model(
        lambda t, y, p: case.field(y, p["value"], None),
        {f"y{k}": value for k, value in enumerate(case.start)},
        {"value": case.bounds[0]},
        jumps=[harvest],
    )

    def run(values: np.ndarray, span: float, tolerance: float) -> np.ndarray:
        given = {"rtol": tolerance, "atol": tolerance, "threads": 1, "progress": False}
        return jc.simulate(model, span, {"value": values}, **given)["state"].values

    return run


def with_heyoka(case: Case, level: float, share: float, batch: int) -> Run:
    import heyoka

    from .with_heyoka import system_of

    def harvest(taylor: Any, sign: int, lane: int) -> bool:
        taylor.state[-1, lane] *= 1 - share
        return True

    @functools.cache
    def integrator(tolerance: float) -> Any:
        system, rising = system_of(case), heyoka.event_direction.positive
        event = heyoka.t_event_batch(system[-1][0] - level, callback=harvest, direction=rising)
        start = np.ones((case.size, batch))
        return heyoka.taylor_adaptive_batch(
            system, start, tol=tolerance, t_events=[event], fast_math=True
        )

    def run(values: np.ndarray, span: float, tolerance: float) -> np.ndarray:
        taylor, ends = integrator(tolerance), []
        for some in values.reshape(-1, batch):
            taylor.set_time(0.0)
            taylor.reset_cooldowns()
            taylor.state[:], taylor.pars[0] = case.start[:, None], some
            taylor.propagate_until(float(span), max_steps=MOST_STEPS)
            ends.append(taylor.state.T.copy())
        return np.concatenate(ends)

    return run


def race(name: str) -> list[list[str]]:
    case = HARVESTS[name][0]
    runs = {("jaxchain", 0): with_jaxchain(*HARVESTS[name])}
    runs |= {("heyoka", batch): with_heyoka(*HARVESTS[name], batch) for batch in (4, 8)}
    checked, values = case.values(_CHECKED), case.values(_MEMBERS)
    true, errors, works = runs["heyoka", 4](checked, case.checked_span, 1e-16), {}, {}
    for key, run in runs.items():
        for tolerance in _TOLERANCES:
            misses = abs(run(checked, case.checked_span, tolerance) - true) / (1 + abs(true))
            errors[*key, tolerance] = float(np.median(misses.max(axis=1)))
            works[*key, tolerance] = functools.partial(run, values, case.span, tolerance)
    curves: dict[str, dict[int, list]] = {}
    for (tool, batch, tolerance), taken in best_times(works).items():
        point = errors[tool, batch, tolerance], taken / _MEMBERS
        curves.setdefault(tool, {}).setdefault(batch, []).append(point)
    pairs = [[time_at(error, own) for own in curves.values()] for error in _ERRORS]
    return [
        [name, f"{error:.0e}", figure(1e6 * ours), figure(theirs / ours)]
        for error, (ours, theirs) in zip(_ERRORS, pairs, strict=True)
    ]


def compare() -> None:
    races = in_new_processes(race, [(name,) for name in HARVESTS])
    print("\nA threshold harvest: microseconds a member, and heyoka's time over that.\n")
    print_table(["model", "error", "jaxchain", "heyoka"], [row for rows in races for row in rows])
