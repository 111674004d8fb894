"""Reads a Zarr store that a run wrote, finished or not."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from jaxchain._util.errors import InputError, warn
from jaxchain._util.format import check_format, loaded_if_small

IDENTITY = "jaxchain_identity"  # The attribute by which a run knows its own store.


def root_of(path: Path, mode: Literal["r", "r+"]) -> zarr.Group:
    """A store's root group, checked for its format."""
    try:
        root = zarr.open_group(path, mode=mode)
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a store that jaxchain made.") from None
    check_format(path, root.attrs)
    return root


def chunk_file(path: Path, name: str, array: Any, place: tuple[int, ...]) -> str:
    """The file of a variable's chunk for one block. It spans all axes after the members'."""
    return os.path.join(path, name, "c", *map(str, place), *["0"] * (array.ndim - len(place)))


def is_whole(path: Path, arrays: Mapping[str, Any], place: tuple[int, ...]) -> bool:
    """Whether every variable has its chunk for this block."""
    files = (chunk_file(path, name, array, place) for name, array in arrays.items())
    return all(os.path.isfile(file) and os.path.getsize(file) for file in files)


def open_store(path: Path) -> xr.Dataset:
    """A store's result. Unfinished blocks read as blanks, with a warning."""
    root = root_of(path, "r")
    if IDENTITY not in root.attrs:
        raise InputError(f"{path} is not a store that a run made. Open it with xarray.open_zarr.")
    arrays = {name: array for name, array in root.arrays() if "long_name" in array.attrs}
    if "status" not in arrays:
        raise InputError(f"{path} has lost its status. Run again into a new store.")
    status = arrays["status"]
    unfinished = np.zeros(status.cdata_shape if status.ndim else (), bool)
    for place in np.ndindex(unfinished.shape):
        if not os.path.exists(chunk_file(path, "status", status, place)):
            unfinished[place] = True
        elif not is_whole(path, arrays, place):
            raise InputError(f"{path} has lost files. Make the call that wrote it again.")
    if not unfinished.any():
        return stored_result(path)
    warn(
        f"{path} is {max(unfinished.mean(), 0.01):.0%} unfinished. Those members have the status "
        "`unfinished`, and no results. Make the call that wrote it again."
    )
    return stored_result(path, _Finished(path, {*arrays}, unfinished))


class _Finished(LocalStore):
    """Hides the files of a block that was cut off, or is being written now."""

    def __init__(self, path: Path, names: set[str], unfinished: np.ndarray) -> None:
        super().__init__(path, read_only=True)
        self._names, self._unfinished = names, unfinished

    async def get(self, key: str, *rest: Any, **more: Any) -> Any:
        return None if self._hides(key) else await super().get(key, *rest, **more)

    def get_sync(self, key: str, **more: Any) -> Any:
        return None if self._hides(key) else super().get_sync(key, **more)

    def _hides(self, key: str) -> bool:
        name, *rest = key.split("/")
        place = tuple(map(int, rest[1 : 1 + self._unfinished.ndim]))
        return name in self._names and rest[0] == "c" and self._unfinished[place]


def stored_result(path: Path, files: Any = None) -> xr.Dataset:
    """The store as the dataset that the same run would give in memory."""
    try:
        result = xr.open_dataset(files or path, engine="zarr", consolidated=False, cache=False)
        result = loaded_if_small(result)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}). Run again into a new store.") from error
    del result.attrs[IDENTITY]
    for variable in result.variables.values():
        variable.encoding = {}
        if "flag_values" in variable.attrs:
            variable.attrs["flag_values"] = np.array(variable.attrs["flag_values"], np.int8)
    texts = [name for name, coord in result.coords.items() if coord.dtype.kind in "OT"]
    return result.assign_coords({n: np.array(result[n].values.tolist(), str) for n in texts})
