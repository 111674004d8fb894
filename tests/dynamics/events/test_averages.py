"""Averages, extremes and derivative coordinates."""

import numpy as np
import pytest
from problems import CIRCLE, FORCED, enriched_pair, failures_expected, lotka_volterra, near, square

import jaxchain as jc


def test_averages_and_extremes_between_steps():
    w = np.array([1, 2.5])
    result = jc.averages(CIRCLE, {"w": w}, transient=1, time=7)
    assert result.average.sel(component="x").values == near(
        (np.sin(8 * w) - np.sin(w)) / (7 * w), 1e-8
    )
    assert result.least.values == near(-np.ones((2, 2)), 1e-8)
    assert result.greatest.values == near(np.ones((2, 2)), 1e-8)


def test_functions_and_derivatives():
    of = {"power": lambda t, y, p: y[0] ** 8, "acceleration": "x''"}
    result = jc.averages(CIRCLE.replace(w=2), time=3 * np.pi, of=of)
    assert result.average.values == near([35 / 128, 0], 1e-7)
    assert result.greatest.values == near([1, 4], 1e-7)


def test_volterras_principle_and_the_deepest_troughs():
    result = jc.averages(lotka_volterra(), time=55.107798, transient=20)
    assert result.average.values == near([1, 1], 1e-6)
    assert result.least.values == pytest.approx(9.6437e-21, rel=1e-4, abs=0)
    result = jc.averages(enriched_pair(), time=200, transient=2000)
    assert result.least.values == pytest.approx([2.886e-16, 5.290e-9], rel=1e-3, abs=0)


def test_a_member_that_fails_or_stops_has_no_average():
    with failures_expected():
        result = jc.averages(square(), {"a": [-1, 1, -9]}, time=2, stop="y < 0.1")
    assert result.average.values[0] == near([np.log(3) / 2], 1e-8)
    assert result[["average", "least", "greatest"]].isel(a=[1, 2]).to_dataarray().isnull().all()


def test_derivatives_use_each_members_parameters_and_times():
    t, a = np.linspace(0, 5, 11), np.array([[0.5], [3]])
    result = jc.derive(FORCED, jc.simulate(FORCED, t, {"a": a.ravel()}), ["x'", "x''"])
    decaying = (1 + a / 2) * np.exp(-t)
    expected = [
        a / 2 * (np.cos(t) + np.sin(t)) - decaying,
        a / 2 * (np.cos(t) - np.sin(t)) + decaying,
    ]
    assert result.state.values[..., 1:] == near(np.stack(expected, axis=-1), 1e-8)


def test_derivatives_at_events_leave_the_padding_empty():
    found = jc.peaks(CIRCLE, "y", jc.pairs(w=[1, 2]), time=6, keep=3)
    second = jc.derive(CIRCLE, found, "y''").state.sel(component="y''").values
    np.testing.assert_allclose(second, [[-1, np.nan, np.nan], [-4, -4, np.nan]], atol=1e-7)


def test_derive_refuses_another_model():
    with pytest.raises(jc.InputError, match="Give the model that made it"):
        jc.derive(FORCED, jc.simulate(CIRCLE, 1), "x'")
