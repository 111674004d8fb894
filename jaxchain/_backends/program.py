"""The contract between a member's program and the engines that run it."""

from collections.abc import Callable, Hashable
from typing import Protocol

import jax
import numpy as np

from jaxchain._util.pytrees import PyTree

Progress = Callable[[float], None]
"""Called with the fraction of some piece of work that is done, from 0 to 1."""

SPARSE = "jaxchain.sparse"
"""A `checkpoint_name` for a constant array whose zeros an engine may drop from every product."""

DISCARDABLE = "jaxchain_discardable"
"""A primitive that returns its operand, and matters only to reverse derivatives."""

REPEATED = "jaxchain.repeated"


def repeated(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Marks a function that a step calls many times. It is traced, and may be compiled, once."""

    def named(*args: PyTree) -> PyTree:
        return function(*args)

    named.__name__ = REPEATED
    return jax.jit(named)


class Program(Hashable, Protocol):
    """What one member computes, as pure JAX functions. Every engine runs it like this:

        carry = start(member)
        for entry in schedule:                      # one output interval for each entry
            carry = begin_interval(member, carry, entry)
            while busy(carry):
                carry = advance(member, carry)
            rows.append(row(member, carry))
        return rows, summary(member, carry)

    An `open_ended` program goes round the schedule until `is_over(carry)` at an interval's end,
    and its later rows overwrite the earlier ones. Rows that it does not reach hold zeros. If any
    other has `may_end_early = True`, an engine may likewise leave out the rest of its schedule.

    The loops are left to the engine so that it can give a finished member's lane to the next.
    Programs that compare equal share their compiled code.
    """

    @property
    def dtype(self) -> np.dtype:
        """The type of most of the arithmetic."""

    @property
    def open_ended(self) -> bool: ...

    def is_over(self, carry: PyTree) -> jax.Array: ...
    def start(self, member: PyTree) -> PyTree: ...
    def begin_interval(self, member: PyTree, carry: PyTree, entry: jax.Array) -> PyTree: ...
    def busy(self, carry: PyTree) -> jax.Array: ...
    def advance(self, member: PyTree, carry: PyTree) -> PyTree: ...
    def row(self, member: PyTree, carry: PyTree) -> PyTree: ...
    def summary(self, member: PyTree, carry: PyTree) -> PyTree: ...
    def fraction_done(self, member: PyTree, carry: PyTree) -> jax.Array:
        """Roughly how much of the member's run is behind it, for the progress bar."""


def no_progress(fraction: float) -> None:
    """The `Progress` of work that is not shown."""


class Runner(Protocol):
    """A compiled program."""

    def __call__(
        self, members: PyTree, schedule: np.ndarray, threads: int, progress: Progress
    ) -> tuple[PyTree, PyTree]:
        """Rows (member, interval, ...) and summaries (member, ...), from float64 inputs."""


def one_member(members: PyTree) -> PyTree:
    """The shapes of one member's inputs."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], np.float64), members)
