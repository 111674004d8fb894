"""An attractor's crossings of a section, and the chains of them that nearly close."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse, spatial

from jaxchain._numerics.log_coordinates import LOG_FLOOR, from_logs, to_logs

_CELLS = 500
_LEAST_IN_A_CELL = 50  # On average. With few, no crossing may show a link between two cells.
_MOST_WALKS, _MOST_CHAINS = 200_000, 3000  # Of one length: those counted, and the closest of them.


class Cloud:
    """Links from a crossing to the next. Places are scaled to the attractor's extent, and
    populations are on a logarithmic scale."""

    def __init__(self, states: np.ndarray, times: np.ndarray, positive: bool) -> None:
        is_link = np.isfinite(times[:, 1:])
        self.states, self.following = states[:, :-1][is_link], states[:, 1:][is_link]
        self.spans = np.diff(times, axis=1)[is_link]
        self.logs = positive & (self.states > 0).all(axis=0) & (self.following > 0).all(axis=0)
        extent = np.ptp(self.coordinates(self.states), axis=0)
        usual = np.where(
            self.logs, 1, np.maximum(abs(self.states).max(axis=0), 1e-3 * abs(self.states).max())
        )
        self.varies = extent > 1e-6 * usual
        self.scale = np.where(self.varies, extent, 0.1 * usual + 1e-300)
        self._tree = spatial.KDTree(self.places(self.states))

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return to_logs(states, self.logs, floor=LOG_FLOOR)

    def places(self, states: np.ndarray) -> np.ndarray:
        return self.coordinates(states) / self.scale

    def states_at(self, places: np.ndarray) -> np.ndarray:
        return from_logs(places * self.scale, self.logs, high=700)

    def holds(self, places: np.ndarray) -> np.ndarray:
        """Whether each is no further from the crossings than they are from one another there."""
        gaps, nearest = self._tree.query(places)
        spacing = self._tree.query(self._tree.data[nearest], k=[16])[0][..., 0]
        return gaps <= 2 * spacing + 1e-6

    def chains(self, longest: int) -> Iterator[tuple[np.ndarray, bool]]:
        """For each length, the links (chain, link) that join end to start within a cell and come
        round; and whether those are all. A return that is pieced together like this is close even
        for an orbit so unstable that no run has followed it for a whole turn."""
        centres = spatial.KDTree(self._centres())
        count = centres.n
        starts, ends = (centres.query(self.places(s))[1] for s in (self.states, self.following))
        edges, links = np.unique(starts * count + ends, return_index=True)
        graph = sparse.csr_array((np.ones(len(edges)), np.divmod(edges, count)), (count, count))
        reaches = [np.eye(count, dtype=bool)]
        for _ in range(longest):
            reaches.append(graph @ reaches[-1] > 0)
            cells, is_whole = _closed_walks(graph, reaches)
            chains = links[np.searchsorted(edges, cells * count + np.roll(cells, -1, axis=1))]
            joints = self.places(self.following[chains]) - self._tree.data[np.roll(chains, -1, 1)]
            closest = np.argsort(abs(joints).max(axis=(1, 2), initial=0))[:_MOST_CHAINS]
            yield chains[closest], is_whole and len(closest) == len(chains)

    def _centres(self) -> np.ndarray:
        """Each is the crossing furthest from those before it."""
        places = self._tree.data[:: 1 + len(self._tree.data) // 30_000]
        chosen, gaps = list[int](), np.full(len(places), np.inf)
        count = min(_CELLS, self._tree.n // _LEAST_IN_A_CELL)
        while len(chosen) < count and gaps.max() > 0:
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, ((places - places[chosen[-1]]) ** 2).sum(axis=1))
        return places[chosen]


def _closed_walks(graph: sparse.csr_array, reaches: list[np.ndarray]) -> tuple[np.ndarray, bool]:
    """Each starts at its least cell. `reaches[k]` says which cells lead to which in k steps."""
    walks, is_whole = np.flatnonzero(reaches[-1].diagonal())[:, None], True
    for in_time in reaches[-2:0:-1]:
        rows, cells = graph[walks[:, -1]].nonzero()
        kept = np.flatnonzero((cells >= walks[rows, 0]) & in_time[cells, walks[rows, 0]])
        if len(kept) > _MOST_WALKS:
            kept, is_whole = np.random.default_rng(0).permutation(kept)[:_MOST_WALKS], False
        walks = np.column_stack([walks[rows[kept]], cells[kept]])
    return walks, is_whole
