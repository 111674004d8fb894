"""Gathers what a verb computes for its members into a labelled dataset, in memory or a store."""

import contextlib
from pathlib import Path
from typing import Any

import psutil
import xarray as xr

from jaxchain._integrate.settings import Settings
from jaxchain._util.errors import InputError, warn
from jaxchain._util.flags import FAILURES, Status, counts
from jaxchain._util.progress import progress_bar

from .blocks import Blocks
from .cluster import run_on
from .job import Job, Part, run_here
from .members import Members
from .placement import Placement


def collect(
    members: Members,
    job: Job,
    settings: Settings,
    placement: Placement,
    expected: tuple[Status, ...] = (),
) -> xr.Dataset:
    """A status that is `expected` is no failure to warn of."""
    members.reserve([*job.variables, *job.coords, "member"])
    is_all_held = placement.store is None or job.joined
    _check_memory(members.count if is_all_held else min(job.chunk, members.count), job, is_all_held)
    home: Any
    if placement.store is None:
        home = _Memory(members, job)
    else:
        from .store import Store  # Zarr takes a while to import.

        home = Store(placement.store, members, job, settings.engine)
    missing = home.missing()
    left = sum(len(home.blocks.members(range(number, number + 1))) for number in missing)

    with progress_bar(job.attrs["verb"], left, settings.progress if left else False) as bar:
        arguments = job, home.blocks, missing, lambda done: bar.update(max(0.0, done - bar.n))
        parts = (
            run_here(*arguments)
            if placement.executor is None
            else run_on(placement.executor, *arguments)
        )
        with contextlib.closing(parts):
            for run, part in parts:
                _check_engine(home.engine, part.engine)
                home.write(run, part)
                del part  # Or it is held while the next is computed.
    result = home.result()
    _report_failures(result["status"], expected)
    return result.assign_attrs(job.attrs, **job.as_run_by(home.engine))


class _Memory:
    def __init__(self, members: Members, job: Job) -> None:
        self._members, self._job, self._arrays = members, job, job.empty(members.count)
        self.blocks = Blocks.of((members.count,), members.count if job.joined else job.chunk)
        self.engine: str | None = None

    def missing(self) -> range:
        return range(len(self.blocks))

    def write(self, run: range, part: Part) -> None:
        self.engine, members = part.engine, self.blocks.members(run)
        for name, array in self._arrays.items():
            array[members.start : members.stop] = part.values[name]

    def result(self) -> xr.Dataset:
        members, job = self._members, self._job
        data = {
            name: (
                (*members.dims, *v.dims),
                self._arrays[name].reshape((*members.shape, *job.shape_of(name))),
                {"long_name": v.long_name, **v.attrs},
            )
            for name, v in job.variables.items()
        }
        return xr.Dataset(data, {**members.coords(), **job.coords})


def _check_engine(before: str | None, now: str) -> None:
    if " and " in now or before not in (None, now):
        both = now if " and " in now else f"{before} and {now}"
        raise InputError(
            f"Parts of this run would come from two engines, {both}, which round differently. "
            f"Choose one, with engine={before or 'diffrax'!r}."
        )


def _check_memory(count: int, job: Job, is_all_held: bool) -> None:
    needed, free = count * job.bytes_per_member, _free_memory()
    if needed > 0.9 * free:
        stored = "Give a store, or use" if is_all_held and not job.joined else "Use"
        raise InputError(
            f"The result for {count:,} members needs {needed / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. {stored} a coarser grid or fewer output times or kept "
            "events."
        )


def _free_memory() -> int:
    """A control group, in a container, or a limit on the address space may allow less."""
    process, limits = psutil.Process(), [int(psutil.virtual_memory().available)]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if hasattr(psutil, "RLIMIT_AS") and (space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(max(space - process.memory_info().vms, 0))
    return min(limits)


def _report_failures(status: xr.DataArray, expected: tuple[Status, ...]) -> None:
    found = {Status[name.upper()]: count for name, count in counts(status).items()}
    if failed := {s: count for s, count in found.items() if s not in (Status.OK, *expected)}:
        reasons = "; ".join(f"{count:,} {FAILURES[s]}" for s, count in failed.items())
        warn(
            f"{sum(failed.values()):,} of {status.size:,} members failed: {reasons}. Their results "
            "are NaN; `status` says which they are."
        )
