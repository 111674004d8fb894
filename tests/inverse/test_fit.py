import chain
import numpy as np
import pandas as pd
import pytest
from counts import COUNTS, NOISE, TIMES
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import FORCED, near, scalar, square

import jaxchain as jc
from jaxchain._inverse.fitting.condensing import condense

DYING = scalar(lambda x, k: -k * x, 1, positive=True, k=1)
CHAIN, CHAIN_BOUNDS = (
    jc.load("hastings-powell").replace(b1=2.2, d2=0.006),
    {"b1": (2, 6), "d2": (0.004, 0.02)},
)


@pytest.mark.parametrize("noise", [None, 0.1])
def test_a_straight_line_in_logarithms_is_a_regression(noise):
    found = jc.fit(
        DYING, COUNTS.sample(frac=1, random_state=0), {"k": (0, 3)}, log=True, noise=noise
    )
    line = TIMES - TIMES[0], np.log(COUNTS.x), 1
    (slope, level), cover = np.polyfit(*line, cov="unscaled" if noise else True)
    errors = np.sqrt(cover.diagonal()) * (noise or 1)
    assert [found.params["k"], np.log(found.state["x"])] == near([-slope, level], 1e-6)
    assert [*found.errors.values()] == pytest.approx(errors * [1, np.exp(level)], rel=1e-5)
    assert found.correlation.k.x == near(-cover[0, 1] / np.sqrt(cover.diagonal().prod()), 1e-5)
    assert np.log(found.fitted.x.values) == near(level + slope * line[0], 1e-6)
    assert found.converged and found.unidentified == []


@pytest.mark.parametrize("columns", ["xyz", "x"])
@pytest.mark.slow
def test_chaos_from_bounds_alone(columns):
    data = chain.chaotic_counts(seed=1)[["time", *columns]]
    data.loc[200:230, [*columns]] = data.loc[3::7, "x"] = np.nan
    found = jc.fit(CHAIN, data, CHAIN_BOUNDS, log=True)
    for name, truth in {"b1": 3, "d2": 0.01}.items():
        assert abs(found.params[name] - truth) < 4 * found.errors[name] < 0.02 * truth
    assert found.noise == near(dict.fromkeys(columns, 0.05), 0.006)
    # The segments are one orbit.
    early = found.orbit.state.sel(time=slice(0, 100))
    whole = chain.run(100, [*found.state.values()], **found.params, t_eval=early.time)
    assert early.values == near(whole.y.T, 1e-4)


@pytest.mark.slow
def test_the_errors_are_those_of_repeated_experiments():
    fits = [
        jc.fit(CHAIN, chain.chaotic_counts(seed, 300), CHAIN_BOUNDS, log=True, starts=8)
        for seed in range(12)
    ]
    scores = [(found.params["b1"] - 3) / found.errors["b1"] for found in fits]
    assert 3.1 < np.sum(np.square(scores)) < 28.3  # The central 99% of chi-square.


def test_a_forced_model_keeps_the_clock_of_its_data():
    data = {"t": TIMES, "x": np.sin(TIMES) - np.cos(TIMES) + 3 * np.exp(-TIMES)}
    found = jc.fit(FORCED, data, {"a": (0, 5)}, start=0)
    assert [found.params["a"], found.state["x"]] == near([2, 2], 1e-6)


@pytest.mark.slow
def test_a_hidden_component_and_two_fits_that_are_as_good():
    def field(t, y, p):
        return -p["k"] * y[0], p["k"] * y[0] - p["m"] * y[1]

    model = jc.Model(field, {"dose": 1, "blood": 0}, {"k": 1, "m": 1}, positive=True)
    times = np.repeat([0.5, 1, 2, 4, 8], 3)
    data = {"hour": times, "assay": 50 * (np.exp(-0.3 * times) - np.exp(-times)) / 0.7}
    options = {"observe": {"assay": lambda t, y, p: 50 * y[1]}, "time": "hour", "start": 0}
    bounds = {"k": (0.01, 100), "m": (0.01, 100)}
    found = jc.fit(model, data, bounds, known=["dose", "blood"], **options)
    assert found.params == near({"k": 1, "m": 0.3}, 1e-6) and found.state == {"dose": 1, "blood": 0}
    with pytest.warns(jc.JaxchainWarning, match="cannot tell this fit from another"):
        assert "k" in jc.fit(model, data, bounds, known="blood", **options).unidentified


@pytest.mark.parametrize("noise", [0, 0.02])
def test_parameters_that_act_only_as_a_product(noise):
    model = scalar(lambda x, a, b, c: c - a * b * x, 1, a=1, b=1, c=0)
    data = {"time": TIMES, "x": 0.2 + np.exp(2 - TIMES) + noise * NOISE}
    with pytest.warns(jc.JaxchainWarning, match="cannot tell a and b apart"):
        found = jc.fit(model, data, {"a": (0.1, 3), "b": (0.1, 3), "c": (0, 1)})
    assert found.unidentified == ["a", "b"] and found.errors["a"] == np.inf
    assert abs(found.params["c"] - 0.2) < 3 * found.errors["c"] < 0.1


def test_a_poor_fit_says_so():
    with pytest.warns(jc.JaxchainWarning) as caught:
        found = jc.fit(DYING, COUNTS, {"k": (1.5, 3)}, log=True, noise=0.1)
    texts = " ".join(str(said.message) for said in caught)
    assert found.params == {"k": 1.5}
    assert "k is on a bound" in texts and "correlated" in texts and "times the noise" in texts


def test_an_outlier_is_pointed_out():
    times = np.arange(100) / 20
    counts = np.exp(-times + 0.01 * np.resize(NOISE, 100)) * np.where(times == 2, 10, 1)
    with pytest.warns(jc.JaxchainWarning, match="usual amount at the time 2[.] "):
        jc.fit(DYING, {"time": times, "x": counts}, {"k": (0, 3)}, log=True)


def test_starts_that_blow_up_drop_out():
    data = {"time": [0, 1, 2, 3], "y": [1, 1.2, 1.5, 2]}
    assert jc.fit(square(), data, {"a": (0, 5)}).params["a"] == near(1 / 6, 1e-7)
    with pytest.raises(jc.InputError, match="No start could run"):
        jc.fit(square(), data, {"a": (3, 5)})


def test_dates_and_stray_columns():
    dates = pd.to_datetime(["2001-01-01", "2001-01-02", "2001-01-04"])
    with pytest.warns(jc.JaxchainWarning, match="no component named site"):
        found = jc.fit(DYING, pd.DataFrame({"x": [8, 4, 1], "site": "A"}, dates), {"k": (0, 3)})
    assert found.params["k"] == near(np.log(2), 1e-6)


def test_a_spreadsheet_error_is_no_comment(tmp_path):
    (table := tmp_path / "counts.csv").write_text("x,time\n# note\n8,0\n#DIV/0!,1\n2,2\n1,3\n")
    with pytest.raises(jc.InputError, match="x is '#DIV/0!' at the time 1"):
        jc.fit(DYING, table, {"k": (0, 3)})


@settings(max_examples=30)
@given(st.integers(1, 5), st.integers(1, 3), st.integers(0, 2), st.integers(0, 99))
def test_the_chain_solves_the_dense_problem(segments, count, params, seed):
    rng, size = np.random.default_rng(seed), segments * count + params
    misses, gaps = (
        rng.standard_normal((1, segments, rows, 1 + count + params)) for rows in (2, count)
    )
    stiffness, rows = rng.uniform(1, 100, count), [0.3 * np.eye(size, size + 1)]
    for k in range(segments):
        for block, is_gap in [(misses[0, k], False), (gaps[0, k], True)][: 1 + (k < segments - 1)]:
            wide = np.zeros((len(block), size + 1))
            columns = [*range(k * count, (k + 1) * count), *range(size - params, size + 1)]
            wide[:, columns] = np.column_stack([block[:, 1:], -block[:, 0]])
            if is_gap:
                wide[:, (k + 1) * count : (k + 2) * count] = -np.diag(stiffness)
            rows.append(wide)
    dense = np.vstack(rows)
    truth = np.linalg.lstsq(dense[:, :-1], dense[:, -1])[0]
    problem = condense(misses, gaps, stiffness, np.array([0.3]))
    first = np.linalg.solve(problem.first[0, :, :-1], problem.first[0, :, -1])
    assert np.append(problem.nodes(first[None], count), first[count:]) == near(truth, 1e-9)


@pytest.mark.parametrize(
    "data, options, message",
    [
        ([1, 2, 3], {}, "must be a DataFrame"),
        ("absent.csv", {}, "Cannot read"),
        ({"year": [0, 1, 2], "x": [3, 2, 1]}, {}, "Say with time="),
        ({"time": [0, 1, 2], "X": [3, 2, 1]}, {}, "None of the columns"),
        ({"time": [0, 1, 2], "x": [3, "two", 1]}, {}, "x is 'two' at the time 1"),
        ({"time": [0, 1, 2], "x": [3, np.inf, 1]}, {}, "x is 'inf'"),
        ({"time": [0, np.nan, 2], "x": [3, 2, 1]}, {}, "time column"),
        ({"time": [0, 1, 2], "x": [3, 2, 0]}, {"log": True}, "no logarithm"),
        ({"time": [0, 1], "x": [3, 2]}, {}, "and the noise"),
        ({"time": [1, 1, 1], "x": [3, 2, 1]}, {}, "two times or more"),
        (COUNTS, {"start": 5}, "after the data begin"),
        (COUNTS, {"observe": {"y": "x"}}, "Unknown column"),
        (COUNTS, {"known": "k"}, "Unknown component"),
        (COUNTS, {"noise": {"y": 1}}, "one for each of x"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(DYING, data, {"k": (0, 3)}, **options)
