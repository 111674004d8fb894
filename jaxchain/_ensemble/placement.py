"""Where an ensemble is computed, and where its result is kept."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

from jaxchain._integrate.settings import Options
from jaxchain._util.errors import InputError


class EnsembleOptions(Options, total=False):
    """`Options`, with more for verbs whose members are independent. See docs/long-runs.md, and
    docs/noise.md for the last four."""

    store: str | os.PathLike[str] | None
    executor: Any
    replicates: int | None
    seed: int | None
    dt: float | None
    statistics: bool | Sequence[float] | None


class Placement(NamedTuple):
    """A Zarr store and a Dask client; None for memory, and for this process."""

    store: str | os.PathLike[str] | None
    executor: Any

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker computes its members by itself, and returns it."""
        return Placement, (None, None)


def split_placement(options: EnsembleOptions | Options) -> tuple[Options, Placement]:
    """Takes `store` and `executor` out of a verb's keywords, and checks them."""
    rest: dict[str, Any] = dict(options)
    placement = Placement(rest.pop("store", None), rest.pop("executor", None))
    if placement.store is not None:
        _check_store(placement.store)
    if placement.executor is not None:
        _check_executor(placement.executor)
        if rest.get("threads") is None:  # Dask gives each of a worker's threads a task.
            rest["threads"] = 1
    return cast(Options, rest), placement


def _check_store(path: Any) -> None:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "://" in str(path):
        raise InputError(f"store must be a folder on a disk, such as 'run.zarr', not {path!r}.")
    target = Path(path).expanduser().resolve()
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Make it.")
    if os.path.isfile(target):
        raise InputError(f"{path} is a file, and a store is a folder. Choose another name.")


def _check_executor(executor: Any) -> None:
    if not all(hasattr(executor, name) for name in ("submit", "nthreads", "status")):
        raise InputError(
            f"executor must be a Dask client, not {type(executor).__name__}. Install "
            "jaxchain[cluster], and give dask.distributed.Client(address)."
        )
    if executor.status != "running":
        raise InputError(f"The Dask client is {executor.status}. Make a new one.")
