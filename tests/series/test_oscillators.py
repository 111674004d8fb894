import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import failures_expected

import jaxchain as jc
from jaxchain import series

TIMES = np.linspace(0, 200, 4001)


@pytest.mark.parametrize("method", ["events", "hilbert"])
@settings(max_examples=8)
@given(st.lists(st.floats(0, 6), min_size=2, max_size=6))
def test_locked_waves_have_the_coherence_of_their_lags(method, lags):
    waves = pd.DataFrame(3 + np.cos(np.pi * TIMES[:, None] + lags), TIMES).rename(columns=str)
    found = series.phases(waves, method=method)
    expected = abs(np.exp(1j * np.array(lags)).mean())
    assert series.order_parameter(found).mean_coherence == pytest.approx(expected, abs=2e-3)
    assert_allclose(series.frequency_spread(found).frequency, 0.5, atol=1e-4)


def test_two_kuramoto_oscillators_lock_where_adler_says():
    def field(t, y, p):
        return {"a": jnp.array([2, 3]) + p["K"] / 2 * jnp.sin(y["a"][::-1] - y["a"])}

    run = jc.simulate(jc.Model(field, {"a": [0, 0]}, {"K": 1}), 25 * TIMES, {"K": [0, 0.6, 2]})
    found = series.frequency_spread(run, "a", method="angle")
    assert_allclose(found.spread, np.array([1, 0.8, 0]) / (4 * np.pi), atol=1e-4)
    coherence = series.order_parameter(run, method="angle").coherence
    assert coherence[-1, -1] == pytest.approx(np.cos(np.arcsin(0.5) / 2), abs=1e-5)


@pytest.mark.parametrize("function", [series.order_parameter, series.frequency_spread])
def test_a_failed_member_or_a_still_oscillator_gives_no_answer(function):
    model = jc.parse(
        "x' = y + a*x^2; y' = -x; u' = w*v; v' = -w*u; a = 0; w = 1",
        {"x": 1, "y": 0, "u": 1, "v": 0},
    )
    with failures_expected():
        run = jc.simulate(model, TIMES, jc.pairs(a=[0, 5, 0], w=[1, 1, 0]))
    result = function(run, ["x", "u"])
    answer = result.get("spread", result.get("mean_coherence"))
    assert answer.isnull().values.tolist() == [False, True, True]


def test_the_command(command):
    table = pd.DataFrame({"time": TIMES, "a": np.cos(TIMES), "b": np.cos(2 * TIMES), "c": TIMES})
    table.to_csv("waves.csv", index=False)
    assert command("series frequency-spread waves.csv --of a,b --out a.nc --plot a.png")[0] == 0
    assert jc.open("a.nc").relative_spread == pytest.approx(1 / 3, abs=1e-4)


def test_the_oscillators_must_be_named_among_several_arrays():
    run = jc.simulate(jc.models.patches(jc.load("lorenz"), 2), TIMES[:50])
    for of, message in (None, "which array"), ("x[0]", "two oscillators"):
        with pytest.raises(jc.InputError, match=message):
            series.phases(run, of)


@pytest.mark.usefixtures("every_figure_renders")
def test_phases_are_saved_and_drawn_with_or_without_their_record(tmp_path):
    waves = pd.DataFrame({"a": np.cos(TIMES), "b": np.sin(2 * TIMES)}, TIMES)
    jc.save(found := series.phases(waves), tmp_path / "phases.nc")
    assert jc.open(tmp_path / "phases.nc").identical(found)
    for result in found, found.drop_attrs():
        assert jc.plot(result, kind="oscillators").has_data()
    for result in found, series.frequency_spread(found):
        assert jc.plot(result.sel(component="a")).has_data()
    jc.save(found, tmp_path / "phases.csv")
    assert len(pd.read_csv(tmp_path / "phases.csv")) == len(TIMES)


def test_units_in_brackets_do_not_make_columns_arrays():
    waves = pd.DataFrame({"hare [1/ha]": np.cos(TIMES), "lynx [1/ha]": np.cos(2 * TIMES)}, TIMES)
    assert series.frequency_spread(waves).relative_spread == pytest.approx(1 / 3, abs=1e-4)
