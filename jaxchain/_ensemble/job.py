"""A job: what a verb computes for its members; and its execution in this process."""

import math
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from dataclasses import field as default
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxchain._backends.program import Progress
from jaxchain._integrate.engines import round_alike
from jaxchain._util.errors import InputError

from .blocks import Blocks

MembersDone = Callable[[float], None]
"""Is told how many members are done, in all."""

_SECONDS_AT_RISK = 60.0  # The longest that a batch should take, since an interruption loses it.
_GROWTH = 3  # From one batch to the next, while its time per member is still a guess.


@dataclass(frozen=True)
class Variable:
    """A variable of a result. Its `dims` follow those of the members."""

    dims: tuple[str, ...]
    dtype: DTypeLike
    long_name: str
    attrs: Mapping[str, Any] = default(default_factory=dict)
    is_new: bool = False  # Whether a store that an earlier version began may lack it.


class Part(NamedTuple):
    """Some members' variables, with the names of what computed them.

    A worker chooses its own engine, and the solver can depend on that.
    """

    values: Mapping[str, np.ndarray]
    engine: str
    solver: str | None = None

    def method(self, earlier: Mapping[str, str]) -> dict[str, str]:
        """The attributes in which a result records them, with those of its `earlier` parts."""
        engine = all_engines([earlier.get("engine"), self.engine])
        solver = all_solvers([earlier.get("solver"), self.solver])
        return {"engine": engine} | ({"solver": solver} if solver else {})


def all_solvers(records: Iterable[str | None]) -> str:
    """One record of every solver that these name, as in "taylor and dopri8"."""
    names = (name for record in records if record for name in record.split(" and "))
    return " and ".join(dict.fromkeys(names))


def all_engines(records: Iterable[str | None]) -> str:
    """The same for the engines of a run's parts. It refuses those that round differently."""
    first, *others = all_solvers(records).split(" and ")
    for other in others:
        if not round_alike(first, other):
            raise InputError(
                f"Parts of this run would come from two engines, {first} and {other}, which round "
                f"differently. Choose one, with engine={first!r}."
            )
    return " and ".join([first, *others])


@dataclass(frozen=True)
class Job:
    """A verb's computation, as a function from members' numbers to arrays.

    `work(numbers, progress)` returns those members' `variables`, `status` among them. A `chunk`
    of members fits in memory. If they are `coupled`, all must run at once. `attrs` and `functions`
    hold everything else on which the result depends: a store knows its run by them.
    """

    work: Callable[[np.ndarray, Progress], Part]
    variables: Mapping[str, Variable]
    coords: Mapping[str, Any]
    attrs: Mapping[str, Any]
    functions: Sequence[Any]
    chunk: int
    coupled: bool = False
    required_engine: str | None = None  # The name of the one that the user demands.
    # How many members this process should be given at once, if its GPUs need more than a chunk.
    members_to_fill: Callable[[], int] = int

    def shape_of(self, name: str) -> tuple[int, ...]:
        """That of a variable for one member."""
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
    job: Job, blocks: Blocks, missing: Sequence[int], members_done: MembersDone
) -> Generator[tuple[range, Part], None, None]:
    """Computes the `missing` blocks, and yields each range of them with its results.

    They go in batches that grow: a small one leaves lanes idle at its end, and a large one is
    much to lose. But none is too small for the GPUs, on which fewer members take no less time.
    """
    position, done, batch = 0, 0, 1
    while position < len(missing):
        first, count = missing[position], 1
        batch = max(batch, job.members_to_fill() // blocks.size)
        while count < min(batch, len(missing) - position):
            if missing[position + count] != first + count:
                break
            count += 1
        run = range(first, first + count)
        members, started = blocks.members(run), time.perf_counter()

        def progress(fraction: float, before: int = done, size: int = len(members)) -> None:
            members_done(before + min(fraction, 1) * size)

        yield run, job.work(np.arange(members.start, members.stop), progress)
        progress(1.0)
        affordable = int(count * _SECONDS_AT_RISK / (time.perf_counter() - started))
        batch = max(1, min(affordable, _GROWTH * batch, job.chunk // blocks.size))
        position, done = position + count, done + len(members)
