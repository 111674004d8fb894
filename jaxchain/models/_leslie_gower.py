"""A chain whose top predator is a generalist."""

from jax import Array

from jaxchain import Model

from ._types import Derivatives, Params


def leslie_gower() -> Model:
    def field(t: Array, densities: Array, p: Params) -> Derivatives:
        x, y, z = densities
        a1 = p["a1"]
        per_x, per_y = p["b1"] / a1, p["b1"] * p["w0"] / a1**2
        a, b, c, d = per_x * p["d0"], p["a2"] / a1, p["w1"] / a1, per_x * p["d1"]
        e, f, g, h = (
            per_y * p["d2"],
            p["c0"] / (per_y * p["w2"]),
            p["w3"] / p["w2"],
            per_y * p["d3"],
        )
        return (
            x * (1 - x - y / (x + a)),
            y * (c * x / (x + d) - b - z / (y + e)),
            z**2 * (f - g / (y + h)),
        )

    saturations = {"d0": 10, "d1": 10, "d2": 10, "d3": 20}
    intakes = {"w0": 1, "w1": 2, "w2": 0.405, "w3": 1}
    return Model(
        field,
        state={"x": 0.2, "y": 0.2, "z": 0.2},
        params={"a1": 1.93, "c0": 0.03, "a2": 1, "b1": 0.06, **saturations, **intakes},
        positive=True,
        name="leslie-gower",
        description="""\
x' = x (1 - x) - x y/(x + a)
y' = -b y + c x y/(x + d) - y z/(y + e)
z' = f z^2 - g z^2/(y + h)
State and time are scaled; the parameters are the unscaled model's:
a = b1 d0/a1,  b = a2/a1,  c = w1/a1,  d = b1 d1/a1,  e = d2 w0 b1/a1^2,
f = c0 a1^2/(b1 w0 w2),  g = w3/w2,  h = d3 w0 b1/a1^2
Letellier and Aziz-Alaoui, Chaos, Solitons and Fractals 13 (2002) 95-107""",
    )
