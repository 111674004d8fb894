"""Flattens a source's members into rows for NumPy, and labels what is computed from the rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from jaxchain._results.record import ResultRecord, series_record
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Status

Column = tuple[np.ndarray, str]
"""Values with a row for each member, and their description."""


@dataclass(frozen=True)
class MemberIndex:
    """The members of a source, in row-major order. A measured series is one member."""

    status: xr.DataArray  # Its dimensions and coordinates are the members'.
    record: ResultRecord  # Empty unless the source is a result.
    name: str  # Of the quantity.

    @classmethod
    def of(cls, values: xr.DataArray, along: str, source: Any, name: str) -> "MemberIndex":
        """The index whose members are all the dimensions of `values` but `along`."""
        dims = [dim for dim in values.dims if dim != along]
        coords = {
            n: c for n, c in values.coords.items() if along not in c.dims and n != "component"
        }
        codes = np.zeros([values.sizes[dim] for dim in dims], np.int8)
        is_result = isinstance(source, xr.Dataset) and "status" in source
        if is_result:
            codes = source["status"].transpose(*dims).values
        described = {"long_name": "how the run ended", **Status.attributes()}
        status = xr.DataArray(codes, {n: (c.dims, c.values) for n, c in coords.items()}, dims)
        record = ResultRecord(source.attrs if is_result else {})
        return cls(status.assign_attrs(described), record, name)

    @property
    def succeeded(self) -> np.ndarray:
        return self.status.values.ravel() == Status.OK

    def rows(self, values: xr.DataArray, *inner: str) -> np.ndarray:
        """A new array (member, inner...), which is NaN for a member that failed."""
        ordered = values.transpose(*self.status.dims, *inner).values
        rows = ordered.reshape(self.status.size, *(values.sizes[d] for d in inner)).astype(float)
        rows[~self.succeeded] = np.nan
        return rows

    def result(
        self,
        verb: str,
        columns: Mapping[str, Column],
        along: Mapping[str, np.ndarray] | None = None,
        **attrs: Any,
    ) -> xr.Dataset:
        """The dataset of these columns over the members, with NaN for those that failed.

        `along` has the further dimensions of the columns that have any, with their coordinates.
        """
        along, status = along or {}, self.status
        for name in {*map(str, status.coords), *map(str, status.dims)} & {*columns, *along}:
            raise InputError(
                f"The result has its own {name!r}. Rename the source's first, as in "
                f"source.rename({name}='{name}_0')."
            )
        variables: dict[str, Any] = {}
        for name, (values, long_name) in columns.items():
            succeeded = self.succeeded.reshape(-1, *[1] * (values.ndim - 1))
            values = np.where(succeeded, values, np.nan) if values.dtype.kind == "f" else values
            dims = (*status.dims, *along)[: status.ndim + values.ndim - 1]
            shaped = values.reshape((*status.shape, *values.shape[1:]))
            variables[name] = dims, shaped, {"long_name": long_name}
        attrs = series_record(verb, self.record, self.name) | attrs
        return xr.Dataset({**variables, "status": status}, along, attrs)


def padded(rows: list[np.ndarray]) -> np.ndarray:
    """Rows of any lengths as one array, with NaN after each."""
    table = np.full((len(rows), max(1, *map(len, rows))), np.nan)
    for whole, row in zip(table, rows, strict=True):
        whole[: len(row)] = row
    return table


def row_means(values: np.ndarray) -> np.ndarray:
    """The mean of each row's numbers; NaN if it has none."""
    counts = np.isfinite(values).sum(axis=1)
    return np.nansum(values, axis=1) / np.where(counts, counts, np.nan)
