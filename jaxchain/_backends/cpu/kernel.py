"""A compiled program, and the threads that run it."""

import ctypes
import math

import jax
import numpy as np

from jaxchain._backends.disk import disk_cached
from jaxchain._backends.program import Program, Progress
from jaxchain._util.pytrees import PyTree
from jaxchain._util.threads import run_on_threads

from .driver import ABORT, INTERVALS_DONE, SHARED_SIZE
from .lowering import Lowered, lower
from .target import Target

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6, ctypes.c_int64, ctypes.c_int64)


class Kernel:
    """The `Runner` that compiles a program to vector code for a CPU, by default this one.

    Raises `Untranslatable` if the program has something that the translator lacks.
    """

    def __init__(self, program: Program, member_spec: PyTree, target: Target | None = None) -> None:
        machine = target or Target.host()

        def compiled() -> tuple[Lowered, bytes]:
            lowered, text = lower(program, member_spec, machine)
            [code] = run_on_threads([lambda: machine.compile(text)])
            return lowered, code

        self._lowered, code = disk_cached((program, member_spec, machine), compiled)
        address, self._code = machine.load(code, "run")
        self._run = _SIGNATURE(address)

    def __call__(
        self, members: PyTree, schedule: np.ndarray, threads: int, progress: Progress
    ) -> tuple[PyTree, PyTree]:
        lowered, leaves = self._lowered, jax.tree.leaves(members)
        count, intervals = len(leaves[0]), len(schedule)
        assert count > 0 and intervals > 0
        inputs = np.empty((count, sum(math.prod(leaf.shape[1:]) for leaf in leaves)))
        np.concatenate([leaf.reshape(count, -1) for leaf in leaves], axis=1, out=inputs)
        entries = np.ascontiguousarray(schedule, dtype=np.float64)
        rows = np.zeros((count, intervals, _flat_size(lowered.row_spec)))  # Some may stay 0.
        summaries = np.empty((count, _flat_size(lowered.summary_spec)))
        shared = np.zeros(SHARED_SIZE, np.int64)

        def work() -> None:
            memory = np.zeros(lowered.slots * lowered.lanes + 8)
            tile = memory[-memory.ctypes.data % 64 // 8 :]  # Aligned to a cache line.
            arrays = (tile, shared, inputs, entries, rows, summaries)
            self._run(*(array.ctypes.data for array in arrays), count, intervals)

        def report() -> None:
            progress(int(shared[INTERVALS_DONE]) / (count * intervals))

        try:
            run_on_threads([work] * min(threads, math.ceil(count / lowered.lanes)), report)
        finally:
            shared[ABORT] = 1
        return _unpack(rows, lowered.row_spec), _unpack(summaries, lowered.summary_spec)


def _flat_size(spec: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(spec))


def _unpack(flat: np.ndarray, spec: PyTree) -> PyTree:
    """The pytree of `spec` from the last axis of `flat`, whose other axes lead in each leaf."""
    leaves, structure = jax.tree.flatten(spec)
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves], dtype=int), axis=-1)
    arrays = [
        part.reshape(*flat.shape[:-1], *leaf.shape).astype(leaf.dtype, copy=False)
        for part, leaf in zip(parts, leaves, strict=False)
    ]
    return jax.tree.unflatten(structure, arrays)
