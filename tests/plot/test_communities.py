"""Pictures of survival, of many components and of random ensembles."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import legend, predator_and_prey

import jaxchain as jc

pytestmark = pytest.mark.usefixtures("every_figure_renders")

RATES = np.linspace(0.1, 3, 30)
DECAYS = jc.models.lotka_volterra(np.zeros((30, 30)), -RATES, 1)
GRID = {"K": [0.5, 2, 8], "d": [0.4, 0.5]}  # The predator is lost, at rest, and in a cycle.


@functools.cache
def regimes():
    return jc.regimes(predator_and_prey(), GRID)


def colours(ax):
    cells = ax.collections[0]
    return cells.to_rgba(cells.get_array())


@pytest.mark.parametrize(
    ("kind", "entries", "of_columns"),
    [
        (None, ["steady state", "steady state, predator lost", "cycle"], [1, 0, 2]),
        ("community", ["all", "prey"], [1, 0, 0]),
        ("peaks", ["1 peak", "steady state"], [1, 1, 0]),
    ],
)
def test_maps_of_classes(kind, entries, of_columns):
    ax = jc.plot(regimes(), kind=kind)
    assert legend(ax) == entries
    keys = np.array([handle.get_facecolor() for handle in ax.get_legend().legend_handles])
    assert len(np.unique(keys, axis=0)) == len(keys)
    assert_allclose(colours(ax)[1], keys[of_columns], atol=0.01)


def test_a_map_of_richness():
    ax = jc.plot(regimes(), kind="richness")
    assert_array_equal(ax.collections[0].get_array(), [[1, 2, 2]] * 2)


def test_maps_of_the_times_of_extinction_and_of_a_stop():
    model, over = jc.parse("x' = -k*x; k = 1; x(0) = 1"), {"k": [0.01, 1, 2], "x": [1, 3]}
    expected = np.log(100 * np.array([[1], [3]])) / [np.nan, 1, 2]
    removed = jc.simulate(model, 10, over, extinct=0.01)
    stopped = jc.simulate(model, 10, over, stop="x < 0.01")
    for result, kind, gap in (
        (removed, "extinction", "no extinction"),
        (stopped, "stop", "not stopped"),
    ):
        ax = jc.plot(result, kind=kind)
        assert_allclose(ax.collections[0].get_array().filled(np.nan), expected, rtol=1e-6)
        assert legend(ax) == [gap]
    assert legend(jc.plot(stopped)) == ["stopped"]


def test_many_components_make_a_space_time_plot_and_no_long_legend():
    times = np.linspace(0, 1, 11)
    result = jc.simulate(DECAYS, times)
    ax = jc.plot(result)
    [cells] = [*ax.collections, *ax.images]
    assert_allclose(cells.get_array(), np.exp(-np.outer(RATES, times)), rtol=1e-7)
    ax = jc.plot(result, kind="series")
    assert len(ax.lines) == 30 and ax.get_legend() is None
    assert len(jc.plot(result, kind="series", components=["N[1]", "N[2]"]).lines) == 2


@pytest.mark.slow
def test_a_branch_of_many_components_has_no_long_legend():
    community = jc.models.lotka_volterra(-np.eye(14))
    ax = jc.plot(jc.follow(community.replace(N=np.ones(14)), {"r[0]": (1, 2)}), components="N")
    assert legend(ax) == ["stable"] and len(ax.figure.axes) == 2


def test_distributions_over_random_members():
    rates = np.random.default_rng(0).uniform(0, 2, (101, 30))
    result = jc.simulate(DECAYS, 1, jc.pairs(r=-rates), extinct=np.exp(-1.5))
    assert_allclose(jc.plot(result).lines[0].get_ydata(), np.exp(-np.median(rates, 0)), rtol=1e-7)
    bars = jc.plot(result, kind="richness").patches
    found = {round(bar.get_x() + 0.5): bar.get_height() for bar in bars if bar.get_height()}
    assert found == dict(zip(*np.unique((rates < 1.5).sum(1), return_counts=True), strict=True))


def test_replicates_give_a_mean_curve():
    rates = np.random.default_rng(0).uniform(0, 2, (8, 30))
    result = jc.simulate(DECAYS, 1, {"r": -rates, "N[0]": [0.01, 100]}, extinct=np.exp(-1))
    others = (rates[:, 1:] < 1).sum(axis=1).mean()
    assert_allclose(jc.plot(result, kind="richness").lines[0].get_ydata(), [others, others + 1])
