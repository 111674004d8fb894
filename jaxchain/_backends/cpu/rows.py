"""A JAX function of one row, compiled to vector code that runs over many."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxchain._backends.ir.arrays import flat_nodes, inputs
from jaxchain._backends.ir.elementwise import Rule
from jaxchain._backends.ir.graph import FLOAT64, Graph, Node, Untranslatable
from jaxchain._backends.ir.instructions import Address
from jaxchain._backends.ir.scheduling import basic_block
from jaxchain._backends.ir.tables import Value
from jaxchain._backends.ir.translate import Translator

from .emit import Emitter
from .loops.native import Matrix, Vector, native
from .loops.translate import call
from .target import Target

# Beyond either, XLA compiles sooner. The translator visits every entry of every array, even the
# zeros of a sparse Jacobian.
_MAX_ENTRIES, _MAX_INSTRUCTIONS = 400_000, 12_000


class RowCode(NamedTuple):
    """The object code, and what must be known to call it.

    Its workspace starts with the row, then the shared values, and then the results that are not
    always zero, whose places in the flattened result are the `positions`.
    """

    code: bytes
    lanes: int
    slots: int
    positions: np.ndarray
    shape: tuple[int, ...]


class _SparseTranslator(Translator):
    """A translator that keeps a derivative's structural zeros through `where`, and that gives up
    on a function with too many entries."""

    _entries = 0

    def _evaluate(self, closed: Any, args: Sequence[Value]) -> list[Value]:
        self._entries += sum(map(_entries_of, getattr(closed, "jaxpr", closed).eqns))
        if self._entries > _MAX_ENTRIES:
            raise Untranslatable(f"arrays of more than {_MAX_ENTRIES:,} entries in all")
        return super()._evaluate(closed, args)

    def _rule(self, eqn: JaxprEqn) -> Rule | None:
        rule = super()._rule(eqn)
        if eqn.primitive.name != "select_n" or rule is None:
            return rule

        def select(which: Node, *cases: Node) -> Node:
            zero = self.graph.structural_zero(cases[0].dtype)
            is_zero = zero in cases and all(case.is_constant(0) for case in cases)
            return zero if is_zero else rule(which, *cases)

        return select


def _entries_of(eqn: JaxprEqn) -> int:
    """How many scalar operations the translator visits in an equation."""
    entries = sum(getattr(var.aval, "size", 1) for var in eqn.outvars)
    if eqn.primitive.name != "dot_general":
        return entries
    left: Any = eqn.invars[0].aval
    ((summed, _), _) = eqn.params["dimension_numbers"]
    return 3 * entries * math.prod(left.shape[axis] for axis in summed)


def compile_rows(function: Callable[..., jax.Array], specs: Any, target: Target) -> RowCode:
    """The code of `function(row, shared)`. Raises `Untranslatable` if it is better left to XLA."""
    graph = Graph()
    result = _SparseTranslator(graph).call(function, specs, inputs(graph, specs))
    nodes = {n: node for n, node in enumerate(flat_nodes(result)) if not node.is_constant(0)}
    stores = {Address("workspace", graph.reserve()): x.convert(FLOAT64) for x in nodes.values()}
    if len(body := basic_block(stores, None, {})) > _MAX_INSTRUCTIONS:
        raise Untranslatable(f"a function of more than {_MAX_INSTRUCTIONS:,} instructions")
    emitter = Emitter(target, FLOAT64, 1, graph.slots)
    emitter.block("row", body)
    entry = "define void @run(ptr %tile) nounwind {\n  call i64 @row(ptr %tile)\n  ret void\n}"
    code = target.compile(f"{emitter.text()}\n{entry}")
    return RowCode(code, emitter.lanes, emitter.slots, np.array([*nodes], float), result.shape)


class RowKernel:
    """Loaded code, as a function of the rows (row, value) and the shared values."""

    def __init__(self, code: RowCode, target: Target) -> None:
        address, self._engine = target.load(code.code, "run")
        self._fixed = address, code.slots, code.lanes, code.positions
        self._shape, self._size = code.shape, int(np.prod(code.shape))

    def __call__(self, rows: np.ndarray, shared: np.ndarray) -> np.ndarray:
        results = np.zeros((len(rows), self._size))
        _run(*self._fixed, rows, shared, results)
        return results.reshape(len(rows), *self._shape)


@native
def _run(
    address: int,
    slots: int,
    lanes: int,
    positions: Vector,
    rows: Matrix,
    shared: Vector,
    results: Matrix,
) -> None:
    count, width = rows.shape
    first_result, tile = width + len(shared), np.empty((slots, lanes))
    assert first_result + len(positions) <= slots
    for k in range(len(shared)):
        for lane in range(lanes):
            tile[width + k, lane] = shared[k]
    first = 0
    while first < count:
        for lane in range(lanes):
            for k in range(width):
                tile[k, lane] = rows[min(first + lane, count - 1), k]
        call(address, tile)
        for lane in range(min(lanes, count - first)):
            for k in range(len(positions)):
                results[first + lane, int(positions[k])] = tile[first_result + k, lane]
        first += lanes
