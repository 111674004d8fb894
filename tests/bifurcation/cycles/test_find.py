"""One cycle at a time."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loops import BAUTIN, FISH, TURN, TWISTED, others
from problems import enriched_pair, hopf, lotka_volterra, near, only, oscillator
from scipy.integrate import solve_ivp

import jaxchain as jc

VAN_DER_POL = jc.Model(
    lambda t, y, p: (y[1], p["mu"] * (1 - y[0] ** 2) * y[1] - y[0]), {"x": 2, "v": 0}, {"mu": 1}
)
CHAIN = jc.load("hastings-powell")


@settings(max_examples=12)
@given(st.floats(-1, 1.1), st.floats(1.2, 9))
def test_multipliers_from_1e3_to_1e_minus_24(growth, decay):
    found = jc.cycle(TWISTED.replace(a=growth + 3e-3, k=decay), (1, 0, 0), period=6.3)
    exact = -np.exp(TURN * np.array([growth + 3e-3, -decay]))
    assert found.period == near(TURN, 1e-9) and found.stable == (growth + 3e-3 < 0)
    assert others(found) == pytest.approx(exact, rel=1e-6, abs=0)
    assert abs(found.multipliers - 1).min() < 1e-8


def test_the_orbit_and_its_extremes():
    found = jc.cycle(oscillator().replace(mu=4, speed=3))
    assert found.kind == "cycle" and found.period == near(TURN / 3, 1e-10)
    assert [*found.least, *found.greatest] == near([-2, -2, 2, 2], 1e-6)
    assert found.eigenvalues == near([0, -24], 1e-7) and found.transverse.size == 0
    orbit = found.orbit
    turned = complex(*found.state) * np.exp(3j * orbit.time.values)
    assert orbit.state.values @ [1, 1j] == near(turned, 1e-6)
    assert found.state_at(-TURN / 6) == near(-found.state, 1e-6)


@pytest.mark.parametrize(
    ("mu", "period"),
    [(1, 6.6632868593231), (10, 19.0783695669), (100, 162.8370710924), (1000, 1614.4011258)],
)
def test_van_der_pol(mu, period):
    """The periods are those of SciPy's Radau method, at a tolerance of 1e-12."""
    found = jc.cycle(VAN_DER_POL.replace(mu=mu))
    assert found.period == pytest.approx(period, rel=1e-9) and found.stable
    assert found.multipliers[0] == near(1, 1e-6)


@pytest.mark.parametrize("rtol", [7e-10, 5e-10])
@pytest.mark.slow
def test_a_stiff_cycles_multipliers_do_not_depend_on_the_run_that_led_to_it(rtol):
    assert jc.cycle(VAN_DER_POL.replace(mu=1000), rtol=rtol).multipliers[0] == near(1, 1e-6)


def test_an_exponent_whose_multiplier_underflows():
    found = jc.cycle(VAN_DER_POL.replace(mu=30))

    def with_trace(t, y):
        return [*VAN_DER_POL.field(t, y, {"mu": 30}), 30 * (1 - y[0] ** 2)]

    run = solve_ivp(with_trace, (0, found.period), [*found.state, 0], "DOP853", rtol=1e-11)
    assert found.multipliers[1] == 0
    assert found.eigenvalues[1] == pytest.approx(run.y[2, -1] / found.period, rel=1e-7)


@pytest.mark.parametrize("positive", [True, False])
def test_deep_dips(positive):
    found = jc.cycle(enriched_pair(positive))
    assert found.period == near(83.58266, 1e-5)
    assert found.least == pytest.approx([2.886e-16, 5.290e-9], rel=3e-4, abs=0)


@pytest.mark.parametrize("turns", [2, 3, 6])
def test_a_guess_of_several_turns_gives_the_least_period(turns):
    assert jc.cycle(TWISTED, period=turns * 6.28).period == near(TURN, 1e-9)


@pytest.mark.parametrize(("growth", "turns"), [(-2e-3, 1), (2e-3, 2)])
def test_either_side_of_a_doubling(growth, turns):
    assert jc.cycle(TWISTED.replace(a=growth)).period == near(turns * TURN, 1e-8)


def test_every_kind_of_guess():
    model, radius = BAUTIN.replace(a=-0.16), np.sqrt(0.2)
    angles = np.linspace(0, TURN, 30)
    run = jc.simulate(model.replace(x=0.45), angles)
    earlier = jc.cycle(model.replace(a=-0.2), (0.5, 0))
    for guess, period in [
        ((0.44, 0), None),
        ({"y": 0.46}, 6),
        (0.4 * np.column_stack([np.cos(angles), np.sin(angles)]), 6.5),
        (run, None),
        (earlier, None),
    ]:
        found = jc.cycle(model, guess, period=period)
        assert np.hypot(*found.state) == near(radius, 1e-9) and found.unstable == 1


def test_beside_a_hopf_point():
    found = jc.cycle(only(jc.follow(BAUTIN, {"a": (-1, 1)}).points()))
    square = found.state @ found.state
    assert 0 < square < 1e-4 and found.params["a"] == pytest.approx(square**2 - square, rel=1e-6)
    assert found.unstable == 1


@pytest.mark.parametrize("start", [0, 0.5])
def test_the_transverse_multiplier_whether_a_species_is_absent_or_dies_out(start):
    def field(t, y, p):
        return *hopf(y[0], y[1], 1, 1), y[2] * (y[0] ** 2 - 0.6)

    found = jc.cycle(jc.Model(field, {"x": 1, "y": 0.1, "z": start}))
    assert found.transverse == near([np.exp(-0.1 * TURN)], 1e-9) and found.greatest[2] == 0


def test_corners_in_the_field():
    """Holling's first response, against Liouville's formula integrated from corner to corner."""

    def field(t, y, p):
        eaten = jnp.minimum(y[0], 1)
        return y[0] * (1 - y[0] / 4.2) - eaten * y[1], y[1] * (eaten - 0.7)

    def smooth(t, state, is_sated):
        x, y, _ = state
        eaten, slope = (1, 0) if is_sated else (x, 1)
        return x * (1 - x / 4.2) - eaten * y, y * (eaten - 0.7), 0.3 - x / 2.1 - slope * y + eaten

    def corner(t, state, is_sated):
        return (state[0] - 1) * (1 if is_sated else -1)

    found = jc.cycle(jc.Model(field, {"x": 4, "y": 0.1}, positive=True))
    corner.terminal, corner.direction = True, -1
    t, state, is_sated = 0, [*found.state, 0], found.state[0] > 1
    while t < found.period:
        span, tight = (t, found.period), {"rtol": 1e-13, "atol": 1e-14}
        run = solve_ivp(smooth, span, state, "DOP853", events=corner, args=(is_sated,), **tight)
        t, state, is_sated = run.t[-1], run.y[:, -1], not is_sated
    assert state[:2] == near(found.state, 1e-8)
    assert found.multipliers == near([1, np.exp(state[2])], 1e-6)


def test_a_sharp_jacobian_on_a_smooth_orbit():
    def field(t, y, p):
        x, v, z = y[0], y[1], y[2] - 1
        return *hopf(x, v, 1, 1), -z / (1.01 - x) / 50

    found = jc.cycle(jc.Model(field, {"x": 1, "v": 0, "z": 1}))
    assert others(found)[0] == near(np.exp(-TURN / np.sqrt(1.01**2 - 1) / 50), 1e-7)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (CHAIN.replace(b1=2), r"steady state \(x=0.75, y=0.125, z=13.75\)"),
        (CHAIN, "settles on chaos.*periodic_orbits"),
        (jc.load("leslie-gower").replace(c0=0.06), "diverged"),
        (lotka_volterra().replace(x=3), "conserves a quantity"),
        ("lorenz", "needs a Model"),
    ],
)
def test_where_there_is_no_cycle_it_says_what_there_is(model, words):
    with pytest.raises(jc.InputError, match=words):
        jc.cycle(model)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"period": -1}, "must be positive"),
        ({"guess": (1, 2, 3)}, "Each state has x, v"),
        ({"guess": "here"}, "Each state has x, v"),
        ({"guess": (1, np.nan)}, "NaN"),
        ({"guess": {"a": 1}}, "is a parameter"),
        ({"guess": {"q": 1}}, "Unknown"),
        ({"guess": np.ones((9, 2))}, "need its period"),
        ({"guess": (1, 0), "period": 6}, "found no cycle"),
        ({"dtype": "float32"}, "float64"),
        ({"rtoll": 1}, "Did you mean 'rtol'"),
    ],
)
def test_bad_guesses(arguments, words):
    with pytest.raises(jc.InputError, match=words):
        jc.cycle(FISH, **arguments)


def test_a_damped_spiral_is_no_cycle():
    with pytest.raises(jc.InputError, match="found no cycle"):
        jc.cycle(FISH.replace(a=0.17), period=6.3)
