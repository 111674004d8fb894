"""An attractor's crossings of a section, and the chains of them that nearly close."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse, spatial

from jaxchain._bifurcation.orbits.angles import wrapped
from jaxchain._bifurcation.orbits.extents import ROUNDING, populations, units_along
from jaxchain._model.equations import Equations
from jaxchain._numerics.angles import within_a_turn
from jaxchain._numerics.log_coordinates import LOG_FLOOR, from_logs, to_logs

_CELLS = 500  # The most. Smaller cells give closer returns, but a larger graph to search.
_LEAST_IN_A_CELL = 50  # On average. With few, no crossing may show a link between two cells.
_MOST_WALKS = 200_000  # Of one length, that are counted. Their number grows exponentially with it.
_MOST_CHAINS = 3000  # The closest of them, which are refined.
# Of its unit. A component that varies less is fixed by the section, but for the solver's
# error.
_VARIES = 1e-6
# A point belongs to the attractor within so many times the distance to a crossing's 16th neighbour,
# give or take its own error. Cycles further off are in the model, but not in this attractor.
_SPACINGS, _POSITION_ERROR = 2, 1e-6


class SectionSamples:
    """Samples of the Poincare map: links from each crossing (`states`) to the next (`following`).

    They come from runs' `states` (run, crossing, component) and `times` (run, crossing). Positions
    are scaled to the attractor's extent, and populations are on a logarithmic scale. Counters are
    set to zero, and angles are reduced to one turn.
    """

    def __init__(self, equations: Equations, states: np.ndarray, times: np.ndarray) -> None:
        is_link, self.counters = np.isfinite(times[:, 1:]), equations.conserved.counters
        self._equations = equations
        states = reduced(equations, np.where(self.counters, 0, states))
        self.states, self.following = states[:, :-1][is_link], states[:, 1:][is_link]
        self.spans = np.diff(times, axis=1)[is_link]
        self.logs = populations(equations, states[np.isfinite(times)], equations.params)
        extent = np.ptp(self.coordinates(self.states), axis=0)
        magnitude = abs(self.states).max(axis=0)
        usual = units_along(equations, self.states)
        usual = np.where(self.logs, usual / np.maximum(usual, magnitude), usual)
        self.varies = extent > _VARIES * usual + ROUNDING * np.where(self.logs, 1, magnitude)
        self.scale = np.where(self.varies, extent, 0.1 * usual + 1e-300)
        self._tree = spatial.KDTree(self.positions(self.states))

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return to_logs(np.where(self.counters, 0, states), self.logs, floor=LOG_FLOOR)

    def positions(self, states: np.ndarray) -> np.ndarray:
        return self.coordinates(states) / self.scale

    def states_at(self, positions: np.ndarray) -> np.ndarray:
        return from_logs(positions * self.scale, self.logs, high=700)

    def wrapped(self, changes: np.ndarray) -> np.ndarray:
        """Changes in position, without an angle's whole turns."""
        if not self._equations.angles.any():
            return changes
        return wrapped(self._equations, self._equations.params, changes * self.scale) / self.scale

    def reduced(self, positions: np.ndarray) -> np.ndarray:
        """The positions with each angle within the turn that the samples lie in."""
        if not self._equations.angles.any():
            return positions
        return reduced(self._equations, positions * self.scale) / self.scale

    def holds(self, positions: np.ndarray) -> np.ndarray:
        """Whether each position is no further from the crossings than they are from one another
        there."""
        gaps, nearest = self._tree.query(positions)
        spacing = self._tree.query(self._tree.data[nearest], k=[16])[0][..., 0]
        return gaps <= _SPACINGS * spacing + _POSITION_ERROR

    def chains(self, longest: int) -> Iterator[tuple[np.ndarray, bool]]:
        """For each length, the closed chains of links (chain, link), and whether those are all.

        Each link ends in the cell where the next starts. A return that is pieced together like this
        is close even for an orbit so unstable that no run has followed it for a whole turn.
        """
        centres = spatial.KDTree(self._centres())
        count = centres.n
        starts, ends = (centres.query(self.positions(s))[1] for s in (self.states, self.following))
        edges, links = np.unique(starts * count + ends, return_index=True)
        graph = sparse.csr_array((np.ones(len(edges)), np.divmod(edges, count)), (count, count))
        reachable = [np.eye(count, dtype=bool)]
        for _ in range(longest):
            reachable.append(graph @ reachable[-1] > 0)
            cells, is_whole = _closed_walks(graph, reachable)
            chains = links[np.searchsorted(edges, cells * count + np.roll(cells, -1, axis=1))]
            joints = (
                self.positions(self.following[chains]) - self._tree.data[np.roll(chains, -1, 1)]
            )
            closest = np.argsort(abs(joints).max(axis=(1, 2), initial=0))[:_MOST_CHAINS]
            yield chains[closest], is_whole and len(closest) == len(chains)

    def _centres(self) -> np.ndarray:
        """The cells' centres by farthest-point sampling: each is furthest from those before it."""
        positions = self._tree.data[:: 1 + len(self._tree.data) // 30_000]
        chosen, gaps = list[int](), np.full(len(positions), np.inf)
        count = min(_CELLS, self._tree.n // _LEAST_IN_A_CELL)
        while len(chosen) < count and gaps.max() > 0:
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, ((positions - positions[chosen[-1]]) ** 2).sum(axis=1))
        return positions[chosen]


def reduced(equations: Equations, states: np.ndarray) -> np.ndarray:
    """The states with each angle within about half a turn of 0."""
    return within_a_turn(states, equations.full_turns(equations.params))


def _closed_walks(graph: sparse.csr_array, reachable: list[np.ndarray]) -> tuple[np.ndarray, bool]:
    """The graph's closed walks (walk, cell), each from its least cell, and whether those are all.

    `reachable[k]` says which cells lead to which in k steps.
    """
    walks, is_whole = np.flatnonzero(reachable[-1].diagonal())[:, None], True
    for in_time in reachable[-2:0:-1]:
        rows, cells = graph[walks[:, -1]].nonzero()
        kept = np.flatnonzero((cells >= walks[rows, 0]) & in_time[cells, walks[rows, 0]])
        if len(kept) > _MOST_WALKS:
            kept, is_whole = np.random.default_rng(0).permutation(kept)[:_MOST_WALKS], False
        walks = np.column_stack([walks[rows[kept]], cells[kept]])
    return walks, is_whole
