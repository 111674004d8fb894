import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import failures_expected, flags, lotka_volterra, oscillator, square

import jaxchain as jc


def test_one_bad_member_spoils_no_other(engine):
    with pytest.warns(jc.JaxchainWarning, match="1 of 3 members failed: 1 diverged") as caught:
        result = jc.simulate(square(), 2, {"a": [-1, 0.25, 1]}, engine=engine)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_allclose(result.state[:, 0], [1 / 3, 2, np.nan], rtol=1e-8)
    assert flags(result.status) == ["ok", "ok", "diverged"]
    assert_allclose(result.time_reached, [2, 2, 1], rtol=1e-8)


def test_times_before_a_failure_are_kept(engine):
    with failures_expected():
        result = jc.simulate(square(), [0, 0.5, 1.5, 3], engine=engine)
    assert_allclose(result.state[:, 0], [1, 2, np.nan, np.nan], rtol=1e-8)


FAILURES = {
    "overflow": (lambda t, y, p: 1e3 * y, False, "diverged", None),
    "blow-up of the rate": (lambda t, y, p: jnp.exp(y), False, "diverged", np.exp(-1)),
    "NaN at once": (lambda t, y, p: jnp.log(-y), False, "not_finite", 0),
    "NaN later": (lambda t, y, p: jnp.sqrt(1.5 - t), False, "not_finite", 1.5),
    "pole": (lambda t, y, p: -1 / y, False, "stalled", 0.5),
    "harvest": (lambda t, y, p: -1.0, True, "negative", 1),
}


@pytest.mark.parametrize("name", FAILURES)
def test_each_failure_has_its_status(engine, name):
    field, positive, status, when = FAILURES[name]
    with failures_expected():
        result = jc.simulate(jc.Model(field, {"y": 1}, positive=positive), 2, engine=engine)
    assert flags(result.status) == status
    assert np.isnan(result.state).all()
    if when is not None:
        assert_allclose(result.time_reached, when, atol=1e-7)


def test_a_dip_below_the_float_range_is_not_guessed_at(engine):
    with failures_expected():
        result = jc.simulate(lotka_volterra(), 900, {"x": [600, 800]}, engine=engine)
    assert flags(result.status) == ["ok", "underflow"]


def test_max_steps(engine):
    with pytest.warns(jc.JaxchainWarning, match="raise max_steps"):
        result = jc.simulate(oscillator(), 100, {"speed": [0.01, 1]}, max_steps=50, engine=engine)
    assert flags(result.status) == ["ok", "stiff_or_out_of_steps"]
    assert result.steps[1] == 50


def test_chatter_on_a_switch_gives_up_soon():
    with failures_expected():
        result = jc.simulate(jc.Model(lambda t, y, p: -jnp.sign(y), {"y": 1}), 2)
    assert result.status != 0 or abs(result.state) < 1e-9
    assert result.steps < 1e6


def test_a_population_may_grow_a_trillionfold(engine):
    model = jc.Model(lambda t, y, p: y * (1 - y / 1e12), {"n": 1}, positive=True)
    assert_allclose(jc.simulate(model, 100, engine=engine).state, 1e12, rtol=1e-8)
    assert flags(jc.regimes(model, engine=engine).regime) == "steady"


def test_running_out_of_steps_far_from_a_tiny_start_is_not_divergence():
    model = jc.load("lorenz").replace(y=0, z=0)
    with failures_expected():
        result = jc.simulate(model, 1000, {"x": np.geomspace(1e-9, 1e-6, 20)}, max_steps=2000)
    assert set(flags(result.status)) == {"stiff_or_out_of_steps"}


@pytest.mark.parametrize(
    ("slope", "status"),
    [
        ("-1e12*a*(x - cos(t))", "stiff_or_out_of_steps"),
        ("-a*sign(x - 0.5) + 0.1*a", "stiff_or_out_of_steps"),
        ("a*x^3", "diverged"),
    ],
)
def test_a_member_that_would_never_end_gets_a_status(engine, slope, status):
    with failures_expected():
        result = jc.simulate(
            jc.parse(f"x' = {slope}", {"x": 1}, {"a": 1}), 1e4, {"a": [0, 1]}, engine=engine
        )
    assert flags(result.status) == ["ok", status] and result.steps.max() < 1e6
