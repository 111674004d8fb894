"""The instructions of a basic block, which is what a back end prints.

Values are in static single assignment form, and each is named by its node. Memory is a member's
workspace: an array of numbered slots, each of which holds one scalar of any type.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .graph import Node


class Address(NamedTuple):
    """A slot, counted from the start of the workspace, of the running routine's frame, or of the
    constant pool, which all members share."""

    base: Literal["workspace", "frame", "constants"]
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
