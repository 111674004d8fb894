"""Statistics over replicates: their values and errors, in stores, pictures and commands."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from events_and_noise import WELL
from hypothesis import given
from hypothesis import strategies as st
from problems import flags, legend, near

import jaxchain as jc
from jaxchain._ensemble import sweep
from jaxchain._ensemble.tally import Tally

LEVELS = np.array([0.05, 0.5, 0.9])
OVER, RUN = {"sigma": [0.4, 0.7]}, {"replicates": 2000, "seed": 1}
TEXT = "x' = x*(1 - x) + s*x*w; wiener w; s = 1; x(0) = 0.5"


@given(st.integers(1, 12), st.floats(-1e9, 1e9), st.integers(0, 99))
def test_blocks_give_the_statistics_of_the_whole(blocks, shift, seed):
    values, tally = shift + np.random.default_rng(seed).gamma(2, size=(2, 6000)), Tally(LEVELS)
    for block in np.array_split(values, blocks, axis=1):
        tally.add(block)
    found = tally.found()
    assert found["mean"] == near(values.mean(axis=1), 1e-5)
    assert found["std"] == near(values.std(axis=1, ddof=1), 1e-5)
    misses = abs(found["quantiles"] - np.quantile(values, LEVELS, axis=1).T)
    assert (misses < 0.5 * found["quantiles_error"]).all()


def test_the_intervals_hold_the_truth_19_times_in_20():
    tally = Tally(LEVELS)
    tally.add(np.random.default_rng(0).standard_normal((4000, 1000)))
    found = tally.found()
    assert np.mean(abs(found["mean"]) < found["mean_error"]) == near(0.95, 0.015)
    misses = abs(found["quantiles"] - scipy.stats.norm.ppf(LEVELS))
    assert np.mean(misses < found["quantiles_error"], axis=0) == near(0.95, 0.03)


def test_streamed_statistics_are_those_of_the_replicates(monkeypatch):
    whole = jc.simulate(WELL, 5, OVER, stop="x > 0", **RUN)
    monkeypatch.setattr(sweep, "_CHUNK_BYTES", 2**17)
    found = jc.simulate(WELL, 5, OVER, stop="x > 0", statistics=True, **RUN)
    assert found.state_mean.values == near(whole.state.mean("replicate").values, 1e-12)
    assert (found.stop_probability == whole.stop_time.notnull().mean("replicate")).all()
    left = 1 - (whole.stop_time <= 2.5).mean("replicate").values
    assert found.stop_survival.sel(horizon=2.5).values == near(left, 1e-12)
    assert found.stop_time_mean.isnull().all()  # The mean of those that stopped would be too small.
    xr.testing.assert_allclose(found.state_std, jc.statistics(whole).state_std)


def test_a_failed_replicate_voids_its_own_members_statistics():
    model = jc.parse("x' = a*x^2 + w/10; wiener w; a = 0; x(0) = 1")
    with pytest.warns(jc.JaxchainWarning, match="failed"):
        found = jc.simulate(model, 1, {"a": [0, 1]}, dt=0.05, statistics=True, **RUN)
    assert flags(found.status)[0] == "ok" != flags(found.status)[1]
    assert list(found.state_mean.isnull().values.ravel()) == [False, True]


@pytest.mark.slow
def test_stores_and_clusters_give_the_same_paths(tmp_path):
    from distributed import Client

    stored = jc.simulate(WELL, 5, OVER, replicates=300, store=tmp_path / "run.zarr")
    again = jc.simulate(WELL, 5, OVER, replicates=300, store=tmp_path / "run.zarr")
    given = {"replicates": 300, "seed": stored.seed}
    with Client(processes=False, dashboard_address=None, set_as_default=False) as client:
        spread = jc.simulate(WELL, 5, OVER, executor=client, **given)
    for other in (again, spread, jc.simulate(WELL, 5, OVER, **given)):
        assert (other.state == stored.state).all()


@pytest.mark.usefixtures("every_figure_renders")
def test_pictures():
    model, given = jc.parse(TEXT), {"extinct": 0.01, "replicates": 50, "seed": 1}
    paths = jc.simulate(model, np.arange(11), **given)
    ax = jc.plot(paths)
    assert legend(ax) == ["2.5 to 97.5%", "25 to 75%", "50%", "mean"]
    assert ax.lines[-1].get_ydata() == near(paths.state.mean("replicate").values.ravel(), 1e-12)
    [curve] = jc.plot(paths, kind="survival").lines
    assert curve.get_ydata()[-1] == near(float(paths.extinction_time.isnull().mean()), 1e-12)
    grid = jc.simulate(model, 10, {"s": [1, 1.5], "x": [0.1, 0.5, 1]}, **given)
    risks = grid.extinction_time.notnull().mean("replicate").squeeze().values
    assert jc.plot(grid).collections[0].get_array().data == near(risks.T, 1e-12)
    assert jc.plot(grid.isel(x=0)).lines[0].get_ydata() == near(risks[:, 0], 1e-12)
    assert jc.plot(grid, kind="mean").figure.axes[-1].get_ylabel() == "mean state of x"


@pytest.mark.usefixtures("every_figure_renders")
def test_commands(command, tmp_path):
    run = f'simulate "{TEXT}" -t 10 --extinct 0.01 --replicates 50 --seed 1'
    status, text, _ = command(f"{run} --out paths.nc --plot fan.png --kind fan")
    assert status == 0 and "seed 1, 50 replicates, dt" in text and (tmp_path / "fan.png").exists()
    _, later, _ = command("statistics paths.nc --quantiles 0.1,0.9 --out table.csv")
    _, at_once, _ = command(f"{run} --statistics")
    assert later.splitlines()[-3:-1] == at_once.splitlines()[-2:]
    risk = float(jc.open("paths.nc").extinction_time.notnull().mean())
    assert pd.read_csv("table.csv")["extinction_probability_x"][0] == risk > 0
    status, _, error = command(f'equilibrium "{TEXT}"')
    assert status == 2 and "--no-noise" in error
    assert "stable" in command(f'equilibrium "{TEXT}" --no-noise --set x=0.9')[1]
