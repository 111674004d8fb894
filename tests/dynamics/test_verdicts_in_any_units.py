"""The same physics in other units, on offsets, reordered or with idle components."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from problems import flags, hopf
from units import Units, transformed, units

import jaxchain as jc

EXTRAS = "constant", "copy", "counter"


def ring(t, y, p):
    """A circle of radius 1 and period 2 pi, which attracts at the rate 2; or a focus."""
    return hopf(*y, p["mu"], 1)


RING = jc.Model(ring, {"x": 0.5, "y": 0.0}, {"mu": 1.0})
MOVED_RING = transformed(RING, shifted=True, extras=EXTRAS, reverse=True)
LORENZ = jc.load("lorenz")
MOVED_LORENZ = transformed(LORENZ, shifted=True)
WELLS = jc.Model(lambda t, y, p: (y[0] - y[0] ** 3, y[0] - 2 * y[1]), {"x": 0.5, "y": 0.0})
MOVED_WELLS = transformed(WELLS, shifted=True, extras=["counter"])


@settings(max_examples=10)
@given(units(MOVED_RING, RING))
def test_regimes_and_exponents_with_idle_components(moved):
    result = jc.regimes(moved.model, {"mu": [-0.5, 1]})
    assert flags(result.regime) == ["steady", "cycle"] and result.converged.all()
    expected = [[0, 0, 0, -0.5, -0.5], [0, 0, 0, 0, -2]]
    assert_allclose(result.exponents * moved.time, expected, atol=1e-4)
    assert_allclose(result.kaplan_yorke, [0, 1], atol=1e-12)


@settings(max_examples=10)
@given(units(MOVED_LORENZ, LORENZ))
def test_chaos_and_its_exponents(moved):
    result = jc.regimes(moved.model, {"rho": [0.5, 10, 28, 160]})
    assert flags(result.regime) == ["steady", "steady", "chaos", "cycle"]
    assert_allclose(result.exponents[0, 0] * moved.time, (101**0.5 - 11) / 2, rtol=1e-6)
    # Sprott, Chaos and Time-Series Analysis (2003).
    spectrum = jc.lyapunov(moved.model, time=1000 * moved.time, transient=0)
    assert_allclose(spectrum.exponents * moved.time, [0.9056, 0, -14.5723], atol=0.04)
    assert spectrum.converged and (spectrum.exponents_error * moved.time < 0.06).all()


@settings(max_examples=8)
@given(units(MOVED_RING, RING))
def test_events_and_averages(moved):
    spans = {"transient": 30 * moved.time, "time": 8 * np.pi * moved.time}
    tops = jc.peaks(moved.model, "x", **spans, keep=4)
    assert tops.n_events == 4
    assert_allclose(tops.times / moved.time, 2 * np.pi * np.arange(5, 9), atol=1e-5)
    assert_allclose(moved.original(tops.state), [[1, 0]] * 4, atol=1e-5)
    assert jc.series.distinct(tops).period == 1
    assert jc.peaks(moved.model.replace(mu=-2), "x", **spans, keep=4).n_events == 0

    means = jc.averages(moved.model, **spans)
    found = [moved.original(means[name]) for name in ("least", "average", "greatest")]
    assert_allclose(found, [[-1, -1], [0, 0], [1, 1]], atol=1e-6)


@settings(max_examples=8)
@given(units(MOVED_LORENZ, LORENZ))
def test_a_section_tells_a_doubled_cycle_from_chaos(moved):
    """The cycle at rho = 160 has four peaks of z, and Sparrow (1982) names it x^2 y^2."""
    spans = {"transient": 100 * moved.time, "time": 20 * moved.time}
    found = jc.section(moved.model, ("z'", 0), {"rho": [28, 160]}, direction=-1, **spans)
    assert_allclose(jc.series.distinct(found).period, [np.nan, 4])


@pytest.mark.parametrize("offset", [0, 101325])
def test_a_start_far_from_a_small_cycle(offset):
    model = Units.of(MOVED_RING, RING.replace(x=-101325, y=-101325), 1, offset).model
    result = jc.regimes(model)
    assert flags(result.regime) == "cycle"
    assert_allclose(result.exponents, [0, 0, 0, 0, -2], atol=1e-4)
    tops = jc.peaks(model, "x", transient=30, time=8 * np.pi, keep=4)
    assert_allclose(tops.value - offset, [1] * 4, atol=1e-6)


@settings(max_examples=3)
@given(units(MOVED_WELLS, WELLS))
def test_basins(moved):
    starts = moved.unit[0] * (np.array([-2, -0.01, 0.01, 1, 3]) + moved.offset[0])
    result = jc.basins(moved.model, {"x": starts})
    assert result.attractor.values.tolist() == [1, 1, 0, 0, 0]
    both = result.sel(label=[0, 1])
    assert_allclose(moved.original(both.orbit[:, 0]), [[1, 0.5], [-1, -0.5]], atol=1e-5)
    assert both.attracting.all()


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_start_of_zeros(unit):
    def brusselator(t, u, p):
        x, y = u / p["unit"]
        return p["unit"] * (1 - 4 * x + x * x * y), p["unit"] * (3 * x - x * x * y)

    model = jc.Model(brusselator, {"x": 0, "y": 0}, {"unit": unit})
    assert flags(jc.regimes(model).regime) == "cycle"


def test_growth_to_a_large_capacity_is_no_escape():
    model = jc.Model(lambda t, n, p: n * (1 - p["crowding"] * n), {"n": 1}, {"crowding": 1e-16})
    result = jc.basins(model, {"crowding": [0, 1e-16, 1e-40], "n": [1, 2]})
    assert result.attractor.values.tolist() == [[-1, -1], [0, 0], [0, 0]]
    with pytest.warns(jc.JaxchainWarning, match="1 diverged"):
        result = jc.regimes(model, {"crowding": [0, 1e-16, 1e-40]}, time=150, transient=60)
    assert flags(result.regime) == ["diverged", "steady", "steady"]


def test_the_peaks_of_a_series_on_an_offset():
    times = np.arange(0, 200, 0.01)
    doubled = np.sin(times) + 0.1 * np.sin(times / 2)
    assert jc.series.distinct((times, 288 + doubled)).period == 2


@pytest.mark.slow
def test_a_coupling_behind_a_kink_in_other_units():
    """Only while `a` is positive does it drive `b`, which makes the Jacobian jump."""

    def field(t, y, p):
        a, b, c = y[0] / p["unit"], y[1], y[2]
        return p["unit"] * (2 * jnp.sin(t) - 0.5 * a), jnp.maximum(a, 0) - b, b - 2 * c

    model = jc.Model(field, {"a": -1, "b": 1, "c": 1}, {"unit": 1})
    members = jc.pairs(unit=[1, 1e-15], a=[-1, -1e-15])
    result = jc.lyapunov(model, members, time=500, transient=0)
    assert_allclose(result.exponents, [[-0.5, -1, -2]] * 2, atol=1e-3)


@pytest.mark.slow
def test_basins_of_cycles_far_from_the_starts_and_of_a_rare_threshold():
    def rings(t, u, p):
        x, y = u - 101325
        square = x**2 + y**2
        gain = (1 - square) * (square - 2) * (square - 3) / (1 + square**3)
        return gain * x - y, gain * y + x

    starts = {"x": [0, 101325.5, 101326.2, 101326.6, 2e5]}
    result = jc.basins(jc.Model(rings, {"x": 0, "y": 101325}), starts)
    assert result.attractor.values.tolist() == [0, 1, 1, 0, 0]
    assert_allclose(result.period.sel(label=[0, 1]), 2 * np.pi, rtol=1e-5)

    allee = jc.Model(lambda t, n, p: n * (n - 1e-9) / (n + 1e-9) * (1 - n), {"n": 1})
    result = jc.basins(allee, {"n": np.geomspace(1e-12, 2, 12)})
    assert (result.attractor == (result.n < 1e-9)).all()


def test_a_sampled_cycle_on_a_large_offset_has_its_peaks():
    model = jc.Model(lambda t, y, p: (-y[1], y[0] - 1e9), {"x": 1e9, "y": -1})
    found = jc.series.peaks(jc.simulate(model, np.linspace(0, 20, 2001)), "x")
    assert_allclose(found.times, np.pi * np.array([0.5, 2.5, 4.5]), atol=0.01)


@pytest.mark.slow
def test_a_yearly_harvest_is_a_cycle():
    def field(t, y, p):
        return y * (1 - y) + y * jnp.where(t % 1 > 1 - p["width"], jnp.log(0.5) / p["width"], 0)

    model, widths = jc.Model(field, {"x": 0.5}, {"width": 1}), {"width": [0.1, 0.01]}
    result = jc.regimes(model, widths)
    assert flags(result.regime) == ["cycle"] * 2
    assert_allclose(result.exponents, np.log(2) - 1, atol=1e-4)
    means = jc.averages(model, widths, transient=100, time=100)
    assert_allclose(means.average, 1 - np.log(2), atol=1e-6)
