"""The curves of cycles that leave a point, each as a first sample just beside it."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jaxchain._bifurcation.equilibria.starts import perturbed_params
from jaxchain._bifurcation.orbits.curve import OrbitCurveStart
from jaxchain._bifurcation.orbits.extents import populations
from jaxchain._bifurcation.orbits.magnification import LONGEST, eigenvector, nonlinear_factor
from jaxchain._bifurcation.orbits.totals import nontrivial
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.orbit import multipliers_of
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.symmetry import symmetric_branches
from jaxchain._model.derivatives import SMALL_TILE, linearise
from jaxchain._model.equations import Equations
from jaxchain._numerics.arclength.curve import sample, unit
from jaxchain._numerics.collocation.mesh import Mesh

from .curve import CycleCurve, curve_through
from .detection import REPEATED

Guesses = Callable[[float], tuple[CycleCurve, np.ndarray, np.ndarray]]
"""From an amplitude to the curve through a perturbed orbit, its unknowns, and their direction."""

BORN_AT = {"hopf": "cycle", "generalized-hopf": "cycle-fold", "double-hopf": "torus"}
BORN_AT |= {"zero-hopf": "cycle-branch-point", "bogdanov-takens": "homoclinic"}
_AMPLITUDE = 2e-3  # The usual size of the first step off a point, relative to the field's length.
# Only terms of high order may tell a symmetric branch from its neighbours, so it starts far off.
_SYMMETRIC_AMPLITUDES = 0.01, 0.04, 0.15
_NEARLY = 3  # A length this much shorter than the field's will do for it.
_PROBES = 8  # Half the directions tried round a plane of null vectors.
# Of an eigenfunction's largest entry. Rounding must not push the cycle off its face.
_ZERO_INVADER = 1e-7
_INVASION = 1e-4  # A transverse multiplier this near 1 makes the branch point an invasion.
# A first cycle is judged by the least logarithm of a multiplier, and by the relative shift of its
# period. Above these, a bifurcation could lie between it and the point.
_MAX_GAP, _MAX_SHIFT = 0.05, 0.01
# Below both of these, its stability does not show. The first is in units of the multipliers' noise.
_MIN_GAP, _MIN_SHIFT = 50, 1e-5
_PARALLEL = 0.97  # The cosine above which two chords lie along one branch, which bends within them.
_MAX_DISTANCE = 4  # Times `_AMPLITUDE`. A sample further off is on a branch that misses the point.


def start_along(region: Region, point: PointRecord, kind: str = "cycle") -> OrbitCurveStart | None:
    """The start of the branch through a cycle, or of the curve of a bifurcation."""
    curve, u = curve_at(region, point)
    angle = point.coefficients.get("angle", np.pi * (point.kind == "resonance-1:2"))
    found = (curve, u) if kind == "cycle" else curve.extended(u, kind, angle)
    return found[0].start_near(found[1]) if found else None


def start_born_at(
    region: Region, point: PointRecord, kind: str, frequency: float
) -> OrbitCurveStart | None:
    """The start of the small cycles of one of an equilibrium's frequencies, or of a curve of their
    bifurcations."""
    equations, state, period = region.equations, point.state, 2 * np.pi / frequency
    _, [jacobian] = linearise(equations.field, state[None], point.params[None])
    values = np.linalg.eigvals(jacobian)
    vector = _sized_mode(equations, point, eigenvector(jacobian, 1j * frequency), frequency)
    mesh = Mesh.even()
    mesh = mesh.adapted(
        1.5 * mesh.refinement_for_rates(np.tile(values * period, (len(mesh) + 1, 1)))
    )
    wave = (np.exp(2j * np.pi * mesh.times)[:, None] * vector).real
    angle = period * sum(omega for omega in point.frequencies if omega != frequency)

    def at_amplitude(amplitude: float) -> OrbitCurveStart | None:
        curve, u, direction = _perturbed(region, point, mesh, state, amplitude * wave, period)
        if kind == "cycle":
            return curve.start_near(u, direction)
        if (found := curve.extended(u, kind, angle)) is None:
            return None
        extended, extended_u = found
        outward = np.zeros_like(extended_u)
        extended.split(outward)[1][:, : curve.chart.count] = curve.split(direction)[1]
        return extended.start_near(extended_u, outward)

    if kind == "cycle":
        return _at_suitable_amplitude(at_amplitude, period, grows=True)
    return next(filter(None, map(at_amplitude, _AMPLITUDE * np.array([2, 8, 30, 0.2]))), None)


def _sized_mode(
    equations: Equations, point: PointRecord, vector: np.ndarray, frequency: float
) -> np.ndarray:
    """An equilibrium's complex mode, as long as the field's own length or the rarest population."""
    state, vector = point.state, np.where(equations.conserved.counters, 0, vector)
    vector = vector / abs(vector / equations.size_at(state)).max()
    offsets = (np.exp(0.25j * np.pi * np.arange(8))[:, None] * vector).real
    factor = nonlinear_factor(equations.field, point.params, state, offsets, frequency)
    if factor >= LONGEST:  # The field is linear along the mode, to the first order at least.
        factor = 1.0
    limited = populations(equations, state[None], point.params) & (vector != 0)
    return vector * (state[limited] / abs(vector[limited])).min(initial=factor)


def start_doubled(region: Region, point: PointRecord) -> OrbitCurveStart | None:
    """The start of the doubled branch."""
    if (guess_at := subharmonic_guesses(region, point, 2)) is None:
        return None
    period = 2 * point.required_orbit.duration
    return _at_suitable_amplitude(
        lambda a: CycleCurve.start_near(*guess_at(a)), period, grows=False
    )


def subharmonic_guesses(
    region: Region, point: PointRecord, turns: int, *, is_sized_by_field: bool = False
) -> Guesses | None:
    """For a cycle with a multiplier whose power is 1 after so many `turns`: those turns,
    perturbed by that multiplier's eigenfunction.

    If it `is_sized_by_field`, an amplitude of 1 is at least nearly the field's own length. The
    cycle's units do not show that in a direction in which it does not move.
    """
    (curve, u), angle = curve_at(region, point), 2 * np.pi / turns
    if (found := curve.extended(u, "period-doubling" if turns == 2 else "torus", angle)) is None:
        return None
    states, v = _states_and_eigenfunction(*found)
    if is_sized_by_field:
        v = v * max(1, _length_along(curve, u, states, v.real) / _NEARLY)
    return _guesses(region, point, curve.mesh, states, v, turns)


def _guesses(
    region: Region, point: PointRecord, mesh: Mesh, states: np.ndarray, v: np.ndarray, turns: int
) -> Guesses:
    gain, mesh, angle = point.required_orbit.gain, mesh.repeated(turns), 2 * np.pi / turns
    states = np.vstack([states[:1], *(states[1:] + k * gain for k in range(turns))])
    v = np.vstack([v[:1], *(v[1:] * np.exp(1j * angle * k) for k in range(turns))]).real
    period = turns * point.required_orbit.duration
    return lambda amplitude: _perturbed(region, point, mesh, states, amplitude * v, period)


def symmetric_starts(region: Region, point: PointRecord) -> Iterator[OrbitCurveStart]:
    """The starts of the branches that leave a doubling or a branch point whose multiplier is
    repeated, as a symmetry makes it."""
    turns, orbit = 1 + (point.kind == "period-doubling"), point.required_orbit
    critical = abs(multipliers_of(point.eigenvalues, orbit.duration) - (3 - 2 * turns)) < REPEATED
    count = critical.sum() - (turns == 1) * (
        len(critical) - len(nontrivial(region.equations, point.eigenvalues)) + (not orbit.periods)
    )
    if count < 2:
        return
    curve, u = curve_at(region, point)
    kind = (
        "period-doubling"
        if turns == 2
        else "cycle-branch-point"
        if (critical & orbit.transverse).any()
        else "cycle-fold"
    )
    extended = [curve.extended(u, kind, 0, seed) for seed in range(count)]
    if not all(extended):
        return
    modes = np.array([_states_and_eigenfunction(*each)[1] for each in extended if each])
    units = abs(modes).max(axis=(0, 1)) + 1e-300
    modes = np.linalg.svd((modes / units).reshape(count, -1), full_matrices=False)[2].reshape(
        modes.shape
    )
    modes *= units / abs(modes).max()
    states = curve.chart.states(*curve.split(u))
    branches = symmetric_branches(
        region.equations, states[0], perturbed_params(region, point.params), modes[:, 0]
    )
    for branch in branches:
        guess_at = _guesses(
            region, point, curve.mesh, states, np.tensordot(branch.amounts, modes, 1), turns
        )
        starts = (CycleCurve.start_near(*guess_at(size)) for size in _SYMMETRIC_AMPLITUDES)
        yield from itertools.islice(filter(None, starts), 1)


def starts_at_branch_point(region: Region, point: PointRecord) -> list[OrbitCurveStart]:
    """The starts of the branches that meet at a branch point, with the one it was found on last."""
    curve, u = curve_at(region, point)
    found = curve.extended(u, "cycle-branch-point", 0)
    if found is None or point.transverse is None or (abs(point.transverse - 1) > _INVASION).all():
        return sorted(_starts_in_null_space(curve, u), key=lambda d: _alignment(d, point))
    (states, perturbation), period = _states_and_eigenfunction(*found), curve.chart.duration(u)
    invaders = perturbation.any(axis=0)
    are_populations = populations(region.equations, states + abs(perturbation), point.params)
    if region.equations.model.positive or are_populations[invaders].all():
        perturbation = np.where(invaders, np.maximum(abs(perturbation), 1e-300), 0)
    guesses = (
        _perturbed(region, point, curve.mesh, states, fraction * _AMPLITUDE * perturbation, period)
        for fraction in (1, 1e-2)
    )
    both = [
        next(filter(None, (CycleCurve.start_near(*guess) for guess in guesses)), None),
        start_along(region, point),
    ]
    arrival = point.arrival
    has_invaded = arrival and arrival.direction[: len(point.state)][invaders].any()
    return [curve_start for curve_start in both[:: -1 if has_invaded else 1] if curve_start]


def curve_at(region: Region, point: PointRecord) -> tuple[CycleCurve, np.ndarray]:
    """The curve of plain cycles through a point, and the point as its unknowns."""
    orbit = point.required_orbit
    return curve_through(region, point.params, orbit.mesh, orbit.states, orbit.duration)


def _states_and_eigenfunction(curve: CycleCurve, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states, and the eigenfunction in their units, both (point, component)."""
    chart, (scalars, profile) = curve.chart, curve.split(u)
    states, v = chart.states(scalars, profile), profile[:, chart.count :]
    if curve.kind == "torus":
        v = v[:, : v.shape[1] // 2] + 1j * v[:, v.shape[1] // 2 :]
    if not curve.variations.transverse:
        v = v * chart.unit / max(1, abs(v).max() / 20)
        return states, chart.widened(v * np.where(chart.logs, states[:, chart.present], 1))
    perturbation, extent = np.zeros(states.shape, v.dtype), abs(v).max(axis=0)
    v = v * (extent > _ZERO_INVADER * extent.max()) / extent.max()
    perturbation[:, chart.absent] = v * chart.absent_unit
    # An absent species shows no size of its own, but for the amount at which it starts to matter.
    return states, perturbation * _length_along(curve, u, states, abs(perturbation))


def _length_along(curve: CycleCurve, u: np.ndarray, states: np.ndarray, v: np.ndarray) -> float:
    """The multiple of a perturbation that is as long as the field's length; 1 if it has none."""
    chart, rows = curve.chart, np.linspace(0, len(states) - 1, SMALL_TILE).astype(int)
    field, frequency = chart.region.equations.field, 2 * np.pi / chart.duration(u)
    factor = nonlinear_factor(field, chart.params(u), states[rows], v[rows], frequency)
    return factor if factor < LONGEST else 1


def _perturbed(
    region: Region,
    point: PointRecord,
    mesh: Mesh,
    states: np.ndarray,
    perturbation: np.ndarray,
    period: float,
) -> tuple[CycleCurve, np.ndarray, np.ndarray]:
    """The curve through a perturbed orbit, its unknowns, and the direction of the perturbation."""
    curve, u = curve_through(region, point.params, mesh, states + perturbation, period)
    further = states + 1.01 * perturbation
    return curve, u, curve.chart.unknowns(further, mesh.weights @ further, period) - u


def _at_suitable_amplitude(
    at_amplitude: Callable[[float], OrbitCurveStart | None], period: float, *, grows: bool
) -> OrbitCurveStart | None:
    """The start at an amplitude so small that nothing lies between the cycle and the point.

    If it `grows`, it is also far enough off for its stability to show, whatever units the model
    has.
    """
    best, amplitude = None, _AMPLITUDE
    for _ in range(14):
        found = at_amplitude(amplitude)
        if found is not None:
            floquet = found.first.solution.measured.floquet
            gap = abs(floquet.in_face[np.isfinite(floquet.in_face)]).min(initial=np.inf)
            shift = abs(np.log(found.curve.chart.duration(found.first.u) / period))
        if found is None or gap > _MAX_GAP or shift > _MAX_SHIFT:
            if best is not None:
                break
            amplitude /= 5
        elif (
            grows
            and gap < _MIN_GAP * floquet.noise
            and shift < _MIN_SHIFT
            and amplitude >= _AMPLITUDE
        ):
            best, amplitude = found, 5 * amplitude
        else:
            return found
    return best


def _starts_in_null_space(curve: CycleCurve, u: np.ndarray) -> Iterator[OrbitCurveStart]:
    """A start on each branch through a singular cycle.

    Where branches cross, the system has two null directions. Stepping out all round them finds each
    branch, with no need of second derivatives.
    """
    if (here := curve.linearised(u)) is None:
        return
    scale, rng, kernel = curve.scale(u), np.random.default_rng(0), []
    for _ in range(2):
        plane = curve.arclength_condition(rng.standard_normal(len(u)) / scale)
        conditions = [
            part._replace(values=rng.standard_normal(len(part.values)))
            for part in (*curve.conditions(u)(u), plane)
        ]
        kernel.append(here.linear.solve(*conditions)[0] / scale)
    basis, chords = np.linalg.qr(np.transpose(kernel))[0], list[np.ndarray]()
    curve.set_floors(u)
    for angle in np.linspace(0.1, 0.1 + 2 * np.pi, 2 * _PROBES, endpoint=False):
        unit_direction = basis @ [np.cos(angle), np.sin(angle)]
        first = sample(
            curve, u + 2 * _AMPLITUDE * unit_direction * scale, unit_direction, scale, 30
        )
        if first is None or not (first.value[: curve.limits] > 0).all():
            continue
        chord = (first.u - u) / scale
        is_new = all(abs(unit(chord) @ old) < _PARALLEL for old in chords)
        if is_new and np.linalg.norm(chord) < _MAX_DISTANCE * _AMPLITUDE:
            chords.append(unit(chord))
            yield OrbitCurveStart(curve, first)


def _alignment(curve_start: OrbitCurveStart, point: PointRecord) -> float:
    """Minus the distance from a start's tangent to that on which the point was found.

    It compares the centres and the free parameter.
    """
    (curve, first), count = curve_start, len(point.state)
    position, box = slice(curve.chart.free.stop), curve.box
    scale = curve.scale(first.u)[position]
    direction = point.arrival.direction if point.arrival else np.zeros(count + len(point.params))
    centres = direction[:count][curve.chart.present] / curve.chart.centre_units(first.u)
    other = np.append(centres, direction[count + box.columns]) / scale
    # The rest of a tangent is in the profile, so its length here tells something too.
    return -min(
        float(np.linalg.norm(first.tangent[position] / scale + side * other)) for side in (1, -1)
    )
