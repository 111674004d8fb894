"""The instructions of a basic block, which is what a back end prints.

Values are in static single assignment form, and each is named by its node. Memory is a member's
workspace: an array of numbered slots, each of which holds one scalar of any type.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from .graph import Node
from .tables import Table


class Address(NamedTuple):
    """A slot, counted from the start of the workspace, of the running routine's frame, or of the
    constant pool, which all members share. In a `Nest`, it numbers an access or a total."""

    base: Literal["workspace", "frame", "constants", "access", "total"]
    slot: int


class Operation(NamedTuple):
    """`node = op(*args)`. This may differ from the node's own `op` and `args`, and then it is the
    one to compute."""

    node: Node
    op: str
    args: Sequence[Node]


@dataclass(slots=True, eq=False)
class Instruction:
    """One entry of a basic block.

        load      `node` is the value at `address`
        compute   `node` is the result of the last of `operations`
        store     `node` is written to `address`
        call      runs `node.detail.routine`, with its frame at the slot `node.detail.frame`
        return    the block returns `node`, a boolean

    Several `operations` are a group that a processor can fuse, such as a multiply-add, and only
    the last one's result is used elsewhere. `reads` are the values of earlier instructions that
    this one uses. A constant that no instruction loads is an immediate, and is not among them.
    """

    kind: Literal["load", "compute", "store", "call", "return"]
    node: Node
    reads: Sequence[Node] = ()
    address: Address | None = None
    operations: Sequence[Operation] = ()


BasicBlock = list[Instruction]
"""Straight-line code. Even a `lax.cond` has no branch: it is computed both ways, and selected."""


class Offsets(NamedTuple):
    """How an address changes along a loop: by a `stride`, or as a `table` lists."""

    stride: int
    table: Table | None = None
    is_by_row: bool = False  # Whether an inner loop's table has a row for each turn of the outer.


class Access(NamedTuple):
    """The places of an array's entries, as slots of the workspace or in a constant `table`."""

    table: Table | None
    first: int
    outer: Offsets
    inner: Offsets


class Nest(NamedTuple):
    """Two loops round a basic block, whose addresses are `accesses` and `totals`:

    for each of the rows:
        set each total to its constant
        repeat `length` times:  body
        store each total
    """

    rows: int
    length: int
    body: BasicBlock
    accesses: list[Access]
    totals: list[tuple[Node, Access]]


class Substitutions(NamedTuple):
    """Steps x[target] = (x[target] - sum of factor[left] * x[right]) / factor[divisor], in order.

    The first three tables have an entry for each step, and the other two for each term.
    """

    targets: Table
    divisors: Table
    ends: Table  # Of each step's terms.
    lefts: Table
    rights: Table


class Recurrence(NamedTuple):
    """`steps` on each of so many `vectors` of this `size`, which lie from the slot `first` on."""

    steps: Substitutions
    dtype: np.dtype
    first: int
    vectors: int
    size: int
    factors: int  # Their first slot.


Loops = Nest | Recurrence
