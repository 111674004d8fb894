"""The curves of equilibria that pass through a point, each as a first sample just beside it.

Starting beside the point means that it needs no treatment of its own, however singular it is: the
backward run finds it, like any other.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxchain._bifurcation.kinds import KINDS, critical_eigenvalues
from jaxchain._bifurcation.normal_forms import modes
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.symmetry import symmetric_branches
from jaxchain._numerics.arclength.curve import CurveSample, sample, unit
from jaxchain._numerics.generic import generic_numbers

from .curve import EquilibriumCurve

# If w df/dparams is below this, the equilibrium persists through its zero eigenvalue: it is no
# fold.
_PERSISTS = 1e-8
# Directions tried round a plane of null vectors. Each curve must attract at least one.
_PROBES = 12
# The cosine above which a curve is the one that the point was found on. Its tangent is taken beside
# the point, so they never agree exactly.
_SAME_AS_ARRIVAL = 0.99
# A face is tried if it has the critical eigenvalues to this accuracy. That is loose, since a double
# eigenvalue moves as the square root of an error, and the corrector rejects a wrong face.
_CRITICAL_RTOL = 1e-4
_SOLVES = 1e-6  # A greater scaled residual means that the point is not on this system's curve.
_NULL = 1e-8  # A scaled singular value that is zero, to the accuracy of a located point.
# Times the start's offset. A sample further off is on a curve that misses the point.
_MAX_DISTANCE = 3
_PARALLEL = 0.9999  # The cosine above which two tangents belong to one curve.
# Of its size. An invader that has not grown beyond this has not left the face.
_STILL_ABSENT = 3e-9
_STATIONARY = 1e-6  # A tangent with less than this in the state and the parameters goes nowhere.
_ROUNDING = 1e-13  # A scaled omega^2 or singular value that is nothing but rounding.
_SAME_PAIR = 1e-3  # Relative, in omega^2. Curves of different pairs may share a tangent.


class EquilibriumCurveStart(NamedTuple):
    """A curve of equilibria, and the first sample from which to continue it."""

    curve: EquilibriumCurve
    first: CurveSample

    @property
    def kind(self) -> str:
        return self.curve.kind

    def alignment(self, direction: np.ndarray) -> float:
        """The cosine of the angle to a line over the state and all the parameters."""
        curve, (n, box) = self.curve, (len(self.curve.size), self.curve.region.box)
        scale = curve.scale(self.first.u)[: curve.coordinates]
        other = np.concatenate([direction[:n], direction[n + box.columns]]) / scale
        own = self.first.tangent[: curve.coordinates] / scale
        return abs(float(unit(own) @ unit(other))) if other.any() and own.any() else 0.0


def start_along(
    region: Region, point: PointRecord, kind: str | None = None
) -> EquilibriumCurveStart | None:
    """The start of the curve of `kind`, or of points like this one; None if there is none.

    Of two that cross here, it is the one that the point was found on.
    """
    kind = kind or point.kind
    for found in _groups(region, point, [kind, "fold"][: 1 + (kind == "branch-point")], False):
        if found:
            direction = np.zeros(len(point.state) + len(point.params))
            direction[len(point.state) + region.box.columns[0]] = 1
            direction = point.arrival.direction if point.arrival else direction
            return max(found, key=lambda curve_start: curve_start.alignment(direction))
    return None


def starts_through(
    region: Region, point: PointRecord, *, copies: bool = True
) -> tuple[list[EquilibriumCurveStart], EquilibriumCurveStart | None]:
    """The starts of the curves that meet at a point, other than the one it was found on; and that
    one. Without `copies`, one branch stands for all its images under a symmetry."""
    kinds = ["equilibrium"] if len(region.box.names) == 1 else ["hopf", "fold", "branch-point"]
    symmetric = [*_symmetric_starts(region, point)] if len(region.box.names) == 1 else []
    found = [start for start, _ in symmetric]
    for group in _groups(region, point, kinds, True):
        found += [new for new in group if not any(_same(new, old) for old in found)]
    left_out = [start for start, is_copy in symmetric if is_copy and not copies]
    found = [start for start in found if all(start is not copy for copy in left_out)]
    if (arrival := point.arrival) is not None:
        alignment = [d.alignment(arrival.direction) * (d.kind == arrival.kind) for d in found]
        if max(alignment, default=0) > _SAME_AS_ARRIVAL:
            arrived_on = found.pop(int(np.argmax(alignment)))
            return found, arrived_on
    # With other parameters free than before, what tells is whether a species has invaded.
    return sorted(found, key=lambda d: (kinds.index(d.kind), d.curve.absent.sum())), None


def _symmetric_starts(
    region: Region, point: PointRecord
) -> Iterator[tuple[EquilibriumCurveStart, bool]]:
    """The starts that a symmetry gives where zero is a repeated eigenvalue, each with whether it is
    the image of an earlier one."""
    equations, state, params = region.equations, point.state, point.params
    other_params, everything = perturbed_params(region, params), np.ones(len(state), bool)

    def curve(equalities: np.ndarray | None) -> EquilibriumCurve:
        rows = np.zeros((0, len(state))) if equalities is None else equalities
        held = rows[np.count_nonzero(rows, axis=1) == 1].any(axis=0)
        [absent] = equations.invariant(held[None], state, other_params)
        return EquilibriumCurve(
            region,
            "equilibrium",
            state,
            params,
            (),
            absent=absent,
            block=everything,
            persists=False,
            equalities=equalities,
        )

    if len(vectors := curve(None).null_vectors(state, params)) < 2:
        return
    for branch in symmetric_branches(equations, state, other_params, vectors):
        own = curve(branch.equalities)
        own.origin = point
        starts = [EquilibriumCurveStart(own, first) for first in _first_samples(own, True)]
        # The symmetric branch itself lies in every such subspace, and has no critical part.
        critical = np.append(branch.amounts @ vectors, np.zeros(len(params)))
        if start := max(starts, key=lambda start: start.alignment(critical), default=None):
            yield start, branch.is_copy


def _groups(
    region: Region, point: PointRecord, kinds: list[str], switching: bool
) -> Iterator[list[EquilibriumCurveStart]]:
    """The starts that each defining system gives, for every system that could hold at the point."""
    equations, state, params = region.equations, point.state, point.params
    local = modes.linearised(equations, state, params)
    if not np.isfinite(local.jacobian).all():
        return
    other_params = perturbed_params(region, params)
    [absent] = equations.invariant((state == 0)[None], state, other_params)
    critical = critical_eigenvalues(point.kind, point.frequencies)
    blocks = modes.blocks(equations, state, other_params, local, absent, critical)
    for kind in kinds:
        for frequencies in _pairs(kind, point):
            wanted = critical_eigenvalues(kind, [omega for omega in frequencies if omega])
            wanted = np.zeros(2) if kind == "hopf" and frequencies == (0,) else wanted
            for block in blocks:
                inner = modes.restricted(local.jacobian, block)
                miss = modes.mismatch(np.linalg.eigvals(inner), wanted) if len(wanted) else 0
                if miss > _CRITICAL_RTOL * local.rates.max():
                    continue
                leaves_face = switching and (absent & block).any()
                for held in [absent, absent & ~block][: 1 + leaves_face]:
                    for persists in _persistence(kind):
                        curve = EquilibriumCurve(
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
                            EquilibriumCurveStart(curve, first)
                            for first in _first_samples(curve, switching)
                            if _is_regular(curve, first, absent & ~held)
                        ]


def perturbed_params(region: Region, params: np.ndarray) -> np.ndarray:
    """The parameters with the free ones moved a little into the box.

    A face counts as invariant only if it is so at other values of them too.
    """
    return region.box.moved(params, 1e-3)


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
    """The values of `persists` to try: whether the equilibrium survives its zero eigenvalue."""
    if KINDS[kind].zeros and KINDS[kind].codimension == 2:
        return True, False
    return (kind == "branch-point",)


def _first_samples(curve: EquilibriumCurve, may_cross: bool) -> list[CurveSample]:
    """One sample beside the point on each of the system's curves through it.

    Where curves cross, the system has two null directions or more. Stepping out all round them
    finds each curve, with no need of second derivatives.
    """
    scale = curve.scale(curve.start)
    residual, matrix = curve.correct.linearised(curve.start, scale)
    if not (np.isfinite(matrix).all() and abs(residual).max() < _SOLVES):
        return []
    found: list[CurveSample] = []
    for direction in (directions := _null_directions(matrix, may_cross)):
        if found and len(directions) == 2:  # They are the two sides of one curve.
            break
        first = sample(
            curve, curve.start + curve.start_offset * direction * scale, direction, scale, 30
        )
        if first is None or not (first.value[: curve.limits] > 0).all():
            continue
        is_near = (
            np.linalg.norm((first.u - curve.start) / scale) < _MAX_DISTANCE * curve.start_offset
        )
        if is_near and all(
            abs((first.tangent / scale) @ (old.tangent / scale)) < _PARALLEL for old in found
        ):
            found.append(first)
    return found


def _null_directions(matrix: np.ndarray, may_cross: bool) -> list[np.ndarray]:
    """Unit vectors all round a matrix's null space, or round a plane if curves `may_cross`."""
    size = matrix.shape[1]
    nullity = size - np.count_nonzero(np.linalg.svd(matrix, compute_uv=False) > _NULL)
    if nullity == 1 and not may_cross:
        # By least squares, since for singular vectors BLAS starts threads that keep spinning.
        rows = np.zeros((len(matrix) + 1, size + 1))
        rows[0], rows[1:, :size] = generic_numbers(size + 1), matrix
        upper = np.asarray(np.linalg.qr(rows, mode="r"))[:size]
        direction = unit(np.linalg.solve(upper[:, :size], upper[:, size]))
        return [direction, -direction]
    if nullity > 2:
        combinations = np.random.default_rng(0).standard_normal((4 * _PROBES, nullity))
    else:
        angles = 2 * np.pi * np.arange(_PROBES) / _PROBES
        combinations = np.column_stack([np.sin(angles), np.cos(angles)])
        combinations = combinations if may_cross or nullity == 2 else combinations[:: _PROBES // 2]
    return [*map(unit, combinations @ np.linalg.svd(matrix)[2][-combinations.shape[1] :])]


def _is_regular(curve: EquilibriumCurve, first: CurveSample, invaders: np.ndarray) -> bool:
    """Whether a sample lies on a regular curve of this system's own kind.

    A system also admits, singularly, the curves that another describes better.
    """
    state, params = curve.state_and_params(first.u)
    tiny = abs(state) < _STILL_ABSENT * curve.size
    if (tiny & invaders).any():  # One that others drive may only be of second order.
        [on_a_face] = curve.region.equations.invariant(tiny[None], state, params)
        if (on_a_face & invaders).any():
            return False
    scale = curve.scale(first.u)
    second = curve.correct(
        first.u + curve.start_offset * first.tangent, first.tangent / scale, scale
    )
    direction = (
        first.tangent if second is None else (second.probes[0] - first.u) / curve.start_offset
    )
    if abs(direction / scale)[: curve.coordinates].max() < _STATIONARY:
        return False  # Only an eigenvector turns, within a plane of them.
    if (first.value[curve.first_frequency_limit : curve.first_population_limit] < _ROUNDING).any():
        return False  # The pair stays at zero, as it can on a line of equilibria.
    _, matrix = curve.correct.linearised(first.u, scale)
    if np.linalg.svd(np.vstack([matrix, first.tangent / scale]), compute_uv=False)[-1] < _ROUNDING:
        return False
    if curve.kind != "fold":
        return True
    [null_vector] = curve.system.split(first.u).null_vectors
    n = len(null_vector)
    # At a fold the free parameters push the equilibrium along its null vector.
    return abs(null_vector @ matrix[:n, n : curve.coordinates]).max() > _PERSISTS


def _same(one: EquilibriumCurveStart, other: EquilibriumCurveStart) -> bool:
    """Whether two starts lead along one curve."""
    first, second = (d.curve.squared_frequencies(d.curve.start) for d in (one, other))
    return (
        one.kind == other.kind
        and np.allclose(first, second, rtol=_SAME_PAIR, atol=1e-12 * one.curve.pace**2)
        and one.alignment(other.curve.direction(other.first.tangent)) > _PARALLEL
    )
