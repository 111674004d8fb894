"""Three-level chains with prey-dependent responses, and the unfolding of their zero-Hopf point."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array

from jaxchain import Model

from ._types import Derivatives, Params

Rate = Callable[[Array, Params], Array]

_KLEBANOFF = "Klebanoff and Hastings, J. Math. Biol. 32 (1994) 427-451"
_CHAIN = """\
x' = D(x) - f1(x) y
y' = f1(x) y - f2(y) z - d1 y
z' = f2(y) z - d2 z
"""


def general_chain(
    growth: Rate,
    response1: Rate,
    response2: Rate,
    *,
    state: Mapping[str, float],
    params: Mapping[str, float],
    name: str = "general-chain",
    description: str = _CHAIN + _KLEBANOFF,
) -> Model:
    """The chain x' = D(x) - f1(x) y, y' = f1(x) y - f2(y) z - d1 y, z' = f2(y) z - d2 z.

    `growth` is D, and the responses are f1 and f2. Each takes a density and the parameters,
    which must include the death rates `d1` and `d2`.

    >>> general_chain(
    ...     lambda x, p: x * (1 - x),
    ...     lambda x, p: p["a"] * x**2 / (1 + x**2),
    ...     lambda y, p: 0.1 * y,
    ...     state={"x": 0.8, "y": 0.2, "z": 1.0},
    ...     params={"a": 5.0, "d1": 0.4, "d2": 0.01},
    ... )
    <Model general-chain: state x=0.8, y=0.2, z=1; params a=5, d1=0.4, d2=0.01>
    """

    def field(t: Array, densities: Array, p: Params) -> Derivatives:
        x, y, z = densities
        grazing, predation = response1(x, p) * y, response2(y, p) * z
        return growth(x, p) - grazing, grazing - predation - p["d1"] * y, predation - p["d2"] * z

    return Model(field, state, params, positive=True, name=name, description=description)


def hastings_powell() -> Model:
    return general_chain(
        lambda x, p: p["r"] * x * (1 - p["K"] * x),
        lambda x, p: p["a1"] * x / (1 + p["b1"] * x),
        lambda y, p: p["a2"] * y / (1 + p["b2"] * y),
        state={"x": 0.8, "y": 0.2, "z": 8},
        params={"a1": 5, "b1": 3, "a2": 0.1, "b2": 2, "d1": 0.4, "d2": 0.01, "r": 1, "K": 1},
        name="hastings-powell",
        description=f"""{_CHAIN}\
D = r x (1 - K x),  f1 = a1 x/(1 + b1 x),  f2 = a2 y/(1 + b2 y)
Hastings and Powell, Ecology 72 (1991) 896-903; r and K as in Stone and He (2007)""",
    )


def ivlev_chain() -> Model:
    return general_chain(
        lambda x, p: x * (1 - x),
        lambda x, p: -p["a1"] / p["b1"] * jnp.expm1(-p["b1"] * x),
        lambda y, p: -p["a2"] / p["b2"] * jnp.expm1(-p["b2"] * y),
        state={"x": 0.8, "y": 0.2, "z": 8},
        params={"a1": 5, "b1": 3, "a2": 0.1, "b2": 2, "d1": 0.4, "d2": 0.01},
        description=f"""{_CHAIN}\
jaxchain.models.general_chain builds it from any D, f1 and f2. This example has
D = x (1 - x),  f1 = a1 (1 - exp(-b1 x))/b1,  f2 = a2 (1 - exp(-b2 y))/b2
{_KLEBANOFF}""",
    )


def planar_unfolding() -> Model:
    def field(t: Array, amplitudes: Array, p: Params) -> Derivatives:
        r, z = amplitudes
        return (
            r * (p["mu1"] + z + p["a"] * z**2 - r**2),
            z * (p["mu2"] + p["mu3"] * z - p["b"] * r**2 - p["c"] * z**2),
        )

    return Model(
        field,
        state={"r": 0.8, "z": 1.6},
        params={"mu1": -1.1, "mu2": -1, "mu3": 4, "a": 0, "b": 5.75, "c": 1},
        name="planar-unfolding",
        description=f"""\
r' = mu1 r + r z + a r z^2 - r^3
z' = mu2 z + mu3 z^2 - b r^2 z - c z^3
{_KLEBANOFF}""",
    )
