"""The test functions that a curve of equilibria takes from the eigenvalues at its three probes."""

from typing import NamedTuple

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Stack, native
from jaxchain._numerics.eigenvalues import (
    SLOW,
    is_on_the_axis,
    modulus,
    on_the_axis,
    sharpened,
    with_rounding,
)

from .compiled import Measured


class FreeSpectrum(NamedTuple):
    """The eigenvalues (probe, n) that a curve leaves free, and two smooth functions of them.

    Each function has the sign of their product and the size of the least. The `product` is of them
    all, and the `least` of those that are off the axis.
    """

    values: np.ndarray
    product: np.ndarray
    least: np.ndarray


def free_spectrum(measured: Measured, zeros: int, squares: np.ndarray) -> FreeSpectrum:
    """The spectrum of finite Jacobians, greatest real part first, without so many `zeros` and the
    pairs with these `squares` (probe, pair) of frequencies."""
    jacobians, values, _ = measured
    *_, fastest = moduli = sorted(abs(values[0]).tolist())
    if min(moduli[zeros:], default=fastest) < SLOW * fastest:
        jacobians = np.array([*jacobians[:2], with_rounding(jacobians[2])])
        values = np.sort(sharpened(jacobians, np.linalg.eigvals(jacobians)))
    free = np.empty((3, len(moduli) - zeros - 2 * squares.shape[1]), complex)
    functions = np.empty((2, 3))
    if _split(_parts(values), zeros, squares, fastest, _parts(free), functions):
        # As in a conservative system. Those on the axis go last, and have no sign.
        neutral, (product, least) = on_the_axis(free[0], free[2], fastest), functions
        product *= not on_the_axis(abs(least[0]), abs(least[2]), fastest)
        rest = np.ascontiguousarray(free[:, ~neutral])
        _signed_least(_parts(rest), least[None])
        free = np.where(neutral, np.nan, free)[:, np.argsort(neutral, kind="stable")]
    return FreeSpectrum(free, functions[0], functions[1])


def _parts(values: np.ndarray) -> np.ndarray:
    """A view of complex numbers, with a last axis for the real and the imaginary part."""
    return values[..., None].view(float)


@native
def _split(
    values: Stack, zeros: int, squares: Matrix, fastest: float, free: Stack, functions: Matrix
) -> bool:
    """Fills in the `free` values in reverse order, and both `functions` as if none were on the
    axis. It returns whether any is."""
    n, count = values.shape[1], free.shape[1]
    for probe in range(3):
        is_taken = np.zeros(n)
        for k in range(n - count):
            square = 0.0
            if k >= zeros:
                square = squares[probe, (k - zeros) // 2]
            root = np.sqrt(abs(square)) * (1 - 2 * ((k + zeros) % 2))
            real, imaginary = root if square < 0 else 0.0, 0.0 if square < 0 else root
            nearest, least = -1, np.inf
            for j in range(n):
                gap = modulus(values[probe, j, 0] - real, values[probe, j, 1] - imaginary)
                if is_taken[j] == 0 and (gap < least or nearest < 0):
                    nearest, least = j, gap
            is_taken[nearest] = 1.0
        place = 0
        for j in range(n - 1, -1, -1):
            if is_taken[j] == 0:
                free[probe, place, 0], free[probe, place, 1] = (
                    values[probe, j, 0],
                    values[probe, j, 1],
                )
                place += 1
    _signed_least(free, functions)
    functions[0, 1] = np.nan  # With no slope, the product shortens no step.
    for j in range(count):
        size = modulus(free[0, j, 0], free[0, j, 1])
        if is_on_the_axis(free[0, j, 0], free[2, j, 0], size, fastest):
            return True
    return False


@native
def _signed_least(values: Stack, rows: Matrix) -> None:
    """Fills each row with the probes' least modulus, with the sign of their product; or with 1."""
    for probe in range(3):
        least, sign = np.inf if values.shape[1] > 0 else 1.0, 1.0
        for j in range(values.shape[1]):
            least = min(least, modulus(values[probe, j, 0], values[probe, j, 1]))
            sign *= np.copysign(1.0, values[probe, j, 0])  # A pair has two of the same sign.
        for row in range(len(rows)):
            rows[row, probe] = sign * least
