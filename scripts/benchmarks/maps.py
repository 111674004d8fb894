"""Both exponents of a map over a grid, against a Numba loop with its Jacobian written out."""

import math
from typing import Any

import numpy as np

from .measures import best_times
from .peers import figure, in_new_processes, print_table

_SIDE, _LENGTHS = 64, (4000, 20_000)  # A quarter as many iterates go before each.


def henon(x: Any, y: Any, a: Any, b: Any, m: Any) -> Any:
    """The next state, and the Jacobian by rows."""
    return 1 - a * x * x + y, b * x, -2 * a * x, 1.0, b, 0.0


def host_and_parasitoid(x: Any, y: Any, r: Any, a: Any, m: Any) -> Any:
    growth, escape = m.exp(r * (1 - x)), m.exp(-a * y)
    hosts = x * growth * escape
    row = growth * escape * (1 - r * x), -a * hosts
    return hosts, x * (1 - escape), *row, 1 - escape, a * x * escape


CASES = {
    "henon": (henon, (0.1, 0.1), (1, 1.35), (0.1, 0.3)),
    "host-parasitoid": (host_and_parasitoid, (0.4, 0.3), (1, 2.5), (3, 5)),
}


def race(name: str, iterates: int) -> list[str]:
    import jax.numpy as jnp
    import numba

    import jaxchain as jc

    function, (x0, y0), *bounds = CASES[name]
    first, second = (np.linspace(*each, _SIDE) for each in bounds)
    transient = iterates // 4
    compiled = numba.njit(function, fastmath=True)

    @numba.njit(fastmath=True, error_model="numpy")
    def in_numba() -> np.ndarray:
        found = np.zeros((_SIDE, _SIDE, 2))
        for i, j in np.ndindex(_SIDE, _SIDE):
            x, y, u, v, large, small = x0, y0, 0.6, 0.8, 0.0, 0.0
            for k in range(transient + iterates):
                x, y, a, b, c, d = compiled(x, y, first[i], second[j], math)
                u, v = a * u + b * v, c * u + d * v
                length = math.sqrt(u * u + v * v)
                u, v = u / length, v / length
                if k >= transient:  # In the plane, the determinant gives the second exponent.
                    large += math.log(length)
                    small += math.log(abs(a * d - b * c) / length)
            found[i, j] = large, small
        return found / iterates

    model = jc.Model(
        lambda t, y, p: function(*y, p["a"], p["b"], jnp)[:2],
        {"x": x0, "y": y0},
        {"a": first[0], "b": second[0]},
        discrete=True,
    )

    def ours() -> np.ndarray:
        given = {"time": iterates, "transient": transient, "threads": 1, "progress": False}
        return jc.lyapunov(model, {"a": first, "b": second}, **given)["exponents"].values

    gap = np.median(abs(ours() - in_numba()).max(axis=2))
    times = best_times({"ours": ours, "Numba": in_numba}, 3)
    each = 1e9 * times["ours"] / _SIDE**2 / (transient + iterates)
    return [
        name,
        f"{iterates:,}",
        f"{gap:.0e}",
        figure(each),
        figure(times["Numba"] / times["ours"]),
    ]


def compare() -> None:
    rows = in_new_processes(race, [(name, n) for name in CASES for n in _LENGTHS])
    print("\nA map's exponents: nanoseconds an iterate, and Numba's time over that.\n")
    print_table(["map", "iterates", "median difference", "jaxchain", "Numba"], rows)
