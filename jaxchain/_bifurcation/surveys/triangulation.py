"""Triangles between the curves of neighbouring slices."""

from collections.abc import Sequence

import numpy as np

_FARTHEST = 0.35  # In units of the box: curves further apart belong to different surfaces.
# A curve whose surface ends between the slices must not be joined to another surface's curve, which
# has a much nearer partner of its own.
_GAP_RATIO, _GAP_SLACK = 3, 0.02


def triangulated_pairs(
    first: Sequence[np.ndarray], second: Sequence[np.ndarray]
) -> list[tuple[int, int, np.ndarray]]:
    """The pairs (i, j, triangles) of curves from two slices that lie on one surface.

    The triangles' corners count through the first curve's points and then the second's. A curve is
    an array of points, with whatever further coordinates tell surfaces apart.
    """
    if not first or not second:
        return []
    distances = [[np.linalg.norm(a[:, None] - b, axis=2) for b in second] for a in first]
    # The shorter of the two may run beside only a part of the other.
    gaps = np.array(
        [
            [min(np.median(d.min(axis=0)), np.median(d.min(axis=1))) for d in row]
            for row in distances
        ]
    )
    partners = {
        *enumerate(gaps.argmin(axis=1)),
        *((i, j) for j, i in enumerate(gaps.argmin(axis=0))),
    }
    least = np.minimum.outer(gaps.min(axis=1), gaps.min(axis=0))
    return [
        (i, int(j), _strip(distances[i][j]))
        for i, j in sorted(partners)
        if gaps[i, j] < min(_FARTHEST, _GAP_RATIO * least[i, j] + _GAP_SLACK)
    ]


def _strip(distances: np.ndarray) -> np.ndarray:
    """Triangles (triangle, 3) between two curves, from the distances between their points.

    It moves along both, advancing whichever keeps the edge between them shorter.
    """
    count, others = distances.shape
    triangles = []
    start = np.unravel_index(distances.argmin(), distances.shape)
    trend = np.polyfit(np.arange(count), distances.argmin(axis=1), 1)[0] if count > 1 else 1
    for forward in (1, -1):
        (i, j), beside = map(int, start), forward * (1 if trend >= 0 else -1)
        while True:
            moves = [
                (a, b)
                for a, b in ((i + forward, j), (i, j + beside))
                if 0 <= a < count and 0 <= b < others
            ]
            a, b = min(moves, key=lambda move: distances[move], default=(i, j))
            if not moves or distances[a, b] > _FARTHEST:
                break
            triangles.append((i, count + j, a if a != i else count + b))
            i, j = a, b
    return np.array(triangles, int).reshape(-1, 3)
