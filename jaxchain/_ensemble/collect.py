"""Gathers what a verb computes for its members, chunk by chunk, into a labelled dataset."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from dataclasses import field as default
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr
from numpy.typing import DTypeLike

from .._errors import InputError, warn
from .._flags import FAILURES, Status
from .._program import Progress
from .._progress import progress_bar
from .members import Members


@dataclass(frozen=True)
class Variable:
    """A variable of a result. Its `dims` follow those of the members."""

    dims: tuple[str, ...]
    dtype: DTypeLike
    long_name: str
    attrs: Mapping[str, Any] = default(default_factory=dict)


def collect(
    members: Members,
    work: Callable[[np.ndarray, Progress], Mapping[str, np.ndarray]],
    variables: Mapping[str, Variable],
    coords: Mapping[str, Any],
    *,
    verb: str,
    chunk: int,
    shown: bool | None,
    expected: tuple[Status, ...] = (),
) -> xr.Dataset:
    """`work(numbers, progress)` returns those members' `variables`, `status` among them.

    A status that is `expected` is no failure to warn of.
    """
    members.reserve([*variables, *coords, "member"])
    shapes = {name: [len(coords[dim]) for dim in v.dims] for name, v in variables.items()}
    each = sum(math.prod(shapes[n]) * np.dtype(v.dtype).itemsize for n, v in variables.items())
    _check_memory(members.count, each)
    arrays = {n: np.empty((members.count, *shapes[n]), v.dtype) for n, v in variables.items()}

    with progress_bar(verb, members.count, shown) as bar:
        for start in range(0, members.count, chunk):
            stop = min(start + chunk, members.count)
            progress = functools.partial(_show, bar, start, stop)
            for name, values in work(np.arange(start, stop), progress).items():
                arrays[name][start:stop] = values
            progress(1.0)

    _report_failures(arrays["status"], expected)
    data = {
        name: (
            (*members.dims, *v.dims),
            arrays[name].reshape((*members.shape, *shapes[name])),
            {"long_name": v.long_name, **v.attrs},
        )
        for name, v in variables.items()
    }
    return xr.Dataset(data, {**members.coords(), **coords})


def _check_memory(count: int, bytes_per_member: int) -> None:
    needed, free = count * bytes_per_member, _free_memory()
    if needed > 0.9 * free:
        raise InputError(
            f"The result for {count:,} members needs {needed / 1e9:,.1f} GB of "
            f"memory, and {free / 1e9:,.1f} GB is free. Use a coarser grid or fewer output "
            "times or kept events, or run the grid in parts."
        )


def _free_memory() -> int:
    """In a container, the limit that counts is its control group's."""
    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


def _show(bar: Any, start: int, stop: int, share: float) -> None:
    bar.update(max(0.0, min(stop, start + share * (stop - start)) - bar.n))


def _report_failures(status: np.ndarray, expected: tuple[Status, ...]) -> None:
    found = np.bincount(status.ravel(), minlength=len(Status))
    found[[Status.OK, *expected]] = 0
    if failed := found.sum():
        reasons = "; ".join(f"{found[s]:,} {text}" for s, text in FAILURES.items() if found[s])
        warn(
            f"{failed:,} of {status.size:,} members failed: {reasons}. Their results are NaN; "
            "`status` says which they are."
        )
