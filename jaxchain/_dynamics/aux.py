"""Lets a result's aux quantities be asked for as if they were components."""

from collections.abc import Iterable

import numpy as np
import xarray as xr


def with_aux(result: xr.Dataset, wanted: Iterable[object]) -> xr.Dataset:
    """The result, with the aux quantities among `wanted` appended to `state` as components."""
    if "aux" not in result or not {"quantity", "component"} <= {*result.dims}:
        return result
    present, quantities = result["component"].values, np.ravel(result["quantity"])
    new = [name for name in dict.fromkeys(wanted) if name in quantities and name not in present]
    if not new:
        return result
    extra = result["aux"].sel(quantity=new).rename(quantity="component")
    return result.drop_vars(["state", "component"]).assign(
        state=xr.concat([result["state"], extra], "component")
    )
