"""Translates a JAX function into the scalar graph, holding each value as an array of nodes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxchain._backends.program import DISCARDABLE, REPEATED, SPARSE
from jaxchain._util.pytrees import PyTree

from . import sparse_lu, taylor
from .arrays import ArrayRules, all_constant, inputs, map_nodes, values_of
from .elementwise import Rule, elementwise_rule
from .graph import Graph, Untranslatable
from .routines import Routines
from .tables import LongArray, TableRules, Value, nodes_of

_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
_IDENTITIES = frozenset({DISCARDABLE, "copy", "name", "optimization_barrier", "stop_gradient"})


class Translator:
    """An interpreter of jaxprs whose values are NumPy object arrays of the graph's nodes, or
    `LongArray`s."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._arrays = ArrayRules(graph)
        self._tables = TableRules(graph)
        self._repeated: Callable[[Any, list[Value]], Any] = Routines(graph, self._evaluate).call

    def inputs(self, spec: PyTree, *, invariant: bool = False) -> PyTree:
        """A pytree of new inputs, with the shapes and types of `spec`, in consecutive slots."""
        return inputs(self.graph, spec, invariant=invariant)

    def elementwise(self, rule: Rule, *args: Value) -> Value:
        return map_nodes(rule, *map(nodes_of, args))

    def call(self, function: Callable[..., PyTree], specs: PyTree, nodes: PyTree) -> PyTree:
        """`function(*nodes)`, for arguments of the shapes and types in `specs`."""
        return jax.tree.map(nodes_of, self._call(function, specs, nodes))

    def _call(self, function: Callable[..., PyTree], specs: PyTree, values: PyTree) -> PyTree:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*specs)
        results = self._evaluate(jaxpr, jax.tree.leaves(values))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def _evaluate(self, closed: Any, args: Sequence[Value]) -> list[Value]:
        """The outputs of a jaxpr, closed or not."""
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, args, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            values[var] = self._constants(value, var)

        def read(var: Any) -> Value:
            return self._constants(var.val, var) if isinstance(var, Literal) else values[var]

        for eqn in _live_equations(jaxpr):
            results = self._equation(eqn, [read(var) for var in eqn.invars])
            results = results if eqn.primitive.multiple_results else [results]
            for var, result in zip(eqn.outvars, results, strict=True):
                is_long = isinstance(result, LongArray)
                values[var] = result if is_long else np.asarray(result, dtype=object)
        return [read(var) for var in jaxpr.outvars]

    def _constants(self, value: Any, var: Any) -> Value:
        return self._tables.constant(value, var.aval.dtype)

    def _equation(self, eqn: JaxprEqn, args: list[Value]) -> Any:
        """The result of one equation, or a list if its primitive has several."""
        name, params = eqn.primitive.name, eqn.params
        if eqn.effects or not eqn.outvars:
            raise Untranslatable(f"the primitive '{_source_of_effect(eqn)}'")
        if (drawn := self._tables.from_fixed_key(eqn, args)) is not None:
            return drawn
        if name == "jit" and params["name"] == REPEATED:
            return self._repeated(params["jaxpr"], args)
        if name in _CALLS:
            return self._evaluate(params[_CALLS[name]], args)
        if name == "name" and params["name"] == SPARSE:
            return self._with_structural_zeros(args[0])
        if name in _IDENTITIES:
            return args if eqn.primitive.multiple_results else args[0]
        if name == "call_hi_primitive":  # JAX defines it by other primitives.
            expand: Any = eqn.primitive.to_lojax
            return self._call(partial(expand, **params), [var.aval for var in eqn.invars], args)
        if eqn.primitive is taylor.SERIES:
            return taylor.expand(params["order"], *map(nodes_of, args))
        if eqn.primitive in sparse_lu.RULES:
            return sparse_lu.RULES[eqn.primitive](*map(nodes_of, args))
        if name == "cond":
            return self._cond(params["branches"], nodes_of(args[0]), args[1:])
        if name == "scan":
            return self._scan(eqn, args)
        return self._primitive(eqn, args)

    def _with_structural_zeros(self, constant: Value) -> Value:
        zero = self.graph.structural_zero
        return map_nodes(lambda x: zero(x.dtype) if x.is_constant(0) else x, nodes_of(constant))

    def _primitive(self, eqn: JaxprEqn, args: list[Value]) -> Any:
        """The result of a primitive that calls nothing."""
        rule = self._rule(eqn)

        def on_nodes() -> Any:
            return self._on_nodes(eqn, rule, [*map(nodes_of, args)])

        result = self._tables.apply(eqn, args, rule, on_nodes)
        return on_nodes() if result is None else result

    def _rule(self, eqn: JaxprEqn) -> Rule | None:
        return elementwise_rule(eqn.primitive.name, eqn.params)

    def _on_nodes(self, eqn: JaxprEqn, rule: Rule | None, args: list[np.ndarray]) -> Any:
        """The same from arrays of nodes, given its elementwise `rule` if it has one."""
        name = eqn.primitive.name
        # The graph folds no remainder, and `interp` with a period sorts those of its knots.
        if name == "rem" and all(map(all_constant, args)):
            return self._fold(eqn, args)
        if rule:
            return map_nodes(rule, *args)
        if (result := self._arrays.apply(eqn, args)) is not None:
            return result
        if args and "callback" not in name and all(map(all_constant, args)):
            return self._fold(eqn, args)
        raise Untranslatable(f"the primitive '{name}'")

    def _cond(self, branches: Any, index: np.ndarray, args: list[Value]) -> list[Value]:
        """`lax.cond` by if-conversion. Members may disagree, so every branch is computed, and one
        is selected."""
        select = elementwise_rule("select_n", {})
        assert select is not None
        outcomes = [self._evaluate(branch, args) for branch in branches]
        return [self.elementwise(select, index, *cases) for cases in zip(*outcomes, strict=True)]

    def _scan(self, eqn: JaxprEqn, args: list[Value]) -> list[Value]:
        """`lax.scan`, unrolled. What is scanned over has one more axis outside the body than inside
        it."""
        body, length = eqn.params["jaxpr"], eqn.params["length"]

        def count_unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(var.aval.ndim == aval.ndim for var, aval in zip(outer, inner, strict=True))

        carried = count_unscanned(eqn.outvars, body.out_avals)
        unscanned = count_unscanned(eqn.invars, body.in_avals)
        consts, carry = args[: unscanned - carried], args[unscanned - carried : unscanned]
        outputs: list[Any] = eqn.outvars[carried:]
        stacks = [np.empty(var.aval.shape, dtype=object) for var in outputs]
        for index in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            results = self._evaluate(
                body, [*consts, *carry, *(nodes_of(x)[index, ...] for x in args[unscanned:])]
            )
            carry = results[:carried]
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[index, ...] = nodes_of(result)
        return [*carry, *stacks]

    def _fold(self, eqn: JaxprEqn, args: list[np.ndarray]) -> Any:
        """The value of any primitive on constants, which JAX computes once, here."""
        avals: list[Any] = [var.aval for var in eqn.invars]
        values = [values_of(arg, aval.dtype) for arg, aval in zip(args, avals, strict=True)]
        results = eqn.primitive.bind(*values, **eqn.params)
        if not eqn.primitive.multiple_results:
            return self._constants(results, eqn.outvars[0])
        return [self._constants(*pair) for pair in zip(results, eqn.outvars, strict=True)]


def _live_equations(jaxpr: Any) -> list[JaxprEqn]:
    """The equations that are left after dead-code elimination."""
    needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
    live = []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or needed.intersection(eqn.outvars):
            live.append(eqn)
            needed.update(var for var in eqn.invars if not isinstance(var, Literal))
    return live[::-1]


def _source_of_effect(eqn: JaxprEqn) -> str:
    """The name of the innermost primitive that gives `eqn` its side effect."""
    for inner in jaxprs_in_params(eqn.params):
        for nested in inner.eqns:
            if nested.effects:
                return _source_of_effect(nested)
    return eqn.primitive.name
