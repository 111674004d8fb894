import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import failures_expected, flags, oscillator, square

import jaxchain as jc


def test_one_bad_member_spoils_no_other():
    with pytest.warns(jc.JaxchainWarning, match="1 of 3 members failed: 1 diverged") as caught:
        result = jc.simulate(square(), 2, {"a": [-1, 0.25, 1]})
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_allclose(result.state[:, 0], [1 / 3, 2, np.nan], rtol=1e-8)
    assert flags(result.status) == ["ok", "ok", "diverged"]
    assert_allclose(result.time_reached, [2, 2, 1], rtol=1e-8)


def test_the_ratio_of_two_dips_below_the_float_range_is_not_guessed_at():
    model = jc.parse(
        "x' = x*(t - a); y' = y*(t - a + x/(x + y))", {"x": 1, "y": 1}, {"a": 1}, positive=True
    )
    with failures_expected():
        result = jc.simulate(model, 72, {"a": [35, 38]})
    assert flags(result.status) == ["ok", "underflow"]


def test_max_steps():
    with pytest.warns(jc.JaxchainWarning, match="raise max_steps"):
        result = jc.simulate(oscillator(), 100, {"speed": [0.01, 1]}, max_steps=50)
    assert flags(result.status) == ["ok", "stiff_or_out_of_steps"]
    assert result.steps[1] == 50


def test_chatter_on_a_switch_gives_up_soon():
    """From t = 1 every step crosses the switch, and no solver here slides along one."""
    with failures_expected():
        result = jc.simulate(jc.Model(lambda t, y, p: -jnp.sign(y), {"y": 1}), 2)
    assert flags(result.status) == "sliding" and np.isnan(result.state).all()
    assert result.time_reached.item() == pytest.approx(1, abs=1e-6)
    assert result.steps < 1e6


def test_a_population_that_grows_a_trillionfold_comes_to_rest():
    model = jc.Model(lambda t, y, p: y * (1 - y / 1e12), {"n": 1}, positive=True)
    assert flags(jc.regimes(model).regime) == "steady"


def test_running_out_of_steps_far_from_a_tiny_start_is_not_divergence():
    model = jc.load("lorenz").replace(y=0, z=0)
    with failures_expected():
        result = jc.simulate(model, 1000, {"x": np.geomspace(1e-9, 1e-6, 20)}, max_steps=2000)
    assert set(flags(result.status)) == {"stiff_or_out_of_steps"}


@pytest.mark.parametrize(
    ("rhs", "status"),
    [
        ("1e12*a*cos(1e12*t)", "stiff_or_out_of_steps"),
        ("-a*sign(x - 0.5) + 0.1*a", "sliding"),
        ("a*x^3", "diverged"),
    ],
)
def test_a_member_that_would_never_end_gets_a_status(rhs, status):
    with failures_expected():
        result = jc.simulate(jc.parse(f"x' = {rhs}", {"x": 1}, {"a": 1}), 1e4, {"a": [0, 1]})
    assert flags(result.status) == ["ok", status] and result.steps.max() < 1e6
