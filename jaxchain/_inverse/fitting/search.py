"""Levenberg and Marquardt's method from many starts, under an ever stiffer penalty on the gaps.

While the penalty is soft the segments stay near the data, and the cost is smooth however chaotic
the model. By the end they join into one orbit, and the cost is that of the data alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import lsq_linear

from jaxchain._backends.program import Progress
from jaxchain._util.pytrees import put, take

from .chain import Reduced, reduced
from .segments import Linearised, Segments


class Stage(NamedTuple):
    stiffness: float  # Of the penalty: a gap weighs as much as a miss this many times as large.
    kept: float  # The share of the starts that take part.
    iterations: int
    tolerance: float  # On the share of the cost that a step saves.


_STAGES = [
    Stage(0.3, 1, 15, 1e-2),
    Stage(1, 1, 20, 1e-2),
    Stage(3, 1 / 2, 25, 3e-3),
    Stage(10, 1 / 4, 30, 1e-3),
    Stage(30, 1 / 4, 30, 1e-3),
    Stage(100, 1 / 8, 30, 1e-4),
    Stage(1e3, 1 / 8, 30, 1e-6),
    Stage(1e4, 1 / 8, 60, 1e-7),
    Stage(1e4, 1 / 8, 30, 1e-8),
]
_FINALISTS = 4
_NOTHING = 0.01  # A gain in deviance over the whole last stage. A standard error is worth 1.
_CLOSED = 1e3  # From this stiffness on, the gaps add little to the cost.
_MOST_UNEVEN = 1e3  # Between the series' weights, so that none can claim a perfect fit.


class Trials(NamedTuple):
    """Row by row."""

    nodes: np.ndarray
    shares: np.ndarray
    at: Linearised
    weights: np.ndarray  # Of the series.
    damping: np.ndarray
    at_rest: np.ndarray


class Search:
    """`low` and `high` bound the first node and then the shares. `spreads` are the nodes'."""

    def __init__(self, segments: Segments, spreads: np.ndarray, low: np.ndarray, high: np.ndarray):
        self.segments, self._spreads, self._low, self._high = segments, spreads, low, high
        self.free = low < high

    def run(self, nodes: np.ndarray, shares: np.ndarray, progress: Progress) -> Trials | None:
        """The finalists, best first, or None if no start could be run.

        Under a soft penalty, hidden components can bend to follow the noise, and never recover.
        So if the segments do not join, the search is made again from a stiffer one.
        """
        found = self._through(_STAGES, nodes, shares, progress)
        if found and not (self.is_whole(found) & found.at_rest)[self.deviance(found).argmin()]:
            stiffer = [_STAGES[3]._replace(kept=1), *_STAGES[4:]]
            if (more := self._through(stiffer, nodes, shares, progress)) is not None:
                found = jax.tree.map(lambda *parts: np.concatenate(parts), found, more)
        return found and take(found, np.lexsort([self.deviance(found), ~self.is_whole(found)]))

    def _through(
        self, stages: list[Stage], nodes: np.ndarray, shares: np.ndarray, progress: Progress
    ) -> Trials | None:
        data, count = self.segments.data, len(nodes)
        weights = np.tile(
            self._evened(data.spreads if data.noise is None else data.noise), (count, 1)
        )
        at = self.segments.linearised(nodes, shares)
        trials = Trials(nodes, shares, at, weights, np.ones(count), np.zeros(count, bool))
        total, done, stiffness = sum(stage.kept for stage in stages), 0.0, stages[0].stiffness
        for stage in stages:
            if not len(order := self._kept(trials, stiffness, round(stage.kept * count))):
                return None
            trials, stiffness = take(trials, order), stage.stiffness
            if stiffness >= 10 and data.noise is None:
                # While there are gaps, costs can only be compared under the same weights.
                scatter = self.scatter(trials)
                trials.weights[:] = self._evened(scatter if stiffness >= _CLOSED else scatter[0])
            before = self.deviance(trials)
            for share in self._improve(trials, stage):
                progress((done + share * stage.kept) / total)
            done += stage.kept
        trials.at_rest[abs(self.deviance(trials) - before) < _NOTHING] = True
        return trials

    def scatter(self, trials: Trials) -> np.ndarray:
        """The root mean square of each series' misses."""
        misses = self.segments.by_row(trials.at.misses[..., 0])
        least = 1e-7 * self.segments.data.spreads  # The solver's own error is not far below.
        return np.maximum(np.sqrt(np.nanmean(misses**2, axis=1)), least)

    def deviance(self, trials: Trials) -> np.ndarray:
        """Twice the negative logarithm of the likelihood, but for a constant."""
        data, scatter = self.segments.data, self.scatter(trials)
        if data.noise is None:
            return 2 * np.log(scatter) @ data.counts
        return (scatter / data.noise) ** 2 @ data.counts

    def is_whole(self, trials: Trials) -> np.ndarray:
        return abs(trials.at.gaps[..., 0] / self._spreads).max(axis=(1, 2)) < 1e-5

    def is_on_a_bound(self, free: np.ndarray) -> np.ndarray:
        return (free < self._low[self.free] + 1e-9) | (free > self._high[self.free] - 1e-9)

    @np.errstate(all="ignore")
    def cost(self, trials: Trials, stiffness: float) -> np.ndarray:
        parts = self._weighted(trials, stiffness)
        is_sound = np.all([np.isfinite(part).all(axis=(1, 2, 3)) for part in parts], axis=0)
        return np.where(
            is_sound, sum((part[..., 0] ** 2).sum(axis=(1, 2)) for part in parts), np.inf
        )

    def information(self, trial: Trials, noise: np.ndarray) -> np.ndarray:
        """A square root of Fisher's matrix, for the free among the first node and the shares."""
        weights = 1 / noise
        stiffness = _STAGES[-1].stiffness * (weights * self.segments.data.spreads).max()
        final = trial._replace(weights=weights[None], damping=np.zeros(1))
        return self._reduced(final, stiffness).first[0, :, :-1][:, self.free]

    def _kept(self, trials: Trials, stiffness: float, count: int) -> np.ndarray:
        """The best, and a few that are elsewhere and nearly as good: the data may allow both."""
        costs = self.cost(trials, stiffness)
        order = np.argsort(self.deviance(trials) if stiffness >= _CLOSED else costs)
        order, count = order[np.isfinite(costs[order])], max(count, _FINALISTS)
        kept = order[:count].tolist()
        for row in order[count:]:
            away = abs(trials.shares[kept] - trials.shares[row]).max(axis=1, initial=0).min()
            if away > 0.02 and costs[row] < 1.3 * costs[kept[0]] + 0.01 and len(kept) < count + 3:
                kept.append(row)
        return np.array(kept, int)

    def _evened(self, noise: np.ndarray) -> np.ndarray:
        """Weights in proportion to 1 / noise, of which the greatest is 1 / spread."""
        spreads = self.segments.data.spreads
        shares = noise / spreads
        return np.maximum(shares.min(axis=-1, keepdims=True) / shares, 1 / _MOST_UNEVEN) / spreads

    def _weighted(self, trials: Trials, stiffness: float) -> tuple[np.ndarray, np.ndarray]:
        misses, gaps = trials.at
        weights = np.tile(trials.weights, misses.shape[2] // trials.weights.shape[1])
        return misses * weights[:, None, :, None], gaps * (stiffness / self._spreads)[:, None]

    def _reduced(self, trials: Trials, stiffness: float) -> Reduced:
        return reduced(
            *self._weighted(trials, stiffness), stiffness / self._spreads, trials.damping
        )

    def _improve(self, trials: Trials, stage: Stage) -> Iterator[float]:
        """In place, with a report of its progress after each step."""
        costs = self.cost(trials, stage.stiffness)
        trials.at_rest[:], trials.damping[:] = False, trials.damping.clip(max=1)
        for iteration in range(stage.iterations):
            if not len(rows := np.flatnonzero(~trials.at_rest)):
                break
            old = take(trials, rows)
            new = self._stepped(old, stage.stiffness)
            # A good step opens gaps of second order, which a stiff penalty would hold against it.
            for _ in range(2 * (stage.stiffness > 3)):
                tried = self.cost(new, stage.stiffness)
                if len(worse := np.flatnonzero(np.isfinite(tried) & (tried > costs[rows]))):
                    held = take(new, worse)
                    held.damping[:] += 0.01 * stage.stiffness
                    put(new, worse, self._stepped(held, stage.stiffness))
            saved = costs[rows] - self.cost(new, stage.stiffness)
            put(trials, rows[saved > 0], take(new, saved > 0))
            moves = np.hstack(
                [(new.nodes - old.nodes).reshape(len(rows), -1), new.shares - old.shares]
            )
            is_slight = abs(saved) <= stage.tolerance * costs[rows]
            is_slight |= abs(moves).max(axis=1) < 1e-9
            trials.at_rest[rows] = is_slight & ((old.damping < 0.1) | (saved <= 0))
            eased, stiffened = np.maximum(old.damping / 3, 1e-6), 4 * np.maximum(old.damping, 0.01)
            trials.damping[rows] = np.where(saved > 0, eased, stiffened)
            costs[rows] -= saved.clip(min=0)
            yield (iteration + 1) / stage.iterations

    def _stepped(self, trials: Trials, stiffness: float) -> Trials:
        problem, free = self._reduced(trials, stiffness), self.free
        here = np.hstack([trials.nodes[:, 0], trials.shares])
        steps = np.zeros_like(here)
        for step, rows, place in zip(steps, problem.first, here, strict=True):
            room = (self._low - place)[free], (self._high - place)[free]
            step[free] = lsq_linear(rows[:, :-1][:, free], rows[:, -1], room, "bvls", tol=1e-15).x
        count = trials.nodes.shape[2]
        nodes = trials.nodes + problem.nodes(steps, count)
        moved = np.clip(here + steps, self._low, self._high)
        nodes[:, 0], shares = moved[:, :count], moved[:, count:]
        nodes = np.maximum(nodes, self.segments.least)
        at = self.segments.linearised(nodes, shares)
        return Trials(nodes, shares, at, *(np.copy(part) for part in trials[3:]))
