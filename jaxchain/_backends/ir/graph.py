"""A directed acyclic graph of scalar operations, with common subexpressions eliminated and
constants folded as it is built."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

BOOL, FLOAT64, INT64 = np.dtype(bool), np.dtype(np.float64), np.dtype(np.int64)

# LLVM's time grows faster than the graph does; past this size XLA gives an answer sooner.
MAX_NODES = 160_000

COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "neg": np.negative,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "fabs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
}


class Untranslatable(Exception):
    """The program has something that the translator lacks. The message names it."""


class Node:
    """One scalar of one member: the result of `op` on `args`.

    Python's operators build further nodes. `==` is identity, and `eq` compares. `number` counts
    nodes as they are made, so it is a topological order. An `invariant` node does not change while
    a member runs. Some operations have a `detail`:

        constant   its value
        input      its slot in the member's workspace
        library    a name in `library.NAMES`; the first argument says whether it is wanted
        lookup     a `Table`, of which it is the entry at its argument; any index outside the
                   table, a negative one too, gives the last entry
        argument   a number that sets this argument of a routine apart from the others
        call       a `Call`
        result     the slot in which the call leaves it
    """

    __slots__ = ("args", "detail", "dtype", "graph", "invariant", "number", "op")
    __array_ufunc__ = None  # NumPy scalars must defer to the reflected operators below.

    def __init__(
        self, graph: Graph, op: str, dtype: np.dtype, args: tuple[Node, ...], detail: Any
    ) -> None:
        self.graph, self.op, self.dtype, self.args, self.detail = graph, op, dtype, args, detail
        self.number: int = len(graph.nodes)
        self.invariant: bool = all(arg.invariant for arg in args)

    def is_constant(self, value: float) -> bool:
        return self.op == "constant" and bool(self.detail == value)

    def coerce(self, value: Operand) -> Node:
        """`value` as a node: a number becomes a constant of this node's type."""
        return value if isinstance(value, Node) else self.graph.constant(value, self.dtype)

    def apply(self, op: str, *others: Operand) -> Node:
        return self.graph.apply(op, self, *map(self.coerce, others))

    def select(self, if_true: Operand, if_false: Operand) -> Node:
        """`if_true if self else if_false`. At least one of the two is a node."""
        typed = if_true if isinstance(if_true, Node) else if_false
        assert isinstance(typed, Node)
        yes, no = typed.coerce(if_true), typed.coerce(if_false)
        if yes is no:
            return yes
        if self.op == "constant":
            return yes if self.detail else no
        return self.graph.node("select", yes.dtype, (self, yes, no))

    def convert(self, dtype: DTypeLike) -> Node:
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.ne(0)
        if self.op == "constant" and (dtype.kind == "f" or self.dtype.kind != "f"):
            return self.graph.constant(self.detail.astype(dtype), dtype)
        return self.graph.node("convert", dtype, (self,))

    def bitcast(self, dtype: np.dtype) -> Node:
        return self.graph.node("bitcast", dtype, (self,))

    def eq(self, other: Operand) -> Node:
        return self.apply("eq", other)

    def ne(self, other: Operand) -> Node:
        return self.apply("ne", other)

    def __add__(self, other: Operand) -> Node:
        return self.apply("add", other)

    def __sub__(self, other: Operand) -> Node:
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> Node:
        return self.coerce(other) - self

    def __mul__(self, other: Operand) -> Node:
        return self.apply("mul", other)

    def __truediv__(self, other: Operand) -> Node:
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> Node:
        return self.coerce(other) / self

    def __neg__(self) -> Node:
        return self.apply("neg") if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> Node:
        return self.apply("fabs") if self.dtype.kind == "f" else (self < 0).select(-self, self)

    def __lt__(self, other: Operand) -> Node:
        return self.apply("lt", other)

    def __le__(self, other: Operand) -> Node:
        return self.apply("le", other)

    def __gt__(self, other: Operand) -> Node:
        return self.coerce(other) < self

    def __ge__(self, other: Operand) -> Node:
        return self.coerce(other) <= self

    def __and__(self, other: Operand) -> Node:
        return self.apply("and", other)

    def __or__(self, other: Operand) -> Node:
        return self.apply("or", other)

    def __xor__(self, other: Operand) -> Node:
        return self.apply("xor", other)

    def __invert__(self) -> Node:
        return self.apply("xor", ~self.dtype.type(0))

    __radd__, __rmul__ = __add__, __mul__


Operand = Node | float


class ElementaryFunction(NamedTuple):
    """The arguments and partial derivatives of a function, such as exp, that the graph holds as
    plain arithmetic. Its Taylor series is built from these; if it has none, they raise
    `Untranslatable`."""

    args: tuple[Node, ...]
    derivatives: list[Callable[[], Node]]  # By each argument, built only if they are needed.
    max_change: Callable[[Node], Operand] | None  # From the argument: how far a step may move it.


class Graph:
    """The nodes of one program, and the number of slots that its workspace has so far."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Node] = {}
        self.slots = 0
        self.functions: dict[Node, ElementaryFunction] = {}  # By their results.

    def node(self, op: str, dtype: np.dtype, args: tuple[Node, ...], detail: Any = None) -> Node:
        """The node with these fields, which is made only if there is none (value numbering)."""
        key = (op, dtype, args, detail.tobytes() if op == "constant" else detail)
        found = self.nodes.get(key)
        if found is None:
            if dtype.kind not in "fiub" or (dtype.kind == "f" and dtype.itemsize < 4):
                raise Untranslatable(f"values of type {dtype}")
            if len(self.nodes) >= MAX_NODES:
                raise Untranslatable(f"a step of more than {MAX_NODES:,} operations")
            found = self.nodes[key] = Node(self, op, dtype, args, detail)
        return found

    def constant(self, value: Any, dtype: DTypeLike) -> Node:
        with np.errstate(all="ignore"):
            return self.node("constant", np.dtype(dtype), (), np.asarray(value).astype(dtype)[()])

    def structural_zero(self, dtype: np.dtype) -> Node:
        """A zero that stands for "no such term", so that its product with anything is itself."""
        key = ("structural zero", dtype)
        if key not in self.nodes:
            self.nodes[key] = Node(self, "constant", dtype, (), dtype.type(0))
        return self.nodes[key]

    def reserve(self, count: int = 1) -> int:
        """Add `count` slots to the workspace, and return the first."""
        self.slots += count
        return self.slots - count

    def input(self, dtype: DTypeLike, *, invariant: bool) -> Node:
        """A value that is loaded from a new slot."""
        node = self.node("input", np.dtype(dtype), (), self.reserve())
        node.invariant = invariant
        return node

    def apply(self, op: str, *args: Node) -> Node:
        """`op(*args)`, after constant folding and the identities x + 0 = x * 1 = x. Commutative
        arguments are sorted, so that a + b and b + a are one node."""
        first, last = args[0], args[-1]
        dtype = BOOL if op in COMPARISONS else first.dtype
        zero = self.nodes.get(("structural zero", dtype))
        if (op == "mul" and zero in args) or (op == "div" and first is zero):
            return self.structural_zero(dtype)
        if op in ("add", "sub", "neg") and first is zero and last is zero:
            return first
        if op in _FOLDS and all(arg.op == "constant" for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*(arg.detail for arg in args)), dtype)
        # An ordinary x * 0 is not folded: it must stay NaN when x is NaN or infinite.
        identity = _identity_element(op, dtype)
        if identity is not None and last.is_constant(identity):
            return first
        if op in _COMMUTATIVE:
            if identity is not None and first.is_constant(identity):
                return last
            args = (first, last) if first.number < last.number else (last, first)
        return self.node(op, dtype, args)

    def known_reciprocal(self, node: Node) -> Node | None:
        """1 / node, if the graph has it already."""
        return self.nodes.get(("div", node.dtype, (node.coerce(1), node), None))


def _identity_element(op: str, dtype: np.dtype) -> int | None:
    if op in ("add", "sub", "or", "xor"):
        return 0
    return 1 if op in ("mul", "div") or (op == "and" and dtype == BOOL) else None


def dependencies(
    outputs: Iterable[Node], is_leaf: Callable[[Node], bool] = lambda node: False
) -> list[Node]:
    """`outputs` and the nodes that they depend on, in topological order. The search does not go
    past a node that `is_leaf`."""
    seen = set(outputs)
    stack = list(seen)
    while stack:
        node = stack.pop()
        unseen = () if is_leaf(node) else [arg for arg in node.args if arg not in seen]
        seen.update(unseen)
        stack.extend(unseen)
    return sorted(seen, key=lambda node: node.number)
