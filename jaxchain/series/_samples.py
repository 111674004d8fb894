"""Reads a sampled series from any of the forms that users have it in."""

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxchain._dynamics.aux import with_aux
from jaxchain._ensemble.reading import is_result, read_ensemble
from jaxchain._results.kinds import kind_of
from jaxchain._results.record import SolverTolerances
from jaxchain._util.checks import finite_array
from jaxchain._util.errors import InputError, listed, unknown
from jaxchain._util.tables.series import read_series

from ._members import MemberIndex

# Times within this fraction of a step of an even grid count as even, as rounded ones should.
_EVEN_SPACING = 0.01
_ROUNDING_ULPS = 8  # Values that differ by less may be one value, rounded in two ways.
# The solver's noise in tolerances, as `jaxchain.peaks` takes it. This and the two numbers of the
# default tolerance repeat `_integrate`'s, which cannot be imported without JAX; a test keeps them
# equal.
NOISE_TOLERANCES = 30
RANGES, RANGE_FRACTION = 10, 1e-3


class SampledSeries(NamedTuple):
    """One quantity of each member, at times that all members share."""

    members: MemberIndex
    times: np.ndarray  # (time,), increasing.
    values: np.ndarray  # (member, time)
    tolerances: SolverTolerances | None  # None for measured data.

    @property
    def step(self) -> float | None:
        """The sampling interval, or None if the times are not evenly spaced."""
        even, step = np.linspace(self.times[0], self.times[-1], len(self.times), retstep=True)
        return float(step) if abs(self.times - even).max() <= _EVEN_SPACING * step else None

    @property
    def noise(self) -> np.ndarray:
        """The noise floor (member, time): how far rounding or the solver may move a value."""
        size = abs(self.values)
        rounding = _ROUNDING_ULPS * np.finfo(float).eps * size
        if self.tolerances is None:
            return rounding
        rtol, atol, positive = self.tolerances
        if atol is None:
            extent = np.ptp(self.values, axis=1, keepdims=True)
            atol = RANGE_FRACTION * rtol * extent
            if self.times[0] == 0:  # A later start hides the range that the solver has seen.
                size = np.minimum(size, RANGES * extent)
        return NOISE_TOLERANCES * (rtol * size + (0 if positive else atol) + rounding)

    @property
    def is_varying(self) -> np.ndarray:
        """For each member, whether its range exceeds its noise floor."""
        return np.ptp(self.values, axis=1) > self.noise.max(axis=1)


def samples_of(source: Any, of: str | None) -> SampledSeries:
    """The series `of` in a source, checked to be finite numbers at increasing times."""
    source = read_if_path(source, of)
    array = _as_data_array(source, of)
    name = "value" if array.name is None else str(array.name)
    members = MemberIndex.of(array, "time", source, name)
    if array.sizes["time"] < 3:
        raise InputError(f"A series needs at least 3 values, and {name} has {array.sizes['time']}.")
    times = increasing_times(array["time"].values)
    if array.dtype.kind not in "fiub":
        texts = map(str, array.values.ravel())
        invalid = [text for text in texts if np.isnan(pd.to_numeric(text, errors="coerce"))]
        example = f", such as {max(invalid, key=len)!r}" if invalid else ""
        raise InputError(f"{name} has values that are not plain numbers{example}. Correct them.")
    values = members.rows(array, "time")
    for _, column in np.argwhere(~np.isfinite(values) & members.succeeded[:, None])[:1]:
        raise InputError(
            f"{name} has no finite value at time {array['time'].values[column]}. Fill it in, or "
            "leave that time out."
        )
    return SampledSeries(members, times, values, members.record.tolerances)


def increasing_times(given: np.ndarray) -> np.ndarray:
    """The times as floats, checked to increase. Dates become days since the first."""
    is_dated = given.dtype.kind in "Mm"
    times = finite_array(
        "times", (given - given[0]) / np.timedelta64(1, "D") if is_dated else given
    )
    for index in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise InputError(
            f"Times must increase, but {given[index + 1]} comes after {given[index]}. Check "
            "that these are the times, sort by them, and keep one value for each."
        )
    return times


def _chosen_name(of: str | None, names: list[str], what: str) -> str:
    """`of`, checked to be among `names`, or the only name if it is None."""
    if of is None and len(names) != 1:
        raise InputError(f"Say with `of` which {what} to use: {listed(names)}.")
    if of is not None and str(of) not in names:
        raise unknown(what, of, names)
    return names[0] if of is None else str(of)


def component_of(states: xr.DataArray, of: str | None) -> xr.DataArray:
    """The component `of` of the states, as an array of that name."""
    name = _chosen_name(of, [str(each) for each in np.ravel(states["component"])], "component")
    return (states.sel(component=name) if "component" in states.dims else states).rename(name)


def read_if_path(source: Any, of: str | None) -> Any:
    """What a path holds. Anything else is returned as it is."""
    if not isinstance(source, str | os.PathLike):
        return source
    if is_result(source):
        return read_ensemble(source)
    return read_series(source, known=[] if of is None else [str(of)])


def _as_data_array(source: Any, of: str | None) -> xr.DataArray:
    """The series `of` in a source, as an array with a coordinate `time`."""
    if isinstance(source, xr.Dataset):
        if kind_of(source).has_events:
            raise InputError(
                "These are events already, so there are no peaks to find. Choose a prominence "
                "where they are first found."
            )
        if "time" not in source.dims:
            raise InputError(
                "This result is not a series. Give one of simulate at many times, as in "
                "simulate(model, np.linspace(0, 1000, 10_001))."
            )
        source = with_aux(source, [of])
        names = [str(name) for name in source if "time" in source[name].dims]
        source = source["state" if "state" in names else _chosen_name(of, names, "variable")]
    if isinstance(source, xr.DataArray):
        source = component_of(source, of) if "component" in source.coords else source
        along = source.dims[0] if source.ndim == 1 else "time"
        if along in source.dims and along in source.coords:
            return source if along == "time" else source.rename({along: "time"})
        raise InputError("The array has no times. Give it a dimension `time` with coordinates.")
    if isinstance(source, pd.DataFrame):
        names = [str(name) for name in source.columns]
        source = source.iloc[:, names.index(_chosen_name(of, names, "column"))]
    if isinstance(source, pd.Series):
        index = source.index
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        is_numeric = pd.api.types.is_numeric_dtype(source) and source.dtype.kind != "c"
        values = source.to_numpy(float, na_value=np.nan) if is_numeric else source.to_numpy()
        return xr.DataArray(values, {"time": index.values}, "time", name=source.name)
    if isinstance(source, tuple) and len(source) == 2:
        times, values = map(np.asarray, source)
        if times.ndim == 1 and times.shape == values.shape:
            return xr.DataArray(values, {"time": times}, "time", name=of)
        raise InputError(
            f"(times, values) must be two rows of one length, not {times.shape} and {values.shape}."
        )
    raise InputError(
        f"A {type(source).__name__} does not say when its values were taken. Give a series as "
        "(times, values) or a pandas Series, or peak heights as series.events(values)."
    )
