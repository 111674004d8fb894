import functools

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from problems import (
    CUSP,
    FADING,
    hopf,
    legend,
    near,
    only,
    predator_and_prey,
    scalar,
    values,
)

import jaxchain as jc
from jaxchain._bifurcation.equilibria.curve import EquilibriumCurve
from jaxchain._bifurcation.surveys import collection
from jaxchain._ensemble.sweep import Sweep
from jaxchain._numerics.arclength.curve import ContinuationSettings

pytestmark = pytest.mark.usefixtures("every_figure_renders")
GRID = {"K": np.linspace(0.5, 6, 9), "d": np.linspace(0.3, 0.7, 8)}


@functools.cache
def enrichment():
    return jc.atlas(predator_and_prey(), GRID)


def test_the_map_is_that_of_regimes_and_the_curves_are_exact():
    result = enrichment()
    assert result.regime.identical(jc.regimes(predator_and_prey(), GRID).regime)
    assert ((result.regime == 1) == ((1 + result.d) / (1 - result.d) < result.K)).all()
    curves = {curve.kind: curve.to_dataset() for curve in jc.branches(result)}
    assert len(jc.branches(result)) == 2
    onset, invasion = curves["hopf"], curves["branch-point"]
    assert_allclose(onset.K, (1 + onset.d) / (1 - onset.d), rtol=1e-10)
    assert_allclose(invasion.K, invasion.d / (1 - invasion.d), rtol=1e-10)
    assert sorted(onset.d[[0, -1]]) == [0.3, 0.7]


def test_it_is_saved_with_its_curves_and_drawn(tmp_path):
    jc.save(enrichment(), tmp_path / "atlas.nc")
    again = jc.open(tmp_path / "atlas.nc")
    xr.testing.assert_equal(again, enrichment())
    assert repr(jc.branches(again)) == repr(jc.branches(enrichment()))
    ax = jc.plot(again)
    assert {"steady state", "cycle", "Hopf", "branch point"} <= set(legend(ax))
    assert len(ax.lines) == 2 and not jc.plot(again, kind="regimes").lines


def test_two_ranges_are_enough_and_a_cusp_is_marked():
    result = jc.atlas(CUSP, {"a": (-3, 3.1), "b": (-1, 3)})
    assert result.regime.shape == (128, 128)
    cusp = only(only(jc.branches(result)).points())
    assert cusp.kind == "cusp" and values(cusp, "a", "b") == near([0, 0], 1e-9)
    assert [text.get_text() for text in jc.plot(result).texts] == ["CP"]


@pytest.mark.slow
def test_an_island_between_the_scanned_lines_is_found_from_the_map():
    def field(t, y, p):
        return hopf(*y, 1 - ((p["a"] - 0.5) ** 2 + (p["b"] - 0.5) ** 2) / 0.1**2, 10)

    model = jc.Model(field, {"x": 0.3, "y": 0}, {"a": 0, "b": 0})
    curve = only(jc.branches(jc.atlas(model, dict.fromkeys("ab", np.linspace(0, 1, 14)))))
    steps = curve.to_dataset()
    assert curve.ends[0].reason == "loop"
    assert_allclose(np.hypot(steps.a - 0.5, steps.b - 0.5), 0.1, atol=1e-10)


@pytest.mark.slow
def test_curves_without_end_are_cut_short_and_said_to_be(monkeypatch):
    """With lower limits, which are reached sooner."""
    monkeypatch.setattr(collection, "_MOST_CURVES", 5)
    monkeypatch.setattr(EquilibriumCurve, "settings", ContinuationSettings(max_steps=100))
    model = scalar(lambda x, a, b: a - b * jnp.sin(x), 0, a=0, b=1)
    with pytest.warns(jc.JaxchainWarning, match="cut short"):
        result = jc.atlas(model, {"a": [-2, 0, 2], "b": [1, 1.2, 1.5]}, time=100)
    steps = jc.branches(result)[0].to_dataset()
    assert_allclose(abs(steps.a), steps.b, rtol=1e-10)


def test_a_plane_with_no_curve(tmp_path):
    result = jc.atlas(CUSP, {"a": [0, 1, 2], "b": [-3, -2, -1]})
    jc.save(result, tmp_path / "atlas.nc")
    assert jc.branches(jc.open(tmp_path / "atlas.nc")) == []
    assert legend(jc.plot(result)) == ["steady state"]


@pytest.mark.parametrize(
    ("model", "over", "message"),
    [
        (CUSP, {"a": (0, 1)}, "two parameters"),
        (CUSP, {"a": (0, 1), "x": (0, 1)}, "state component"),
        (CUSP, {"a": (0, 1), "B": (0, 1)}, "Did you mean 'b'"),
        (CUSP, {"a": (0, 1), "b": 2}, "needs a range"),
        (FADING, {"a": (0, 1), "b": (0, 1)}, "no period was found"),
    ],
)
def test_refusals_come_before_the_map(monkeypatch, model, over, message):
    monkeypatch.setattr(Sweep, "run", lambda *args: pytest.fail("work was started"))
    with pytest.raises(jc.InputError, match=message):
        jc.atlas(model, over)
