"""The quadratic penalty method for multiple shooting, from many starts at once.

Each stage minimises |weighted residuals|^2 + |penalty * gaps / spreads|^2 by Levenberg and
Marquardt's method, with a larger penalty than the last. While the penalty is small the segments
stay near the data, and the cost is smooth however chaotic the model. By the end they join into one
orbit, and the cost is that of the data alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import lsq_linear

from jaxchain._backends.program import Progress
from jaxchain._util.pytrees import put, take

from .condensing import ReducedProblem, condense
from .segments import SegmentResiduals, Segments


class PenaltyStage(NamedTuple):
    """One subproblem of the penalty method, and how well to solve it."""

    penalty: float  # A gap weighs as much as a residual this many times as large.
    kept: float  # The fraction of the starts that take part.
    iterations: int
    tolerance: float  # On the relative reduction of the cost in a step.


# Early stages only have to rank the starts, so they are solved roughly. The last repeats the one
# before it, with the weights that its residuals give.
_STAGES = [
    PenaltyStage(0.3, 1, 15, 1e-2),
    PenaltyStage(1, 1, 20, 1e-2),
    PenaltyStage(3, 1 / 2, 25, 3e-3),
    PenaltyStage(10, 1 / 4, 30, 1e-3),
    PenaltyStage(30, 1 / 4, 30, 1e-3),
    PenaltyStage(100, 1 / 8, 30, 1e-4),
    PenaltyStage(1e3, 1 / 8, 30, 1e-6),
    PenaltyStage(1e4, 1 / 8, 60, 1e-7),
    PenaltyStage(1e4, 1 / 8, 30, 1e-8),
]
_MIN_KEPT = 4  # Starts that reach the end, so that a second minimum can be noticed.
# Up to this many more are kept if they lie this far from all the others, as a fraction of a range,
# and their cost is within a factor and a margin of the best. The data may allow both minima.
_MAX_EXTRA, _EXTRA_DISTANCE, _EXTRA_FACTOR, _EXTRA_MARGIN = 3, 0.02, 1.3, 0.01

# Under a larger penalty, steps that raise the cost get second-order corrections.
_CORRECT_ABOVE = 3
_REWEIGHT_FROM = 10  # Under a smaller penalty the segments follow the noise, and so understate it.
_CLOSED = 1e3  # From this penalty on, the gaps add little to the cost.
_MAX_WEIGHT_RATIO = 1e3  # Between the series' weights, so that none can claim a perfect fit.
_MIN_RMS = 1e-7  # Of a series' spread. The solver's own error is not far below.

# Of a component's spread. Gaps that the last penalty leaves wider are jumps that the fit relies on.
_MAX_GAP = 1e-5
# A change of deviance over the whole last stage that counts as none. A standard error is worth 1.
_DEVIANCE_TOLERANCE = 0.01
# On exact data the cost tends to zero, so its relative reduction stays large.
_STEP_TOLERANCE = 1e-9
# Under more, a step gains little because it is short, even far from a minimum.
_LIGHT_DAMPING = 0.1
_ON_A_BOUND = 1e-9  # A step that ends on a bound may miss it by rounding.


class FitIterates(NamedTuple):
    """The state of the search, with a row for each start."""

    nodes: np.ndarray
    fractions: np.ndarray
    linearised: SegmentResiduals
    weights: np.ndarray  # Of the series.
    damping: np.ndarray  # The square root of Marquardt's parameter.
    converged: np.ndarray


class PenaltyMethod:
    """The search for the best fits on one shooting grid.

    `low` and `high` bound the first node and then the fractions; `free` marks those of them that
    are estimated. `spreads` (component,) are the units of the gaps.
    """

    def __init__(self, segments: Segments, spreads: np.ndarray, low: np.ndarray, high: np.ndarray):
        self.segments, self._spreads, self._low, self._high = segments, spreads, low, high
        self.free = low < high

    def run(
        self, nodes: np.ndarray, fractions: np.ndarray, progress: Progress
    ) -> FitIterates | None:
        """The fits that reach the last stage, best first, or None if no start could be run.

        Under a small penalty, hidden components can bend to follow the noise, and never recover.
        So if the segments do not join, the search is made again from a larger one.
        """
        found = self._run_stages(_STAGES, nodes, fractions, progress)
        if (
            found
            and not (self.is_continuous(found) & found.converged)[self.deviance(found).argmin()]
        ):
            later = [_STAGES[3]._replace(kept=1), *_STAGES[4:]]
            if (more := self._run_stages(later, nodes, fractions, progress)) is not None:
                found = jax.tree.map(lambda *parts: np.concatenate(parts), found, more)
        return found and take(found, np.lexsort([self.deviance(found), ~self.is_continuous(found)]))

    def _run_stages(
        self,
        stages: list[PenaltyStage],
        nodes: np.ndarray,
        fractions: np.ndarray,
        progress: Progress,
    ) -> FitIterates | None:
        """Solves each stage from the best results of the one before; None if all starts fail."""
        data, count = self.segments.data, len(nodes)
        weights = np.tile(
            self._weights_for(data.spreads if data.noise is None else data.noise), (count, 1)
        )
        linearised = self.segments.linearise(nodes, fractions)
        fits = FitIterates(
            nodes, fractions, linearised, weights, np.ones(count), np.zeros(count, bool)
        )
        total, done, penalty = sum(stage.kept for stage in stages), 0.0, stages[0].penalty
        for stage in stages:
            if not len(order := self._survivors(fits, penalty, round(stage.kept * count))):
                return None
            fits, penalty = take(fits, order), stage.penalty
            if penalty >= _REWEIGHT_FROM and data.noise is None:
                # While there are gaps, costs can only be compared under the same weights.
                rms = self.rms_residuals(fits)
                fits.weights[:] = self._weights_for(rms if penalty >= _CLOSED else rms[0])
            before = self.deviance(fits)
            for fraction in self._levenberg_marquardt(fits, stage):
                progress((done + fraction * stage.kept) / total)
            done += stage.kept
        fits.converged[abs(self.deviance(fits) - before) < _DEVIANCE_TOLERANCE] = True
        return fits

    def rms_residuals(self, fits: FitIterates) -> np.ndarray:
        """The root mean square (start, series) of the unweighted residuals."""
        residuals = self.segments.by_row(fits.linearised.residuals[..., 0])
        floor = _MIN_RMS * self.segments.data.spreads
        return np.maximum(np.sqrt(np.nanmean(residuals**2, axis=1)), floor)

    def deviance(self, fits: FitIterates) -> np.ndarray:
        """Twice the negative logarithm of the likelihood, but for a constant."""
        data, rms = self.segments.data, self.rms_residuals(fits)
        if data.noise is None:
            return 2 * np.log(rms) @ data.counts
        return (rms / data.noise) ** 2 @ data.counts

    def is_continuous(self, fits: FitIterates) -> np.ndarray:
        """For each start, whether its segments join into one orbit."""
        return abs(fits.linearised.gaps[..., 0] / self._spreads).max(axis=(1, 2)) < _MAX_GAP

    def is_on_a_bound(self, free: np.ndarray) -> np.ndarray:
        low, high = self._low[self.free], self._high[self.free]
        return (free < low + _ON_A_BOUND) | (free > high - _ON_A_BOUND)

    @np.errstate(all="ignore")
    def cost(self, fits: FitIterates, penalty: float) -> np.ndarray:
        """Each start's penalised sum of squares; infinite if a run or a sensitivity failed."""
        parts = self._weighted(fits, penalty)
        is_finite = np.all([np.isfinite(part).all(axis=(1, 2, 3)) for part in parts], axis=0)
        return np.where(
            is_finite, sum((part[..., 0] ** 2).sum(axis=(1, 2)) for part in parts), np.inf
        )

    def information(self, fit: FitIterates, noise: np.ndarray) -> np.ndarray:
        """A square root R of one start's Fisher information R^T R, in the `free` unknowns."""
        weights = 1 / noise
        penalty = _STAGES[-1].penalty * (weights * self.segments.data.spreads).max()
        final = fit._replace(weights=weights[None], damping=np.zeros(1))
        return self._reduced(final, penalty).first[0, :, :-1][:, self.free]

    def _survivors(self, fits: FitIterates, penalty: float, count: int) -> np.ndarray:
        """The rows of the `count` best starts, and of a few distant ones nearly as good."""
        costs = self.cost(fits, penalty)
        order = np.argsort(self.deviance(fits) if penalty >= _CLOSED else costs)
        order, count = order[np.isfinite(costs[order])], max(count, _MIN_KEPT)
        kept = order[:count].tolist()
        for row in order[count:]:
            distance = abs(fits.fractions[kept] - fits.fractions[row]).max(axis=1, initial=0).min()
            is_nearly_as_good = costs[row] < _EXTRA_FACTOR * costs[kept[0]] + _EXTRA_MARGIN
            if distance > _EXTRA_DISTANCE and is_nearly_as_good and len(kept) < count + _MAX_EXTRA:
                kept.append(row)
        return np.array(kept, int)

    def _weights_for(self, noise: np.ndarray) -> np.ndarray:
        """Weights in proportion to 1 / noise, of which the greatest is 1 / spread."""
        spreads = self.segments.data.spreads
        ratios = noise / spreads
        relative = ratios.min(axis=-1, keepdims=True) / ratios
        return np.maximum(relative, 1 / _MAX_WEIGHT_RATIO) / spreads

    def _weighted(self, fits: FitIterates, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and the gaps, with their Jacobians, as they enter the cost."""
        residuals, gaps = fits.linearised
        weights = np.tile(fits.weights, residuals.shape[2] // fits.weights.shape[1])
        return residuals * weights[:, None, :, None], gaps * (penalty / self._spreads)[:, None]

    def _reduced(self, fits: FitIterates, penalty: float) -> ReducedProblem:
        return condense(*self._weighted(fits, penalty), penalty / self._spreads, fits.damping)

    def _levenberg_marquardt(self, fits: FitIterates, stage: PenaltyStage) -> Iterator[float]:
        """Minimises one stage's cost in place, and yields its progress after each iteration."""
        costs = self.cost(fits, stage.penalty)
        fits.converged[:], fits.damping[:] = False, fits.damping.clip(max=1)
        for iteration in range(stage.iterations):
            if not len(rows := np.flatnonzero(~fits.converged)):
                break
            old = take(fits, rows)
            new = self._step(old, stage.penalty)
            # Second-order corrections, against the Maratos effect: a good step opens gaps of second
            # order, which a large penalty would hold against it.
            for _ in range(2 * (stage.penalty > _CORRECT_ABOVE)):
                new_costs = self.cost(new, stage.penalty)
                if len(worse := np.flatnonzero(np.isfinite(new_costs) & (new_costs > costs[rows]))):
                    rejected = take(new, worse)
                    rejected.damping[:] += 0.01 * stage.penalty
                    put(new, worse, self._step(rejected, stage.penalty))
            reduction = costs[rows] - self.cost(new, stage.penalty)
            put(fits, rows[reduction > 0], take(new, reduction > 0))
            moves = np.hstack(
                [(new.nodes - old.nodes).reshape(len(rows), -1), new.fractions - old.fractions]
            )
            is_small = abs(reduction) <= stage.tolerance * costs[rows]
            is_small |= abs(moves).max(axis=1) < _STEP_TOLERANCE
            fits.converged[rows] = is_small & ((old.damping < _LIGHT_DAMPING) | (reduction <= 0))
            lowered, raised = np.maximum(old.damping / 3, 1e-6), 4 * np.maximum(old.damping, 0.01)
            fits.damping[rows] = np.where(reduction > 0, lowered, raised)
            costs[rows] -= reduction.clip(min=0)
            yield (iteration + 1) / stage.iterations

    def _step(self, fits: FitIterates, penalty: float) -> FitIterates:
        """The iterates after one damped Gauss-Newton step, whether or not it lowers the cost.

        The reduced problem is solved within the bounds, and gives the other nodes' steps.
        """
        problem, free = self._reduced(fits, penalty), self.free
        here = np.hstack([fits.nodes[:, 0], fits.fractions])
        steps = np.zeros_like(here)
        for step, rows, at in zip(steps, problem.first, here, strict=True):
            bounds = (self._low - at)[free], (self._high - at)[free]
            step[free] = lsq_linear(rows[:, :-1][:, free], rows[:, -1], bounds, "bvls", tol=1e-15).x
        count = fits.nodes.shape[2]
        nodes = fits.nodes + problem.nodes(steps, count)
        moved = np.clip(here + steps, self._low, self._high)
        nodes[:, 0], fractions = moved[:, :count], moved[:, count:]
        nodes = np.maximum(nodes, self.segments.lower_bounds)
        linearised = self.segments.linearise(nodes, fractions)
        return FitIterates(nodes, fractions, linearised, *(np.copy(part) for part in fits[3:]))
