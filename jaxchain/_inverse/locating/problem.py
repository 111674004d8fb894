"""The constraints and the spectrum that a descent needs, with their gradients, for many starts.

The constraints F(u, p) = 0 say that u is an equilibrium or a cycle at the parameters p.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._backends.rows import in_tiles
from jaxchain._model.box import Box
from jaxchain._model.derivatives import value_and_jacobian
from jaxchain._model.layout import Layout
from jaxchain._sensitivity import invariants
from jaxchain._sensitivity.flow import state_after
from jaxchain._sensitivity.inputs import Inputs
from jaxchain._sensitivity.invariants import Face
from jaxchain._sensitivity.rules import eigenvalues
from jaxchain._sensitivity.runs import RunSpec
from jaxchain._util.pytrees import take

_TILE = 16
# Of each component's size. A central difference errs by its square, and the solver's error is
# divided by it.
_PERTURBATION = 1e-4
_ONE_SIDED = 1e-5  # A further factor for a one-sided difference, whose error is of first order.
_MIN_AMPLITUDE = 1e-3  # A smaller cycle is about to vanish at a Hopf point.

SpectrumMethod = Callable[[RunSpec, jax.Array, Inputs, Face], tuple[jax.Array, jax.Array]]
"""Gives the constraints' residual at the unknowns u, and the eigenvalues or multipliers there."""


class DescentStarts(NamedTuple):
    """Where descents begin, with a row for each; or one such row."""

    u: np.ndarray  # An equilibrium's or a cycle's unknowns, in the coordinates of `face`.
    fractions: np.ndarray  # The free parameters, as fractions of the box.
    face: Face


def by_eigenvalues(
    run: RunSpec, u: jax.Array, x: Inputs, face: Face
) -> tuple[jax.Array, jax.Array]:
    """An equilibrium's residual, and the eigenvalues of its Jacobian."""
    orbit = run.system.orbit
    return invariants.equilibrium_residual(orbit, u, x, face), invariants.spectrum(
        orbit, u, x, face
    )


def by_simulation(run: RunSpec, u: jax.Array, x: Inputs, face: Face) -> tuple[jax.Array, jax.Array]:
    """An equilibrium's residual, and its eigenvalues from runs of the model itself.

    Central differences in each component give the propagator exp(J t), and the logarithms of its
    eigenvalues give the growth rates and frequencies. The Jacobian only says how long to run: less
    than half the shortest period, which could otherwise be aliased to a longer one.
    """
    residual, exact = by_eigenvalues(run, u, x, face)
    time, state = lax.stop_gradient(2 / abs(exact).max()), face.states(u)
    # An absent species can only be added.
    one_sided = face.absent & run.system.orbit.positive
    amounts = jnp.where(one_sided, _ONE_SIDED, 1) * _PERTURBATION * face.units(state)
    perturbations = jnp.stack([jnp.diag(amounts), -jnp.diag(jnp.where(one_sided, 0, amounts))])

    def end_state(perturbation: jax.Array) -> jax.Array:
        return state_after(run, x.from_state(state + perturbation), time)

    up, down = jax.vmap(jax.vmap(end_state))(perturbations)
    propagator = (up - down) / (amounts * jnp.where(one_sided, 1, 2))[:, None]
    return residual, jnp.log(eigenvalues(face.within(propagator.T, x))) / time


def by_multipliers(
    run: RunSpec, u: jax.Array, x: Inputs, face: Face
) -> tuple[jax.Array, jax.Array]:
    """A cycle's residual in multiple shooting, and its nontrivial Floquet multipliers."""
    gaps, multipliers = invariants.residual_and_multipliers(run, u, x, face)
    is_cycle = face.closure.is_forced or invariants.amplitude(u) > _MIN_AMPLITUDE
    return jnp.where(is_cycle, gaps, jnp.nan), multipliers


class DescentProblem:
    """The constraints and the spectrum of every start, as functions of its iterate.

    An iterate is the unknowns times `weight`, and then the fractions of the box. Its Euclidean norm
    is the descent's metric, in which a cycle's nodes together count as much as one state.
    """

    def __init__(
        self,
        method: SpectrumMethod,
        run: RunSpec,
        x: Inputs,
        layout: Layout,
        box: Box,
        starts: DescentStarts,
    ) -> None:
        self.n_unknowns = starts.u.shape[1]
        self.weight = np.full(self.n_unknowns, 0.5)
        if method is by_multipliers:
            self.weight[:-1] /= np.sqrt(invariants.NODES)
        self.initial = np.hstack([starts.u * self.weight, starts.fractions])
        self._faces, self._x, self._box = starts.face, x, box
        along_flow = method is by_multipliers and not starts.face.closure.is_forced
        self._n_spectrum = layout.dimension - starts.face.kept.count - along_flow
        active = tuple(map(layout.names.index, box.names))
        self._tile = functools.partial(_linearise, method, run, active)

    def linearise(self, starts: np.ndarray, iterates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The constraints and the spectrum of the starts with these numbers.

        Each is (start, row, 1 + variable): a value, and then its gradient in the iterate.
        """
        u, fractions = self.split(iterates)
        free, faces = self._box.at(fractions), take(self._faces, starts)
        joined = in_tiles(
            lambda rows: self._tile(self._x, u[rows], free[rows], take(faces, rows)),
            len(starts),
            _TILE,
        )
        joined[..., 1 : 1 + self.n_unknowns] /= self.weight
        joined[..., 1 + self.n_unknowns :] *= self._box.derivatives_at(fractions)[:, None]
        constraints, real, imaginary = np.split(
            joined, [-2 * self._n_spectrum, -self._n_spectrum], axis=1
        )
        with np.errstate(invalid="ignore"):
            return constraints, real + 1j * imaginary

    def split(self, iterates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns, and the fractions of the box."""
        return iterates[..., : self.n_unknowns] / self.weight, iterates[..., self.n_unknowns :]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _linearise(
    method: SpectrumMethod, run: RunSpec, active: Any, x: Inputs, *rows: Any
) -> jax.Array:
    """For rows of (u, free parameters, face), the constraints and the spectrum's real and imaginary
    parts, with their gradients: (row, output, 1 + variable)."""

    def one(u: jax.Array, free: jax.Array, face: Face) -> jax.Array:
        def outputs(joined: jax.Array) -> jax.Array:
            inputs = x.replaced(active, joined[len(u) :])
            constraints, spectrum = method(run, joined[: len(u)], inputs, face)
            return jnp.concatenate([constraints, spectrum.real, spectrum.imag])

        return jnp.column_stack(value_and_jacobian(outputs, jnp.concatenate([u, free])))

    return jax.vmap(one)(*rows)
