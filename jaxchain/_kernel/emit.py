"""Writes parts of the scalar graph as LLVM functions in which every scalar is a vector of lanes.

A function's inputs and outputs are slots of a tile: slot s starts at byte 8 * lanes * s.
"""

import struct
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from .graph import BOOL, COMPARISONS, Node, needed_by
from .routines import Routine

_FLOAT_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = frozenset({"ceil", "copysign", "fabs", "floor", "fma", "rint", "round", "sqrt"})


def _scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _literal(node: Node) -> str:
    if node.dtype.kind == "f":
        return "0x" + struct.pack(">d", float(node.detail)).hex()
    return str(bool(node.detail)).lower() if node.dtype == BOOL else str(int(node.detail))


class Emitter:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self._definitions: dict[str, str] = {}
        self._names: dict[Node, str] = {}  # Of loads, in the function in hand.
        self._arguments: dict[Node, int] = {}

    def text(self) -> str:
        return "\n".join(self._definitions.values())

    def block(
        self, name: str, stores: Mapping[int, Node], flag: Node | None, stored: Mapping[Node, int]
    ) -> None:
        """Define `i64 name(tile)`: it fills the slots of `stores` and returns a bit of `flag` for
        each lane. Nodes in `stored` are loaded from their slots, not computed."""
        # A slot may be both read and written, so every load comes before these stores.
        lines = self._computed([*stores.values(), *([flag] if flag else [])], stored, {})
        for slot, node in stores.items():
            lines.extend(self._store(node, "%tile", slot))
        if flag is None:
            lines.append("ret i64 0")
        else:
            lines.append(f"%bits = bitcast {self._typed(flag)} to i{self.lanes}")
            lines.append(f"%wide = zext i{self.lanes} %bits to i64\n  ret i64 %wide")
        self._define(name, "i64", "ptr noalias align 64 %tile", lines)

    def routine(self, routine: Routine, stored: Mapping[Node, int]) -> None:
        first = len(routine.arguments)
        places = {node: [("%frame", first + n)] for n, node in enumerate(routine.results)}
        self._arguments = {node: place for place, node in enumerate(routine.arguments)}
        lines = [*self._computed(routine.results, stored, places), "ret void"]
        self._define(routine.name, "void", "ptr noalias %tile, ptr noalias %frame", lines)

    def _define(self, name: str, result: str, parameters: str, lines: list[str]) -> None:
        # Unless it is told to, LLVM spills vectors across cache lines.
        header = f"define internal {result} @{name}({parameters}) noinline nounwind alignstack(64)"
        self._definitions[name] = "\n  ".join([f"{header} {{", *lines]) + "\n}"

    def _computed(
        self,
        outputs: Sequence[Node],
        stored: Mapping[Node, int],
        places: dict[Node, list[tuple[str, int]]],
    ) -> list[str]:
        """Lines that give each output a name, and store nodes in their `places` at once."""
        nodes = needed_by(outputs, stored.__contains__)
        available, lines, loaded = set(nodes), list[str](), set[Node]()
        calls = [node for node in nodes if node.op == "call"]
        for call in calls:
            for place, arg in enumerate(call.args):
                places.setdefault(arg, []).append(("%tile", call.detail.frame + place))
        self._names = {}

        def place_of(node: Node) -> tuple[str, int] | None:
            if node in stored or node.op == "input":
                return "%tile", stored.get(node, node.detail)
            if node.op == "argument":
                return "%frame", self._arguments[node]
            return ("%tile", node.detail) if node.op == "result" else None

        def operands(node: Node) -> Sequence[Node]:
            reciprocal = _shared_reciprocal(node, available)
            return () if node in stored else (node.args[0], reciprocal) if reciprocal else node.args

        def fetch(node: Node) -> None:
            """Loads wait for their first use, which spares registers."""
            if node not in loaded and (place := place_of(node)):
                loaded.add(node)
                self._names[node] = f"%v{node.number}.{len(lines)}"
                lines.extend(self._load(node, *place))

        def put(node: Node) -> None:
            for place in places.pop(node, ()):
                fetch(node)
                lines.extend(self._store(node, *place))

        # What goes to memory is best finished one value at a time. Otherwise the source's order
        # keeps more of the core busy.
        first = [*calls, *outputs] if places else []
        for node in _in_order([*first, *nodes], operands):
            if node.op == "constant" or place_of(node):
                continue
            if node.op == "call":
                for arg in node.args:
                    put(arg)
                frame = f"%frame{node.number}"
                lines.append(self._address(frame, "%tile", node.detail.frame))
                lines.append(f"call void @{node.detail.routine.name}(ptr %tile, ptr {frame})")
                loaded.clear()  # To load again costs less than to spill across the call.
                continue
            for arg in (args := operands(node)):
                fetch(arg)
            if args is node.args:
                lines.extend(self._operation(node))
            else:
                product = f"{self._typed(args[0])}, {self._value(args[1])}"
                lines.append(f"{self._value(node)} = fmul contract {product}")
            put(node)
        for node in outputs:
            fetch(node)
            put(node)
        return lines

    def _type(self, dtype: np.dtype) -> str:
        return f"<{self.lanes} x {_scalar_type(dtype)}>"

    def _suffix(self, dtype: np.dtype) -> str:
        return f"v{self.lanes}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def _value(self, node: Node) -> str:
        if node in self._names:
            return self._names[node]
        if node.op == "constant":
            return f"splat ({_scalar_type(node.dtype)} {_literal(node)})"
        return f"%v{node.number}"

    def _typed(self, node: Node) -> str:
        return f"{self._type(node.dtype)} {self._value(node)}"

    def _address(self, name: str, base: str, slot: int) -> str:
        return f"{name} = getelementptr inbounds i8, ptr {base}, i64 {8 * self.lanes * slot}"

    def _load(self, node: Node, base: str, slot: int) -> list[str]:
        name, words = self._value(node), self._type(np.dtype(np.int32))
        address = self._address(f"{name}.at", base, slot)
        if node.dtype != BOOL:
            return [address, f"{name} = load {self._type(node.dtype)}, ptr {name}.at, align 16"]
        load = f"{name}.words = load {words}, ptr {name}.at, align 16"
        return [address, load, f"{name} = icmp slt {words} {name}.words, zeroinitializer"]

    def _store(self, node: Node, base: str, slot: int) -> list[str]:
        name, value = f"{base}.{slot}", self._typed(node)
        lines = [self._address(f"{name}.at", base, slot)]
        if node.dtype == BOOL:
            words = self._type(np.dtype(np.int32))
            lines.append(f"{name} = sext {value} to {words}")
            value = f"{words} {name}"
        # Or LLVM makes a masked store of a select, which is slow on AMD's cores.
        return [*lines, f"store volatile {value}, ptr {name}.at, align 16"]

    def _operation(self, node: Node) -> list[str]:
        op, name, first = node.op, self._value(node), node.args[0]
        typed = ", ".join(map(self._typed, node.args))
        operands = ", ".join([self._typed(first), *map(self._value, node.args[1:])])
        is_float, sign = first.dtype.kind == "f", "s" if first.dtype.kind == "i" else "u"
        if op in _INTRINSICS:
            text = self._intrinsic(f"llvm.{op}.{self._suffix(node.dtype)}", node)
        elif op == "library":
            return self._library_call(node)
        elif op == "select":
            text = f"select {typed}"
        elif op == "bitcast":
            text = f"bitcast {typed} to {self._type(node.dtype)}"
        elif op == "convert":
            text = self._conversion(node)
        elif op in COMPARISONS and is_float:
            text = f"fcmp {_FLOAT_COMPARISONS[op]} {operands}"
        elif op in COMPARISONS:
            text = f"icmp {op if op in ('eq', 'ne') else sign + op} {operands}"
        elif is_float:
            # Fusing a multiply and an add is the only liberty: NaN and infinity must survive.
            text = f"f{op} contract {operands}"
        else:
            text = f"{sign + op if op in ('div', 'rem') else op} {operands}"
        return [f"{name} = {text}"]

    def _intrinsic(self, name: str, node: Node) -> str:
        result = self._type(node.dtype)
        types = ", ".join(self._type(arg.dtype) for arg in node.args)
        self._definitions[name] = f"declare {result} @{name}({types})"
        return f"call {result} @{name}({', '.join(map(self._typed, node.args))})"

    def _conversion(self, node: Node) -> str:
        source, target = node.args[0].dtype, node.dtype
        if source.kind == "f" and target.kind != "f":
            cast = "fptosi" if target.kind == "i" else "fptoui"
            return self._intrinsic(
                f"llvm.{cast}.sat.{self._suffix(target)}.{self._suffix(source)}", node
            )
        if source.kind == "f":
            cast = "fpext" if target.itemsize > source.itemsize else "fptrunc"
        elif target.kind == "f":
            cast = "sitofp" if source.kind == "i" else "uitofp"
        elif source == BOOL or target.itemsize > source.itemsize:
            cast = "sext" if source.kind == "i" else "zext"
        else:
            cast = "trunc" if target.itemsize < source.itemsize else "bitcast"
        return f"{cast} {self._typed(node.args[0])} to {self._type(target)}"

    def _library_call(self, node: Node) -> list[str]:
        function, vector, mask = node.detail, self._type(node.dtype), f"i{self.lanes}"
        args = range(len(node.args) - 1)
        extracts = "\n  ".join(f"%x{i} = extractelement {vector} %a{i}, {mask} %lane" for i in args)
        parameters = ", ".join(f"{vector} %a{i}" for i in args)
        self._definitions[function] = f"""
declare double @{function}({", ".join("double" for _ in args)}) nounwind
define internal {vector} @each_{function}({mask} %wanted, {parameters}) noinline nounwind {{
entry:
  br label %test
test:
  %left = phi {mask} [%wanted, %entry], [%rest, %call]
  %result = phi {vector} [zeroinitializer, %entry], [%updated, %call]
  %none = icmp eq {mask} %left, 0
  br i1 %none, label %done, label %call
call:
  %lane = call {mask} @llvm.cttz.{mask}({mask} %left, i1 true)
  {extracts}
  %y = call double @{function}({", ".join(f"double %x{i}" for i in args)})
  %updated = insertelement {vector} %result, double %y, {mask} %lane
  %less = sub {mask} %left, 1
  %rest = and {mask} %left, %less
  br label %test
done:
  ret {vector} %result
}}"""
        self._definitions["cttz"] = f"declare {mask} @llvm.cttz.{mask}({mask}, i1)"
        name, values = self._value(node), ", ".join(map(self._typed, node.args[1:]))
        return [
            f"{name}.wanted = bitcast {self._typed(node.args[0])} to {mask}",
            f"{name} = call {vector} @each_{function}({mask} {name}.wanted, {values})",
        ]


def _shared_reciprocal(node: Node, available: set[Node]) -> Node | None:
    """For a / b, the 1 / b that is computed anyway. The divider is the slowest unit of the core,
    and a quotient's derivative divides by b once for each tangent vector."""
    if node.op != "div" or node.dtype.kind != "f" or node.args[0].holds(1):
        return None
    reciprocal = node.graph.known_reciprocal(node.args[1])
    return reciprocal if reciprocal in available else None


def _in_order(roots: list[Node], operands: Callable[[Node], Sequence[Node]]) -> Iterator[Node]:
    """Each root in turn, just after whatever it still needs."""
    seen, stack = set[Node](), [(root, False) for root in reversed(roots)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(operands(node)))
