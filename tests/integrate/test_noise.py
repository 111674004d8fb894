"""Noise against closed forms and quadratures. Sampled values are within four standard errors."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from events_and_noise import BRANCHING, GROWTH, SHAKEN, WELL
from problems import near

import jaxchain as jc
from jaxchain._numerics.random import gaussians, keys_of, threefry

MANY = {"replicates": 100_000, "seed": 1}


def within_errors(found, name, expected):
    return (abs(found[name] - expected) < 2 * found[f"{name}_error"]).all()


# The known answers that are published with the Random123 library.
@pytest.mark.parametrize(
    ("word", "expected"),
    [
        (0, (0xC2B6E3A8C2C69865, 0x6F81ED42F350084D)),
        (2**64 - 1, (0xE02CB7C4D95D277A, 0xD06633D0893B8B68)),
    ],
)
def test_threefry(word, expected):
    words = np.full((2, 1), word, np.uint64)
    assert tuple(int(each[0]) for each in threefry(words, words)) == expected


def test_the_numbers_are_normal_and_independent():
    [key] = keys_of(0, np.zeros(1), np.zeros(1))
    draws = np.asarray(gaussians(jnp.array(key), jnp.array(3.0), 0, 10**5, np.dtype(float)))
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(np.vstack([draws, draws**2])) - np.eye(4)).max() < 4 / 10**2.5


def test_noise_is_in_the_sense_of_ito():
    x = jc.simulate(GROWTH, 2, **MANY).state.values
    assert x.mean() == near(np.exp(0.2), 0.0095) and np.log(x).mean() == near(0.04, 0.007)
    assert x.var() == near(np.exp(0.4) * np.expm1(0.32), 0.023)


def test_stationary_variances():
    found = jc.simulate(SHAKEN, 12, **MANY).state.var("replicate").values
    assert found == pytest.approx([1 / 16, 1 / 8], rel=4 * np.sqrt(2e-5))


def test_shared_noise():
    model = jc.parse("x' = -x + w; y' = -2*y + w + u/2; wiener w, u; x(0) = 0; y(0) = 0")
    found = np.cov(jc.simulate(model, 8, **MANY).state.values.T)
    assert found == pytest.approx(np.array([[1 / 2, 1 / 3], [1 / 3, 5 / 16]]), rel=0.02)


def test_a_first_passage_allows_for_crossings_between_steps():
    found = jc.simulate(WELL, 200, stop="x > 0", statistics=True, **MANY)
    assert within_errors(found, "stop_time_mean", 5.904995914438332)  # By quadrature.
    # For a Brownian motion, the reflection principle holds at any step.
    walk = jc.parse("x' = w; wiener w; x(0) = 0")
    found = jc.simulate(walk, 1, stop="x > 1", dt=0.5, statistics=True, **MANY)
    assert within_errors(found, "stop_probability", 2 * scipy.stats.norm.sf(1))


def test_demographic_noise_ends_at_zero_with_fellers_probability():
    found = jc.simulate(BRANCHING, 3, extinct=1e-9, **MANY)
    assert found.state.min() == 0
    found = jc.statistics(found)
    assert within_errors(found, "extinction_probability", np.exp(0.4 / np.expm1(-0.6)))
    assert within_errors(found, "state_mean", np.exp(0.6))


def test_an_exponent():
    found = jc.lyapunov(WELL, time=1e5, seed=1)
    assert within_errors(found, "exponents", -1.4966989439697764) and found.exponents_error < 0.02


@pytest.mark.slow
def test_noise_with_harvests():
    model = jc.parse("x' = 0.3*x + 0.4*x*w; wiener w; every 0.7: x = 0.8*x; x(0) = 1")
    found = jc.simulate(model, 3, statistics=True, **MANY)
    assert within_errors(found, "state_mean", np.exp(0.9) * 0.8**4)
    assert within_errors(
        jc.lyapunov(model, time=1e4, seed=1), "exponents", 0.22 + np.log(0.8) / 0.7
    )


@pytest.mark.slow
def test_averages_and_extremes():
    model = jc.parse("x' = x*(1 - x) + 0.6*x*w; wiener w; x(0) = 1")
    given = {"time": 200, "transient": 20, "replicates": 1000, "seed": 1, "statistics": True}
    assert within_errors(jc.averages(model, **given), "average_mean", 1 - 0.18)
    walk = jc.parse("x' = w; wiener w; x(0) = 0")
    found = jc.averages(walk, time=1, dt=0.1, statistics=True, **MANY)
    assert within_errors(found, "greatest_mean", np.sqrt(2 / np.pi))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("amplitude", "variance"),
    [
        ("sin(20*t)", 5 - np.sin(400) / 80),
        ("exp(-((t - 5.3)/0.02)^2)", 0.02 * np.sqrt(np.pi / 2)),
        ("if(mod(t, 3) < 0.1, 1, 0)", 0.4),
    ],
)
def test_the_default_step_follows_a_noise_that_changes_in_time(amplitude, variance):
    model = jc.parse(f"x' = {amplitude}*w; wiener w; x(0) = 0")
    found = jc.simulate(model, 10, replicates=4000, seed=1).state.var()
    assert found == pytest.approx(variance, rel=4 * np.sqrt(2 / 4000))


def test_a_noisy_map():
    model = jc.parse("x(t+1) = 0.6*x + w; wiener w; x(0) = 0")
    assert jc.simulate(model, 30, **MANY).state.std() == pytest.approx(1.25, rel=0.01)


def _not_commuting():
    """Two linear noises, whose second moments solve a linear equation."""
    drift, *noises = np.array([[[-0.5, 1], [-1, 0]], [[0, 0.7], [0, 0]], [[0.3, 0], [0.7, 0]]])
    model = jc.Model(
        lambda t, y, p: drift @ y,
        {"x": 1, "y": 0},
        noise=lambda t, y, p: jnp.column_stack([each @ y for each in noises]),
    )
    rates = (
        np.kron(drift, np.eye(2)) + np.kron(np.eye(2), drift) + sum(map(np.kron, noises, noises))
    )
    return model, 2, scipy.linalg.expm(2 * rates)[3, 0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The step dt")
@pytest.mark.parametrize(
    ("model", "time", "square"),
    [
        (jc.parse("x' = -x + w; wiener w; x(0) = 0"), 2, -np.expm1(-4) / 2),
        (jc.parse("x' = -x + sqrt(1 + x^2/4)*w; wiener w; x(0) = 0"), 2, -np.expm1(-3.5) / 1.75),
        _not_commuting(),
    ],
)
def test_the_weak_order_is_two(model, time, square):
    errors = [
        float((jc.simulate(model, time, replicates=4e6, seed=1, dt=dt).state[:, -1] ** 2).mean())
        - square
        for dt in (0.5, 0.25)
    ]
    assert np.log2(errors[0] / errors[1]) == near(2, 0.3)


def test_the_bias_of_a_long_step_is_measured_and_warned_of():
    model = jc.parse("x' = -x + w; wiener w; x(0) = 0")
    with pytest.warns(jc.JaxchainWarning, match="dt = 0.5 biases the standard deviation"):
        found = jc.simulate(model, 5, dt=0.5, **MANY)
    assert found.bias == near(float(found.state.std()) * np.sqrt(2) - 1, 0.012)


def test_a_path_depends_only_on_its_seed_and_its_member(engine):
    over, given = {"sigma": [0.2, 0.7]}, {"dt": 0.05, "seed": 3}
    many = jc.simulate(WELL, 2, over, replicates=40, threads=2, **given).state
    few = jc.simulate(WELL, [1, 2], over, replicates=3, threads=1, engine=engine, **given).state
    assert few.isel(time=1).values == near(many[:, :3].values, 1e-9)
    assert len(np.unique(many)) == many.size
    assert (jc.simulate(WELL, 2, over, replicates=40, dt=0.05, seed=4).state != many).all()


def test_a_seed_is_drawn_and_recorded():
    first, second = (jc.simulate(WELL, 2) for _ in range(2))
    assert first.state != second.state
    assert jc.simulate(WELL, 2, seed=first.seed).state == first.state


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.regimes(WELL), r"has no meaning.*without_noise\(\)"),
        (lambda: jc.equilibria(WELL), r"has no meaning.*without_noise\(\)"),
        (lambda: jc.simulate(WELL.without_noise(), 1, replicates=3), "has none"),
        (lambda: jc.simulate(WELL, 1, seed=-1), "seed must be"),
        (lambda: jc.simulate(WELL, 1, statistics=True), "Say how many"),
        (lambda: jc.simulate(WELL, 1, solver="taylor"), "does not take noise"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
