"""The results of `steer` and `fit`. Each is a view of the dataset that is stored."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxchain._model.layout import Bounds
from jaxchain._model.values import Values, entry_of
from jaxchain._results.record import ResultRecord
from jaxchain._util.text import aligned

# A value this near a bound, as a fraction of the range, is reported as at it. A descent only tends
# to a bound, so it may never land there exactly.
_AT_BOUND = 1e-7


class Estimates:
    """Optimal values of some free names: a view of a dataset with `estimate` and `converged`."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def to_dataset(self) -> xr.Dataset:
        return self._dataset.copy(deep=True)

    @property
    def params(self) -> dict[str, Any]:
        return self._with_arrays(self._named("estimate"))

    @property
    def converged(self) -> bool:
        return bool(self._dataset["converged"])

    def _named(self, variable: str) -> dict[str, float]:
        return {str(name): float(v) for name, v in self._dataset[variable].to_pandas().items()}

    def _with_arrays(self, named: dict[str, float], rest: float | None = None) -> Values:
        """Entries joined into their arrays, whose others are the model's defaults or `rest`.

        An array of which only one entry is free is not spelled out.
        """
        record = ResultRecord(self._dataset.attrs)
        defaults, found = record.state | record.params, Values()
        counts = Counter(entry_of(name)[0] for name in named if name not in defaults)
        for name, value in named.items():
            array, index = entry_of(name)
            if name in defaults or counts[array] < min(2, np.size(defaults[array])):
                found[name] = value
            else:
                blank = defaults[array] if rest is None else np.full_like(defaults[array], rest)
                found.setdefault(array, blank)[index] = value
        return found

    def _title(self, text: str) -> str:
        model = ResultRecord(self._dataset.attrs).model_name
        return f"{model}: {text}{', not converged' * (not self.converged)}"


class Steered(Estimates):
    """What `steer` gives.

    | | |
    |---|---|
    | `params` | the best values of the free names, for `model.replace(**params)` |
    | `value`, `converged` | the objective there, and whether the descent came to rest |
    | `paths` | each start's `path` and `objective`; NaN throughout for one that failed |
    | `bounds` | the range of each free name |
    """

    def __init__(self, dataset: xr.Dataset, bounds: Bounds) -> None:
        super().__init__(dataset)
        self.bounds = bounds

    @property
    def value(self) -> float:
        return float(self._dataset["value"])

    @property
    def paths(self) -> xr.Dataset:
        return self.to_dataset()[["path", "objective"]]

    def __repr__(self) -> str:
        bounds, objective = self.bounds, self._dataset["objective"]
        lines = [self._title(f"the objective is {self.value:.6g}")]
        for name, value in self._named("estimate").items():
            is_bound = abs(np.subtract(bounds[name], value)).min() < _AT_BOUND * np.ptp(
                bounds[name]
            )
            lines.append(f"  {name} = {value:.8g}{' (at a bound)' * bool(is_bound)}")
        if failed := int(np.isnan(objective[:, 0]).sum()):
            lines.append(f"  {failed} of {len(objective)} starts failed and dropped out")
        return "\n".join(lines)


class Fit(Estimates):
    """What `fit` gives.

    | | |
    |---|---|
    | `params`, `state` | the estimates of the free parameters, and of the state at the first time |
    | `errors`, `correlation` | the standard errors of both, and a table of their correlations |
    | `unidentified` | the names that the data cannot determine |
    | `noise` | each series' standard deviation about the model, on the scale of the fit |
    | `fitted`, `residuals` | tables like the data; the residuals are in units of the `noise` |
    | `orbit` | the whole state from the first time to the last, as `simulate` would give it |
    | `converged` | whether the search came to rest, on one unbroken orbit |
    """

    @property
    def params(self) -> dict[str, Any]:
        state = self.state
        return Values({name: value for name, value in super().params.items() if name not in state})

    @property
    def state(self) -> dict[str, Any]:
        first = self._dataset["state"][0]
        names = first["component"].values.tolist()
        return self._with_arrays(dict(zip(names, first.values.tolist(), strict=True)))

    @property
    def errors(self) -> dict[str, Any]:
        return self._with_arrays(self._named("error"), 0.0)

    @property
    def correlation(self) -> pd.DataFrame:
        names = list(self._named("error"))
        return pd.DataFrame(self._dataset["correlation"].values, names, names, copy=True)

    @property
    def unidentified(self) -> list[str]:
        return [name for name, known in self._named("identified").items() if not known]

    @property
    def noise(self) -> dict[str, float]:
        return self._named("noise")

    @property
    def fitted(self) -> pd.DataFrame:
        return self._table("fitted")

    @property
    def residuals(self) -> pd.DataFrame:
        return self._table("residual")

    @property
    def orbit(self) -> xr.Dataset:
        return self.to_dataset()[["state", "status"]]

    def _table(self, variable: str) -> pd.DataFrame:
        table = self._dataset[variable].to_pandas().copy()
        return table.rename_axis(index="time", columns=None)

    def __repr__(self) -> str:
        stored, state, errors = self._dataset, self.state, self.errors
        values, unidentified = self._named("estimate"), self.unidentified
        first = f" at t = {stored['time'].values[0]:g}"
        columns = [
            ("", [name + first * (name in state) for name in values]),
            ("estimate", [f"{value:.7g}" for value in values.values()]),
            ("standard error", [f"{errors[name]:.2g}" for name in values]),
            ("", ["not determined" * (name in unidentified) for name in values]),
        ]
        noise = [
            f"{name} {value:.3g}{' (of the logarithm)' * bool(is_log)}"
            for (name, value), is_log in zip(self.noise.items(), stored["log"].values, strict=True)
        ]
        count = int(np.isfinite(stored["observed"]).sum())
        title = self._title(f"fitted to {count:,} values")
        return "\n".join([title, aligned(columns), f"noise: {', '.join(noise)}"])
