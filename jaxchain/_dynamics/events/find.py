"""Peaks, sections and stroboscopic samples."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxchain._backends.program import Progress, no_progress
from jaxchain._dynamics.roles import roles_of
from jaxchain._ensemble.job import Variable
from jaxchain._ensemble.members import Over
from jaxchain._ensemble.placement import EnsembleOptions
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Ending, Member
from jaxchain._model.diagnosis import as_scalar
from jaxchain._model.layout import Layout
from jaxchain._model.model import Model
from jaxchain._model.quantity import Function, Named, Quantities, function_of, label_of
from jaxchain._model.values import assignments
from jaxchain._util.checks import counting_number, finite_number, positive_number
from jaxchain._util.errors import InputError, warn
from jaxchain._util.flags import Status

from .carry import SWEEPS, carried, check_carry
from .observers import Crossings, EventObserver, Maxima
from .quadrature import Quadrature
from .run import Spans, end_state, events_of, observed, spans_of
from .strobe import Strobe, with_strobe

_KEEP = 1000
_DIRECTION = "direction", "1 if rising, -1 if falling", 1


def peaks(
    model: Model,
    of: Named,
    over: Over = None,
    *,
    time: float | None = None,
    transient: float | None = None,
    keep: int | None = None,
    prominence: float = 0,
    minima: bool = False,
    carry: str | None = None,
    **options: Unpack[EnsembleOptions],
) -> xr.Dataset:
    """The maxima, or `minima`, of a component, a derivative such as "z'", or a function(t, y, p).

    They are sought for `time`, after `transient`. A peak counts if the quantity falls by more
    than `prominence`, and by more than the solver's noise, on each side before it rises higher.

    The result has the last `keep` (1,000) events in order, with NaN after them: `times` and
    `value` (members..., event) and `state` (members..., event, component). `n_events` counts
    all that were found. With `carry`, a varied parameter's name, each member starts where its
    neighbour ended, and a dimension `sweep` holds the way "up" and the way "down".

    >>> spring = Model(lambda t, y, p: (y[1], -y[0]), state={"x": 0.0, "v": 2.0})
    >>> found = peaks(spring, "x", time=10, keep=3)
    >>> (found.times.values / np.pi).round(6).tolist(), found.value.values.round(6).tolist()
    ([0.5, 2.5, nan], [2.0, 2.0, nan])
    """
    sweep = Sweep("peaks", model, over, options, default_rtol=1e-9, prefers_taylor=True)
    function, sign = function_of(sweep.model, of), -1 if minima else 1
    prominence = positive_number("prominence", prominence, or_zero=True)

    def signed(t: Any, y: Any, p: Any) -> Any:
        return sign * as_scalar(function(t, y, p), "quantity")

    quantity = Quantities([signed], sweep.model, sweep.settings.dtype, "quantity")
    return _collect(
        sweep,
        Maxima(quantity, prominence),
        spans_of(sweep, time, transient),
        keep,
        carry,
        ("value", f"{label_of(of)} at its {'minima' if minima else 'maxima'}", sign),
        {"of": label_of(of), "prominence": prominence, "minima": int(bool(minima))},
    )


def section(
    model: Model,
    surface: tuple[str, float] | Function,
    over: Over = None,
    *,
    direction: int = 1,
    time: float | None = None,
    transient: float | None = None,
    keep: int | None = None,
    carry: str | None = None,
    **options: Unpack[EnsembleOptions],
) -> xr.Dataset:
    """Where orbits cross a surface: ("x", 0.8), ("z''", 0), or the zeros of a function(t, y, p).

    `direction` is 1 for crossings on which the quantity rises, -1 for those on which it falls,
    and 0 for both. Starting on the surface, or touching it, is no crossing. The other arguments
    and the result are those of `peaks`, with each event's `direction` in place of `value`.

    >>> spring = Model(lambda t, y, p: (y[1], -y[0]), state={"x": 0.0, "v": 2.0})
    >>> found = section(spring, ("x", 1.0), direction=0, time=5, keep=2)
    >>> (found.times.values / np.pi * 6).round(6).tolist(), found.direction.values.tolist()
    ([1.0, 5.0], [1.0, -1.0])
    """
    sweep = Sweep("section", model, over, options, default_rtol=1e-9, prefers_taylor=True)
    observer, name, level = crossings_of(sweep.model, surface, direction, sweep.settings.dtype)
    spans = spans_of(sweep, time, transient)
    attrs = {"of": name, "level": level, "direction": int(direction)}
    result = _collect(sweep, observer, spans, keep, carry, _DIRECTION, attrs)
    if not result["n_events"].any() and (result["status"].values == Status.OK).any():
        _explain_no_crossing(sweep, observer.quantity, spans, name, level)
    return result


def strobe(
    model: Model,
    over: Over = None,
    *,
    time: float | None = None,
    transient: float | None = None,
    keep: int | None = None,
    phase: float = 0,
    carry: str | None = None,
    **options: Unpack[EnsembleOptions],
) -> xr.Dataset:
    """The states of a periodically forced model once in each period: at t = (k + `phase`) period.

    The period is each member's own, as `structure` finds it or the model declares it. A cycle of n
    periods gives n points, and a torus a closed curve. The start itself is not a sample. Periodic
    jumps are a forcing too, and a map that does not read the time gives every iterate. The other
    arguments and the result are those of `section`.

    >>> from jaxchain import parse
    >>> pool = parse("x' = cos(2*pi*t/T) - x; T = 4; x(0) = 0")
    >>> strobe(pool, {"T": [4, 5]}, time=10, keep=2, phase=0.5).times.values.tolist()
    [[6.0, 10.0], [2.5, 7.5]]
    """
    sweep = Sweep("strobe", model, over, options, default_rtol=1e-9, prefers_taylor=True)
    if not 0 <= (phase := finite_number("phase", phase)) < 1:
        raise InputError(f"phase is a fraction of the period, from 0 to below 1, not {phase:g}.")
    if phase and model.discrete:
        raise InputError("A map is sampled at whole periods. Leave out phase, or use simulate.")
    spans = spans_of(sweep, time, transient)
    _check_periods(
        sweep, sweep.inputs(np.unique(np.linspace(0, sweep.members.count - 1, 64).astype(int)))
    )

    def prepared(members: Member) -> Member:
        return with_strobe(members, _check_periods(sweep, members), phase)

    attrs = {"of": "phase of the forcing", "level": phase, "direction": 1}
    result = _collect(sweep, Strobe(), spans, keep, carry, _DIRECTION, attrs, prepared)
    if not result["n_events"].any() and (result["status"].values == Status.OK).any():
        warn(f"No sample falls within a time of {spans.time:g}. Run for several periods.")
    return result


def _check_periods(sweep: Sweep, members: Member) -> np.ndarray:
    """Each member's period, or an error if one has none."""
    periods = sweep.forcing_periods(members.params)
    if (lacks := ~(periods > 0)).any():
        values = sweep.layout.param_values(members.params[lacks.argmax()])
        varied = {name: values[name] for name in sweep.members.varied if name in values}
        where = f" at {assignments(varied)}" * bool(varied)
        what = f"No period was found in the forcing of {sweep.model.name}{where}"
        raise InputError(
            f"{what if roles_of(sweep).forced else f'{sweep.model.name} is not forced'}, so strobe "
            "has no period to sample at. Declare one with Model(..., period=...), or use section."
        )
    return periods


def crossings_of(
    model: Model, surface: Any, direction: Any, dtype: Any
) -> tuple[Crossings, str, float]:
    """The observer of a surface's crossings, and the name and the level of the surface."""
    function, name, level = surface_of(model, surface)
    if not (np.ndim(direction) == 0 and direction in (1, -1, 0)):
        raise InputError(f"direction must be 1 (rising), -1 (falling) or 0, not {direction!r}.")
    return Crossings(Quantities([function], model, dtype, "surface"), int(direction)), name, level


def surface_of(model: Model, surface: Any) -> tuple[Function, str, float]:
    """A function that is zero on the surface, and the name and the level that it was given."""
    if not callable(surface) and not (isinstance(surface, tuple | list) and len(surface) == 2):
        first = Layout.of(model).components[0]
        raise InputError(
            f"surface must be a name and a level, such as ({first!r}, 0.8), "
            f"or a function(t, y, p) that is zero on it, not {surface!r}."
        )
    named, given = (surface, 0) if callable(surface) else surface
    function, level = function_of(model, named), finite_number("The surface's level", given)
    return lambda t, y, p: as_scalar(function(t, y, p), "surface") - level, label_of(named), level


def _collect(
    sweep: Sweep,
    observer: EventObserver | Strobe,
    spans: Spans,
    keep: int | None,
    carry: str | None,
    own: tuple[str, str, int],
    attrs: dict[str, Any],
    prepared: Callable[[Member], Member] = lambda members: members,
) -> xr.Dataset:
    """The result of any of these verbs. `own` has the name, the description and the sign of the
    variable that holds each event's value."""
    kept, dtype = counting_number("keep", _KEEP if keep is None else keep), sweep.settings.dtype
    if carry is not None:
        check_carry(sweep, carry)
    roles = roles_of(sweep)

    def run(members: Member, progress: Progress) -> tuple[dict[str, np.ndarray], Ending]:
        events, end = events_of(sweep, observer, prepared(members), spans, kept, progress)
        values = {"times": events.time, "state": events.state, own[0]: own[2] * events.value}
        ranges = end.high - end.low if sweep.settings.atol is None else np.nan * end.high
        values["range"] = np.where(roles.ignored, np.inf, ranges)
        if roles.angles:
            values["full_turn"] = roles.full_turns(members.params)
        return {**values, "n_events": end.events, "end_state": end_state(end), **end.report}, end

    def work(members: Member, progress: Progress) -> dict[str, np.ndarray]:
        if carry is None:
            return run(members, progress)[0]
        return carried(sweep, carry, run, members, progress)

    variables = {
        "times": Variable(("event",), np.float64, "time of the event"),
        "state": Variable(("event", "component"), dtype, "state at the event"),
        own[0]: Variable(("event",), dtype, own[1]),
        "n_events": Variable((), np.int64, "events found, kept or not"),
        "end_state": Variable(("component",), dtype, "state at the end of the run"),
        "range": Variable(("component",), dtype, "range of the motion, as the solver saw it"),
    }
    if roles.angles:
        variables["full_turn"] = Variable(("component",), dtype, "period of an angle", is_new=True)
    return sweep.collect(
        work,
        variables,
        {"event": range(kept), "component": list(sweep.layout.components)},
        attrs={**spans._asdict(), "keep": kept, "carry": carry or "none", **attrs},
        functions=[] if isinstance(observer, Strobe) else [observer.quantity],
        floats_per_member=2 * kept * (2 + sweep.layout.dimension),
        passes={} if carry is None else {"sweep": SWEEPS},
    )


def _explain_no_crossing(
    sweep: Sweep, quantity: Quantities, spans: Spans, name: str, level: float
) -> None:
    """Warns, with the range that the quantity does cover in a sample of the members."""
    count = sweep.members.count
    sample = np.unique(np.linspace(0, count - 1, 16).astype(int))
    rows, end = observed(sweep, Quadrature(quantity), sweep.inputs(sample), spans, 1, no_progress)
    found, arrived = "", end.status == Status.OK
    if arrived.any():
        low, high = rows.least[arrived].min() + level, rows.greatest[arrived].max() + level
        among = f" in {len(sample)} members tried" * (len(sample) < count)
        found = f": {name} stays between {low:.6g} and {high:.6g}{among}"
    warn(
        f"No orbit crosses {name} = {level:g} in the direction asked for{found}. Choose a level "
        "that the orbits pass, another direction, or a longer time."
    )
