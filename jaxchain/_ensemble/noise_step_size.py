"""The default step under noise: a fraction of the model's shortest time scale along its paths.

The splitting's relative error in a variance is about (rate x step)^2 / 3.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.rows import RowFunction, compiled_rows
from jaxchain._integrate.member import Member
from jaxchain._model.field import Field
from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.cache import cached
from jaxchain._util.errors import warn

_FRACTION = 0.1
_OF_PERIOD = 1 / 16
_NOISE_WEIGHT = 2  # The noise's rate counts for this many of the field's.
_MOST_FOR_PASSAGE = 64  # The factor by which a start beside a threshold may shorten the step.
_PILOT_STEPS, _PILOTS = 4096, 4
_SCHEDULE = np.concatenate([np.geomspace(1 / _PILOT_STEPS, 1 / 64, 13), np.arange(2, 65) / 64])
_OFTEN = 0.9  # The quantile of the rates that the step must suit.
_LATER = 4  # Rates after the run's end count unless they are so many times those within it.
_POWERS = 6  # Of a matrix, before and again while its spectral radius is measured.
_LEAST_STEPS = 100  # In a run that has no time scale of its own.
# A noise that changes in time is read at so many times, within at most so many steps.
_WATCHED, _WATCHED_STEPS, _LEAST_STRIDE, _FEW = 2**20, 2**12, 4, 8
_MISSED = 0.01  # Of the variance.

Pilot = Callable[[Member, np.ndarray], np.ndarray]
"""The states (member, time, component) at the times of a schedule."""


def default_step(
    field: Field,
    stop: Field | None,
    members: Member,
    pilot: Pilot,
    period: float,
    duration: float | None,
) -> float:
    """From a sample of the `members`. `period` is the shortest of their forcing, or NaN."""
    rates_at, states = _rates_at(field, stop), members.augmented[:, 0]
    per_threshold = 0 * states[0] if members.per_threshold is None else members.per_threshold[0]

    def rates(times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """(member, time, 2): the model's fastest, and that of reaching a threshold."""
        params = np.broadcast_to(
            members.params[:, None], (*states.shape[:2], members.params.shape[1])
        )
        rows = np.dstack([np.broadcast_to(times, states.shape[:2]), states, params])
        found = rates_at(rows.reshape(-1, rows.shape[2]), np.array(per_threshold))
        return np.where(np.isfinite(found), found, np.nan).reshape(*states.shape[:2], 2)

    first, passage = np.nan_to_num(rates(np.zeros(1), states[:, None])[:, 0]).T
    rate, otherwise = float(first.max()), (duration or 1.0) / _LEAST_STEPS
    for _ in range(_PILOTS):
        dt, ones = _FRACTION / rate if rate else otherwise, np.ones_like(members.t)
        sample = members._replace(
            span=_PILOT_STEPS * dt * ones,
            max_steps=8.0 * _PILOT_STEPS * ones,
            stochastic=members.stochastic._replace(dt=dt * ones),
        )
        times = _PILOT_STEPS * dt * _SCHEDULE
        later = rates(times, reached := pilot(sample, _SCHEDULE))[:, :, 0]
        found = np.column_stack([first, later])
        within = _typical(found[:, np.append(0, times) <= (duration or np.inf)])
        old, rate = rate, whole if (whole := _typical(found)) <= _LATER * within else within
        if rate <= 2 * old:
            break
    near = float(np.median(passage)) * _NOISE_WEIGHT
    rate = max(rate, min(near, _MOST_FOR_PASSAGE * rate) if rate else near)
    dt = float(np.fmin(_FRACTION / rate if rate else otherwise, _OF_PERIOD * period))
    assert field.noise
    if field.noise.time_dependent:
        span = min(duration or np.inf, _WATCHED_STEPS * dt)
        typical = np.where(np.isfinite(reached[:, -1]), reached[:, -1], states)
        dt = _resolving_step(field.noise, typical, members.params, span, dt)
    return _rounded_down(dt)


def _resolving_step(
    noise: Field, states: np.ndarray, params: np.ndarray, span: float, longest: float
) -> float:
    """The longest step whose ends give the variance that the noise adds in it, as that changes in
    time. It is tried on a few members, held at these states."""
    times = (np.arange(_WATCHED + 1) + 1 / np.pi) * (span / _WATCHED)
    stride = 2 ** math.ceil(math.log2(min(longest / span, 1) * _WATCHED))
    for k in np.unique(np.linspace(0, len(states) - 1, 3).astype(int)):
        rates = _variances(noise)(times[:, None], np.append(states[k], params[k]))
        rates = np.nan_to_num(rates, posinf=0)
        totals = np.cumsum(rates, axis=0) - 0.5 * rates
        while stride >= _LEAST_STRIDE:
            by_ends = 0.5 * stride * (rates[:-1:stride] + rates[stride::stride])
            misses = abs(by_ends - np.diff(totals[::stride], axis=0)).sum(axis=0)
            if (misses <= _MISSED * (totals[-1] - totals[0])).all():
                break
            stride //= 2
            longest = min(longest, stride * span / _WATCHED)
    if stride < _LEAST_STRIDE:
        warn(
            f"The noise changes in time faster than steps of {longest:.1g} can follow, so its "
            "variance may be wrong. Give a dt that is well below the length of its briefest pulse."
        )
    return longest


@cached
def _variances(noise: Field) -> RowFunction:
    """From rows of times, and one state with its parameters, to the rates of the variances: one
    for each of a few components, or else their sum."""
    count = noise.layout.dimension

    def one(t: jax.Array, given: jax.Array) -> jax.Array:
        given = given.astype(noise.dtype)
        found = jnp.sum(noise(t[0], given[:count], given[count:]).reshape(count, -1) ** 2, axis=1)
        return found if count <= _FEW else found.sum(keepdims=True)

    return compiled_rows(one, (noise, "variances"), (1, count + noise.layout.parameter_count), 256)


def _rounded_down(dt: float) -> float:
    """To 1, 2 or 5 times a power of ten, so that round output times are multiples of it."""
    power = math.floor(math.log10(dt * (1 + 1e-6)))
    return max(own for k in (1, 2, 5) if (own := float(f"{k}e{power}")) <= dt * (1 + 1e-6))


def _typical(rates: np.ndarray) -> float:
    """A rate (member, time) that is seldom passed, and never by most members at once."""
    rates = np.ma.masked_invalid(rates)
    if not rates.count():
        return 0.0
    return float(max(np.quantile(rates.compressed(), _OFTEN), np.ma.median(rates, axis=0).max()))


@cached
def _rates_at(field: Field, stop: Field | None) -> RowFunction:
    count, noise = field.layout.dimension, field.noise
    assert noise

    def one(row: jax.Array, per_threshold: jax.Array) -> jax.Array:
        t, row = row[0], row.astype(field.dtype)
        y, params = row[1 : 1 + count], row[1 + count :]
        mixture = 1 - 2 * (np.arange(noise.shape[-1]) % 3 == 1).astype(field.dtype)

        def mixed(t: jax.Array, y: jax.Array) -> jax.Array:
            found = noise(t, y, params)
            return found if found.ndim == 1 else found @ mixture

        rates = [
            _spectral_radius(lambda y: field(t, y, params), y),
            _NOISE_WEIGHT * _spectral_radius(lambda y: mixed(t, y), y) ** 2,
        ]
        sizes = jnp.sqrt(jnp.sum(noise(t, y, params).reshape(count, -1) ** 2, axis=1))
        reaching = (sizes * per_threshold / (y * per_threshold - 1)) ** 2
        if stop:
            level, linear = jax.linearize(lambda y: stop(t, y, params), y)
            own = jnp.maximum((linear(sizes) / level) ** 2, -linear(field(t, y, params)) / level)
            reaching = jnp.concatenate([reaching, own])
        both = jnp.stack(rates), reaching
        found = jnp.stack([jnp.max(jnp.where(each < jnp.inf, each, 0)) for each in both])
        return found + 0 * jnp.sum(y)

    sizes = 1 + count + field.layout.parameter_count, count
    return compiled_rows(one, (field, stop), sizes, 256)


def _spectral_radius(function: Callable[[jax.Array], jax.Array], y: jax.Array) -> jax.Array:
    """That of the Jacobian, roughly, by the power method. It hardly depends on the units."""
    try:
        _, linear = jax.linearize(function, y)
    except (TypeError, ValueError, NotImplementedError):  # The function has no derivative.
        return jnp.zeros((), y.dtype)
    vector, logs = jnp.asarray(generic_numbers(len(y)) - 0.3, y.dtype), []
    for _ in range(2 * _POWERS):
        length = jnp.max(abs(vector := linear(vector)))
        vector = vector * jnp.where(length > 0, 1 / length, 0)
        logs.append(jnp.log(length))
    return jnp.exp(sum(logs[_POWERS:]) / _POWERS)
