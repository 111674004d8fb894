"""How far an orbit or a mode can be magnified before the field is nonlinear along it.

No unit, offset or initial state enters that, so it gives a small cycle its scale.
"""

from collections.abc import Callable

import numpy as np

from jaxchain._model.derivatives import linearise
from jaxchain._model.field import Field
from jaxchain._numerics.francis import balancing_units

# Of the rate. A Jacobian that changes by so much changes a perturbation e-fold within a period.
_NONLINEAR = 0.15
_SHIFT = 0.83 + 1.19j  # In the same units. It is not round, so that it is no eigenvalue.
_LENGTH = 4  # A component's usual range is about so many times the distance that does that.
LONGEST = 1e30
"""How far a length is looked for, as a factor on either side of its first guess."""
OFFSET = 30
"""A component that is so many times its unit is on an offset."""
_BISECTIONS = 3  # Within a decade. A length need only be right to a third.


def balancing(matrix: np.ndarray) -> np.ndarray:
    """The units in which a Jacobian's rows and columns are of like size."""
    return balancing_units(np.nan_to_num(matrix, posinf=0, neginf=0))


def eigenvector(jacobian: np.ndarray, value: complex) -> np.ndarray:
    """The eigenvector whose eigenvalue is nearest to `value`, exactly zero where it does not act.

    Rounding in those entries would take an orbit off its invariant face, and no threshold can tell
    it from a component in small units. So they are found from which components act on which.
    """
    reaches = (jacobian != 0).T | np.eye(len(jacobian), dtype=bool)
    for k in range(len(jacobian)):  # Warshall's transitive closure.
        reaches |= reaches[:, k, None] & reaches[k]
    groups = np.unique(reaches & reaches.T, axis=0)
    gaps = [abs(np.linalg.eigvals(jacobian[np.ix_(own, own)]) - value).min() for own in groups]
    reached = reaches[groups[np.argmin(gaps)].argmax()]
    values, vectors = np.linalg.eig(jacobian[np.ix_(reached, reached)])
    vector = np.zeros(len(jacobian), complex)
    vector[reached] = vectors[:, abs(values - value).argmin()]
    return vector


def nonlinear_factor(
    field: Field,
    params: np.ndarray,
    states: np.ndarray,
    offsets: np.ndarray,
    rate: float,
    limits: tuple[float, float] = (1 / LONGEST, LONGEST),
) -> float:
    """The factor that makes some row of `offsets` as long as the field's own length at `states`.

    That is judged by the eigenvalues of (s - J)^-1 dJ, where dJ is the change in the Jacobian and s
    is a complex number of the size of `rate`. They do not depend on the coordinates, and measure a
    stiff direction against its own rate. The result lies within the `limits`.
    """
    states, every = np.atleast_2d(states), np.tile(params, (len(offsets), 1))
    jacobians = linearise(field, states, every[: len(states)])[1]
    is_known = np.isfinite(jacobians)
    jacobians = np.where(is_known, jacobians, 0)
    units = balancing(abs(jacobians).max(axis=0))
    ratios = units / units[:, None] / rate
    resolvents = np.linalg.inv(_SHIFT * np.eye(len(units)) - jacobians * ratios)

    @np.errstate(all="ignore")
    def is_beyond(exponent: float) -> bool:
        moved = linearise(field, states + 10**exponent / _LENGTH * offsets, every)[1]
        gains = resolvents @ (np.where(is_known, moved - jacobians, 0) * ratios)
        return not (np.isfinite(gains).all() and abs(np.linalg.eigvals(gains)).max() < _NONLINEAR)

    return float(np.clip(10 ** _threshold(is_beyond, *np.log10(limits)), *limits))


def _threshold(is_beyond: Callable[[float], bool], least: float, most: float) -> float:
    """The place nearest to 0 at which a test turns true, by unit steps and then bisection."""
    was_beyond = is_beyond(near := 0.0)
    step = -1 if was_beyond else 1
    while least < near if was_beyond else near < most:
        if is_beyond(near + step) != was_beyond:
            low = min(near, near + step)
            for width in 0.5 ** np.arange(1, _BISECTIONS + 1):
                low += 0 if is_beyond(low + width) else width
            return low
        near += step
    return near
