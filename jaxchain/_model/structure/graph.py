"""A field as a graph of scalar operations, in which its structure can be read.

It is the back ends' graph, with two more operations:

    function   an elementwise primitive, such as exp or max, whose name is the node's `detail`
    opaque     a result of anything that the translator lacks, which may be any function of `args`;
               its `detail` is the primitive's name, and a number that sets it apart

Nodes that depend only on the parameters are `invariant`. Large arrays are read more coarsely: see
large.py.
"""

import functools
import math
import operator
from collections import ChainMap, UserDict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its parts are imported on first use.
from jax import lax
from jax.extend.core import JaxprEqn

from jaxchain._backends.ir.arrays import flat_nodes, inputs, map_nodes
from jaxchain._backends.ir.elementwise import Rule
from jaxchain._backends.ir.graph import FLOAT64, Graph, Node, Untranslatable, dependencies
from jaxchain._backends.ir.loops.choice import MOVES
from jaxchain._backends.ir.loops.graph import distinct_part
from jaxchain._backends.ir.tables import TableRules, Value, is_constant, is_long, is_table, nodes_of
from jaxchain._backends.ir.translate import Translator
from jaxchain._model.field import Field
from jaxchain._util.cache import cached
from jaxchain._util.jit import on_host

from . import large
from .changes import combined_rates

_MAX_UNROLLED_POWER = 16

# NumPy's name for each function that is kept whole.
_IN_NUMPY = {
    **{name: name for name in ("exp", "exp2", "expm1", "log", "log1p", "cbrt", "sign")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "max": "maximum",
    "min": "minimum",
    "pow": "power",
    "rem": "fmod",
}
_IN_SCIPY = {"erf": "erf", "erfc": "erfc", "lgamma": "gammaln", "logistic": "expit"}

_OPERATORS: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "lt", "le", "eq", "ne")},
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "fabs": abs,
}
_LINEAR_ALGEBRA = frozenset(
    {"cholesky", "custom_linear_solve", "lu", "lu_pivots_to_permutation", "triangular_solve"}
)
_POLYNOMIAL = frozenset({"add", "dot_general", "mul", "neg", "reduce_sum", "square", "sub"})
_ENTIRE = _POLYNOMIAL | MOVES | {"cos", "sin"}
_LARGE = "large "  # Before the name of a primitive that is opaque only for its size.
_SAME_NAME = frozenset({"sqrt", "floor", "ceil", "rint"})


@dataclass(frozen=True, eq=False)
class FieldGraph:
    """The nodes of a field's arguments, and of its value `rhs`."""

    time: Node
    state: list[Node]
    params: dict[Node, int]  # With the place of each among the parameters.
    rhs: list[Node]

    @functools.cached_property
    def nodes(self) -> list[Node]:
        """All that `rhs` depends on, in topological order."""
        return dependencies(self.rhs)

    @functools.cached_property
    def arguments(self) -> dict[Node, int]:
        """For each node, a bit for each component that it reads, and above those one for time."""
        found = {node: 1 << place for place, node in enumerate([*self.state, self.time])}
        for node in self.nodes:
            if node not in found:
                found[node] = functools.reduce(operator.or_, map(found.__getitem__, node.args), 0)
        return found

    def components_read(self, node: Node) -> np.ndarray:
        """A mask of the components on which a node depends."""
        count = len(self.state)
        octets = np.frombuffer(self.arguments[node].to_bytes(count // 8 + 1, "little"), np.uint8)
        return np.unpackbits(octets, count=count, bitorder="little") > 0

    def reads_state(self, node: Node) -> bool:
        return self.arguments[node] % (1 << len(self.state)) != 0

    def at_params(self, outputs: Iterable[Node], params: Any) -> list[Any]:
        """The values of invariant nodes, for parameters (..., parameter) in NumPy or JAX."""
        xp = jnp if isinstance(params, jax.Array) else np
        return evaluate(outputs, self.given(None, (), params), xp)

    def given(self, t: Any, state: Iterable[Any], params: Any) -> Mapping[Node, Any]:
        """The values of the inputs, for `evaluate`. The parameters are (..., parameter)."""
        own = dict(zip([self.time, *self.state], [t, *state], strict=False))
        return ChainMap(own, _Columns(self.params, params))


class _Columns(UserDict[Node, Any]):
    """The parameters' values, each taken from its place only if it is asked for."""

    def __init__(self, places: dict[Node, int], params: Any) -> None:
        self.data, self._params = places, params

    def __getitem__(self, node: Node) -> Any:
        return self._params[..., self.data[node]]


class _Reader(Translator):
    """A translator that keeps functions whole, and refuses nothing."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self._tables = TableRules(graph, lambda s: is_long(s) or math.prod(s) > large.MOST_DENSE)

    def _primitive(self, eqn: JaxprEqn, args: list[Value]) -> Any:
        name, outs = eqn.primitive.name, [var.aval for var in eqn.outvars]
        if any(map(large.is_condensed, args)):
            found = _opaque(self.graph, _LARGE + name, _nodes_read(args), outs)
            return found if eqn.primitive.multiple_results else found[0]
        if name == "dot_general" and (product := large.constant_product(eqn, args)) is not None:
            return product
        is_arithmetic = name in _POLYNOMIAL or self._rule(eqn)
        # A table is a long row, of which only a few entries are computed.
        is_matrix = any(len(arg.shape) > 1 for arg in args)
        is_large = is_matrix and large.entries_in(eqn) > large.MOST_ENTRIES
        if not (is_arithmetic and is_large) or all(map(is_constant, args)):
            return super()._primitive(eqn, args)
        return _opaque(self.graph, _LARGE + name, _nodes_read(args), outs)[0]

    def _rule(self, eqn: JaxprEqn) -> Rule | None:
        name = eqn.primitive.name
        result: Any = eqn.outvars[0].aval
        if (name in _IN_NUMPY or name in _IN_SCIPY) and result.dtype.kind == "f":
            return functools.partial(_function, name)
        if name == "log2":  # A primitive only in newer versions of JAX.
            return lambda x: _function("log", x) / math.log(2)
        return super()._rule(eqn)

    def _equation(self, eqn: JaxprEqn, args: list[Value]) -> Any:
        try:
            if eqn.primitive.name in ("cond", "scan") and any(map(large.is_condensed, args)):
                raise Untranslatable("a large array, entry by entry")
            return super()._equation(eqn, args)
        except Untranslatable:
            outs = [var.aval for var in eqn.outvars]
            opaque = _opaque(self.graph, eqn.primitive.name, _nodes_read(args), outs)
            return opaque if eqn.primitive.multiple_results else opaque[0]


def _nodes_read(args: list[Value]) -> list[Node]:
    return flat_nodes([distinct_part(nodes_of(arg)) for arg in args if not is_table(arg)])


def _function(name: str, *args: Node) -> Node:
    first, last = args[0], args[-1]
    is_whole = last.op == "constant" and float(last.detail).is_integer()
    if name == "pow" and is_whole and 0 < last.detail <= _MAX_UNROLLED_POWER:
        half = _function(name, first, last.coerce(last.detail // 2)) if last.detail > 1 else None
        square = first.coerce(1) if half is None else half * half
        return square * first if last.detail % 2 else square
    return first.graph.node("function", first.dtype, args, name)


def _opaque(graph: Graph, name: str, args: list[Node], results: list[Any]) -> list[np.ndarray]:
    """Arrays of new nodes with the shapes of `results`, each of which depends on all of `args`."""
    read = tuple(dict.fromkeys(node for node in args if node.op != "constant"))
    source = graph.node("opaque", FLOAT64, read, (name, len(graph.nodes)))

    def array(result: Any) -> np.ndarray:
        is_number = isinstance(result.dtype, np.dtype) and result.dtype.kind in "fiub"
        dtype = result.dtype if is_number else FLOAT64
        shape = result.shape if result.size <= large.MOST_ENTRIES else ()
        nodes = map_nodes(
            lambda _: graph.node("opaque", dtype, (source,), (name, len(graph.nodes))),
            np.empty(shape, object),
        )
        return np.broadcast_to(nodes, result.shape)

    return [array(result) for result in results]


@cached
def graph_of(field: Field) -> FieldGraph:
    """The field's graph, with any jumps and noise as in `changes.py`. That of a field too large
    to translate is opaque as a whole."""
    layout = field.layout
    time = jax.ShapeDtypeStruct((), np.float64)
    state = jax.ShapeDtypeStruct((layout.dimension,), field.dtype)
    params = [jax.ShapeDtypeStruct(shape, field.dtype) for _, shape in layout.param_shapes]

    def arguments(graph: Graph) -> tuple[Any, ...]:
        def parameter(spec: jax.ShapeDtypeStruct) -> np.ndarray:
            if spec.size <= large.MOST_ENTRIES:
                return inputs(graph, spec, invariant=True)
            return _opaque(graph, _LARGE + "name", [], [spec])[0]

        return *inputs(graph, (time, state)), [*map(parameter, params)]

    def translated(function: Field) -> np.ndarray:
        # The caller may be inside a trace of its own.
        with on_host(), jax.core.eval_context():
            return _Reader(graph).call(function, (time, state, params), (t, y, p))

    def opaque(function: Field) -> np.ndarray:
        read = [*[t.item()] * function.time_dependent, *y, *_nodes_read(p)]
        return _opaque(graph, "field", read, [jax.ShapeDtypeStruct(function.shape, field.dtype)])[0]

    def unknown() -> Node:
        node = graph.node("opaque", field.dtype, (), (_LARGE + "name", len(graph.nodes)))
        node.invariant = False
        return node

    t, y, p = arguments(graph := Graph())
    try:
        rhs = combined_rates(field, translated, t.item(), list(y), flat_nodes(p), unknown)
    except (Untranslatable, TypeError):  # TypeError: a value that NumPy has no type for.
        t, y, p = arguments(graph := Graph())
        rhs = combined_rates(field, opaque, t.item(), list(y), flat_nodes(p), unknown)
    places = {node: place for place, node in enumerate(flat_nodes(p)) if node.op == "input"}
    return FieldGraph(t.item(), list(y), places, rhs)


def is_computable(node: Node) -> bool:
    """Whether `evaluate` can compute this node from its arguments."""
    others = (
        "constant",
        "convert",
        "div",
        "function",
        "input",
        "linear",
        "lookup",
        "lshr",
        "rem",
        "round",
        "select",
    )
    return node.op in _OPERATORS or node.op in _SAME_NAME or node.op in others


def is_smooth(node: Node) -> bool:
    """Whether an opaque node is the result of linear algebra, which hides no switch."""
    return node.detail[0] in _LINEAR_ALGEBRA or is_regular(node)


def is_regular(node: Node) -> bool:
    """Whether it is an opaque node that has all its derivatives everywhere, as a product has."""
    name = node.detail[0] if node.op == "opaque" else ""
    return name.startswith(_LARGE) and name.removeprefix(_LARGE) in _ENTIRE


def evaluate(outputs: Iterable[Node], given: Mapping[Node, Any], xp: Any = np) -> list[Any]:
    """The values of nodes from those `given`, with NumPy or with jax.numpy as `xp`.

    A node that is not computable is NaN.
    """
    outputs, values = list(outputs), dict[Node, Any]()
    with np.errstate(all="ignore"):
        for node in dependencies(outputs, lambda node: node in given or not is_computable(node)):
            if node in given:
                values[node] = given[node]
            else:
                known = is_computable(node)
                args = [values[arg] for arg in node.args] if known else []
                values[node] = apply(node, args, xp) if known else np.float64(np.nan)
    return [values[node] for node in outputs]


def apply(node: Node, args: list[Any], xp: Any) -> Any:
    """The value of a computable node, from those of its arguments."""
    match node.op:
        case "constant":
            return node.detail
        case "convert":
            return xp.asarray(args[0]).astype(node.dtype)
        case "div" if node.dtype.kind == "f":
            return args[0] / args[1]
        case "div":
            return (args[0] - xp.fmod(*args)) // args[1] if xp is np else lax.div(*args)
        case "rem":
            return xp.fmod(*args)
        case "lshr":
            unsigned = xp.asarray(args[0]).astype(f"u{node.dtype.itemsize}")
            return (unsigned >> int(args[1])).astype(node.dtype)
        case "linear":
            return xp.stack(xp.broadcast_arrays(*args), -1) @ np.array(node.detail, node.dtype)
        case "lookup":
            index = xp.asarray(args[0]).astype(np.int32)
            return xp.take(node.detail.values, index, mode="clip")
        case "round":
            return xp.trunc(args[0] + np.copysign(0.5, args[0])) if xp is np else lax.round(*args)
        case "select":
            return xp.where(*args)
        case "function" if node.detail in _IN_NUMPY:
            return getattr(xp, _IN_NUMPY[node.detail])(*args)
        case "function" if xp is np:
            return getattr(scipy.special, _IN_SCIPY[node.detail])(*args)
        case "function":
            return getattr(lax, node.detail)(*args)
    if node.op in ("and", "or", "xor"):
        args = [xp.asarray(arg).astype(node.dtype) for arg in args]
    return getattr(xp, node.op)(*args) if node.op in _SAME_NAME else _OPERATORS[node.op](*args)
