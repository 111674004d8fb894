"""The equations and the spectrum that a descent needs, with their gradients, for many starts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._model.box import Box
from jaxchain._model.derivatives import in_tiles, value_and_jacobian
from jaxchain._sensitivity import invariants
from jaxchain._sensitivity.flow import state_after
from jaxchain._sensitivity.inputs import Inputs
from jaxchain._sensitivity.invariants import Face
from jaxchain._sensitivity.rules import eigenvalues
from jaxchain._sensitivity.runs import RunSpec
from jaxchain._util.pytrees import take

_TILE = 16
_PUSH = 1e-4  # Of each component's size.
_LEAST_SWING = 1e-3  # A smaller cycle is about to vanish at a Hopf point.

Measure = Callable[[RunSpec, jax.Array, Inputs, Face], tuple[jax.Array, jax.Array]]


class Starts(NamedTuple):
    """Row by row."""

    u: np.ndarray
    shares: np.ndarray  # Of the box.
    face: Face


def by_eigenvalues(
    run: RunSpec, u: jax.Array, x: Inputs, face: Face
) -> tuple[jax.Array, jax.Array]:
    orbit = run.system.orbit
    return invariants.imbalance(orbit, u, x, face), invariants.spectrum(orbit, u, x, face)


def by_simulation(run: RunSpec, u: jax.Array, x: Inputs, face: Face) -> tuple[jax.Array, jax.Array]:
    """Each component is pushed both ways, and the model itself is run. The modes of what comes
    back give the growth rates and frequencies. The Jacobian only says how long to run: less than
    half the shortest period, which could otherwise be mistaken for a longer one."""
    imbalance, exact = by_eigenvalues(run, u, x, face)
    time, state = lax.stop_gradient(2 / abs(exact).max()), face.states(u)
    # An absent species can only be added.
    one_sided = face.absent & run.system.orbit.positive
    amounts = jnp.where(one_sided, 1e-5, 1) * _PUSH * face.units(state)
    pushes = jnp.stack([jnp.diag(amounts), -jnp.diag(jnp.where(one_sided, 0, amounts))])

    def pushed(push: jax.Array) -> jax.Array:
        return state_after(run, x.from_state(state + push), time)

    up, down = jax.vmap(jax.vmap(pushed))(pushes)
    response = (up - down) / (amounts * jnp.where(one_sided, 1, 2))[:, None]
    return imbalance, jnp.log(eigenvalues(response)) / time


def by_multipliers(
    run: RunSpec, u: jax.Array, x: Inputs, face: Face
) -> tuple[jax.Array, jax.Array]:
    gaps, multipliers = invariants.gaps_and_multipliers(run, u, x, face)
    return jnp.where(invariants.swing(u) > _LEAST_SWING, gaps, jnp.nan), multipliers


class Landscape:
    """A place is the unknowns times `weight`, and then the shares of the box."""

    def __init__(self, measure: Measure, run: RunSpec, x: Inputs, box: Box, starts: Starts) -> None:
        self.count = starts.u.shape[1]
        self.weight = np.full(self.count, 0.5)
        if measure is by_multipliers:
            self.weight[:-1] /= np.sqrt(invariants.NODES)
        self.first = np.hstack([starts.u * self.weight, starts.shares])
        self._faces, self._x, self._box = starts.face, x, box
        self._values = run.system.orbit.dimension - (measure is by_multipliers)
        active = tuple((run.system.orbit.dimension + box.columns).tolist())
        self._tile = functools.partial(_linearised, measure, run, active)

    def __call__(self, starts: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The equations and the spectrum of these starts, as (start, row, value and gradient)."""
        u, shares = self.split(places)
        free, faces = self._box.at(shares), take(self._faces, starts)
        both = in_tiles(
            lambda rows: self._tile(self._x, u[rows], free[rows], take(faces, rows)),
            len(starts),
            _TILE,
        )
        both[..., 1 : 1 + self.count] /= self.weight
        both[..., 1 + self.count :] *= self._box.derivatives_at(shares)[:, None]
        equations, real, imaginary = np.split(both, [-2 * self._values, -self._values], axis=1)
        with np.errstate(invalid="ignore"):
            return equations, real + 1j * imaginary

    def split(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return places[..., : self.count] / self.weight, places[..., self.count :]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _linearised(measure: Measure, run: RunSpec, active: Any, x: Inputs, *rows: Any) -> jax.Array:
    def one(u: jax.Array, free: jax.Array, face: Face) -> jax.Array:
        def measured(both: jax.Array) -> jax.Array:
            inputs = x.replaced(active, both[len(u) :])
            equations, spectrum = measure(run, both[: len(u)], inputs, face)
            return jnp.concatenate([equations, spectrum.real, spectrum.imag])

        return jnp.column_stack(value_and_jacobian(measured, jnp.concatenate([u, free])))

    return jax.vmap(one)(*rows)
