"""What is reported of a round. Every result passes through here, so that its parts agree.

- An unforced steady state has its eigenvalues for exponents.
- A cycle that shooting has closed has its Floquet exponents.
- A torus has a zero exponent for each frequency that the forcing cannot give it.
- An exponent has converged only if its error is small beside it, or, if it is zero, beside the
  motion's other rates.
- Totals, counters and clocks have exponents of exactly zero, and add nothing to the dimension.
"""

from typing import NamedTuple

import numpy as np

from jaxchain._dynamics.roles import Roles
from jaxchain._integrate.member import Member
from jaxchain._util.flags import Regime

from .averaging import kaplan_yorke
from .closing import Cycles
from .rest import Rest
from .rounds import Round
from .signs import ZERO, is_full_spectrum, signs_of, within_face
from .subspace import independent, measured_vectors

_CONVERGED = 0.2  # The relative error below which an exponent is known.
_FREQUENCIES = {Regime.TORUS2: 2, Regime.TORUS3: 3}


class Spectrum(NamedTuple):
    """A result's variables of these names. Exponents are (member, order), the largest first."""

    exponents: np.ndarray
    exponents_error: np.ndarray
    kaplan_yorke: np.ndarray
    converged: np.ndarray


def spectrum_of(round_: Round, rest: Rest, roles: Roles) -> Spectrum:
    exponents, errors, *_ = round_.averages
    count, measured = exponents.shape[1], measured_vectors(round_.start)
    own = _in_order(np.where(within_face(round_), exponents, np.nan), errors)
    dimension = np.where(rest.steady, 0, kaplan_yorke(*own, is_full_spectrum(round_)))

    at_equilibrium = (rest.steady & roles.autonomous)[:, None]
    exponents = np.where(
        at_equilibrium, rest.exponents[:, :count], np.where(measured, exponents, np.nan)
    )
    errors = np.where(at_equilibrium, rest.errors[:, :count], errors)
    # An eigenvalue has converged if it is known, or is too small to show in the run.
    is_small = (abs(exponents) + errors) * round_.time[:, None] <= ZERO
    is_known = (errors <= _CONVERGED * abs(exponents)) | is_small | np.isnan(exponents)
    converged = np.where(
        at_equilibrium[:, 0], is_known.all(axis=1), has_converged(round_, forced=roles.forced)
    )

    return Spectrum(*_completed(exponents, errors, round_.start), dimension, converged)


def spectrum_of_cycles(cycles: Cycles, members: Member, *, forced: bool) -> Spectrum:
    """That of stable cycles. A forced one has no zero exponent, and so no dimension."""
    ones = np.ones(len(cycles.rows))
    completed = _completed(cycles.exponents, cycles.errors, members)
    return Spectrum(*completed, ones * (not forced), ones > 0)


def _completed(
    exponents: np.ndarray, errors: np.ndarray, members: Member
) -> tuple[np.ndarray, np.ndarray]:
    """Both in order, with the zeros of totals, counters and clocks in place of any NaN."""
    count = exponents.shape[1]
    if members.tangent_basis is not None:
        zeros = np.where(independent(members), np.nan, 0)
        exponents, errors = np.hstack([exponents, zeros]), np.hstack([errors, zeros])
    exponents, errors = _in_order(exponents, errors)
    return exponents[:, :count], errors[:, :count]


def has_converged(round_: Round, *, forced: bool) -> np.ndarray:
    """Whether every measured exponent is known to a fifth of its size, or is known to be zero."""
    (exponents, errors, *_), measured = round_.averages, measured_vectors(round_.start)
    signs = signs_of(round_, measured)
    known = measured & (errors <= _CONVERGED * abs(exponents))
    least_positive = np.where(known & (exponents > 0), exponents, np.inf).min(axis=1, keepdims=True)
    small = (
        signs.compatible_with_zero
        & (errors <= _CONVERGED * least_positive)
        & (least_positive < np.inf)
    )
    # A run of very many steps lets the solver's error pass for zero.
    rate = np.maximum(
        abs(exponents).max(axis=1, initial=0, where=known & (exponents > -np.inf)),
        np.maximum(round_.turns, 1) / round_.time,
    )
    zero = signs.zero & (errors <= _CONVERGED * rate[:, None])
    # An autonomous orbit that keeps moving has a zero exponent. If it is missing, the orbit is
    # still on its way somewhere, or the field has a jump that derivatives do not see.
    stops_short = ~is_full_spectrum(round_) & (exponents > 0).all(axis=1)
    accounted = forced | stops_short | signs.compatible_with_zero.any(axis=1)
    return (known | zero | small | ~measured).all(axis=1) & accounted


def supported(
    regimes: np.ndarray, round_: Round, period: np.ndarray, *, forced: bool
) -> np.ndarray:
    """The regimes, with undecided for a torus that lacks its zero exponents.

    Periodic forcing gives one frequency. Any other forcing may give them all.
    """
    zeros = signs_of(round_, within_face(round_)).compatible_with_zero.sum(axis=1)
    most = zeros + (np.where(period > 0, 1, np.inf) if forced else 0)
    needed = np.select([regimes == torus for torus in _FREQUENCIES], [*_FREQUENCIES.values()], 0)
    return np.where(needed <= most, regimes, np.int8(Regime.UNDECIDED))


def _in_order(exponents: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both, with the largest exponent first and NaN last."""
    order = np.argsort(-exponents, axis=1, kind="stable")
    return np.take_along_axis(exponents, order, axis=1), np.take_along_axis(errors, order, axis=1)
