"""A program compiled for GPUs, and the work of the host's thread for each device."""

import math

import numpy as np

from jaxchain._backends.disk import disk_cached
from jaxchain._backends.program import Program
from jaxchain._util.cache import Cache
from jaxchain._util.jit import on_host
from jaxchain._util.progress import compiling
from jaxchain._util.pytrees import PyTree

from .batch import bytes_per_member, run_batch
from .driver import Device, Function, OutOfMemory
from .lowering import Lowered, lower
from .queue import GpuQueue
from .syntax import Subnormals
from .thread import ENTRY
from .trial import can_optimise, compiler_of

# Of what is free: the driver needs room for spills, and other processes may share the device.
_USABLE_MEMORY = 0.5
# A batch is at most so many times the threads that run at once. A larger one is no quicker.
_WAVES = 4


class GpuKernel:
    """A program's PTX, and the functions that devices have made of it.

    With `flushes` it treats subnormal numbers as zero, as the CPU's kernel does on x86. Raises
    `Untranslatable` if the program has something that the translator lacks.
    """

    def __init__(self, program: Program, member_spec: PyTree, *, flushes: bool) -> None:
        self._program, self._member_spec = program, member_spec
        self._usual = Subnormals.WATCHED if flushes else Subnormals.KEPT
        self._lowered, self._functions = Cache[Lowered](), Cache[Function]()
        self._trials = Cache[bool]()
        self.lowered = self.variant(self._usual)

    def variant(self, subnormals: Subnormals) -> Lowered:
        @compiling()
        def made() -> Lowered:
            with on_host():
                return lower(self._program, self._member_spec, subnormals)

        key = self._program, self._member_spec, "ptx", subnormals.value
        return self._lowered.get(subnormals, lambda: disk_cached(key, made))

    def function(self, device: Device, subnormals: Subnormals | None = None) -> Function:
        variant = subnormals or self._usual
        ptx = self.variant(variant).ptx

        @compiling()
        def loaded() -> Function:
            key = compiler_of(device), variant
            optimises = self._trials.get(key, lambda: can_optimise(device, ptx, ENTRY))
            return device.load(ptx, ENTRY, optimises=optimises)

        return self._functions.get((device, variant), loaded)

    def work(self, device: Device, queue: GpuQueue, share: int, fewest_again: int = 1) -> None:
        """Runs members from the queue on one device until none is left, `share` at most at once.

        Those that come near underflow start again in the kernel that flushes, if there are
        `fewest_again` of them. Raises `DeviceError`, or `Closed`.
        """
        most = _WAVES * self.function(device).resident
        size = math.ceil(share / math.ceil(share / most))
        again, extra = [np.zeros(0, int)], queue.repeated
        while len(members := queue.take(size)):
            again.append(self._run(device, queue, np.r_[extra, members], self._usual))
            extra = extra[:0]
        members = np.sort(np.concatenate(again))
        if np.count_nonzero(queue.wanted(members)) >= fewest_again:
            self._run(device, queue, members, Subnormals.FLUSHED)

    def _run(
        self, device: Device, queue: GpuQueue, members: np.ndarray, subnormals: Subnormals
    ) -> np.ndarray:
        """`run_batch` for any number of members, in batches that fit the free memory."""
        kernel, function = self.variant(subnormals), self.function(device, subnormals)
        each, most = bytes_per_member(kernel, queue), len(members)
        stopped = [members[:0]]
        while len(members := members[queue.wanted(members) & ~queue.finished[members]]):
            with device.stream() as stream:
                fitting = int(_USABLE_MEMORY * stream.free_memory()) // each
                batch = members[: max(1, min(most, fitting))]
                try:
                    stopped.append(run_batch(device, stream, function, kernel, queue, batch))
                    members = members[len(batch) :]
                except OutOfMemory:  # Another process was quicker to take it.
                    if (most := len(batch) // 2) == 0:
                        raise
        return np.concatenate(stopped)
