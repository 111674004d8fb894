"""A trace as linked terms, each of which knows whether it can be infinite or have no derivative."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

MOVES = frozenset(
    {"broadcast_in_dim", "convert_element_type", "item", "reshape", "slice", "squeeze", "unstack"}
)
"""They only rearrange their one operand. "item" is one result of a primitive that has several."""

_EXPONENTIAL = frozenset({"cosh", "exp", "exp2", "expm1", "pow", "sinh"})
_BOUNDED = frozenset({"atan", "cos", "erf", "erfc", "logistic", "sin", "tanh"})
_PARTIAL = frozenset({"acos", "acosh", "asin", "atanh", "cbrt", "log", "log1p", "rsqrt", "sqrt"})
_PRODUCTS = MOVES | {"abs", "integer_pow", "mul", "neg", "sqrt"}
_HIGH_POWER = 5  # A lower power overflows only when the state is far out.


class Term:
    """An input, a constant, or a primitive applied to other terms.

    varies           it depends on an input
    may_vanish       it is a product of components, or of differences, and so is apt to be zero
    has_pole         it divides by such a term
    may_overflow     it has a pole, or grows as an exponential or a high power does
    may_be_singular  it, or a term that it is made of, may have no finite derivative
    is_clipped       it may be constant over a region, as max(x, 0) is
    """

    def __init__(
        self,
        aval: Any,
        name: str,
        args: Sequence[Term] = (),
        eqn: JaxprEqn | None = None,
        constant: Any = None,
    ) -> None:
        self.aval, self.name, self.args, self.constant = aval, name, args, constant
        self._eqn, self.params = eqn, eqn.params if eqn else {}
        self.varies: bool = name in ("state", "parameter") or any(arg.varies for arg in args)
        self.may_vanish: bool = self._may_vanish()
        self.has_pole: bool = self._has_pole()
        self.may_overflow: bool = self.varies and (self.has_pole or self._grows_fast())
        self.may_be_singular: bool = self.varies and (
            self.may_overflow
            or name in _PARTIAL
            or (self._divisor is not None and self._divisor.varies)
            or any(arg.may_be_singular for arg in args)
        )
        self.is_clipped: bool = name in ("clamp", "max", "min", "select_n", "custom_jvp_call") or (
            name in _PRODUCTS | {"div"} and any(arg.is_clipped for arg in args)
        )

    @property
    def is_real(self) -> bool:
        return self.aval is not None and jnp.issubdtype(self.aval.dtype, np.floating)

    def is_number(self, number: float) -> bool:
        """Whether it is this constant in every entry."""
        if self.name in ("broadcast_in_dim", "convert_element_type"):
            return self.args[0].is_number(number)
        return self.name == "constant" and bool(np.all(np.asarray(self.constant) == number))

    def is_same(self, other: Term) -> bool:
        is_scalar = other.name == "constant" and not other.aval.shape
        return self is other or (is_scalar and self.is_number(float(other.constant)))

    def apply(self, *operands: Any, **changed: Any) -> Any:
        """Its primitive on these operands, with any parameters `changed`."""
        if self._eqn is None:
            return operands[0][self.constant]
        primitive: Any = self._eqn.primitive
        found = primitive.get_bind_params({**self.params, **changed})
        functions, params = found if isinstance(found, tuple) else ((), found)  # By JAX's version.
        return primitive.bind(*functions, *operands, **params)

    @property
    def _divisor(self) -> Term | None:
        """What it divides by, if anything."""
        if self.name == "div":
            return self.args[1]
        if self.name == "pow":
            exponent = self.args[1]
            is_negative = exponent.name == "constant" and np.any(np.asarray(exponent.constant) < 0)
            return self.args[0] if is_negative or exponent.name == "neg" else None
        return self.args[0] if self.name == "integer_pow" and self.params["y"] < 0 else None

    def _may_vanish(self) -> bool:
        if self.name in ("div", "pow"):
            return self.args[0].may_vanish
        is_kept = self.name in _PRODUCTS or self.name == "sub"
        return self.name == "state" or (is_kept and any(arg.may_vanish for arg in self.args))

    def _has_pole(self) -> bool:
        if (divisor := self._divisor) and divisor.may_vanish:
            return True
        if self.name in ("div", "pow"):
            return self.args[0] is not divisor and self.args[0].has_pole
        is_kept = self.name in _PRODUCTS | {"add", "sub"} and self.name not in ("item", "unstack")
        return is_kept and not divisor and any(arg.has_pole for arg in self.args)

    def _grows_fast(self) -> bool:
        if self.name in _EXPONENTIAL or abs(self.params.get("y", 0)) >= _HIGH_POWER:
            return True
        if self.name in _BOUNDED or not (self.aval is None or self.is_real):
            return False
        return any(arg.may_overflow for arg in self.args if arg is not self._divisor)


Values = Callable[[Term], Any]
Form = Callable[[Values], Any]
"""Computes a term in another way, from the values of earlier ones."""


def terms_of(traced: Any, state: slice) -> tuple[list[Term], list[Term], list[Term]]:
    """A closed jaxpr's inputs, its other terms in order, and its outputs, with calls inlined."""
    terms: list[Term] = []

    def inlined(closed: Any, args: list[Term]) -> list[Term]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, args, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            known[var] = Term(var.aval, "constant", constant=value)

        def read(var: Any) -> Term:
            is_literal = isinstance(var, Literal)
            return Term(var.aval, "constant", constant=var.val) if is_literal else known[var]

        for eqn in jaxpr.eqns:
            name, operands = eqn.primitive.name, [*map(read, eqn.invars)]
            if name == "jit":
                results = inlined(eqn.params["jaxpr"], operands)
            elif eqn.primitive.multiple_results:
                whole = Term(None, name, operands, eqn)
                results = [
                    Term(var.aval, "item", [whole], constant=n) for n, var in enumerate(eqn.outvars)
                ]
                terms.extend([whole, *results])
            else:
                results = [Term(eqn.outvars[0].aval, name, operands, eqn)]
                terms.extend(results)
            known.update(zip(eqn.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    places = range(len(traced.in_avals))[state]
    inputs = [
        Term(aval, "state" if place in places else "parameter")
        for place, aval in enumerate(traced.in_avals)
    ]
    return inputs, terms, inlined(traced, inputs)
