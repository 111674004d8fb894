"""One cycle by collocation: from a run, from a guess, or beside a Hopf point."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy  # Its parts are imported on first use.

from jaxchain._bifurcation.orbits.totals import nontrivial
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point import Point, record_of
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._integrate.settings import Options
from jaxchain._model.box import box_between
from jaxchain._model.equations import Equations
from jaxchain._numerics.arclength.continuation import node_at
from jaxchain._util.checks import finite_array
from jaxchain._util.errors import InputError, warn

from .caveats import INACCURATE
from .guess import (
    SAMPLES_A_PERIOD,
    OrbitGuess,
    closest_returns,
    cycle_near,
    run_for_periods,
    section_returns,
    strobe_misses,
    warn_if_inaccurate,
)
from .points import points_at
from .starts import start_born_at

if TYPE_CHECKING:
    from jaxchain._dynamics.batch import BatchIntegrator

_GUESSES = "a state, states along one turn, a result of simulate, or a cycle"
_PERIOD_SLACK = 1.001  # The states may fall this little short of a period that was rounded.
_LONGEST = 16  # The most periods of a forcing that are tried.
_DIVERGED = 100  # In the components' units.
_AT_ONE = 1e-8  # The logarithm of a multiplier that cannot be told from 1.
_ROUGH_RETURN = 0.3  # Of the orbit's extent: how near a later turn must return to be tried.


def find_cycle(source: Source, guess: Any, period: float | None, options: Options) -> PointRecord:
    """The cycle that the model settles on, or one near a guess or of a period."""
    if guess is None and period is None:
        from .settling import settled_cycle  # A Hopf point needs no integrator.

        return settled_cycle(source, options)
    period = period and _whole_periods(source.equations, period)
    for orbit_guess, guessed_period in _guesses(source, guess, period, options):
        if found := cycle_near(source, source.equations.params, orbit_guess, guessed_period):
            _warn_if_not_isolated(*found)
            return warn_if_inaccurate(*found)
    raise InputError(
        f"Newton's method found no cycle of {source.name} near this guess. Give a nearer one, with "
        "its period, or follow a cycle here from other parameters; there may be none. The closed "
        "orbits of a conservative model are not isolated, and so are not found."
    )


def _whole_periods(equations: Equations, period: float) -> float:
    """The multiple of any forcing's period that a rounded one stands for."""
    if not equations.is_forced:
        return period
    own = equations.forcing_period(equations.params)
    whole = own * max(1, round(period / own))
    if not 1 / _PERIOD_SLACK < period / whole < _PERIOD_SLACK:
        raise InputError(
            f"A cycle of {equations.model.name} lasts a whole number of the forcing's period, "
            f"{own:.10g}, and {period:.10g} is none. Give a multiple of that, such as {whole:.10g}."
        )
    return whole


def _warn_if_not_isolated(found: PointRecord, error: float) -> None:
    """Warns of a second multiplier at 1, other than those of totals and counters."""
    orbit = found.required_orbit
    logs = nontrivial(found.source.equations, found.eigenvalues[~orbit.transverse]) * orbit.duration
    if (abs(logs) < _AT_ONE + 10 * error).sum() > (not orbit.periods) and error < INACCURATE:
        warn(
            f"The cycle of period {orbit.duration:.6g} has a further multiplier of 1, so it may "
            "not be isolated: it is at a bifurcation, or one of a family in a conservative model."
        )


def beside_hopf(hopf: PointRecord) -> PointRecord:
    """A small cycle beside a Hopf point.

    One of the parameters that were free when the point was found moves a little.
    """
    source, count = hopf.source, len(hopf.state)
    equations = source.equations
    moved = hopf.arrival.direction[count:] != 0 if hopf.arrival else np.ones_like(hopf.params)
    for column in np.flatnonzero(moved):
        name, value = source.layout.parameters[column], hopf.params[column]
        radius = max(abs(value), abs(equations.params[column])) or 1.0
        box = box_between(source.layout.parameters, {name: (value - radius, value + radius)})
        region = Region(equations, equations.varying([name]), box, bool((hopf.state < 0).any()))
        if curve_start := start_born_at(region, hopf, "cycle", hopf.frequencies[0]):
            curve, first = curve_start
            return points_at(source, node_at(curve, first)).points[0]
    raise InputError(
        "No cycle could be found beside this Hopf point. It may be degenerate, with another "
        "eigenvalue on the imaginary axis: start from one at other parameters."
    )


def _guesses(
    source: Source, guess: Any, period: float | None, options: Options
) -> Iterator[tuple[OrbitGuess, float]]:
    """Each orbit and period to try, from any of the forms that a user's guess may take."""
    import xarray as xr

    model, names = source.equations.model, source.layout.components
    if isinstance(guess, Point):
        known = record_of(guess)
        if known.multipliers is None or known.source.layout.components != names:
            raise InputError(f"A point as a guess must be a cycle in {', '.join(names)}.")
        orbit, equations = known.required_orbit, source.equations
        if equations.is_forced and period is None:  # The forcing's period may have changed.
            own = equations.forcing_period(equations.params)
            period = own * (orbit.periods or max(1, round(orbit.duration / own)))
        yield orbit.at, period or orbit.duration
        return
    if isinstance(guess, xr.Dataset):
        if "state" not in guess or guess["state"].dims != ("time", "component"):
            raise InputError("A result as a guess must hold one member's states at many times.")
        times = guess["time"].values - guess["time"].values[0]
        period = period or _whole_periods(source.equations, times[-1])
        interpolated, _ = _interpolated(names, times, guess["state"].values, period)
        shift = guess["time"].values[0] / period * source.equations.is_forced
        yield _shifted(source.equations, interpolated, shift), period
        return
    if guess is None or isinstance(guess, Mapping):
        if stray := set(guess or ()) & set(model.params):
            raise InputError(f"{stray.pop()} is a parameter. Set it with model.replace(...).")
        guess = source.layout.flat_state(model.replace(**(guess or {})).state)
    try:
        dimensions = np.shape(guess)
    except ValueError:
        dimensions = ()
    if len(dimensions) not in (1, 2) or dimensions[-1] != len(names):
        raise InputError(f"guess must be {_GUESSES}. Each state has {', '.join(names)}.")
    states = finite_array("guess", np.ravel(guess)).reshape(dimensions)
    if states.ndim == 1:
        yield from _runs(source, states, period, options)
    elif period is None:
        raise InputError("States along one turn need its period too. Give period=.")
    else:
        yield _interpolated(names, np.linspace(0, period, len(states)), states, period)


def _interpolated(
    names: tuple[str, ...], times: np.ndarray, states: np.ndarray, period: float
) -> tuple[OrbitGuess, float]:
    """The guess that interpolates these states, and its period."""
    is_sound = np.isfinite(states).all() and (np.diff(times) > 0).all()
    if not (
        is_sound
        and len(times) > 3
        and states.shape[1] == len(names)
        and period <= _PERIOD_SLACK * times[-1]
    ):
        raise InputError(
            f"The guess must have finite values of {', '.join(names)} at four or more different "
            "times, over a whole period."
        )
    return scipy.interpolate.PchipInterpolator(times / period, states), period


def _shifted(equations: Equations, orbit_guess: OrbitGuess, shift: float) -> OrbitGuess:
    """The guess from the time 0, for one that starts so many of its periods later."""
    if not shift % 1:
        return orbit_guess
    gain = np.diff(orbit_guess(np.array([0.0, 1.0])), axis=0) * equations.angles

    def from_zero(fractions: np.ndarray) -> np.ndarray:
        turns, own = np.divmod(fractions - shift % 1, 1)
        return orbit_guess(own) + turns[:, None] * gain

    return from_zero


def _runs(
    source: Source, state: np.ndarray, period: float | None, options: Options
) -> Iterator[tuple[OrbitGuess, float]]:
    """Guesses from runs that start at a state, forward and backward.

    A cycle that repels too strongly to be met again may attract back in time.
    """
    from jaxchain._dynamics.batch import BatchIntegrator

    equations = source.equations
    integrator, params = BatchIntegrator("cycle", equations.timed_model, options), equations.params

    def run(start: np.ndarray, span: float) -> tuple[OrbitGuess, float]:
        def orbit_guess(fractions: np.ndarray) -> np.ndarray:
            times = fractions if span > 0 else 1 - fractions[::-1]
            [states], _ = integrator(start, params, span, times, 1e7)
            return states[:: 1 if span > 0 else -1]

        return orbit_guess, abs(span)

    if equations.is_forced:
        for span in [period] if period else _nearest_periods(equations, integrator, state):
            yield from (run(state, sign * span) for sign in (1, -1))
        still = period or equations.forcing_period(params)
        yield (lambda fractions: np.tile(state, (len(fractions), 1))), still
        return
    if period is not None:
        yield from (run(state, sign * period) for sign in (1, -1))
        return
    units = equations.frame_at(state).unit
    for steps in (100, 600, 4000, 30_000):
        for sign in (1, -1):
            span = sign * integrator.for_steps(state, params, steps, sign)[1]
            [states], _ = integrator(state, params, span, np.linspace(0, 1, 8192), 1e6)
            states = states[np.isfinite(states).all(axis=1)]
            # What the run does after it has diverged says nothing of the cycle.
            is_near = (abs(states - state) < _DIVERGED * units) | equations.conserved.counters
            is_near |= equations.angles
            states = states[np.logical_and.accumulate(is_near.all(axis=1))]
            # From a poor guess, the run's later turns are a better one.
            for first in (0, len(states) // 3) if len(states) > 16 else ():
                start, lags, misses = section_returns(
                    equations, params, states[first:], at_once=not first
                )
                for lag in lags[closest_returns(misses, _ROUGH_RETURN if first else np.inf)]:
                    yield run(states[first + start], span * lag / 8191)


def _nearest_periods(
    equations: Equations, integrator: "BatchIntegrator", state: np.ndarray
) -> np.ndarray:
    """The multiples of the forcing's period after which a run returns, the nearest return first."""
    period = equations.forcing_period(equations.params)
    states = run_for_periods(equations, integrator, state, _LONGEST, 1e6)
    states = states[np.logical_and.accumulate(np.isfinite(states).all(axis=1))]
    misses = strobe_misses(equations, equations.params, states, SAMPLES_A_PERIOD)
    return period * (1 + np.array(closest_returns(misses, np.inf)[::-1] or [0]))
