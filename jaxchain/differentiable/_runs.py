"""Quantities that are measured along one run."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxchain._dynamics.events.find import crossings_of
from jaxchain._dynamics.events.observers import Crossings
from jaxchain._integrate.settings import Options
from jaxchain._model.layout import Layout
from jaxchain._model.model import Model
from jaxchain._model.quantity import Function, Named, Quantities, expanded, functions_of
from jaxchain._sensitivity.flow import run_of, state_after
from jaxchain._sensitivity.inputs import Inputs, Values, inputs_of, is_known, scalar
from jaxchain._sensitivity.notices import FAILED, awaited, with_warning
from jaxchain._sensitivity.placement import placed
from jaxchain._sensitivity.rules import implicit, nan_isolated
from jaxchain._sensitivity.runs import RunSpec, time_of_event
from jaxchain._sensitivity.solve import solve
from jaxchain._sensitivity.systems import Integrals, OrthonormalFrame
from jaxchain._util.checks import counting_number, positive_number
from jaxchain._util.errors import InputError

_MISSED = "Some runs do not cross the surface in time, and give NaN. Raise within, or move it."


class Crossing(NamedTuple):
    """What `differentiable.crossing` gives."""

    time: jax.Array
    state: jax.Array


@placed
def averages(
    model: Model,
    values: Values = None,
    *,
    time: ArrayLike,
    transient: ArrayLike = 0.0,
    of: Named | Sequence[Named] | None = None,
    state: ArrayLike | None = None,
    start: ArrayLike = 0.0,
    adjoint: bool | None = None,
    **options: Unpack[Options],
) -> jax.Array:
    """Each component's mean over `time`, after `transient`.

    `of` names another quantity, such as "z'" or a function(t, y, p), or a list of them.

    >>> decay = Model(lambda t, y, p: -y, state={"x": 1.0})
    >>> round(float(averages(decay, time=np.log(2), of="x") * np.log(2)), 9)
    0.5
    """
    x = inputs_of("differentiable.averages", model, values, state, start)
    run = run_of("differentiable.averages", model, options, adjoint)
    wanted = Layout.of(model).components if of is None else of
    listed = wanted if isinstance(wanted, list | tuple) else [wanted]
    functions = functions_of(model, dict(enumerate(expanded(Layout.of(model), listed))))
    quantities = Quantities([*functions.values()], model, np.float64, "quantity")
    system = Integrals(run.system.orbit, quantities, len(functions))
    rates = _mean_rates(run.of(system), 1, x, *_durations(time, transient))
    means = awaited(rates)[: len(functions)]
    return means if listed is wanted else means[0]


@placed
def lyapunov(
    model: Model,
    values: Values = None,
    *,
    time: ArrayLike,
    transient: ArrayLike = 0.0,
    n: int | None = None,
    state: ArrayLike | None = None,
    start: ArrayLike = 0.0,
    adjoint: bool | None = None,
    **options: Unpack[Options],
) -> jax.Array:
    """The first `n` finite-time Lyapunov exponents, largest first; by default, all.

    The tangent vectors start in general position, and line up during the `transient`.
    """
    x = inputs_of("differentiable.lyapunov", model, values, state, start)
    run, count = (
        run_of("differentiable.lyapunov", model, options, adjoint),
        Layout.of(model).dimension,
    )
    if (wanted := count if n is None else counting_number("n", n)) > count:
        raise InputError(f"n is {wanted}, and the model has {count} exponents. Ask for fewer.")
    rates = _mean_rates(
        run.of(OrthonormalFrame(run.system.orbit, wanted)), -1, x, *_durations(time, transient)
    )
    return -jnp.sort(-awaited(rates)[:wanted])


@placed
def crossing(
    model: Model,
    surface: tuple[str, float] | Function,
    values: Values = None,
    *,
    within: ArrayLike,
    direction: int = 1,
    count: int = 1,
    state: ArrayLike | None = None,
    start: ArrayLike = 0.0,
    **options: Unpack[Options],
) -> Crossing:
    """The `time` and the `state` at which the run crosses a surface for the `count`-th time.

    `surface` and `direction` are those of `section`. Both results are NaN, with a warning, if that
    takes longer than `within`.

    >>> decay = Model(lambda t, y, p: -p["k"] * y, state={"x": 1.0}, params={"k": 1.0})
    >>> half_life = lambda k: crossing(decay, ("x", 0.5), {"k": k}, direction=-1, within=9).time
    >>> round(float(jax.grad(half_life)(1.0) / np.log(2)), 8)
    -1.0
    """
    x = inputs_of("differentiable.crossing", model, values, state, start)
    observer, _, _ = crossings_of(model, surface, direction, np.float64)
    run, number = (
        run_of("differentiable.crossing", model, options, False),
        counting_number("count", count),
    )
    found = awaited(_crossing(run, observer, number, x, _duration("within", within)))
    return Crossing(found[0], found[1:])


def _durations(time: Any, transient: Any) -> tuple[Any, Any]:
    return _duration("time", time), _duration("transient", transient, or_zero=True)


def _duration(name: str, given: Any, *, or_zero: bool = False) -> Any:
    """A length of time in float64, which is checked unless it is traced."""
    duration = scalar(name, given)
    if not is_known(duration):
        return duration
    return np.float64(positive_number(name, duration, or_zero=or_zero))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mean_rates(
    run: RunSpec, row: int, x: Inputs, time: jax.Array, transient: jax.Array
) -> jax.Array:
    """The mean rates of change, after the transient, of the augmented state from this row on."""
    before, after = solve(run, x, jnp.stack([transient, transient + time]))[:, row:]
    return (after - before).ravel() / time


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _crossing(run: RunSpec, observer: Crossings, count: int, x: Inputs, within: Any) -> jax.Array:
    """The time of the `count`-th crossing and the state there, in one vector.

    Event location finds the time. Its derivatives are those of a zero of the event function, by
    the implicit function theorem.
    """

    def search(x: Inputs, within: jax.Array) -> jax.Array:
        elapsed, status = time_of_event(run, observer, count, x, within)
        code = jnp.where(jnp.isnan(elapsed) & (status == 0), -1, status)
        return with_warning(elapsed, code, {**FAILED, -1: _MISSED})[None]

    def event_function(elapsed: jax.Array, x: Inputs, _: jax.Array) -> jax.Array:
        state = state_after(run.silenced(), x, elapsed)
        return run.system.orbit.evaluate(observer.quantity, elapsed[0], state, x)

    def time_and_state(x: Inputs, within: jax.Array) -> jax.Array:
        elapsed = implicit(search, event_function)(x, within)
        return jnp.concatenate([x.start + elapsed, state_after(run, x, elapsed)])

    return nan_isolated(time_and_state)(x, within)
