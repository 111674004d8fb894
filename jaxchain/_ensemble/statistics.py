"""Statistics over replicates: of a result, or of a job that never holds its replicates."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxchain._backends.program import Progress
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Status
from jaxchain._util.format import slabs

from .job import Job, Part, Variable, all_engines, all_solvers
from .members import REPLICATE
from .tally import EVENTS, Tally, quantiles_of, share_and_error, summarised_in

_HORIZONS = 101  # Times on a survival curve.
_BLOCK_BYTES = 2**26
_ERROR = "half-width of the 95% interval"
_ENDED = (Status.OK, Status.STOPPED)


def statistics(result: xr.Dataset, quantiles: ArrayLike | None = None) -> xr.Dataset:
    """Means, quantiles and extinction probabilities over a result's `replicate`s, with errors.

    For a variable such as `state` it has `state_mean`, `state_std`, `state_quantiles`, and
    `state_count`: the replicates that had not been stopped, which are the ones that count. With
    `extinct` it has `extinction_probability`, `extinction_survival` (the share that are left at
    each `horizon`) and the statistics of `extinction_time`; and likewise with `stop`. A mean time
    is NaN unless every replicate has one. Each `_error` is the half-width of a 95% interval.

    Where any replicate failed, all are NaN and `status` says why. A stored result is read piece by
    piece. A verb's keyword `statistics=True` gives the same without keeping the replicates.

    >>> from jaxchain import Model, simulate
    >>> walk = Model(lambda t, y, p: 0 * y, {"x": 0.0}, noise=lambda t, y, p: 1 + 0 * y)
    >>> found = statistics(simulate(walk, 4.0, replicates=100_000, seed=1))
    >>> round(found.state_std.item(), 1), round(found.state_mean_error.item(), 3)
    (2.0, 0.012)
    """
    if (
        not isinstance(result, xr.Dataset)
        or REPLICATE not in result.get("status", xr.DataArray()).dims
    ):
        raise InputError(
            "statistics needs a whole result with the dimension replicate. Run a model with noise, "
            "as in simulate(model, 10, replicates=1000)."
        )
    dims = (*(dim for dim in result["status"].dims if dim != REPLICATE), REPLICATE)
    given = {
        name: Variable(
            tuple(str(d) for d in result[name].dims if d not in dims), float, _name_of(result[name])
        )
        for name in summarised_in(result.data_vars)
    }
    plan = _Plan(given, result.coords, result.attrs, quantiles_of(quantiles))
    shape, count = [result.sizes[dim] for dim in dims[:-1]], result.sizes[REPLICATE]
    most = max(_BLOCK_BYTES // (8 * sum(map(math.prod, plan.shapes.values())) + 8), 1)

    def blocks(slab: dict[Any, slice]) -> Iterator[Mapping[str, np.ndarray]]:
        for first in range(0, count, most):
            some = {**slab, REPLICATE: slice(first, first + most)}
            parts = {
                n: result[n].variable.isel(some).transpose(*dims, ...) for n in (*given, "status")
            }
            yield {n: v.values.reshape(-1, *v.shape[len(dims) - 1 :]) for n, v in parts.items()}

    parts = [plan.of(blocks(slab)) for slab in slabs(result, dims[:-1], max(most // count, 1))]
    data = {}
    for name, variable in plan.variables.items():
        values = np.concatenate([part[name] for part in parts])
        attrs = {"long_name": variable.long_name, **variable.attrs}
        data[name] = (
            (*dims[:-1], *variable.dims),
            values.reshape([*shape, *values.shape[1:]]),
            attrs,
        )
    kept = {name: c for name, c in result.coords.items() if REPLICATE not in c.dims}
    return xr.Dataset(data, kept | plan.coords, {**result.attrs, **plan.attrs, "replicates": count})


def of_statistics(job: Job, replicates: int, quantiles: np.ndarray) -> Job:
    """The job whose members are the statistics of so many consecutive members of another."""
    given = {name: job.variables[name] for name in summarised_in(job.variables)}
    plan, most, whole = _Plan(given, job.coords, job.attrs, quantiles), job.chunk, job.work

    def work(numbers: np.ndarray, progress: Progress) -> Part:
        methods, done = list[tuple[str, str | None]](), 0

        def blocks(some: np.ndarray) -> Iterator[Mapping[str, np.ndarray]]:
            nonlocal done
            for first in range(0, replicates, most):
                own = some[:, None] * replicates + np.arange(first, min(first + most, replicates))

                def shown(fraction: float, before: int = done, size: int = own.size) -> None:
                    progress((before + fraction * size) / (len(numbers) * replicates))

                part, done = whole(own.ravel(), shown), done + own.size
                methods.append((part.engine, part.solver))
                yield {n: v.reshape(*own.shape, *v.shape[1:]) for n, v in part.values.items()}

        step = max(most // replicates, 1)
        parts = [plan.of(blocks(numbers[k : k + step])) for k in range(0, len(numbers), step)]
        values = {name: np.concatenate([part[name] for part in parts]) for name in plan.variables}
        engines, solvers = zip(*methods, strict=True)
        return Part(values, all_engines(engines), all_solvers(solvers))

    found = replace(job, work=work, variables=plan.variables, members_to_fill=int)
    found = replace(found, coords={**job.coords, **plan.coords}, attrs={**job.attrs, **plan.attrs})
    return replace(
        found, chunk=max(min(most // replicates, _BLOCK_BYTES // found.bytes_per_member), 1)
    )


def _name_of(array: xr.DataArray) -> str:
    return str(array.attrs.get("long_name", array.name))


class _Plan:
    """The `variables`, `coords` and `attrs` of the statistics of some variables."""

    def __init__(
        self,
        given: Mapping[str, Variable],
        coords: Mapping[Any, Any],
        attrs: Mapping[Any, Any],
        quantiles: np.ndarray,
    ) -> None:
        self.shapes = {n: tuple(len(coords[dim]) for dim in v.dims) for n, v in given.items()}
        self.coords: dict[str, Any] = {"quantile": quantiles}
        self.attrs = {"verb": "statistics", "statistics_of": attrs.get("verb", "simulate")}
        times = [attrs.get(name, 0) for name in ("time", "transient")]
        if given.keys() & EVENTS and "auto" not in times and sum(times):
            self.coords["horizon"] = np.linspace(0, sum(times), _HORIZONS)
        self.variables: dict[str, Variable] = {}
        for name, variable in given.items():
            dims, what = variable.dims, variable.long_name
            self._add(f"{name}_mean", dims, f"mean {what}")
            self._add(f"{name}_quantiles", ("quantile", *dims), f"quantile of the {what}")
            self.variables[f"{name}_std"] = Variable(
                dims, float, f"standard deviation of the {what}"
            )
            if name not in EVENTS:
                self.variables[f"{name}_count"] = Variable(dims, np.int64, "replicates that count")
                continue
            self._add(f"{EVENTS[name]}_probability", dims, f"probability of {EVENTS[name]}")
            if "horizon" in self.coords:
                self._add(f"{EVENTS[name]}_survival", ("horizon", *dims), "share that are left")
        self.variables["replicates"] = Variable((), np.int64, "number of replicates")
        self.variables["status"] = Variable((), np.int8, "any failure", Status.attributes())

    def _add(self, name: str, dims: tuple[str, ...], long_name: str) -> None:
        self.variables[name] = Variable(dims, float, long_name)
        self.variables[f"{name}_error"] = Variable(dims, float, _ERROR)

    def of(self, blocks: Iterable[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """The variables (member, ...), from blocks (member, replicate, ...) of the same members."""
        tallies = {name: Tally(self.coords["quantile"]) for name in self.shapes}
        horizons = np.append(self.coords.get("horizon", []), np.finfo(float).max)
        happened: dict[str, Any] = dict.fromkeys(self.shapes.keys() & EVENTS, 0)
        status: Any = np.int8(Status.OK)
        total = 0
        for block in blocks:
            codes = np.where(np.isin(block["status"], _ENDED), Status.OK, block["status"])
            status, total = np.maximum(status, codes.max(axis=1)), total + codes.shape[1]
            for name, tally in tallies.items():
                columns = np.moveaxis(block[name], 1, -1).reshape(-1, codes.shape[1])
                if name in EVENTS:  # What has not happened is later than all that has.
                    columns = np.where(np.isnan(columns), np.inf, columns)
                    happened[name] += _counts_by(columns, horizons)
                tally.add(columns)

        found = {}
        for name, tally in tallies.items():
            own = {f"{name}_{end}": values for end, values in tally.found().items()}
            if name in EVENTS:
                own = {key: np.where(np.isfinite(v), v, np.nan) for key, v in own.items()}
                share, error = share_and_error(happened[name], total)
                for end, values in (("", share), ("_error", error)):
                    own[f"{EVENTS[name]}_probability{end}"] = values[:, -1]
                    own[f"{EVENTS[name]}_survival{end}"] = (values if end else 1 - values)[:, :-1]
            has_failed = np.repeat(status != Status.OK, math.prod(self.shapes[name]))
            own = {key: np.where(has_failed, np.nan, values.T).T for key, values in own.items()}
            for key, values in {**own, f"{name}_count": tally.count}.items():
                shaped = values.reshape(len(status), *self.shapes[name], *values.shape[1:])
                found[key] = np.moveaxis(shaped, -1, 1) if values.ndim > 1 else shaped
        return found | {"replicates": np.full(len(status), total), "status": status.astype(np.int8)}


def _counts_by(times: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """How many of each row's times are at or before each horizon."""
    width = len(horizons) + 1
    places = np.searchsorted(horizons, times) + width * np.arange(len(times))[:, None]
    counts = np.bincount(places.ravel(), minlength=width * len(times)).reshape(-1, width)
    return counts.cumsum(axis=1)[:, :-1]
