"""Custom derivative rules: implicit functions, eigenvalues, and the containment of NaN.

They work forward, in reverse and to any order, since each is a Jacobian that can itself be
differentiated.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxchain._model.derivatives import value_and_jacobian

from .inputs import Active, Inputs

Function = Callable[[Inputs, Any], jax.Array]
"""Of the inputs, and of data that is not differentiated."""


def active_in(tangents: Inputs) -> Active:
    """The positions of the inputs whose tangents are not known to be zero."""
    spans = zip(tangents.parts, itertools.pairwise(tangents.starts), strict=True)
    return tuple(k for dx, span in spans if not isinstance(dx, SymbolicZero) for k in range(*span))


def nan_safe(factor: jax.Array, failed: jax.Array, inputs: jax.Array) -> jax.Array:
    """`factor`, with finite stand-ins where it has `failed`.

    No derivative of a stand-in is zero, so that `nan_where_weighted` sees every use of one.
    """
    phases = jnp.nan_to_num(inputs).sum() + jnp.arange(factor.shape[-1])
    return jnp.where(failed, 2 + jnp.sin(phases), factor)


def nan_where_weighted(tangent: jax.Array, failed: jax.Array) -> jax.Array:
    """`tangent`, with NaN where it has `failed`, unless it is given no weight.

    Plain arithmetic would make that NaN too, and with it the gradient of any sum that leaves the
    failure out.
    """

    def nan_if_weighted(_: Any, weight: jax.Array) -> jax.Array:
        return jnp.where(failed & (weight != 0), jnp.nan, weight)

    return lax.custom_linear_solve(lambda same: same, tangent, nan_if_weighted, symmetric=True)


def _with_rule(value: Function, linearised: Callable[[Inputs, Any, Active], Any]) -> Function:
    """`value`, whose derivative is the Jacobian that `linearised` returns with its result."""
    function = jax.custom_jvp(value)

    def rule(primals: tuple[Inputs, Any], tangents: tuple[Inputs, Any]) -> Any:
        (x, data), active = primals, active_in(tangents[0])
        if not active:
            return (result := function(x, data)), jnp.zeros_like(result)
        result, jacobian = linearised(x, data, active)
        failed = ~(jnp.isfinite(result) & jnp.isfinite(jacobian).all(axis=1))
        jacobian = nan_safe(jacobian, failed[:, None], x.at(active))
        return result, nan_where_weighted(jacobian @ tangents[0].at(active), failed)

    function.defjvp(rule, symbolic_zeros=True)
    return function


def nan_isolated(function: Function) -> Function:
    """The same vector function, in which a NaN in one entry reaches no other's gradient."""

    def linearised(x: Inputs, data: Any, active: Active) -> Any:
        return value_and_jacobian(lambda own: function(x.replaced(active, own), data), x.at(active))

    return _with_rule(function, linearised)


def implicit(find: Function, residual: Callable[[jax.Array, Inputs, Any], jax.Array]) -> Function:
    """`find`, differentiated by the implicit function theorem: du/dx = -(dF/du)^-1 dF/dx.

    It gives a zero u of the `residual` F, by means that need have no derivative.
    """

    def linearised(x: Inputs, data: Any, active: Active) -> Any:
        u = root(x, data)
        by_u, by_inputs = jax.jacfwd(
            lambda u, own: residual(u, x.replaced(active, own), data), (0, 1)
        )(u, x.at(active))
        return u, -jnp.linalg.solve(by_u, by_inputs)

    return (root := _with_rule(find, linearised))


def eigenvalues(matrix: jax.Array) -> jax.Array:
    """A matrix's eigenvalues in no order, differentiable, and NaN if it is not finite."""
    is_valid = jnp.isfinite(matrix).all()
    return _eigen(jnp.where(is_valid, matrix, 0))[0] * jnp.where(is_valid, 1, jnp.nan)


@jax.custom_jvp
def _eigen(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eig(matrix)
    return values, vectors


@_eigen.defjvp
def _eigen_rule(primals: Any, tangents: Any) -> Any:
    """First-order perturbation of eigenvalues and vectors. JAX's own rule has no second order."""
    values, vectors = _eigen(primals[0])
    change = jnp.linalg.inv(vectors) @ tangents[0] @ vectors
    gaps = values - values[:, None]
    mixing = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (jnp.diagonal(change), vectors @ (mixing * change))
