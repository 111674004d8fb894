"""Linear least squares on a chain of segments, in time that is linear in their number."""

from typing import Any, NamedTuple

import numpy as np


class Reduced(NamedTuple):
    """Rows [A b] of problems A x = b. `first` is in the first node and the parameters alone. Each
    of `links` gives a node from the one before it: its columns are both, then the parameters."""

    first: np.ndarray
    links: list[np.ndarray]

    def nodes(self, solved: np.ndarray, count: int) -> np.ndarray:
        """Every node (start, segment, component), from a solution of `first`."""
        nodes, params = [solved[:, :count]], solved[:, count:]
        for link in self.links:
            known = np.hstack([nodes[-1], params])
            rest = link[:, :, -1] - np.einsum("sij,sj->si", link[:, :, count:-1], known)
            nodes.append(np.linalg.solve(link[:, :, :count], rest[..., None])[..., 0])
        return np.stack(nodes, axis=1)


def reduced(
    misses: np.ndarray, gaps: np.ndarray, stiffness: np.ndarray, damping: np.ndarray
) -> Reduced:
    """Eliminates the nodes from the last to the first. Orthogonal transformations keep the digits
    that a stiff penalty would cost the normal equations.

    `misses` and `gaps` are weighted already, the gaps by `stiffness`. Each start's unknowns are
    held back by its `damping`.
    """
    starts, segments, count, columns = gaps.shape
    own, across = (np.concatenate([a[..., 1:], -a[..., :1]], axis=-1) for a in (misses, gaps))
    held = damping[:, None, None] * np.eye(columns - 1, columns)
    carried, links = np.zeros((starts, 0, columns)), list[np.ndarray]()
    following = np.broadcast_to(-np.diag(stiffness), (starts, count, count))
    for segment in reversed(range(segments)):
        here = np.concatenate([own[:, segment], held[:, : None if segment == 0 else count]], axis=1)
        if segment == segments - 1:
            carried = _triangle(here)[:, : columns - 1]
            continue
        rows = [
            np.insert(carried, [count] * count, 0, axis=2),
            np.concatenate([following, across[:, segment]], axis=2),
            np.pad(here, ((0, 0), (0, 0), (count, 0))),
        ]
        upper = _triangle(np.concatenate(rows, axis=1))
        links.append(upper[:, :count])
        carried = upper[:, count : count + columns - 1, count:]
    return Reduced(carried, links[::-1])


def _triangle(rows: np.ndarray) -> Any:
    return np.linalg.qr(rows, mode="r")
