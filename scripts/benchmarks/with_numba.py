"""The tasks in a Numba loop, with SciPy's Runge-Kutta tables and its control of the step."""

from typing import Any

import numba
import numpy as np
import scipy.integrate

from .cases import END_STATES, MOST_STEPS, SPECTRA, Case, Run
from .typed_out import typed_out

_compiled = numba.njit(fastmath={"reassoc", "contract", "arcp", "afn", "nsz"}, error_model="numpy")


def _stepper(rhs: Any, size: int, method: Any) -> Any:
    """`attempt` fills `new` from `y` and its derivative `k[0]`, and returns the scaled error."""
    stages, is_853 = method.n_stages, hasattr(method, "E5")
    weights = np.zeros((stages + 1, stages))
    weights[:stages, : method.A.shape[1]], weights[stages] = method.A, method.B
    high, low = (method.E5, method.E3) if is_853 else (method.E, 0 * method.E)

    @_compiled
    def attempt(y, p, h, tolerance, k, new, scratch):
        for stage in range(1, stages + 1):
            for i in range(size):
                new[i] = y[i]
            for j in range(stage):
                if weights[stage, j]:
                    for i in range(size):
                        new[i] += h * weights[stage, j] * k[j, i]
            rhs(new, p, k[stage], scratch)
        fine = coarse = 0.0
        for i in range(size):
            a = b = 0.0
            for j in range(stages + 1):
                a, b = a + high[j] * k[j, i], b + low[j] * k[j, i]
            scale = 1 / (tolerance * (1 + max(abs(y[i]), abs(new[i]))))
            fine, coarse = fine + (a * scale) ** 2, coarse + (b * scale) ** 2
        error = h * fine / np.sqrt((fine + 0.01 * coarse) * size + 1e-300)
        return error if error < 1e9 else 1e9  # NaN too.

    return attempt


def _rhs(case: Case, *, with_tangents: bool) -> Any:
    (field, jacobian), n = map(_compiled, typed_out(case)), case.size

    @_compiled
    def rhs(y, p, out, matrix):
        field(y, p, out)
        if with_tangents:
            jacobian(y, p, matrix)
            for i in range(n):
                row = out[n + i * n : n + (i + 1) * n]
                row[:] = 0
                for j in range(n):
                    for vector in range(n):
                        row[vector] += matrix[i, j] * y[n + j * n + vector]

    return rhs


@_compiled
def _gram_schmidt(columns, growth):
    for j in range(len(growth)):
        length = np.sqrt(_inner(columns, j, j))
        growth[j] += np.log(length)
        for i in range(len(growth)):
            columns[i, j] /= length
        for later in range(j + 1, len(growth)):
            overlap = _inner(columns, j, later)
            for i in range(len(growth)):
                columns[i, later] -= overlap * columns[i, j]


@_compiled
def _inner(columns, a, b):
    total = 0.0
    for i in range(len(columns)):
        total += columns[i, a] * columns[i, b]
    return total


def make(task: str, case: Case, solver: str) -> Run:
    method, n = getattr(scipy.integrate, solver), case.size
    is_spectrum, is_diagram = task == SPECTRA, task not in (END_STATES, SPECTRA)
    first = np.concatenate([case.start, case.frame.ravel()]) if is_spectrum else case.start
    rhs = _rhs(case, with_tangents=is_spectrum)
    attempt, exponent = _stepper(rhs, len(first), method), -1 / (method.error_estimator_order + 1)
    rows = method.n_stages + 1

    @_compiled
    def peak_within(y, p, h, falling, tolerance, k, new, scratch):
        """Secant steps on the length of the step."""
        a, at_a, b, at_b = 0.0, k[0, -1], h, falling
        for _ in range(12):
            a, at_a, b = b, at_b, min(max(b - at_b * (b - a) / (at_b - at_a), 0.0), h)
            attempt(y, p, b, tolerance, k, new, scratch)
            at_b = k[-1, -1]
            if abs(b - a) <= tolerance or at_a == at_b:
                break
        return b, new[-1]

    @_compiled
    def run(values, span, intervals, tolerance):
        results = np.zeros((len(values), 2 if is_diagram else n))
        k, scratch = np.empty((rows, len(first))), np.empty((n, n))
        y, new, spare, spare_k = first.copy(), first.copy(), first.copy(), k.copy()
        for member, p in enumerate(values):
            y[:], t, h, peaks, steps = first, 0.0, 0.01, 0, 0
            for interval in range(1, intervals + 1):
                t_out = span * interval / intervals
                rhs(y, p, k[0], scratch)
                while t < t_out and steps < MOST_STEPS:
                    step, steps = min(h, t_out - t), steps + 1
                    error = attempt(y, p, step, tolerance, k, new, scratch)
                    if step == h or error > 1:
                        h = step * min(10.0, max(0.2, 0.9 * (error + 1e-30) ** exponent))
                    if error > 1:
                        continue
                    if is_diagram and k[0, -1] > 0 >= k[-1, -1]:
                        spare_k[0], peaks = k[0], peaks + 1
                        peak = peak_within(
                            y, p, step, k[-1, -1], tolerance, spare_k, spare, scratch
                        )
                        if peaks == 2:
                            results[member, 0], results[member, 1] = t + peak[0], peak[1]
                    t = t_out if step == t_out - t else t + step
                    for i in range(len(y)):
                        y[i], k[0, i] = new[i], k[-1, i]
                if is_spectrum:
                    _gram_schmidt(y[n:].reshape(n, n), results[member])
            if not (is_spectrum or is_diagram):
                results[member] = y
        return results / span if is_spectrum else results

    return lambda values, span, tolerance: run(
        values, float(span), case.intervals(span) if is_spectrum else 1, tolerance
    )
