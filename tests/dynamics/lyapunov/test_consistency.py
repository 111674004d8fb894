"""The parts of a result agree, and what is rare or slow is not taken for rest."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import flags

import jaxchain as jc


def seasonal(t, y, p):
    """Rinaldi, Muratori and Kuznetsov, Bull. Math. Biol. 55 (1993)."""
    prey, predator = y
    eaten = 2 * prey / (p["b0"] * (1 + p["eps"] * jnp.sin(2 * jnp.pi * t)) + prey)
    return 2 * jnp.pi * (prey * (1 - prey) - eaten * predator), 2 * jnp.pi * predator * (eaten - 1)


SEASONAL = jc.Model(seasonal, {"prey": 0.3, "predator": 0.2}, {"b0": 0.3, "eps": 0.5})


def assert_converged_only_if_known(result):
    known = result.where(result.converged)
    assert not (known.exponents_error > 0.2 * abs(known.exponents).max("order")).any()


def test_a_seasonal_map_agrees_with_its_exponents():
    """The predator invades the prey alone if the mean of 2 / (1 + b(t)) is above 1."""
    b0, eps = np.linspace(0.1, 1.5, 12), np.linspace(0.03, 0.97, 8)
    result = jc.regimes(SEASONAL, {"b0": b0, "eps": eps})
    regime, top = np.array(flags(result.regime)), result.isel(order=0)
    invades = (1 + b0[:, None]) ** 2 - (b0[:, None] * eps) ** 2 < 4
    assert ((regime == "steady") == ~invades).all()
    attracts = (top.exponents < -3 * top.exponents_error).values
    assert set(regime[attracts]) == {"steady", "cycle"} and "torus3" not in regime
    assert_converged_only_if_known(result)


def test_sharp_cycles_and_deep_dips_under_forcing():
    members = jc.pairs(eps=[1 / 32, 0.5, 31 / 32], b0=[0.33387097, 0.49354839, 0.06774194])
    first, second, deep = flags(jc.regimes(SEASONAL, members).regime)
    assert first == second == "cycle" and deep in ("cycle", "chaos")


def test_a_tiny_forced_cycle_is_no_rest_and_rounding_is_no_cycle():
    def spring(t, y, p):
        return y[1], 0.1 - 1.3 * (y[0] - p["base"]) - 0.3 * y[1] + p["force"] * jnp.sin(t)

    model = jc.Model(spring, {"x": 1, "v": 0}, {"base": 0, "force": 0})
    members = jc.pairs(base=[0, 0, 1e8, 1e5], x=[1, 1, 1e8 + 1, 0], force=[0, 1e-7, 0, 1e-2])
    assert flags(jc.regimes(model, members).regime) == ["steady", "cycle", "steady", "cycle"]


def test_a_map_of_steady_states_has_their_eigenvalues():
    rho, sigma = np.linspace(0.1, 0.95, 9), np.linspace(2, 16, 8)
    model = jc.load("lorenz").replace(x=1, y=2, z=20)
    result = jc.regimes(model, {"rho": rho, "sigma": sigma})
    root = np.sqrt((sigma - 1) ** 2 + 4 * sigma * rho[:, None])
    exact = np.stack([(root - sigma - 1) / 2, (-root - sigma - 1) / 2, 0 * root - 8 / 3], axis=-1)
    assert (result.regime == 0).all() and result.converged.all()
    assert_allclose(result.exponents, -np.sort(-exact), rtol=1e-8)


def test_a_chemostat_in_moles_and_cells():
    def field(t, y, p):
        n, algae, grazers = y
        growth, eaten = 2 * n / (1e-7 + n) * algae, algae * grazers / (1 + algae / 1e7)
        return (
            1e-6 - n - 1e-15 * growth,
            growth - algae - 1e-5 * eaten,
            1e-7 * eaten - 1.1 * grazers,
        )

    result = jc.lyapunov(jc.Model(field, {"N": 1e-6, "P": 1e6, "Z": 1e3}, positive=True))
    # The grazers die out, N is 1e-7, P is 9e8, and the uptake's slope is 5e6.
    assert_allclose(result.exponents, [90 / 91 - 1.1, -1, -4.5], rtol=1e-6)
    assert result.converged and result.exponents_error.max() < 1e-4


@pytest.mark.parametrize("positive", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_heteroclinic_cycle_is_no_steady_state_or_cycle(positive):
    """May and Leonard, SIAM J. Appl. Math. 29 (1975): it attracts if alpha + beta is above 2."""

    def field(t, y, p):
        return y * (1 - y - 0.8 * jnp.roll(y, 1) - p["beta"] * jnp.roll(y, 2))

    model = jc.Model(field, {"a": 0.6, "b": 0.3, "c": 0.1}, {"beta": 1}, positive=positive)
    result = jc.regimes(model, {"beta": [1.1, 1.21, 1.3, 2]}, patience=2)
    assert flags(result.regime) == ["steady"] + ["undecided"] * 3


@pytest.mark.slow
def test_a_heteroclinic_cycle_of_replicators_is_no_chaos():
    """Rock, paper, scissors, in which a loss costs more than a win brings."""

    def field(t, y, p):
        payoff = jnp.roll(y, -1) - 1.2 * jnp.roll(y, 1)
        return y * (payoff - y @ payoff)

    result = jc.regimes(jc.Model(field, {"rock": 0.5, "paper": 0.3, "scissors": 0.2}))
    assert flags(result.regime) == "undecided"


@pytest.mark.parametrize("time", [None, 100])
def test_a_slow_invader_is_not_at_rest_until_it_has_invaded(time):
    def field(t, y, p):
        return p["rate"] * y[0] * (1 - y[0]), 1 - y[1]

    model = jc.Model(field, {"x": 1e-30, "y": 0}, {"rate": 1})
    result = jc.regimes(model, {"rate": [1, 1e-6, 1e-12, 1e-18]}, time=time, patience=4)
    has_invaded = result.state[:, 0] > 0.9
    assert flags(result.regime) == np.where(has_invaded, "steady", "undecided").tolist()
    assert has_invaded[0] and not has_invaded[-1]
