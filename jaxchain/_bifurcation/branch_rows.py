"""Several branches in one dataset, alone or beside a map."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxchain._model.box import box_between

from .branch import Branch
from .results.ends import End
from .results.rows import BRANCHES, dataset_of, points_in
from .results.source import Source

_PREFIX = "curve_"


def packed(branches: Sequence[Branch], source: Source) -> xr.Dataset:
    steps = [step for branch in branches for step in branch]
    rows = dataset_of(steps, source, [branch._header() for branch in branches])
    lengths = np.array([len(branch) for branch in branches], int)
    return rows.assign(index=("step", np.repeat(np.arange(len(branches)), lengths)))


def with_curves(result: xr.Dataset, branches: Sequence[Branch], source: Source) -> xr.Dataset:
    """Every name that the curves bring starts with `curve_`."""
    rows = packed(branches, source)
    rows = rows.rename({name: f"{_PREFIX}{name}" for name in {*rows.variables, *rows.dims}})
    return result.assign(rows).assign_attrs({**rows.attrs, **result.attrs})


def unpacked(result: xr.Dataset, source: Source) -> list[Branch]:
    if "kind" not in result.data_vars:
        names = [str(name) for name in result.data_vars if str(name).startswith(_PREFIX)]
        result = result[names].rename(
            {name: name.removeprefix(_PREFIX) for name in [*names, "curve_step"]}
        )
    steps, branches = points_in(result, source), []
    for header in json.loads(result.attrs[BRANCHES]):
        box, (first, last) = box_between(source.parameters, header["bounds"]), header["ends"]
        branches.append(
            Branch(header["kind"], box, steps[: header["steps"]], (End(*first), End(*last)))
        )
        steps = steps[header["steps"] :]
    return branches
