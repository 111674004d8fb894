"""Bifurcation conditions: functions of the critical eigenvalues that vanish at each kind of point.

A `spectrum` is (eigenvalue, 1 + variable): each eigenvalue or multiplier, and then its gradient.
`tangents` (variable, variable) projects onto the directions in which the constraints stay met.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# For each kind: the pairs that must be on the imaginary axis, and the values that must be zero.
# Multipliers are first shifted, or for a torus put in logarithms, so that the same holds.
CRITICAL_COUNTS = {
    "hopf": (1, 0),
    "fold": (0, 1),
    "branch-point": (0, 1),
    "double-hopf": (2, 0),
    "zero-hopf": (1, 1),
    "bogdanov-takens": (0, 2),
    "period-doubling": (0, 1),
    "cycle-fold": (0, 1),
    "torus": (1, 0),
}
_SHIFTS = {"period-doubling": 1, "cycle-fold": -1}
# On the distance of a pair that must first collide: a real one to become complex, or a complex one
# to become real. A pair that is of the right type already is the likelier way.
_COLLISION_PENALTY = 5
# Of the largest eigenvalue. What is always zero, as in a conservative model, marks no place.
_ROUNDING = 1e-13


class BifurcationConditions(NamedTuple):
    """The linearised conditions on one choice of critical eigenvalues."""

    indices: tuple[int, ...]  # Of those eigenvalues, in the spectrum.
    rows: np.ndarray  # (condition, 1 + variable): a value, and then its gradient.
    gap: float  # How far the eigenvalues are from where they should be.
    frequencies: tuple[float, ...] = ()
    penalty: float = 1.0

    def gap_after(self, change: np.ndarray) -> float:
        """The `gap` after a small change of the iterate, to first order."""
        before, after = self.rows[:, 0], self.rows[:, 0] + self.rows[:, 1:] @ change
        return self.gap * float(abs(after).max() / abs(before).max()) if before.any() else 0.0

    def distance(self, tangents: np.ndarray) -> float:
        """The distance to where the furthest of the conditions vanishes, to first order."""
        lengths = np.linalg.norm(self.rows[:, 1:] @ tangents, axis=1)
        return float((abs(self.rows[:, 0]) / (lengths + 1e-300)).max())


@np.errstate(all="ignore")
def conditions_of(
    kind: str, spectrum: np.ndarray, tangents: np.ndarray
) -> BifurcationConditions | None:
    """The conditions of this kind that are soonest met along the `tangents`; None if none apply.

    Going by distance, and not by size, keeps a slow mode from hiding a fast one.
    """
    spectrum, is_real = spectrum.copy(), spectrum[:, 0].imag == 0
    spectrum[:, 0] += _SHIFTS.get(kind, 0)
    if kind == "torus":
        values = spectrum[:, :1]
        spectrum = np.hstack(
            [np.log(np.where(is_real[:, None], abs(values), values)), spectrum[:, 1:] / values]
        )
    pairs, zeros = CRITICAL_COUNTS[kind]
    chosen, rounding = list[BifurcationConditions](), _ROUNDING * abs(spectrum[:, 0]).max()
    for alternatives in [_imaginary_pair] * pairs + [_zero, _double_zero][zeros - 1 : zeros]:
        taken = {index for old in chosen for index in old.indices}
        eligible = [
            (found.distance(tangents) * found.penalty, found)
            for found in alternatives(spectrum, is_real)
            if not taken & set(found.indices)
            and np.isfinite(found.rows).all()
            and abs(found.rows[0]).max() > rounding
        ]
        if not eligible:
            return None
        chosen.append(min(eligible, key=lambda option: option[0])[1])
    chosen = chosen if zeros else chosen[::-1]  # The one to meet first goes last.
    gap = max(part.gap for part in chosen)
    return BifurcationConditions(
        sum((part.indices for part in chosen), ()),
        np.vstack([part.rows for part in chosen]),
        -np.expm1(-gap) if kind == "torus" else gap,
        tuple(sorted((omega for part in chosen for omega in part.frequencies), reverse=True)),
    )


def _pairs(spectrum: np.ndarray, is_real: np.ndarray) -> Iterator[tuple[int, int]]:
    """The indices of conjugate pairs, and of real neighbours, which could become conjugates."""
    values = spectrum[:, 0]
    for upper in np.flatnonzero(values.imag > 0):
        yield int(upper), int(abs(values - values[upper].conjugate()).argmin())
    yield from itertools.pairwise(sorted(np.flatnonzero(is_real), key=lambda k: values[k].real))


def _imaginary_pair(spectrum: np.ndarray, is_real: np.ndarray) -> Iterator[BifurcationConditions]:
    """For each pair that could become imaginary, the Hopf condition: its mean is zero.

    A real pair of opposite signs is left out, since a zero mean makes that a neutral saddle.
    """
    for pair in _pairs(spectrum, is_real):
        (one, other), mean = spectrum[pair, 0], spectrum[pair, :].mean(axis=0).real[None]
        if one.imag:
            yield BifurcationConditions(pair, mean, abs(one.real), (float(one.imag),))
        elif one.real * other.real > 0:
            yield BifurcationConditions(
                pair, mean, max(abs(one), abs(other)), penalty=_COLLISION_PENALTY
            )


def _zero(spectrum: np.ndarray, is_real: np.ndarray) -> Iterator[BifurcationConditions]:
    """The conditions for one zero eigenvalue: each real one, and each complex pair's product."""
    for one in np.flatnonzero(is_real).tolist():
        yield BifurcationConditions((one,), spectrum[one].real[None], abs(spectrum[one, 0]))
    for both in _double_zero(spectrum, is_real):
        if not is_real[both.indices[0]]:
            yield both._replace(rows=both.rows[1:], penalty=_COLLISION_PENALTY)


def _double_zero(spectrum: np.ndarray, is_real: np.ndarray) -> Iterator[BifurcationConditions]:
    """For each pair, the Bogdanov-Takens conditions: its sum and its product are zero.

    Unlike the eigenvalues themselves, these stay smooth where the two collide.
    """
    for pair in _pairs(spectrum, is_real):
        one, other = spectrum[pair, :]
        product = np.append(one[0] * other[0], one[0] * other[1:] + other[0] * one[1:])
        rows = np.array([one + other, product]).real
        yield BifurcationConditions(pair, rows, max(abs(one[0]), abs(other[0])))
