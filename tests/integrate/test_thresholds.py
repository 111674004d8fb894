"""Steps never pass over a pulse that the state sets off. The truths are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf
from pytest import approx
from scipy.special import beta

import jaxchain as jc

# Pulses in s, of a width near w, and their area from s = 0.1 to s = 10.1.
PULSES = {
    "band": (lambda s, w: abs(s - 7) < w, lambda w: 2 * w),
    "two thresholds": (lambda s, w: (s > 7) & (s < 7 + w), lambda w: w),
    "triangle": (lambda s, w: jnp.maximum(0, 1 - abs(s - 7) / w), lambda w: w),
    "bell": (lambda s, w: jnp.exp(-(((s - 7) / w) ** 2)), lambda w: w * np.pi**0.5),
    "after each turn": (lambda s, w: s % 1 < w, lambda w: 10 * w),
    "before each turn": (lambda s, w: s - jnp.floor(s) > 1 - w, lambda w: 10 * w),
    "sine": (lambda s, w: jnp.sin(2 * np.pi * s) > 1 - w, lambda w: 10 * np.arccos(1 - w) / np.pi),
}
SMOOTH_PULSES = {
    "two tanh": (lambda s, w: jnp.tanh((s - 7) / w) - jnp.tanh((s - 7) / w - 3), lambda w: 6 * w),
    "two logistics": (
        lambda s, w: 1 / (1 + jnp.exp((7 - s) / w)) - 1 / (1 + jnp.exp((7 - s) / w + 3)),
        lambda w: 3 * w,
    ),
    "two erf": (lambda s, w: erf((s - 7) / w) - erf((s - 7) / w - 3), lambda w: 6 * w),
    "sech": (lambda s, w: 1 / jnp.cosh((s - 7) / w), lambda w: np.pi * w),
    "power of a cosine": (
        lambda s, w: (0.5 + 0.5 * jnp.cos((s - 7) / 2)) ** (1 / w**2),
        lambda w: 4 * beta(0.5, 1 / w**2 + 0.5),
    ),
    "whole power": (
        lambda s, w: w * jnp.cos((s - 7) / 4) ** 100_000_000,
        lambda w: 4 * w * beta(0.5, 50_000_000.5),
    ),
}
KNOTS, SPIKE = np.linspace(0, 20, 2001), 1.0 * (np.arange(2001) == 700)
TABLES = {
    "long": lambda s, w: w * jnp.interp(s, KNOTS, SPIKE),
    "short": lambda s, w: jnp.interp(s, KNOTS[[0, 699, 700, 701, -1]], jnp.array([0, 0, w, 0, 0])),
    "index": lambda s, w: w * jnp.asarray(SPIKE)[(100 * s).astype(int)],
    "two indices": lambda s, w: (
        w * jnp.asarray(np.outer(SPIKE, np.arange(21) / 7))[(100 * s).astype(int), s.astype(int)]
    ),
    "one cell": lambda s, w: w * (jnp.floor(100 * s) == 700),
    "one cell in a cycle": lambda s, w: w * (jnp.floor(100 * s) % 700 == 0),
}
WIDTHS = np.array([1e-2, 1e-4])


def swept_through(pulse):
    """s grows logistically from 0.1 to 10.1 by t = 1, and x is the pulse's integral over s."""
    rate = np.log(10.1 / 9.9 * 19.9 / 0.1)

    def field(t, y, p):
        speed = rate * y[0] * (1 - y[0] / 20)
        return speed, speed * pulse(y[0], p["w"])

    return jc.Model(field, {"s": 0.1, "x": 0}, {"w": 0.01})


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_in_a_component(name):
    pulse, area = PULSES[name]
    x = jc.simulate(swept_through(pulse), 1, {"w": WIDTHS}).state.sel(component="x")
    assert x.values == approx(area(WIDTHS), rel=1e-5)


@pytest.mark.parametrize("name", SMOOTH_PULSES)
def test_a_smooth_pulse_in_a_component(name):
    pulse, area = SMOOTH_PULSES[name]
    found = jc.simulate(swept_through(pulse), 1, {"w": WIDTHS}, solver="tsit5")
    assert found.state.sel(component="x").values == approx(area(WIDTHS), rel=1e-5)


@pytest.mark.parametrize("name", TABLES)
def test_a_spike_in_a_table_of_a_component(name):
    assert jc.simulate(swept_through(TABLES[name]), 1).state[1] == approx(1e-4, rel=1e-5)


def test_a_smooth_table_is_not_read_row_by_row():
    knots = np.linspace(0, 20, 100_001)
    values = 2 + np.sin(knots)
    found = jc.simulate(swept_through(lambda s, w: jnp.interp(s, knots, values)), 1)
    assert found.state[1] == approx(20 + np.cos(0.1) - np.cos(10.1), rel=1e-7)
    assert found.steps < 1000


def test_a_steep_switch_that_a_component_only_just_reaches():
    model = jc.parse("s' = c; c' = -s; x' = 1 + tanh(1e8*(s - 0.9999))", {"s": 0, "c": 1, "x": 0})
    x = jc.simulate(model, 40 * np.pi, solver="dopri8", rtol=1e-11).state[2]
    assert x == approx(80 * np.arccos(0.9999), rel=1e-5)


@pytest.mark.slow
def test_with_an_implicit_solver():
    model = swept_through(PULSES["band"][0]).replace(w=1e-4)
    assert jc.simulate(model, 1, solver="kvaerno5").state.values[1] == approx(2e-4, abs=1e-8)


def test_an_oscillator_as_the_clock(engine):
    model = jc.parse("s' = c; c' = -s; x' = if(s > 0.9999, 1, 0)", {"s": 0, "c": 1, "x": 0})
    x = jc.simulate(model, 40 * np.pi, engine=engine, rtol=1e-11).state[2]
    assert x == approx(40 * np.arccos(0.9999), rel=1e-5)


def test_a_pulse_whose_time_the_state_sets():
    model = jc.parse("d' = -d; x' = exp(-((t - 500 - d)/0.01)^2)", {"d": 1, "x": 0})
    assert jc.simulate(model, 1000).state[1] == approx(0.01 * np.pi**0.5, rel=1e-6)


@pytest.mark.slow
def test_a_gradient_through_such_a_pulse():
    model = swept_through(PULSES["bell"][0])
    slope = jax.grad(lambda w: jc.flow(model, 1, {"w": w})[1])(1e-4)
    assert slope == approx(np.pi**0.5, rel=1e-5)


def test_rest_on_a_threshold_costs_few_steps():
    text = "x' = y - x - F(x); y' = -x - y - F(y); z' = 1 - z"
    smooth, kinked = (
        jc.simulate(jc.parse(f"F(u) = {f}\n{text}", {"x": 1, "y": 1, "z": 0}), 1e3, atol=1e-12)
        for f in ("u/2", "max(u, 0)")
    )
    assert kinked.state.values == approx([0, 0, 1], abs=1e-9)
    assert kinked.steps < 4 * smooth.steps
