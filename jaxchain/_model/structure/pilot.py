"""The pilot run: a few hundred rough steps, which show how far each component moves.

The engines would take longer to compile than this takes to run, and SciPy's solvers longer to
import. The method is ROS3 (Sandu et al., Atmospheric Environment 31, 1997), a Rosenbrock method of
order 3, so stiffness does not hold it up.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.derivatives import value_and_jacobian
from jaxchain._model.field import Field, TracedJump
from jaxchain._util.cache import cached
from jaxchain._util.jit import on_host, quick_jit

from .dependence import dependence_of
from .linear_response import ROUNDING
from .signs import keeps_sign
from .switches import timing_of

_STEPS, _RTOL = 500, 3e-3
_LONGEST = 1e18  # Times the shortest time scale.
_LATE = 0.9  # Of a step: a jump is made at its end if it is set off no earlier than this.
_PAST = 1e-12  # Of the time.
_NEGLIGIBLE = 1e-3  # Of its range: a falling component is not followed accurately below this.

_GAMMA = 0.43586652150845899942
_FROM_EARLIER = (), (-1.0156171083877702092,), (4.0759956452537699825, 9.2076794298330791242)
_OF_TIME = _GAMMA, 0.24291996454816804367, 2.1851380027664058512
_SOLUTION = 1.0, 6.1697947043828245593, -0.42772256543218573326
_ERROR = 0.5, -2.9079558716805469822, 0.22354069897811569627

Linearisation = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The right-hand side, and its derivatives in the state and in time."""


def pilot_run(
    field: Field, state: np.ndarray, params: np.ndarray, guess: np.ndarray, time_scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times and the states (step, component), until the steps run out or the state is at rest.

    `guess` stands in for the range of each component until it has moved.
    """
    if field.next_state:
        return _iterates(field.next_state, state, params)
    at = functools.partial(_linearisation, _compiled(field), params)
    one_sign = keeps_sign(field, state[None], params[None])[0]
    judged = ~dependence_of(field).counters
    times, orbit, low, high, h = [0.0], [state], state, state, 0.01 * time_scale
    with on_host(), jax.core.eval_context(), np.errstate(all="ignore"):
        here = at(0.0, state)
        for _ in range(_STEPS):
            t, y, extent = times[-1], orbit[-1], np.maximum(high - low, _NEGLIGIBLE * guess)
            due = [_next_jump(jump, t, params) for jump in field.jumps]
            h = min(h, _until_switch(field, t, h, y, params), *(time - t for time in due))
            new, error = rosenbrock_step(at, here, t, h, y, extent)
            size = np.maximum(abs(y), abs(new))
            invades = one_sign & (y * here[0] > 0)
            allowed = _RTOL * np.minimum(size + _NEGLIGIBLE * extent * ~invades, extent)
            norm = np.max(abs(error) / (allowed + ROUNDING * size))
            crossings = [_crossing(jump, t, h, y, new, params) for jump in field.jumps]
            if min(crossings, default=1) < _LATE and h > _PAST * t:
                h *= min(crossings) * (1 + (1 - _LATE) / 2)
                continue
            if norm <= 1 and np.isfinite(new).all():
                new = np.where(one_sign & (y * new <= 0) & (y != 0), 1e-3 * y, new)
                for jump, time, crossing in zip(field.jumps, due, crossings, strict=True):
                    if crossing <= 1 or time <= (t + h) * (1 + _PAST):
                        times, orbit = [*times, t + h], [*orbit, new]
                        new = linearisation_at(jump.reset, t + h, new, params)[0]
                times, orbit, here = [*times, t + h], [*orbit, new], at(t + h, new)
                low, high = np.minimum(low, new), np.maximum(high, new)
                rounding = 0.01 * ROUNDING * abs(here[1]) @ abs(new)
                at_rest = ((abs(here[0]) <= rounding) | ~judged).all() and not field.reads_time
                if at_rest or t > _LONGEST * time_scale:
                    break
            h *= np.clip(0.8 * norm ** (-1 / 3), 0.2, 5) if norm >= 0 else 0.2
    return np.array(times), np.array(orbit)


def _iterates(
    next_state: Field, y: np.ndarray, params: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A map's pilot run."""
    orbit = [y]
    while len(orbit) < _STEPS:
        y = linearisation_at(next_state, len(orbit) - 1.0, y, params)[0]
        if not (abs(y) < _LONGEST * (1 + abs(orbit[0]).max())).all():
            break
        orbit.append(y)
    return np.arange(float(len(orbit))), np.array(orbit)


def _next_jump(jump: TracedJump, t: float, params: np.ndarray) -> float:
    """The time of a timed jump's next instant. One at time 0 comes just after that."""
    if jump.is_periodic:
        period = jump.period_at(params)
        return float((np.floor(t / period + _PAST - jump.phase) + 1 + jump.phase) * period)
    later = (time or _PAST * jump.times[-1] or _PAST for time in jump.times)
    return next((time for time in later if time > t * (1 + _PAST)), np.inf)


def _crossing(
    jump: TracedJump, t: float, h: float, y: np.ndarray, new: np.ndarray, params: np.ndarray
) -> float:
    """The fraction of a step at which it sets off the jump, or infinity."""
    if jump.when is None:
        return np.inf
    ends = (t, y), (t + h, new)
    first, last = (linearisation_at(jump.when, *end, params)[0].item() for end in ends)
    crosses = first * last <= 0 and first != 0 and first * jump.direction <= 0
    return first / (first - last) if crosses else np.inf


def _until_switch(field: Field, t: float, h: float, y: np.ndarray, params: np.ndarray) -> float:
    """The step that ends just past the next switch in time, so that no pulse is missed."""
    if (next_switch := timing_of(field).next_switch) is None:
        return np.inf
    given = y.astype(field.dtype), params.astype(field.dtype)
    _, most = np.asarray(next_switch(t, 0.0, h, *given))
    return float(most + _PAST * (t + most)) or np.inf


def rosenbrock_step(
    at: Callable[[float, np.ndarray], Linearisation],
    here: Linearisation,
    t: float,
    h: float,
    y: np.ndarray,
    units: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The solution at `t + h` and its error. The linear systems are solved in these `units`."""
    rhs, jacobian, in_time = here
    try:
        scaled = np.linalg.inv(np.eye(len(y)) / (h * _GAMMA) - jacobian * units / units[:, None])
    except np.linalg.LinAlgError:
        return y, np.full_like(y, np.nan)
    inverse, stages = scaled * units[:, None] / units, list[np.ndarray]()
    for weights, of_time in zip(_FROM_EARLIER, _OF_TIME, strict=True):
        rhs = at(t + _GAMMA * h, y + stages[0])[0] if len(stages) == 1 else rhs
        earlier = sum(weight * stage for weight, stage in zip(weights, stages, strict=True))
        stages.append(inverse @ (rhs + earlier / h + h * of_time * in_time))
    return y + np.dot(_SOLUTION, stages), np.dot(_ERROR, stages)


def linearisation_at(field: Field, t: float, y: np.ndarray, params: np.ndarray) -> Linearisation:
    with on_host(), jax.core.eval_context():  # The caller may be inside a trace of its own.
        return _linearisation(_compiled(field), params, t, y)


def _linearisation(compiled: Any, params: np.ndarray, t: float, y: np.ndarray) -> Linearisation:
    both = np.asarray(compiled(np.concatenate([y, [t], params])), float)
    return both[:, 0], both[:, 1:-1], both[:, -1]


@cached
def _compiled(field: Field) -> Callable[[np.ndarray], jax.Array]:
    """A function of the state, the time and the parameters in one vector. A derivative that does
    not exist is given as zero, which costs only accuracy."""
    count = field.layout.dimension

    def linearisation(flat: jax.Array) -> jax.Array:
        def rhs(u: jax.Array) -> jax.Array:
            y, params = u[:-1].astype(field.dtype), flat[count + 1 :].astype(field.dtype)
            return field(u[-1], y, params)

        try:
            value, jacobian = value_and_jacobian(rhs, flat[: count + 1])
        except (TypeError, ValueError, NotImplementedError):
            value, jacobian = rhs(flat[: count + 1]), jnp.zeros((*field.shape, count + 1))
        return jnp.column_stack([value, jnp.where(jnp.isfinite(jacobian), jacobian, 0)])

    return quick_jit(linearisation)
