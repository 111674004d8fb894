"""Equilibria and cycles as the zeros of functions that JAX can differentiate, with their spectra.

Populations are in logarithms. A cycle is `NODES` states at even times, and its period's logarithm.
A forced cycle's first state is at the time 0.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._bifurcation.orbits.chart import absent_from
from jaxchain._bifurcation.orbits.extents import populations
from jaxchain._model.conserved import Conserved
from jaxchain._model.derivatives import value_and_jacobian
from jaxchain._model.equations import Equations
from jaxchain._model.frame import Frame
from jaxchain._model.packing import joined
from jaxchain._model.structure.traced_period import TracedPeriod
from jaxchain._numerics.log_coordinates import from_logs, to_logs
from jaxchain._numerics.products import frames_along, right_inverse

from .flow import state_after
from .inputs import Inputs
from .rules import eigenvalues
from .runs import RunSpec
from .systems import StateSystem

# Of multiple shooting. Each run covers only this fraction of a period, so that an unstable cycle's
# errors stay small.
NODES = 8
_MUCH_FINER = 1e3


@jax.tree_util.register_static
@dataclass(frozen=True)
class Kept:
    """A model's totals and counters, if it has any, as a static part of a pytree."""

    conserved: Conserved | None = None

    @property
    def totals(self) -> int:
        """How many hold no counter."""
        return self.conserved.closed if self.conserved else 0

    @property
    def count(self) -> int:
        """How many eigenvalues they make zero."""
        return self.totals + int(self.conserved.counters.sum()) if self.conserved else 0


@jax.tree_util.register_static
@dataclass(frozen=True)
class Periods:
    """The period of a model's forcing, and each angle's full turn, as a static part of a pytree."""

    forcing: TracedPeriod | None = None
    angles: tuple[tuple[int, TracedPeriod], ...] = ()

    @classmethod
    def of(cls, equations: Equations) -> "Periods":
        model, params, forcing = equations.model, equations.params, None
        if equations.is_forced:
            forcing = TracedPeriod.of(model, None, float(equations.forcing_period(params)))
        turns, places = equations.full_turns(params), np.flatnonzero(equations.angles).tolist()
        return cls(forcing, tuple((k, TracedPeriod.of(model, k, float(turns[k]))) for k in places))


class Closure(NamedTuple):
    """How a cycle closes: after so many periods of any forcing, and so many turns of each angle."""

    n_periods: Any = 0.0
    winding: Any = 0.0
    periods: Periods = Periods()

    @property
    def is_forced(self) -> bool:
        return self.periods.forcing is not None

    def duration(self, x: Inputs, count: int) -> Any:
        """That of a forced cycle of `count` components."""
        assert self.periods.forcing is not None
        return self.n_periods * _value_of(self.periods.forcing, x, count)

    def gain(self, x: Inputs, count: int) -> Any:
        turns = dict.fromkeys(range(count), 0.0)
        turns |= {place: _value_of(turn, x, count) for place, turn in self.periods.angles}
        return self.winding * jnp.array([*turns.values()])


def _value_of(period: TracedPeriod, x: Inputs, count: int) -> Any:
    return period(x.at([count + k for k in period.used])) if period.used else period.factor


class Face(NamedTuple):
    """Scaled coordinates u on an invariant face, where the `absent` components stay at zero.

    A component is `size * exp(u)` where `logs` is set, and otherwise `origin + size * u`. Each
    array has an entry for each component. Counters act on nothing, and count as absent. The totals
    that are `kept` are those of the inputs' initial state. A cycle also has its `closure`.
    """

    absent: Any
    logs: Any
    size: Any
    origin: Any
    kept: Kept = Kept()
    closure: Closure = Closure()

    @classmethod
    def through(
        cls, equations: Equations, states: np.ndarray, params: np.ndarray, own: Frame | None = None
    ) -> "Face":
        """The coordinates that suit an equilibrium, or the states along a cycle, given in rows.

        Their `own` frame overrules that of the model's start where it shows a much finer scale.
        """
        conserved, (origin, units) = equations.conserved, equations.frame_at(states.mean(axis=0))
        if own is not None:
            finest = np.maximum(own.unit, np.ptp(states, axis=0))
            is_finer = units > _MUCH_FINER * finest
            origin, units = np.where(is_finer, [own.origin, finest], [origin, units])
        absent = absent_from(equations, states, params) | conserved.counters
        origin = np.where(~absent & (abs(states - origin) < abs(origin) / 2).all(axis=0), origin, 0)
        # Unless the model is positive, an equilibrium goes on to negative populations.
        logs = populations(equations, states, params) & (
            len(states) > 1 or equations.model.positive
        )
        logs &= (origin == 0) & (states > 0).all(axis=0)
        largest = abs(states - origin).max(axis=0)
        size = np.where(logs, largest, np.maximum(largest, units))
        return cls(absent, logs, size, origin, Kept(conserved or None))

    def states(self, u: Any) -> Any:
        states = self.origin + from_logs(u, self.logs) * self.size
        return u.__array_namespace__().where(self.absent, 0, states)

    def coordinates(self, states: Any) -> Any:
        relative = states.__array_namespace__().where(self.absent, 0, states - self.origin)
        return to_logs(relative / self.size, self.logs)

    def units(self, states: Any) -> Any:
        """The derivative of each component by its coordinate, at these states."""
        return states.__array_namespace__().where(self.logs, states, self.size)

    def weights(self, x: Inputs) -> Any:
        """The weights (total, component) of the totals, of which the first hold no counter."""
        assert self.kept.conserved is not None
        return self.kept.conserved.matrix(joined(x.params(len(self.size))))

    def off_the_plane(self, states: jax.Array, x: Inputs) -> jax.Array | float:
        """The shortest change in u that explains the error in the totals of states (..., n)."""
        if not self.kept.totals:
            return 0.0
        weights = self.weights(x)[: self.kept.totals]
        gradients = weights * jnp.where(self.absent, 0, self.units(states))[..., None, :]
        excess = (states - x.state(len(self.size))) @ weights.T
        return (right_inverse(lax.stop_gradient(gradients)) @ excess[..., None])[..., 0]

    def frames(self, units: jax.Array, x: Inputs, flows: jax.Array | None = None) -> jax.Array:
        """Orthonormal bases (row, component, direction), in rows of `units`, of the directions
        that change no total and no counter, and are across the `flows`."""
        if self.kept.conserved is None:
            if flows is None:
                return jnp.eye(units.shape[1])[None]
            return frames_along(flows[:, None])[:, :, 1:]
        moving = ~self.kept.conserved.counters
        across = self.weights(x)[: self.kept.totals] * units[:, None]
        across = across if flows is None else jnp.concatenate([across, flows[:, None]], axis=1)
        across, axes = across[:, :, moving], np.eye(len(moving))[None, :, moving]
        if not (count := across.shape[1]):
            return jnp.asarray(axes)
        sizes = lax.stop_gradient(abs(across).max(axis=2, keepdims=True))
        return axes @ frames_along(across / sizes)[:, :, count:]

    def within(self, matrix: jax.Array, x: Inputs) -> jax.Array:
        """A Jacobian or a propagator in units of `size`, without its totals and counters."""
        scaled = matrix * self.size / self.size[:, None]
        if self.kept.conserved is None:
            return scaled
        [frame] = self.frames(self.size[None], x)
        return frame.T @ jnp.where(self.kept.conserved.counters[:, None], 0, scaled) @ frame


def rhs_at(orbit: StateSystem, state: jax.Array, x: Inputs) -> jax.Array:
    return orbit.evaluate(orbit.field, jnp.zeros(()), state, x)


def equilibrium_residual(orbit: StateSystem, u: jax.Array, x: Inputs, face: Face) -> jax.Array:
    """The residual of an equilibrium: du/dt, or u itself for an absent component.

    Baumgarte's term restores the totals, at about the fastest rate.
    """
    state = face.states(u)
    rates = rhs_at(orbit, state, x) / face.units(state)
    if face.kept.totals:
        jacobian = _jacobian(orbit, *lax.stop_gradient((state, x)))
        fastest = jnp.sqrt(jnp.nan_to_num(abs(jacobian * jacobian.T), posinf=0).max())
        rates -= jnp.where(fastest > 0, fastest, 1) * face.off_the_plane(state, x)
    return jnp.where(face.absent, u, rates)


def spectrum(orbit: StateSystem, u: jax.Array, x: Inputs, face: Face) -> jax.Array:
    """The eigenvalues of the Jacobian: with those of absent species, but without the zeros of
    totals and counters."""
    return eigenvalues(face.within(_jacobian(orbit, face.states(u), x), x))


def _jacobian(orbit: StateSystem, state: jax.Array, x: Inputs) -> jax.Array:
    return jax.jacfwd(lambda state: rhs_at(orbit, state, x))(state)


def nodes_of(u: Any, face: Face) -> tuple[Any, Any]:
    """A cycle's states (node, component) and its period, from its unknowns."""
    return face.states(u[:-1].reshape(NODES, -1)), u.__array_namespace__().exp(u[-1])


def amplitude(u: Any) -> Any:
    """A cycle's amplitude: the root-mean-square distance of its nodes from their mean."""
    return u[:-1].reshape(NODES, -1).var(axis=0).sum() ** 0.5


def _nodes_and_times(u: jax.Array, x: Inputs, face: Face) -> tuple[jax.Array, Any, Any]:
    """The nodes, the time from each to the next, and the time of each unless that is immaterial."""
    states, period = nodes_of(u, face)
    if not face.closure.is_forced:
        return states, period / NODES, None
    span = face.closure.duration(x, len(face.size)) / NODES
    return states, span, span * jnp.arange(NODES)


def _run_from(run: RunSpec, x: Inputs, span: Any, state: jax.Array, time: Any) -> jax.Array:
    return state_after(run, (x if time is None else x.from_time(time)).from_state(state), span)


def unknowns_of(states: np.ndarray, period: float, face: Face) -> np.ndarray:
    """The inverse of `nodes_of`."""
    return np.append(face.coordinates(states), np.log(period))


def shooting_residual(run: RunSpec, u: jax.Array, x: Inputs, face: Face) -> jax.Array:
    """The residual of multiple shooting: from the end of each node's run to the next node.

    It is divided by the `amplitude`, or an equilibrium would be a solution, with any period. A
    forced cycle has one more entry instead, which prescribes its period.
    """
    states, span, times = _nodes_and_times(u, x, face)
    ends = jax.vmap(functools.partial(_run_from, run, x, span))(states, times)
    return _gaps(ends, u, x, face)


def residual_and_multipliers(
    run: RunSpec, u: jax.Array, x: Inputs, face: Face
) -> tuple[jax.Array, jax.Array]:
    """The `shooting_residual`, and the nontrivial Floquet multipliers.

    The directions of the totals and the counters are split off at each node, and their multipliers
    of 1 with them. So is the flow's own, unless the cycle is forced.
    """
    states, span, times = _nodes_and_times(u, x, face)

    def segment(state: jax.Array, time: Any) -> tuple[jax.Array, jax.Array]:
        return value_and_jacobian(lambda y: _run_from(run, x, span, y, time), state)

    ends, jacobians = jax.vmap(segment)(states, times)
    units, flows = face.units(states), None
    if times is None:
        flows = jax.vmap(lambda state: rhs_at(run.system.orbit, state, x))(states) / units
    frames = face.frames(units, x, flows)
    jacobians = jacobians * units[:, None, :] / jnp.roll(units, -1, axis=0)[:, :, None]
    factors = jnp.roll(frames, -1, axis=0).mT @ jacobians @ frames
    return _gaps(ends, u, x, face), eigenvalues(jnp.linalg.multi_dot(list(factors[::-1])))


def _gaps(ends: jax.Array, u: jax.Array, x: Inputs, face: Face) -> jax.Array:
    following = jnp.roll(u[:-1].reshape(NODES, -1), -1, axis=0)
    closure, count = face.closure, len(face.size)
    if closure.periods.angles:
        following = following.at[-1].add(closure.gain(x, count) / face.size)
    gaps = face.coordinates(ends) - face.off_the_plane(ends, x) - following
    if closure.is_forced:
        return jnp.append(gaps, u[-1] - jnp.log(closure.duration(x, count)))
    return gaps.ravel() / amplitude(u)
