"""Operations with their usual values, and derivatives that stay finite where JAX's would be NaN.

The chain rule gives 0 * inf where a value is finite but a step on the way to it is not, as in
1 / (1 + exp(800)). Each rule here is written in terms of these same operations, so it holds at
every order. They take arrays of one shape and type.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxchain._backends.program import DISCARDABLE

# Powers of the largest float. The derivatives of a value above the first may have overflowed, and
# those of a value below the second are negligible.
_HUGE, _NEGLIGIBLE = 0.91, -0.25
_NEAR_ZERO = -0.15  # Its first six negative powers are finite.

_discardable = Primitive(DISCARDABLE)
_discardable.def_impl(lambda x: x)
_discardable.def_abstract_eval(lambda x: x)
mlir.register_lowering(_discardable, lambda context, x: [x])
batching.defvectorized(_discardable)
ad.deflinear2(_discardable, lambda cotangent, _: [jnp.where(jnp.isnan(cotangent), 0, cotangent)])


def discardable(x: jax.Array) -> jax.Array:
    """`x`, as the operand of something whose result may go unused, as a branch of `where` does.

    A reverse derivative brings back 0 * NaN from there, which this takes for zero. It costs nothing
    in a value or in a forward derivative.
    """
    return _discardable.bind(x)


def _size(like: jax.Array, power: float) -> float:
    return float(np.finfo(like.dtype).max) ** power


def has_overflowed(operand: jax.Array, result: jax.Array) -> jax.Array:
    """Where a result has vanished because its operand is huge."""
    is_huge = abs(operand) > _size(operand, _HUGE)
    return is_huge & ((abs(result) < _size(result, _NEGLIGIBLE)) | jnp.isinf(operand))


def _is_given(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def flat_where(test: Callable[..., jax.Array], value: jax.Array, other: jax.Array) -> jax.Array:
    """`value`, with a derivative of zero where `test(other, value)`."""
    return value


@flat_where.defjvp
def _flat_where_jvp(test: Callable[..., jax.Array], primals: Any, tangents: Any) -> Any:
    value, other = primals
    return flat_where(test, value, other), jnp.where(test(other, value), 0, tangents[0])


@jax.custom_jvp
def with_derivative_of(value: jax.Array, equal: jax.Array) -> jax.Array:
    """`value`, with the derivative of another expression for it."""
    return value


with_derivative_of.defjvp(lambda primals, tangents: (with_derivative_of(*primals), tangents[1]))


@jax.custom_jvp
def quotient(a: jax.Array, b: jax.Array) -> jax.Array:
    """a / b, for a denominator that may be huge or infinite. JAX's rule would square it."""
    return a / b


@functools.partial(quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: Any, tangents: Any) -> Any:
    (a, b), (da, db) = primals, tangents
    result, reciprocal = quotient(a, b), quotient(jnp.ones_like(b), b)
    terms = [da] if _is_given(da) else []
    terms += [-result * db] if _is_given(db) else []
    tangent = functools.reduce(jnp.add, terms) * reciprocal if terms else jnp.zeros_like(result)
    return result, jnp.where(has_overflowed(b, result), 0, tangent)


@jax.custom_jvp
def power(x: jax.Array, n: jax.Array) -> jax.Array:
    """x ** n. For a whole n, every derivative is finite at zero and below."""
    return lax.pow(x, n)


@functools.partial(power.defjvp, symbolic_zeros=True)
def _power_jvp(primals: Any, tangents: Any) -> Any:
    (x, n), (dx, dn) = primals, tangents
    result, terms = power(x, n), []
    if _is_given(dx):
        # On the same base, so that the two powers share a logarithm.
        slope = discardable(n) * power(discardable(x), discardable(n) - 1)
        terms.append(dx * jnp.where((n == 0) & (abs(x) < _size(x, _NEAR_ZERO)), 0, slope))
    if _is_given(dn):
        terms.append(dn * (result * jnp.log(jnp.where(x == 0, 1, abs(x)))))
    return result, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(result)


@jax.custom_jvp
def expm1(x: jax.Array) -> jax.Array:
    """exp(x) - 1. JAX's derivative adds the 1 back, and so loses a small exp(x)."""
    return lax.expm1(x)


expm1.defjvp(lambda primals, tangents: (expm1(*primals), tangents[0] * lax.exp(*primals)))
