"""The verb that finds the cycles within chaos."""

from typing import Unpack

import numpy as np

from jaxchain._bifurcation.cycles.caveats import INACCURATE, inaccuracy_text
from jaxchain._bifurcation.cycles.guess import cycle_near
from jaxchain._bifurcation.orbits.angles import winding_of
from jaxchain._bifurcation.results.point import Point
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._dynamics.events.find import surface_of
from jaxchain._integrate.settings import Options
from jaxchain._model.equations import Equations
from jaxchain._model.layout import Layout
from jaxchain._model.model import Model
from jaxchain._model.quantity import Function, Quantities
from jaxchain._util.checks import counting_number
from jaxchain._util.errors import InputError, warn

from .collection import Orbits
from .sampling import attractor_samples
from .section_samples import SectionSamples, reduced
from .shooting import MultipleShooting
from .surfaces import heights_along, periods_to_search, with_crossings
from .symbols import ReturnMap, has_symbols, word_of

# Of the chain's period. A chain that repeats an orbit is at least twice as long as it.
_SHORTER_ORBIT = 0.6
# Relative. If collocation and shooting differ by more, they have found different orbits.
_SAME_PERIOD = 1e-4


def periodic_orbits(
    model: Model,
    surface: tuple[str, float] | Function | None = None,
    max_period: int = 6,
    *,
    direction: int = 1,
    of: str | None = None,
    crossings: int = 100_000,
    **options: Unpack[Options],
) -> Orbits:
    """The unstable cycles in the model's chaotic attractor that cross a surface up to `max_period`
    times. The `surface` and the `direction`, 1 or -1, are those of `section`.

    Close returns among so many `crossings` are refined together, and each orbit is given once, with
    its least period. Its `state` is on the surface. Where the return map is a function `of` one
    component, by default the first that will do, each orbit has a `word`, and the list has the
    map's `critical_points` and `entropy`.

    A periodically forced model needs no surface: its crossings are then those of `strobe`, and
    `max_period` counts periods of the forcing. Its cycles' `state` is always that at t = 0.

    >>> from jaxchain import load
    >>> found = periodic_orbits(load("rossler"), ("y", 0), max_period=4, direction=-1)
    >>> list(found.counts.values()), round(found[0].period, 6)
    ([1, 1, 2, 1], 5.881088)
    """
    source = Source(equations := Equations("periodic_orbits", model, takes_forcing=True))
    model, longest = equations.model, counting_number("max_period", max_period)
    count = counting_number("crossings", crossings)
    if not (np.ndim(direction) == 0 and direction in (1, -1)):
        raise InputError(f"direction must be 1 (rising) or -1 (falling), not {direction!r}.")
    if of is not None:
        Layout.of(model).component_index(of)
    if count < 2000:
        raise InputError(
            f"crossings is {count}, too few to outline an attractor. Give 2000 or more."
        )
    height = None
    if surface is not None:
        height = Quantities([surface_of(model, surface)[0]], model, np.float64, "surface")
    if not equations.is_forced and height is None:
        raise InputError(
            f"{model.name} is not forced, so its orbits are counted by their crossings of a "
            f"surface. Give one, such as ({source.layout.components[0]!r}, 0.8)."
        )
    if height is not None and height.time_dependent and not equations.is_forced:
        raise InputError("The surface depends on the time t. Give one that is fixed in the state.")
    precise: Options = {**options, "rtol": options.get("rtol") or 1e-12}
    integrator = BatchIntegrator("periodic_orbits", equations.timed_model, precise)

    # A forced model is always searched by its strobe, and any surface only sorts what is found.
    sorts_by, height = (height, None) if equations.is_forced else (None, height)
    found, caveats, searched = list[PointRecord](), list[str](), longest
    samples = attractor_samples(
        equations, None if height is None else surface, direction, count, options
    )
    if sorts_by is not None:
        searched = periods_to_search(equations, surface, direction, longest, options, caveats)
    name, return_map = (
        (None, None) if sorts_by else _return_map(samples, source.layout.components, of)
    )
    critical = return_map.critical_points() if return_map else np.empty(0)
    if not has_symbols(critical):
        name, return_map = None, None
    leading = source.layout.component_index(name) if name else int(samples.varies.argmax())

    shooting = MultipleShooting(equations, integrator, height, samples)
    for links, is_whole in samples.chains(searched):
        if return_map is not None:
            links = np.vstack([return_map.chains(links.shape[1]), links])
        elif not is_whole:
            caveats.append(
                f"there are too many close returns of {links.shape[1]} crossings to try them all"
            )
        positions, spans = shooting.refined(links)
        inside, orbits = samples.holds(positions).all(axis=1), list[PointRecord]()
        for states, times in zip(samples.states_at(positions[inside]), spans[inside], strict=True):
            first = -states[:, leading].argmax()
            states, times = np.roll(states, first, axis=0), np.roll(times, first)
            if point := _cycle(source, integrator, height, direction, states, times, caveats):
                point.required_orbit.word = (
                    word_of(states[:, leading], critical) if return_map else None
                )
                orbits.append(point)
        found += sorted(orbits, key=lambda point: point.state[leading])
    if sorts_by is not None:
        found = with_crossings(found, sorts_by, direction, longest)
    if caveats:
        warn(f"Some orbits may be missing or inexact: {'; '.join([*dict.fromkeys(caveats)][:3])}.")
    if return_map is None:
        return Orbits(map(Point, found), longest)
    kept = np.unique(
        np.searchsorted(return_map.x, np.linspace(return_map.x[0], return_map.x[-1], 2000))
    )
    sample = [return_map.x[kept], return_map.y[kept]]
    return Orbits(map(Point, found), longest, name, critical, return_map.entropy(critical), sample)


def _return_map(
    samples: SectionSamples, names: tuple[str, ...], of: str | None
) -> tuple[str | None, ReturnMap | None]:
    """The first component in which the return map is a function, or `of`, and that map."""
    for index, name in enumerate(names):
        if of in (None, name) and samples.varies[index]:
            return_map = ReturnMap(samples.states[:, index], samples.following[:, index])
            if return_map.is_a_function:
                return name, return_map
    if of is not None:
        warn(f"On this surface the return map is not a function of {of}, so there are no words.")
    return None, None


def _cycle(
    source: Source,
    integrator: BatchIntegrator,
    height: Quantities | None,
    direction: int,
    states: np.ndarray,
    spans: np.ndarray,
    caveats: list[str],
) -> PointRecord | None:
    """The cycle through a chain's crossings, solved for by collocation for its multipliers.

    It is None if the cycle does not cross just where the chain does.
    """
    params, starts, period = source.equations.params, np.cumsum([0, *spans]), spans.sum()

    equations, unwound = source.equations, states
    if equations.angles.any():  # Each link starts in the turn in which the last one ended.
        turns = winding_of(
            equations, params, integrator(states, params, spans)[0][:-1, 0] - states[1:]
        )
        unwound = states + equations.full_turns(params) * np.pad(
            turns.cumsum(axis=0), [(1, 0), (0, 0)]
        )

    def orbit_guess(fractions: np.ndarray) -> np.ndarray:
        links = np.clip(np.searchsorted(starts, period * fractions) - 1, 0, len(spans) - 1)
        parts = [(period * fractions[links == k] - starts[k]) / spans[k] for k in range(len(spans))]
        return np.concatenate(
            [
                integrator(s, params, span, part)[0][0]
                for s, span, part in zip(unwound, spans, parts, strict=True)
                if len(part)
            ]
        )

    found = cycle_near(source, params, orbit_guess, period)
    if found and found[0].required_orbit.duration < _SHORTER_ORBIT * period:
        return None  # It goes round a shorter orbit, with links that skip crossings.
    if found is None or abs(found[0].required_orbit.duration / period - 1) > _SAME_PERIOD:
        caveats.append(f"one of period {period:.6g} could not be confirmed")
        return None
    point, error = found
    orbit = point.required_orbit
    if error > INACCURATE:
        caveats.append(f"one has period {period:.6g}, and {inaccuracy_text(source, error)}")
    if height is None:
        orbit.crossings = reduced(equations, orbit.at(starts[:-1] / period))
        return point
    fractions = np.union1d(
        orbit.mesh.subdivided(4)[1:-1], (starts[:-1, None] / period + [-1e-5, 1e-5]) % 1
    )
    heights = direction * heights_along(point, height, fractions)
    if ((np.roll(heights, 1) < 0) & (heights >= 0)).sum() != len(spans):
        return None
    orbit.crossings = np.where(equations.conserved.counters, orbit.at(starts[:-1] / period), states)
    point.state = orbit.crossings[0]
    return point
