"""The benchmark's ensembles, as jaxchain and its peers compute them.

Each `*_end_states`, `*_spectra`, `*_peaks` and `*_gradients` function takes a tolerance and the
tool's settings, compiles, and returns the work to do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np

import jaxchain as jc
from jaxchain._analysis.growth import Growth
from jaxchain._analysis.rounds import SCHEDULE
from jaxchain._ensemble.sweep import Sweep
from jaxchain._ensemble.tangents import first_bundles


class Work(NamedTuple):
    """Both functions return one row for each member."""

    timed: Callable[[], np.ndarray]
    checked: Callable[[], np.ndarray]


def _plain(work: Callable[[], np.ndarray]) -> Work:
    return Work(work, work)


START = np.array([0.8, 0.2, 9.0])
_FIRST, _SECOND = first_bundles(START[None], 2)[0, 1:]
FRAME = np.column_stack([_FIRST, _SECOND, np.cross(_FIRST, _SECOND)])
END_B1, END_TIME = np.linspace(2, 3.2, 4096), 500.0
SPECTRA_B1, SPECTRA_TIME = np.linspace(2, 3.2, 1024), 1000.0
GRADIENT_B1, GRADIENT_TIME = np.linspace(2, 3.2, 1024), 200.0
TRANSIENT, PEAKS_TIME, KEEP = 2000.0, 3000.0, 128
# Chaos would soon swamp the error of locating a peak, so that is taken from an early one.
CHECKED_TIME, CHECKED_PEAK = 700.0, 3


def chain(x: Any, y: Any, z: Any, b1: Any) -> tuple[Any, Any, Any]:
    """Hastings-Powell, in the same words for every tool."""
    grazing, predation = 5 * x / (1 + b1 * x) * y, 0.1 * y / (1 + 2 * y) * z
    return x * (1 - x) - grazing, grazing - predation - 0.4 * y, predation - 0.01 * z


MODEL = jc.Model(
    lambda t, y, p: chain(*y, p["b1"]), dict(zip("xyz", START, strict=True)), {"b1": 3.0}
)


def jaxchain_end_states(tolerance: float, **options: Any) -> Work:
    options = {"rtol": tolerance, "atol": tolerance, "threads": 1, "progress": False, **options}
    return _plain(lambda: jc.simulate(MODEL, END_TIME, {"b1": END_B1}, **options).state.values)


def jaxchain_spectra(tolerance: float, **options: Any) -> Work:
    """Times the public verb. Its windowed averages are not the peers' plain ones, so the error is
    that of the plain averages of the very same steps."""
    options = {"rtol": tolerance, "atol": tolerance, "threads": 1, "progress": False, **options}
    over = {"b1": SPECTRA_B1}

    def work() -> np.ndarray:
        return jc.lyapunov(MODEL, over, time=SPECTRA_TIME, transient=0, **options).exponents.values

    def checked() -> np.ndarray:
        sweep = Sweep("lyapunov", MODEL, over, options, tolerance)
        members = sweep.inputs(np.arange(len(SPECTRA_B1)), tangents=3)
        members = members._replace(span=np.full(len(SPECTRA_B1), SPECTRA_TIME))
        legs, _ = sweep.run(Growth(), members, SCHEDULE, lambda share: None)
        return legs.growth[:, :, 0].sum(axis=1) / SPECTRA_TIME

    return Work(work, checked)


def _checked_peak(peaks: np.ndarray) -> np.ndarray:
    """From (member, event, time and height). A member at rest may have none."""
    return np.nan_to_num(peaks[:, CHECKED_PEAK])


def jaxchain_peaks(tolerance: float) -> Work:
    options: Any = {"rtol": tolerance, "atol": tolerance, "threads": 1, "progress": False}

    def work(**spans: Any) -> Any:
        return jc.peaks(MODEL, "z", {"b1": END_B1}, keep=KEEP, **spans, **options)

    def checked() -> np.ndarray:
        found = work(time=CHECKED_TIME)
        return _checked_peak(np.stack([found.times, found.value], axis=-1))

    return Work(lambda: work(time=PEAKS_TIME, transient=TRANSIENT).value.values, checked)


def _solve(
    field: Callable,
    y: Any,
    span: float,
    b1: Any,
    tolerance: float,
    solver: str,
    reverse: bool = False,
) -> Any:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        getattr(diffrax, solver.capitalize())(),
        0.0,
        span,
        None,
        y,
        b1,
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        adjoint=diffrax.RecursiveCheckpointAdjoint(256) if reverse else diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    return solution.ys[0]


def _slope(t: Any, y: Any, b1: Any) -> Any:
    return jnp.stack(chain(*y, b1))


_jitted: dict[tuple[Any, ...], Callable] = {}


def _vmapped(key: tuple[Any, ...], member: Callable, b1: np.ndarray, tolerance: float) -> Work:
    compiled = _jitted.setdefault(key, jax.jit(jax.vmap(member, in_axes=(0, None))))
    return _plain(lambda: np.asarray(compiled(b1, tolerance)))


def vmap_end_states(tolerance: float, solver: str) -> Work:
    def member(b1: Any, tolerance: Any) -> Any:
        return _solve(_slope, START, END_TIME, b1, tolerance, solver)

    return _vmapped(("end states", solver), member, END_B1, tolerance)


def vmap_spectra(tolerance: float, solver: str, interval: float) -> Work:
    def variational(t: Any, columns: Any, b1: Any) -> Any:
        slope, linear = jax.linearize(lambda y: _slope(t, y, b1), columns[:, 0])
        return jnp.column_stack([slope, jax.vmap(linear, 1, 1)(columns[:, 1:])])

    def member(b1: Any, tolerance: Any) -> Any:
        def renormalised(columns: Any, _: None) -> Any:
            columns = _solve(variational, columns, interval, b1, tolerance, solver)
            q, r = jnp.linalg.qr(columns[:, 1:])
            return columns.at[:, 1:].set(q), jnp.log(abs(jnp.diag(r)))

        first = jnp.column_stack([START, FRAME])
        _, growth = jax.lax.scan(renormalised, first, length=round(SPECTRA_TIME / interval))
        return growth.sum(axis=0) / SPECTRA_TIME

    return _vmapped(("spectra", solver, interval), member, SPECTRA_B1, tolerance)


def vmap_gradients(tolerance: float, reverse: bool) -> Work:
    def last(b1: Any, tolerance: Any) -> Any:
        return _solve(_slope, START, GRADIENT_TIME, b1, tolerance, "dopri8", reverse)[2:]

    member = (jax.jacrev if reverse else jax.jacfwd)(last)
    return _vmapped(("gradients", reverse), member, GRADIENT_B1, tolerance)


def jaxchain_gradients(tolerance: float) -> Work:
    def last(b1: Any) -> Any:
        options: Any = {"rtol": tolerance, "atol": tolerance, "threads": 1}
        return jc.flow(MODEL, GRADIENT_TIME, {"b1": b1}, **options)[2]

    compiled = jax.jit(jax.vmap(jax.grad(last)))
    return _plain(lambda: np.asarray(compiled(GRADIENT_B1))[:, None])


def heyoka_gradients(tolerance: float, batch: int) -> Work:
    taylor = _taylor(tolerance, batch, variational=[heyoka.par[0]])
    state, pars = taylor.state, taylor.pars

    def work() -> np.ndarray:
        slopes = []
        for b1 in GRADIENT_B1.reshape(-1, batch):
            taylor.set_time(0.0)
            state[:3], state[3:], pars[0] = START[:, None], 0, b1
            taylor.propagate_until(GRADIENT_TIME)
            slopes.append(state[5].copy())
        return np.concatenate(slopes)[:, None]

    return _plain(work)


def _taylor(tolerance: float, batch: int, *, variational: Any, **events: Any) -> Any:
    names = heyoka.make_vars("x", "y", "z")
    system = list(zip(names, chain(*names, heyoka.par[0]), strict=True))
    if variational:
        system = heyoka.var_ode_sys(system, variational)
    start = np.repeat(START[:, None], batch, axis=1)
    return heyoka.taylor_adaptive_batch(system, start, tol=tolerance, compact_mode=False, **events)


def heyoka_end_states(tolerance: float, batch: int) -> Work:
    taylor = _taylor(tolerance, batch, variational=False)
    state, pars = taylor.state, taylor.pars

    def work() -> np.ndarray:
        ends = []
        for b1 in END_B1.reshape(-1, batch):
            taylor.set_time(0.0)
            state[:], pars[0] = START[:, None], b1
            taylor.propagate_until(END_TIME)
            ends.append(state.T.copy())
        return np.concatenate(ends)

    return _plain(work)


def heyoka_spectra(tolerance: float, batch: int, interval: float) -> Work:
    """All members take each interval before one call of NumPy's QR, which is its fastest use."""
    taylor = _taylor(tolerance, batch, variational=heyoka.var_args.vars)
    state, pars, batches = taylor.state, taylor.pars, SPECTRA_B1.reshape(-1, batch)

    def work() -> np.ndarray:
        states = np.empty((len(batches), 12, batch))
        states[:] = np.concatenate([START, FRAME.ravel()])[:, None]
        growth = np.zeros((len(batches), batch, 3))
        for _ in range(round(SPECTRA_TIME / interval)):
            for saved, b1 in zip(states, batches, strict=True):
                state[:], pars[0] = saved, b1
                taylor.propagate_for(interval)
                saved[:] = state
            q, r = np.linalg.qr(states[:, 3:].transpose(0, 2, 1).reshape(-1, batch, 3, 3))
            states[:, 3:] = q.reshape(-1, batch, 9).transpose(0, 2, 1)
            growth += np.log(abs(np.diagonal(r, axis1=2, axis2=3)))
        return growth.reshape(-1, 3) / SPECTRA_TIME

    return _plain(work)


def heyoka_peaks(tolerance: float, batch: int) -> Work:
    """The transient runs on an integrator that has no events, and so no callbacks."""
    found: list[list[tuple[float, float]]] = []

    def record(taylor: Any, time: float, sign: int, lane: int) -> None:
        found[lane - batch].append((time, taylor.update_d_output(time)[2, lane]))

    slope = chain(*heyoka.make_vars("x", "y", "z"), heyoka.par[0])[2]
    event = heyoka.nt_event_batch(slope, record, direction=heyoka.event_direction.negative)
    plain = _taylor(tolerance, batch, variational=False)
    watched = _taylor(tolerance, batch, variational=False, nt_events=[event])

    def work(transient: float, time: float) -> list[list[tuple[float, float]]]:
        found.clear()
        for b1 in END_B1.reshape(-1, batch):
            found.extend([] for _ in b1)
            plain.set_time(0.0)
            plain.state[:], plain.pars[0] = START[:, None], b1
            plain.propagate_until(transient)
            watched.set_time(transient)
            watched.state[:], watched.pars[0] = plain.state, b1
            watched.propagate_for(time)
        return found

    def checked() -> np.ndarray:
        padding = [(np.nan, np.nan)] * (CHECKED_PEAK + 1)
        return _checked_peak(
            np.array([(row + padding)[: len(padding)] for row in work(0.0, CHECKED_TIME)])
        )

    return Work(lambda: work(TRANSIENT, PEAKS_TIME), checked)
