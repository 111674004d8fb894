"""The verb that fits a model to data."""

import json
from collections.abc import Collection, Mapping
from typing import Any, Unpack

import numpy as np

from jaxchain._bifurcation.orbits.magnification import OFFSET
from jaxchain._integrate.settings import Options
from jaxchain._integrate.solvers import name_of
from jaxchain._inverse.estimates import Fit
from jaxchain._model.box import Box, box_between, box_of
from jaxchain._model.frame import frame_at
from jaxchain._model.layout import Bounds, Layout
from jaxchain._model.model import Model, declared_ranges, field_of
from jaxchain._model.quantity import Named
from jaxchain._model.structure.scales import scales_of
from jaxchain._model.structure.signs import nonnegative
from jaxchain._results.record import record
from jaxchain._sensitivity.flow import trial_run_of
from jaxchain._sensitivity.inputs import inputs_of
from jaxchain._sensitivity.invariants import Face
from jaxchain._sensitivity.notices import collected_warnings
from jaxchain._sensitivity.placement import placed
from jaxchain._util.checks import counting_number
from jaxchain._util.errors import InputError, unknown
from jaxchain._util.progress import progress_bar

from .data import CONSTANT_SERIES, Observations, observations_of
from .guesses import initial_nodes
from .penalty import PenaltyMethod
from .report import fit_dataset
from .segments import Segments


@placed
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
    An array's name in `bounds` frees all its entries, but those whose two bounds are equal.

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
    layout = Layout.of(model)
    series = observations_of(
        model, data, time=time, start=start, observe=observe, log=log, noise=noise
    )
    is_empty = isinstance(bounds, Mapping) and not bounds
    full_box = (
        box_between([], {}) if is_empty else box_of(model, bounds, state_too=True, arrays=True)
    )
    box, limits = _split_bounds(model, full_box)
    _fix_known(model, known, limits)
    face, spreads = _coordinates(model, series)
    run, rows = trial_run_of("fit", model, options), len(series.times)
    n_segments = min(rows - 1, max(120, rows // 10)) if segments is None else segments
    shooting = Segments(run, x, box, face, series, counting_number("segments", n_segments))
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = np.fmax(face.coordinates(limits), shooting.lower_bounds)
    method = PenaltyMethod(
        shooting, spreads, np.append(low, 0 * box.low), np.append(high, 1 + 0 * box.low)
    )
    if not method.free.any():
        raise InputError("There is nothing to estimate. Give bounds for a parameter.")
    if (degrees_of_freedom := series.counts.sum() - method.free.sum()) < (series.noise is None):
        raise InputError(
            f"There are {series.counts.sum()} values, and {method.free.sum()} things to estimate"
            f"{', and the noise' * int(degrees_of_freedom == 0)}. Give more data, or free fewer "
            "parameters."
        )

    n_starts = counting_number("starts", starts)
    fractions = box.low_discrepancy(n_starts)
    if box.surrounds(defaults := x.vector):
        fractions[-1] = box.fractions(defaults[box.columns])
    nodes = initial_nodes(shooting, run, x, fractions)
    nodes[:, 0] = nodes[:, 0].clip(low, high)
    with collected_warnings(), progress_bar("fit", 100, options.get("progress")) as bar:
        fits = method.run(nodes, fractions, lambda fraction: bar.update(100 * fraction - bar.n))
        bar.update(100 - bar.n)
    if fits is None:
        raise InputError(
            f"No start could run {model.name} through the data: each blew up, met NaN or ran out "
            "of steps. Narrow the bounds, or give the components that are not observed likely "
            "values with model.replace(...)."
        )
    attrs = {"bounds": json.dumps(full_box.bounds()), "starts": n_starts}
    attrs |= {
        "segments": len(shooting),
        "solver": name_of(run.solver),
        "rtol": run.settings.rtol,
    }
    return Fit(fit_dataset(layout, method, fits).assign_attrs(record("fit", model) | attrs))


def _split_bounds(model: Model, full_box: Box) -> tuple[Box, np.ndarray]:
    """The parameters' box, and rows with the least and the greatest initial state."""
    count = Layout.of(model).dimension
    limits = np.tile([[0 if model.positive else -np.inf], [np.inf]], count)
    is_state = full_box.columns < count
    limits[:, full_box.columns[is_state]] = full_box.low[is_state], full_box.high[is_state]
    return full_box.only(*np.flatnonzero(~is_state).tolist()), limits


def _fix_known(model: Model, known: Any, limits: np.ndarray) -> None:
    """Sets both `limits` of each known component to the model's initial value."""
    layout = Layout.of(model)
    state = layout.flat_state(model.state)
    given = list(known) if isinstance(known, list | tuple | set) else [known]
    for name in [entry for each in given for entry in layout.entries_of(each)]:
        if name not in layout.components:
            raise unknown("component for known", name, layout.components)
        if np.isfinite(limits[1, index := layout.component_index(name)]):
            raise InputError(f"{name} is both known and given bounds. Keep one.")
        limits[:, index] = state[index]


def _coordinates(model: Model, data: Observations) -> tuple[Face, np.ndarray]:
    """The nodes' coordinates, and each one's spread, which is the unit of a gap.

    An observed component takes its size and its spread from the data, and a hidden one from the
    model's motion. Populations are in logarithms, unless they may be zero. Without `positive`, that
    is so only if some errors are relative, since no others can tell how deep a dip is.
    """
    field = field_of(model)
    state, params = field.layout.flat_state(model.state), field.layout.flat_params(model.params)
    levels, deviations = state.copy(), np.full(len(state), np.nan)
    for column, component in zip(data.values.T, data.components, strict=True):
        if component is not None and (own := column[np.isfinite(column)]).any():
            levels[component] = level = np.copysign(np.sqrt(np.mean(own**2)), own.mean())
            varies = own.std() > CONSTANT_SERIES * abs(level)
            deviations[component] = own.std() if varies else abs(level)
    origin, hidden = np.where(abs(levels) > OFFSET * deviations, levels, 0), np.isnan(deviations)
    if hidden.any():
        declared = declared_ranges(model)
        frame = frame_at(field, state, np.array([params, params]), state, declared)
        # A start that happens to be near zero says little of a component that changes sign.
        moved = 0 if model.positive else scales_of(model).range / 3 * (frame.origin == 0)
        origin[hidden], deviations[hidden] = (
            frame.origin[hidden],
            np.maximum(frame.unit, moved)[hidden],
        )
    logs = (state > 0) & (origin == 0)
    if not model.positive:
        logs &= data.logs.any() and nonnegative(field, state[None], params[None])[0]
    sizes = abs(levels - origin)
    sizes = np.where(logs | (~hidden & (origin == 0)), sizes, np.maximum(sizes, deviations))
    face = Face(np.zeros(len(state), bool), logs, sizes, origin)
    return face, np.where(hidden, 1, deviations / sizes)
