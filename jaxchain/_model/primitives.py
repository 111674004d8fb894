"""The JAX primitives in a trace, and which of them are not smooth."""

from collections.abc import Iterable, Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params

DISCONTINUOUS = frozenset(
    {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
)
"""Their value jumps as an argument changes."""

CORNERS = frozenset({"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"})
"""Their value is continuous, and their derivative jumps."""

BRANCHES = frozenset({"cond", "select_n"})
"""They are smooth in each branch, and jump only where their predicate does."""

NON_SMOOTH = DISCONTINUOUS | CORNERS | BRANCHES


def all_equations(equations: Iterable[Any]) -> Iterator[Any]:
    """The equations of a jaxpr, with those of every call, loop and branch within them."""
    for eqn in equations:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from all_equations(inner.eqns)


def primitives_in(equations: Iterable[Any]) -> set[str]:
    """The names of the primitives that these equations use, at any depth."""
    return {eqn.primitive.name for eqn in all_equations(equations)}
