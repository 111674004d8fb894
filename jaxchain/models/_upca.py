"""Food webs with uniform phase and chaotic amplitude (UPCA)."""

from collections.abc import Callable, Mapping

from jax import Array

from jaxchain import Model

from ._types import Derivatives, Params

Interaction = Callable[[Array, Array, Params], Array]

_STONE = "Stone and He, J. Theor. Biol. 248 (2007) 382-390"
_WEB = """\
x' = a (x - x0) - a1 f1(x, y)
y' = -b (y - y0) + a1 f1(x, y) - a2 f2(y, z)
z' = -c (z - z0) + a2 f2(y, z)
"""
_START = {"x": 10, "y": 5, "z": 0.1}
_BILINEAR = {"a": 1, "b": 1, "c": 10, "a1": 0.1, "a2": 0.6, "x0": 1.5, "y0": 0, "z0": 0.01}


def upca_web(
    f1: Interaction,
    f2: Interaction,
    *,
    state: Mapping[str, float],
    params: Mapping[str, float],
    name: str = "upca-general",
    description: str = _WEB + _STONE,
) -> Model:
    """The web of vegetation x, herbivore y and predator z, with any f1(x, y, p) and f2(y, z, p).

    x' = a (x - x0) - a1 f1,  y' = -b (y - y0) + a1 f1 - a2 f2,  z' = -c (z - z0) + a2 f2.
    `params` must include those eight names. The model is not `positive`: with x0 > 0, x can
    cross zero.
    """

    def field(t: Array, densities: Array, p: Params) -> Derivatives:
        x, y, z = densities
        grazing, predation = p["a1"] * f1(x, y, p), p["a2"] * f2(y, z, p)
        return (
            p["a"] * (x - p["x0"]) - grazing,
            grazing - predation - p["b"] * (y - p["y0"]),
            predation - p["c"] * (z - p["z0"]),
        )

    return Model(field, state, params, name=name, description=description)


def _product(prey: Array, consumer: Array, p: Params) -> Array:
    return prey * consumer


def _saturating(constant: str) -> Interaction:
    return lambda prey, consumer, p: prey * consumer / (1 + p[constant] * prey)


def general() -> Model:
    return upca_web(
        _saturating("k1"),
        _saturating("k2"),
        state=_START,
        params={**_BILINEAR, "k1": 0, "k2": 0},
        description=f"""{_WEB}\
jaxchain.models.upca_web builds it from any f1 and f2. This example has
f1 = x y/(1 + k1 x),  f2 = y z/(1 + k2 y)
{_STONE}""",
    )


def bilinear() -> Model:
    return upca_web(
        _product,
        _product,
        state=_START,
        params=_BILINEAR,
        name="upca-bilinear",
        description=f"{_WEB}f1 = x y,  f2 = y z\n{_STONE}",
    )


def holling() -> Model:
    return upca_web(
        _saturating("k1"),
        _product,
        state=_START,
        params={**_BILINEAR, "a1": 0.2, "a2": 1, "x0": 0, "z0": 0.006, "k1": 0.05},
        name="upca-holling",
        description=f"""{_WEB}\
f1 = x y/(1 + k1 x),  f2 = y z
{_STONE}; values of Blasius, Huppert and Stone, Nature 399 (1999)""",
    )


def two_level() -> Model:
    def field(t: Array, densities: Array, p: Params) -> Derivatives:
        x, y = densities
        grazing = p["a1"] * x * y
        return x - p["x0"] - grazing, grazing - p["b"] * y

    return Model(
        field,
        state={"x": 10, "y": 5},
        params={"b": 1, "a1": 0.1, "x0": 1.5},
        name="upca-two-level",
        description=f"x' = x - x0 - a1 x y\ny' = -b y + a1 x y\n{_STONE}",
    )
