"""From a stretch of orbit that nearly closes, to the cycle beside it."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxchain._bifurcation.orbits.angles import embedded, wrapped
from jaxchain._bifurcation.orbits.extents import extents, is_moving, populations
from jaxchain._bifurcation.orbits.periodicity import Periodicity
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._model.box import box_between
from jaxchain._model.equations import Equations
from jaxchain._numerics.collocation.mesh import Mesh, fitted_mesh
from jaxchain._numerics.log_coordinates import LOG_FLOOR, to_logs
from jaxchain._util.errors import warn

from .caveats import INACCURATE, inaccuracy_text
from .curve import CycleCurve, curve_through, has_underflowed
from .points import point_of

if TYPE_CHECKING:
    from jaxchain._dynamics.batch import BatchIntegrator

OrbitGuess = Callable[[np.ndarray], np.ndarray]
"""A guess at a cycle: from fractions of one turn to the states there, (fraction, component)."""

# Of the orbit's extent. An orbit that repeats to within the error between mesh points is several
# turns.
_REPEATS = 2e-6
# Of the guess's amplitude. A solution that has shrunk below this is an equilibrium.
_COLLAPSED = 1e-4
_MAX_TRIVIAL = 0.1  # The logarithm of the trivial multiplier, which is 0 on a true cycle.
MOVING = 1e-7
"""Of its unit. A run that varies less is at rest, to the solver's accuracy."""
SAMPLES_A_PERIOD = 16
_REFITS = 4
_MUCH_CLOSER = 3  # A later return is worth solving for only if it misses by this factor less.


def cycle_near(
    source: Source, params: np.ndarray, orbit_guess: OrbitGuess, period: float
) -> tuple[PointRecord, float] | None:
    """The cycle near a guess, with its least period, and the error of its multipliers; or None."""
    equations = source.equations
    region = Region(equations, equations.varying(()), box_between([], {}), negative=True)
    if (fit := curve_near_guess(region, params, orbit_guess, period)) is None:
        return None
    curve, guess = fit
    guessed_amplitude = curve.amplitudes(guess)[0]
    if (found := curve.solve_adaptively(guess)) is None:
        return None
    curve, solution = found
    solution = solution._replace(last=curve.linearised(solution.u) or solution.last)
    floquet = curve.floquet(solution.last)
    # An equilibrium solves the same equations, with any period.
    if (
        curve.amplitudes(solution.u)[0] < _COLLAPSED * guessed_amplitude
        or abs(floquet.trivial) > _MAX_TRIVIAL
    ):
        return None
    curve, solution, floquet = curve.refined_for_multipliers(solution, floquet=floquet)
    point = point_of(source, curve, solution.u, floquet)
    orbit = point.required_orbit
    if (turns := turns_in(point)) > 1:
        return cycle_near(
            source, params, lambda fractions: orbit.at(fractions / turns), orbit.duration / turns
        )
    return point, floquet.error


def curve_near_guess(
    region: Region, params: np.ndarray, orbit_guess: OrbitGuess, period: float
) -> tuple[CycleCurve, np.ndarray] | None:
    """The branch of cycles on a mesh that suits the guess, and the guess as its unknowns."""

    def profile(fractions: np.ndarray) -> np.ndarray:
        states = np.nan_to_num(orbit_guess(fractions), posinf=0, neginf=0)
        centre, extent = states.mean(axis=0), extents(region.equations, states)
        logs = populations(region.equations, states, params)
        relative = np.where(logs, states / np.where(logs, centre, 1), states - centre)
        units = np.where(logs, np.minimum(extent / np.where(logs, centre, 1), 1), extent)
        return to_logs(relative, logs, floor=LOG_FLOOR) / units

    equations, mesh = region.equations, Mesh.even(32)
    if equations.is_forced:
        mesh = mesh.with_breaks(Periodicity(region, params, 0 * equations.state, period).breaks)
    # The noise of a run that is at rest says nothing of the mesh.
    states = orbit_guess(mesh.times) if equations.is_forced else np.full(1, np.nan)
    if not np.isfinite(states).all() or is_moving(equations, states, MOVING):
        mesh = fitted_mesh(profile, mesh)
    states, counters = orbit_guess(mesh.times), equations.conserved.counters
    moves = equations.is_forced or np.ptp(states, axis=0)[~counters].any()
    if not (np.isfinite(states).all() and moves):
        return None
    curve, guess = curve_through(region, params, mesh, states, period)
    with np.errstate(all="ignore"):
        # The mesh could not be fitted to what has underflowed, until its logarithm was known.
        for _ in range(_REFITS * has_underflowed(curve.chart, states).any()):
            mesh = mesh.adapted(np.clip(np.nan_to_num(curve.profile_refinement(guess)), 0.5, 3))
            curve, guess = curve_through(region, params, mesh, orbit_guess(mesh.times), period)
        better = mesh.adapted(np.clip(np.nan_to_num(curve.refinement(guess)), 0.5, 3))
    curve, [guess] = curve.remeshed(better, guess)
    return curve, guess


def warn_if_inaccurate(point: PointRecord, error: float) -> PointRecord:
    """The point, after a warning if its multipliers are inaccurate."""
    if error > INACCURATE:
        doubt = inaccuracy_text(point.source, error)
        warn(f"The cycle of period {point.period:.6g} was found, but {doubt}.")
    return point


def turns_in(cycle: PointRecord) -> int:
    """How many times a cycle's orbit goes round within its duration."""
    equations, orbit = cycle.source.equations, cycle.required_orbit
    counts, mesh = np.arange(1, max(len(orbit.mesh) // 2 + 1, orbit.periods) + 1), orbit.mesh
    counts = counts[orbit.periods % counts == 0]
    # Edges are densest where the orbit moves.
    marks = mesh.edges[np.linspace(0, len(mesh) - 1, 7).astype(int)]
    later = orbit.at((marks + 1 / counts[:, None]).ravel() % 1).reshape(len(counts), len(marks), -1)
    gaps = abs(wrapped(equations, cycle.params, later - later[0])) / extents(
        equations, orbit.states
    )
    return int(counts[gaps.max(axis=(1, 2)) < _REPEATS].max())


def section_returns(
    equations: Equations, params: np.ndarray, states: np.ndarray, *, at_once: bool = False
) -> tuple[int, np.ndarray, np.ndarray]:
    """The returns of evenly timed states to a Poincare section through one of them.

    It gives that state's index: the first if `at_once`, or else one that is on the move. Then come
    the numbers of samples after which the orbit passes it again, and the scaled distance by which
    it misses each time.
    """
    scaled = embedded(equations, params, states)
    chords = np.diff(scaled[: len(scaled) // 3 + 2], axis=0)
    lengths = np.linalg.norm(chords, axis=1)
    # A run cannot be started again from a population that has underflowed.
    is_usable = (abs(states[: len(lengths)]) > LOG_FLOOR) | ~(states[len(lengths) :] != 0).any(
        axis=0
    )
    lengths = lengths * (is_usable | equations.conserved.counters).all(axis=1)
    start = 0 if at_once else int(np.argmax(lengths > 0.5 * np.quantile(lengths, 0.8)))
    offsets = scaled[start:] - scaled[start]
    heights = offsets @ chords[start]
    before = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))
    fractions = heights[before] / (heights[before] - heights[before + 1])
    positions = offsets[before] + fractions[:, None] * (offsets[before + 1] - offsets[before])
    return start, before + fractions, np.linalg.norm(positions, axis=1)


def strobe_misses(
    equations: Equations, params: np.ndarray, states: np.ndarray, each: int
) -> np.ndarray:
    """The scaled distance by which a forced run misses its first state after each period. It has
    `each` of its evenly timed states in a period."""
    scaled = embedded(equations, params, states)
    return np.linalg.norm(scaled[each::each] - scaled[0], axis=1)


def run_for_periods(
    equations: Equations, integrator: "BatchIntegrator", state: np.ndarray, count: int, steps: float
) -> np.ndarray:
    """A forced run from the time 0 over so many periods, with `SAMPLES_A_PERIOD` states in each."""
    span = count * equations.forcing_period(equations.params)
    fractions = np.linspace(0, 1, SAMPLES_A_PERIOD * count + 1)
    return integrator(state, equations.params, span, fractions, steps)[0][0]


def closest_returns(misses: np.ndarray, within: float) -> list[int]:
    """The indices of the returns that miss by less than `within`, and much less than any before."""
    chosen = []
    for index, miss in enumerate(misses):
        if miss < within:
            chosen.append(index)
            within = miss / _MUCH_CLOSER
    return chosen[:5]
