"""End states by numbalsoda: LSODA, in a loop that Numba compiles. It takes no Jacobian."""

import numba
import numbalsoda
import numpy as np

from .cases import MOST_STEPS, Case, Run
from .typed_out import typed_out


def make(task: str, case: Case) -> Run:
    field = numba.njit(case.loops or typed_out(case)[0], fastmath=True)
    start, floor = case.start, case.floor

    @numba.cfunc(numbalsoda.lsoda_sig, fastmath=True)
    def rhs(t: float, y: np.ndarray, out: np.ndarray, p: np.ndarray) -> None:
        field(y, p[0], out)

    @numba.njit
    def each(address: int, values: np.ndarray, span: float, tolerance: float) -> np.ndarray:
        ends, times = np.empty((len(values), len(start))), np.array([0.0, span])
        for n in range(len(values)):
            states, is_done = numbalsoda.lsoda(
                address, start.copy(), times, values[n:], tolerance, floor * tolerance, MOST_STEPS
            )
            ends[n] = states[1] if is_done else np.nan * start
        return ends

    return lambda values, span, tolerance: each(rhs.address, values.copy(), float(span), tolerance)
