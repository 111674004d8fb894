"""Results on disk: netCDF-4 files and Zarr stores that carry a format version, and tables."""

import errno
import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from jaxchain._ensemble.reading import NETCDF, read_dataset
from jaxchain._results.kinds import kind_of
from jaxchain._results.row import ObjectKind
from jaxchain._util.atomic import check_writable, replacing
from jaxchain._util.errors import InputError, as_input_error
from jaxchain._util.format import FORMAT_ATTRIBUTE, FORMAT_VERSION, HOLDS, is_large

if TYPE_CHECKING:
    from jaxchain._model.model import Model

_TABLES = (".csv", ".tsv")
_DISK_MARGIN = 1.05  # A file is larger than its arrays, by its metadata.


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write any verb's result to a netCDF file, or a list of points or of branches.

    A name that ends in .csv or .tsv gives a table instead, which `open` does not read. A file
    already there stays whole until the new one is.
    """
    if (kind := kind_of(result)) is None:
        raise InputError(f"save needs a result and then a path, not a {type(result).__name__}.")
    if isinstance(kind, ObjectKind):
        from .stored import encode  # Only objects need JAX loaded.

        result = encode(result, kind)
    check_result_path(path)
    with replacing(path) as partial:
        if Path(path).suffix.lower() in _TABLES:
            from .export import write_table

            return write_table(result, kind, partial)
        _write_netcdf(result.assign_attrs({FORMAT_ATTRIBUTE: FORMAT_VERSION}), partial)


def _write_netcdf(result: xr.Dataset, path: Path) -> None:
    """Write a netCDF-4 file, made in memory unless it is large.

    HDF5 crashes the process if the disk fills under it, so it must never meet a full one.
    """
    if not is_large(result):
        path.write_bytes(result.to_netcdf(engine="h5netcdf"))
    elif shutil.disk_usage(path.parent).free < _DISK_MARGIN * result.nbytes:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    else:
        result.to_netcdf(path, engine="h5netcdf")


def open(path: str | os.PathLike[str], *, model: "Model | None" = None) -> Any:
    """Read a result that `save` wrote, or a store. One of over 256 MB is read as it is used.

    A file holds no code. To go on from its points, give their `model`, unless it is in the
    catalogue or this process saved them. A model with another field is refused.
    """
    result = read_dataset(path)
    if HOLDS not in result.attrs:
        return result
    from .stored import decode

    with as_input_error(f"{path} has been changed since it was saved", "Save it again."):
        return decode(result, model)


def check_result_path(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `save` could not write, by its suffix or its folder."""
    if Path(path).suffix.lower() not in NETCDF + _TABLES:
        raise InputError(
            f"Cannot write {path}: results are netCDF files or tables. End the name in .nc or .csv."
        )
    check_writable(path)
