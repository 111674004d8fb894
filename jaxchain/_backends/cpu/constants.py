"""The constant pool of a module: the numbers that its instructions read from memory."""

from collections.abc import Sequence

import numpy as np

from jaxchain._backends.ir.graph import Node
from jaxchain._backends.ir.syntax import constant_array

POINTER = "%constants"
_MIDDLE = 1024  # Bytes. AVX-512 reaches this far to each side with a one-byte displacement.
_MOST_AS_VECTORS = 8192  # Bytes: a quarter of a first-level cache.


class ConstantPool:
    """Each constant is held once and broadcast, or as a whole vector of `lanes` copies.

    A whole vector is an operand, where a broadcast may take an instruction of its own. But the
    hundreds that a matrix needs would push a step's other values out of the first-level cache.
    """

    def __init__(self, constants: Sequence[Node], lanes: int) -> None:
        self.is_broadcast = 8 * lanes * len(constants) > _MOST_AS_VECTORS
        copies = 1 if self.is_broadcast else lanes
        self._entries = [
            np.full(copies, node.detail, node.dtype).tobytes().ljust(8 * copies, b"\0")
            for node in constants
        ]
        self.offsets = {node: 8 * copies * n - _MIDDLE for n, node in enumerate(constants)}
        """The offset of each constant from `POINTER`, in bytes."""

    def definition(self) -> str:
        pool = constant_array("constants", b"".join(self._entries), align=64)
        return (
            f"{pool}\n"
            f"@constants.at = internal global ptr getelementptr (i8, ptr @constants, i64 {_MIDDLE})"
        )

    def pointer(self) -> str:
        """The line that sets `POINTER`. Volatile, or LLVM would form each address anew."""
        return f"{POINTER} = load volatile ptr, ptr @constants.at"
