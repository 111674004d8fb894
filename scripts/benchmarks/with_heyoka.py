"""The tasks in heyoka's batch mode, and in its extended precision for the true values."""

import functools
from typing import Any

import heyoka
import numpy as np

from .cases import END_STATES, MOST_STEPS, SPECTRA, Case, Run, second_peak


def system_of(case: Case) -> list[tuple[Any, Any]]:
    names = np.array(heyoka.make_vars(*(f"y{index}" for index in range(case.size))))
    return list(zip(names, case.field(names, heyoka.par[0], heyoka), strict=True))


def _with_tangents(case: Case) -> Any:
    return heyoka.var_ode_sys(system_of(case), heyoka.var_args.vars)


def _peak_of_last(case: Case, event: Any, callback: Any, **options: Any) -> Any:
    falling = heyoka.event_direction.negative
    return event(system_of(case)[-1][1], callback, direction=falling, **options)


def make(task: str, case: Case, batch: int, **settings: Any) -> Run:
    size, found = case.size, list[list[tuple[float, float]]]()

    def record(taylor: Any, time: float, sign: int, lane: int) -> None:
        found[lane - batch].append((time, taylor.update_d_output(time)[-1, lane]))

    @functools.cache
    def integrator(tolerance: float) -> Any:
        system = _with_tangents(case) if task == SPECTRA else system_of(case)
        events = [_peak_of_last(case, heyoka.nt_event_batch, record)]
        return heyoka.taylor_adaptive_batch(
            system,
            np.ones((size, batch)),
            tol=tolerance,
            nt_events=[] if task in (END_STATES, SPECTRA) else events,
            fast_math=True,
            **settings,
        )

    def to_the_end(values: np.ndarray, span: float, tolerance: float) -> np.ndarray:
        taylor, ends, start = integrator(tolerance), [], case.start[:, None]
        state, pars = taylor.state, taylor.pars
        found.clear()
        for some in values.reshape(-1, batch):
            if task != END_STATES:
                found.extend([] for _ in some)
            taylor.set_time(0.0)
            state[:], pars[0] = start, some
            taylor.propagate_until(float(span), max_steps=MOST_STEPS)
            ends.append(state.T.copy())
        return np.array([*map(second_peak, found)]) if found else np.concatenate(ends)

    def spectra(values: np.ndarray, span: float, tolerance: float) -> np.ndarray:
        """All members take each interval before one call of NumPy's QR, its fastest use."""
        taylor, batches = integrator(tolerance), values.reshape(-1, batch)
        state, pars, interval = taylor.state, taylor.pars, float(case.interval)
        states = np.empty((len(batches), size + size**2, batch))
        states[:] = np.concatenate([case.start, case.frame.ravel()])[:, None]
        growth = np.zeros((len(batches), batch, size))
        for _ in range(case.intervals(span)):
            for saved, some in zip(states, batches, strict=True):
                state[:], pars[0] = saved, some
                taylor.propagate_for(interval, max_steps=MOST_STEPS)
                saved[:] = state
            q, r = np.linalg.qr(states[:, size:].transpose(0, 2, 1).reshape(-1, batch, size, size))
            states[:, size:] = q.reshape(-1, batch, size**2).transpose(0, 2, 1)
            growth += np.log(abs(np.diagonal(r, axis1=2, axis2=3)))
        return growth.reshape(-1, size) / span

    return spectra if task == SPECTRA else to_the_end


def truth(task: str, case: Case, values: np.ndarray, span: float) -> np.ndarray:
    # Spectra need no more digits: the peers' QR is in float64.
    real, size, found = np.float64 if task == SPECTRA else np.longdouble, case.size, []

    def record(taylor: Any, time: Any, sign: int) -> None:
        found.append((time, taylor.update_d_output(time)[-1]))

    events = [_peak_of_last(case, heyoka.nt_event, record, fp_type=real)]
    taylor = heyoka.taylor_adaptive(
        _with_tangents(case) if task == SPECTRA else system_of(case),
        case.start.astype(real),
        nt_events=[] if task in (END_STATES, SPECTRA) else events,
        fp_type=real,
        compact_mode=True,
    )

    def member(value: float) -> np.ndarray:
        found.clear()
        taylor.time, taylor.state[:size], taylor.pars[0] = real(0), case.start, value
        if task != SPECTRA:
            taylor.propagate_until(real(span))
            return taylor.state.copy() if task == END_STATES else second_peak(found)
        frame, growth, intervals = case.frame, np.zeros(size), 2 * case.intervals(span)
        for _ in range(intervals):
            taylor.state[size:] = frame.ravel()
            taylor.propagate_for(span / intervals)
            frame, r = np.linalg.qr(taylor.state[size:].reshape(size, size))
            growth += np.log(abs(np.diag(r)))
        return growth / span

    return np.array([*map(member, values)], dtype=np.float64)
