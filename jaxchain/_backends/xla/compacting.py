"""Runs a program on accelerators, in large tiles that shrink with the members left."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxchain._backends.program import Program, Progress
from jaxchain._util.cache import Cache
from jaxchain._util.progress import compiling
from jaxchain._util.pytrees import PyTree, put, take
from jaxchain._util.threads import run_on_threads

from .devices import members_to_fill, usable_bytes
from .mapping import over_devices, split_over
from .slots import Launch, Paused, Slot, SlotProgram
from .tiles import Tile, Tiling

# Nothing can interrupt a launch, so its steps are adjusted until it takes about this long.
_LAUNCH_SECONDS = 0.2
_FIRST_STEPS, _GROWTH, _MOST_STEPS = 64, 4, 2**20


class CompactingRunner:
    """The `Runner` of a program that XLA compiles for accelerators, for a schedule of one length.

    A tile stays on the devices from launch to launch, until enough of its members are done. The
    host then deals the rest, and any that are waiting, into the next tile.
    """

    def __init__(
        self, program: Program, member_spec: PyTree, intervals: int, devices: Sequence[Any]
    ) -> None:
        self._program = SlotProgram(program, member_spec, intervals)
        self._member_spec, self._devices = member_spec, devices
        self._compiled = Cache[jax.stages.Compiled]()

    def traced(self, size: int) -> jax.stages.Traced:
        """A launch of tiles of this size."""
        own = self._member_spec, self._program.slot_spec
        return over_devices(self._program, self._devices, size, own, self._program.launch_spec)

    def __call__(
        self, members: PyTree, schedule: np.ndarray, threads: int, progress: Progress
    ) -> tuple[PyTree, PyTree]:
        count, schedule = len(jax.tree.leaves(members)[0]), np.asarray(schedule, np.float64)
        slots, summaries = jax.tree.map(
            lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype),
            (self._program.slot_spec, self._program.summary_spec),
        )
        fractions = np.zeros(count)
        while len(left := np.flatnonzero(~slots.is_done)):
            tile = self._tile_for(len(left))
            numbers, is_used = _dealt(left, len(self._devices), tile.size)

            def report(of_tile: np.ndarray, at: np.ndarray = numbers, used: Any = is_used) -> None:
                fractions[at[used]] = of_tile[used]
                progress(fractions.mean())

            inputs = take(members, numbers), take(slots, numbers)._replace(is_done=~is_used)
            paused = self._run(tile, inputs, schedule, report)
            put((slots, summaries), numbers[is_used], take(paused[:2], is_used))
        return slots.rows, summaries

    def _tile_for(self, left: int) -> Tile:
        """The tile for so many members, or the first smaller one that fits in memory."""
        devices, specs = self._devices, (self._member_spec, self._program.slot_spec)
        memory = min(map(usable_bytes, devices))
        # A launch has its inputs and its outputs at once. Only XLA knows what else it needs.
        least = 2 * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(specs))
        largest = max(1, min(members_to_fill(devices[0]), memory // least))
        while True:
            tile = Tiling(largest, len(devices)).tile_for(left)
            if tile.size == 1 or (needed := _bytes_of(self._launcher(tile.size))) <= memory:
                return tile
            largest = max(1, min(tile.size // 2, tile.size * memory // needed))

    def _launcher(self, size: int) -> jax.stages.Compiled:
        @compiling()
        def compiled() -> jax.stages.Compiled:
            return self.traced(size).lower().compile()

        return self._compiled.get(size, lambda: run_on_threads([compiled])[0])

    def _run(
        self,
        tile: Tile,
        inputs: tuple[PyTree, Slot],
        schedule: np.ndarray,
        report: Callable[[np.ndarray], None],
    ) -> Paused:
        """The members of a tile, in NumPy, once every device is down to the tile's floor."""
        launcher, steps, owed = self._launcher(tile.size), _FIRST_STEPS, tile.least_steps
        members, slots = jax.device_put(inputs, split_over(self._devices))
        while True:
            steps, floor = (min(steps, owed), 0) if owed else (steps, tile.floor)
            started = time.perf_counter()
            paused = launcher((members, slots), Launch(schedule, np.int32(steps), np.int32(floor)))
            is_done, fractions = jax.device_get((paused.slots.is_done, paused.fractions_done))
            slots, seconds, owed = paused.slots, time.perf_counter() - started, max(0, owed - steps)
            report(fractions)
            if (~is_done).reshape(-1, tile.size).sum(axis=1).max() <= (0 if owed else tile.floor):
                return jax.device_get(paused)
            factor = _LAUNCH_SECONDS / max(seconds, _LAUNCH_SECONDS / _GROWTH)
            steps = min(max(1, int(steps * factor)), _MOST_STEPS)


def _dealt(left: np.ndarray, devices: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The member in each slot of all the devices' tiles, and which slots are used.

    Members go to the devices in turn, so each gets an equal share of any slow part of a grid.
    An unused slot holds a copy of the last member.
    """
    turns = np.arange(size * devices).reshape(size, devices).T.ravel()
    return left[np.minimum(turns, len(left) - 1)], turns < len(left)


def _bytes_of(launcher: jax.stages.Compiled) -> int:
    """The memory that a launch takes on each device, or 0 if XLA does not say."""
    if (used := launcher.memory_analysis()) is None:
        return 0
    return used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
