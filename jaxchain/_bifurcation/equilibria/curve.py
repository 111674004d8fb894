"""One curve of equilibria as continuation sees it: unknowns, scales and test functions."""

import cmath
from collections.abc import Sequence

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Vector, native
from jaxchain._bifurcation.kinds import KINDS, critical_eigenvalues
from jaxchain._bifurcation.normal_forms import modes
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.spectrum import eigenvalues_at, spectra_at
from jaxchain._model.box import MAGNITUDES
from jaxchain._model.derivatives import SMALL_TILE, linearise
from jaxchain._model.frame import Frame
from jaxchain._numerics.arclength.continuation import START_OFFSET, CurveNode
from jaxchain._numerics.arclength.corrector import (
    Corrector,
    DefiningSystem,
    Solution,
    WithLinearEquations,
)
from jaxchain._numerics.arclength.curve import ContinuationSettings, CurveSample, sample, unit
from jaxchain._numerics.eigenvalues import in_units
from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.cache import Cache

from .compiled import CompiledSystem
from .spectral_tests import free_spectrum
from .system import EquilibriumSystem, Stabilisation, SystemData

# Times its unit. A component beyond it is running off to infinity.
DIVERGENCE_FACTOR = 1e6
_EIGENVECTOR_SCALE = 4.0  # A turning eigenvector shortens the steps, but less than the state does.
# Of the fastest rate. It is loose, since a double eigenvalue moves as the square root of an error.
_HAS_EIGENVALUES = 1e-5
# A singular value of the scaled Jacobian that is zero, to the accuracy of a located point.
_NULL = 1e-8
# A component's unit is renewed when it has grown to so many units, unless the parameters have all
# but stopped, as they do where it runs off to infinity.
_OUTGROWN, _STOPPED = 1e3, 1e-3
# A species is rare below this fraction of its unit. Its unit then shrinks to so many times its
# value, or Newton's method could not tell it from an absent one.
_RARE, _RARE_UNIT = 1e-4, 30
_NO_LOSS = 100  # In units. On a greater offset, rounding shows in the test functions.
# Times the usual offset. Nearer to a symmetric point, eigenvalues across its branch are rounding.
_SYMMETRIC = 30
_BELOW_ZERO = 1e-14  # In units. A population must fall this far below zero, beyond any rounding.


class EquilibriumCurve:
    """The `Curve` of equilibria of `kind` near a point.

    `frequencies` are those of its pairs there, with 0 for a double zero. `absent`, `block` and
    `persists` choose the defining system, as `SystemData` says. A curve that goes on from another
    is given its `frame`, and the free parameters at the very start. One that leaves a symmetric
    point is held to its `equalities`, without which it is nearly singular. The test functions are:

    - the limits: each lower and upper bound, divergence, each pair's omega^2, and each population;
    - the real parts of the eigenvalues that the curve leaves free, greatest first;
    - their product, which also sees a zero eigenvalue come out of a pair on the axis;
    - the leading normal-form coefficient.

    Sorted real parts change sign only when an eigenvalue does, so never at a neutral saddle.
    A line in three parameters has only the limits, and the gap between its two frequencies.
    """

    settings = ContinuationSettings(few_unknowns=3)
    origin: PointRecord | None = None  # That symmetric point.

    def __init__(
        self,
        region: Region,
        kind: str,
        state: np.ndarray,
        params: np.ndarray,
        frequencies: Sequence[float],
        *,
        absent: np.ndarray,
        block: np.ndarray,
        persists: bool,
        frame: Frame | None = None,
        first_free: np.ndarray | None = None,
        equalities: np.ndarray | None = None,
    ) -> None:
        equations, box, n = region.equations, region.box, len(state)
        self.region, self.kind, self.absent, self.block = region, kind, absent, block
        conserved, self._persists = equations.conserved, persists
        zeros, varying = min(1, KINDS[kind].zeros), conserved if conserved.varies else None
        self.system = EquilibriumSystem(region.field, n, zeros, len(frequencies), varying)
        self.frame = frame or _for_rare_species(region, equations.frame_at(state), state, params, 0)
        self.size = self.frame.unit
        self.coordinates = n + len(box.names)
        free = params[box.columns]
        self._first_free = free if first_free is None else first_free

        around = state + 0.1 * self.size * np.vstack([np.zeros(n), generic_numbers(2, n)])
        _, jacobians = linearise(equations.field, around, np.tile(params, (3, 1)))
        stabilisation = None
        if constraints := equations.constraints(params[None]):
            # The field is at rest at the point, so the fluxes and rates are taken beside it too.
            [gains] = constraints.gains(np.fmax.reduce(abs(jacobians))[None], state[None])
            [matrix], counters = constraints.matrix, constraints.counters
            jacobians = constraints.stabilised(jacobians, gains)
            fixed, freed = equations.start(0 * params), conserved.start(np.eye(len(params)), 0)
            stabilisation = Stabilisation(gains, matrix, fixed, freed, counters)
        jacobians = in_units(jacobians, self.size)
        rate = np.nan_to_num(abs(jacobians).sum(axis=2), posinf=0).max(axis=0)
        self._rate = np.where(rate > 0, rate, rate.max() or 1)

        inner = modes.restricted(jacobians[0], block)
        planes = [modes.plane(inner, frequency) for frequency in frequencies]
        small = [basis.T @ inner @ basis for basis in planes]
        self._frequency_scale = np.array([np.linalg.norm(matrix) or 1.0 for matrix in small])
        null_vectors = []
        if self.system.zeros:
            null = np.linalg.svd(inner / self._rate[block, None])[0][:, -1]
            null_vectors.append(modes.embedded(null, block))
        parts = [state, free, *null_vectors, *(modes.embedded(b.T, block).T for b in planes)]
        parts += [
            matrix / frequency_scale
            for matrix, frequency_scale in zip(small, self._frequency_scale, strict=True)
        ]
        self.start = np.concatenate([np.ravel(part) for part in parts])

        # A scale is so many times an unknown's distance from its origin, within two limits.
        self._scaling = np.outer(
            [0, _EIGENVECTOR_SCALE, _EIGENVECTOR_SCALE, np.inf], np.ones(len(self.start))
        )
        self._scaling[:3, :n] = self.frame.origin, np.ones(n), self.size
        least = box.scale(0 * free, self._first_free)
        self._scaling[1:, n : self.coordinates] = np.broadcast_arrays(MAGNITUDES, least, box.width)

        self._select = np.eye(len(params))[box.columns]
        self._fixed = np.where(self._select.any(axis=0), 0, params)
        widths = self.scale(self.start)[n : self.coordinates] * persists
        data = SystemData(
            self._fixed,
            self._select,
            self.size,
            self._rate,
            absent,
            block,
            widths,
            self._frequency_scale,
            stabilisation,
        )
        system: DefiningSystem = CompiledSystem(self.system, data, len(self.start))
        self._equalities = equalities
        if equalities is not None:
            rows = equalities / (abs(equalities) @ self.size)[:, None]
            system = WithLinearEquations(system, np.pad(rows, [(0, 0), (0, len(self.start) - n)]))
        self.correct = Corrector(system)

        self.populations = np.flatnonzero(
            ~absent & ~conserved.counters & (equations.model.positive and not region.negative)
        )
        self._oscillates = kind != "bogdanov-takens"
        self.first_frequency_limit = 2 * len(box.names) + 1
        self.first_population_limit = self.first_frequency_limit + len(planes) * self._oscillates
        self.limits = self.first_population_limit + len(self.populations)
        usual, coarser = self.settings, max(1, abs(state / self.size).max() / _NO_LOSS)
        self.start_offset = START_OFFSET * max(coarser**0.4, _SYMMETRIC * (equalities is not None))
        self.settings = usual._replace(
            location_tol=usual.location_tol * coarser**0.5,
            tangency_rtol=usual.tangency_rtol * coarser,
            first_population=self.first_population_limit,
        )
        self.product_test = self.limits + n - self.system.zeros - 2 * len(planes)
        self._bounds = np.array([box.low, box.high, box.width])
        self._spectra = Cache[np.ndarray](1)  # An event asks for its own several times.
        self._populations = self.populations.astype(float)

    @property
    def pace(self) -> float:
        """The size of the Jacobian on the planes of the curve's pairs, or 0 if it has none."""
        return float(self._frequency_scale.max(initial=0))

    def without_slopes(self) -> "EquilibriumCurve":
        return self

    def sizes(self, u: np.ndarray) -> np.ndarray:
        return np.empty(0)

    def scale(self, u: np.ndarray) -> np.ndarray:
        _scale(u, self._scaling, scale := np.empty(len(u)))
        return scale

    def adapted(self, here: CurveSample) -> tuple["EquilibriumCurve", CurveSample]:
        """The curve in new units, if a component has outgrown its own or become rare."""
        n, frame = len(self.size), self.frame
        relative = abs(here.u[:n] - frame.origin) / self.size
        if all(_RARE < x < _OUTGROWN or x < _RARE**2 for x in relative.tolist()):
            return self, here
        state, params = self.state_and_params(here.u)
        speeds = abs(here.tangent / self.scale(here.u))[n : self.coordinates]
        if relative.max() >= _OUTGROWN and speeds.max() > _STOPPED:
            frame = frame._replace(unit=frame.scale(state))
        resolved = np.where(relative > _RARE**2, state, 0)
        frame = _for_rare_species(self.region, frame, resolved, params, here.tangent[:n])
        if (frame.unit == self.size).all():
            return self, here
        renewed = EquilibriumCurve(
            self.region,
            self.kind,
            state,
            params,
            np.sqrt(abs(self.squared_frequencies(here.u))) * self._oscillates,
            absent=self.absent,
            block=self.block,
            persists=self._persists,
            frame=frame,
            first_free=self._first_free,
            equalities=self._equalities,
        )
        scale = renewed.scale(renewed.start)
        normal = np.where(np.arange(len(scale)) < self.coordinates, here.tangent / scale, 0)
        there = sample(renewed, renewed.start, unit(normal), scale)
        return (self, here) if there is None else (renewed, there)

    def node(self, node: CurveNode) -> CurveNode:
        return node

    def state_and_params(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state and the whole parameter vector, from unknowns along the last axis."""
        n = len(self.size)
        states = np.where(self.absent, 0, u[..., :n])
        return states, self._fixed + u[..., n : self.coordinates] @ self._select

    def direction(self, tangent: np.ndarray) -> np.ndarray:
        """A tangent over the state and all the parameters."""
        state, params = self.state_and_params(tangent)
        return np.concatenate([state, params - self._fixed], axis=-1)

    def squared_frequencies(self, u: np.ndarray) -> np.ndarray:
        """Each pair's omega^2 = det L, which is negative for a neutral saddle."""
        rows = np.atleast_2d(u)
        _squares(rows, self._frequency_scale, squares := np.empty((len(rows), self.system.pairs)))
        return squares if u.ndim > 1 else squares[0]

    def tests(self, solution: Solution) -> np.ndarray | None:
        """The test functions (probe, test), or None if the Jacobian is not finite."""
        probes, limits, measured = solution.probes, self.limits, solution.measured
        count = self.product_test + 1 + (self.kind != "equilibrium") if measured else limits
        tests = np.empty((3, count + (self.kind == "double-hopf")))
        squares, pairs = np.empty((3, self.system.pairs)), self.system.pairs * self._oscillates
        _squares(probes, self._frequency_scale, squares)
        _limits(probes, self._bounds, self.frame.origin, self.size, pairs, self._populations, tests)
        if self.kind == "double-hopf":
            tests[:, -1:] = np.diff(squares) / squares.sum(axis=1, keepdims=True)
        elif measured:
            if cmath.isnan(measured.eigenvalues[0, 0]):
                return None
            values, product, least = free_spectrum(measured, self.system.zeros, squares)
            tests[:, limits : self.product_test], tests[:, self.product_test] = values.real, product
            if self.kind != "equilibrium":
                # The first Lyapunov coefficient has a pole where any eigenvalue is zero.
                factor = least * squares[:, 0] if self.kind == "hopf" else 1
                tests[:, -1] = measured.coefficients * factor
        return tests

    def free_eigenvalues(self, solution: Solution) -> np.ndarray:
        """The eigenvalues whose real parts are test functions, in the same order."""
        squares = self.squared_frequencies(solution.probes)
        return free_spectrum(solution.measured, self.system.zeros, squares).values[0]

    def eigenvalues(self, u: np.ndarray) -> np.ndarray:
        """The eigenvalues at `u` but those of totals and counters; NaN where there are none."""
        return self._spectra.get(u.tobytes(), lambda: self._eigenvalues(u))

    def _eigenvalues(self, u: np.ndarray) -> np.ndarray:
        equations, (states, params) = self.region.equations, self.state_and_params(u[None])
        if (constraints := equations.constraints(params)) is None:
            return eigenvalues_at(equations.field, states, params, self.size[None], SMALL_TILE)[0]
        [values] = spectra_at(
            equations.field, states, params, self.size, SMALL_TILE, None, constraints
        ).eigenvalues
        structural = constraints.matrix.shape[1]
        return np.delete(values, np.flatnonzero(values == 0)[:structural])

    def has(self, u: np.ndarray, kind: str, frequencies: tuple[float, ...]) -> bool:
        """Whether the point really has the eigenvalues of its kind."""
        miss = modes.mismatch(self.eigenvalues(u), critical_eigenvalues(kind, frequencies))
        return bool(miss <= _HAS_EIGENVALUES * max(self._rate.max(), self.pace))

    def null_vectors(self, state: np.ndarray, params: np.ndarray) -> np.ndarray:
        """Independent eigenvectors of the eigenvalue zero, as rows."""
        jacobian = self.region.equations.jacobian(state, params)
        scaled = in_units(jacobian, self.size) / self._rate[:, None]
        _, values, right = np.linalg.svd(np.nan_to_num(scaled, posinf=0, neginf=0))
        return right[values < _NULL] * self.size


def _for_rare_species(
    region: Region, frame: Frame, state: np.ndarray, params: np.ndarray, change: np.ndarray | float
) -> Frame:
    """The frame with a smaller unit for each species that is rare, and would stay absent if it
    were. One that is about to cross zero has a large `change` along the curve, and is not rare."""
    units = _RARE_UNIT * abs(state) + abs(change)
    rare = (state != 0) & (units < _RARE_UNIT * _RARE * frame.unit)
    if not rare.any():
        return frame
    other_params = region.box.moved(params, 1e-3)
    [on_a_face] = region.equations.invariant((rare | (state == 0))[None], state, other_params)
    return frame._replace(unit=np.where(rare & on_a_face, units, frame.unit))


@native
def _scale(u: Vector, scaling: Matrix, scale: Vector) -> None:
    assert len(u) == scaling.shape[1]
    for i in range(len(u)):
        distance = scaling[1, i] * abs(u[i] - scaling[0, i])
        scale[i] = min(scaling[3, i], max(scaling[2, i], distance))


@native
def _squares(rows: Matrix, frequency_scale: Vector, squares: Matrix) -> None:
    for row in range(len(rows)):
        for k in range(len(frequency_scale)):
            small = _determinant(rows[row], len(frequency_scale) - k)
            squares[row, k] = frequency_scale[k] * frequency_scale[k] * small


def _determinant(u: np.ndarray, from_the_end: int) -> float:
    """That of one pair's L, in its own unit."""
    at = len(u) - 4 * from_the_end
    return u[at] * u[at + 3] - u[at + 1] * u[at + 2]


@native
def _limits(
    probes: Matrix,
    bounds: Matrix,
    origin: Vector,
    size: Vector,
    pairs: int,
    populations: Vector,
    tests: Matrix,
) -> None:
    """Fills in the first tests: the box's `margins`, divergence, the pairs and the populations."""
    n, free = len(size), bounds.shape[1]
    for probe in range(len(probes)):
        u, limits, square = probes[probe], tests[probe], 0.0
        for k in range(free):
            limits[k] = (u[n + k] - bounds[0, k]) / bounds[2, k]
            limits[free + k] = (bounds[1, k] - u[n + k]) / bounds[2, k]
        for i in range(n):
            relative = (u[i] - origin[i]) / (size[i] * DIVERGENCE_FACTOR)
            square += relative * relative
        limits[2 * free] = 1 - square
        for k in range(pairs):
            limits[2 * free + 1 + k] = _determinant(u, pairs - k)
        for k in range(len(populations)):
            i = int(populations[k])
            limits[2 * free + 1 + pairs + k] = u[i] / size[i] + _BELOW_ZERO
