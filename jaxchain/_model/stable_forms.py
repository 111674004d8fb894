"""Rewrites a trace in stable forms: the same function, without needless NaN or rounding.

1 - exp(u) and log(1 + u) become `expm1` and `log1p`, which keep their relative accuracy for a rare
species, and x y / (x + y) becomes x (y / (x + y)), which does not underflow before they do. An
operation that makes a finite value of one that may be infinite gets a rule from
`finite_derivatives`. `sparse_products` are rewritten in the same pass. A trace with none of these
is left as it is.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import finite_derivatives as finite
from .sparse_products import as_sums
from .terms import MOVES, Form, Term, Values, terms_of

_SATURATING = frozenset({"erf", "erfc", "exp", "expm1", "logistic", "tanh"})
_SATURATED = 1e4  # Beyond it, each of those is constant or infinite.
_LINEAR = MOVES | {"add", "sub", "neg", "select_n", "concatenate", "stack", "reduce_sum"}


def stabilised(traced: Any, state: slice = slice(None)) -> Any:
    """A closed jaxpr in stable forms. `state` says which of its inputs are not parameters."""
    inputs, terms, outputs = terms_of(traced, state)
    forms = {term: form for term in terms if (form := _form_of(term))}
    discardable = _discardable(terms, forms)
    if not (forms or discardable):
        return traced

    def rewritten(*args: jax.Array) -> list[jax.Array]:
        values = dict(zip(inputs, args, strict=True))

        def value(term: Term) -> Any:
            return values.get(term, term.constant)

        def operand(term: Term) -> Any:
            is_differentiable = term.varies and jnp.issubdtype(term.aval.dtype, np.floating)
            return finite.discardable(value(term)) if is_differentiable else value(term)

        for term in terms:
            read = operand if term in discardable or term in forms else value
            values[term] = forms[term](read) if term in forms else term.apply(*map(read, term.args))
        return [*map(value, outputs)]

    return jax.make_jaxpr(rewritten)(*traced.in_avals)


def _discardable(terms: list[Term], forms: dict[Term, Form]) -> set[Term]:
    """The terms whose derivative may be NaN where their value has no effect."""
    unused = set[Term]()
    for term in reversed(terms):
        if term in unused or term in forms or term.name == "select_n":
            unused.update(term.args)
    return {term for term in unused if term.may_be_singular and term.name not in _LINEAR}


def _form_of(term: Term) -> Form | None:
    """How to compute a term, if not as it is written."""
    if term.name in ("cond", "scan"):
        return _with_stable_bodies(term)
    if not (term.varies and term.args and term.is_real):
        return None
    if sums := as_sums(term):
        return sums
    return _without_cancellation(term) or _as_frequency(term) or _with_finite_derivative(term)


def _with_stable_bodies(term: Term) -> Form | None:
    key = "branches" if term.name == "cond" else "jaxpr"
    old = term.params[key] if term.name == "cond" else (term.params[key],)
    new = tuple(map(stabilised, old))
    if all(map(operator.is_, old, new)):
        return None
    changed = {key: new if term.name == "cond" else new[0]}
    return lambda value: term.apply(*map(value, term.args), **changed)


def _signed(term: Term, sign: int = 1) -> tuple[int, Term]:
    """The term without any minus signs in front, and the sign that they make."""
    return _signed(term.args[0], -sign) if term.name == "neg" else (sign, term)


def _summands(term: Term) -> list[tuple[tuple[int, Term], tuple[int, Term]]]:
    """The two signed terms of a sum or a difference, in both orders. Empty for anything else."""
    if term.name not in ("add", "sub"):
        return []
    pair = _signed(term.args[0]), _signed(term.args[1], -1 if term.name == "sub" else 1)
    return [pair, pair[::-1]]


def _without_cancellation(term: Term) -> Form | None:
    if term.name == "log":
        for (sign, one), (other_sign, u) in _summands(term.args[0]):
            if one.is_number(sign) and u.aval.shape == term.aval.shape:
                return lambda value, u=u, sign=other_sign: lax.log1p(sign * value(u))  # type: ignore[misc]
    for (sign, a), (other_sign, b) in _summands(term):
        if b.name == "exp" and a.is_number(-sign * other_sign):
            return functools.partial(_scaled_expm1, term, other_sign, None, b.args[0])
        for factor, exp in (b.args, b.args[::-1]) if b.name == "mul" else ():
            if exp.name == "exp" and sign != other_sign and factor.is_same(a):
                return functools.partial(_scaled_expm1, term, other_sign, factor, exp.args[0])
    return None


def _scaled_expm1(term: Term, sign: int, factor: Term | None, u: Term, value: Values) -> Any:
    """sign * factor * (exp(u) - 1)."""
    result = finite.expm1(value(u))
    if u.may_overflow:
        result = finite.flat_where(_is_saturated, result, value(u))
    result = result if factor is None else value(factor) * result
    return _like(term, result if sign > 0 else -result)


def _as_frequency(term: Term) -> Form | None:
    """A product over a sum of populations, as the other factors times one's share of the sum."""
    parts = _operands("add", term.args[1]) if term.name == "div" else []
    if sum(part.may_vanish for part in parts) < 2 or not all(part.varies for part in parts):
        return None
    *others, shared = sorted(_operands("mul", term.args[0]), key=lambda part: part.may_vanish)

    def form(value: Values) -> jax.Array:
        share = finite.quotient(_like(term, value(shared)), _like(term, value(term.args[1])))
        return functools.reduce(operator.mul, [*map(value, others), share])

    return form if shared.may_vanish else None


def _operands(name: str, term: Term) -> list[Term]:
    """All the terms of a sum, or all the factors of a product."""
    return [x for arg in term.args for x in _operands(name, arg)] if term.name == name else [term]


def _with_finite_derivative(term: Term) -> Form | None:
    first, last = term.args[0], term.args[-1]

    def operands(value: Values) -> list[jax.Array]:
        return [_like(term, value(arg)) for arg in term.args]

    def plain(value: Values) -> jax.Array:
        return finite.power(*operands(value)) if is_power else term.apply(*map(value, term.args))

    def flat(test: Callable[..., jax.Array]) -> Form:
        return lambda value: finite.flat_where(test, plain(value), _like(term, value(first)))

    is_power = term.name == "pow" and last.is_real and first.varies
    is_reciprocal = term.name == "integer_pow" and term.params["y"] < 0
    if term.name == "div" and last.has_pole:
        return lambda value: finite.with_derivative_of(
            plain(value), value(first) * _reciprocal(last, value)
        )
    if is_reciprocal and first.may_overflow:
        return lambda value: finite.with_derivative_of(
            plain(value), _reciprocal(first, value) ** -term.params["y"]
        )
    if term.name == "div" and last.may_overflow:
        return lambda value: finite.quotient(*operands(value))
    if (is_power or term.name == "sqrt") and first.is_clipped:
        return flat(_is_cut_off)
    if (is_power or term.name == "rsqrt") and first.may_overflow:
        return flat(finite.has_overflowed)
    if term.name in _SATURATING and first.may_overflow:
        return flat(_is_saturated)
    if term.name in ("max", "min") and (first.may_be_singular or last.may_be_singular):
        loses = operator.gt if term.name == "max" else operator.lt

        def extremum(value: Values) -> jax.Array:
            a, b = operands(value)
            return term.apply(finite.flat_where(loses, a, b), finite.flat_where(loses, b, a))

        return extremum
    return plain if is_power else None


def _is_saturated(x: jax.Array, result: jax.Array) -> jax.Array:
    return abs(x) > _SATURATED


def _is_cut_off(x: jax.Array, result: jax.Array) -> jax.Array:
    return (x == 0) | finite.has_overflowed(x, result)


def _reciprocal(term: Term, value: Values) -> jax.Array:
    """1 / term, without the division by zero that makes a pole: x / (x + K) for 1 / (1 + K / x)."""
    args: Sequence[Term] = term.args
    match term.name if term.has_pole else None:
        case "div":
            return value(args[1]) * _reciprocal(args[0], value)
        case "mul":
            return _reciprocal(args[0], value) * _reciprocal(args[1], value)
        case "integer_pow" if term.params["y"] < 0:
            return value(args[0]) ** -term.params["y"]
        case "pow" if not args[0].has_pole:
            return finite.power(_like(term, value(args[0])), -_like(term, value(args[1])))
        case "pow":
            base = _like(term, _reciprocal(args[0], value))
            return finite.power(base, _like(term, value(args[1])))
        case "add" | "sub":
            result = _like(term, _quotient_of_one(value(term)))
            for (sign, a), (other_sign, b) in _summands(term):
                if b.has_pole:
                    w = other_sign * _reciprocal(b, value)
                    is_larger = abs(value(b)) >= abs(value(a))
                    result = jnp.where(is_larger, w / (1 + sign * value(a) * w), result)
            return result
        case name if name is not None and len(args) == 1:  # A power, a sign or a move.
            return term.apply(_reciprocal(args[0], value))
    return _quotient_of_one(value(term))


def _quotient_of_one(x: Any) -> jax.Array:
    return finite.quotient(jnp.ones_like(x), jnp.asarray(x))


def _like(term: Term, x: Any) -> jax.Array:
    """`x` with the shape and the type of a term."""
    return jnp.broadcast_to(jnp.asarray(x, term.aval.dtype), term.aval.shape)
