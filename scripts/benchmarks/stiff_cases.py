"""The stiff models of the comparison. All but the food chain are from the IVP test set (Mazzia and
Magherini, University of Bari, 2008), with one constant varied."""

from typing import Any

import numpy as np

from .cases import Case


def robertson(y: Any, k: Any, m: Any) -> Any:
    first, second, third = k * y[0], 3e7 * y[1] * y[1], 1e4 * y[1] * y[2]
    return third - first, first - second - third, second


def hires(y: Any, k: Any, m: Any) -> Any:
    binding = k * y[5] * y[7] - 1.81 * y[6]
    return (
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -k * y[5] * y[7] + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        binding,
        -binding,
    )


def van_der_pol(y: Any, mu: Any, m: Any) -> Any:
    return y[1], mu * (1 - y[0] * y[0]) * y[1] - y[0]


def slow_fast_chain(state: Any, b1: Any, m: Any) -> Any:
    """Hastings and Powell's, with prey that are 1,000 times as quick. A little immigration keeps
    their dips within the peers' absolute tolerance."""
    x, y, z = state
    grazing, predation = 5 * x / (1 + b1 * x) * y, 0.1 * y / (1 + 2 * y) * z
    return (
        1000 * (x * (1 - x) - grazing + 1e-3),
        grazing - predation - 0.4 * y,
        predation - 0.01 * z,
    )


# Verwer's model of air pollution: each reaction's constant, reactants and products, counted from 1.
# fmt: off
_REACTIONS = (
    (0.35, [1], [2, 3]), (26.6, [2, 4], [1]), (12300, [5, 2], [1, 6]), (8.6e-4, [7], [5, 5, 8]),
    (8.2e-4, [7], [8]), (15000, [7, 6], [5, 8]), (1.3e-4, [9], [5, 8, 10]), (24000, [9, 6], [11]),
    (16500, [11, 2], [1, 10, 12]), (9000, [11, 1], [13]), (0.022, [13], [1, 11]),
    (12000, [10, 2], [1, 14]), (1.88, [14], [5, 7]), (16300, [1, 6], [15]), (4.8e6, [3], [4]),
    (3.5e-4, [4], [16]), (0.0175, [4], [3]), (1e8, [16], [6, 6]), (4.44e11, [16], [3]),
    (1240, [17, 6], [5, 18]), (2.1, [19], [2]), (5.78, [19], [1, 3]), (0.0474, [1, 4], [19]),
    (1780, [19, 1], [20]), (3.12, [20], [1, 19]),
)
# fmt: on
_AIR = np.zeros(20)
_AIR[[1, 3, 6, 7, 8, 16]] = 0.2, 0.04, 0.1, 0.3, 0.01, 0.007


def pollution(y: Any, light: Any, m: Any) -> Any:
    rates: list[Any] = [0] * len(y)
    for number, (constant, reactants, products) in enumerate(_REACTIONS):
        flux = constant if number else constant * light
        for species in reactants:
            flux = flux * y[species - 1]
        for species in reactants:
            rates[species - 1] -= flux
        for species in products:
            rates[species - 1] += flux
    return rates


def _case(field: Any, start: Any, bounds: tuple[float, float], span: float, floor: float) -> Case:
    return Case(field, np.array(start, float), bounds, span, span, span, floor)


NETWORK = "pollution"
STIFF_CASES = {
    "robertson": _case(robertson, [1, 0, 0], (0.02, 0.08), 1e5, 1e-6),
    "hires": _case(hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], (250, 310), 321.8122, 1e-4),
    "van-der-pol": _case(van_der_pol, [2, 0], (800, 1200), 3000, 1),
    "slow-fast-chain": _case(slow_fast_chain, [0.8, 0.2, 9], (2, 3.2), 300, 1e-3),
    NETWORK: _case(pollution, _AIR, (0.5, 1.5), 60, 1e-6),
}
