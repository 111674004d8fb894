"""Where descents have ended, and the distinct points among those ends."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxchain._backends.program import Progress
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.orbits.extents import units_along
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._sensitivity.invariants import nodes_of
from jaxchain._util.pytrees import take

from .descent import DescentResults
from .problem import DescentProblem, DescentStarts
from .starts import params_at

# Distances are in a box whose sides are 1.
# A descent that ends further from a bifurcation found only a near miss, not worth a continuation.
_ARRIVED = 1e-6
_SAME_CANDIDATE = 1e-4  # Well above `_ARRIVED`, so that one point is not verified again and again.
_SPACING = 0.25  # Between the points that stand for a whole curve of them, so that they are few.
# Verified points are one if their parameters agree to the first, and their extremes and frequencies
# to the second. A cycle's extremes are the less exact, since they depend on its mesh.
_SAME_PARAMS, _SAME_ORBIT = 1e-6, 1e-4
# Of |dF/dp|. At a branch point the transversality is zero, but for the error of the descent's end.
_MIN_TRANSVERSALITY = 1e-5


class Candidate(NamedTuple):
    """The best iterate of one descent, in the model's own units."""

    params: np.ndarray
    states: np.ndarray  # An equilibrium, or a cycle's nodes, in rows.
    period: float  # 1 for an equilibrium.
    frequencies: tuple[float, ...]
    distance: float  # To the bifurcation, to first order.


def candidates(
    kind: str, region: Region, problem: DescentProblem, starts: DescentStarts, found: DescentResults
) -> list[Candidate]:
    """The candidate of each descent. One that cannot be of this kind is infinitely distant."""
    (u, fractions), distances, rows = problem.split(found.best), found.distance.copy(), []
    if kind == "cycle-fold" and len(arrived := np.flatnonzero(distances < _ARRIVED)):
        distances[arrived[_is_branch_point(problem, arrived, found.best[arrived])]] = np.inf
    for k, params in enumerate(params_at(region, fractions)):
        face = take(starts.face, k)
        is_cycle = KINDS[kind].family == "cycle"
        states, period = nodes_of(u[k], face) if is_cycle else (face.states(u[k])[None], 1.0)
        rows.append(Candidate(params, states, period, found.frequencies[k], distances[k]))
    return rows


def _is_branch_point(
    problem: DescentProblem, starts: np.ndarray, iterates: np.ndarray
) -> np.ndarray:
    """For each iterate with a multiplier of 1, whether it is a branch point and not a fold.

    A multiplier is also 1 where a doubled or an asymmetric cycle is born. A mesh's error turns that
    into a true fold, so continuation cannot tell from on top of it. But a fold's transversality
    condition fails there: w . dF/dp = 0, where w is the left null vector of dF/du.
    """
    jacobians = problem.linearise(starts, iterates)[0][..., 1:]
    by_unknowns, by_free = np.split(jacobians, [problem.n_unknowns], -1)
    left_null = np.linalg.svd(by_unknowns)[0][..., -1:]
    transversality = np.linalg.norm((left_null * by_free).sum(axis=1), axis=1)
    return transversality < _MIN_TRANSVERSALITY * np.linalg.norm(by_free, axis=(1, 2))


def distinct_points(
    kind: str,
    region: Region,
    ends: list[Candidate],
    verify: Callable[[Candidate], PointRecord | None],
    progress: Progress,
) -> tuple[list[PointRecord], list[int]]:
    """The distinct verified points, of any kind, and each candidate's number among them, or -1.

    The nearest candidates go first. One that is similar to a verified one is not verified again,
    and nor is one that is similar to several that failed.
    """
    points, reached, tried = list[PointRecord](), [-1] * len(ends), list[int]()
    tolerance = _SPACING if len(region.box.names) > KINDS[kind].codimension else _SAME_CANDIDATE
    arrived = sorted((c.distance, k) for k, c in enumerate(ends) if c.distance < _ARRIVED)
    max_frequency = max((omega for _, k in arrived for omega in ends[k].frequencies), default=0)
    for done, (_, k) in enumerate(arrived):
        similar = [
            j for j in tried if _are_similar(region, ends[j], ends[k], tolerance, max_frequency)
        ]
        # On a curve, a point that fails may be special, and its neighbours may not.
        allowed_failures = 2 if tolerance == _SPACING else 1
        if similar := [j for j in similar if reached[j] >= 0] or similar[allowed_failures:]:
            reached[k] = reached[similar[0]]
            continue
        if point := verify(ends[k]):
            same = [j for j, old in enumerate(points) if _is_same_point(region, old, point)]
            reached[k] = same[0] if same else len(points)
            points += [point] * (not same)
        tried.append(k)
        progress((done + 1) / len(arrived))
    return points, reached


def _are_similar(
    region: Region, one: Candidate, other: Candidate, tolerance: float, max_frequency: float
) -> bool:
    """Whether two candidates agree in parameters, state, period and frequencies.

    `tolerance` is on the parameters. The rest may differ by a few times as much, since they move
    with those. A cycle's nodes could be anywhere along it, so only their mean counts, and roughly.
    """
    sizes = _sizes(region, one.states)
    spread = np.ptp(one.states, axis=0) + np.ptp(other.states, axis=0)
    shifts = abs(one.states.mean(axis=0) - other.states.mean(axis=0)) - spread / 8
    return bool(
        box_distance(region, one.params, other.params) < tolerance
        and (shifts < 4 * tolerance * sizes).all()
        and abs(np.log(one.period / other.period)) < 2 * tolerance
        and len(one.frequencies) == len(other.frequencies)
        and np.allclose(
            one.frequencies, other.frequencies, rtol=0, atol=2 * tolerance * max_frequency
        )
    )


def _is_same_point(region: Region, one: PointRecord, other: PointRecord) -> bool:
    """Whether two verified points agree in kind, parameters, extremes and frequencies."""
    size = _sizes(region, one.greatest[None])
    extremes = [np.array([point.least, point.greatest]) / size for point in (one, other)]
    return (
        one.kind == other.kind
        and box_distance(region, one.params, other.params) < _SAME_PARAMS
        and np.allclose(extremes[0], extremes[1], rtol=0, atol=_SAME_ORBIT)
        and np.allclose(one.frequencies, other.frequencies, rtol=_SAME_ORBIT, atol=0)
    )


def _sizes(region: Region, states: np.ndarray) -> np.ndarray:
    """The change in each component that counts as large at these states; none for a counter, or
    for an angle, which is the same a turn later."""
    equations = region.equations
    return np.where(
        equations.conserved.counters | equations.angles, np.inf, units_along(equations, states)
    )


def box_distance(region: Region, one: np.ndarray, other: np.ndarray) -> float:
    """The greatest difference between two parameter vectors, as a fraction of a range."""
    box = region.box
    return float(abs(box.fractions(one[box.columns]) - box.fractions(other[box.columns])).max())
