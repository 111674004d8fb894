"""What must vanish at each kind of point, among the eigenvalues or multipliers at hand."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# For each kind: the pairs that must be on the imaginary axis, and the values that must be zero.
# Multipliers are first moved so that the same holds.
NEEDS = {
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
_DETOUR = 5  # A real pair has yet to become complex, and a complex one to become real.


class Conditions(NamedTuple):
    members: tuple[int, ...]
    rows: np.ndarray  # Each is a value, and then its gradient.
    gap: float  # How far the eigenvalues are from where they should be.
    frequencies: tuple[float, ...] = ()
    detour: float = 1.0

    def gap_after(self, change: np.ndarray) -> float:
        before, after = self.rows[:, 0], self.rows[:, 0] + self.rows[:, 1:] @ change
        return self.gap * float(abs(after).max() / abs(before).max()) if before.any() else 0.0

    def distance(self, tangents: np.ndarray) -> float:
        """The way to where the furthest of them vanishes, to first order."""
        lengths = np.linalg.norm(self.rows[:, 1:] @ tangents, axis=1)
        return float((abs(self.rows[:, 0]) / (lengths + 1e-300)).max())


@np.errstate(all="ignore")
def conditions_of(kind: str, spectrum: np.ndarray, tangents: np.ndarray) -> Conditions | None:
    """From rows of a value and its gradient, those that are soonest met along the `tangents`.

    Going by distance, and not by size, keeps a slow mode from hiding a fast one.
    """
    spectrum, is_real = spectrum.copy(), spectrum[:, 0].imag == 0
    spectrum[:, 0] += _SHIFTS.get(kind, 0)
    if kind == "torus":
        values = spectrum[:, :1]
        spectrum = np.hstack(
            [np.log(np.where(is_real[:, None], abs(values), values)), spectrum[:, 1:] / values]
        )
    pairs, zeros = NEEDS[kind]
    # What is always zero, as in a conservative model, marks no place.
    chosen, rounding = list[Conditions](), 1e-13 * abs(spectrum[:, 0]).max()
    for options in [_on_the_axis] * pairs + [_zero, _double_zero][zeros - 1 : zeros]:
        taken = {member for old in chosen for member in old.members}
        left = [
            (found.distance(tangents) * found.detour, found)
            for found in options(spectrum, is_real)
            if not taken & set(found.members)
            and np.isfinite(found.rows).all()
            and abs(found.rows[0]).max() > rounding
        ]
        if not left:
            return None
        chosen.append(min(left, key=lambda option: option[0])[1])
    chosen = chosen if zeros else chosen[::-1]  # The one to meet first goes last.
    gap = max(part.gap for part in chosen)
    return Conditions(
        sum((part.members for part in chosen), ()),
        np.vstack([part.rows for part in chosen]),
        -np.expm1(-gap) if kind == "torus" else gap,
        tuple(sorted((omega for part in chosen for omega in part.frequencies), reverse=True)),
    )


def _pairs(spectrum: np.ndarray, is_real: np.ndarray) -> Iterator[tuple[int, int]]:
    """Conjugates, and real neighbours, which could become conjugates."""
    values = spectrum[:, 0]
    for upper in np.flatnonzero(values.imag > 0):
        yield int(upper), int(abs(values - values[upper].conjugate()).argmin())
    yield from itertools.pairwise(sorted(np.flatnonzero(is_real), key=lambda k: values[k].real))


def _on_the_axis(spectrum: np.ndarray, is_real: np.ndarray) -> Iterator[Conditions]:
    for pair in _pairs(spectrum, is_real):
        (one, other), mean = spectrum[pair, 0], spectrum[pair, :].mean(axis=0).real[None]
        if one.imag:
            yield Conditions(pair, mean, abs(one.real), (float(one.imag),))
        elif one.real * other.real > 0:
            yield Conditions(pair, mean, max(abs(one), abs(other)), detour=_DETOUR)


def _zero(spectrum: np.ndarray, is_real: np.ndarray) -> Iterator[Conditions]:
    for one in np.flatnonzero(is_real).tolist():
        yield Conditions((one,), spectrum[one].real[None], abs(spectrum[one, 0]))
    for both in _double_zero(spectrum, is_real):
        if not is_real[both.members[0]]:
            yield both._replace(rows=both.rows[1:], detour=_DETOUR)


def _double_zero(spectrum: np.ndarray, is_real: np.ndarray) -> Iterator[Conditions]:
    """Their sum and their product stay smooth where the two collide."""
    for pair in _pairs(spectrum, is_real):
        one, other = spectrum[pair, :]
        product = np.append(one[0] * other[0], one[0] * other[1:] + other[0] * one[1:])
        rows = np.array([one + other, product]).real
        yield Conditions(pair, rows, max(abs(one[0]), abs(other[0])))
