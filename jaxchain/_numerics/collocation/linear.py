"""The linearised collocation equations, solved in time proportional to the number of intervals."""

from typing import NamedTuple

import numpy as np

from .mesh import DIFFERENTIATION, STAGES, Mesh

# From so many unknowns on, OpenBLAS starts threads, which crawl on a busy machine.
_MAX_DENSE = 100


class BoundaryConditions(NamedTuple):
    """Boundary and integral conditions: their values, and their derivatives with a row for each."""

    values: np.ndarray  # (row,)
    by_scalars: np.ndarray  # (row, scalar)
    by_profile: np.ndarray  # (row, point, component)

    @classmethod
    def zeros(cls, rows: int, scalars: int, profile: np.ndarray) -> "BoundaryConditions":
        shapes = (rows,), (rows, scalars), (rows, *profile.shape)
        return cls(*(np.zeros(shape, profile.dtype) for shape in shapes))

    def joined(self, other: "BoundaryConditions") -> "BoundaryConditions":
        return BoundaryConditions(*map(np.concatenate, zip(self, other, strict=True)))


class CondensedSystem:
    """The collocation equations of y' = jacobian y + forcing (scalars, 1), condensed as in AUTO.

    `jacobian` (point, n, n) and `forcing` (point, n, scalars + 1) are given at each Radau point.
    Each interval is solved on its own, in terms of y at its start and of (scalars, 1).
    """

    def __init__(self, mesh: Mesh, jacobian: np.ndarray, forcing: np.ndarray | None = None) -> None:
        count, size = len(mesh), jacobian.shape[-1]
        widths, stage = mesh.widths[:, None, None, None], np.arange(STAGES)
        shape, columns = (count, STAGES, size, -1), 0 if forcing is None else forcing.shape[-1]
        differentiation = DIFFERENTIATION[:, None, :, None] * np.eye(size)[:, None]
        matrix = np.empty((count, *differentiation.shape))
        matrix[:] = differentiation
        matrix[:, stage, :, stage] -= (widths * jacobian.reshape(shape)).swapaxes(0, 1)
        known = np.empty((count, STAGES, size, size + columns))
        known[..., :size] = differentiation.sum(axis=2)
        if forcing is not None:
            known[..., size:] = widths * forcing.reshape(shape)
        rows = STAGES * size
        self._size = size
        self._inner = np.linalg.solve(
            matrix.reshape(-1, rows, rows), known.reshape(count, rows, -1)
        )

    @property
    def transitions(self) -> np.ndarray:
        """The matrices that carry y across each interval."""
        return self._inner[:, -self._size :, : self._size]

    def solve(self, conditions: BoundaryConditions, tangent: bool = False) -> np.ndarray:
        """The scalars and the profile that make the conditions zero, as one row. With `tangent`,
        a second row solves the unforced equations with the last condition at 1."""
        inner, size = self._inner, self._size
        count, rows = len(inner), len(conditions.values)
        condensed = conditions.by_profile[:, 1:].reshape(rows, count, -1).swapaxes(0, 1) @ inner
        on_edges = np.zeros((count + 1, rows, size), condensed.dtype)
        on_edges[:-1] = condensed[..., :size]
        on_edges[0] += conditions.by_profile[:, 0]
        on_rest = np.column_stack([conditions.by_scalars, conditions.values])
        on_rest = on_rest + condensed[..., size:].sum(axis=0)

        links = np.empty((count, size, size + inner.shape[-1]))
        links[..., :size], links[..., 2 * size :] = self.transitions, inner[:, -size:, size:]
        links[..., size : 2 * size] = -np.eye(size)
        edges, rest = _cyclic_reduction(links, on_edges, on_rest, tangent)
        profile = inner[..., :size] @ edges[:-1] + inner[..., size:] @ rest
        return np.concatenate([rest[:-1], edges[0], profile.reshape(-1, rest.shape[1])]).T


def _cyclic_reduction(
    links: np.ndarray, on_edges: np.ndarray, on_rest: np.ndarray, tangent: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Solves for y at the mesh's edges (edge, n, column) and for (scalars, 1), by cyclic reduction.

    Each link is a block of equations in (left edge, right edge, scalars, 1), and the conditions
    have the coefficients `on_edges` and `on_rest`. Every other edge is eliminated by a QR
    factorisation, which stays stable whatever grows or decays along the chain.
    """
    count, size = links.shape[:2]
    if count * size + len(on_rest) < _MAX_DENSE or count == 1:
        return _dense(links, on_edges, on_rest, tangent)
    pairs = count // 2
    left = slice(size)
    right = slice(size, 2 * size)
    others = slice(2 * size, None)
    first, second = links[: 2 * pairs : 2], links[1::2]
    both = np.zeros((pairs, 2 * size, size + links.shape[2]))
    middle, outer = both[..., left], both[..., size:]
    middle[:, left], middle[:, right] = first[..., right], second[..., left]
    outer[:, left, left], outer[:, right, right] = first[..., left], second[..., right]
    outer[:, left, others], outer[:, right, others] = first[..., others], second[..., others]
    upper = np.asarray(np.linalg.qr(both, mode="r"))
    inside = -np.linalg.solve(upper[:, left, left], upper[:, left, size:])

    moved = on_edges[1 : 2 * pairs : 2] @ inside
    kept = np.union1d(np.arange(0, count, 2), count)
    on_kept = on_edges[kept]
    on_kept[:pairs] += moved[..., left]
    on_kept[1 : pairs + 1] += moved[..., right]
    fewer = np.concatenate([upper[:, right, size:], links[2 * pairs :]])
    found, rest = _cyclic_reduction(
        fewer, on_kept, on_rest + moved[..., others].sum(axis=0), tangent
    )

    edges = np.empty((count + 1, *found.shape[1:]), found.dtype)
    edges[kept] = found
    edges[1 : 2 * pairs : 2] = (
        inside[..., left] @ found[:pairs]
        + inside[..., right] @ found[1 : pairs + 1]
        + inside[..., others] @ rest
    )
    return edges, rest


def _dense(
    links: np.ndarray, on_edges: np.ndarray, on_rest: np.ndarray, tangent: bool
) -> tuple[np.ndarray, np.ndarray]:
    """What `_cyclic_reduction` returns, by one dense LU factorisation."""
    count, size = links.shape[:2]
    chained, unknown = count * size, (count + 1) * size
    matrix = np.zeros((chained + len(on_rest), unknown + on_rest.shape[1]), on_rest.dtype)
    rows = np.arange(chained).reshape(count, size, 1)
    matrix[rows, rows[:, :1] + np.arange(2 * size)] = links[..., : 2 * size]
    matrix[:chained, unknown:] = links[..., 2 * size :].reshape(chained, -1)
    matrix[chained:, :unknown] = on_edges.swapaxes(0, 1).reshape(len(on_rest), -1)
    matrix[chained:, unknown:] = on_rest
    known = np.zeros((len(matrix), 1 + tangent), matrix.dtype)
    known[:, 0], known[-1, 1:] = -matrix[:, -1], 1
    found = np.linalg.solve(matrix[:, :-1], known)
    rest = np.vstack([found[unknown:], np.eye(1, 1 + tangent)])
    return found[:unknown].reshape(count + 1, size, -1), rest
