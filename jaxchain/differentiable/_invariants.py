"""An equilibrium and a cycle as functions of the parameters, by implicit differentiation."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._bifurcation.cycle import cycle as settled_cycle
from jaxchain._bifurcation.equilibria import find
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.orbits.extents import extents
from jaxchain._bifurcation.results.point import Point, record_of
from jaxchain._integrate.settings import Options
from jaxchain._model.clocks import without_clocks
from jaxchain._model.equations import Equations
from jaxchain._model.layout import Layout
from jaxchain._model.model import Model, check_model, field_of
from jaxchain._model.structure.dependence import dependence_of
from jaxchain._numerics.generic import generic_numbers
from jaxchain._sensitivity import invariants
from jaxchain._sensitivity.flow import trial_run_of
from jaxchain._sensitivity.inputs import Inputs, Values, inputs_of
from jaxchain._sensitivity.invariants import NODES, Closure, Face, Periods
from jaxchain._sensitivity.notices import awaited, with_warning
from jaxchain._sensitivity.placement import placed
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
# Of a component's extent, which has a floor. Below it, its peaks are only error.
_CONSTANT = 1e-3


class Equilibrium(NamedTuple):
    """What `differentiable.equilibrium` gives. The eigenvalue of greatest real part is first.

    Each conserved total and each counter has an eigenvalue of zero, which is never `leading`.
    """

    state: jax.Array
    eigenvalues: jax.Array
    leading: jax.Array


class Cycle(NamedTuple):
    """What `differentiable.cycle` gives. The largest multiplier is first.

    Each conserved total and each counter has a multiplier of 1, which is never `leading`. So has
    the flow, unless the cycle is forced.
    """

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
    is_pinned: Any = None  # Whether that is an angle, which is held there instead.


_points, _base_points = Cache[Point](), Cache[_BasePoint]()


@placed
def equilibrium(start: Model | Point, values: Values = None) -> Equilibrium:
    """An equilibrium's `state`, its `eigenvalues`, and the `leading` one, at these parameters.

    It is the one that `start` becomes as the parameters move in a straight line to `values`.
    A model stands for its own equilibrium. Where it is lost, the results are NaN, with a warning.
    `values` may name initial values that set conserved totals.

    >>> pool = Model(lambda t, y, p: p["a"] - y**2, state={"x": 1.0}, params={"a": 1.0})
    >>> round(float(jax.grad(lambda a: equilibrium(pool, {"a": a}).leading.real)(4.0)), 9)
    -0.5
    """
    model, base = _model_and_base_point("equilibrium", start, values, None, {})
    x, n = inputs_of("equilibrium", model, values), Layout.of(model).dimension
    found = awaited(_equilibrium(StateSystem.of(model), x, base))
    spectrum = nontrivial = lax.complex(*jnp.split(found[n:], 2))
    if zeros := n - len(nontrivial):
        spectrum = jnp.append(nontrivial, _unless_lost(found, np.zeros(zeros)))
        spectrum = spectrum[jnp.argsort(-lax.stop_gradient(spectrum).real, stable=True)]
    return Equilibrium(found[:n], spectrum, nontrivial[0])


@placed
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
    the fewest. By default a rotation's is where its first angle is that of `start`'s own state, and
    a forced cycle's is always that at t = 0. `values` may name initial values that set totals.
    """
    model, base = _model_and_base_point("cycle", start, values, peak, options)
    x, n = inputs_of("cycle", model, values), Layout.of(model).dimension
    found = awaited(_cycle(trial_run_of("cycle", without_clocks(model), options), x, base))
    nontrivial = lax.complex(*jnp.split(found[n + 1 :], 2))
    multipliers = jnp.append(nontrivial, _unless_lost(found, np.ones(n - len(nontrivial))))
    order = jnp.argsort(-abs(lax.stop_gradient(multipliers)))
    leading = nontrivial[0] if len(nontrivial) else multipliers[0]  # One angle has no other.
    return Cycle(found[:n], found[n], multipliers[order], leading)


def _unless_lost(found: jax.Array, constants: np.ndarray) -> jax.Array:
    return jnp.where(jnp.isnan(lax.stop_gradient(found[0])), jnp.nan, constants)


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
        model = start
    check_model(f"differentiable.{family}", model)
    layout = Layout.of(model)
    given = values if isinstance(values, Mapping) else ()
    names = {entry for name in given for entry in layout.entries_of(name)}
    defaults = (
        layout,
        layout.flat_state(model.state).tobytes(),
        layout.flat_params(model.params).tobytes(),
    )
    key = start if isinstance(start, Point) else (StateSystem.of(model), defaults)

    def search() -> _BasePoint:
        point = _points.get((family, key), lambda: _point_of(family, start, options))
        return _base_point(family, point, model, names, peak)

    # A new thread is outside any trace that the caller is in.
    wanted = family, key, peak, frozenset(names)
    return model, _base_points.get(wanted, lambda: run_on_threads([search])[0])


def _point_of(family: str, start: Model | Point, options: Options) -> Point:
    if isinstance(start, Point):
        return start
    return find.equilibrium(start) if family == "equilibrium" else settled_cycle(start, **options)


def _base_point(
    family: str, point: Point, model: Model, names: set[str], peak: str | None
) -> _BasePoint:
    """The point as unknowns, for when these names vary. A cycle's first node is at a peak."""
    equations = Equations(
        family,
        model,
        sorted(name for name in names if name in model.params),
        takes_forcing=family == "cycle",
    )
    inputs = inputs_of(family, model)
    _check_initial_values(family, equations, names)
    n, params = equations.layout.dimension, equations.params
    generic_params = params + _GENERIC_OFFSET * inputs.sizes[n:-1] * generic_numbers(1)
    there = model.replace(**equations.layout.named_state(point.state.tolist()))
    own = Equations(family, there, takes_forcing=family == "cycle").frame_at(point.state)
    if family == "equilibrium":
        face = Face.through(equations, point.state[None], generic_params, own)
        return _BasePoint(inputs, face.coordinates(point.state), face)
    orbit = record_of(point).required_orbit
    phases = orbit.mesh.subdivided(32)
    states = orbit.at(phases)
    face = Face.through(equations, states, generic_params, own)
    winding = np.zeros(n) if orbit.winding is None else 1.0 * orbit.winding
    face = face._replace(closure=Closure(float(orbit.periods), winding, Periods.of(equations)))
    chosen, first = int((winding != 0).argmax()), 0.0
    is_pinned = winding.any() and peak is None
    if equations.is_forced:
        _check_forcing(equations, names, generic_params, peak)
    elif not is_pinned:
        chosen = _peak_component(equations, states, peak, winding != 0)
        first = phases[states[:, chosen].argmax()]
    later, fractions = np.divmod(first + np.arange(NODES) / NODES, 1)
    nodes = orbit.at(fractions) + later[:, None] * orbit.gain
    u = invariants.unknowns_of(nodes, orbit.duration, face)
    return _BasePoint(inputs, u, face, np.eye(n)[chosen], is_pinned)


def _check_forcing(
    equations: Equations, names: set[str], other_params: np.ndarray, peak: str | None
) -> None:
    """Raises unless the forcing stays periodic, with one phase, as these names change."""
    if peak is not None:
        raise InputError("A forced cycle's state is that at t = 0. Leave out peak.")
    layout, roles = equations.layout, dependence_of(field_of(equations.model))
    for name in sorted(names):
        if name in layout.parameters:
            is_it = np.arange(len(other_params)) == layout.parameter_index(name)
            equations.check_stays_periodic(
                "cycle", name, np.where(is_it, other_params, equations.params)
            )
        elif (roles.clocks & ~roles.counters)[layout.component_index(name)]:
            raise InputError(f"{name} is the forcing's clock. Add a parameter for its phase.")


def _check_initial_values(family: str, equations: Equations, names: set[str]) -> None:
    """Raises if one of the names is a component whose initial value leaves no trace."""
    conserved = equations.conserved
    matters = conserved.counters | np.asarray(conserved.matrix(equations.params)).any(axis=0)
    for name in names & {*np.array(equations.layout.components)[~matters].tolist()}:
        raise InputError(
            f"{name} is a state component, and the {family} depends on parameters alone, unless a "
            "conserved total holds the component. To choose among several, start from the one "
            f"that jaxchain.{family} gives."
        )


def _with_counters(state: jax.Array, x: Inputs, face: Face) -> jax.Array:
    """The state with each counter at its initial value, or at the value that a total gives it."""
    kept = face.kept
    if kept.conserved is None or not kept.conserved.counters.any():
        return state
    initial = x.state(len(state))
    state = jnp.where(kept.conserved.counters, initial, state)
    if not len(fixed := np.flatnonzero(kept.conserved.counters & ~kept.conserved.held)):
        return state
    weights = jnp.asarray(face.weights(x))[kept.totals :]
    # Each of these totals holds just one of the counters that are to be found.
    own = weights[:, fixed]
    return state.at[fixed].add(-(weights @ (state - initial) / own.sum(axis=1)) @ (own != 0))


def _peak_component(
    equations: Equations, states: np.ndarray, peak: str | None, rotates: np.ndarray
) -> int:
    """The component whose peak fixes the phase of a cycle with these states (time, component).

    By default it has the fewest peaks, and among those the greatest relative amplitude.
    """
    amplitudes = np.ptp(states, axis=0) / (abs(states).max(axis=0) + 1e-300)
    varies = np.ptp(states, axis=0) > _CONSTANT * extents(equations, states)
    varies &= ~rotates
    if peak is None:
        rises = np.diff(states, axis=0) > 0
        peaks = (rises & ~np.roll(rises, -1, axis=0)).sum(axis=0)
        return int(np.lexsort([-amplitudes.round(3), peaks, ~varies])[0])
    if not varies[index := equations.layout.component_index(peak)]:
        raise InputError(
            f"{peak} is constant on this cycle, or only grows, so it has no peak. Name another."
        )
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
    """The state, and the eigenvalues' real and imaginary parts, in one vector."""
    zero = _implicit_zero(
        "equilibrium", lambda u, x, at: invariants.equilibrium_residual(orbit, u, x, at.face)
    )

    def flat_results(x: Inputs, base: _BasePoint) -> jax.Array:
        u = zero(x, base)
        values = invariants.spectrum(orbit, u, x, base.face)
        values = values[jnp.lexsort([-values.imag, -values.real])]
        state = _with_counters(base.face.states(u), x, base.face)
        # The last term makes every entry NaN where the zero is lost.
        return jnp.concatenate([state, values.real, values.imag]) + 0 * u[0]

    return nan_isolated(flat_results)(x, base)


@functools.partial(jax.jit, static_argnums=0)
def _cycle(run: RunSpec, x: Inputs, base: _BasePoint) -> jax.Array:
    """The state, the period, and the nontrivial multipliers' real and imaginary parts, in
    one vector. The cycle solves the equations of multiple shooting, with a phase condition."""

    def residual(u: jax.Array, x: Inputs, at: _BasePoint) -> jax.Array:
        gaps = invariants.shooting_residual(run, u, x, at.face)
        if at.face.closure.is_forced:
            return gaps
        states, period = invariants.nodes_of(u, at.face)
        rhs = invariants.rhs_at(run.system.orbit, states[0], x) / at.face.units(states[0])
        phase = jnp.where(
            at.is_pinned, (u - at.u)[: len(rhs)], period * rhs / invariants.amplitude(u)
        )
        return jnp.append(gaps, phase @ at.peak)

    def flat_results(x: Inputs, base: _BasePoint) -> jax.Array:
        u = _implicit_zero("cycle", residual)(x, base)
        states, period = invariants.nodes_of(u, base.face)
        values = invariants.residual_and_multipliers(run, u, x, base.face)[1]
        values = values[jnp.lexsort([-values.imag, -abs(lax.stop_gradient(values))])]
        state = _with_counters(states[0], x, base.face)
        return jnp.concatenate([state, period[None], values.real, values.imag]) + 0 * u[0]

    return nan_isolated(flat_results)(x, base)
