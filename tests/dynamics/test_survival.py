"""Which populations are present, the periods of cycles, and removal at a threshold."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import FORCED, flags, hopf, predator_and_prey

import jaxchain as jc

# McCann and Yodzis, Am. Nat. 144 (1994) 873-879.
CHAIN = jc.parse(
    """
    R' = R*(1 - R/K) - xc*yc*C*R/(R + R0)
    C' = xc*C*(yc*R/(R + R0) - 1) - xp*yp*P*C/(C + C0)
    P' = xp*P*(yp*C/(C + C0) - 1)
    K = 0.98; xc = 0.4; yc = 2.009; xp = 0.08; yp = 2.876; R0 = 0.16129; C0 = 0.5
    R(0) = 0.55; C(0) = 0.35; P(0) = 0.8
    """,
    positive=True,
)
DECAYS = jc.parse("x' = -k*x; y' = -y/4; z' = x; k = 1; x(0) = 1; y(0) = 2; z(0) = 0")


@pytest.mark.parametrize("unit", [1, 1e-12, 1e9])
def test_presence_is_decided_by_invasion_and_not_by_size(unit):
    base = predator_and_prey()
    units = np.array([1, unit])
    model = jc.Model(
        lambda t, y, p: jnp.array(base.field(t, y / units, p)) * units,
        {"prey": 1, "predator": unit},
        base.params,
        positive=True,
    )
    result = jc.regimes(model, {"K": [0.5, 0.999, 1.001, 2, 8]})
    assert result.present.values.T.tolist() == [[True] * 5, [False, False, True, True, True]]


def test_a_rare_start_invades_and_an_absent_one_does_not():
    result = jc.regimes(predator_and_prey(), {"predator": [1e-200, 0]})
    assert result.present.sel(component="predator").values.tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("time", [None, 3000])
def test_an_invader_of_a_cycle_is_judged_by_its_mean_growth(time):
    """On the unit circle the mean of x^2 is 1/2. A coordinate that is no population is present."""
    model = jc.Model(
        lambda t, y, p: (*hopf(y[0], y[1], 1, 2), y[2] * (y[0] ** 2 - p["m"] - y[2])),
        {"x": 1, "y": 0, "n": 0.1},
        {"m": 0.5},
    )
    result = jc.regimes(model, {"m": [0.3, 0.49, 0.51, 0.9]}, time=time)
    assert flags(result.regime) == ["cycle"] * 4
    assert result.present.values.T.tolist() == [[True] * 4] * 2 + [[True, True, False, False]]
    assert_allclose(result.period, np.pi, rtol=1e-5)
    assert result.n_peaks.values.tolist() == [1] * 4


def test_an_invader_of_chaos_is_judged_by_its_mean_growth():
    """The mean of z on Lorenz's attractor is 23.55."""
    lorenz = "x' = 10*(y - x); y' = x*(28 - z) - y; z' = x*y - 8/3*z"
    model = jc.parse(f"{lorenz}; n' = n*(z - m - n)/10; m = 1", {"x": 1, "y": 1, "z": 20, "n": 1})
    result = jc.regimes(model, {"m": [23.3, 23.8], "x": np.linspace(1, 5, 64)})
    assert result.present.sel(component="n").mean("x").values.tolist() == [1, 0]


@pytest.mark.slow
def test_a_predator_that_is_lost_after_chaos():
    result = jc.regimes(CHAIN, jc.pairs(K=[0.85, 1.1], yp=[2.876, 3.8]))
    assert flags(result.regime) == ["cycle", "cycle"]
    assert result.present.values.tolist() == [[True, True, True], [True, True, False]]
    peaks = jc.peaks(CHAIN.replace(K=1.1, yp=3.8), "P", transient=1e4, time=4000)
    assert not jc.series.distinct(peaks, "P").period.item() >= 1


@pytest.mark.slow
def test_random_communities_keep_the_species_of_their_stable_equilibrium():
    """With a symmetric, negative definite matrix it solves a non-negative least squares problem."""
    rng, count = np.random.default_rng(0), 12
    roots = rng.uniform(size=(16, 2 * count, count))
    A, r = -roots.swapaxes(1, 2) @ roots / count, rng.uniform(0.8, 1.2, (16, count))
    factors = np.linalg.cholesky(-A)
    expected = np.array(
        [
            scipy.optimize.nnls(L.T, np.linalg.solve(L, b))[0]
            for L, b in zip(factors, r, strict=True)
        ]
    )
    result = jc.regimes(jc.models.lotka_volterra(A[0]), jc.pairs(A=A, r=r))
    assert set(flags(result.regime)) == {"steady"} and 0.2 < np.mean(expected > 0) < 0.8
    assert_array_equal(result.present, expected > 0)


def test_periods_and_peaks_along_a_cascade():
    equations = "x' = -y - z; y' = x + 0.2*y; z' = 0.2 + z*(x - c); c = 1"
    rossler = jc.parse(equations, {"x": 1, "y": 0, "z": 0})
    result = jc.regimes(rossler, {"c": [2.5, 3.5, 4, 4.16, 5.3, 5.7]})
    assert result.n_peaks.values.tolist() == [1, 2, 4, 8, 3, 0]
    assert np.isnan(result.period[-1])
    for c, state, period in zip(result.c.values[:-1], result.state, result.period, strict=False):

        def field(t, y, c=c):
            return -y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - c)

        run = scipy.integrate.solve_ivp(field, (0, period.item()), state, rtol=1e-10, atol=1e-12)
        assert_allclose(run.y[:, -1], state, atol=2e-3)


def test_a_forced_cycle_has_the_period_of_its_forcing():
    result = jc.regimes(FORCED)
    assert (result.period.item(), result.n_peaks.item()) == (pytest.approx(2 * np.pi), 1)


@settings(max_examples=10)
@given(st.floats(0.3, 30), st.floats(1e-30, 0.5))
def test_extinction_times_follow_the_closed_form(k, threshold):
    result = jc.simulate(DECAYS.replace(k=k), 400, extinct={"x": threshold, "y": threshold})
    expected = [-np.log(threshold) / k, -4 * np.log(threshold / 2), np.nan]
    assert_allclose(result.extinction_time, expected, rtol=1e-6)
    assert_allclose(result.state, [0, 0, (1 - threshold) / k], rtol=1e-6)


def test_the_rest_go_on_without_it(engine):
    """The prey recovers from a trough of 0.003 unless it is removed there."""
    model = predator_and_prey().replace(K=8)

    def falls(t, y, p):
        return y[0] - 0.01

    falls.terminal = True
    run = scipy.integrate.solve_ivp(
        model.field, (0, 99), [1, 1], "DOP853", events=falls, args=[model.params], rtol=1e-12,
        atol=0,
    )  # fmt: skip
    when, predator = run.t[-1], run.y[1, -1]
    result = jc.simulate(model, [when + 1, when + 30], extinct=0.01, engine=engine)
    assert_allclose(result.extinction_time, [when, when + 2 * np.log(100 * predator)], rtol=1e-6)
    assert_allclose(result.state, [[0, predator * np.exp(-0.5)], [0, 0]], rtol=1e-6)
    assert flags(result.status) == "ok"


def test_a_brief_dip_within_a_step_is_found():
    dipping = jc.parse("x' = 2*(t - 5)*x/(1 + (t - 5)^2); x(0) = 26")  # It is 1 + (t - 5)^2.
    for threshold, expected in (1.0001, 4.99), (0.9999, np.nan):
        assert_allclose(jc.simulate(dipping, 10, extinct=threshold).extinction_time, expected, 1e-5)


@pytest.mark.slow
def test_every_verb_removes_populations():
    model, over = predator_and_prey(), {"K": [2, 8]}
    expected = jc.simulate(model, 200, over, extinct=0.01).extinction_time
    assert expected.isnull().values.tolist() == [[True, True], [False, False]]
    results = [
        jc.regimes(model, over, extinct=0.01),
        jc.averages(model, over, time=100, transient=100, extinct=0.01),
        jc.peaks(model, "prey", over, time=200, extinct=0.01),
        jc.section(model, ("prey", 1.5), over, time=200, extinct=0.01),
    ]
    for result in results:
        assert_allclose(result.extinction_time, expected, rtol=1e-4)
    assert results[0].present.values.tolist() == [[True, True], [False, False]]
    assert results[1].average[1].values.tolist() == [0, 0]


def test_the_stages_of_a_species_are_removed_together():
    stages = jc.parse("J' = A - 2*J; A' = J - 2*A; J(0) = 0; A(0) = 1")  # Their sum is exp(-t).
    result = jc.simulate(stages, 20, extinct=1e-4)
    assert_allclose(result.extinction_time, np.log([1e4, 1e4]), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("extinct", [1, {"I": 1}])
def test_an_infection_is_removed_from_all_its_hosts_at_once(extinct):
    """The hosts are so many that the infections decay at the rate 1 - 0.5."""

    def field(t, y, p):
        new = y["S"] * y["I"].mean() / 2e12
        return {"S": y["R"] / 9 - new, "I": new - y["I"], "R": y["I"] - y["R"] / 9}

    model = jc.Model(field, {"S": np.full(5, 1e12), "I": [0, 100, 0, 0, 0], "R": np.zeros(5)})
    times = jc.simulate(model, 20, extinct=extinct).extinction_time
    assert_allclose(times, np.repeat([np.nan, 2 * np.log(100), np.nan], 5), rtol=1e-6)


def test_a_patch_that_only_receives_is_removed_after_its_source():
    stream = jc.parse("up' = -2*up; down' = up - down; up(0) = 1; down(0) = 0")
    times = jc.simulate(stream, 20, extinct=1e-4).extinction_time
    assert_allclose(times, [np.log(100), np.log(1e4 * 0.99)], rtol=1e-6)


def test_coordinates_that_change_sign_are_left_alone():
    model = jc.parse("x' = v; v' = -x; n' = n*(v - 1); x(0) = 0; v(0) = 1; n(0) = 1")
    result = jc.simulate(model, 20, extinct=1e-3)
    assert_allclose(result.state, [np.sin(20), np.cos(20), 0], rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "extinct", "message"),
    [
        (DECAYS, {"z": 0.1}, "cannot remove z"),
        (DECAYS, {"w": 0.1}, "'w'"),
        (DECAYS, -1, "extinct"),
        (FORCED, 0.1, "needs a population"),
    ],
)
def test_what_cannot_be_removed_is_refused(model, extinct, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(model, 1, extinct=extinct)


@pytest.mark.parametrize("verb", [jc.simulate, jc.averages, jc.lyapunov])
def test_the_state_at_a_stop_is_kept(verb):
    span = {"t": 5} if verb is jc.simulate else {"time": 4, "transient": 1}
    result = verb(DECAYS, over={"k": [0.1, 2]}, stop="x < 0.01", **span)
    when = np.log(100) / 2
    assert_allclose(result.stop_time, [np.nan, when], rtol=1e-6)
    expected = [[np.nan] * 3, [0.01, 2 * np.exp(-when / 4), 0.99 / 2]]
    assert_allclose(result.stop_state, expected, rtol=1e-6)
