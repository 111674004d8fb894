"""Translates a JAX function into the graph, with one node for all the entries of a large array."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxchain._backends.ir.arrays import (
    DATA_OPERANDS,
    REDUCTIONS,
    inputs,
    moved_positions,
    scatter_targets,
    static_move,
)
from jaxchain._backends.ir.elementwise import Rule
from jaxchain._backends.ir.tables import (
    LongArray,
    TableRules,
    Value,
    is_constant,
    is_long,
    key_of,
    nodes_of,
    numbers_in,
)
from jaxchain._backends.ir.translate import Translator
from jaxchain._util.pytrees import PyTree

from . import sums
from .arrays import MIN_ENTRIES, Array, array_of_nodes, as_value, at_addresses
from .graph import ArrayGraph, squeezed
from .lu import SUBSTITUTE
from .routines import ArrayRoutines, results_of

_RESHAPES = frozenset({"broadcast_in_dim", "reshape", "squeeze"})
_OF_ONE = _RESHAPES | {"rev", "slice", "transpose"}
_OF_MANY = frozenset({"concatenate", "split", "stack", "unstack"})


class LoopTranslator(Translator):
    """A translator whose values are `Array`s too. What it has no loop for is unrolled."""

    graph: ArrayGraph

    def __init__(self, graph: ArrayGraph) -> None:
        super().__init__(graph)
        self._tables = TableRules(graph, lambda shape: math.prod(shape) >= MIN_ENTRIES)
        self._repeated = ArrayRoutines(graph, self._evaluate, self.array_of).call
        self._as_arrays: dict[LongArray, Callable[[], Array]] = {}
        self._positions: dict[Hashable, np.ndarray] = {}

    def inputs(self, spec: PyTree, *, invariant: bool = False) -> PyTree:
        def value(leaf: jax.ShapeDtypeStruct) -> Value:
            if leaf.size < MIN_ENTRIES:
                return inputs(self.graph, leaf, invariant=invariant)
            stored = self.graph.stored(leaf.dtype, squeezed(leaf.shape), invariant=invariant)
            return Array(leaf.shape, self.graph.whole(stored))

        return jax.tree.map(value, spec)

    def call(self, function: Callable[..., PyTree], specs: PyTree, nodes: PyTree) -> PyTree:
        return jax.tree.map(self._plain, self._call(function, specs, nodes))

    def elementwise(self, rule: Rule, *args: Value) -> Value:
        shape = np.broadcast_shapes(*(arg.shape for arg in args))
        if math.prod(shape) < MIN_ENTRIES:
            return super().elementwise(rule, *args)
        return Array(shape, rule(*(self.array_of(arg).broadcast(shape).entry for arg in args)))

    def array_of(self, value: Value) -> Array:
        if isinstance(value, Array):
            return value
        if not isinstance(value, LongArray):
            return array_of_nodes(self.graph, value)
        if value not in self._as_arrays:
            assert value.values is not None
            constants = Array(value.shape, self.graph.constants(value.values))
            self._as_arrays[value] = lambda: constants
        return self._as_arrays[value]()

    def _plain(self, value: Value) -> Value:
        return self.array_of(value) if value.size >= MIN_ENTRIES else nodes_of(value)

    def _with_structural_zeros(self, constant: Value) -> Value:
        if not isinstance(constant, LongArray):
            return super()._with_structural_zeros(constant)
        if constant.values is None or constant.values.any():  # A sum finds these zeros itself.
            return constant
        return Array(constant.shape, self.graph.structural_zero(constant.values.dtype))

    def _primitive(self, eqn: JaxprEqn, args: list[Value]) -> Any:
        shapes = [getattr(var.aval, "shape", ()) for var in (*eqn.invars, *eqn.outvars)]
        if eqn.primitive is SUBSTITUTE:
            arrays = [*map(self.array_of, args)]
            return results_of(self.graph, eqn.params["steps"], arrays, arrays[:1])[0]
        is_large = max(map(math.prod, shapes)) >= MIN_ENTRIES
        if not is_large or all(map(is_constant, args)):
            return super()._primitive(eqn, args)
        rule = self._rule(eqn)

        def on_nodes() -> Any:
            return self._on_nodes(eqn, rule, [*map(nodes_of, args)])

        def looped() -> Any:
            found = self._looped(eqn, rule, args)
            return on_nodes() if found is None else jax.tree.map(as_value, found)

        # A table stays as it is until a loop needs it, since only a few entries may be read.
        is_read = eqn.primitive.name in ("dynamic_slice", "gather")
        is_read = is_read and not all(map(is_constant, args[1:]))
        is_table = any(map(is_long, shapes)) and not any(isinstance(x, Array) for x in args)
        if not (is_read or is_table):
            return looped()
        result = self._tables.apply(eqn, args, rule, on_nodes)
        if result is None:
            return looped()
        for number, each in enumerate(result if isinstance(result, list) else [result]):
            if isinstance(each, LongArray) and each.values is None and each not in self._as_arrays:
                self._as_arrays[each] = functools.cache(
                    functools.partial(self._leaf_of, looped, number)
                )
        return result

    def _leaf_of(self, results: Callable[[], Any], number: int) -> Array:
        return self.array_of(jax.tree.leaves(results())[number])

    def _looped(self, eqn: JaxprEqn, rule: Rule | None, args: list[Value]) -> Any:
        """The equation's result as arrays, or None if there is no loop for it."""
        name, params = eqn.primitive.name, eqn.params
        outs: list[Any] = [var.aval for var in eqn.outvars]
        if not all(out.size for out in outs):
            return self._with_empty_results(eqn, args)
        if name == "concatenate":
            args = [arg for arg in args if arg.size]
        if not all(arg.size for arg in args):
            return None
        if rule:
            return self.elementwise(rule, *args)
        if name in DATA_OPERANDS:
            return self._indexed_move(eqn, args)
        if name in _OF_ONE | _OF_MANY:
            return self._static_move(eqn, [*map(self.array_of, args)])
        match name.replace("-", "_").split("_"):
            case ["reduce", kind] if kind in REDUCTIONS:
                return sums.reduced(kind, self.array_of(args[0]), params["axes"])
            case ["dot", "general"]:
                arrays = (self.array_of(arg) for arg in args)
                left, right = (Array(x.shape, x.entry.convert(outs[0].dtype)) for x in arrays)
                return sums.dot(left, right, params["dimension_numbers"])
            case ["scatter"] if params.get("update_jaxpr") is None and is_constant(args[1]):
                return self._scatter(eqn, args, None)
            case ["scatter", ("add" | "sub") as op] if is_constant(args[1]):
                return self._scatter(eqn, args, op)
        return None

    def _with_empty_results(self, eqn: JaxprEqn, args: list[Value]) -> Any:
        if eqn.primitive.name == "split":
            return self._static_move(eqn, [self.array_of(args[0])])
        empty = [np.empty(getattr(var.aval, "shape", ()), object) for var in eqn.outvars]
        return None if eqn.primitive.multiple_results else empty[0]

    def _static_move(self, eqn: JaxprEqn, arrays: list[Array]) -> Any:
        name, params, first = eqn.primitive.name, eqn.params, arrays[0]
        shape = getattr(eqn.outvars[0].aval, "shape", ())
        keeps_order = (name in _RESHAPES and params.get("dimensions") is None) or name == "squeeze"
        if keeps_order and math.prod(shape) == first.size:
            return first.reshaped(shape)
        if name in _OF_ONE:
            return first.moved(lambda entries: static_move(name, params, [entries], shape))

        def array(addresses: np.ndarray) -> Value:
            if not addresses.size:
                return np.empty(addresses.shape, object)
            return at_addresses(self.graph, np.asarray(addresses))

        return jax.tree.map(array, static_move(name, params, [x.addresses for x in arrays], shape))

    def _indexed_move(self, eqn: JaxprEqn, args: list[Value]) -> Array | None:
        """A gather, a dynamic slice or the like, if its indices are constants."""
        count = DATA_OPERANDS[eqn.primitive.name]
        if not all(map(is_constant, args[count:])):
            return None
        if (key := key_of(eqn, args[count:])) not in self._positions:
            indices = numbers_in(eqn.invars[count:], args[count:])
            self._positions[key] = moved_positions(eqn, *indices)
        positions, data = self._positions[key], [*map(self.array_of, args[:count])]
        if count == 1 and positions.max() < data[0].size:
            return data[0].moved(lambda entries: entries.ravel()[positions])
        fill = self.graph.constant(eqn.params.get("fill_value") or 0, data[0].entry.dtype)
        sources = [*(array.addresses for array in data), self.graph.addresses_of(fill)]
        return at_addresses(self.graph, np.concatenate(sources, axis=None)[positions])

    def _scatter(self, eqn: JaxprEqn, args: list[Value], op: str | None) -> Array:
        """The operand with its entries replaced by the updates, or combined with their sums."""
        if (key := key_of(eqn, args[1:2])) not in self._positions:
            self._positions[key] = scatter_targets(eqn, *numbers_in(eqn.invars[1:2], args[1:2]))
        targets, (operand, updates) = self._positions[key], map(self.array_of, args[::2])
        if op:
            totals = sums.segment_sums(updates, targets, operand.size).reshaped(operand.shape)
            return Array(operand.shape, operand.entry.apply(op, totals.entry))
        addresses = operand.addresses.flatten()
        addresses[targets[targets >= 0]] = updates.addresses[targets >= 0]
        return at_addresses(self.graph, addresses.reshape(operand.shape))
