"""A field as a graph of scalar operations, in which its structure can be read.

It is the back ends' graph, with two more operations:

    function   an elementwise primitive, such as exp or max, whose name is the node's `detail`
    opaque     a result of anything that the translator lacks, which may be any function of `args`;
               its `detail` is the primitive's name, and a number that sets it apart

Nodes that depend only on the parameters are `invariant`.
"""

import functools
import math
import operator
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
from jaxchain._backends.ir.tables import Value, is_table, nodes_of
from jaxchain._backends.ir.translate import Translator
from jaxchain._model.field import Field
from jaxchain._util.cache import cached
from jaxchain._util.jit import on_host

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
_SAME_NAME = frozenset({"sqrt", "floor", "ceil", "rint"})


@dataclass(frozen=True, eq=False)
class FieldGraph:
    """The nodes of a field's arguments, and of its value `rhs`."""

    time: Node
    state: list[Node]
    params: list[Node]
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
        bits = self.arguments[node]
        return np.array([bool(bits >> place & 1) for place in range(len(self.state))])

    def reads_state(self, node: Node) -> bool:
        return self.arguments[node] % (1 << len(self.state)) != 0

    def at_params(self, outputs: Iterable[Node], params: Any) -> list[Any]:
        """The values of invariant nodes, for parameters (..., parameter) in NumPy or JAX."""
        given = {node: params[..., place] for place, node in enumerate(self.params)}
        return evaluate(outputs, given, jnp if isinstance(params, jax.Array) else np)


class _Reader(Translator):
    """A translator that keeps functions whole, and refuses nothing."""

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
            return super()._equation(eqn, args)
        except Untranslatable:
            read = flat_nodes([nodes_of(arg) for arg in args if not is_table(arg)])
            opaque = _opaque(self.graph, eqn.primitive.name, read, [v.aval for v in eqn.outvars])
            return opaque if eqn.primitive.multiple_results else opaque[0]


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
        return map_nodes(
            lambda _: graph.node("opaque", dtype, (source,), (name, len(graph.nodes))),
            np.empty(result.shape, object),
        )

    return [array(result) for result in results]


@cached
def graph_of(field: Field) -> FieldGraph:
    """The field's graph. That of a field too large to translate is opaque as a whole."""
    layout = field.layout
    specs = (
        jax.ShapeDtypeStruct((), np.float64),
        jax.ShapeDtypeStruct((layout.dimension,), field.dtype),
        jax.ShapeDtypeStruct((layout.parameter_count,), field.dtype),
    )

    def arguments(graph: Graph) -> tuple[np.ndarray, ...]:
        return *inputs(graph, specs[:2]), inputs(graph, specs[2], invariant=True)

    t, y, p = arguments(graph := Graph())
    try:
        # The caller may be inside a trace of its own.
        with on_host(), jax.core.eval_context():
            rhs = _Reader(graph).call(field, specs, (t, y, p))
    except (Untranslatable, TypeError):  # TypeError: a value that NumPy has no type for.
        t, y, p = arguments(graph := Graph())
        [rhs] = _opaque(graph, "field", [*[t.item()] * field.time_dependent, *y, *p], [specs[1]])
    return FieldGraph(t.item(), list(y), list(p), list(rhs.flat))


def is_computable(node: Node) -> bool:
    """Whether `evaluate` can compute this node from its arguments."""
    others = (
        "constant",
        "convert",
        "div",
        "function",
        "input",
        "lookup",
        "lshr",
        "rem",
        "round",
        "select",
    )
    return node.op in _OPERATORS or node.op in _SAME_NAME or node.op in others


def is_smooth(node: Node) -> bool:
    """Whether an opaque node is the result of linear algebra, which hides no switch."""
    return node.detail[0] in _LINEAR_ALGEBRA


def evaluate(outputs: Iterable[Node], given: Mapping[Node, Any], xp: Any = np) -> list[Any]:
    """The values of nodes from those `given`, with NumPy or with jax.numpy as `xp`.

    A node that is not computable is NaN.
    """
    outputs, values = list(outputs), dict(given)
    with np.errstate(all="ignore"):
        for node in dependencies(outputs, lambda node: node in given or not is_computable(node)):
            if node not in values:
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
