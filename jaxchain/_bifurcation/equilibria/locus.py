"""One curve of equilibria as `_arclength` sees it: unknowns, scales and test functions."""

from collections.abc import Sequence

import numpy as np

from jaxchain._bifurcation.kinds import KINDS, critical_eigenvalues
from jaxchain._bifurcation.normal_forms import modes
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.spectrum import spectra_at
from jaxchain._model.derivatives import SMALL_TILE, linearise
from jaxchain._numerics.arclength.corrector import Corrector, Solution
from jaxchain._numerics.arclength.curve import Grain, Sample
from jaxchain._numerics.eigenvalues import closest_to, on_the_axis
from jaxchain._numerics.generic import generic_numbers

from .system import Data, EquilibriumSystem

RUNAWAY = 1e6
_EIGENVECTOR_SCALE = 4.0  # A turning eigenvector shortens the steps, but less than the state does.


class Locus:
    """The curve of `kind` near a point. `frequencies` are those of its pairs there, with 0 for a
    double zero. The test functions are, in order:

    - the limits: each lower and upper bound, runaway, each pair's omega^2, and each population;
    - the real parts of the eigenvalues that the curve leaves free, greatest first;
    - their product, which also sees a zero eigenvalue come out of a pair on the axis;
    - the leading normal-form coefficient.

    Sorted real parts change sign only when an eigenvalue does, so never at a neutral saddle.
    A line in three parameters has only the limits, and the gap between its two frequencies.
    """

    grain = Grain()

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
        self._far = RUNAWAY * max(self.size.max(), *abs(box.low), *abs(box.high))

        around = state + 0.1 * self.size * np.vstack([np.zeros(n), generic_numbers(2, n)])
        _, jacobians = linearise(equations.field, around, np.tile(params, (3, 1)))
        jacobians = jacobians * self.size / self.size[:, None]
        rate = np.nan_to_num(abs(jacobians).sum(axis=2), posinf=0).max(axis=0)
        self._rate = np.where(rate > 0, rate, 1)

        inner = modes.restricted(jacobians[0], block)
        planes = [modes.plane(inner, frequency) for frequency in frequencies]
        small = [basis.T @ inner @ basis for basis in planes]
        self._pace = np.array([np.linalg.norm(matrix) or 1.0 for matrix in small])
        null_vectors = []
        if self.system.zeros:
            null = np.linalg.svd(inner / self._rate[block, None])[0][:, -1]
            null_vectors.append(modes.embedded(null, block))
        parts = [state, free, *null_vectors, *(modes.embedded(b.T, block).T for b in planes)]
        parts += [matrix / pace for matrix, pace in zip(small, self._pace, strict=True)]
        self.start = np.concatenate([np.ravel(part) for part in parts])

        self._select = np.eye(len(params))[box.columns]
        self._fixed = np.where(self._select.any(axis=0), 0, params)
        widths = self.scale(self.start)[n : self.coordinates] * persists
        data = Data(
            self._fixed, self._select, self.size, self._rate, absent, block, widths, self._pace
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

    def renewed(self, here: Sample) -> tuple["Locus", Sample]:
        return self, here

    def place(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state and all the parameters."""
        n = len(self.size)
        states = np.where(self.absent, 0, u[..., :n])
        return states, self._fixed + u[..., n : self.coordinates] @ self._select

    def direction(self, tangent: np.ndarray) -> np.ndarray:
        """A tangent over the state and all the parameters."""
        state, params = self.place(tangent)
        return np.concatenate([state, params - self._fixed], axis=-1)

    def squared_frequencies(self, u: np.ndarray) -> np.ndarray:
        small = u[..., u.shape[-1] - 4 * len(self._pace) :].reshape(
            *u.shape[:-1], len(self._pace), 4
        )
        return self._pace**2 * (small[..., 0] * small[..., 3] - small[..., 1] * small[..., 2])

    def tests(self, solution: Solution) -> np.ndarray | None:
        probes, box, n = solution.probes, self.region.box, len(self.size)
        states, free = probes[:, :n], probes[:, n : self.coordinates]
        squares = self.squared_frequencies(probes)
        tests = [
            box.margins(free),
            1 - (states**2).sum(axis=1, keepdims=True) / self._far**2,
            (squares / self._pace**2)[:, : len(self._pace) * self._oscillates],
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
        """Those whose real parts are the tests, in the same order."""
        squares = self.squared_frequencies(solution.probes)
        return self._free_eigenvalues(self._jacobians(solution), squares)[0][0]

    def _jacobians(self, solution: Solution) -> np.ndarray:
        n = len(self.size)
        return solution.measured[:, : n * n].reshape(-1, n, n)

    def _free_eigenvalues(
        self, jacobians: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With two smooth functions that have the sign of their product and the size of the
        least: one of them all, and one of those that are off the axis."""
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
        """NaN where the field has no derivative."""
        equations = self.region.equations
        return spectra_at(
            equations.field, *self.place(u[None]), equations.size, SMALL_TILE
        ).eigenvalues[0]

    def has(self, u: np.ndarray, kind: str, frequencies: tuple[float, ...]) -> bool:
        """Whether the point really has the eigenvalues of its kind."""
        miss = modes.mismatch(self.eigenvalues(u), critical_eigenvalues(kind, frequencies))
        return bool(miss <= 1e-5 * max(self._rate.max(), *self._pace, 0))

    def null_directions(self, state: np.ndarray, params: np.ndarray) -> int:
        """How many independent eigenvectors the eigenvalue zero has."""
        _, [jacobian] = linearise(self.region.equations.field, state[None], params[None])
        even = jacobian * self.size / (self.size * self._rate)[:, None]
        return int(
            (np.linalg.svd(np.nan_to_num(even, posinf=0, neginf=0), compute_uv=False) < 1e-8).sum()
        )


def _signed_least(values: np.ndarray) -> np.ndarray:
    if not values.size:
        return np.ones(len(values))
    return abs(values).min(axis=1) * np.sign(np.sign(values).prod(axis=1).real)
