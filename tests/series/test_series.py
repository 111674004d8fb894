import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from problems import failures_expected, near, oscillator, predator_and_prey, square

import jaxchain as jc
from jaxchain import series

TIMES = np.arange(0, 200, 0.05)


def logistic(r, count=400):
    values = [0.4]
    for _ in range(5000 + count):
        values.append(r * values[-1] * (1 - values[-1]))
    return series.events(values[-count:])


@pytest.mark.parametrize(("r", "period"), [(2.8, 1), (3.2, 2), (3.5, 4), (3.566, 16), (3.83, 3)])
def test_periods_of_the_logistic_map(r, period):
    result = series.distinct(logistic(r))
    assert result.period == result.distinct == period


def test_chaos_drift_and_a_late_arrival_have_no_period():
    assert series.distinct(logistic(3.9)).distinct > 380
    assert series.distinct(logistic(3.9), tolerance=0.05).distinct > 5
    for source in (
        logistic(3.9),
        series.events(1 + 1e-6 * np.arange(99)),
        series.events([5, 1, 1, 1]),
    ):
        assert np.isnan(series.distinct(source).period)


@given(st.lists(st.integers(-3, 3), min_size=1, max_size=30))
def test_distinct_against_its_definition(values):
    result = series.distinct(series.events(values))
    lags = [n for n in range(1, len(values) // 2 + 1) if values[n:] == values[:-n]]
    assert result.distinct == len(set(values))
    assert result.period.fillna(-1) == (lags[0] if lags else -1)


def test_whole_states_are_compared_unless_one_component_is_named():
    found = jc.section(oscillator(), ("x", 0), direction=0, transient=50, time=50)
    assert [series.distinct(found, of).period for of in (None, "x", "y")] == [2, 1, 2]


def test_the_return_map_is_the_map():
    pairs = series.return_map(logistic(3.9), lag=2)
    once = 3.9 * pairs.current.values * (1 - pairs.current.values)
    assert pairs.following.values == near(3.9 * once * (1 - once), 1e-12)


@pytest.mark.parametrize(
    "source",
    [
        (TIMES, np.sin(TIMES)),
        pd.Series(np.sin(TIMES), TIMES),
        pd.DataFrame({"count": np.sin(TIMES)}, TIMES),
        xr.DataArray(np.sin(TIMES), {"year": TIMES}),
        pd.Series(np.sin(TIMES), pd.Timestamp("2000") + pd.to_timedelta(TIMES, "D")),
    ],
)
def test_every_form_of_a_series(source):
    found = series.peaks(source, interpolate=True)
    assert found.times.values == near(np.arange(np.pi / 2, 200, 2 * np.pi), 1e-4)
    assert found.value.values == near(np.ones(32), 1e-6)
    for method in ("events", "hilbert"):
        assert series.mean_frequency(source, method=method).angular_frequency.item() == near(
            1, 1e-3
        )


def test_flat_tops_equal_tops_and_minima():
    values = np.array([0, 4, 4, 4, 0, 9, 8, 9, 0, 1])
    assert series.peaks((np.arange(10), values), prominence=2).times.values.tolist() == [2, 5]
    assert series.peaks((np.arange(10), values), minima=True).value.values.tolist() == [0, 8, 0]


def test_a_simulated_series_agrees_with_located_events():
    model, over = predator_and_prey(), {"K": [2, 4, 5]}
    sampled = jc.simulate(model, np.linspace(2000, 2500, 10_001), over)
    ours = series.peak_statistics(series.peaks(sampled, "prey", interpolate=True))
    exact = series.peak_statistics(jc.peaks(model, "prey", over, transient=2000, time=500))
    assert ours["count"].values.tolist() == exact["count"].values.tolist() and ours["count"][0] == 0
    for name in ("interval", "height"):
        np.testing.assert_allclose(ours[name], exact[name], rtol=1e-5)
    assert np.isnan(series.spectrum(sampled, "prey").dominant_frequency[0])
    assert series.distinct(sampled, "prey").period.values.tolist() == [0, 1, 1]


def test_one_interval_has_no_variation():
    result = series.peak_statistics(series.events([1, 3], [0, 5]))
    assert result.interval == 5 and np.isnan(result.interval_cv) and result.height_cv == 0.5


def test_phase_follows_a_wandering_frequency():
    true = 2 * TIMES + np.sin(TIMES / 10)
    middle = slice(400, -400)
    for method in ("events", "hilbert"):
        found = series.phase((TIMES, np.cos(true)), method=method).phase.values
        assert np.ptp((found - true)[middle]) < 0.15


def test_events_that_were_not_kept_still_count_as_turns():
    found = jc.section(oscillator().replace(x=1, y=0), ("x", 0), time=100, keep=3)
    assert series.phase(found, times=[95]).phase.item() == near(95 - 1.5 * np.pi, 1e-6)


def test_power_integrates_to_the_variance():
    values = 7 + 3 * np.sin(2 * np.pi * 0.4 * TIMES) + np.sin(2 * np.pi * 1.3 * TIMES)
    some = np.sort(np.random.default_rng(0).choice(len(TIMES), 3000, replace=False))
    for source in [(TIMES, values), (TIMES[some], values[some])]:
        result = series.spectrum(source)
        assert result.dominant_frequency.item() == near(0.4, 1e-3)
        line = result.power.sel(frequency=slice(0.35, 0.45)).integrate("frequency")
        assert line.item() == pytest.approx(4.5, rel=0.02)


def test_the_spectrum_of_events_is_per_event():
    assert series.spectrum(logistic(3.83, 300)).dominant_frequency.item() == near(1 / 3, 1e-9)


def test_laminar_runs_without_a_centre():
    values = [0, 9, 1, 2, 1, 2, 1, 2, 7, 3, 4, 3, 8, 0, 5, 0, 5]
    result = series.laminar_lengths(series.events(values), width=0.1, lag=2)
    assert result.lengths.values.tolist() == [4, 1] and result.longest == 4
    assert result.laminar_share.item() == near(7 / 15, 1e-12)


OTHERS = "events", "peaks", "phases", "order_parameter", "frequency_spread"
EVERY = {name: {} for name in series.__all__ if name not in OTHERS}
EVERY["laminar_lengths"] = {"width": 0.1}


@pytest.mark.parametrize("name", EVERY)
def test_failed_and_empty_members_give_no_answer_and_results_reopen(name, tmp_path):
    with failures_expected():
        found = jc.section(square(), ("y", 2), {"a": [1, -1]}, time=2, keep=1)
        sampled = jc.simulate(square(), np.linspace(0, 2, 9), {"a": [1, -1]})
    for source in (found, sampled):
        result = getattr(series, name)(source, **EVERY[name])
        floats = [result[key] for key in result if result[key].dtype.kind == "f"]
        assert floats and all(values.sel(a=1).isnull().all() for values in floats)
        jc.save(result, tmp_path / "result.nc")
        assert jc.open(tmp_path / "result.nc").identical(result)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: series.spectrum(np.ones(9)), r"\(times, values\)"),
        (lambda: series.spectrum(([0, 1, 2], [1, 2])), "one length"),
        (lambda: series.spectrum(([0, 1, 1], [1, 2, 3])), "Times must increase"),
        (lambda: series.spectrum(([0, 1, 2], [1, np.nan, 3])), "no finite value at time 1"),
        (lambda: series.spectrum(([0, 1, 2], [1, 2, 3]), window="han?"), "Unknown window"),
        (lambda: series.peaks(pd.DataFrame({"a": TIMES, "b": TIMES})), "which column"),
        (lambda: series.peaks(jc.simulate(square(), 0.1)), "many times"),
        (lambda: series.phase(([0, 1, 5], [1, 2, 1]), method="hilbert"), "evenly sampled"),
        (lambda: series.distinct(series.events([1, 2]).value), "whole result"),
        (lambda: series.distinct(series.events([1, 2]), "z"), "Leave `of` out"),
        (lambda: series.laminar_lengths(series.events([1]), width=1, centre=0, lag=2), "not both"),
        (
            lambda: series.spectrum(
                xr.DataArray(np.eye(3), {"frequency": [1, 2, 3], "time": [1, 2, 3]})
            ),
            "Rename",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
