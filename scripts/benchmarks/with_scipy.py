"""The tasks in `solve_ivp`, one member after another."""

import functools
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from .cases import END_STATES, SPECTRA, Case, Run, second_peak
from .typed_out import typed_out


def make(task: str, case: Case) -> Run:
    size, jacobian = case.size, typed_out(case)[1]
    matrix = np.empty((size, size))

    def member(p: float, span: float, tolerance: float) -> np.ndarray:
        tolerance = min(tolerance, 1e-5)  # It has no limit on steps, should a member blow up.
        rtol = max(tolerance, 100 * np.finfo(float).eps)
        solve = functools.partial(solve_ivp, method="DOP853", rtol=rtol, atol=tolerance)

        def field(t: float, y: np.ndarray) -> Any:
            return case.field(y, p, np)

        def with_tangents(t: float, y: np.ndarray) -> np.ndarray:
            jacobian(y[:size].tolist(), p, matrix)
            tangents = matrix @ y[size:].reshape(size, size)
            return np.concatenate([field(t, y[:size]), tangents.ravel()])

        def rise(t: float, y: np.ndarray) -> float:
            return field(t, y)[-1]

        if task == END_STATES:
            return solve(field, (0, span), case.start).y[:, -1]
        if task != SPECTRA:
            rise.direction = -1
            found = solve(field, (0, span), case.start, events=rise)
            pairs = zip(found.t_events[0], found.y_events[0], strict=True)
            return second_peak([(t, y[-1]) for t, y in pairs])
        state, frame, growth = case.start, case.frame, np.zeros(size)
        for _ in range(case.intervals(span)):
            end = solve(with_tangents, (0, case.interval), np.append(state, frame)).y[:, -1]
            state, (frame, r) = end[:size], np.linalg.qr(end[size:].reshape(size, size))
            growth += np.log(abs(np.diag(r)))
        return growth / span

    @np.errstate(all="ignore")  # In steps that are rejected.
    def run(values: np.ndarray, span: float, tolerance: float) -> np.ndarray:
        return np.array([member(p, span, tolerance) for p in values])

    return run
