"""Runs over a chaotic attractor, which sample its Poincare or stroboscopic map."""

import functools
import warnings
from typing import Any

import numpy as np

from jaxchain._bifurcation.orbits.totals import onto_the_plane
from jaxchain._dynamics.events.find import section, strobe
from jaxchain._dynamics.lyapunov.attractor import classify_attractor
from jaxchain._ensemble.members import pairs
from jaxchain._integrate.settings import Options
from jaxchain._model.equations import Equations
from jaxchain._model.model import Model
from jaxchain._util.errors import InputError, JaxchainWarning
from jaxchain._util.flags import Regime

from .section_samples import SectionSamples, reduced

_MEMBERS = 32  # Runs that share the crossings, so that they fill the vector lanes.
_SETTLING = 150  # Crossings that are discarded while the runs spread over the attractor.
# With fewer crossings in the first run, the surface misses most of the attractor's turns.
_FEWEST_SEEN, _MOST_SEEN = 5, 100_000
_FEWEST_DISTINCT = 1000  # With fewer different crossings, the runs have fallen onto a cycle.


def attractor_samples(
    equations: Equations, surface: Any, direction: int, count: int, options: Options
) -> SectionSamples:
    """About `count` crossings of the model's chaotic attractor, or an error if it has none.

    With no `surface` they are a forced model's states once in each period.
    """
    attractor = classify_attractor(equations.model, options)
    model, layout, state = equations.model, equations.layout, attractor.state
    if attractor.regime is not Regime.CHAOS:
        remedy = (
            "cycle finds it" if attractor.regime is Regime.CYCLE else "Choose parameters with chaos"
        )
        raise InputError(f"{attractor.text}, so it has no chaotic attractor to search. {remedy}.")
    if surface is None:
        # Its runs start at the time 0, and the attractor's state is at another phase.
        state, gap = equations.state, equations.forcing_period(equations.params)
        run = functools.partial(strobe, model)
    else:
        model = model.replace(**layout.named_state(state))
        gap = attractor.time / len(crossings_in(model, surface, direction, attractor.time, options))
        run = functools.partial(section, model, surface, direction=direction)

    # Chaos soon pulls these apart.
    usual = equations.frame_at(state).unit
    units = np.minimum(np.where(state == 0, abs(attractor.state), abs(state)), usual)
    if surface is None:
        units *= ~equations.conserved.counters  # The clocks are among them.
    offsets = units * np.random.default_rng(0).normal(0, 1e-7, (_MEMBERS, len(units)))
    spread = onto_the_plane(equations, equations.params, state + offsets, units)
    each = count // _MEMBERS
    runs = run(
        pairs(**layout.named_state(abs(spread).T if model.positive else spread.T)),
        time=1.1 * each * gap,
        transient=max(_SETTLING * gap, 25 / attractor.exponent),
        keep=each + 1,
        **options,
    )
    states, times = runs["state"].values, runs["times"].values.copy()
    # Chaos that is only a transient leaves some runs on a cycle, or with no more crossings.
    times[runs["status"].values != 0] = np.nan
    crossed = reduced(equations, states[np.isfinite(times)]) / usual
    if (
        len(np.unique(crossed[:, ~equations.conserved.counters].round(7), axis=0))
        < _FEWEST_DISTINCT
    ):
        raise InputError(
            f"The chaos of {model.name} at these parameters does not last. Choose others."
        )
    return SectionSamples(equations, states, times)


def crossings_in(
    model: Model, surface: Any, direction: int, time: float, options: Options
) -> np.ndarray:
    """The times at which the model's run crosses a surface, or an error if it hardly does."""
    with warnings.catch_warnings(record=True, action="always", category=JaxchainWarning) as caught:
        probe = section(model, surface, direction=direction, time=time, keep=_MOST_SEEN, **options)
    if (seen := int(probe["n_events"])) < _FEWEST_SEEN:
        raise InputError(
            str(caught[0].message)
            if caught
            else f"The attractor crosses the surface {seen} times in a span of {time:.4g}. Choose "
            "one that it meets on every turn."
        )
    return probe["times"].values[:seen]
