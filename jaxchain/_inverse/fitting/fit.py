"""The verb that fits a model to data."""

import json
from collections.abc import Collection, Mapping
from typing import Any, Unpack

import numpy as np

from jaxchain._integrate.settings import Options
from jaxchain._integrate.solvers import name_of
from jaxchain._inverse.estimates import Fit
from jaxchain._model.box import Bounds, Box, box_between, box_of
from jaxchain._model.model import Model
from jaxchain._model.quantity import Named
from jaxchain._model.record import record
from jaxchain._sensitivity.flow import trial_run_of
from jaxchain._sensitivity.inputs import inputs_of
from jaxchain._sensitivity.invariants import Face
from jaxchain._sensitivity.notices import collected_warnings
from jaxchain._util.checks import counting_number
from jaxchain._util.errors import InputError, unknown
from jaxchain._util.progress import progress_bar

from .data import Data, data_of
from .guesses import first_nodes
from .report import reported
from .search import Search
from .segments import Segments


def fit(
    model: Model,
    data: Any,
    bounds: Bounds,
    *,
    observe: Mapping[str, Named] | None = None,
    log: bool | str | Collection[str] = False,
    noise: float | Mapping[str, float] | None = None,
    known: str | Collection[str] = (),
    time: str | None = None,
    start: float | None = None,
    starts: int = 32,
    segments: int | None = None,
    **options: Unpack[Options],
) -> Fit:
    """Estimate the parameters named in `bounds`, and the initial state, from a time series.

    `data` is a DataFrame, a dict of columns or the path of a table. Its column `time` may be
    uneven, and the others are named after components; they may have gaps, and components may be
    missing. The fit is by maximum likelihood, for independent Gaussian errors of measurement.

    | | |
    |---|---|
    | `observe` | what each column to use measures: a component, or a function(t, y, p) |
    | `log` | True, or the series whose errors are relative, as those of counts are |
    | `noise` | each series' standard deviation, if it is known |
    | `known` | components whose initial values are the model's; `bounds` can limit the others |
    | `time`, `start` | the time column's name; the initial state's time, by default the first |
    | `starts`, `segments` | how many searches to begin, and into how many runs to cut the span |

    >>> decay = Model(lambda t, y, p: -p["k"] * y, state={"x": 1.0}, params={"k": 1.0})
    >>> found = fit(decay, {"time": [0, 1, 3], "x": [8, 4, 1]}, {"k": (0, 3)})
    >>> round(found.params["k"], 6), round(found.state["x"], 6)
    (0.693147, 8.0)
    """
    x = inputs_of("fit", model)
    count = len(model.state)
    series = data_of(model, data, time=time, start=start, observe=observe, log=log, noise=noise)
    is_empty = isinstance(bounds, Mapping) and not bounds
    whole = box_between([], {}) if is_empty else box_of(model, bounds, state_too=True)
    box, limits = _split(model, whole)
    _hold(model, known, limits)
    face, spreads = _coordinates(model, series, x.sizes[:count])
    run, rows = trial_run_of("fit", model, options), len(series.times)
    pieces = min(rows - 1, max(120, rows // 10)) if segments is None else segments
    cut = Segments(run, x, box, face, series, counting_number("segments", pieces))
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = np.fmax(face.coordinates(limits), cut.least)
    search = Search(cut, spreads, np.append(low, 0 * box.low), np.append(high, 1 + 0 * box.low))
    if not search.free.any():
        raise InputError("There is nothing to estimate. Give bounds for a parameter.")
    if (spare := series.counts.sum() - search.free.sum()) < (series.noise is None):
        raise InputError(
            f"There are {series.counts.sum()} values, and {search.free.sum()} things to estimate"
            f"{', and the noise' * int(spare == 0)}. Give more data, or free fewer parameters."
        )

    tries = counting_number("starts", starts)
    shares = box.low_discrepancy(tries)
    if box.surrounds(defaults := np.array(x.scalars)):
        shares[-1] = box.fractions(defaults[box.columns])
    nodes = first_nodes(cut, run, x, shares)
    nodes[:, 0] = nodes[:, 0].clip(low, high)
    with collected_warnings(), progress_bar("fit", 100, options.get("progress")) as bar:
        finalists = search.run(nodes, shares, lambda share: bar.update(100 * share - bar.n))
        bar.update(100 - bar.n)
    if finalists is None:
        raise InputError(
            f"No start could run {model.name} through the data: each blew up, met NaN or ran out "
            "of steps. Narrow the bounds, or give the components that are not observed likely "
            "values with model.replace(...). If the model is stiff, use solver='kvaerno5'."
        )
    attrs = {"bounds": json.dumps(whole.bounds()), "starts": tries}
    attrs |= {
        "segments": len(cut),
        "solver": name_of(run.solver),
        "rtol": run.settings.rtol,
    }
    return Fit(reported(model, search, finalists).assign_attrs(record("fit", model) | attrs))


def _split(model: Model, whole: Box) -> tuple[Box, np.ndarray]:
    """The parameters' box, and rows with the least and the greatest initial state."""
    count = len(model.state)
    limits = np.tile([[0 if model.positive else -np.inf], [np.inf]], count)
    is_state = whole.columns < count
    limits[:, whole.columns[is_state]] = whole.low[is_state], whole.high[is_state]
    return whole.only(*np.flatnonzero(~is_state).tolist()), limits


def _hold(model: Model, known: Any, limits: np.ndarray) -> None:
    """Closes the limits on the known components."""
    names = list(model.state)
    for name in list(known) if isinstance(known, list | tuple | set) else [known]:
        if name not in names:
            raise unknown("component for known", name, names)
        if np.isfinite(limits[1, names.index(name)]):
            raise InputError(f"{name} is both known and given bounds. Keep one.")
        limits[:, names.index(name)] = model.state[name]


def _coordinates(model: Model, data: Data, sizes: np.ndarray) -> tuple[Face, np.ndarray]:
    """With each coordinate's spread. Populations are in logarithms, unless they may be zero."""
    state = np.array([*model.state.values()])
    logs, sizes = model.positive & (state > 0), np.array(sizes)
    if not model.positive:
        sizes = np.maximum(sizes, 0.3 * sizes.max())
    spreads = np.ones(len(state))
    for column, place in zip(data.values.T, data.components, strict=True):
        if place is not None and (own := column[np.isfinite(column)]).any():
            sizes[place] = np.sqrt(np.mean(own**2))
            share = own.std() / sizes[place]
            spreads[place] = share if share > 1e-6 else 1
    return Face(np.zeros(len(state), bool), logs, sizes), spreads
