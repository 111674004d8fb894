"""Points, branches and estimates as the datasets that are stored, and back."""

import contextlib
import json
from typing import Any

import numpy as np
import xarray as xr

from jaxchain._bifurcation.branch import Branch, branch_record_of, source_of
from jaxchain._bifurcation.cascade import Cascade
from jaxchain._bifurcation.periodic.collection import Orbits
from jaxchain._bifurcation.results.branch_rows import branches_from_dataset, branches_to_dataset
from jaxchain._bifurcation.results.point import Point, Points, record_of
from jaxchain._bifurcation.results.rows import BRANCHES, points_from_dataset, points_to_dataset
from jaxchain._bifurcation.results.source import Source, reopened_source
from jaxchain._inverse.estimates import STORED_NAMES, Estimates
from jaxchain._inverse.locating.located import Located
from jaxchain._model.model import Model
from jaxchain._util.errors import InputError
from jaxchain._util.format import HOLDS

from .load import from_catalogue

_ORBITS = "periodic_orbits"  # The attribute with the rest of such a list, as JSON.
_DESCENTS = "descents"  # The same for the attributes of a located list's paths.


def branches(result: xr.Dataset, *, model: Model | None = None) -> list[Branch]:
    """The curves in a result of `atlas` or `surfaces`, as `follow` would give them.

    After reopening, going on from one of their points may need the `model`, as `open` describes.
    """
    if not isinstance(result, xr.Dataset) or BRANCHES not in result.attrs:
        raise InputError("branches needs a result of atlas or surfaces.")
    return [*map(Branch, branches_from_dataset(result, _source(result, model)))]


def as_dataset(result: Any) -> xr.Dataset:
    if isinstance(result, Estimates):
        return result.to_dataset().assign_attrs({HOLDS: STORED_NAMES[type(result)]})
    if isinstance(result, Located):
        both = as_dataset(Points(result)).assign(result.paths.data_vars)
        return both.assign_attrs({_DESCENTS: json.dumps(result.paths.attrs)})
    items = list(result) if isinstance(result, list | tuple) else [result]
    attrs = {HOLDS: "points"}
    if isinstance(result, Orbits):
        fields = {name: np.asarray(value).tolist() for name, value in vars(result).items()}
        attrs[_ORBITS] = json.dumps(fields)
    if not items:
        return xr.Dataset(attrs=attrs)
    if not any(all(isinstance(item, kind) for item in items) for kind in (Point, Branch)):
        raise InputError(f"save needs a result and then a path, not a {type(result).__name__}.")
    source, *others = map(source_of, items)
    if any(other is not source and not source.is_like(other) for other in others):
        raise InputError("These come from different models, and a file holds one. Save them apart.")
    if isinstance(result, Branch):
        return result.to_dataset().assign_attrs({HOLDS: "branch"})
    if isinstance(items[0], Branch):
        return branches_to_dataset([*map(branch_record_of, items)], source).assign_attrs(
            {HOLDS: "cascade" if isinstance(result, Cascade) else "branches"}
        )
    attrs[HOLDS] = "point" if isinstance(result, Point) else "points"
    return points_to_dataset([*map(record_of, items)], source, None).assign_attrs(attrs)


def restored(stored: xr.Dataset, model: Model | None) -> Any:
    if _DESCENTS in stored.attrs:
        names, attrs = ["path", "gap", "reached"], json.loads(stored.attrs.pop(_DESCENTS))
        paths = stored[names].drop_attrs(deep=False).assign_attrs(attrs)
        return Located(restored(stored.drop_vars([*names, "free"]), model), paths)
    holds, of_orbits = stored.attrs.pop(HOLDS), stored.attrs.pop(_ORBITS, None)
    for estimates, name in STORED_NAMES.items():
        if holds == name:
            return estimates(stored)
    items: list[Any] = Points()
    if stored.data_vars:
        source = _source(stored, model)
        if "point" in holds:
            items = Points(map(Point, points_from_dataset(stored, source)))
        else:
            items = [*map(Branch, branches_from_dataset(stored, source))]
    if of_orbits is not None:
        return Orbits(items, **json.loads(of_orbits))
    return (
        items[0]
        if holds in ("point", "branch")
        else Cascade(items)
        if holds == "cascade"
        else items
    )


def _source(stored: xr.Dataset, model: Model | None) -> Source:
    namesake = None
    with contextlib.suppress(InputError):
        namesake = from_catalogue(stored.attrs["model"]) if model is None else None
    attrs = {name: value for name, value in stored.attrs.items() if name != BRANCHES}
    return reopened_source(attrs, model, namesake)
