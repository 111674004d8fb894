"""Results on disk: netCDF-4 files and Zarr stores that carry a format version, and tables."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from ._errors import InputError
from ._format import (
    FORMAT_ATTRIBUTE,
    FORMAT_VERSION,
    HOLDS,
    check_format,
    is_large,
    loaded_if_small,
)

if TYPE_CHECKING:
    from ._model.model import Model

_NETCDF, _TABLES = (".nc", ".nc4", ".netcdf"), (".csv", ".tsv")


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write any verb's result to a netCDF file, or a list of points or of branches.

    A name that ends in .csv or .tsv gives a table instead, which `open` does not read. A file
    already there stays whole until the new one is.
    """
    if not isinstance(result, xr.Dataset):
        from ._stored import as_dataset  # Only points and branches need JAX loaded.

        result = as_dataset(result)
    check_result_path(path)
    with replacing(path) as partial:
        if Path(path).suffix.lower() in _TABLES:
            from ._tables.export import write_table

            return write_table(result, partial)
        _write_netcdf(result.assign_attrs({FORMAT_ATTRIBUTE: FORMAT_VERSION}), partial)


def _write_netcdf(result: xr.Dataset, path: Path) -> None:
    """HDF5 crashes the process if the disk fills under it, so it must never meet a full one."""
    if not is_large(result):
        path.write_bytes(result.to_netcdf(engine="h5netcdf"))
    elif shutil.disk_usage(path.parent).free < 1.05 * result.nbytes:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    else:
        result.to_netcdf(path, engine="h5netcdf")


def open(path: str | os.PathLike[str], *, model: "Model | None" = None) -> Any:
    """Read a result that `save` wrote, or a store. One of over 256 MB is read as it is used.

    A file holds no code. To go on from its points, give their `model`, unless it is in the
    catalogue or this process saved them. A model with another field is refused.
    """
    if os.path.isdir(target := Path(path).expanduser()):
        from ._zarr import open_store

        return open_store(target)
    if not os.path.isfile(target):
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        result = loaded_if_small(xr.open_dataset(target, engine="h5netcdf", cache=False))
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a whole netCDF-4 file ({error}). Open one that jaxchain saved."
        ) from error
    check_format(path, result.attrs)
    if HOLDS not in result.attrs:
        return result
    from ._stored import restored

    try:
        return restored(result, model)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{path} has been changed since it was saved ({error!r}). Save it again."
        ) from error


def is_result(path: str | os.PathLike[str]) -> bool:
    """Whether `open` is its reader. A store may have any name."""
    is_store = os.path.isfile(Path(path).expanduser() / "zarr.json")
    return is_store or Path(path).suffix.lower() in (*_NETCDF, ".zarr")


def check_result_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _NETCDF + _TABLES:
        raise InputError(
            f"Cannot write {path}: results are netCDF files or tables. End the name in .nc or .csv."
        )
    check_writable(path)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Try it, without touching the file itself: permission bits do not tell the whole story."""
    with _reporting(path):
        target = Path(path).expanduser().resolve()
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Make it.")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            what = "read-only" if target.is_file() else "not a file"
            raise InputError(f"Cannot write {path}: it is {what}. Choose another name.")
        trial = partial_of(target)
        trial.touch()
        trial.unlink()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if all goes well."""
    target = Path(path).expanduser().resolve()
    partial = partial_of(target)
    with _reporting(path):
        try:
            yield partial
            flush(partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def flush(path: str | os.PathLike[str]) -> None:
    """To the disk itself, or a power cut could leave the name without the contents."""
    with Path(path).open("r+b") as file:
        os.fsync(file.fileno())


def partial_of(target: Path) -> Path:
    return target.with_name(f".partial-{uuid.uuid4().hex[:8]}{target.suffix}")


@contextlib.contextmanager
def _reporting(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.") from error
