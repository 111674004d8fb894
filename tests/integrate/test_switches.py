"""Steps never pass over a switch, a pulse or a knot in time. The truths are closed forms."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import failures_expected, flags
from scipy.optimize import brentq
from scipy.special import gammaln, i0e

import jaxchain as jc
from jaxchain._model.model import field_of
from jaxchain._model.structure.switches import timing_of

PI, PERIODS = np.pi, 12


def centred(s, w):
    """The distance from the middle of each period, in widths."""
    return (s % 1 - 0.5) / w


def sigmoid(x):
    return 1 / (1 + jnp.exp(-x))


def area_of_two_sines(w):
    return brentq(lambda x: np.cos(x) + np.cos(3 * x) - 2 + w, 0, 0.5, xtol=1e-15) / PI


# Trains of pulses in the time s, of period 1 and a width near w, and the area of one pulse.
SQUARE = {
    "mod": (lambda s, w: jnp.where(s % 1 > 1 - w, 1.0, 0.0), lambda w: w),
    "floor": (lambda s, w: jnp.floor(s) - jnp.floor(s - w), lambda w: w),
    "round": (lambda s, w: abs(s - jnp.round(s)) < w, lambda w: 2 * w),
    "triangle": (lambda s, w: jnp.maximum(0, 1 - abs(centred(s, w))), lambda w: w),
    "sine": (lambda s, w: jnp.sin(2 * PI * s) > 1 - w, lambda w: np.arccos(1 - w) / PI),
    "table": (
        lambda s, w: jnp.interp(s % 1, 0.5 + w * jnp.arange(4), jnp.array([0.0, 1, 3, 0])),
        lambda w: 4 * w,
    ),
}
OTHERS = {
    "two sines": (
        lambda s, w: jnp.cos(2 * PI * s) + jnp.cos(6 * PI * s) > 2 - w,
        np.vectorize(area_of_two_sines),
    ),
    "threshold on a bell": (
        lambda s, w: jnp.exp(-(centred(s, w) ** 2)) > np.exp(-4),
        lambda w: 4 * w,
    ),
    "Gaussian": (lambda s, w: jnp.exp(-(centred(s, w) ** 2)), lambda w: w * PI**0.5),
    "hollow Gaussian": (
        lambda s, w: (u := centred(s, w)) ** 2 * jnp.exp(-2 * u * u),
        lambda w: w * (PI / 32) ** 0.5,
    ),
    "Lorentzian": (
        lambda s, w: w * w / (w * w + (s % 1 - 0.5) ** 2),
        lambda w: 2 * w * np.arctan(0.5 / w),
    ),
    "eighth power": (
        lambda s, w: 1 / (1 + centred(s, w) ** 8),
        lambda w: w * PI / 4 / np.sin(PI / 8),
    ),
    "tanh pair": (
        lambda s, w: jnp.tanh((u := centred(s, w)) + 3) - jnp.tanh(u - 3),
        lambda w: 12 * w,
    ),
    "sigmoid product": (lambda s, w: sigmoid(u := centred(s, w)) * sigmoid(-u), lambda w: w),
    "alpha function": (
        lambda s, w: (u := jnp.maximum(centred(s, w), 0)) * jnp.exp(-u),
        lambda w: w,
    ),
    "power of a sine": (
        lambda s, w: abs(jnp.sin(PI * s)) ** (1 / w),
        lambda w: np.exp(gammaln(0.5 / w + 0.5) - gammaln(0.5 / w + 1)) / PI**0.5,
    ),
    "von Mises": (lambda s, w: jnp.exp((jnp.cos(2 * PI * s) - 1) / w), lambda w: i0e(1 / w)),
}
TRAINS = SQUARE | OTHERS
MEMBERS = jc.pairs(period=[1, 1, 1], w=[1e-2, 1e-4, 1e-6])


@functools.cache
def dosed(name, on_clock=False):
    """x adds up the pulses. They run on the time, or on a clock with its own unit and origin."""

    def field(t, y, p):
        s = y[1] / p["unit"] if on_clock else t / p["period"]
        return TRAINS[name][0](s, p["w"]) / p["period"], p["unit"] / p["period"]

    return jc.Model(field, {"x": 0, "c": 0}, {"period": 1, "w": 0.01, "unit": 1})


SLOW = ("round", "triangle", "threshold on a bell", "sigmoid product", "eighth power", "von Mises")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in TRAINS]
)
def test_every_pulse_counts(name):
    result = jc.simulate(dosed(name), PERIODS, MEMBERS)
    assert_allclose(result.state[:, 0], PERIODS * TRAINS[name][1](result.w.values), rtol=2e-7)
    if name in SQUARE:
        assert result.steps.max() < 7 * PERIODS + 30


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from(["mod", "sine", "Gaussian"]),
    st.floats(-9, 9),
    st.floats(-12, 12),
    st.sampled_from([-1, 1]),
    st.sampled_from([0, -7, 1000]),
    st.floats(-4, -2),
)
def test_pulses_on_a_clock_in_any_units(name, period, unit, sign, origin, width):
    period, unit, w = 10**period, sign * 10**unit, 10**width
    model = dosed(name, on_clock=True).replace(period=period, unit=unit, w=w, c=origin * unit)
    found = jc.simulate(model, PERIODS * period).state[0]
    assert_allclose(found, PERIODS * TRAINS[name][1](w), rtol=1e-6)


@pytest.mark.parametrize("name", ["mod", "Gaussian"])
def test_a_clock_that_is_far_from_zero(name):
    """Its last digit is 1e-5 of the pulse's width."""
    found = jc.simulate(dosed(name, on_clock=True).replace(c=1e9), PERIODS).state[0]
    assert_allclose(found, PERIODS * TRAINS[name][1](0.01), rtol=3e-5)


def test_a_clock_whose_rate_is_a_constant_component():
    model = jc.parse("x' = mod(c, 9) < 0.01; c' = k + 0*x; k' = 0; x(0) = 0; c(0) = 1; k(0) = 3")
    assert jc.simulate(model, 300).state[0] == pytest.approx(1 / 3, rel=1e-9)


def test_a_population_keeps_its_digits_long_after_a_smooth_pulse():
    model = jc.parse("x' = tanh(50*(t - 2)) - tanh(50*(t - 3)) - x; x(0) = 0", positive=True)
    early, late = jc.simulate(model, [5, 205]).state.values[:, 0]
    assert late / early == pytest.approx(np.exp(-200), rel=1e-6, abs=0)


def test_a_million_doses_use_none_of_the_budget_of_steps():
    result = jc.simulate(dosed("mod").replace(period=24), 24e6, max_steps=1000)
    assert_allclose(result.state[0], 1e4, rtol=1e-7)
    assert result.steps < 2.001e6


def test_nor_do_output_times():
    times = np.geomspace(1e-9, 10, 300_000)
    result = jc.simulate(jc.parse("x' = -x; x(0) = 1"), times, max_steps=1000)
    assert_allclose(result.state[:, 0], np.exp(-times), rtol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "taylor"},
        {"solver": "tsit5", "dtype": "float32"},
        {"solver": "dopri8", "engine": "diffrax"},
        pytest.param({"solver": "kvaerno5"}, marks=pytest.mark.slow),
        pytest.param({"solver": "midpoint", "rtol": 1e-6}, marks=pytest.mark.slow),
    ],
    ids=lambda options: options["solver"],
)
def test_each_solver_and_engine(options):
    """A square dose on the time and a bell on a clock, into populations that start at zero."""
    model = jc.parse(
        "x' = heav(t - 30)*heav(30.001 - t); y' = exp(-((c - 70)/0.1)^2); c' = 1\n"
        "x(0) = 0; y(0) = 0; c(0) = 0",
        positive=True,
    )
    is_rough = "dtype" in options or "rtol" in options
    found = jc.simulate(model, 100, **options).state
    assert_allclose(found, [0.001, 0.1 * PI**0.5, 100], rtol=2e-3 if is_rough else 1e-7)


def test_each_knot_of_a_long_table_costs_one_step():
    random = np.random.default_rng(0)
    days = np.cumsum(random.uniform(0.1, 1, 100_000))
    rain = random.random(len(days)) * (np.arange(len(days)) % 997 == 500)
    model = jc.Model(lambda t, y, p: [jnp.interp(t, days, p["a"] * rain)], {"x": 0}, {"a": 2})
    result = jc.simulate(model, days[-1], engine="fused")
    assert_allclose(result.state, 2 * np.trapezoid(rain, days), rtol=1e-10)
    assert result.steps < len(days) + 100


def test_pulses_are_not_followed_once_they_are_cut_off():
    model = jc.parse("x' = heav(1 - t)*(mod(t, 0.01) < 0.001); x(0) = 0")
    result = jc.simulate(model, 1e7)
    assert result.state.item() == pytest.approx(0.1, rel=1e-10) and result.steps < 300


def test_signals_that_are_equal_for_ever_do_not_hold_up_the_run():
    model = jc.parse("x' = max(sin(t), cos(t - pi/2)); x(0) = 0")
    assert jc.simulate(model, 2.5 * PI).state.item() == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize(
    ("rate", "total"), [("1 - cos(t)", 6 - np.sin(6)), ("sqrt(max(t - 5, 0))", 2 / 3)]
)
def test_a_forcing_sets_a_component_off_from_zero(rate, total):
    result = jc.simulate(jc.parse(f"x' = {rate}; x(0) = 0"), 6)
    assert result.state.item() == pytest.approx(total, rel=1e-8) and result.steps < 300


def test_a_sine_that_barely_passes_a_state_at_rest():
    model = jc.parse(
        "level' = 0.9999 - level; x' = heav(sin(t) - level); level(0) = 0.9999; x(0) = 0"
    )
    assert_allclose(jc.simulate(model, 400 * PI).state[1], 400 * np.arccos(0.9999), rtol=1e-6)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("k/(1 + 1e12*sin(t)^2)", 200 * PI / np.sqrt(1 + 1e12)),
        ("tanh(1e3*k*(t - 300)) - tanh(1e3*k*(t - 300.1))", 0.2),
    ],
)
def test_pulses_that_the_state_scales(rate, total):
    model = jc.parse(f"x' = {rate}; k' = 1 - k; x(0) = 1; k(0) = 1")
    assert_allclose(jc.simulate(model, 200 * PI).state[0] - 1, total, rtol=1e-5)


def test_plain_forcing_sets_no_limit():
    for text in ("x' = sin(3*t) - x", "x' = x/(2 + cos(c) + x); c' = 1; c(0) = 0", "x' = abs(x)"):
        assert timing_of(field_of(jc.parse(f"{text}; x(0) = 1"))) == (None, (), False, False)


@pytest.mark.slow
def test_a_forcing_that_cannot_be_searched_warns_unless_steps_are_limited():
    def field(t, y, p):
        return [jnp.sort(jnp.array([0.0, 1 - abs(t - 50), -1]))[2]]

    model = jc.Model(field, {"x": 0})
    with pytest.warns(jc.JaxchainWarning, match="dt_max") as caught:
        jc.simulate(model, 100, engine="diffrax")
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        found = jc.simulate(model, 100, engine="diffrax", dt_max=0.5).state.item()
    assert found == pytest.approx(1, rel=1e-6)


def test_infinitely_many_switches_end_the_run(monkeypatch):
    monkeypatch.setattr("jaxchain._integrate.guards._MOST_SWITCHES", 1e4)
    monkeypatch.setenv("JAXCHAIN_CACHE", "off")
    with failures_expected():
        result = jc.simulate(jc.parse("x' = mod(exp(t), 1); x(0) = 0"), 100, max_steps=1000)
    assert flags(result.status) == "stiff_or_out_of_steps"


# A dose a is infused over the time w at the start of each day, and cleared at the rate k.
DRUG = jc.parse("x' = if(mod(t, 24) < w, a/w, 0) - k*x; w = 0.01; a = 2; k = 0.1; x(0) = 0")


def level(days, a=2.0, k=0.1, w=0.01):
    """At the end of a whole number of days."""
    one = a / (w * k) * jnp.expm1(k * w) * jnp.exp(-24 * k)
    return one * jnp.expm1(-24 * k * days) / jnp.expm1(-24 * k)


def test_averages_of_a_dosed_state_and_of_a_brief_quantity():
    brief = {"x": "x", "brief": lambda t, y, p: jnp.where(t % 7 < 0.007, 1.0, 0.0)}
    result = jc.averages(DRUG, transient=504, time=1680, of=brief)
    assert_allclose(result.average, [2 / 2.4, 0.001], rtol=1e-7)
    assert_allclose(result.least[0], level(99), rtol=1e-7)


def test_peaks_are_where_each_infusion_ends():
    result = jc.peaks(DRUG, "x", transient=480, time=240, keep=10)
    assert_allclose(result.times, 480.01 + 24 * np.arange(10), rtol=1e-12)
    assert_allclose(result.state[:, 0], level(99) * np.exp(2.399), rtol=1e-7)
    assert result.steps < 30 * 40


def test_a_brief_stop_condition_is_met():
    result = jc.simulate(DRUG, 1000, stop=lambda t, y, p: 0.5 - jnp.exp(-(((t - 707) / 1e-3) ** 2)))
    assert_allclose(result.time_reached, 707 - 1e-3 * np.log(2) ** 0.5, rtol=1e-11)


@pytest.mark.slow
def test_the_exponent_of_a_briefly_harvested_population():
    model = jc.parse("x' = x*(1 - x) - x*(mod(t, 1) < 1e-4)*1e4*log(2); x(0) = 0.5")
    assert_allclose(jc.lyapunov(model).exponents, np.log(2) - 1, atol=5e-3)


@pytest.mark.parametrize("adjoint", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_gradients_through_doses(adjoint):
    def final(u):
        return jc.flow(DRUG, 480.0, {"a": u[0], "k": u[1]}, start=240.0, adjoint=adjoint)[0]

    u = jnp.array([2.0, 0.01])
    assert_allclose(jax.grad(final)(u), jax.grad(lambda u: level(10, *u))(u), rtol=1e-7)


def test_a_gradient_in_the_time_of_a_switch():
    found = jax.grad(lambda w: jc.flow(DRUG, 48.0, {"w": w}, rtol=1e-11)[0])(0.01)
    assert_allclose(found, jax.grad(lambda w: level(2, w=w))(0.01), rtol=1e-6)


@pytest.mark.parametrize("rows", [5, 730])
def test_a_table_with_a_period(rows):
    days, rain = np.linspace(0, 365, rows, endpoint=False), np.eye(rows)[2]
    model = jc.Model(lambda t, y, p: [jnp.interp(t, days, rain, period=365)], {"x": 0})
    result = jc.simulate(model, 3650, engine="fused")
    assert_allclose(result.state, 3650 / rows, rtol=1e-9)


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-5), ("float32", 1e-3)])
def test_a_quick_motion_that_is_switched_on_late(dtype, error):
    """Its 40 turns take under a millionth of the time before them."""

    def field(t, y, p):
        return jnp.where(t > p["on"], 1024, 0) * jnp.array([y[1], -y[0]])

    model = jc.Model(field, {"x": 0, "v": 1}, {"on": 2**20})
    end = jc.simulate(model, 2**20 + 0.25, dtype=dtype).state
    assert_allclose(end, [np.sin(256), np.cos(256)], atol=error)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-8), ("float32", 1e-4)])
def test_a_component_that_starts_to_move_at_a_corner_in_the_state(dtype, rtol):
    def field(t, y, p):
        return y[0], jnp.maximum(y[0] - 2, 0) ** p["k"] * y[0]

    k, model = np.array([1, 2, 3]), jc.Model(field, {"x": 1, "y": 0}, {"k": 1})
    end = jc.simulate(model, np.log(3), {"k": k}, dtype=dtype, max_steps=1000).state
    assert_allclose(end[:, 1], 1 / (k + 1), rtol=rtol)
