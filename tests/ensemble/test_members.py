import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from problems import decay

import jaxchain as jc


def test_pairs_go_row_by_row():
    result = jc.simulate(decay(), 1, jc.pairs(k=[1, 2], x=[3, 4], y=5))
    assert result.state.dims == ("member", "component")
    assert result.k.values.tolist() == [1, 2]
    assert_allclose(result.state, np.exp([[-1], [-2]]) * [[3, 5], [4, 5]], rtol=1e-8)


def test_a_table_keeps_its_row_names():
    result = jc.simulate(decay(), 1, pd.DataFrame({"k": [1, 2]}, index=["slow", "fast"]))
    assert_allclose(result.state.sel(member="fast"), 0.5 * np.exp(-2), rtol=1e-8)


def test_one_number_in_a_grid_adds_no_dimension():
    result = jc.simulate(decay(), 1, {"k": 2, "x": range(1, 3)})
    assert result.status.dims == ("x",) and result.k == 2
    assert_allclose(result.state.sel(component="x"), np.exp(-2) * np.array([1, 2]), rtol=1e-8)


def test_a_start_is_the_same_as_a_default_and_in_a_grid():
    model = jc.load("rossler")
    alone, among = jc.simulate(model.replace(x=1e-3), 50), jc.simulate(model, 50, {"x": [1e-3, 5]})
    np.testing.assert_array_equal(alone.state, among.state[0])


def test_the_same_when_members_choose_their_own_time():
    model, b1 = jc.load("hastings-powell"), np.linspace(2, 3.2, 61)
    together = jc.regimes(model, {"b1": b1})
    for value in b1[::6]:
        xr.testing.assert_equal(jc.regimes(model, {"b1": value}), together.sel(b1=value))


def test_a_result_records_how_it_was_made():
    result = jc.lyapunov(decay().replace(k=3), time=10, rtol=1e-6, solver="tsit5", threads=1)
    expected = {"verb": "lyapunov", "engine": "fused", "solver": "tsit5", "rtol": 1e-6, "time": 10}
    expected |= {"transient": 2.5, "model_params": '{"k": 3.0}', "jaxchain_version": jc.__version__}
    assert expected.items() <= result.attrs.items()
    assert result.status.flag_meanings.split()[0] == "ok" and result.status.flag_values[0] == 0


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"b": [1]}, "Did you mean 'b[12]'"),
        ({"B1": [1]}, "Did you mean 'b1'"),
        ({"b1": []}, "b1 is empty"),
        ({"b1": [1, np.nan]}, r"b1\[1\] is NaN"),
        ({"b1": np.ma.masked_equal([1.0, 2.0], 2)}, r"b1\[1\] is NaN"),
        ({"b1": np.ones((2, 2))}, "1-D"),
        ({"b1": [1j]}, "real numbers"),
        ({"b1": ["2"]}, "real numbers"),
        ({"x": [1, -1]}, "x starts at -1"),
        ([1, 2], "over must be a dict"),
        (pd.DataFrame({"b1": []}), "b1 is empty"),
        (pd.DataFrame({"b1": [1, None]}), r"b1\[1\] is NaN"),
        (pd.DataFrame([[1, 2]], columns=["b1", "b1"]), "two columns"),
        (dict.fromkeys(["b1", "b2", "d1"], np.ones(4000)), "GB of memory"),
        (dict.fromkeys(["b1", "b2", "d1", "d2", "a1"], np.ones(10_000)), "the limit is"),
    ],
)
def test_bad_members(over, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(jc.load("hastings-powell"), 1, over)


def test_pairs_of_unequal_length():
    with pytest.raises(jc.InputError, match="k has 2, x has 3"):
        jc.pairs(k=[1, 2], x=[1, 2, 3])


def test_a_name_that_the_result_needs():
    model = jc.Model(lambda t, y, p: -(y ** p["order"]), {"y": 1}, {"order": 1})
    with pytest.raises(jc.InputError, match="its own 'order'"):
        jc.lyapunov(model, {"order": [1, 2]})
