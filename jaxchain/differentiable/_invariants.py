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
from jaxchain._model.layout import Layout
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
from jaxchain._util.cache import Cache
from jaxchain._util.errors import InputError
from jaxchain._util.threads import run_on_threads

from ._tracking import track_zero

_LOST = (
    "The {} is lost on the way to some values, as at a fold or where a species dies out, so they "
    "give NaN. Start from one that is nearer to them."
)
# Of each parameter's size. A face is tested at parameters this far from the base point's, so that
# one which is invariant only there, as with a rate of exactly 0, is not imposed on all values.
_GENERIC_OFFSET = 1e-3
# Of the greatest relative amplitude. Below it, a component's peaks are only error.
_CONSTANT = 1e-6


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


class _BasePoint(NamedTuple):
    """Inputs at which the equilibrium or cycle is known, and its unknowns `u` on its `face`."""

    inputs: Inputs
    u: Any
    face: Face
    peak: Any = None  # 1 for the component that peaks at a cycle's first node.


_base_points = Cache[_BasePoint]()


def equilibrium(start: Model | Point, values: Values = None) -> Equilibrium:
    """An equilibrium's `state`, its `eigenvalues`, and the `leading` one, at these parameters.

    It is the one that `start` becomes as the parameters move in a straight line to `values`.
    A model stands for its own equilibrium. Where it is lost, the results are NaN, with a warning.

    >>> pool = Model(lambda t, y, p: p["a"] - y**2, state={"x": 1.0}, params={"a": 1.0})
    >>> round(float(jax.grad(lambda a: equilibrium(pool, {"a": a}).leading.real)(4.0)), 9)
    -0.5
    """
    model, base = _model_and_base_point("equilibrium", start, values, None, {})
    x, n = inputs_of("equilibrium", model, values), Layout.of(model).dimension
    found = awaited(_equilibrium(StateSystem.of(model), x, base))
    spectrum = lax.complex(found[n : 2 * n], found[2 * n :])
    return Equilibrium(found[:n], spectrum, spectrum[0])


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
    model, base = _model_and_base_point("cycle", start, values, peak, options)
    x, n = inputs_of("cycle", model, values), Layout.of(model).dimension
    found = awaited(_cycle(trial_run_of("cycle", model, options), x, base))
    nontrivial = lax.complex(found[n + 1 : 2 * n], found[2 * n :])
    multipliers = jnp.append(
        nontrivial, jnp.where(jnp.isnan(lax.stop_gradient(found[0])), jnp.nan, 1)
    )
    order = jnp.argsort(-abs(lax.stop_gradient(multipliers)))
    return Cycle(found[:n], found[n], multipliers[order], nontrivial[0])


def _model_and_base_point(
    family: str, start: Any, values: Values, peak: str | None, options: Options
) -> tuple[Model, _BasePoint]:
    """The model that `start` stands for, and the base point, which is found once for each start."""
    if isinstance(start, Point):
        if KINDS[start.kind].family != family:
            raise InputError(
                f"This point is of kind {start.kind}. Give one from jaxchain.{family}."
            )
        model = record_of(start).source.equations.model.replace(**start.params)
    else:
        check_model(family, model := start)
    for name in set(values if isinstance(values, dict) else ()) & set(Layout.of(model).components):
        raise InputError(
            f"{name} is a state component, and the {family} depends on parameters alone. To choose "
            f"among several, start from the one that jaxchain.{family} gives."
        )
    defaults = tuple(model.state.items()), tuple(model.params.items())
    key = start if isinstance(start, Point) else (StateSystem.of(model), defaults)

    def search() -> _BasePoint:
        # A new thread is outside any trace that the caller is in.
        return run_on_threads([lambda: _find_base_point(family, start, model, peak, options)])[0]

    return model, _base_points.get((family, key, peak), search)


def _find_base_point(
    family: str, start: Any, model: Model, peak: str | None, options: Options
) -> _BasePoint:
    """The point's own equilibrium or cycle, or the model's. A cycle's first node is at a peak."""
    equations, inputs = Equations(family, model), inputs_of(family, model)
    n = equations.layout.dimension
    generic_params = equations.params + _GENERIC_OFFSET * inputs.sizes[n:-1] * generic_numbers(1)
    if family == "equilibrium":
        point = start if isinstance(start, Point) else find.equilibrium(model)
        face = Face.through(equations, point.state[None], generic_params)
        return _BasePoint(inputs, face.coordinates(point.state), face)
    point = start if isinstance(start, Point) else settled_cycle(model, **options)
    orbit = record_of(point).required_orbit
    phases = orbit.mesh.subdivided(32)
    states = orbit.at(phases)
    face = Face.through(equations, states, generic_params)
    chosen = _peak_component(equations.layout, states, peak)
    nodes = orbit.at((phases[states[:, chosen].argmax()] + np.arange(NODES) / NODES) % 1)
    u = invariants.unknowns_of(nodes, orbit.duration, face)
    return _BasePoint(inputs, u, face, np.eye(n)[chosen])


def _peak_component(layout: Layout, states: np.ndarray, peak: str | None) -> int:
    """The component whose peak fixes the phase of a cycle with these states (time, component).

    By default it has the fewest peaks, and among those the greatest relative amplitude.
    """
    amplitudes = np.ptp(states, axis=0) / (abs(states).max(axis=0) + 1e-300)
    varies = amplitudes > _CONSTANT * amplitudes.max()
    if peak is None:
        rises = np.diff(states, axis=0) > 0
        peaks = (rises & ~np.roll(rises, -1, axis=0)).sum(axis=0)
        return int(np.lexsort([-amplitudes.round(3), peaks, ~varies])[0])
    if not varies[index := layout.component_index(peak)]:
        raise InputError(f"{peak} is constant on this cycle, so it has no peak. Name another.")
    return index


def _implicit_zero(
    family: str, residual: Callable[[jax.Array, Inputs, _BasePoint], jax.Array]
) -> Any:
    """The function(x, base) that gives the zero u of `residual(u, x, base)`.

    Continuation finds its value, and the implicit function theorem gives its derivatives.
    """

    def search(x: Inputs, base: _BasePoint) -> jax.Array:
        u = track_zero(lambda u, x: residual(u, x, base), base.u, base.inputs, x)
        return with_warning(u, jnp.isnan(u[0]), {1: _LOST.format(family)})

    return implicit(search, residual)


@functools.partial(jax.jit, static_argnums=0)
def _equilibrium(orbit: StateSystem, x: Inputs, base: _BasePoint) -> jax.Array:
    """The state, and the eigenvalues' real and imaginary parts, in one vector (3 n,)."""
    zero = _implicit_zero(
        "equilibrium", lambda u, x, at: invariants.equilibrium_residual(orbit, u, x, at.face)
    )

    def flat_results(x: Inputs, base: _BasePoint) -> jax.Array:
        u = zero(x, base)
        values = invariants.spectrum(orbit, u, x, base.face)
        values = values[jnp.lexsort([-values.imag, -values.real])]
        # The last term makes every entry NaN where the zero is lost.
        return jnp.concatenate([base.face.states(u), values.real, values.imag]) + 0 * u[0]

    return nan_isolated(flat_results)(x, base)


@functools.partial(jax.jit, static_argnums=0)
def _cycle(run: RunSpec, x: Inputs, base: _BasePoint) -> jax.Array:
    """The state, the period, and the n - 1 nontrivial multipliers' real and imaginary parts, in
    one vector. The cycle solves the equations of multiple shooting, with a phase condition."""

    def residual(u: jax.Array, x: Inputs, at: _BasePoint) -> jax.Array:
        states, period = invariants.nodes_of(u, at.face)
        rhs = invariants.rhs_at(run.system.orbit, states[0], x) / at.face.units(states[0])
        phase_condition = period * rhs @ at.peak / invariants.amplitude(u)
        return jnp.append(invariants.shooting_residual(run, u, x, at.face), phase_condition)

    def flat_results(x: Inputs, base: _BasePoint) -> jax.Array:
        u = _implicit_zero("cycle", residual)(x, base)
        states, period = invariants.nodes_of(u, base.face)
        values = invariants.residual_and_multipliers(run, u, x, base.face)[1]
        values = values[jnp.lexsort([-values.imag, -abs(lax.stop_gradient(values))])]
        return jnp.concatenate([states[0], period[None], values.real, values.imag]) + 0 * u[0]

    return nan_isolated(flat_results)(x, base)
