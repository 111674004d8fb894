"""Where descents have ended, and the distinct points among those places."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxchain._backends.program import Progress
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._sensitivity.invariants import Face, nodes_of

from .descent import Descents
from .landscape import Landscape, Starts
from .starts import params_at

_THERE, _SAME = 1e-6, 1e-4  # Distances, in a box whose sides are 1.
_APART = 0.25  # Between the points that stand for a whole curve of them.


class Candidate(NamedTuple):
    params: np.ndarray
    states: np.ndarray  # An equilibrium, or a cycle's nodes, in rows.
    period: float  # 1 for an equilibrium.
    frequencies: tuple[float, ...]
    distance: float


def candidates(
    kind: str, region: Region, landscape: Landscape, first: Starts, found: Descents
) -> list[Candidate]:
    """One for each descent."""
    (u, shares), distances, rows = landscape.split(found.best), found.distance.copy(), []
    if kind == "cycle-fold" and len(ended := np.flatnonzero(distances < _THERE)):
        distances[ended[_branch_there(landscape, ended, found.best[ended])]] = np.inf
    for k, params in enumerate(params_at(region, shares)):
        face = Face(*(part[k] for part in first.face))
        is_cycle = KINDS[kind].family == "cycle"
        states, period = nodes_of(u[k], face) if is_cycle else (face.states(u[k])[None], 1.0)
        rows.append(Candidate(params, states, period, found.frequencies[k], distances[k]))
    return rows


def _branch_there(landscape: Landscape, starts: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A multiplier is also 1 where a doubled or an asymmetric cycle is born. A mesh's error turns
    that into a true fold, so continuation cannot tell from on top of it. But there the parameters
    do not push the cycle along its neutral direction."""
    by_unknowns, by_free = np.split(landscape(starts, places)[0][..., 1:], [landscape.count], -1)
    neutral = np.linalg.svd(by_unknowns)[0][..., -1:]
    pushes = np.linalg.norm((neutral * by_free).sum(axis=1), axis=1)
    return pushes < 1e-5 * np.linalg.norm(by_free, axis=(1, 2))


def judged(
    kind: str,
    region: Region,
    every: list[Candidate],
    verify: Callable[[Candidate], PointRecord | None],
    progress: Progress,
) -> tuple[list[PointRecord], list[int]]:
    """The points, of any kind, and each candidate's number among them, or -1."""
    points, reached, tried = list[PointRecord](), [-1] * len(every), list[int]()
    apart = _APART if len(region.box.names) > KINDS[kind].codimension else _SAME
    ended = sorted((c.distance, k) for k, c in enumerate(every) if c.distance < _THERE)
    fastest = max((omega for _, k in ended for omega in every[k].frequencies), default=0)
    for done, (_, k) in enumerate(ended):
        like = [j for j in tried if _alike(region, every[j], every[k], apart, fastest)]
        # On a curve, a point that fails may be special, and its neighbours may not.
        if like := [j for j in like if reached[j] >= 0] or like[1 + (apart == _APART) :]:
            reached[k] = reached[like[0]]
            continue
        if point := verify(every[k]):
            twins = [j for j, old in enumerate(points) if _are_one(region, old, point)]
            reached[k] = twins[0] if twins else len(points)
            points += [point] * (not twins)
        tried.append(k)
        progress((done + 1) / len(ended))
    return points, reached


def _alike(region: Region, one: Candidate, other: Candidate, apart: float, fastest: float) -> bool:
    """A cycle's nodes could be anywhere along it, so only its period and rough place count."""
    sizes = np.maximum(abs(one.states).max(axis=0), region.equations.size)
    spread = np.ptp(one.states, axis=0) + np.ptp(other.states, axis=0)
    shifts = abs(one.states.mean(axis=0) - other.states.mean(axis=0)) - spread / 8
    return bool(
        between(region, one.params, other.params) < apart
        and (shifts < 4 * apart * sizes).all()
        and abs(np.log(one.period / other.period)) < 2 * apart
        and len(one.frequencies) == len(other.frequencies)
        and np.allclose(one.frequencies, other.frequencies, rtol=0, atol=2 * apart * fastest)
    )


def _are_one(region: Region, one: PointRecord, other: PointRecord) -> bool:
    size = np.maximum(abs(one.greatest), region.equations.size)
    extremes = [np.array([point.least, point.greatest]) / size for point in (one, other)]
    return (
        one.kind == other.kind
        and between(region, one.params, other.params) < _THERE
        and np.allclose(extremes[0], extremes[1], rtol=0, atol=_SAME)
        and np.allclose(one.frequencies, other.frequencies, rtol=_SAME)
    )


def between(region: Region, one: np.ndarray, other: np.ndarray) -> float:
    box = region.box
    return float(abs(box.fractions(one[box.columns]) - box.fractions(other[box.columns])).max())
