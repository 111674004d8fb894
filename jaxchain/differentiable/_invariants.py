"""An equilibrium and a cycle as functions of the parameters, by implicit differentiation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._bifurcation.cycles.find import cycle as settled_cycle
from jaxchain._bifurcation.equilibria import find
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.results.point import Point, record_of
from jaxchain._integrate.settings import Options
from jaxchain._model.equations import Equations
from jaxchain._model.model import Model, check_model
from jaxchain._numerics.generic import generic_numbers
from jaxchain._sensitivity import invariants
from jaxchain._sensitivity.flow import trial_run_of
from jaxchain._sensitivity.inputs import Inputs, Values, inputs_of
from jaxchain._sensitivity.invariants import NODES, Face
from jaxchain._sensitivity.notices import awaited, with_warning
from jaxchain._sensitivity.rules import implicit, nan_isolated
from jaxchain._sensitivity.runs import RunSpec
from jaxchain._sensitivity.systems import StateSystem
from jaxchain._util.errors import InputError, unknown
from jaxchain._util.threads import run_on_threads

from ._tracking import tracked

_LOST = (
    "The {} is lost on the way to some values, as at a fold or where a species dies out, so they "
    "give NaN. Start from one that is nearer to them."
)


class Equilibrium(NamedTuple):
    """What `differentiable.equilibrium` gives. The eigenvalue of greatest real part is first."""

    state: jax.Array
    eigenvalues: jax.Array
    leading: jax.Array


class Cycle(NamedTuple):
    """What `differentiable.cycle` gives. The largest multiplier is first, and one of them is 1."""

    state: jax.Array
    period: jax.Array
    multipliers: jax.Array
    leading: jax.Array


class _Origin(NamedTuple):
    """Where the zero is known."""

    inputs: Inputs
    u: Any
    face: Face
    peak: Any = None  # 1 for the component that peaks at a cycle's first node.


def equilibrium(start: Model | Point, values: Values = None) -> Equilibrium:
    """An equilibrium's `state`, its `eigenvalues`, and the `leading` one, at these parameters.

    It is the one that `start` becomes as the parameters move in a straight line to `values`.
    A model stands for its own equilibrium. Where it is lost, the results are NaN, with a warning.

    >>> pool = Model(lambda t, y, p: p["a"] - y**2, state={"x": 1.0}, params={"a": 1.0})
    >>> round(float(jax.grad(lambda a: equilibrium(pool, {"a": a}).leading.real)(4.0)), 9)
    -0.5
    """
    model, origin = _begin("equilibrium", start, values, None, {})
    x, count = inputs_of("equilibrium", model, values), len(model.state)
    found = awaited(_equilibrium(StateSystem.of(model), x, origin))
    spectrum = lax.complex(found[count : 2 * count], found[2 * count :])
    return Equilibrium(found[:count], spectrum, spectrum[0])


def cycle(
    start: Model | Point,
    values: Values = None,
    *,
    peak: str | None = None,
    **options: Unpack[Options],
) -> Cycle:
    """A cycle's `state`, `period` and `multipliers`, and the `leading` one other than 1.

    It is the one that `start` becomes as the parameters move in a straight line to `values`,
    stable or not. A model stands for the cycle that it settles on. Where it is lost, the results
    are NaN, with a warning. `state` is at a peak of the component `peak`: by default, the one with
    the fewest.
    """
    model, origin = _begin("cycle", start, values, peak, options)
    x, count = inputs_of("cycle", model, values), len(model.state)
    found = awaited(_cycle(trial_run_of("cycle", model, options), x, origin))
    others = lax.complex(found[count + 1 : 2 * count], found[2 * count :])
    every = jnp.append(others, jnp.where(jnp.isnan(lax.stop_gradient(found[0])), jnp.nan, 1))
    order = jnp.argsort(-abs(lax.stop_gradient(every)))
    return Cycle(found[:count], found[count], every[order], others[0])


def _begin(
    family: str, start: Any, values: Values, peak: str | None, options: Options
) -> tuple[Model, _Origin]:
    if isinstance(start, Point):
        if KINDS[start.kind].family != family:
            raise InputError(
                f"This point is of kind {start.kind}. Give one from jaxchain.{family}."
            )
        model = record_of(start).source.equations.model.replace(**start.params)
    else:
        check_model(family, model := start)
    for name in set(values if isinstance(values, dict) else ()) & set(model.state):
        raise InputError(
            f"{name} is a state component, and the {family} depends on parameters alone. To choose "
            f"among several, start from the one that jaxchain.{family} gives."
        )
    defaults = tuple(model.state.items()), tuple(model.params.items())
    key = start if isinstance(start, Point) else (StateSystem.of(model), defaults)
    work = functools.partial(_origin, family, start, model, peak, options)
    return model, _kept((family, key, peak))(work)


@functools.lru_cache(maxsize=64)
def _kept(key: Any) -> Callable[[Callable[[], _Origin]], _Origin]:
    """Does the work once, on a thread, which is outside any trace that the caller is in."""
    done = list[_Origin]()

    def once(work: Callable[[], _Origin]) -> _Origin:
        done[:] = done or run_on_threads([work])
        return done[0]

    return once


def _origin(family: str, start: Any, model: Model, peak: str | None, options: Options) -> _Origin:
    equations, inputs = Equations(family, model), inputs_of(family, model)
    elsewhere = equations.params + 1e-3 * inputs.sizes[len(model.state) : -1] * generic_numbers(1)
    if family == "equilibrium":
        point = start if isinstance(start, Point) else find.equilibrium(model)
        face = Face.through(equations, point.state[None], elsewhere)
        return _Origin(inputs, face.coordinates(point.state), face)
    point = start if isinstance(start, Point) else settled_cycle(model, **options)
    orbit = record_of(point).required_orbit
    shares = orbit.mesh.subdivided(32)
    states = orbit.at(shares)
    face, chosen = Face.through(equations, states, elsewhere), _peaking(model, states, peak)
    nodes = orbit.at((shares[states[:, chosen].argmax()] + np.arange(NODES) / NODES) % 1)
    u = invariants.unknowns_of(nodes, orbit.duration, face)
    return _Origin(inputs, u, face, np.eye(len(model.state))[chosen])


def _peaking(model: Model, states: np.ndarray, peak: str | None) -> int:
    names, swings = list(model.state), np.ptp(states, axis=0) / (abs(states).max(axis=0) + 1e-300)
    moves = swings > 1e-6 * swings.max()
    if peak is None:
        rises = np.diff(states, axis=0) > 0
        peaks = (rises & ~np.roll(rises, -1, axis=0)).sum(axis=0)
        return int(np.lexsort([-swings.round(3), peaks, ~moves])[0])
    if peak not in names:
        raise unknown("component", peak, names)
    if not moves[names.index(peak)]:
        raise InputError(f"{peak} is constant on this cycle, so it has no peak. Name another.")
    return names.index(peak)


def _zero(family: str, residual: Callable[[jax.Array, Inputs, _Origin], jax.Array]) -> Any:
    def search(x: Inputs, origin: _Origin) -> jax.Array:
        u = tracked(lambda u, x: residual(u, x, origin), origin.u, origin.inputs, x)
        return with_warning(u, jnp.isnan(u[0]), {1: _LOST.format(family)})

    return implicit(search, residual)


@functools.partial(jax.jit, static_argnums=0)
def _equilibrium(orbit: StateSystem, x: Inputs, origin: _Origin) -> jax.Array:
    zero = _zero("equilibrium", lambda u, x, at: invariants.imbalance(orbit, u, x, at.face))

    def described(x: Inputs, origin: _Origin) -> jax.Array:
        u = zero(x, origin)
        values = invariants.spectrum(orbit, u, x, origin.face)
        values = values[jnp.lexsort([-values.imag, -values.real])]
        return jnp.concatenate([origin.face.states(u), values.real, values.imag]) + 0 * u[0]

    return nan_isolated(described)(x, origin)


@functools.partial(jax.jit, static_argnums=0)
def _cycle(run: RunSpec, x: Inputs, origin: _Origin) -> jax.Array:
    def residual(u: jax.Array, x: Inputs, at: _Origin) -> jax.Array:
        states, period = invariants.nodes_of(u, at.face)
        slope = invariants.slope_at(run.system.orbit, states[0], x) / at.face.units(states[0])
        at_a_peak = period * slope @ at.peak / invariants.swing(u)
        return jnp.append(invariants.gaps(run, u, x, at.face), at_a_peak)

    def described(x: Inputs, origin: _Origin) -> jax.Array:
        u = _zero("cycle", residual)(x, origin)
        states, period = invariants.nodes_of(u, origin.face)
        values = invariants.gaps_and_multipliers(run, u, x, origin.face)[1]
        values = values[jnp.lexsort([-values.imag, -abs(lax.stop_gradient(values))])]
        return jnp.concatenate([states[0], period[None], values.real, values.imag]) + 0 * u[0]

    return nan_isolated(described)(x, origin)
