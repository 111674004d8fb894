"""Whether a step is better unrolled, or kept as loops."""

import math
from typing import Any

from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxchain._backends.ir import sparse_lu, taylor
from jaxchain._backends.program import REPEATED

from .arrays import MIN_ENTRIES
from .lu import SUBSTITUTE

# Operations on large arrays in a step, with a function that it repeats counted once. Unrolled code
# holds values in registers, and is the quicker until it overflows the instruction caches.
MOST_UNROLLED = 20_000

_LONG_AXIS = 24

_ON_NODES = frozenset({taylor.SERIES, *sparse_lu.RULES})
MOVES = frozenset(
    "broadcast_in_dim concatenate convert_element_type dynamic_slice dynamic_update_slice gather "  # noqa: SIM905
    "name pad reshape rev slice split squeeze stack transpose unstack".split()
)


def needs_loops(step: Any, fixed: int) -> bool:
    """For the jaxpr of a step, whose first so many inputs do not change."""
    return MOST_UNROLLED < array_operations(step, fixed) < math.inf


def array_operations(traced: Any, fixed: int) -> float:
    """The operations on large arrays in such a jaxpr, from their shapes alone."""
    return _work(traced.jaxpr, [n >= fixed for n in range(len(traced.jaxpr.invars))], set())


def _work(jaxpr: Any, varies: list[bool], seen: set[int]) -> float:
    """Infinite if it has a primitive that can only be unrolled."""
    varying, total = {var for var, does in zip(jaxpr.invars, varies, strict=True) if does}, 0.0
    for eqn in jaxpr.eqns:
        given = [not isinstance(var, Literal) and var in varying for var in eqn.invars]
        if eqn.primitive in _ON_NODES:
            return math.inf
        total += 2 * MOST_UNROLLED * (eqn.primitive is SUBSTITUTE)  # It has no unrolled form.
        if not any(given):
            continue
        varying.update(eqn.outvars)
        bodies = [getattr(body, "jaxpr", body) for body in jaxprs_in_params(eqn.params)]
        if not bodies or eqn.primitive.name.startswith("scatter"):
            total += _operations(eqn)
        elif eqn.params.get("name") != REPEATED or id(bodies[0]) not in seen:
            seen.add(id(bodies[0]))
            for body in bodies:
                is_call = len(body.invars) == len(given) and eqn.primitive.name != "scan"
                own = given if is_call else [True] * len(body.invars)
                total += eqn.params.get("length", 1) * _work(body, own, seen)
    return total


def _operations(eqn: JaxprEqn) -> int:
    if eqn.primitive.name in MOVES:
        return 0
    count = max(getattr(var.aval, "size", 1) for var in (*eqn.invars, *eqn.outvars))
    if eqn.primitive.name == "dot_general":
        left, out = (getattr(var.aval, "shape", ()) for var in (eqn.invars[0], eqn.outvars[0]))
        summed = eqn.params["dimension_numbers"][0][0]
        count = 2 * math.prod(out) * math.prod(left[axis] for axis in summed)
    # Loops are the more efficient along a long axis.
    longest = max(getattr(eqn.outvars[0].aval, "shape", ()), default=1)
    return count * (count >= MIN_ENTRIES) * (2 if longest > _LONG_AXIS else 1)
