"""Loop fusion: which nodes are computed together, and in what order.

Each node is computed as late as it can be, with its first user. So a stage's rate is found in the
loop that sums the next stage. Only an element or a reduction needs its operand finished earlier.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxchain._backends.ir.graph import Node, dependencies

from .graph import ArrayGraph, Shape


class Place(NamedTuple):
    """A position in a block's order. Each level has its scalars, then its loops, then its calls."""

    level: int
    call: int  # The number of the call, or 0.
    shape: Shape
    axis: int  # Of the inner loop.


@dataclass(eq=False)
class Group:
    """The `nodes` that are computed in one place, in order, and those that they load."""

    place: Place
    nodes: list[Node] = field(default_factory=list)
    loads: list[Node] = field(default_factory=list)

    @property
    def sources(self) -> list[Node]:
        """The nodes whose memory it reads."""
        return [one for node in self.loads for one in (node.args if is_element(node) else [node])]


def is_element(node: Node) -> bool:
    return node.op == "element"


def groups_of(
    graph: ArrayGraph, outputs: Iterable[Node], is_known: Callable[[Node], bool]
) -> list[Group]:
    """The groups that compute `outputs` from the nodes that are in memory already."""
    places: dict[Node, Place] = {}

    def need(node: Node, by: Place) -> None:
        places[node] = min(places.get(node, by), by)

    def own_place(node: Node, level: int) -> Place:
        if node.op == "reduce":
            return Place(level, 0, node.detail.shape, node.detail.axis)
        if node.op == "result":
            return Place(level, node.args[0].number, (), 0)
        return Place(level, 0, shape := graph.shape_of(node), max(len(shape) - 1, 0))

    for node in (outputs := list(outputs)):
        need(node, own_place(node, 0))
    members = defaultdict[Place, list[Node]](list)
    for node in reversed(dependencies(outputs, is_known)):
        if is_known(node) or node not in places:
            continue
        place = places[node]
        if not graph.is_recomputed(node):
            members[place].append(node)
        for arg in node.args:
            if is_element(node):
                need(arg, own_place(arg, place.level - 1))
            elif arg.op == "call" or node.op == "call" or graph.shape_of(arg):
                need(arg, place)
            elif arg.op != "constant":
                need(arg, Place(place.level, 0, (), 0))
    return [_group(graph, place, nodes, is_known) for place, nodes in _merged(members)]


def _merged(members: dict[Place, list[Node]]) -> list[tuple[Place, list[Node]]]:
    """In order, with all the results of a call in the place of the call."""
    calls = {place.call: place for place in sorted(members, reverse=True) if place.call}
    merged = defaultdict[Place, list[Node]](list)
    for place, nodes in members.items():
        merged[calls.get(place.call, place)] += nodes
    return sorted(merged.items())


def _group(
    graph: ArrayGraph, place: Place, own: list[Node], is_known: Callable[[Node], bool]
) -> Group:
    """The group of these nodes, with those that are recomputed wherever they are used."""
    members, group = set(own), Group(place)

    def is_loaded(node: Node) -> bool:
        is_made = node in members or (graph.is_recomputed(node) and not is_known(node))
        return is_element(node) or not (is_made or node.op == "constant")

    for node in dependencies(own, is_loaded):
        (group.loads if is_loaded(node) else group.nodes).append(node)
    return group
