"""Conserved totals, counters, clocks and angles, none of which changes what an attractor is."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import flags, hopf

import jaxchain as jc


def epidemic(t, y, p):
    """With S + I + R = 1, the endemic state has a Hopf point at beta = 132.01."""
    s, i, r = y
    new = p["beta"] * s * i**2
    return 0.1 * r - new, new - i - p["death"] * i, i - 0.1 * r


EPIDEMIC = jc.Model(epidemic, {"S": 0.095, "I": 0.082, "R": 0.823}, {"beta": 130, "death": 0})


def cascade(t, y, p):
    """Kholodenko, Eur. J. Biochem. 267 (2000): three kinases, each with a conserved total."""
    k3, k3p, k2, k2p, k2pp, k1, k1p, k1pp = y

    def tier(drive, back, plain, once, twice):
        first = 0.025 * drive * plain / (15 + plain) - back * once / (15 + once)
        second = 0.025 * drive * once / (15 + once) - back * twice / (15 + twice)
        return -first, first - second, second

    top = 2.5 * k3 / ((1 + k1pp / p["Ki"]) * (10 + k3)) - 0.25 * k3p / (8 + k3p)
    return -top, top, *tier(k3p, 0.75, k2, k2p, k2pp), *tier(k2pp, 0.5, k1, k1p, k1pp)


def test_a_cycle_with_a_total_is_no_torus():
    result = jc.regimes(EPIDEMIC, {"beta": [130, 160]})
    assert flags(result.regime) == ["cycle", "steady"] and result.converged.all()
    assert result.kaplan_yorke.values.tolist() == [1, 0]
    # The trace of the Jacobian in (I, R), at the larger root of beta I (1 - 11 I) = 1.
    i = np.roots([11 * 160, -160, 1]).max()
    half_trace = (0.9 - 160 * i**2) / 2
    assert_allclose(result.exponents[1], [0, half_trace, half_trace], rtol=1e-6)


def test_a_member_with_a_total_does_not_depend_on_one_without():
    both = jc.regimes(EPIDEMIC, {"death": [0.01, 0]})
    for index, death in enumerate([0.01, 0]):
        assert (jc.regimes(EPIDEMIC.replace(death=death)).exponents == both.exponents[index]).all()


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_first_n_exponents_include_the_zeros(n):
    result = jc.lyapunov(EPIDEMIC.replace(S=0.9, I=0.001, R=0.099), n=n)
    assert_allclose(result.exponents, [0, -0.1, -1][:n], atol=1e-9)


@pytest.mark.slow
def test_the_period_and_the_peak_of_an_epidemic():
    # By SciPy's DOP853 at a tolerance of 1e-11.
    tops = jc.peaks(EPIDEMIC, "I", transient=10_000, time=100)
    assert_allclose(jc.series.peak_statistics(tops).interval, 6.9058362237, rtol=1e-7)
    assert_allclose(tops.value[0], 0.11479571662, rtol=1e-7)


@pytest.mark.slow
def test_a_cascade_with_three_totals():
    start = dict(zip("ABCDEFGH", [90, 10, 280, 10, 10, 280, 10, 10], strict=True))
    model = jc.Model(cascade, start, {"Ki": 9})
    result = jc.regimes(model, {"Ki": [9, 23, 25]})
    assert flags(result.regime) == ["cycle", "cycle", "steady"]
    assert result.kaplan_yorke.values.tolist() == [1, 1, 0]
    # By SciPy's DOP853 at a tolerance of 1e-11.
    tops = jc.peaks(model, "H", transient=50_000, time=10_000)
    assert_allclose(jc.series.peak_statistics(tops).interval, 1299.7702813, rtol=1e-7)
    assert_allclose(tops.value[0], 296.62011063, rtol=1e-7)


@pytest.mark.slow
def test_basins_of_starts_that_share_a_total_and_of_those_that_do_not():
    model, infected = EPIDEMIC.replace(beta=160), np.array([0.001, 0.002, 0.083, 0.084])
    result = jc.basins(model, jc.pairs(S=[0.075] * 4, I=infected, R=0.925 - infected))
    endemic = result.attractor.values[-1]
    assert (result.attractor == endemic).values.tolist() == [False, False, True, True]
    assert result.attracting.sel(label=[0, 1]).all() and result.label.max() == 1
    with pytest.warns(jc.JaxchainWarning, match=r"differ in a conserved total \(of S, I, R\)"):
        result = jc.basins(model.replace(I=0.001), {"S": [0.1, 0.2, 0.3]})
    assert len({*result.attractor.values}) == 3 and not result.attracting.any()


@pytest.mark.slow
def test_a_label_follows_a_total_whose_weights_change():
    def culture(t, y, p):
        growth = (y[0] - 0.5) * y[1]
        return -growth / p["yield"], growth

    model = jc.Model(culture, {"N": 2, "P": 1}, {"yield": 1})
    assert (jc.basins(model, {"yield": [0.5, 0.6, 0.7]}).attractor == 0).all()


def test_forcing_through_a_clock():
    def field(t, y, p):
        x, clock = y
        return p["a"] * jnp.sin(clock) + p["b"] * jnp.sin(2**0.5 * clock) - x, 3.0

    model = jc.Model(field, {"x": 1, "clock": 0}, {"a": 0, "b": 0})
    result = jc.regimes(model, jc.pairs(a=[0, 1, 1], b=[0, 0, 1]))
    assert flags(result.regime) == ["steady", "cycle", "torus2"]
    assert_allclose(result.exponents, [[0, -1]] * 3, atol=1e-5)


@pytest.mark.slow
def test_a_counter_that_reads_the_time_is_no_forcing():
    def field(t, y, p):
        return *hopf(*y[:2], p["mu"], 1), jnp.exp(0.01 * t) * y[0] ** 2 / (1 + jnp.exp(0.01 * t))

    result = jc.regimes(jc.Model(field, {"x": 1, "y": 0, "sum": 0}, {"mu": 1}), {"mu": [-1, 1]})
    assert flags(result.regime) == ["steady", "cycle"]
    assert_allclose(result.exponents, [[0, -1, -1], [0, 0, -2]], atol=1e-5)


@pytest.mark.slow
def test_angles_that_wind_on():
    """Two phases lock while the pull between them is above half their detuning."""

    def field(t, y, p):
        pull = p["pull"] * jnp.sin(y[1] - y[0])
        return p["mean"] - 0.5 + pull, p["mean"] + 0.5 - pull

    model = jc.Model(field, {"a": 0, "b": 1}, {"mean": 0, "pull": 1})
    result = jc.regimes(model, jc.pairs(mean=[0, 2, 2], pull=[1, 1, 0.2]))
    assert flags(result.regime) == ["steady", "cycle", "torus2"]
    assert_allclose(result.exponents[:2], [[0, -(3**0.5)]] * 2, atol=1e-5)
