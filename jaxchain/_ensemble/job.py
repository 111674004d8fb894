"""What a verb computes, and its run in this process."""

import math
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from dataclasses import field as default
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxchain._backends.program import Progress
from jaxchain._integrate.steppers import TAYLOR

from .blocks import Blocks

Advance = Callable[[float], None]  # Is told how many members are done, in all.

_SECONDS_AT_RISK, _GROWTH = 60.0, 3


@dataclass(frozen=True)
class Variable:
    """A variable of a result. Its `dims` follow those of the members."""

    dims: tuple[str, ...]
    dtype: DTypeLike
    long_name: str
    attrs: Mapping[str, Any] = default(default_factory=dict)


class Part(NamedTuple):
    values: Mapping[str, np.ndarray]
    engine: str


@dataclass(frozen=True)
class Job:
    """`work(numbers, progress)` returns those members' `variables`, `status` among them.

    A `chunk` of members fits in memory. If they are `joined`, all must run at once. `attrs` and
    `functions` hold everything else on which the result depends.
    """

    work: Callable[[np.ndarray, Progress], Part]
    variables: Mapping[str, Variable]
    coords: Mapping[str, Any]
    attrs: Mapping[str, Any]
    functions: Sequence[Any]
    chunk: int
    joined: bool = False

    def as_run_by(self, engine: str) -> dict[str, Any]:
        """The attributes that depend on the engine, which a worker may choose for itself."""
        is_replaced = engine != "fused" and self.attrs.get("solver") == TAYLOR
        return {"engine": engine, **({"solver": "dopri8"} if is_replaced else {})}

    def shape_of(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in self.variables[name].dims)

    @property
    def bytes_per_member(self) -> int:
        sizes = (
            np.dtype(v.dtype).itemsize * math.prod(self.shape_of(n))
            for n, v in self.variables.items()
        )
        return sum(sizes)

    def empty(self, count: int) -> dict[str, np.ndarray]:
        return {n: np.empty((count, *self.shape_of(n)), v.dtype) for n, v in self.variables.items()}


def run_here(
    job: Job, blocks: Blocks, missing: Sequence[int], advance: Advance
) -> Generator[tuple[range, Part], None, None]:
    """Blocks go in batches that grow: a small one leaves lanes idle at its end, and a large one
    is much to lose."""
    position, done, batch = 0, 0, 1
    while position < len(missing):
        first, count = missing[position], 1
        while count < min(batch, len(missing) - position):
            if missing[position + count] != first + count:
                break
            count += 1
        run = range(first, first + count)
        members, started = blocks.members(run), time.perf_counter()

        def progress(share: float, before: int = done, size: int = len(members)) -> None:
            advance(before + min(share, 1) * size)

        yield run, job.work(np.arange(members.start, members.stop), progress)
        progress(1.0)
        affordable = int(count * _SECONDS_AT_RISK / (time.perf_counter() - started))
        batch = max(1, min(affordable, _GROWTH * batch, job.chunk // blocks.size))
        position, done = position + count, done + len(members)
