"""Lyapunov spectra and regimes."""

from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from jaxchain._backends.program import Progress
from jaxchain._dynamics.roles import N_PERIODS, WINDING, roles_of, whole_periods
from jaxchain._ensemble.job import Variable
from jaxchain._ensemble.members import Over
from jaxchain._ensemble.placement import EnsembleOptions
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._integrate.settings import Options
from jaxchain._model.model import Model
from jaxchain._util.checks import counting_number, finite_number, positive_number
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Regime

from .averaging import INTERVALS
from .horizon import USUAL_PATIENCE, Horizon
from .measuring import measure

_MOST_PATIENCE = 100_000
_RTOL_FOR_REGIMES = 1e-6


def lyapunov(
    model: Model,
    over: Over = None,
    *,
    time: float | None = None,
    transient: float | None = None,
    n: int | None = None,
    patience: float | None = None,
    **options: Unpack[EnsembleOptions],
) -> xr.Dataset:
    """The Lyapunov spectrum of each member, or its `n` largest exponents.

    Tangent vectors follow the variational equations, which autodiff derives from the field, and
    are made orthonormal after every step (Benettin et al., Meccanica 15, 1980). Their growth is
    averaged over `time`, after `transient` (a quarter of `time` by default). With no `time`, each
    member runs for about 1,000 of its own oscillations. One that has not converged goes on in
    longer rounds, up to `patience` times as long: by default 16, or 1 if `time` is given.

    The result has `exponents` and `exponents_error` (members..., order), largest first, and
    `kaplan_yorke`, `converged` and the last `state`. An error is the half-width of a 95%
    interval. It cannot know of behaviour that the run was too short to meet. A map's exponents are
    per iterate, and one is minus infinity where a map or a reset flattens a direction.

    >>> spring = Model(lambda t, y, p: (y[1], -2 * y[0] - 3 * y[1]), state={"x": 1.0, "v": 0.0})
    >>> lyapunov(spring).exponents.values.round(9).tolist()
    [-1.0, -2.0]
    """
    sweep = Sweep("lyapunov", model, over, options, default_rtol=1e-7, hands_over_late=True)
    dimension = sweep.layout.dimension
    count = dimension if n is None else counting_number("n", n)
    if count > dimension:
        raise InputError(f"n is {count}, but this model has only {dimension} exponents.")
    return _spectra(sweep, _horizon(time, transient, patience, classifies=False), count)


def regimes(
    model: Model,
    over: Over = None,
    *,
    time: float | None = None,
    transient: float | None = None,
    patience: float | None = None,
    **options: Unpack[EnsembleOptions],
) -> xr.Dataset:
    """What each member settles on: steady, cycle, torus2, torus3, chaos, diverged or undecided.

    The result is that of `lyapunov`, with `regime`, and in chaos `n_positive`: how many exponents
    are clearly positive. `present` (members..., component) is False for a population that dies
    out, as judged by its growth rate and not by its size. A cycle has its least `period`, and
    `n_peaks`: those in one period, of the component that has the fewest. If it is forced,
    it is locked at `n_periods` of the forcing; and `winding` (members..., component) has the full
    turns that each angle gains. Both are 0 in any other regime.

    With no `time`, each member runs for about 150 of its own oscillations, or until it closes in on
    a stable cycle, whose Floquet exponents it then gets. One that is undecided goes on in longer
    rounds, up to `patience` times as long: by default 16, or 1 if `time` is given. Chaos that lasts
    longer than the run, and only then gives way to a cycle, is called chaos.

    >>> def field(t, y, p):
    ...     x, v = y
    ...     return v, (p["mu"] - x**2) * v - x
    >>> result = regimes(Model(field, {"x": 1.0, "v": 0.0}, {"mu": 1.0}), {"mu": [-1, 1]})
    >>> [result.regime.flag_meanings.split()[code] for code in result.regime.values]
    ['steady', 'cycle']
    """
    sweep = Sweep(
        "regimes", model, over, options, default_rtol=_RTOL_FOR_REGIMES, hands_over_late=True
    )
    horizon = _horizon(time, transient, patience, classifies=True)
    # The way from an orbit to its cycle might meet a stop condition, or a threshold.
    closes_cycles = time is None and not (sweep.settings.stop or sweep.settings.extinct)
    horizon = replace(horizon, closes_cycles=closes_cycles, finds_periods=True)
    return _spectra(sweep, horizon, sweep.layout.dimension)


def regime_after_all_turns(model: Model, options: Options) -> xr.Dataset:
    """`regimes` for the model's own state, in which a cycle too runs for all its turns."""
    sweep = Sweep(
        "regimes", model, None, options, default_rtol=_RTOL_FOR_REGIMES, hands_over_late=True
    )
    return _spectra(sweep, Horizon(None, None, classifies=True), sweep.layout.dimension)


def _horizon(
    time: float | None, transient: float | None, patience: float | None, *, classifies: bool
) -> Horizon:
    time = None if time is None else positive_number("time", time)
    if transient is not None:
        transient = positive_number("transient", transient, or_zero=True)
    elif time is not None:
        transient = time / 4
    if patience is None:
        patience = USUAL_PATIENCE if time is None else 1.0
    elif not 1 <= (patience := finite_number("patience", patience)) <= _MOST_PATIENCE:
        raise InputError(
            f"patience is how many times longer a member may run: from 1 to {_MOST_PATIENCE:,}, "
            f"not {patience:g}."
        )
    return Horizon(time, transient, classifies, patience)


def _spectra(sweep: Sweep, horizon: Horizon, count: int) -> xr.Dataset:
    """The result of either verb, with `count` exponents."""
    sweep.warn_of_unseen_switches()
    sweep.check_times(time=horizon.time)
    if sweep.field.is_map and (horizon.time or INTERVALS) < INTERVALS:
        raise InputError(f"An exponent's error needs a time of at least {INTERVALS} iterates.")

    def work(members: Member, progress: Progress) -> dict[str, np.ndarray]:
        found = measure(sweep, horizon, members, progress)[0]
        if "n_periods" in variables:
            found["n_periods"] = whole_periods(sweep, members.params, found["period"])
        return found

    components = list(sweep.layout.components)
    verdicts = {
        "regime": Variable((), np.int8, "regime", Regime.attributes()),
        "n_positive": Variable((), np.int8, "clearly positive exponents, in chaos"),
        "present": Variable(("component",), bool, "whether it is on the attractor", is_new=True),
    }
    of_cycles = {
        "period": Variable((), np.float64, "least period of a cycle", is_new=True),
        "n_peaks": Variable((), np.int16, "peaks in a cycle's period", is_new=True),
    }
    if horizon.finds_periods and not roles_of(sweep).autonomous:
        of_cycles["n_periods"] = Variable((), np.int16, N_PERIODS, is_new=True)
    if horizon.finds_periods and roles_of(sweep).angles:
        of_cycles["winding"] = Variable(("component",), np.int16, WINDING, is_new=True)
    variables = {
        **(verdicts if horizon.classifies else {}),
        **(of_cycles if horizon.finds_periods else {}),
        "exponents": Variable(("order",), np.float64, "Lyapunov exponent"),
        "exponents_error": Variable(("order",), np.float64, "half-width of the 95% interval"),
        "kaplan_yorke": Variable((), np.float64, "Kaplan-Yorke dimension"),
        "converged": Variable((), bool, "whether the exponents have converged"),
        "state": Variable(("component",), sweep.settings.dtype, "state at the end of the run"),
        "time_measured": Variable((), np.float64, "span over which the exponents were averaged"),
    }
    return sweep.collect(
        work,
        variables,
        {"order": np.arange(1, count + 1), "component": components},
        attrs={
            "time": horizon.time or "auto",
            "transient": "auto" if horizon.transient is None else horizon.transient,
            "patience": horizon.patience,
        },
        tangents=count,
        has_long_tail=horizon.time is None,
        floats_per_member=INTERVALS * (5 * count + 4 + 3 * len(components))
        + 8 * len(components) ** 2,
    )
