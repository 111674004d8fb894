"""A result's aux quantities, for those who ask for them as components."""

from collections.abc import Iterable

import numpy as np
import xarray as xr


def with_aux(result: xr.Dataset, wanted: Iterable[object]) -> xr.Dataset:
    if "aux" not in result or not {"quantity", "component"} <= {*result.dims}:
        return result
    present, named = result["component"].values, np.ravel(result["quantity"])
    if not (
        new := [name for name in dict.fromkeys(wanted) if name in named and name not in present]
    ):
        return result
    more = result["aux"].sel(quantity=new).rename(quantity="component")
    return result.drop_vars(["state", "component"]).assign(
        state=xr.concat([result["state"], more], "component")
    )
