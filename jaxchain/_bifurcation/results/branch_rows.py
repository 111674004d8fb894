"""Several branches in one dataset, alone or beside a map."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxchain._model.box import box_between

from .branch_record import BranchRecord
from .ends import End
from .rows import BRANCHES, points_from_dataset, points_to_dataset
from .source import Source

if TYPE_CHECKING:
    import xarray as xr

_PREFIX = "curve_"


def header_of(branch: BranchRecord) -> dict[str, Any]:
    """What a file holds about a branch besides its points."""
    bounds, steps = branch.box.bounds(), len(branch.points)
    return {"kind": branch.kind, "bounds": bounds, "ends": branch.ends, "steps": steps}


def branches_to_dataset(branches: Sequence[BranchRecord], source: Source) -> "xr.Dataset":
    """The branches' points end to end along `step`, with the `index` of each one's branch."""
    steps = [step for branch in branches for step in branch.points]
    rows = points_to_dataset(steps, source, [header_of(branch) for branch in branches])
    lengths = np.array([len(branch.points) for branch in branches], int)
    return rows.assign(index=("step", np.repeat(np.arange(len(branches)), lengths)))


def with_curves(
    result: "xr.Dataset", branches: Sequence[BranchRecord], source: Source
) -> "xr.Dataset":
    """A result with these branches added, under names that start with `curve_`."""
    rows = branches_to_dataset(branches, source)
    rows = rows.rename({name: f"{_PREFIX}{name}" for name in {*rows.variables, *rows.dims}})
    return result.assign(rows).assign_attrs({**rows.attrs, **result.attrs})


def branches_from_dataset(result: "xr.Dataset", source: Source) -> list[BranchRecord]:
    """The inverse of `branches_to_dataset`, and of `with_curves`."""
    if "kind" not in result.data_vars:
        names = [str(name) for name in result.data_vars if str(name).startswith(_PREFIX)]
        result = result[names].rename(
            {name: name.removeprefix(_PREFIX) for name in [*names, "curve_step"]}
        )
    steps, branches = points_from_dataset(result, source), []
    for header in json.loads(result.attrs[BRANCHES]):
        box, (first, last) = box_between(source.layout.parameters, header["bounds"]), header["ends"]
        branches.append(
            BranchRecord(header["kind"], box, steps[: header["steps"]], (End(*first), End(*last)))
        )
        steps = steps[header["steps"] :]
    return branches
