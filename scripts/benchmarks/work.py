"""The operations that an end state takes at a matched error, in jaxchain and in heyoka."""

import functools
from statistics import geometric_mean
from typing import Any

import heyoka
import jax
import numpy as np

import jaxchain as jc
from jaxchain._backends.ir.work import work_of
from jaxchain._integrate.engines import FUSED
from jaxchain._integrate.steppers.base import STATE
from jaxchain._integrate.steppers.taylor import TaylorStepper
from jaxchain._model.model import field_of

from .cases import CASES, END_STATES, Case
from .measures import best_times, use_one_core
from .peers import figure, print_table
from .race import entrants, members_of
from .with_heyoka import system_of, truth
from .with_jaxchain import model_of

_ERROR, _TOLERANCES = 1e-8, 10.0 ** -np.arange(6, 14)


def _operations(case: Case, stepper: Any) -> int:
    """Those of one step, without its control. A division counts as 12."""
    field = field_of(model_of(case), np.dtype(float))

    def step(params: jax.Array, t: jax.Array, h: jax.Array, y: jax.Array) -> Any:
        return stepper.attempt(functools.partial(field, params=params), t, h, y, y, STATE)[:2]

    shapes = (case.size,), (1,), ()
    state, params, time = (jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
    return work_of(step, params, time, time, state)


def _ours(case: Case, values: np.ndarray, span: float, tolerance: float) -> tuple[Any, ...]:
    """The end states, the mean steps, and the stepper."""
    options = {"rtol": tolerance, "atol": tolerance, "progress": False}
    result = jc.simulate(model_of(case), span, {"p": values}, **options)
    stepper = FUSED.stepper(result.solver.split()[0], tolerance)
    return result.state.values, result.steps.mean().item(), stepper


def _heyoka(case: Case, values: np.ndarray, span: float, tolerance: float) -> tuple[Any, ...]:
    """The same. Its recurrences are the standard ones, so they are counted as jaxchain's are."""
    taylor = heyoka.taylor_adaptive(system_of(case), case.start, tol=tolerance, compact_mode=True)
    ends, steps = [], []
    for value in values:
        taylor.time, taylor.state[:], taylor.pars[0] = 0.0, case.start, value
        steps.append(taylor.propagate_until(float(span))[3])
        ends.append(taylor.state.copy())
    return np.array(ends), np.mean(steps), TaylorStepper(taylor.order)


def _at_matched_error(case: Case, tool: Any) -> tuple[float, float]:
    """A member's steps, and its operations."""
    values, points = case.values(16), []
    true = truth(END_STATES, case, values, case.checked_span)
    for tolerance in _TOLERANCES:
        misses = abs(tool(case, values, case.checked_span, tolerance)[0] - true) / (1 + abs(true))
        error = np.median(misses.max(axis=1))
        _, steps, stepper = tool(case, values, case.span, tolerance)
        points.append((error, steps, steps * _operations(case, stepper)))
        if error < _ERROR:
            break
    errors, *both = np.log(points[-2:]).T[:, ::-1]
    steps, operations = (np.exp(np.interp(np.log(_ERROR), errors, each)) for each in both)
    return steps, operations


def _fixed_share(case: Case) -> float:
    """The part of the benchmark's call that a run of no length takes too."""
    ours = entrants(END_STATES, case)[0]
    run, values = ours.make(END_STATES, case, ours.settings[0]), members_of(END_STATES, case, ours)
    times = best_times({t: functools.partial(run, values, t, _ERROR) for t in (1e-9, case.span)}, 3)
    return times[1e-9] / times[case.span]


def end_states() -> None:
    use_one_core()
    rows, ratios = [], []
    for name, case in CASES.items():
        (steps, ours), (peer_steps, peer) = (_at_matched_error(case, f) for f in (_ours, _heyoka))
        cells = steps, ours / steps, peer_steps, peer / peer_steps, peer / ours
        rows.append([name, *map(figure, cells), f"{_fixed_share(case):.0%}"])
        ratios.append(peer / ours)
    print(f"\nEnd states at an error of {_ERROR:.0e}: the work for a member.\n")
    header = ["model", "steps", "operations a step", "heyoka's steps", "its operations a step"]
    rows.append(["geometric mean", "", "", "", "", figure(geometric_mean(ratios)), ""])
    print_table([*header, "its operations over jaxchain's", "fixed cost of the call"], rows)
