"""An estimate of each component's range that needs no run: how far the linearised model moves in
its shortest time scale. In these units no entry of the Jacobian is far above the fastest rate."""

import numpy as np

from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.field import Field

_LONGEST_LOOP = 6
ROUNDING = 1e-12  # Of a component's size: less is not motion.


def linear_scales(field: Field, states: np.ndarray, params: np.ndarray) -> np.ndarray:
    """The estimate (member, component), at time 0. No member's depends on another's."""
    return linear_response(states, *linearise(field, states, params, LARGE_TILE))[0]


def linear_response(
    states: np.ndarray, rhs: np.ndarray, jacobians: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate from the right-hand sides and Jacobians, and each member's fastest rate."""
    speeds, couplings = (np.nan_to_num(abs(x), nan=0, posinf=0) for x in (rhs, jacobians))
    with np.errstate(all="ignore"):
        # The gain round a feedback loop is free of the units.
        power, rates = couplings, couplings.diagonal(0, 1, 2).max(axis=1)
        for length in range(2, 1 + min(states.shape[1], _LONGEST_LOOP)):
            power = power @ couplings
            rates = np.fmax(rates, power.diagonal(0, 1, 2).max(axis=1) ** (1 / length))
        if (unknown := rates == 0).any():  # The feedback is round a longer loop, or there is none.
            relative = np.where(states != 0, speeds / abs(states), 0).max(axis=1)[unknown]
            radius = abs(np.linalg.eigvals(couplings[unknown])).max(axis=1)
            rates[unknown] = np.where(radius > 0, radius, np.where(relative > 0, relative, 1))
        couplings, scales = couplings / rates[:, None, None], speeds / rates[:, None]
        rounding = ROUNDING * (couplings * abs(states)[:, None, :]).max(axis=2)
        at_rest = (scales <= rounding).all(axis=1, keepdims=True)
    return completed(np.where(at_rest, abs(states), scales), couplings, abs(states)), rates


def completed(scales: np.ndarray, couplings: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The scales, raised to what the others drive each to. One that nothing drives gets the value
    at which it would matter to the others, or else its size, or 1."""
    couplings = np.where(np.eye(scales.shape[1]), 0, couplings)

    def driven(scales: np.ndarray) -> np.ndarray:
        return (couplings * scales[:, None, :]).max(axis=2)

    with np.errstate(all="ignore"):
        for _ in range(scales.shape[1] - 1):
            if not ((raised := driven(scales)) > scales).any():
                break
            scales = np.maximum(scales, raised)
        while (unknown := scales == 0).any():
            matters = np.where(unknown[:, :, None], np.inf, scales[:, :, None] / couplings).min(1)
            found = np.maximum(driven(scales), np.where(matters < np.inf, matters, 0)) * unknown
            first = unknown & (np.cumsum(unknown, axis=1) == 1) & ~found.any(axis=1, keepdims=True)
            scales = scales + found + first * np.where(sizes > 0, sizes, 1)
    return scales
