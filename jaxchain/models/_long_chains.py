"""Chains of four levels and more, with a nonlinear death rate at the top."""

from jax import Array

from jaxchain import InputError, Model

from ._types import Derivatives, Params

_GROSS = "Gross, Ebenhoeh and Feudel, Oikos 109 (2005) 135-144"


def _start(levels: int) -> dict[str, float]:
    return {f"X{level}": 1.1 if level == 1 else 1.0 for level in range(1, levels + 1)}


def n_level_chain(levels: int = 4) -> Model:
    """The generalized chain, written with power laws. `load("n-level-chain:6")` has six levels.

    (1, ..., 1) is an equilibrium, and its Jacobian is that of every chain with the exponents
    `phi` (production), `gamma` (sensitivity to prey) and `p` (closure), the ratio `r` of time
    scales, and the share `b` of losses that is predation.
    """
    if not isinstance(levels, int) or levels < 2:
        raise InputError(f"A chain needs a whole number of levels, 2 or more, not {levels!r}.")

    def field(t: Array, x: Array, p: Params) -> Derivatives:
        eaten = [x[n] ** p["gamma"] * x[n + 1] for n in range(levels - 1)]
        gains = [x[0] ** p["phi"], *eaten]
        middle = [p["b"] * eaten[n] + (1 - p["b"]) * x[n] for n in range(1, levels - 1)]
        losses = [eaten[0], *middle, x[-1] ** p["p"]]
        return tuple(p["r"] ** n * (gains[n] - losses[n]) for n in range(levels))

    return Model(
        field,
        state=_start(levels),
        params={"r": 0.3, "phi": 0.5, "gamma": 0.68, "b": 1, "p": 1.8},
        positive=True,
        name=f"n-level-chain:{levels}",
        description=f"""\
X1' = X1^phi - X1^gamma X2
Xn' = r^(n-1) (X(n-1)^gamma Xn - b Xn^gamma X(n+1) - (1 - b) Xn)
XN' = r^(N-1) (X(N-1)^gamma XN - XN^p)
N is {levels} here; n-level-chain:N has any other number of levels.
{_GROSS}""",
    )


def four_level_chain() -> Model:
    def field(t: Array, x: Array, p: Params) -> Derivatives:
        r, gamma, capacity = p["r"], p["gamma"], p["C"]
        # h, written without K, which is infinite at gamma = 1.
        eaten = x[:-1] / (gamma + (1 - gamma) * x[:-1]) * x[1:]
        return (
            x[0] * (capacity - x[0]) * (1 / (capacity - 1)) - eaten[0],
            r * (eaten[0] - eaten[1]),
            r**2 * (eaten[1] - eaten[2]),
            r**3 * (eaten[2] - x[3] ** p["p"]),
        )

    return Model(
        field,
        state=_start(4),
        params={"r": 0.3, "p": 1.8, "gamma": 0.6, "C": 3},
        positive=True,
        name="four-level-chain",
        description=f"""\
X1' = X1 (C - X1)/(C - 1) - h(X1) X2
X2' = r (h(X1) X2 - h(X2) X3)
X3' = r^2 (h(X2) X3 - h(X3) X4)
X4' = r^3 (h(X3) X4 - X4^p)
h(X) = (K + 1) X/(K + X),  K = gamma/(1 - gamma)
{_GROSS}; r and the start are inferred""",
    )
