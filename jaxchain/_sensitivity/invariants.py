"""Equilibria and cycles as the zeros of functions that JAX can differentiate, with their spectra.

Populations are in logarithms. A cycle is `NODES` states at even times, and its period's logarithm.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.derivatives import value_and_jacobian
from jaxchain._model.equations import Equations
from jaxchain._numerics.log_coordinates import from_logs, to_logs
from jaxchain._numerics.products import householder_reflectors

from .flow import state_after
from .inputs import Inputs
from .rules import eigenvalues
from .runs import RunSpec
from .systems import StateSystem

# Of multiple shooting. Each run covers only this fraction of a period, so that an unstable cycle's
# errors stay small.
NODES = 8


class Face(NamedTuple):
    """Scaled coordinates u on an invariant face, where the `absent` components stay at zero.

    A component is `size * exp(u)` where `logs` is set, and otherwise `size * u`. Each field has an
    entry for each component.
    """

    absent: Any
    logs: Any
    size: Any

    @classmethod
    def through(cls, equations: Equations, states: np.ndarray, params: np.ndarray) -> "Face":
        """The coordinates that suit an equilibrium, or the states along a cycle, given in rows."""
        [absent] = equations.invariant(np.array([~states.any(axis=0)]), states[0], params)
        largest = abs(states).max(axis=0)
        logs = equations.model.positive & (states > 0).all(axis=0)
        size = np.maximum(largest, equations.size)
        return cls(absent, logs, np.where(logs, largest, np.maximum(size, 0.1 * largest.max())))

    def states(self, u: Any) -> Any:
        return u.__array_namespace__().where(self.absent, 0, from_logs(u, self.logs) * self.size)

    def coordinates(self, states: Any) -> Any:
        return to_logs(states / self.size, self.logs)

    def units(self, states: Any) -> Any:
        """The derivative of each component by its coordinate, at these states."""
        return states.__array_namespace__().where(self.logs, states, self.size)


def rhs_at(orbit: StateSystem, state: jax.Array, x: Inputs) -> jax.Array:
    return orbit.evaluate(orbit.field, jnp.zeros(()), state, x)


def equilibrium_residual(orbit: StateSystem, u: jax.Array, x: Inputs, face: Face) -> jax.Array:
    """The residual of an equilibrium: du/dt, or u itself for an absent component."""
    state = face.states(u)
    return jnp.where(face.absent, u, rhs_at(orbit, state, x) / face.units(state))


def spectrum(orbit: StateSystem, u: jax.Array, x: Inputs, face: Face) -> jax.Array:
    """The eigenvalues of the Jacobian, those of absent components included."""
    return eigenvalues(jax.jacfwd(lambda state: rhs_at(orbit, state, x))(face.states(u)))


def nodes_of(u: Any, face: Face) -> tuple[Any, Any]:
    """A cycle's states (node, component) and its period, from its unknowns."""
    return face.states(u[:-1].reshape(NODES, -1)), u.__array_namespace__().exp(u[-1])


def amplitude(u: Any) -> Any:
    """A cycle's amplitude: the root-mean-square distance of its nodes from their mean."""
    return u[:-1].reshape(NODES, -1).var(axis=0).sum() ** 0.5


def unknowns_of(states: np.ndarray, period: float, face: Face) -> np.ndarray:
    """The inverse of `nodes_of`."""
    return np.append(face.coordinates(states), np.log(period))


def shooting_residual(run: RunSpec, u: jax.Array, x: Inputs, face: Face) -> jax.Array:
    """The residual of multiple shooting: from the end of each node's run to the next node.

    It is divided by the `amplitude`, or an equilibrium would be a solution, with any period.
    """
    states, period = nodes_of(u, face)
    ends = jax.vmap(lambda state: state_after(run, x.from_state(state), period / NODES))(states)
    return _gaps(ends, u, face)


def residual_and_multipliers(
    run: RunSpec, u: jax.Array, x: Inputs, face: Face
) -> tuple[jax.Array, jax.Array]:
    """The `shooting_residual`, and the n - 1 nontrivial Floquet multipliers.

    The flow's own direction is split off at each node, and its multiplier of 1 with it.
    """
    states, period = nodes_of(u, face)

    def segment(state: jax.Array) -> tuple[jax.Array, jax.Array]:
        return value_and_jacobian(
            lambda y: state_after(run, x.from_state(y), period / NODES), state
        )

    ends, jacobians = jax.vmap(segment)(states)
    units = face.units(states)
    flows = jax.vmap(lambda state: rhs_at(run.system.orbit, state, x))(states) / units
    reflectors = householder_reflectors(flows)
    jacobians = jacobians * units[:, None, :] / jnp.roll(units, -1, axis=0)[:, :, None]
    factors = (jnp.roll(reflectors, -1, axis=0) @ jacobians @ reflectors)[:, 1:, 1:]
    return _gaps(ends, u, face), eigenvalues(jnp.linalg.multi_dot(list(factors[::-1])))


def _gaps(ends: jax.Array, u: jax.Array, face: Face) -> jax.Array:
    following = jnp.roll(u[:-1].reshape(NODES, -1), -1, axis=0)
    return (jnp.where(face.absent, 0, face.coordinates(ends)) - following).ravel() / amplitude(u)
