"""JAX's array primitives on object arrays of nodes: data movement, reductions and products."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxchain._util.pytrees import PyTree

from .elementwise import maximum, minimum
from .graph import Graph, Node, Untranslatable

Combine = Callable[[Node, Node], Node]

REDUCTIONS: dict[str, Combine] = {
    "sum": operator.add,
    "add": operator.add,
    "sub": operator.sub,
    "prod": operator.mul,
    "mul": operator.mul,
    "max": maximum,
    "min": minimum,
    "and": operator.and_,
    "or": operator.or_,
}
# Terms that are reduced in sequence. More give more multiply-adds, but a longer dependency chain.
_SEQUENTIAL_TERMS = 8
# The longest axis of an array that is held as nodes where it need not be (see tables.py). A
# variable index into nodes costs a select for each, so a longer array of them is left to XLA.
MAX_SHORT = 256

# Primitives that move data by index, and how many of their leading operands are the data.
DATA_OPERANDS = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2, "pad": 2, "tile": 1}


def map_nodes(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """`function` of each element of the broadcast `arrays`, as an object array."""
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def constants(graph: Graph, values: Any, dtype: np.dtype) -> np.ndarray:
    """An array of constant nodes with these values."""
    return map_nodes(lambda value: graph.constant(value, dtype), np.asarray(values))


def inputs(graph: Graph, spec: PyTree, *, invariant: bool = False) -> PyTree:
    """A pytree of new inputs, with the shapes and types of `spec`, in consecutive slots."""

    def array(leaf: jax.ShapeDtypeStruct) -> np.ndarray:
        return map_nodes(
            lambda _: graph.input(leaf.dtype, invariant=invariant), np.empty(leaf.shape, object)
        )

    return jax.tree.map(array, spec)


def flat_nodes(tree: PyTree) -> list[Node]:
    """The nodes of a pytree of arrays, leaf by leaf."""
    return [node for leaf in jax.tree.leaves(tree) for node in leaf.flat]


def all_constant(array: np.ndarray) -> bool:
    return all(node.op == "constant" for node in array.flat)


def values_of(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The numbers in an array of constant nodes."""
    return np.array([node.detail for node in array.flat], dtype).reshape(array.shape)


class ArrayRules:
    """Translates the primitives that are not elementwise.

    Moving data costs no operation: it only rearranges an array of nodes.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        # A Runge-Kutta step meets each equation of a model once a stage.
        self._index_maps: dict[tuple[JaxprEqn, bytes], np.ndarray] = {}

    def apply(self, eqn: JaxprEqn, args: list[np.ndarray]) -> Any:
        """The equation's result (a list if it has several), or None if it has no rule here."""
        name, params = eqn.primitive.name, eqn.params
        out: Any = eqn.outvars[0].aval
        match name.replace("-", "_").split("_"):
            case ["reduce", kind] if kind in REDUCTIONS:
                lines = _merge_axes(args[0], params["axes"])
                if lines.shape[-1] == 0:
                    return constants(
                        self.graph, np.full(out.shape, identity_of(kind, out.dtype)), out.dtype
                    )
                return _along_last(lambda line: _pairwise(REDUCTIONS[kind], line), lines)
            case ["cumsum" | "cumprod" | "cummax" | "cummin"]:
                return _cumulative(REDUCTIONS[name[3:]], args[0], params["axis"], params["reverse"])
            case ["argmax" | "argmin"]:
                is_better = operator.gt if name == "argmax" else operator.lt
                lines = _merge_axes(args[0], params["axes"])
                return _along_last(lambda line: _arg_extremum(is_better, line, out.dtype), lines)
            case ["dot", "general"]:
                left, right = (map_nodes(lambda node: node.convert(out.dtype), arg) for arg in args)
                zero = self.graph.constant(0, out.dtype)
                return _dot(left, right, params["dimension_numbers"], zero).reshape(out.shape)
            case ["empty" | "empty2"]:  # What a branch saves for another branch's derivative.
                return constants(self.graph, np.zeros(out.shape), out.dtype)
            case ["iota"]:
                return constants(self.graph, np.indices(out.shape)[params["dimension"]], out.dtype)
            case ["scatter"] if params.get("update_jaxpr") is None:
                return self._scatter(eqn, args, lambda old, new: new)
            case ["scatter", kind] if kind in REDUCTIONS:
                return self._scatter(eqn, args, REDUCTIONS[kind])
        if name in DATA_OPERANDS:
            return self._indexed_move(eqn, args)
        return static_move(name, params, args, getattr(out, "shape", ()))

    def _index_map(
        self, eqn: JaxprEqn, args: list[np.ndarray], indices: slice, run: Callable[..., Any]
    ) -> np.ndarray:
        """The integer array that `run` makes of the constant operands `args[indices]`, cached."""
        if not all(map(all_constant, args[indices])):
            raise Untranslatable(
                f"the primitive '{eqn.primitive.name}' with an index that is not a constant"
            )
        avals: list[Any] = [var.aval for var in eqn.invars[indices]]
        values = [values_of(a, aval.dtype) for a, aval in zip(args[indices], avals, strict=True)]
        key = (eqn, b"".join(value.tobytes() for value in values))
        if key not in self._index_maps:
            self._index_maps[key] = np.asarray(run(*values)).astype(int)
        return self._index_maps[key]

    def _indexed_move(self, eqn: JaxprEqn, args: list[np.ndarray]) -> np.ndarray:
        """The result of a gather, a dynamic slice or the like. If one index is a variable, that is
        a chain of selects among the results for all its values."""
        count = DATA_OPERANDS[eqn.primitive.name]
        unknown = {node for arg in args[count:] for node in arg.flat if node.op != "constant"}
        length = max(args[0].shape, default=0)
        if len(unknown) != 1 or length > MAX_SHORT:
            return self._constant_index_move(eqn, args)
        [index] = unknown

        def at_index(value: int) -> np.ndarray:
            known = index.coerce(value)
            indices = [map_nodes(lambda n: known if n is index else n, arg) for arg in args[count:]]
            return np.asarray(self._constant_index_move(eqn, args[:count] + indices), dtype=object)

        first = -1 if index.dtype.kind == "i" else 0
        result = at_index(first)
        for value in range(first + 1, min(length, np.iinfo(index.dtype).max) + 1):
            result = map_nodes((index >= value).select, at_index(value), result)
        return result

    def _constant_index_move(self, eqn: JaxprEqn, args: list[np.ndarray]) -> np.ndarray:
        """The result of a move with constant indices."""
        count = DATA_OPERANDS[eqn.primitive.name]
        sources = flat_nodes(args[:count])
        if "fill_value" in eqn.params:
            out: Any = eqn.outvars[0].aval
            sources.append(self.graph.constant(eqn.params["fill_value"] or 0, out.dtype))
        run = partial(moved_positions, eqn)
        return np.array(sources, dtype=object)[self._index_map(eqn, args, slice(count, None), run)]

    def _scatter(self, eqn: JaxprEqn, args: list[np.ndarray], combine: Combine) -> np.ndarray:
        """The operand with each update combined into its position. The indices are constants."""
        operand, _, updates = args
        result = operand.flatten()
        positions = self._index_map(eqn, args, slice(1, 2), partial(scatter_targets, eqn))
        for position, update in zip(positions.flat, updates.flat, strict=True):
            if position >= 0:
                result[position] = combine(result[position], update)
        return result.reshape(operand.shape)


def moved_positions(eqn: JaxprEqn, *indices: np.ndarray) -> np.ndarray:
    """Where each entry of a gather or the like comes from, among its data joined end to end, and
    then its fill value. XLA runs the primitive on the positions, which shows that."""
    positions, count, params = [], 0, dict(eqn.params)
    for var in eqn.invars[: DATA_OPERANDS[eqn.primitive.name]]:
        data: Any = var.aval
        positions.append(np.arange(count, count := count + data.size).reshape(data.shape))
    if "fill_value" in params:
        params["fill_value"] = count
    return np.asarray(eqn.primitive.bind(*positions, *indices, **params), int)


def scatter_targets(eqn: JaxprEqn, indices: np.ndarray) -> np.ndarray:
    """The position in a scatter's operand to which each update goes, or -1 if it is dropped."""
    operand, _, updates = (getattr(var.aval, "shape", ()) for var in eqn.invars)

    def scatter(values: Any) -> Any:
        layout, mode = eqn.params["dimension_numbers"], eqn.params["mode"]
        return lax.scatter_add(np.zeros(operand), indices, values, layout, mode=mode)

    # The transpose of a scatter reads those places.
    positions = np.arange(1.0, math.prod(operand) + 1).reshape(operand)
    found = jax.jit(lambda: jax.vjp(scatter, np.zeros(updates))[1](positions)[0])()
    return np.asarray(found).astype(int) - 1


def identity_of(kind: str, dtype: np.dtype) -> Any:
    """The value with which a reduction starts."""
    if kind in ("max", "min") and dtype.kind in "iu":
        return np.iinfo(dtype).min if kind == "max" else np.iinfo(dtype).max
    if kind in ("max", "min") and dtype.kind == "f":
        return -np.inf if kind == "max" else np.inf
    return ~dtype.type(0) if kind in ("and", "min") else int(kind == "prod")


def static_move(name: str, params: dict[str, Any], args: list[np.ndarray], shape: Any) -> Any:
    """The result of a primitive that rearranges data without index operands. None for any other."""
    match name:
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], args[0].shape, strict=True))
            lifted = args[0].reshape([sizes.get(axis, 1) for axis in range(len(shape))])
            return np.broadcast_to(lifted, shape)
        case "concatenate":
            return np.concatenate(args, params["dimension"])
        case "reshape":
            order = params["dimensions"]
            return (args[0] if order is None else args[0].transpose(order)).reshape(shape)
        case "rev":
            return np.flip(args[0], params["dimensions"])
        case "slice":
            strides = params["strides"] or [1] * args[0].ndim
            bounds = map(slice, params["start_indices"], params["limit_indices"], strides)
            return args[0][tuple(bounds)]
        case "split":
            return np.split(args[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        case "squeeze":
            return args[0].reshape(shape)
        case "stack":
            return np.stack(args, params["axis"])
        case "transpose":
            return args[0].transpose(params["permutation"])
        case "unstack":
            return list(np.moveaxis(args[0], params["axis"], 0))
    return None


def _merge_axes(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """`array` with `axes` merged into one last axis."""
    kept = [axis for axis in range(array.ndim) if axis not in axes]
    length = int(np.prod([array.shape[axis] for axis in axes]))
    return array.transpose([*kept, *axes]).reshape([*(array.shape[a] for a in kept), length])


def _along_last(function: Callable[[list[Node]], Node], lines: np.ndarray) -> np.ndarray:
    """Reduces the last axis with `function`."""
    result = np.empty(lines.shape[:-1], dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = function(list(lines[index]))
    return result


def _pairwise(combine: Combine, line: list[Node], sequential: int = _SEQUENTIAL_TERMS) -> Node:
    """Pairwise reduction of `line`, down to runs of `sequential` terms.

    Terms in sequence let multiply-adds fuse, and the halves of a long line can overlap in time.
    """
    if len(line) <= sequential:
        return reduce(combine, line)
    middle = len(line) // 2
    return combine(
        _pairwise(combine, line[:middle], sequential), _pairwise(combine, line[middle:], sequential)
    )


def _cumulative(combine: Combine, array: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    result = array.copy()
    lines = np.moveaxis(result, axis, -1)[..., :: -1 if reverse else 1]
    for index in np.ndindex(lines.shape[:-1]):
        lines[index] = list(itertools.accumulate(lines[index], combine))
    return result


def _arg_extremum(is_better: Combine, line: list[Node], dtype: np.dtype) -> Node:
    """The index of the first best node, or of the first NaN, as in `jnp.argmax`."""
    best, position = line[0], line[0].graph.constant(0, dtype)
    for index, node in enumerate(line[1:], 1):
        better = is_better(node, best) | (node.ne(node) & best.eq(best))
        best, position = better.select(node, best), better.select(index, position)
    return position


def _dot(left: np.ndarray, right: np.ndarray, dimensions: Any, zero: Node) -> np.ndarray:
    """`lax.dot_general`, with the shape (batch, free axes of left, free axes of right)."""

    def as_matrices(array: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([array.shape[a] for a in axes])) for axes in (batch, free, summed)]
        return array.transpose([*batch, *free, *summed]).reshape(sizes)

    (left_summed, right_summed), (left_batch, right_batch) = dimensions
    rows = as_matrices(left, left_summed, left_batch)
    columns = as_matrices(right, right_summed, right_batch)
    result = np.empty((*rows.shape[:2], columns.shape[1]), dtype=object)
    for batch, i, j in np.ndindex(result.shape):
        result[batch, i, j] = _inner_product(rows[batch, i], columns[batch, j], zero)
    return result


def _inner_product(row: np.ndarray, column: np.ndarray, zero: Node) -> Node:
    """The sum of `row * column`, with its zero terms kept.

    A matrix's zeros cannot be skipped, since they turn NaN and infinity into NaN. Summed pairwise,
    though, a run of them is a common subexpression of every row, and is computed once.
    """
    zeros = sum(a.is_constant(0) or b.is_constant(0) for a, b in zip(row, column, strict=True))
    products = [a * b for a, b in zip(row, column, strict=True)] or [zero]
    is_sparse = 2 * zeros > len(products)
    return _pairwise(operator.add, products, 2 if is_sparse else _SEQUENTIAL_TERMS)
