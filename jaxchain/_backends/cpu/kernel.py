"""A compiled program, and the threads that run it."""

import ctypes
import math
from dataclasses import replace

import jax
import numpy as np

from jaxchain._backends.disk import remembered
from jaxchain._backends.program import Program, Progress
from jaxchain._util.pytrees import PyTree
from jaxchain._util.threads import run_on_threads

from .driver import ABORT, LEGS_DONE, SHARED_SIZE
from .lowering import Lowered, lower
from .target import Target

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6, ctypes.c_int64, ctypes.c_int64)


class Kernel:
    """Raises `Untranslatable` if the program has something that the translator lacks."""

    def __init__(self, program: Program, member_spec: PyTree, target: Target | None = None) -> None:
        machine = target or Target.host()

        def compiled() -> tuple[Lowered, bytes]:
            lowered = lower(program, member_spec, machine)
            [code] = run_on_threads([lambda: machine.compile(lowered.text)])
            return replace(lowered, text=""), code

        self._lowered, code = remembered((program, member_spec, machine), compiled)
        address, self._code = machine.load(code, "run")
        self._run = _SIGNATURE(address)

    def __call__(
        self, members: PyTree, schedule: np.ndarray, threads: int, progress: Progress
    ) -> tuple[PyTree, PyTree]:
        lowered, leaves = self._lowered, jax.tree.leaves(members)
        count, legs = len(leaves[0]), len(schedule)
        assert count > 0 and legs > 0
        inputs = np.empty((count, sum(math.prod(leaf.shape[1:]) for leaf in leaves)))
        np.concatenate([leaf.reshape(count, -1) for leaf in leaves], axis=1, out=inputs)
        goals = np.ascontiguousarray(schedule, dtype=np.float64)
        rows = np.zeros((count, legs, _width(lowered.row_spec)))  # Not all may be reached.
        summaries = np.empty((count, _width(lowered.summary_spec)))
        shared = np.zeros(SHARED_SIZE, np.int64)

        def work() -> None:
            memory = np.zeros(lowered.slots * lowered.lanes + 8)
            tile = memory[-memory.ctypes.data % 64 // 8 :]
            arrays = (tile, shared, inputs, goals, rows, summaries)
            self._run(*(array.ctypes.data for array in arrays), count, legs)

        try:
            jobs = [work] * min(threads, math.ceil(count / lowered.lanes))
            run_on_threads(jobs, lambda: progress(int(shared[LEGS_DONE]) / (count * legs)))
        finally:
            shared[ABORT] = 1
        return _unpack(rows, lowered.row_spec), _unpack(summaries, lowered.summary_spec)


def _width(spec: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(spec))


def _unpack(flat: np.ndarray, spec: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(spec)
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves], dtype=int), axis=-1)
    arrays = [
        part.reshape(*flat.shape[:-1], *leaf.shape).astype(leaf.dtype, copy=False)
        for part, leaf in zip(parts, leaves, strict=False)
    ]
    return jax.tree.unflatten(structure, arrays)
