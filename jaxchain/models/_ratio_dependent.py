"""Chains in which a consumer's intake depends on the food for each consumer."""

import jax.numpy as jnp
from jax import Array, lax

from jaxchain import Model

from ._types import Derivatives, Params

_KARA = 'Kara and Can, "Hopf point analysis for ratio-dependent food chain models"'


def _encounters(prey: Array, consumer: Array) -> Array:
    """prey * consumer / (prey + consumer), which is 0 where both are.

    Orbits do run into that corner. Working in units of the sum keeps the product from
    underflowing on the way, and the derivative from overflowing.
    """
    empty = prey + consumer == 0
    unit = lax.stop_gradient(jnp.where(empty, 1, prey + consumer))
    prey, consumer = prey / unit, consumer / unit
    return unit * (prey * consumer / jnp.where(empty, 1, prey + consumer))


def three_levels() -> Model:
    def field(t: Array, densities: Array, p: Params) -> Derivatives:
        x, y, z = densities
        grazing, predation = _encounters(x, y), _encounters(y, z)
        return (
            x * (1 - x) - p["c1"] * grazing,
            p["m1"] * grazing - p["d1"] * y - p["c2"] * predation,
            p["m2"] * predation - p["d2"] * z,
        )

    return Model(
        field,
        state={"x": 0.7, "y": 0.35, "z": 0.5},
        params={"c1": 1, "c2": 11, "d1": 1, "d2": 1, "m1": 10, "m2": 2.007},
        positive=True,
        name="ratio-dependent",
        description=f"""\
x' = x (1 - x - c1 y/(x + y))
y' = y (m1 x/(x + y) - d1 - c2 z/(y + z))
z' = z (m2 y/(y + z) - d2)
{_KARA}""",
    )


def two_levels() -> Model:
    def field(t: Array, densities: Array, p: Params) -> Derivatives:
        x, y = densities
        grazing = _encounters(x, y)
        return x * (1 - x) - p["c1"] * grazing, p["m1"] * grazing - p["d1"] * y

    return Model(
        field,
        state={"x": 0.429, "y": 0.043},
        params={"c1": 6.29, "d1": 1, "m1": 1.1},
        positive=True,
        name="ratio-dependent-two-level",
        description=f"x' = x (1 - x - c1 y/(x + y))\ny' = y (m1 x/(x + y) - d1)\n{_KARA}",
    )
