"""A result as one table, for a spreadsheet."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxchain._results.coordinates import with_entry_coordinates
from jaxchain._results.row import ResultKind
from jaxchain._util.errors import InputError
from jaxchain._util.format import slabs

# Dimensions that spread across columns. Every other one goes down the rows.
_COLUMN_DIMS = (
    "component",
    "quantity",
    "parameter",
    "order",
    "pair",
    "multiplier",
    "state_component",
)
_BY_LABEL_ALONE = ("state", "aux", "params")  # Their columns are "x", not "state_x".
_ROWS_AT_ONCE = 2**16
# How a cell that a spreadsheet takes for a formula starts, full-width signs included.
_FORMULA = re.compile(r"\s*[-+=@\uff0d\uff0b\uff1d\uff20]|[\t\r\n]")


def write_table(result: xr.Dataset, kind: ResultKind, path: Path) -> None:
    """Write a CSV or TSV file with a row for each cell of the kind's main variable.

    Variables that lie along other dimensions are left out.
    """
    if not result.data_vars:
        raise InputError("This result is empty, so it makes no table. Save it as .nc.")
    result = with_entry_coordinates(result)
    leading = next((name for name in kind.rows if name in result), None)
    main = result[leading] if leading else max(result.values(), key=lambda each: each.size)
    dims = tuple(dim for dim in main.dims if not _is_column_dim(dim))
    fits = [
        n
        for n, v in result.variables.items()
        if all(d in dims or _is_column_dim(d) for d in v.dims)
    ]
    result = result[[name for name in result if name in fits]]
    result = result.assign_coords(
        {d: range(result.sizes[d]) for d in dims if d not in result.coords}
    )
    quoting = csv.QUOTE_NONNUMERIC if _has_separators(result) else csv.QUOTE_MINIMAL
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, slab in enumerate(slabs(result, dims, _ROWS_AT_ONCE)):
            rows = _rows(result.isel(slab), dims)
            rows.to_csv(
                file,
                sep="\t" if path.suffix.lower() == ".tsv" else ",",
                index=False,
                header=number == 0 and [*map(_as_safe_text, rows.columns)],
                quoting=quoting,
            )


def _is_column_dim(dim: object) -> bool:
    return str(dim).removeprefix("curve_") in _COLUMN_DIMS


def _rows(part: xr.Dataset, dims: tuple[Any, ...]) -> pd.DataFrame:
    """One hyperslab's table: coordinates first, flags by name, complex numbers in two columns."""
    sizes, columns = {dim: part.sizes[dim] for dim in dims}, dict[str, Any]()
    coords = [
        name for name in part.coords if {*part[name].dims} <= {*dims} and not _is_column_dim(name)
    ]
    for name in [*dims, *(name for name in coords if name not in dims), *part.data_vars]:
        for title, variable in _columns(part, name):
            title = f"{name}_{title}" if title in columns else title
            values = variable.set_dims(sizes).values.ravel()
            if "flag_meanings" in variable.attrs:
                values = np.array(variable.attrs["flag_meanings"].split())[values]
            if values.dtype.kind == "c":
                columns |= {f"{title}_real": values.real, f"{title}_imag": values.imag}
            else:
                is_text = values.dtype.kind in "UOT" and "flag_meanings" not in variable.attrs
                columns[title] = [*map(_as_safe_text, values)] if is_text else values
    rows = pd.DataFrame(columns)
    if "event" in dims and "times" in columns:
        # The padding after the last event goes, but a member with none keeps a row for its status.
        rows = rows[rows["times"].notna() | (rows["event"] == 0)]
    return rows


def _columns(part: xr.Dataset, name: Any) -> Iterator[tuple[str, xr.Variable]]:
    """The title and the values of each column that a variable spreads across."""
    variable = part[name].variable.compute()
    across = [dim for dim in variable.dims if _is_column_dim(dim)]
    for index in np.ndindex(*(part.sizes[dim] for dim in across)):
        labels = [str(part[dim].values[at]) for dim, at in zip(across, index, strict=True)]
        title = "_".join(labels if name in _BY_LABEL_ALONE and labels else [name, *labels])
        is_initial_value = name in part.coords and name in np.ravel(
            part.coords.get("component", [])
        )
        yield title + "(0)" * is_initial_value, variable.isel(dict(zip(across, index, strict=True)))


def _as_safe_text(value: object) -> str:
    """A cell's text, after a quote if it starts like a formula, which a spreadsheet would run."""
    return f"'{value}" if _FORMULA.match(str(value)) else str(value)


def _has_separators(result: xr.Dataset) -> bool:
    """Whether any label or name holds a semicolon, a tab or a carriage return.

    Where a spreadsheet splits at those, text after one would start a cell, unless it is quoted.
    """
    texts = [v.values.ravel() for v in result.coords.values() if v.dtype.kind in "UOT"]
    return any(
        re.search("[;\t\r]", str(text)) for each in [*texts, result.variables] for text in each
    )
