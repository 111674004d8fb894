"""End states by CyRK's solvers in C++, from a loop that Numba compiles. It takes no Jacobian."""

import CyRK
import numba
import numpy as np

from .cases import Case, Run
from .typed_out import typed_out

_TIGHTEST = 1e-13


def make(task: str, case: Case, method: str) -> Run:
    field, start, floor = numba.njit(typed_out(case)[0], fastmath=True), case.start, case.floor

    @CyRK.cyjit
    def rhs(out: np.ndarray, t: float, y: np.ndarray, p: np.ndarray) -> None:
        field(y, p[0], out)

    @numba.njit
    def each(address: int, values: np.ndarray, span: float, tolerance: float) -> np.ndarray:
        ends = np.empty((len(values), len(start)))
        for n in range(len(values)):
            found = CyRK.nbsolve2_ivp(
                address,
                (0.0, span),
                start.copy(),
                method=method,
                args=values[n : n + 1],
                rtol=tolerance,
                atol=floor * tolerance,
            )
            ends[n] = found.y[:, -1] if found.success else np.nan * start
            found.free()
        return ends

    return lambda values, span, tolerance: each(rhs.address, values.copy(), float(span), tolerance)


def truth(task: str, case: Case, values: np.ndarray, span: float) -> np.ndarray:
    """For stiff models, on which heyoka would take hours."""
    return make(task, case, "Radau")(values, span, _TIGHTEST)
