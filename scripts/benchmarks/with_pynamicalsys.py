"""Spectra in pynamicalsys, from a typed Jacobian."""

import numba
import numpy as np
from pynamicalsys import ContinuousDynamicalSystem

from .cases import Case, Run
from .typed_out import typed_out


def make(task: str, case: Case) -> Run:
    (field, jacobian), size = map(numba.njit, typed_out(case)), case.size

    @numba.njit
    def rhs(time, state, parameters):
        out = np.empty(size)
        field(state, parameters[0], out)
        return out

    @numba.njit
    def matrix(time, state, parameters):
        out = np.empty((size, size))
        jacobian(state, parameters[0], out)
        return out

    system = ContinuousDynamicalSystem(
        equations_of_motion=rhs, jacobian=matrix, system_dimension=size, number_of_parameters=1
    )

    def run(values: np.ndarray, span: float, tolerance: float) -> np.ndarray:
        tolerance = min(tolerance, 1e-5)  # It has no limit on steps, should a member blow up.
        system.integrator("rk45", atol=tolerance, rtol=tolerance)
        # With `endpoint` it would run one step past the span.
        return np.array([system.lyapunov(case.start, span, [p], endpoint=False) for p in values])

    return run
