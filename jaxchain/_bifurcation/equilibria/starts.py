"""The curves that pass through a point, each as a first sample just beside it.

Starting beside the point means that it needs no treatment of its own, however singular it is:
the walk back finds it, like any other.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxchain._bifurcation.kinds import KINDS, critical_eigenvalues
from jaxchain._bifurcation.normal_forms import modes
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._model.derivatives import linearise
from jaxchain._numerics.arclength.curve import Sample, sample, unit
from jaxchain._numerics.arclength.walk import NUDGE
from jaxchain._numerics.generic import generic_numbers

from .locus import Locus

_PERSISTS = 1e-8
_PROBES = 12


class Departure(NamedTuple):
    locus: Locus
    first: Sample

    @property
    def kind(self) -> str:
        return self.locus.kind

    def likeness(self, direction: np.ndarray) -> float:
        """The cosine of the angle to a line over the state and all the parameters."""
        locus, (n, box) = self.locus, (len(self.locus.size), self.locus.region.box)
        scale = locus.scale(self.first.u)[: locus.coordinates]
        other = np.concatenate([direction[:n], direction[n + box.columns]]) / scale
        own = self.first.tangent[: locus.coordinates] / scale
        return abs(float(unit(own) @ unit(other))) if other.any() and own.any() else 0.0


def start_along(region: Region, point: PointRecord, kind: str | None = None) -> Departure | None:
    """The curve of `kind`, or of points like this one. Of two that cross here, the one it was
    found on."""
    kind = kind or point.kind
    for found in _groups(region, point, [kind, "fold"][: 1 + (kind == "branch-point")], False):
        if found:
            heading = np.zeros(len(point.state) + len(point.params))
            heading[len(point.state) + region.box.columns[0]] = 1
            heading = point.arrival.direction if point.arrival else heading
            return max(found, key=lambda departure: departure.likeness(heading))
    return None


def through(region: Region, point: PointRecord) -> tuple[list[Departure], Departure | None]:
    """The curves that meet at a point, other than the one it was found on; and that one."""
    kinds = ["equilibrium"] if len(region.box.names) == 1 else ["hopf", "fold", "branch-point"]
    found: list[Departure] = []
    for group in _groups(region, point, kinds, True):
        found += [new for new in group if not any(_same(new, old) for old in found)]
    if (arrival := point.arrival) is not None:
        likeness = [d.likeness(arrival.direction) * (d.kind == arrival.kind) for d in found]
        if max(likeness, default=0) > 0.99:
            came_by = found.pop(int(np.argmax(likeness)))
            return found, came_by
    # With other parameters free than before, what tells is whether a species has invaded.
    return sorted(found, key=lambda d: (kinds.index(d.kind), d.locus.absent.sum())), None


def _groups(
    region: Region, point: PointRecord, kinds: list[str], switching: bool
) -> Iterator[list[Departure]]:
    """What each defining system that could hold at the point gives."""
    equations, state, params = region.equations, point.state, point.params
    _, [jacobian] = linearise(equations.field, state[None], params[None])
    if not np.isfinite(jacobian).all():
        return
    elsewhere = moved_within(region, params)
    [absent] = equations.invariant((state == 0)[None], state, elsewhere)
    critical = critical_eigenvalues(point.kind, point.frequencies)
    blocks = modes.blocks(equations, state, elsewhere, jacobian, absent, critical)
    for kind in kinds:
        for frequencies in _pairs(kind, point):
            wanted = critical_eigenvalues(kind, [omega for omega in frequencies if omega])
            wanted = np.zeros(2) if kind == "hopf" and frequencies == (0,) else wanted
            for block in blocks:
                miss = modes.mismatch(np.linalg.eigvals(modes.restricted(jacobian, block)), wanted)
                if miss > 1e-4 * abs(jacobian).max() + 1e-5:
                    continue
                leaves_face = switching and (absent & block).any()
                for held in [absent, ~block][: 1 + leaves_face]:
                    for persists in _persistence(kind):
                        locus = Locus(
                            region,
                            kind,
                            state,
                            params,
                            frequencies,
                            absent=held,
                            block=block,
                            persists=persists,
                        )
                        yield [
                            Departure(locus, first)
                            for first in _first_samples(locus, switching)
                            if _is_what_it_claims(locus, first, absent & ~held)
                        ]


def moved_within(region: Region, params: np.ndarray) -> np.ndarray:
    """Other values of the free parameters: a face must be invariant for all of them."""
    box, moved = region.box, params.copy()
    inward = np.where(params[box.columns] - box.low < box.high - params[box.columns], 1, -1)
    moved[box.columns] += 1e-3 * box.width * inward * generic_numbers(len(box.names))
    return moved


def _pairs(kind: str, point: PointRecord) -> list[tuple[float, ...]]:
    """The frequencies of the pairs that a curve of this kind could keep on the axis."""
    if kind == "bogdanov-takens" or (kind, point.kind) == ("hopf", "bogdanov-takens"):
        return [(0.0,)]
    if kind == "hopf":
        return [(omega,) for omega in point.frequencies]
    if KINDS[kind].codimension == 2:
        return [point.frequencies]
    return [()] if KINDS[kind].zeros <= KINDS[point.kind].zeros else []


def _persistence(kind: str) -> tuple[bool, ...]:
    if KINDS[kind].zeros and KINDS[kind].codimension == 2:
        return True, False
    return (kind == "branch-point",)


def _first_samples(locus: Locus, may_cross: bool) -> list[Sample]:
    """Where curves cross, the system has two null directions or more. Stepping out all round
    them finds each curve, with no need of second derivatives."""
    scale = locus.scale(locus.start)
    residual, matrix = locus.correct.linearised(locus.start, scale)
    if not (np.isfinite(matrix).all() and abs(residual).max() < 1e-6):
        return []
    _, values, directions = np.linalg.svd(matrix)
    nullity = len(scale) - np.count_nonzero(values > 1e-8)
    if nullity > 2:
        mixes = np.random.default_rng(0).standard_normal((4 * _PROBES, nullity))
    else:
        angles = 2 * np.pi * np.arange(_PROBES) / _PROBES
        mixes = np.column_stack([np.sin(angles), np.cos(angles)])
        mixes = mixes if may_cross or nullity == 2 else mixes[:: _PROBES // 2]

    found: list[Sample] = []
    for heading in map(unit, mixes @ directions[-mixes.shape[1] :]):
        first = sample(locus, locus.start + NUDGE * heading * scale, heading, scale, 30)
        if first is None or not (first.value[: locus.limits] > 0).all():
            continue
        is_near = np.linalg.norm((first.u - locus.start) / scale) < 3 * NUDGE
        if is_near and all(
            abs((first.tangent / scale) @ (old.tangent / scale)) < 0.9999 for old in found
        ):
            found.append(first)
    return found


def _is_what_it_claims(locus: Locus, first: Sample, invaders: np.ndarray) -> bool:
    """A system also admits, singularly, the curves that another describes better."""
    state, params = locus.place(first.u)
    tiny = abs(state) < 3e-9 * locus.size
    if (tiny & invaders).any():  # One that others drive may only be of second order.
        [on_a_face] = locus.region.equations.invariant(tiny[None], state, params)
        if (on_a_face & invaders).any():
            return False
    scale = locus.scale(first.u)
    second = locus.correct(first.u + NUDGE * first.tangent, first.tangent / scale, scale)
    heading = first.tangent if second is None else (second.probes[0] - first.u) / NUDGE
    if abs(heading / scale)[: locus.coordinates].max() < 1e-6:
        return False  # Only an eigenvector turns, within a plane of them.
    if (first.value[locus.first_frequency_limit : locus.first_population_limit] < 1e-13).any():
        return False  # The pair stays at zero, as it can on a line of equilibria.
    _, matrix = locus.correct.linearised(first.u, scale)
    if np.linalg.svd(np.vstack([matrix, first.tangent / scale]), compute_uv=False)[-1] < 1e-13:
        return False
    if locus.kind != "fold":
        return True
    [null_vector] = locus.system.split(first.u).null_vectors
    n = len(null_vector)
    # At a fold the free parameters push the equilibrium along its null vector.
    return abs(null_vector @ matrix[:n, n : locus.coordinates]).max() > _PERSISTS


def _same(one: Departure, other: Departure) -> bool:
    first, second = (d.locus.squared_frequencies(d.locus.start) for d in (one, other))
    return (
        one.kind == other.kind
        and np.allclose(first, second, rtol=1e-3, atol=1e-12)
        and one.likeness(other.locus.direction(other.first.tangent)) > 0.9999
    )
