"""Tables: arrays that are read at a computed index, and are too long to hold as nodes.

`jnp.interp` reads a few dozen entries of its table, however long that is. So a long constant array
stays in memory, and an entry that is read becomes a "lookup". What is computed entry by entry from
such arrays, as `scale * rainfall` is, is computed only for the entries that are read.
"""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from .arrays import MAX_SHORT, all_constant, constants, map_nodes, static_move, values_of
from .elementwise import Rule, maximum, minimum
from .graph import BOOL, Graph, Node, Untranslatable

_INDEX = np.dtype(np.int32)
_MAX_SELECTED = 4  # Among so few constants, selects are quicker than a lookup.
_READS = frozenset({"dynamic_slice", "gather"})
_MOVES = frozenset(
    {"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "transpose"}
)


@dataclass(frozen=True)
class Table:
    """The constant memory that a "lookup" reads. Tables with the same contents are equal."""

    name: str
    values: np.ndarray = field(compare=False, repr=False)

    @staticmethod
    def of(values: np.ndarray) -> Table:
        flat = np.ascontiguousarray(values.ravel(), np.uint8 if values.dtype == BOOL else None)
        return Table(f"table.{flat.dtype}.{hashlib.sha256(flat.data).hexdigest()[:32]}", flat)


class LongArray:
    """An array whose nodes are made only when they are asked for.

    `at` gives the entry at a position in the flattened array, and `nodes` gives them all. `values`
    holds the numbers if the array is constant.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        at: Callable[[Node], Node],
        nodes: Callable[[], np.ndarray],
        values: np.ndarray | None = None,
    ) -> None:
        self.shape, self.size, self.values = shape, math.prod(shape), values
        self.at, self.nodes = functools.cache(at), functools.cache(nodes)


Value = np.ndarray | LongArray


def nodes_of(value: Value) -> np.ndarray:
    return value.nodes() if isinstance(value, LongArray) else value


def is_table(value: Value) -> bool:
    """Whether it is a long array of constants."""
    return isinstance(value, LongArray) and value.values is not None


def is_long(shape: Sequence[int]) -> bool:
    return max(shape, default=0) > MAX_SHORT


class TableRules:
    """Translates equations that read or make long arrays, and lookups in short constant ones.

    A constant stays in memory if its shape `is_kept`.
    """

    def __init__(self, graph: Graph, is_kept: Callable[[Sequence[int]], bool] = is_long) -> None:
        self._graph, self._is_kept = graph, is_kept
        # A Runge-Kutta step meets each table, and each equation, once a stage.
        self._arrays: dict[int, tuple[Any, LongArray]] = {}
        self._results: dict[Hashable, Any] = {}

    def constant(self, given: Any, dtype: np.dtype) -> Value:
        """The translator's value for a constant array of any length."""
        if not isinstance(dtype, np.dtype):  # A key of jax.random, which has no nodes.
            refuse = functools.partial(_refuse, dtype)
            return LongArray(given.shape, refuse, refuse, given)
        if not self._is_kept(np.shape(given)):
            return constants(self._graph, given, dtype)
        if id(given) not in self._arrays:  # The array is kept, so that its id is not used again.
            self._arrays[id(given)] = given, self._in_memory(np.asarray(given, dtype))
        return self._arrays[id(given)][1]

    def from_fixed_key(self, eqn: JaxprEqn, args: list[Value]) -> Any:
        """The result of an equation that draws from a constant key, or None for any other."""
        has_key = any(
            isinstance(arg, LongArray) and isinstance(arg.values, jax.Array) for arg in args
        )
        if not (has_key and all(map(is_constant, args))):
            return None
        if (key := key_of(eqn, args)) not in self._results:
            self._results[key] = self._constants(eqn, _bound(eqn, numbers_in(eqn.invars, args)))
        return self._results[key]

    def apply(
        self, eqn: JaxprEqn, args: list[Value], rule: Rule | None, on_nodes: Callable[[], Any]
    ) -> Any:
        """The equation's result, or None if it is for the rules on arrays of nodes.

        `rule` is its elementwise rule if it has one, and `on_nodes` applies those other rules.
        """
        name = eqn.primitive.name
        shapes = [getattr(var.aval, "shape", ()) for var in eqn.outvars]
        makes_long = any(map(is_long, shapes))
        makes_long |= any(map(self._is_kept, shapes)) and all(map(is_constant, args))
        reads_long = any(isinstance(arg, LongArray) for arg in args)
        if name in _READS and not makes_long:
            return self._read(eqn, args[0], [*map(nodes_of, args[1:])])
        if not (makes_long or reads_long) or "callback" in name:
            return None
        if (key := key_of(eqn, args)) not in self._results:
            self._results[key] = self._on_long_arrays(eqn, args, rule, on_nodes)
        return self._results[key]

    def _on_long_arrays(
        self, eqn: JaxprEqn, args: list[Value], rule: Rule | None, on_nodes: Callable[[], Any]
    ) -> Any:
        name, shape = eqn.primitive.name, getattr(eqn.outvars[0].aval, "shape", ())
        if all(map(is_constant, args)):
            return self._fold(eqn, args)
        if name in _READS and all(map(is_constant, args[1:])) and not _fills(eqn.params):
            indices = numbers_in(eqn.invars[1:], args[1:])
            return self._moved(np.asarray(_bound(eqn, _positions(args[:1]) + indices)), args[:1])
        if name == "sort" and len(shape) == 1:
            return self._sorted(eqn, args)
        if rule and all(arg.size == 1 or _is_long_like(arg, shape) for arg in args):
            return LongArray(shape, lambda i: rule(*(entry_at(a, i) for a in args)), on_nodes)
        if name == "broadcast_in_dim" and args[0].size == 1:
            return LongArray(shape, functools.partial(entry_at, args[0]), on_nodes)
        has_few_nodes = all(isinstance(arg, LongArray) or arg.size <= _MAX_SELECTED for arg in args)
        if name in _MOVES and has_few_nodes:
            return self._moved(static_move(name, eqn.params, _positions(args), shape), args)
        return None

    def _in_memory(self, values: np.ndarray) -> LongArray:
        graph, table = self._graph, functools.cache(lambda: Table.of(values))

        def at(position: Node) -> Node:
            if position.op == "constant":
                return graph.constant(values.flat[position.detail], values.dtype)
            return graph.node("lookup", table().values.dtype, (position,), table()).convert(
                values.dtype
            )

        return LongArray(values.shape, at, lambda: constants(graph, values, values.dtype), values)

    def _fold(self, eqn: JaxprEqn, args: list[Value]) -> Any:
        """The result of an equation on constants, which is computed once, here."""
        out: Any = eqn.outvars[0].aval
        values = numbers_in(eqn.invars, args)
        results = static_move(eqn.primitive.name, eqn.params, values, out.shape)
        return self._constants(eqn, _bound(eqn, values) if results is None else results)

    def _constants(self, eqn: JaxprEqn, results: Any) -> Any:
        outs: list[Any] = [var.aval for var in eqn.outvars]
        if not eqn.primitive.multiple_results:
            return self.constant(results, outs[0].dtype)
        return [self.constant(x, out.dtype) for x, out in zip(results, outs, strict=True)]

    def _sorted(self, eqn: JaxprEqn, args: list[Value]) -> list[Value] | None:
        """Rows sorted by constant keys, as `jnp.interp` sorts those of a periodic table."""
        if eqn.params["num_keys"] > 1 or not is_constant(args[0]):
            return None
        order = np.argsort(numbers_in(eqn.invars[:1], args[:1])[0], kind="stable")
        tables = [arg.values if isinstance(arg, LongArray) else None for arg in args]
        return [
            self._moved(order, [arg]) if values is None else self._in_memory(values[order])
            for arg, values in zip(args, tables, strict=True)
        ]

    def _moved(self, positions: np.ndarray, sources: list[Value]) -> Value:
        """The entries at these positions of the `sources`, flattened and joined end to end."""
        origins = self._in_memory(positions.astype(_INDEX))

        def at(position: Node) -> Node:
            left, result = origins.at(position), None
            for source in sources:
                if source.size and not (left < 0).is_constant(True):
                    entry = entry_at(source, _clipped(left, source.size - 1))
                    result = entry if result is None else (left < 0).select(result, entry)
                left = left - source.size
            assert result is not None
            return result

        def nodes() -> np.ndarray:
            return np.concatenate([nodes_of(source).ravel() for source in sources])[positions]

        if is_long(positions.shape):
            return LongArray(positions.shape, at, nodes)
        return map_nodes(at, constants(self._graph, _positions([origins])[0], _INDEX))

    def _read(self, eqn: JaxprEqn, data: Value, indices: list[np.ndarray]) -> np.ndarray | None:
        """The result of a dynamic slice or a gather, if its data are a table."""
        out: Any = eqn.outvars[0].aval
        if not isinstance(data, LongArray):
            is_table = data.size > _MAX_SELECTED and all_constant(data)
            if not is_table or all(map(all_constant, indices)):
                return None
            data = self._in_memory(values_of(data, out.dtype))
        if eqn.primitive.name == "gather":
            return _gather(self._graph, data, indices[0], eqn.params, out.dtype)
        return _slice(data, [index.item() for index in indices], out.shape)


def _refuse(dtype: Any, *_: Node) -> NoReturn:
    raise Untranslatable(f"values of type {dtype}")


def key_of(eqn: JaxprEqn, args: list[Value]) -> Hashable:
    return eqn, *(arg if isinstance(arg, LongArray) else tuple(arg.flat) for arg in args)


def is_constant(value: Value) -> bool:
    return is_table(value) if isinstance(value, LongArray) else all_constant(value)


def _is_long_like(value: Value, shape: tuple[int, ...]) -> bool:
    return isinstance(value, LongArray) and value.shape == shape


def _fills(params: dict[str, Any]) -> bool:
    """Whether a gather gives its `fill_value` for an index that is out of range."""
    return params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP


def _bound(eqn: JaxprEqn, values: list[Any]) -> Any:
    with jax.ensure_compile_time_eval():
        return eqn.primitive.bind(*values, **eqn.params)


def numbers_in(variables: Sequence[Any], args: list[Value]) -> list[Any]:
    """The numbers in these constant operands."""
    return [
        arg.values if isinstance(arg, LongArray) else values_of(arg, var.aval.dtype)
        for arg, var in zip(args, variables, strict=True)
    ]


def _positions(arrays: Sequence[Value]) -> list[np.ndarray]:
    """Each entry's position in the `arrays`, flattened and joined end to end."""
    firsts = np.cumsum([0, *(array.size for array in arrays)])
    return [np.arange(a.size).reshape(a.shape) + n for a, n in zip(arrays, firsts, strict=False)]


def entry_at(value: Value, position: Node) -> Node:
    """The entry at a position. That of a single number is the number, wherever it is read."""
    if isinstance(value, LongArray):
        return value.at(position)
    entry, *others = value.flat
    for place, other in enumerate(others, 1):
        entry = (position >= place).select(other, entry)
    return entry


def _clipped(index: Node, last: int) -> Node:
    """An index of any integer type, brought into the range from 0 to `last`."""
    if index.dtype.kind == "i":
        index = maximum(index, index.coerce(0))
    return minimum(index, index.coerce(min(last, np.iinfo(index.dtype).max))).convert(_INDEX)


def _slice(data: LongArray, starts: list[Node], sizes: Sequence[int]) -> np.ndarray:
    """The block of `data` with these sizes, which is moved if need be to lie within it."""
    strides = [math.prod(data.shape[axis + 1 :]) for axis in range(len(sizes))]
    first = starts[0].graph.constant(0, _INDEX)
    for start, size, length, stride in zip(starts, sizes, data.shape, strides, strict=True):
        first += _clipped(start, length - size) * stride
    offsets = np.tensordot(strides, np.indices(sizes), 1)
    return map_nodes(lambda offset: data.at(first + offset), offsets)


def _gather(
    graph: Graph, data: LongArray, indices: np.ndarray, params: dict[str, Any], dtype: np.dtype
) -> np.ndarray:
    """`lax.gather`: a `_slice` for each row of the indices."""
    layout, sizes = params["dimension_numbers"], params["slice_sizes"]
    dropped = (*layout.collapsed_slice_dims, *layout.operand_batching_dims)
    kept = [size for axis, size in enumerate(sizes) if axis not in dropped]
    result = np.empty((*indices.shape[:-1], *kept), dtype=object)
    for row in np.ndindex(indices.shape[:-1]):
        starts, inside = [graph.constant(0, _INDEX)] * len(sizes), graph.constant(True, BOOL)
        for axis, of_row in zip(
            layout.operand_batching_dims, layout.start_indices_batching_dims, strict=True
        ):
            starts[axis] = graph.constant(row[of_row], _INDEX)
        for axis, start in zip(layout.start_index_map, indices[row], strict=True):
            starts[axis] = start
            inside &= _clipped(start, data.shape[axis] - sizes[axis]).convert(start.dtype).eq(start)
        block = _slice(data, starts, sizes).reshape(kept)
        if _fills(params):
            fill = graph.constant(params["fill_value"], dtype)
            block = map_nodes(functools.partial(inside.select, if_false=fill), block)
        result[(*row, ...)] = block
    return np.moveaxis(result, range(indices.ndim - 1, result.ndim), layout.offset_dims)
