"""The two flows that every tool is checked against."""

from jax import Array

from jaxchain import Model

from ._types import Derivatives, Params


def rossler() -> Model:
    def field(t: Array, state: Array, p: Params) -> Derivatives:
        x, y, z = state
        return -y - z, x + p["a"] * y, p["b"] + z * (x - p["c"])

    return Model(
        field,
        state={"x": 1, "y": 1, "z": 0},
        params={"a": 0.2, "b": 0.2, "c": 5.7},
        name="rossler",
        description="""\
x' = -y - z
y' = x + a y
z' = b + z (x - c)
Roessler, Phys. Lett. A 57 (1976) 397-398""",
    )


def lorenz() -> Model:
    def field(t: Array, state: Array, p: Params) -> Derivatives:
        x, y, z = state
        return p["sigma"] * (y - x), x * (p["rho"] - z) - y, x * y - p["beta"] * z

    return Model(
        field,
        state={"x": 1, "y": 1, "z": 20},
        params={"sigma": 10, "rho": 28, "beta": 8 / 3},
        name="lorenz",
        description="""\
x' = sigma (y - x)
y' = x (rho - z) - y
z' = x y - beta z
Lorenz, J. Atmos. Sci. 20 (1963) 130-141""",
    )
