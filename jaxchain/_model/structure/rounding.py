"""A running error bound: how much of a function's value may be rounding.

See Higham, Accuracy and Stability of Numerical Algorithms, section 3.3. Each value is paired with
the magnitude of what was added up to make it, which is far above its own where terms cancel.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})
# These round their result however exact their arguments are. So do products, but never by more
# than they inherit.
_ROUNDING = frozenset(
    {"add", "sub", "exp", "cos", "cosh", "sqrt", "pow", "log", "sin", "tanh", "logistic", "erf"}
)
_SATURATING = frozenset({"erf", "logistic", "tanh"})

_Bounded = tuple[Any, Any]
"""A value and its magnitude, which is None if the value does not depend on the state."""


def with_magnitudes(
    function: Callable[[jax.Array], jax.Array], y: jax.Array, only_noise: bool = False
) -> _Bounded:
    """function(y), and a magnitude for each entry: its rounding error is about eps times that.

    The magnitude is zero where it cannot be found. `only_noise` leaves out the rounding of a
    function that has saturated, which is the same at every point nearby.
    """
    traced = jax.make_jaxpr(function)(y)
    [(value, magnitude)] = _evaluate(traced, [(y, abs(y))], only_noise)
    if magnitude is None:
        return value, jnp.zeros_like(value)
    return value, jnp.where(magnitude < jnp.inf, magnitude, 0)


def _evaluate(closed: Any, args: Sequence[_Bounded], only_noise: bool) -> list[_Bounded]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, args, strict=True))
    consts = getattr(closed, "consts", ())
    known |= {var: (const, None) for var, const in zip(jaxpr.constvars, consts, strict=True)}

    def read(var: Any) -> _Bounded:
        return (var.val, None) if isinstance(var, Literal) else known[var]

    for eqn in jaxpr.eqns:
        results = _equation(eqn, [*map(read, eqn.invars)], only_noise)
        known.update(zip(eqn.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _equation(eqn: JaxprEqn, args: list[_Bounded], only_noise: bool) -> list[_Bounded]:
    name, values = eqn.primitive.name, [value for value, _ in args]
    if name in _CALLS:
        [inner] = jaxprs_in_params(eqn.params)
        return _evaluate(
            eqn.params.get("jaxpr", eqn.params.get("call_jaxpr", inner)), args, only_noise
        )

    def apply(*operands: Any) -> list[Any]:
        results = eqn.primitive.bind(*operands, **eqn.params)
        return list(results) if eqn.primitive.multiple_results else [results]

    results = apply(*values)
    magnitudes: list[Any] = [None] * len(results)
    for place, (value, magnitude) in enumerate(args):
        if magnitude is None or name == "lgamma":  # The fused engine lacks its derivative.
            continue
        others = [abs(other) for other in values] if name == "dot_general" else values

        def along(x: Any, place: int = place, others: list[Any] = others) -> list[Any]:
            return apply(*others[:place], x, *others[place + 1 :])

        try:
            changes = jax.jvp(along, (value,), (magnitude.astype(value.dtype),))[1]
        except (TypeError, ValueError, NotImplementedError):  # It has no derivative.
            continue
        for index, change in enumerate(changes):
            if jnp.issubdtype(change.dtype, jnp.floating):
                earlier = magnitudes[index]
                magnitudes[index] = abs(change) if earlier is None else earlier + abs(change)
    if name in _ROUNDING and magnitudes[0] is not None:
        own = abs(results[0])
        if only_noise and name in _SATURATING:
            own = jnp.where(magnitudes[0] > 0, own, 0)
        magnitudes[0] = jnp.maximum(magnitudes[0], own)
    return list(zip(results, magnitudes, strict=True))
