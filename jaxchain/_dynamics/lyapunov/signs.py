"""Which exponents are known to be positive, zero or negative.

Every threshold is a pure number: an exponent times the time measured (its e-foldings), or an
exponent over its error. None depends on a model's units.
"""

from typing import NamedTuple

import numpy as np

from .rounds import Round
from .subspace import independent, measured_vectors

# In e-foldings over the round.
ZERO = 0.5  # Within this, error included, an exponent counts as zero.
_ZERO_IF_CONSERVATIVE = 5.0  # There neighbouring orbits part linearly in time, which adds log(t).
_CONSERVATIVE = 4  # Times ZERO, for the sum of all exponents: volume is kept.
_NEGATIVE = 1  # With less contraction, a direction cannot be told from a neutral one.
CHAOTIC = 8.0  # The separation that chaos must show: more than shear or a passing saddle gives.

# In errors, each the half-width of a 95% interval. A map has thousands of cells, and a bare 95%
# would mislabel some of them by chance.
_ERRORS_TO_BE_POSITIVE, _ERRORS_NEAR_ZERO, _ERRORS_COMPATIBLE_WITH_ZERO = 1.5, 2, 3


class Signs(NamedTuple):
    """What each exponent (member, vector) is known to be. It may be none of these."""

    positive: np.ndarray
    zero: np.ndarray
    negative: np.ndarray
    compatible_with_zero: np.ndarray
    keeps_volume: np.ndarray  # (member,)


def signs_of(round_: Round, counted: np.ndarray) -> Signs:
    """The signs of the exponents that are `counted`, a mask (member, vector)."""
    time = round_.time[:, None]
    e_foldings, error = round_.averages.exponents * time, round_.averages.errors * time
    bias = round_.averages.bias * round_.time
    keeps_volume = is_full_spectrum(round_) & (
        abs(np.sum(e_foldings, axis=1, where=counted)) <= _CONSERVATIVE * (ZERO + bias)
    )
    near_zero = abs(e_foldings) <= _ERRORS_NEAR_ZERO * error
    is_precise = (
        abs(e_foldings) + error
        <= (np.where(keeps_volume, _ZERO_IF_CONSERVATIVE, ZERO) + 2 * bias)[:, None]
    )
    return Signs(
        positive=counted & (e_foldings > _ERRORS_TO_BE_POSITIVE * error) & (e_foldings > CHAOTIC),
        zero=counted & near_zero & is_precise,
        negative=counted & ~near_zero & (e_foldings + error < -_NEGATIVE),
        compatible_with_zero=counted & (abs(e_foldings) <= _ERRORS_COMPATIBLE_WITH_ZERO * error),
        keeps_volume=keeps_volume,
    )


def is_full_spectrum(round_: Round) -> np.ndarray:
    """Whether there is a tangent vector for each independent component."""
    return round_.averages.exponents.shape[1] >= independent(round_.start).sum(axis=1)


def within_face(round_: Round) -> np.ndarray:
    """The tangent vectors that belong to the motion, and not to invasion by an absent species."""
    measured = measured_vectors(round_.start)
    absent = (round_.state == 0) & (round_.start.augmented[:, 0] == 0) & round_.frozen
    absent &= independent(round_.start)
    if not absent.any():
        return measured
    inside = np.arange(measured.shape[1]) < measured.shape[1] - absent.sum(axis=1, keepdims=True)
    strays = (round_.end.augmented[:, 1:] != 0) & inside[:, :, None] & absent[:, None, :]
    is_mixed = strays.any(axis=(1, 2)) | ~is_full_spectrum(round_)
    return measured & (inside | is_mixed[:, None])
