"""The tasks through jaxchain's public verbs."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxchain as jc
from jaxchain._dynamics.lyapunov.growth import Growth
from jaxchain._dynamics.lyapunov.rounds import SCHEDULE
from jaxchain._ensemble.sweep import Sweep

from .cases import END_STATES, SPECTRA, STIFF, Case, Run


def model_of(case: Case) -> jc.Model:
    state = {f"y{index}": value for index, value in enumerate(case.start)}
    return jc.Model(lambda t, y, p: case.field(y, p["p"], jnp), state, {"p": case.bounds[0]})


def _options(case: Case, tolerance: float, settings: dict[str, Any]) -> Any:
    tolerances = {"rtol": tolerance, "atol": case.floor * tolerance}
    return {**tolerances, "threads": 1, "progress": False, **settings}


def make(task: str, case: Case, **settings: Any) -> Run:
    model = model_of(case)

    def run(values: np.ndarray, span: float, tolerance: float) -> np.ndarray:
        over, options = {"p": values}, _options(case, tolerance, settings)
        if task in (END_STATES, STIFF):
            return jc.simulate(model, span, over, **options).state.values
        if task == SPECTRA:
            return jc.lyapunov(model, over, time=span, transient=0, **options).exponents.values
        found = jc.peaks(model, f"y{case.size - 1}", over, time=span, keep=128, **options)
        return np.nan_to_num(np.stack([found.times[:, 1], found.value[:, 1]], axis=-1))

    return run


def plain_averages(case: Case, **settings: Any) -> Run:
    """`lyapunov` averages in smooth windows, and the peers plainly. So its error is taken from
    the plain averages of the same program, with the peers' first vectors."""

    def run(values: np.ndarray, span: float, tolerance: float) -> np.ndarray:
        options = _options(case, tolerance, settings)
        sweep = Sweep("lyapunov", model_of(case), {"p": values}, options, 1)
        members = sweep.inputs(np.arange(len(values)), tangents=case.size)
        members.augmented[:, 1:-1] = case.frame.T[:-1]
        members = members._replace(span=np.full(len(values), float(span)))
        intervals, _ = sweep.integrate(Growth(), members, SCHEDULE)
        return intervals.growth[:, :, 0].sum(axis=1) / span

    return run
