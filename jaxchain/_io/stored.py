"""Converts results that are objects (points, branches, estimates) to stored datasets, and back."""

import contextlib
import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxchain._bifurcation.branch import Branch, branch_record_of, source_of
from jaxchain._bifurcation.cascade import Cascade
from jaxchain._bifurcation.periodic.collection import Orbits
from jaxchain._bifurcation.results.branch_rows import branches_from_dataset, branches_to_dataset
from jaxchain._bifurcation.results.point import Point, Points, record_of
from jaxchain._bifurcation.results.rows import BRANCHES, points_from_dataset, points_to_dataset
from jaxchain._bifurcation.results.source import Source, reopened_source
from jaxchain._inverse.estimates import Fit, Steered
from jaxchain._inverse.locating.located import Located
from jaxchain._model.model import Model
from jaxchain._results.kinds import stored_kind
from jaxchain._results.record import ResultRecord
from jaxchain._results.row import ObjectKind
from jaxchain._util.errors import InputError, as_input_error
from jaxchain._util.format import DESCENTS, HOLDS, ORBITS

from .load import from_catalogue


class Codec(NamedTuple):
    """Converts one kind of object to a dataset, and back given the user's model or None."""

    encode: Callable[[Any], xr.Dataset]
    decode: Callable[[xr.Dataset, Model | None], Any]


def branches(result: xr.Dataset, *, model: Model | None = None) -> list[Branch]:
    """The curves in a result of `atlas` or `surfaces`, as `follow` would give them.

    After reopening, going on from one of their points may need the `model`, as `open` describes.
    """
    if not isinstance(result, xr.Dataset) or BRANCHES not in result.attrs:
        raise InputError("branches needs a result of atlas or surfaces.")
    with as_input_error("This result has lost part of its curves", "Give the whole result."):
        return _decode_branches(result, model)


def encode(result: Any, kind: ObjectKind) -> xr.Dataset:
    """The dataset that stands for an object in a file, with the attribute that says what it is."""
    dataset = CODECS[kind.codec].encode(result)
    # An empty list has no model and no variables, and is stored as a list of no points.
    attrs = {**dataset.attrs, HOLDS: kind.holds if len(dataset) else "points"}
    if kind.extra_attribute:  # It is long, so it goes last.
        attrs[kind.extra_attribute] = attrs.pop(kind.extra_attribute)
    return dataset.drop_attrs(deep=False).assign_attrs(attrs)


def decode(stored: xr.Dataset, model: Model | None) -> Any:
    """The inverse of `encode`. It takes the attributes that `encode` added out of `stored`."""
    kind = stored_kind(stored.attrs)
    del stored.attrs[HOLDS]
    return CODECS[kind.codec].decode(stored, model)


def _encode_points(points: Sequence[Point]) -> xr.Dataset:
    if not points:
        return xr.Dataset()
    return points_to_dataset([*map(record_of, points)], _common_source(points), None)


def _decode_points(stored: xr.Dataset, model: Model | None) -> Points:
    if not stored.data_vars:
        return Points()
    return Points(map(Point, points_from_dataset(stored, _reopened_source(stored, model))))


def _encode_branches(items: Sequence[Branch]) -> xr.Dataset:
    if not items:
        return xr.Dataset()
    return branches_to_dataset([*map(branch_record_of, items)], _common_source(items))


def _decode_branches(stored: xr.Dataset, model: Model | None) -> list[Branch]:
    return [*map(Branch, branches_from_dataset(stored, _reopened_source(stored, model)))]


def _encode_orbits(orbits: Orbits) -> xr.Dataset:
    fields = {name: np.asarray(value).tolist() for name, value in vars(orbits).items()}
    return _encode_points(orbits).assign_attrs({ORBITS: json.dumps(fields)})


def _decode_orbits(stored: xr.Dataset, model: Model | None) -> Orbits:
    fields = json.loads(stored.attrs.pop(ORBITS))
    return Orbits(_decode_points(stored, model), **fields)


def _encode_located(located: Located) -> xr.Dataset:
    both = _encode_points(located).assign(located.paths.data_vars)
    return both.assign_attrs({DESCENTS: json.dumps(located.paths.attrs)})


def _decode_located(stored: xr.Dataset, model: Model | None) -> Located:
    names, attrs = ["path", "gap", "reached"], json.loads(stored.attrs.pop(DESCENTS))
    paths = stored[names].drop_attrs(deep=False).assign_attrs(attrs)
    points = _decode_points(stored.drop_vars([*names, "free"]), model)
    return Located(points, paths, ResultRecord(attrs).bounds)


CODECS = {
    "point": Codec(
        lambda point: _encode_points([point]),
        lambda stored, model: _decode_points(stored, model)[0],
    ),
    "points": Codec(_encode_points, _decode_points),
    "periodic orbits": Codec(_encode_orbits, _decode_orbits),
    "located": Codec(_encode_located, _decode_located),
    "branch": Codec(Branch.to_dataset, lambda stored, model: _decode_branches(stored, model)[0]),
    "branches": Codec(_encode_branches, _decode_branches),
    "cascade": Codec(
        _encode_branches, lambda stored, model: Cascade(_decode_branches(stored, model))
    ),
    "fit": Codec(Fit.to_dataset, lambda stored, _: Fit(stored)),
    "steered": Codec(
        Steered.to_dataset, lambda stored, _: Steered(stored, ResultRecord(stored.attrs).bounds)
    ),
}
"""By the `codec` of a row in the table of kinds."""


def _common_source(items: Sequence[Point] | Sequence[Branch]) -> Source:
    source, *others = map(source_of, items)
    if any(other is not source and not source.is_like(other) for other in others):
        raise InputError("These come from different models, and a file holds one. Save them apart.")
    return source.freeing([name for other in others for name in other.free])


def _reopened_source(stored: xr.Dataset, model: Model | None) -> Source:
    """The model of stored points: the one given, or else perhaps the catalogue's of that name."""
    namesake = None
    with contextlib.suppress(InputError):
        namesake = from_catalogue(ResultRecord(stored.attrs).model_name) if model is None else None
    attrs = {name: value for name, value in stored.attrs.items() if name != BRANCHES}
    return reopened_source(attrs, model, namesake)
