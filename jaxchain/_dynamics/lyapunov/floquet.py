"""The monodromy matrices and Floquet multipliers of closed orbits, from whole turns.

A run gives the image of its first tangent vector, and so one column of the matrix. Its eigenvalues
lose the multipliers that are far below 1. Orthonormal vectors keep those, but settle only where the
multipliers differ in size. So each product of the leading multipliers is taken from whichever knows
it better. The product of all follows from the Jacobian's trace.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Ending, Member
from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import take

from .growth import Growth
from .subspace import independent, measured_vectors, with_fresh_vectors

ORTHOGONAL_ITERATIONS = 3
_WHOLE = np.ones(1)
_FLOATS_AT_ONCE = 2**20  # In the vectors of one run, which has a copy of a member for each column.
_LEAST_UNIT = 1e-150  # That of a component that is zero. Its square is still a number.
_TILT = 1e-16  # Below the rounding of a unit vector.
_RETURNED = 0.01  # The angle by which a subspace may turn in a period, and count as invariant.
_SAFETY = 4  # Where two multipliers nearly coincide, the vectors exaggerate their ratio.


class Turn(NamedTuple):
    """One period of each member, linearised."""

    # In `units`, with zeros for the components that are not independent. NaN if the run failed.
    monodromy: np.ndarray
    # A population's size at the start, and any other component's range. The solver's errors are
    # alike in these, however deep a dip the turn starts in.
    units: np.ndarray
    end: Ending  # Its `steps` are those of all the columns.
    low: np.ndarray
    high: np.ndarray
    accuracy: np.ndarray  # The relative error of a column: the tolerance, at each step.


class Logarithms(NamedTuple):
    """Those of the products (member, j) of the j + 1 largest multipliers' moduli."""

    values: np.ndarray
    errors: np.ndarray


def linearised_turn(sweep: Sweep, members: Member) -> Turn:
    """Runs each member for its `span`, once for each column of the monodromy matrix."""
    (count, dimension), live = members.tangent_scale.shape, independent(members)
    rows, columns = np.nonzero(live)
    monodromy, steps = np.zeros((count, dimension, dimension)), np.zeros(count)
    firsts, parts = np.searchsorted(rows, np.arange(count)), []
    for start in range(0, len(rows), most := max(_FLOATS_AT_ONCE // dimension**2, 1)):
        own, axes = rows[start : start + most], columns[start : start + most]
        monodromy[own, :, axes], end, low, high = _images(sweep, take(members, own), axes)
        np.add.at(steps, own, end.steps)
        kept = firsts[(firsts >= start) & (firsts < start + most)] - start
        parts.append(take((end, low, high), kept))
    end, low, high = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    state, scale = members.augmented[:, 0], members.tangent_scale
    units = np.where(members.relative > 0, abs(state), high - low + members.noise(state))
    units = np.maximum(units, _LEAST_UNIT * scale)
    monodromy *= (scale / units)[:, :, None] * (units / scale)[:, None]
    return Turn(monodromy, units, end._replace(steps=steps), low, high, members.rtol * end.steps)


def _images(
    sweep: Sweep, members: Member, axes: np.ndarray
) -> tuple[np.ndarray, Ending, np.ndarray, np.ndarray]:
    """What becomes of a unit vector along each member's axis; and the run's end and range."""
    live, every = independent(members), np.arange(len(axes))
    first = np.sum(~live, axis=1)  # Vectors that stand still come before it.
    ranks = 2 * live - (np.arange(live.shape[1]) == axes[:, None])
    frames = np.eye(live.shape[1])[np.argsort(ranks, axis=1, kind="stable")]
    # An axis can be invariant. If it also decays fast, it would hold back every stiff step.
    sizes = live * np.minimum(abs(members.augmented[:, 0]) / members.tangent_scale, 1)
    is_moving = np.arange(live.shape[1]) >= first[:, None]
    frames += _TILT * is_moving[:, :, None] * generic_numbers(*frames.shape[1:]) * sizes[:, None]
    frames[:, -1] = 0  # The place of the volume's logarithm.
    augmented = np.concatenate([members.augmented[:, :1], frames], axis=1)
    sums, end = sweep.integrate(Growth(), members._replace(augmented=augmented), _WHOLE)
    # A single independent component has no vector of its own: its growth is the volume's.
    direction = np.where(live.sum(axis=1, keepdims=True) > 1, end.augmented[every, 1 + first], live)
    images = direction * np.exp(sums.growth[every, 0, 0, first, None].astype(float))
    images[(end.status != Status.OK) | end.underflowed.any(axis=1)] = np.nan
    return images, end._replace(augmented=end.augmented[:, :1]), sums.low[:, 0], sums.high[:, 0]


def moduli(matrices: np.ndarray) -> np.ndarray:
    """The sizes of each matrix's eigenvalues, the largest first. NaN if it is not finite."""
    sizes, finite = np.full(matrices.shape[:2], np.nan), np.isfinite(matrices).all(axis=(1, 2))
    sizes[finite] = -np.sort(-abs(np.linalg.eigvals(matrices[finite])), axis=1)
    return sizes


def moduli_and_errors(matrices: np.ndarray, turn: Turn) -> tuple[np.ndarray, np.ndarray]:
    """`moduli`, and how far they move if each column is as wrong as those of `turn` may be."""
    dimension, sizes = matrices.shape[1], moduli(matrices)
    lengths = np.linalg.norm(turn.monodromy, axis=1, keepdims=True) * turn.accuracy[:, None, None]
    shakes = 2.5 * generic_numbers(2, dimension, dimension) - 1.5  # They have both signs.
    moved = [abs(moduli(matrices + shake * lengths) - sizes) for shake in shakes]
    return sizes, np.maximum(*moved)


def orthogonal_iteration(sweep: Sweep, members: Member) -> tuple[Logarithms, np.ndarray]:
    """The growth of volumes round closed orbits, whose `span` is their period, and the steps taken.

    A product is known once the span of its vectors comes back to itself.
    """
    count, dimension = members.tangent_scale.shape
    # Vectors that began within a face would stay there, and miss the order of the multipliers.
    generic = members._replace(augmented=np.ones((count, 1 + dimension, dimension)))
    vectors, growths, steps = with_fresh_vectors(generic).augmented[:, 1:], [], np.zeros(count)
    for _ in range(ORTHOGONAL_ITERATIONS):
        augmented = np.concatenate([members.augmented[:, :1], vectors], axis=1)
        sums, end = sweep.integrate(Growth(), members._replace(augmented=augmented), _WHOLE)
        growths.append(np.cumsum(sums.growth[:, 0, 0].astype(float), axis=1))
        steps, before, vectors = steps + end.steps, vectors, end.augmented[:, 1:].astype(float)

    turned = np.zeros((count, dimension))
    for size in range(1, dimension):
        old, new = before[:, :size], vectors[:, :size]
        turned[:, size - 1] = np.linalg.norm(new - new @ old.swapaxes(1, 2) @ old, axis=(1, 2))
    errors = abs(growths[-1] - growths[-2]) + np.where(turned < _RETURNED, turned, np.inf)
    # What is left is a geometric series, whose ratio is that of two neighbouring multipliers.
    ratios = np.exp(np.diff(growths[-1], 2, axis=1, prepend=0))
    errors[:, :-1] *= _SAFETY / np.maximum(1 - ratios, _RETURNED)
    errors[:, :-1] += np.cumsum(sums.doubt[:, 0, :-1], axis=1)
    # Vectors that stand still come first, and have no growth.
    order = np.argsort(~measured_vectors(generic), axis=1, kind="stable")
    return Logarithms(*(np.take_along_axis(x, order, 1) for x in (growths[-1], errors))), steps


def log_multipliers(
    sizes: np.ndarray, errors: np.ndarray, by_vectors: Logarithms
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the multipliers' moduli and their errors, from the eigenvalues' `sizes`
    and `errors` and from orthogonal iteration."""
    errors = np.where(2 * errors < sizes, 2 * errors / sizes, np.inf)
    by_eigenvalues = Logarithms(np.cumsum(np.log(sizes), axis=1), np.cumsum(errors, axis=1))
    sums, errors = np.where(by_vectors.errors < by_eigenvalues.errors, by_vectors, by_eigenvalues)
    # Where the two are further apart than their errors allow, neither is trusted.
    apart = abs(by_vectors.values - by_eigenvalues.values)
    errors += np.fmax(apart - by_vectors.errors - by_eigenvalues.errors, 0) * (errors > 0)
    errors[:, 1:] += errors[:, :-1].copy()
    return np.diff(sums, axis=1, prepend=0), errors
