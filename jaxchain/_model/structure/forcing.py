"""The part of a field's graph that depends on time alone, directly or through clock components."""

import functools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxchain._backends.ir.graph import BOOL, Node, dependencies
from jaxchain._model.field import Field
from jaxchain._util.cache import cached

from .dependence import dependence_of
from .expansion import expansion_of
from .graph import FieldGraph, graph_of, is_computable, is_smooth

MAX_NODES = 10_000
"""In an analysis of the forcing. More would take too long to compile."""

ROUNDINGS = frozenset({"ceil", "floor", "rint", "round"})
SATURATING = frozenset("atan cosh erf erfc exp exp2 expm1 logistic sinh tanh".split())  # noqa: SIM905
"""Functions that are flat, or plainly exponential, except near zero."""

_SWITCHES = ROUNDINGS | {"fabs", "le", "lt", "max", "min", "rem", "sign"}
_ABRUPT = _SWITCHES | SATURATING | {"pow"}

Condition = tuple[Node, bool]
"""A node, and whether it is true (not zero)."""


def name_of(node: Node) -> str:
    return str(node.detail if node.op == "function" else node.op)


class Forcing:
    """The nodes of a graph, sorted by how they depend on time.

    known    computable from the time, the `clocks`, the `constants` and the parameters
    moving   the known ones that change between switches; the others change only at one
    timed    all that depend on the time or on a clock
    """

    def __init__(self, graph: FieldGraph, clocks: Sequence[int], constants: Sequence[int]) -> None:
        self.graph, self.clocks = graph, clocks
        self.moving = {graph.time, *(graph.state[place] for place in clocks)}
        self.known = {*self.moving, *graph.params, *(graph.state[place] for place in constants)}
        self.timed = set(self.moving)
        for node in graph.nodes:
            if not self.timed.isdisjoint(node.args):
                self.timed.add(node)
            if node.op != "input" and is_computable(node) and self.known.issuperset(node.args):
                self.known.add(node)
                is_level = node.dtype.kind != "f" or name_of(node) in ROUNDINGS | {"sign"}
                if not (is_level or self.moving.isdisjoint(node.args)):
                    self.moving.add(node)
        # The other nodes that change with time between switches.
        self._mixed, changing = list[Node](), set(self.moving)
        for node in graph.nodes:
            if node not in self.known and not changing.isdisjoint(node.args):
                self._mixed.append(node)
                changing.add(node)

    @functools.cached_property
    def readers(self) -> list[Node]:
        """The known nodes that read a moving one."""
        nodes = self.graph.nodes
        return [n for n in nodes if n in self.known and not self.moving.isdisjoint(n.args)]

    @functools.cached_property
    def has_opaque_part(self) -> bool:
        """Whether time enters something that cannot be analysed, or a switch whose level does."""
        return any(
            (node.op == "opaque" and not is_smooth(node))
            or (node.op != "opaque" and not is_computable(node))
            or (name_of(node) in _ABRUPT and not self._reads_motion(node))
            for node in self._mixed
        )

    @functools.cached_property
    def against_state(self) -> list[Node]:
        """The moving nodes that enter a switch or a steep function together with the state."""
        abrupt = [node for node in self._mixed if name_of(node) in _ABRUPT]
        return self.moving_in(abrupt)

    @functools.cached_property
    def divisors(self) -> list[Node]:
        """The divisors that depend on time, of quotients that also read the state."""
        return [n.args[1] for n in self._mixed if n.op == "div" and n.args[1] in self.timed]

    def moving_in(self, nodes: list[Node]) -> list[Node]:
        """The outermost moving nodes of which these are made."""
        return [n for n in dependencies(nodes, self.known.__contains__) if n in self.moving]

    def _reads_motion(self, node: Node) -> bool:
        """Whether a node reads a component that is not a clock or a constant."""
        read = zip(self.graph.state, self.graph.components_read(node), strict=True)
        return any(is_read and component not in self.known for component, is_read in read)

    @functools.cached_property
    def conditions(self) -> dict[Node, frozenset[Condition]]:
        """For each node, conditions without which it has no effect on the field.

        So the pulses of a burst need not be followed once the burst is over.
        """
        repeating = set[Node]()
        for node in self.graph.nodes:
            is_repeating = name_of(node) in ROUNDINGS | {"cos", "lookup", "rem", "sin"}
            if node in self.timed and (is_repeating or not repeating.isdisjoint(node.args)):
                repeating.add(node)

        def is_gate(node: Node) -> bool:
            return node in self.known and node.op != "constant" and node not in repeating

        uses = defaultdict[Node, list[frozenset[Condition]]](list)
        found: dict[Node, frozenset[Condition]] = dict.fromkeys(self.graph.rhs, frozenset())
        for node in reversed(self.graph.nodes):
            if node not in found:
                found[node] = frozenset.intersection(*uses[node])
            for place, arg in enumerate(node.args):
                gate, truth = _gate_of(node, place) if arg in repeating else (None, True)
                own = {(gate, truth)} if gate and is_gate(gate) else set()
                uses[arg].append(found[node] | own)
        return found


@cached
def forcing_of(function: Field, field: Field) -> Forcing:
    """That of a function which is evaluated along a field's orbits, or of the field itself."""
    expansion, constants = expansion_of(field), np.flatnonzero(dependence_of(field).constants)
    graph = expansion.graph
    steady = sum(1 << int(place) for place in constants)

    def is_clock(rate: Node) -> bool:
        """Whether it reads only parameters and constants, once its terms have cancelled."""
        atoms = {expansion.atoms[atom] for term in expansion.of[rate] for atom, _ in term}
        return (
            bool(expansion.of[rate])
            and not any(graph.arguments[atom] & ~steady for atom in atoms)
            and all(map(is_computable, dependencies([rate])))
        )

    clocks = [place for place, rate in enumerate(graph.rhs) if is_clock(rate)]
    return Forcing(graph_of(function.flow), clocks, constants.tolist())


def _gate_of(node: Node, place: int) -> tuple[Node | None, bool]:
    """The other operand that can cut off the one at this place, and its value when it does not."""
    if node.op == "select" and place:
        return node.args[0], place == 1
    if node.op in ("and", "mul") and _is_indicator(node.args[1 - place]):
        return node.args[1 - place], True
    return None, True


def _is_indicator(node: Node) -> bool:
    """Whether it is one of a few constants. A parameter that is zero still has a derivative."""
    if node.op == "constant" or node.dtype == BOOL:
        return True
    values = node.args[1:] if node.op == "select" else node.args
    return node.op in ("convert", "mul", "select") and all(map(_is_indicator, values))
