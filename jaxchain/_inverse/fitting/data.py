"""The series to fit, from what a user gives."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxchain._ensemble.reading import is_result, read_ensemble
from jaxchain._model.layout import Layout
from jaxchain._model.model import Model
from jaxchain._model.quantity import Named, Quantities, function_of
from jaxchain._numerics.log_coordinates import to_logs
from jaxchain._util.checks import finite_array, finite_number, positive_number
from jaxchain._util.errors import InputError, unknown, warn
from jaxchain._util.tables.series import read_series, time_column

# Of a series' level. One that varies less is constant, and its spread is no scale to divide by.
CONSTANT_SERIES = 1e-8


class Observations(NamedTuple):
    """The checked time series, and what each of them measures."""

    times: np.ndarray  # In order. One may be repeated.
    values: np.ndarray  # (time, series), with NaN for gaps.
    names: list[str]
    quantities: Quantities  # What each series measures.
    components: list[int | None]  # Where that is simply a component, its index.
    logs: np.ndarray  # Which series are fitted in logarithms.
    noise: np.ndarray | None  # Each series' standard deviation, if the user knows it.

    @property
    def scaled(self) -> np.ndarray:
        """The values on the scales of the fit."""
        return to_logs(self.values, self.logs)

    @property
    def counts(self) -> np.ndarray:
        return np.isfinite(self.values).sum(axis=0)

    @property
    def spreads(self) -> np.ndarray:
        """Each series' standard deviation on the scale of the fit, or its level if constant."""
        spreads, levels = np.nanstd(self.scaled, axis=0), np.nanmax(abs(self.scaled), axis=0)
        typical = np.where(self.logs | (levels == 0), 1, levels)
        return np.where(spreads > CONSTANT_SERIES * typical, spreads, typical)


def observations_of(
    model: Model,
    given: Any,
    *,
    time: str | None,
    start: Any,
    observe: Mapping[str, Named] | None,
    log: Any,
    noise: Any,
) -> Observations:
    """The observations that `fit`'s arguments describe. A `start` before them adds an empty row."""
    layout = Layout.of(model)
    table = _table(
        given, time, [*map(str, observe if isinstance(observe, Mapping) else layout.components)]
    )
    observed = _observed(model, [*table.columns], observe)
    names, times = list(observed), _times(table.index)
    values = np.column_stack([_numbers(name, table[name]) for name in names])
    order = np.argsort(times, kind="stable")
    order = order[np.isfinite(values[order]).any(axis=1)]
    times, values = times[order], values[order]
    if start is not None:
        if (first := finite_number("start", start)) > times[0]:
            raise InputError(f"start is {first:g}, after the data begin at {times[0]:g}. Lower it.")
        if first < times[0]:
            times, values = np.append(first, times), np.vstack([np.nan * values[0], values])
    if times[0] == times[-1]:
        raise InputError(f"All the data are at the time {times[0]:g}. Give two times or more.")

    logs = np.isin(names, _logged(log, names))
    for row, column in np.argwhere((values <= 0) & logs)[:1]:
        raise InputError(
            f"{names[column]} is {values[row, column]:g} at the time {times[row]:g}, which has no "
            "logarithm. Leave such values empty, put the detection limit in their place, or fit "
            "this series without log."
        )
    functions = [function_of(model, named) for named in observed.values()]
    components = [
        layout.component_index(named) if named in layout.components else None
        for named in observed.values()
    ]
    quantities = Quantities(functions, model, np.float64, "observed quantity")
    return Observations(times, values, names, quantities, components, logs, _noise(noise, names))


def _table(given: Any, time: str | None, known: list[str]) -> pd.DataFrame:
    """The data as a table that is indexed by time, with strings for its columns' names."""
    if isinstance(given, str | os.PathLike):
        if not is_result(given):
            return read_series(given, time, known)
        given = read_ensemble(given)
    if isinstance(given, xr.Dataset) and "state" in given:
        if given["state"].dims != ("time", "component"):
            raise InputError("A result as data must hold one member's states at many times.")
        given = given["state"].to_pandas()
    try:
        table = pd.DataFrame(given) if isinstance(given, Mapping | pd.Series) else given
    except (ValueError, TypeError) as error:
        raise InputError(f"The data do not make a table: {error}.") from None
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            "data must be a DataFrame, a dict of columns or the path of a table, with a column "
            f"named time, not a {type(given).__name__}."
        )
    table = table.rename(columns=str)
    for name in table.columns[table.columns.duplicated()]:
        raise InputError(f"The data have two columns named {name!r}. Rename one.")
    if time is not None and time == table.index.name:
        return table
    if (position := time_column([*table.columns], time)) is not None:
        return table.set_index(table.columns[position])
    if table.index.name is None and table.index.dtype.kind not in "fMm":  # It may count rows.
        raise InputError(
            "The data have no column named time. Say with time= which of these it is: "
            f"{', '.join(table.columns)}."
        )
    return table


def _times(index: pd.Index) -> np.ndarray:
    """The times as numbers. Dates become days since the first."""
    if len(index) and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = (index - index.min()) / pd.Timedelta(days=1)
    return finite_array("The time column", index.to_numpy())


def _observed(model: Model, columns: list[str], observe: Any) -> dict[str, Named]:
    """What each column to use measures. By default, those named after components measure them."""
    if observe is None:
        components = Layout.of(model).components
        observe = {name: name for name in columns if name in components}
        if not observe:
            raise InputError(
                f"None of the columns ({', '.join(columns)}) is a component of {model.name} "
                f"({', '.join(components)}). Rename them, or say what each measures with observe."
            )
        if unused := [name for name in columns if name not in observe]:
            warn(
                f"The model has no component named {', '.join(unused)}, so that data is not used. "
                "Say with observe what each column measures, or which to use."
            )
    if not isinstance(observe, Mapping) or not observe:
        raise InputError(
            f"observe must say what columns measure, as in {{'lynx': 'z'}}, not {observe!r}."
        )
    for name in set(map(str, observe)) - set(columns):
        raise unknown("column", name, columns)
    return {str(name): named for name, named in observe.items()}


def _numbers(name: str, column: pd.Series) -> np.ndarray:
    """The column in float64, with NaN for blank cells. Any other text is an error."""
    blank = column.isna() | column.astype(str).str.strip().str.lower().isin(["", "na", "nan"])
    numbers = pd.to_numeric(column, errors="coerce") if column.dtype.kind in "fiubO" else None
    values = (
        np.full(len(column), np.nan)
        if numbers is None
        else numbers.to_numpy(float, na_value=np.nan)
    )
    for row in np.flatnonzero(~np.isfinite(values) & ~blank.to_numpy())[:1]:
        raise InputError(
            f"{name} is {str(column.iloc[row])!r} at the time {column.index[row]}. Give a finite "
            "number, or leave it empty."
        )
    if np.isnan(values).all():
        raise InputError(f"The column {name} has no values. Leave it out.")
    return values


def _logged(log: Any, names: list[str]) -> list[str]:
    """The names of the series that `log` selects."""
    if isinstance(log, bool | np.bool_ | None):
        return names * bool(log)
    for name in (listed := list(log) if isinstance(log, list | tuple | set) else [log]):
        if name not in names:
            raise unknown("series for log", name, names)
    return listed


def _noise(noise: Any, names: list[str]) -> np.ndarray | None:
    if noise is None:
        return None
    each = noise if isinstance(noise, Mapping) else dict.fromkeys(names, noise)
    if set(each) != set(names):
        raise InputError(f"noise needs one number, or one for each of {', '.join(names)}.")
    return np.array([positive_number(f"The noise of {name}", each[name]) for name in names])
