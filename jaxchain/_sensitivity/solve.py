"""A system's solution at given times, with its derivative rule."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxchain._integrate.steppers.rosenbrock import fastest_rate
from jaxchain._util.errors import InputError

from .adjoint import adjoint_vjp
from .inputs import Active, Inputs
from .jumps import discontinuities_in
from .notices import ADJOINT_DIFFERS, CHAOS, FAILED, MAGNIFIED, STIFF_ADJOINT, with_warning
from .rules import active_in, nan_safe, nan_where_weighted
from .runs import RunSpec, augmented_states_at
from .systems import Sensitivities

_MAX_FORWARD_INPUTS = 48  # Inputs. With more, a reverse derivative is quicker by the adjoint.
_MANY_STEPS = 1e5
# Limits on the forward equations, which keep them within a few gigabytes.
_MAX_DIRECTIONS = 10_000  # They hold an identity matrix of this order.
_MAX_INTEGRATED = 1_000_000  # Inputs times entries of the augmented state.
_MAX_TRACED = 30_000_000  # The same for a first derivative by the adjoint, which only traces them.


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(run: RunSpec, x: Inputs, times: jax.Array) -> jax.Array:
    """The augmented states (time, row, component) at nondecreasing times since the start.

    It is NaN at a time that is NaN or negative, and from wherever the run failed.
    """
    is_time = (times >= 0) & (times < jnp.inf)
    augmented_states, status = augmented_states_at(run, x, lax.cummax(jnp.where(is_time, times, 0)))
    augmented_states = jnp.where(is_time[:, None, None], augmented_states, jnp.nan)
    return augmented_states if run.quiet else with_warning(augmented_states, status, FAILED)


def _rule(run: RunSpec, primals: tuple[Inputs, jax.Array], tangents: tuple[Inputs, Any]) -> Any:
    """The JVP of `solve`: forward sensitivities by `solve` itself, or else the adjoint."""
    (x, times), (dx, dt), active = primals, tangents, active_in(tangents[0])
    by_adjoint = len(active) > _MAX_FORWARD_INPUTS if run.adjoint is None else run.adjoint
    if by_adjoint and not _has_adjoint(Sensitivities(run.system, active)):
        if run.adjoint:
            raise InputError(
                "The adjoint does not cross jumps, switches that move, or the iterates of a map. "
                "Leave out adjoint."
            )
        by_adjoint = False
    _check_size(run, len(active), by_adjoint)
    system = Sensitivities(run.system, active, mixed=by_adjoint)
    if active:
        value, columns = system.split(solve(run.of(system), x, times))
        if not (run.quiet or isinstance(run.system, Sensitivities)):
            columns = with_warning(columns, _is_magnified(system, x, value, columns), {1: CHAOS})
    else:
        value = solve(run, x, times)
    failed = ~jnp.isfinite(value).all(axis=(1, 2), keepdims=True)

    change = jnp.zeros_like(value)
    if active and by_adjoint:
        # The adjoint's run is told to end wherever this one failed.
        reached = lax.cummax(jnp.where(failed[:, 0, 0], 0, lax.stop_gradient(times)))
        linear = functools.partial(_forward_jvp, run.in_xla().silenced(), active, x, reached)
        transposed = functools.partial(_checked_adjoint, run, system, x, reached, value, columns)
        change = _with_transpose(linear, transposed, dx.at(active), value)
        change += failed * dx.at(active).sum()
    elif active:
        jacobian = nan_safe(jnp.moveaxis(columns, 1, -1), failed[..., None], x.at(active))
        change = jacobian @ dx.at(active)
    if not (isinstance(dt, SymbolicZero) or run.system.orbit.field.is_map):
        valid = jnp.where(failed, run.system.start(x), value), jnp.nan_to_num(times)
        rates = jax.vmap(lambda augmented, t: run.system.rhs(t, augmented, x))(*valid)
        change += nan_safe(rates, failed, times) * dt[:, None, None]
    return value, nan_where_weighted(change, failed)


solve.defjvp(_rule, symbolic_zeros=True)


def _has_adjoint(system: Sensitivities) -> bool:
    field = system.orbit.field
    return field is field.flow and not (system.active and discontinuities_in(system))


def _check_size(run: RunSpec, inputs: int, by_adjoint: bool) -> None:
    entries = run.system.rows * run.system.orbit.dimension
    is_first = not isinstance(run.system, Sensitivities)
    if by_adjoint and is_first:
        most = _MAX_TRACED // entries
    else:
        most = min(_MAX_INTEGRATED // entries, _MAX_DIRECTIONS)
    if inputs > most:
        raise InputError(
            f"A {'first' if is_first else 'higher'} derivative in {inputs:,} numbers would not fit "
            "in memory for a model of this size. Differentiate by fewer, such as a vector of the "
            "weights of the links that exist."
        )


def _checked_adjoint(
    run: RunSpec,
    system: Sensitivities,
    x: Inputs,
    times: jax.Array,
    value: jax.Array,
    columns: jax.Array,
    weights: jax.Array,
) -> jax.Array:
    """The adjoint's gradient, with a warning if it contradicts the one forward derivative.

    The adjoint has a run of its own, which cannot follow a population below the float range.
    """
    if run.settings.solver is None:
        is_stiff = _explicit_steps(system, *lax.stop_gradient((x, times, value))) > _MANY_STEPS
        weights = with_warning(weights, is_stiff, {1: STIFF_ADJOINT})
    gradient = adjoint_vjp(run, system.active, x, times, weights)
    if run.quiet or isinstance(run.system, Sensitivities):
        return gradient
    x, value, columns = lax.stop_gradient((x, value, columns))
    reverse, forward = gradient * system.directions(x)[0], weights * columns[:, 0]
    size = abs(reverse).sum() + abs(forward).sum() + abs(weights * value).sum()
    differs = abs(reverse.sum() - forward.sum()) > run.settings.rtol**0.25 * size
    return with_warning(
        gradient, differs & ~_is_magnified(system, x, value, columns), {1: ADJOINT_DIFFERS}
    )


def _explicit_steps(
    system: Sensitivities, x: Inputs, times: jax.Array, value: jax.Array
) -> jax.Array:
    """Roughly those that stability demands, by the Jacobian at the end of the run."""
    jacobian = jax.jacfwd(lambda y: system.orbit.rhs(times[-1], y[None], x)[0])(value[-1, 0])
    return times[-1] * fastest_rate(jacobian) / 5


def _forward_jvp(
    run: RunSpec, active: Active, x: Inputs, times: jax.Array, dx: jax.Array
) -> jax.Array:
    system = Sensitivities(run.system, active)
    return jnp.einsum("tkrc,k->trc", system.split(solve(run.of(system), x, times))[1], dx)


def _with_transpose(
    linear: Callable[..., Any], transposed: Callable[..., Any], dx: jax.Array, like: jax.Array
) -> jax.Array:
    """A linear map J with its own transpose. JAX offers that for square systems only, so this
    solves (a, b - J a) = (dx, 0) for b."""
    count = len(dx)
    # JAX transposes J as well, and would otherwise compute all of it for that, in every gradient.
    linear = jax.checkpoint(linear)

    def sheared(sign: int, both: jax.Array) -> jax.Array:
        return both.at[count:].add(sign * linear(both[:count]).ravel())

    return lax.custom_linear_solve(
        functools.partial(sheared, -1),
        jnp.pad(dx, (0, like.size)),
        lambda _, both: sheared(1, both),
        lambda _, both: both.at[:count].add(transposed(both[count:].reshape(like.shape))),
    )[count:].reshape(like.shape)


def _is_magnified(
    system: Sensitivities, x: Inputs, value: jax.Array, columns: jax.Array
) -> jax.Array:
    """Whether a sensitivity is huge against the state itself, so that growth does not count."""
    moves = abs(columns[:, :, 0]) * (1 if system.mixed else system.changes(x)[:, None])
    count = system.orbit.dimension
    sizes = jnp.maximum(jnp.maximum(abs(value[:, :1]), abs(x.state(count))), x.sizes[:count])
    return (moves > MAGNIFIED * sizes).any()
