"""Reads a stored result as a dataset, from a netCDF file or a Zarr store."""

import os
from pathlib import Path

import xarray as xr

from jaxchain._util.errors import InputError
from jaxchain._util.format import HOLDS, check_format, loaded_if_small

NETCDF = (".nc", ".nc4", ".netcdf")


def read_dataset(path: str | os.PathLike[str]) -> xr.Dataset:
    """The dataset in a netCDF file or a Zarr store that jaxchain wrote."""
    if os.path.isdir(target := Path(path).expanduser()):
        from .store_reading import open_store  # Zarr takes a while to import.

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
    return result


def read_ensemble(path: str | os.PathLike[str]) -> xr.Dataset:
    """The same, for a reader of time series or events: points and estimates are refused."""
    result = read_dataset(path)
    if HOLDS in result.attrs:
        raise InputError(
            f"{path} holds a result of kind {result.attrs[HOLDS]!r}, which is not a time series. "
            "Give a result of simulate, or a table."
        )
    return result


def is_result(path: str | os.PathLike[str]) -> bool:
    """Whether `open` is its reader. A store may have any name."""
    is_store = os.path.isfile(Path(path).expanduser() / "zarr.json")
    return is_store or Path(path).suffix.lower() in (*NETCDF, ".zarr")
