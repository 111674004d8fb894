"""The coordinates in which a result keeps the values that its members were given."""

from typing import Any

import numpy as np
import xarray as xr

from jaxchain._model.values import entry_name


def array_coordinate(name: str, lead: tuple[str, ...], values: np.ndarray) -> dict[str, Any]:
    """Those of an array that varies along the dimensions `lead`. Its own are A_0, A_1 and so on.

    In a grid the dimension has the array's name and counts the stack, which is then A_values.
    """
    dims = *lead, *(f"{name}_{axis}" for axis in range(values.ndim - len(lead)))
    if name not in lead:
        return {name: (dims, values)}
    return {name: np.arange(len(values)), f"{name}_values": (dims, values)}


def varied_array(result: xr.Dataset, name: str) -> xr.DataArray | None:
    """The values of an array that was varied as a whole, with its own axes last."""
    for key in (f"{name}_values", name):
        if key in result.coords and f"{name}_0" in result[key].dims:
            return result[key].reset_coords(drop=True)
    return None


def with_entry_coordinates(result: xr.Dataset) -> xr.Dataset:
    """The result with a coordinate for each entry of the arrays that were varied, for a table."""
    entries = {}
    for name in map(str, result.coords):
        if (array := varied_array(result, name)) is not None:
            own = [dim for dim in array.dims if str(dim).startswith(f"{name}_")]
            values = array.transpose(*own, ...)
            for index in np.ndindex(values.shape[: len(own)]):
                entries[entry_name(name, index)] = values.dims[len(own) :], values.values[index]
    return result.assign_coords(entries) if entries else result
