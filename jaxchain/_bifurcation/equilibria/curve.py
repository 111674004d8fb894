"""One curve of equilibria as continuation sees it: unknowns, scales and test functions."""

from collections.abc import Sequence

import numpy as np

from jaxchain._bifurcation.kinds import KINDS, critical_eigenvalues
from jaxchain._bifurcation.normal_forms import modes
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.spectrum import spectra_at
from jaxchain._model.derivatives import SMALL_TILE, linearise
from jaxchain._numerics.arclength.corrector import Corrector, Solution
from jaxchain._numerics.arclength.curve import ContinuationSettings, CurveSample
from jaxchain._numerics.eigenvalues import closest_to, on_the_axis
from jaxchain._numerics.generic import generic_numbers

from .system import EquilibriumSystem, SystemData

# Times the size of the start and the bounds. A state beyond it is running off to infinity.
DIVERGENCE_FACTOR = 1e6
_EIGENVECTOR_SCALE = 4.0  # A turning eigenvector shortens the steps, but less than the state does.
# Of the fastest rate. It is loose, since a double eigenvalue moves as the square root of an error.
_HAS_EIGENVALUES = 1e-5
# A singular value of the scaled Jacobian that is zero, to the accuracy of a located point.
_NULL = 1e-8


class EquilibriumCurve:
    """The `Curve` of equilibria of `kind` near a point.

    `frequencies` are those of its pairs there, with 0 for a double zero. `absent`, `block` and
    `persists` choose the defining system, as `SystemData` says. The test functions are, in order:

    - the limits: each lower and upper bound, divergence, each pair's omega^2, and each population;
    - the real parts of the eigenvalues that the curve leaves free, greatest first;
    - their product, which also sees a zero eigenvalue come out of a pair on the axis;
    - the leading normal-form coefficient.

    Sorted real parts change sign only when an eigenvalue does, so never at a neutral saddle.
    A line in three parameters has only the limits, and the gap between its two frequencies.
    """

    settings = ContinuationSettings()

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
    ) -> None:
        equations, box, n = region.equations, region.box, len(state)
        self.region, self.kind, self.absent, self.block = region, kind, absent, block
        self.system = EquilibriumSystem(
            region.field, n, min(1, KINDS[kind].zeros), len(frequencies)
        )
        self.size = np.maximum(equations.size, abs(state))
        self.size = np.where(state == 0, np.maximum(self.size, 1e-2 * self.size.max()), self.size)
        self.coordinates = n + len(box.names)
        free = self._first_free = params[box.columns]
        self._max_norm = DIVERGENCE_FACTOR * max(self.size.max(), *abs(box.low), *abs(box.high))

        around = state + 0.1 * self.size * np.vstack([np.zeros(n), generic_numbers(2, n)])
        _, jacobians = linearise(equations.field, around, np.tile(params, (3, 1)))
        jacobians = jacobians * self.size / self.size[:, None]
        rate = np.nan_to_num(abs(jacobians).sum(axis=2), posinf=0).max(axis=0)
        self._rate = np.where(rate > 0, rate, 1)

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
        )
        self.correct = Corrector(self.system, data)

        self.populations = np.flatnonzero(
            ~absent & (equations.model.positive and not region.negative)
        )
        self._oscillates = kind != "bogdanov-takens"
        self.first_frequency_limit = 2 * len(box.names) + 1
        self.first_population_limit = self.first_frequency_limit + len(planes) * self._oscillates
        self.limits = self.first_population_limit + len(self.populations)
        self.product_test = self.limits + n - self.system.zeros - 2 * len(planes)

    def scale(self, u: np.ndarray) -> np.ndarray:
        scale, n = np.maximum(abs(u), 1) * _EIGENVECTOR_SCALE, len(self.size)
        scale[:n] = np.maximum(abs(u[:n]), self.size)
        free = slice(n, self.coordinates)
        scale[free] = self.region.box.scale(u[free], self._first_free)
        return scale

    def adapted(self, here: CurveSample) -> tuple["EquilibriumCurve", CurveSample]:
        return self, here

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
        small = u[..., u.shape[-1] - 4 * len(self._frequency_scale) :].reshape(
            *u.shape[:-1], len(self._frequency_scale), 4
        )
        return self._frequency_scale**2 * (
            small[..., 0] * small[..., 3] - small[..., 1] * small[..., 2]
        )

    def tests(self, solution: Solution) -> np.ndarray | None:
        """The test functions (probe, test), or None if the Jacobian is not finite."""
        probes, box, n = solution.probes, self.region.box, len(self.size)
        states, free = probes[:, :n], probes[:, n : self.coordinates]
        squares = self.squared_frequencies(probes)
        tests = [
            box.margins(free),
            1 - (states**2).sum(axis=1, keepdims=True) / self._max_norm**2,
            (squares / self._frequency_scale**2)[
                :, : len(self._frequency_scale) * self._oscillates
            ],
            (states / self.size)[:, self.populations],
        ]
        if self.kind == "double-hopf":
            tests.append(np.diff(squares) / squares.sum(axis=1, keepdims=True))
        elif KINDS[self.kind].codimension < 2:
            jacobians = self._jacobians(solution)
            if not np.isfinite(jacobians).all():
                return None
            values, product, least = self._free_eigenvalues(jacobians, squares)
            tests += [values.real, product[:, None]]
            if self.kind != "equilibrium":
                # The first Lyapunov coefficient has a pole where any eigenvalue is zero.
                factor = least * squares[:, 0] if self.kind == "hopf" else 1
                tests.append((solution.measured[:, -1] * factor)[:, None])
        return np.concatenate(tests, axis=1)

    def free_eigenvalues(self, solution: Solution) -> np.ndarray:
        """The eigenvalues whose real parts are test functions, in the same order."""
        squares = self.squared_frequencies(solution.probes)
        return self._free_eigenvalues(self._jacobians(solution), squares)[0][0]

    def _jacobians(self, solution: Solution) -> np.ndarray:
        n = len(self.size)
        return solution.measured[:, : n * n].reshape(-1, n, n)

    def _free_eigenvalues(
        self, jacobians: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues (probe, n) that the curve leaves free, and two smooth functions of them.

        Each function has the sign of their product and the size of the least. The first is of them
        all, and the second of those that are off the axis.
        """
        values = np.sort(np.linalg.eigvals(jacobians).astype(complex))[:, ::-1]
        fastest = abs(values[0]).max()
        if self.kind != "equilibrium":
            roots = np.sqrt(-squares + 0j)
            critical = np.concatenate([np.zeros((3, self.system.zeros)), roots, -roots], axis=1)
            values = values[~closest_to(values, critical)].reshape(3, -1)
        neutral, least = on_the_axis(values[0], values[2], fastest), _signed_least(values)
        product = least * [1, np.nan, 1]  # With no slope, it shortens no step.
        if neutral.any():  # As in a conservative system. They go last, and have no sign.
            product *= not on_the_axis(abs(least[0]), abs(least[2]), fastest)
            least = _signed_least(values[:, ~neutral])
            values = np.where(neutral, np.nan, values)[:, np.argsort(neutral, kind="stable")]
        return values, product, least

    def eigenvalues(self, u: np.ndarray) -> np.ndarray:
        """All the eigenvalues at `u`, or NaN where the field has no derivative."""
        equations = self.region.equations
        return spectra_at(
            equations.field, *self.state_and_params(u[None]), equations.size, SMALL_TILE
        ).eigenvalues[0]

    def has(self, u: np.ndarray, kind: str, frequencies: tuple[float, ...]) -> bool:
        """Whether the point really has the eigenvalues of its kind."""
        miss = modes.mismatch(self.eigenvalues(u), critical_eigenvalues(kind, frequencies))
        return bool(miss <= _HAS_EIGENVALUES * max(self._rate.max(), *self._frequency_scale, 0))

    def null_directions(self, state: np.ndarray, params: np.ndarray) -> int:
        """How many independent eigenvectors the eigenvalue zero has."""
        _, [jacobian] = linearise(self.region.equations.field, state[None], params[None])
        scaled = jacobian * self.size / (self.size * self._rate)[:, None]
        return int(
            (
                np.linalg.svd(np.nan_to_num(scaled, posinf=0, neginf=0), compute_uv=False) < _NULL
            ).sum()
        )


def _signed_least(values: np.ndarray) -> np.ndarray:
    if not values.size:
        return np.ones(len(values))
    return abs(values).min(axis=1) * np.sign(np.sign(values).prod(axis=1).real)
