"""Jumps in the state, and a field's own switches, in the ensemble verbs."""

import numpy as np
import pytest
from events_and_noise import BALL, HARVEST, MODULATED, NEURON, PEST, RELAY
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import flags, near
from scipy.integrate import solve_ivp

import jaxchain as jc

GAIN = np.exp(0.8 * 1.5)
AFTER = 10 * (0.6 * GAIN - 1) / (GAIN - 1)
PERIOD = 2 * np.log(3)
COUNTED = jc.parse("x' = 2 - x; n' = 0; when x > 1: n = n + 1; x(0) = 0; n(0) = 0")


def test_a_result_holds_the_state_after_a_jump(engine):
    found = jc.simulate(HARVEST, [150 - 1e-9, 150], engine=engine).state.values.ravel()
    assert found == near([AFTER / 0.6, AFTER], 1e-8)


@given(st.floats(1.05, 20), st.floats(0.1, 30))
@settings(max_examples=25)
def test_a_threshold_is_located_to_the_tolerance(current, time):
    since = time % (2 * np.log(current / (current - 1)))
    found = jc.simulate(NEURON.replace(I=current), time, rtol=1e-12).state.item()
    assert found == near(current * (1 - np.exp(-since / 2)), 1e-8)


@given(st.floats(-16, -6), st.sampled_from([-1, 1]))
@settings(max_examples=30)
def test_a_run_that_is_cut_beside_a_threshold_makes_its_jump_once(power, side):
    cut = np.log(2) + side * 10**power
    x, n = jc.simulate(COUNTED, cut).state.values
    assert jc.simulate(COUNTED.replace(x=x, n=n), 1).state.values[1] == 1
    assert jc.averages(COUNTED, transient=cut, time=1, of="n").greatest.item() == 1


def test_dates_a_phase_and_two_rules_at_once():
    model = jc.parse("x' = 0; at 0, 2.5: x = x + 1; every 2, phase 0.25: x = 2*x; x(0) = 0")
    found = jc.simulate(model, [0, 0.49, 0.5, 2.49, 2.5, 4.5]).state.values.ravel()
    assert list(found) == [1, 1, 2, 2, 6, 12]


def test_every_verb_sees_a_harvest():
    given = {"time": 15, "transient": 150}
    assert jc.strobe(HARVEST, keep=4, **given).state.values == near(AFTER, 1e-8)
    assert jc.peaks(HARVEST, "x", keep=4, **given).value.values == near(AFTER / 0.6, 1e-8)
    found = jc.averages(HARVEST, **given)
    # The logarithm comes back to its value, so its mean rate of growth makes up for the harvest.
    expected = 10 * (1 + np.log(0.6) / 1.2), AFTER, AFTER / 0.6
    assert [found[name].item() for name in ("average", "least", "greatest")] == near(expected, 1e-8)


@pytest.mark.parametrize(
    ("model", "expected", "tolerance"),
    [
        (HARVEST, [-np.log(0.6 * GAIN) / 1.5], 1e-6),
        (NEURON, [0], 1e-4),
        (MODULATED, [np.log(np.pi / 2 - 1)], 1e-6),
        (RELAY, [0, -0.2], 1e-4),
    ],
)
def test_exponents_carry_the_saltation_matrix(model, expected, tolerance):
    assert jc.lyapunov(model).exponents.values == near(expected, tolerance)


def test_regimes_and_sections_of_a_neuron():
    found = jc.regimes(NEURON, {"I": [0.5, 1.5]})
    assert flags(found.regime) == ["steady", "cycle"]
    assert found.period.values[1] == near(PERIOD, 1e-5)
    assert np.diff(jc.section(NEURON, ("v", 1), time=10, keep=4).times) == near(PERIOD, 1e-9)


def test_an_equilibrium_on_a_switch_or_just_past_a_threshold_is_no_rest():
    assert set(flags(jc.regimes(RELAY, {"c": np.linspace(1.5, 1.9, 9)}).regime)) == {"cycle"}
    found = jc.regimes(NEURON, {"I": [0.999, 1, 1 + 1e-7, 1.0001]})
    assert flags(found.regime) == ["steady", "steady", "undecided", "cycle"]
    assert found.period.values[-1] == pytest.approx(2 * np.log(10_001), rel=1e-4)


@pytest.mark.slow
def test_the_periods_of_a_threshold_harvest_over_a_grid():
    model = jc.parse("x' = x*(1 - x); when x > L: x = h*x; L = 0.5; h = 0.5; x(0) = 0.01")
    found = jc.regimes(model, {"L": np.linspace(0.02, 0.99, 50), "h": np.linspace(0.01, 0.99, 50)})
    expected = np.log((1 - found.h * found.L) / (found.h * (1 - found.L)))
    assert (found.period / expected).values == near(1, 1e-5)


def test_a_rare_harvest_is_a_cycle_however_long_the_rest_between():
    found = jc.regimes(HARVEST, {"T": [50, 1e3, 1e5]})
    assert set(flags(found.regime)) == {"cycle"}
    assert found.period.values == pytest.approx([50, 1e3, 1e5], rel=1e-12)


def test_chattering_and_sliding_end_with_their_names():
    with pytest.warns(jc.JaxchainWarning, match="chattering"):
        found = jc.simulate(BALL, 5, {"e": [0.5, 1]})
    assert flags(found.status) == ["chattering", "ok"]
    assert found.time_reached.values[0] == near(3 * np.sqrt(2), 1e-3)
    assert np.isnan(found.state[0]).all()
    with pytest.warns(jc.JaxchainWarning, match="slid"):
        found = jc.lyapunov(jc.parse("x' = -sign(x); x(0) = 1"))
    assert flags(found.status) == "sliding" and np.isnan(found.exponents).all()


def test_a_jump_can_end_a_run_or_a_population():
    # One over x is linear, so the first harvest that leaves less than 1e-3 is known.
    inverse, count = 1.0, 0
    while inverse < 1e3:
        inverse, count = (0.1 + (inverse - 0.1) / GAIN) / 0.1, count + 1
    model = HARVEST.replace(h=0.9)
    assert jc.simulate(model, 99, stop="x < 1e-3").stop_time.item() == 1.5 * count
    assert jc.simulate(model, 99, extinct=1e-3).extinction_time.item() == 1.5 * count


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"solver": "rodas"}, {"dtype": "float32"}])
def test_pulses_against_scipy(options):
    def field(t, y):
        eaten = y[0] * y[1] / (1 + y[0] / 2)
        return y[0] * (1 - y[0] / 5) - eaten, eaten / 2 - 0.3 * y[1]

    state = [1, 0.5]
    for _ in range(5):
        x, y = solve_ivp(field, (0, 6), state, "DOP853", rtol=1e-12, atol=0).y[:, -1]
        state = [0.7 * x, y + 1]
    tolerance = 1e-3 if "dtype" in options else 1e-7
    assert jc.simulate(PEST, 30, **options).state.values == pytest.approx(state, rel=tolerance)


@pytest.mark.slow
def test_a_stiff_model_is_handed_over_between_its_jumps():
    model = jc.parse("x' = -1e6*(x - cos(t)); every 1: x = x + 1; x(0) = 0")
    found = jc.simulate(model, [1, 20.5])
    times = found.time.values
    assert found.state.values.ravel() == near(np.cos(times) + 1e-6 * np.sin(times) + [1, 0], 1e-7)
    assert 0 < found.stiff_steps < found.steps < 10_000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.Jump(abs), "just one of every, at and when"),
        (lambda: jc.Jump(abs, every=1, at=[2]), "just one of every, at and when"),
        (lambda: jc.equilibria(HARVEST), r"has jumps.*without_jumps"),
        (lambda: jc.stability(NEURON), r"has jumps.*without_jumps"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
