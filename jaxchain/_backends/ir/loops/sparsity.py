"""Which entries of an array are zero because those of a constant factor are."""

from typing import Any

import numpy as np

from jaxchain._backends.ir.graph import Node, dependencies

from .graph import ArrayGraph

# A term of a sparse sum takes three loads, and one of a dense sum little more than one.
_MOST_DENSE = 1 / 3


def support_of(entry: Node) -> np.ndarray:
    """A mask, which broadcasts to the node's shape, of the entries that may not be zero.

    A product with a constant zero counts as zero, even if its other factor is not finite.
    """
    graph = entry.graph
    assert isinstance(graph, ArrayGraph)
    found: dict[Node, Any] = {}
    for node in dependencies([entry], graph.is_operand):
        if node.op == "constants":
            found[node] = node.detail.distinct != 0
        elif graph.is_operand(node):
            found[node] = np.bool_(not node.is_constant(0))
        else:
            found[node] = _from_operands(node, [found[arg] for arg in node.args])
    return np.asarray(found[entry])


def is_sparse(entry: Node) -> bool:
    return bool(support_of(entry).mean() <= _MOST_DENSE)


def _from_operands(node: Node, supports: list[Any]) -> Any:
    match node.op:
        case "mul" | "and":
            return supports[0] & supports[1]
        case "add" | "sub" | "or":
            return supports[0] | supports[1]
        case "div" | "neg" | "fabs" | "convert" | "copy":
            return supports[0]
        case "ne" if any(arg.is_constant(0) for arg in node.args):
            return supports[0] | supports[1]
        case "select":
            return (supports[0] & supports[1]) | supports[2]
    return np.True_
