"""Condensing: a step's least-squares problem, reduced to the first node and the parameters.

Each segment couples only its own node, the next one and the parameters. So a block QR factorisation
eliminates the other nodes in time that is linear in their number.
"""

from typing import Any, NamedTuple

import numpy as np


class ReducedProblem(NamedTuple):
    """Triangular rows [A b] of the least-squares problem A x = b, for each start.

    `first` is in the first node and the parameters alone. Each of `back_rows` gives a node from the
    one before it: its columns are that node, the one before, the parameters and b.
    """

    first: np.ndarray  # (start, row, n + free + 1)
    back_rows: list[np.ndarray]  # Each is (start, n, 2 n + free + 1).

    def nodes(self, solution: np.ndarray, n: int) -> np.ndarray:
        """The nodes' steps (start, segment, n), by back substitution from `first`'s solution."""
        nodes, params = [solution[:, :n]], solution[:, n:]
        for rows in self.back_rows:
            known = np.hstack([nodes[-1], params])
            rhs = rows[:, :, -1] - np.einsum("sij,sj->si", rows[:, :, n:-1], known)
            nodes.append(np.linalg.solve(rows[:, :, :n], rhs[..., None])[..., 0])
        return np.stack(nodes, axis=1)


def condense(
    residuals: np.ndarray, gaps: np.ndarray, penalty: np.ndarray, damping: np.ndarray
) -> ReducedProblem:
    """The Levenberg-Marquardt problem, with its nodes eliminated from the last to the first.

    `residuals` and `gaps` are as in `SegmentResiduals`, and weighted already: the gaps by `penalty`
    (n,). Each start's `damping` multiplies an identity below its Jacobian. Orthogonal
    transformations keep the digits that a large penalty would cost the normal equations.
    """
    starts, segments, n, columns = gaps.shape
    data_rows, gap_rows = (
        np.concatenate([a[..., 1:], -a[..., :1]], axis=-1) for a in (residuals, gaps)
    )
    damping_rows = damping[:, None, None] * np.eye(columns - 1, columns)
    carried, back_rows = np.zeros((starts, 0, columns)), list[np.ndarray]()
    by_next_node = np.broadcast_to(-np.diag(penalty), (starts, n, n))
    for segment in reversed(range(segments)):
        local = np.concatenate(
            [data_rows[:, segment], damping_rows[:, : None if segment == 0 else n]], axis=1
        )
        if segment == segments - 1:
            carried = _r_factor(local)[:, : columns - 1]
            continue
        rows = [
            np.insert(carried, [n] * n, 0, axis=2),
            np.concatenate([by_next_node, gap_rows[:, segment]], axis=2),
            np.pad(local, ((0, 0), (0, 0), (n, 0))),
        ]
        upper = _r_factor(np.concatenate(rows, axis=1))
        back_rows.append(upper[:, :n])
        carried = upper[:, n : n + columns - 1, n:]
    return ReducedProblem(carried, back_rows[::-1])


def _r_factor(rows: np.ndarray) -> Any:
    return np.linalg.qr(rows, mode="r")
