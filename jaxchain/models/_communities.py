"""Communities of many species, whose parameters are matrices."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxchain import InputError, Model

from ._arguments import each, matrix
from ._types import Params, State

# Huisman and Weissing's chaotic example (their Fig. 2), with a row for each resource.
_HALF_SATURATIONS = (
    (0.39, 0.34, 0.30, 0.24, 0.23),
    (0.22, 0.39, 0.34, 0.30, 0.27),
    (0.27, 0.22, 0.39, 0.34, 0.30),
    (0.30, 0.24, 0.22, 0.39, 0.34),
    (0.34, 0.30, 0.22, 0.20, 0.39),
)
_CONTENTS = (
    (0.04, 0.04, 0.07, 0.04, 0.04),
    (0.08, 0.08, 0.08, 0.10, 0.08),
    (0.10, 0.10, 0.10, 0.10, 0.14),
    (0.05, 0.03, 0.03, 0.03, 0.03),
    (0.07, 0.09, 0.07, 0.07, 0.07),
)
_SUPPLY = 6, 10, 14, 4, 9

# Four competitors in chaos: Vano and others, Nonlinearity 19 (2006) 2391-2404.
_RATES = 1, 0.72, 1.53, 1.27
_COMPETITION = (1, 1.09, 1.52, 0), (0, 1, 0.44, 1.36), (2.33, 0, 1, 0.47), (1.21, 0.51, 0.35, 1)


def lotka_volterra(A: ArrayLike, r: ArrayLike = 1.0, start: ArrayLike = 0.5) -> Model:
    """The generalized Lotka-Volterra community N' = N (r + A N).

    `A[i,j]` is the effect of species j on the growth rate of species i, so competition is negative.
    The growth rates `r` and the `start` are each one number, or one for each species.

    >>> lotka_volterra([[-1, -0.5], [-0.5, -1]])
    <Model lotka-volterra: state N=[0.5, 0.5]; params r=[1, 1], A=(2 x 2 array)>
    """
    interactions = matrix("A", A, is_square=True)
    count = len(interactions)

    def field(t: Array, y: State, p: Params) -> State:
        return {"N": y["N"] * (p["r"] + p["A"] @ y["N"])}

    return Model(
        field,
        state={"N": each("start", start, count, "species")},
        params={"r": each("r", r, count, "species"), "A": interactions},
        positive=True,
        name="lotka-volterra",
        description="N' = N (r + A N)",
    )


def four_competitors() -> Model:
    rates = np.array(_RATES)
    model = lotka_volterra(-rates[:, None] * _COMPETITION, rates, 0.3)
    model.description += """
jaxchain.models.lotka_volterra builds it from any A and r. This example is chaotic.
Vano, Wildenberg, Anderson, Noel and Sprott, Nonlinearity 19 (2006) 2391-2404"""
    return model


def resource_competition(
    K: ArrayLike = _HALF_SATURATIONS, C: ArrayLike = _CONTENTS, S: ArrayLike = _SUPPLY
) -> Model:
    """Huisman and Weissing's species N, which compete for essential resources R in a chemostat.

    The half-saturations `K` and the contents `C` have a row for each resource and a column for each
    species. `S` is the supply of each resource. By default five species coexist in chaos.
    """
    half_saturations, contents = matrix("K", K), matrix("C", C)
    if contents.shape != half_saturations.shape:
        raise InputError(
            f"K has shape {half_saturations.shape}, and C {contents.shape}. Give both a row for "
            "each resource and a column for each species."
        )
    resources, species = contents.shape
    supply = each("S", S, resources, "resource")

    def field(t: Array, y: State, p: Params) -> State:
        N, R = y["N"], y["R"]
        growth = p["r"] * jnp.min(R[:, None] / (p["K"] + R[:, None]), axis=0)
        return {"N": N * (growth - p["m"]), "R": p["D"] * (p["S"] - R) - p["C"] @ (growth * N)}

    return Model(
        field,
        state={"N": 0.1 + np.arange(1, species + 1) / 100, "R": supply},
        params={"r": 1, "m": 0.25, "D": 0.25, "S": supply, "K": half_saturations, "C": contents},
        positive=True,
        name="huisman-weissing",
        description="""\
N[i]' = N[i] (mu[i] - m),  mu[i] = r min over j of R[j]/(K[j,i] + R[j])
R[j]' = D (S[j] - R[j]) - sum over i of C[j,i] mu[i] N[i]
jaxchain.models.resource_competition builds it from any K, C and S.
Huisman and Weissing, Nature 402 (1999) 407-410""",
    )
