"""Rosenzweig and MacArthur's predator and prey, with seasons."""

import jax.numpy as jnp
from jax import Array

from jaxchain import Model

from ._types import Derivatives, Params


def rosenzweig_macarthur() -> Model:
    def field(t: Array, state: Array, p: Params) -> Derivatives:
        x, y = state
        b = p["b0"] * (1 + p["eps"] * jnp.cos(2 * jnp.pi * t))
        eaten = p["a"] * x / (b + x)
        return p["r"] * x * (1 - x / p["K"]) - eaten * y, (p["e"] * eaten - p["d"]) * y

    rate = 2 * jnp.pi
    return Model(
        field,
        state={"x": 0.3, "y": 0.2},
        params={"r": rate, "K": 1, "a": 2 * rate, "e": 1, "d": rate, "b0": 0.25, "eps": 0.2},
        positive=True,
        name="seasonal-rosenzweig-macarthur",
        description="""\
x' = r x (1 - x / K) - a x y / (b + x)
y' = e a x y / (b + x) - d y
b = b0 (1 + eps cos(2 pi t)), with t in years
Kuznetsov, Muratori and Rinaldi, Int. J. Bifurcation Chaos 2 (1992) 117-128""",
    )
