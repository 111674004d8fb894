"""Derivatives that work forward, in reverse and to any order, since each is a Jacobian that can
itself be differentiated."""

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
    return tuple(k for k, dx in enumerate(tangents.scalars) if not isinstance(dx, SymbolicZero))


def nan_safe(factor: jax.Array, failed: jax.Array, inputs: jax.Array) -> jax.Array:
    """Finite, with no derivative that is zero, so that `nan_where_weighted` sees every use."""
    phases = jnp.nan_to_num(inputs).sum() + jnp.arange(factor.shape[-1])
    return jnp.where(failed, 2 + jnp.sin(phases), factor)


def nan_where_weighted(tangent: jax.Array, failed: jax.Array) -> jax.Array:
    """The derivative of what has failed is NaN, unless it is given no weight. Plain arithmetic
    would make that NaN too, and with it the gradient of any sum that leaves the failure out."""

    def spoiled(_: Any, weight: jax.Array) -> jax.Array:
        return jnp.where(failed & (weight != 0), jnp.nan, weight)

    return lax.custom_linear_solve(lambda same: same, tangent, spoiled, symmetric=True)


def _with_rule(value: Function, linearised: Callable[[Inputs, Any, Active], Any]) -> Function:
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
    """The same function, which gives a vector. No NaN within it reaches another's gradient."""

    def linearised(x: Inputs, data: Any, active: Active) -> Any:
        return value_and_jacobian(lambda own: function(x.replaced(active, own), data), x.at(active))

    return _with_rule(function, linearised)


def implicit(find: Function, residual: Callable[[jax.Array, Inputs, Any], jax.Array]) -> Function:
    """`find` gives a zero of `residual`, by means that need have no derivative."""

    def linearised(x: Inputs, data: Any, active: Active) -> Any:
        u = root(x, data)
        by_u, by_inputs = jax.jacfwd(
            lambda u, own: residual(u, x.replaced(active, own), data), (0, 1)
        )(u, x.at(active))
        return u, -jnp.linalg.solve(by_u, by_inputs)

    return (root := _with_rule(find, linearised))


def eigenvalues(matrix: jax.Array) -> jax.Array:
    """In no order, and NaN for a matrix that is not finite."""
    is_sound = jnp.isfinite(matrix).all()
    return _eigen(jnp.where(is_sound, matrix, 0))[0] * jnp.where(is_sound, 1, jnp.nan)


@jax.custom_jvp
def _eigen(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eig(matrix)
    return values, vectors


@_eigen.defjvp
def _eigen_rule(primals: Any, tangents: Any) -> Any:
    """JAX's own rule stops at the first order."""
    values, vectors = _eigen(primals[0])
    change = jnp.linalg.inv(vectors) @ tangents[0] @ vectors
    gaps = values - values[:, None]
    mixing = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (jnp.diagonal(change), vectors @ (mixing * change))
