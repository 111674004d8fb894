"""Points as the rows of a dataset, and back."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxchain._results.record import ResultRecord
from jaxchain._util.flags import EquilibriumType

from .orbit_rows import orbit_variables, orbits_in
from .point_record import Arrival, PointRecord
from .source import Source

if TYPE_CHECKING:
    import xarray as xr

BRANCHES = "branches"  # The attribute that says how the rows divide into branches, as JSON.


def points_to_dataset(
    points: Sequence[PointRecord], source: Source, branches: Sequence[Mapping[str, Any]] | None
) -> "xr.Dataset":
    """The points along `step`. `branches` holds the headers, if they are the steps of branches.

    The ordinary equilibria on a branch are stored without their coefficients, which are slow to
    compute.
    """
    points = [p if p.source.layout == source.layout else p.moved_to(source) for p in points]
    n, m = source.layout.dimension, len(source.layout.parameters)

    def column(values: list[Any], dtype: Any, *shape: int) -> np.ndarray:
        return np.array(values, dtype).reshape(len(points), *shape)

    def coefficients(point: PointRecord) -> str:
        ordinary = branches is not None and point.arrival and point.arrival.kind == point.kind
        return "" if ordinary and point.orbit is None else json.dumps(point.coefficients)

    arrivals = [point.arrival or Arrival("", np.full(n + m, np.nan)) for point in points]
    tangents = column([arrival.direction for arrival in arrivals], float, n + m)
    padded = [(*point.frequencies, np.nan, np.nan)[:2] for point in points]
    variables = {
        "kind": ((), column([p.kind for p in points], str)),
        "state": (("component",), column([p.state for p in points], float, n)),
        "params": (("parameter",), column([p.params for p in points], float, m)),
        "eigenvalues": (("order",), column([p.eigenvalues for p in points], complex, n)),
        "stable": ((), column([p.stable for p in points], bool)),
        "unstable": ((), column([p.unstable for p in points], np.int16)),
        "type": (
            (),
            column([EquilibriumType.named(p.type) for p in points], np.int8),
            EquilibriumType.attributes(),
        ),
        "frequencies": (("pair",), column(padded, float, 2)),
        "coefficients": ((), column([*map(coefficients, points)], str)),
        "found_on": ((), column([arrival.kind for arrival in arrivals], str)),
        "state_tangent": (("component",), tangents[:, :n]),
        "params_tangent": (("parameter",), tangents[:, n:]),
    }
    rows = {name: (("step", *dims), *rest) for name, (dims, *rest) in variables.items()}
    import xarray as xr  # It takes longer to import than most curves take to follow.

    return xr.Dataset(
        rows | orbit_variables(points, n),
        {
            "component": list(source.layout.components),
            "parameter": np.array(source.layout.parameters, str),
            "order": np.arange(1, n + 1),
        },
        {**source.attrs, **({} if branches is None else {BRANCHES: json.dumps(branches)})},
    )


def points_from_dataset(rows: "xr.Dataset", source: Source) -> list[PointRecord]:
    """The inverse of `points_to_dataset`."""
    column = {str(name): variable.values for name, variable in rows.data_vars.items()}
    tangents = np.concatenate([column["state_tangent"], column["params_tangent"]], axis=1)
    orbits = orbits_in(column, is_discrete=ResultRecord(source.attrs).is_of_a_map)
    return [
        PointRecord(
            str(column["kind"][i]),
            column["state"][i],
            column["eigenvalues"][i],
            tuple(float(omega) for omega in column["frequencies"][i] if not np.isnan(omega)),
            bool(column["stable"][i]),
            int(column["unstable"][i]),
            EquilibriumType(column["type"][i]).text,
            column["params"][i],
            source,
            Arrival(str(column["found_on"][i]), tangents[i]) if column["found_on"][i] else None,
            json.loads(column["coefficients"][i] or "null"),
            orbits[i],
        )
        for i in range(rows.sizes["step"])
    ]
