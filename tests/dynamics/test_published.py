"""Stone and He (2007), and Letellier and Aziz-Alaoui (2002), as recomputed with other solvers."""

import numpy as np
import pytest
from problems import SET_U, flags, near

import jaxchain as jc
from jaxchain import series

pytestmark = pytest.mark.slow

FALLING = {"surface": ("x", 0.8), "direction": -1}


def leslie_gower(start=0.2, **params):
    return jc.load("leslie-gower").replace(x=start, y=start, z=start, **params)


def centres(count, end):
    return (np.arange(count) + 0.5) * end / count


@pytest.mark.parametrize(
    ("name", "changes", "expected", "tolerances"),
    [
        ("upca-bilinear", {}, [6.852, 0.070, 1.357, 0.74], [0.02, 0.005, 0.05, 0.03]),
        ("upca-holling", {}, [6.626, 0.085, 0.477, 0.80], [0.03, 0.006, 0.03, 0.04]),
        ("rossler", {}, [5.856, 0.083, 7.48, 1.10], [0.02, 0.006, 0.5, 0.06]),
        ("hastings-powell", SET_U, [18.68, 0.104, 0.490, 0.20], [0.2, 0.015, 0.01, 0.015]),
    ],
)
def test_uniform_phase_with_chaotic_amplitude(name, changes, expected, tolerances):
    # Ten times the published run, so that another processor's chaotic orbit gives the same.
    found = jc.peaks(jc.load(name).replace(**changes), "z", transient=1e3, time=1e5, keep=20_000)
    result = series.peak_statistics(found)
    names = ("interval", "interval_cv", "height", "height_cv")
    assert [result[name].item() for name in names] == list(map(near, expected, tolerances))


def test_the_teacup_with_and_without_its_ripples():
    model, spans = jc.load("hastings-powell"), {"transient": 1e3, "time": 1e5, "keep": 3000}
    slow = series.peak_statistics(jc.peaks(model, "z", prominence=0.5, **spans))
    assert slow.interval.item() == near(131.5, 2) and slow.height.item() == near(10.356, 0.02)
    assert slow.interval_cv.item() == near(0.063, 0.01)
    assert series.peak_statistics(jc.peaks(model, "z", **spans)).interval < 50


@pytest.mark.parametrize(
    ("model", "crossings", "point", "period"),
    [
        (leslie_gower(a1=1.7), 1, (0.2488640139, 0.0759260468), 33.41546807),
        (leslie_gower(a1=1.98), 1, (0.2731408959, 0.0252520975), 54.27617824),
        (leslie_gower(1.2, a1=1.7924, c0=0.038), 1, (0.2876393121, 0.0199544954), 70.81287455),
        (leslie_gower(a1=1.7924, c0=0.038), 8, (0.2835435770, 0.0257722891), 431.01286885),
        (leslie_gower(a1=2.5), 4, (0.2669498049, 0.0062672664), 123.03964146),
        (leslie_gower(1.2, a1=2.5), 8, (0.2665657560, 0.0067016710), 250.63808732),
    ],
)
def test_section_points(model, crossings, point, period):
    found = jc.section(model, **FALLING, transient=4e5, time=2000, rtol=1e-11)
    assert series.distinct(found).period == crossings
    assert np.nanmin(abs(found.state.values[:, 1:] - point).max(axis=1)) < 1e-7
    assert (found.times[crossings] - found.times[0]).item() == near(period, 1e-5)


def test_laminar_lengths_beside_the_fold():
    a1 = 1.9774518823 - np.array([1e-3, 1e-4, 5.19e-5, 1e-5, 1e-6])
    found = jc.section(
        leslie_gower(), over={"a1": a1}, **FALLING, transient=5e3, time=3e6, keep=10**5
    )
    result = series.laminar_lengths(found, "y", centre=0.27285124, width=5e-4)
    assert result.longest.values == near([11, 44, 63, 149, 479], 2)
    assert result.mean_length.values == pytest.approx([8.2, 32, 43, 101, 343], rel=0.2)


@pytest.mark.parametrize(("name", "share"), [("upca-bilinear", 0.849), ("upca-holling", 0.200)])
def test_basin_shares(name, share):
    result = jc.basins(jc.load(name), {"x": centres(100, 40), "y": centres(100, 40), "z": 0.1})
    assert result.share.values == near([0, 1 - share, share], 5e-4)
    assert flags(result.regime.sel(label=0)) == "chaos"


def test_the_boundary_crisis():
    over = {"b": np.linspace(0.862, 0.8645, 6), "x": [8, 10, 12], "y": [4, 5, 6]}
    low, high = jc.basins(jc.load("upca-bilinear"), over).appears.sel(label=0).values
    assert low < 0.86317 < high < low + 6e-4


def test_chaos_beside_a_cycle():
    starts = jc.pairs(**dict.fromkeys("xyz", (0.2, 1.2)))
    result = jc.basins(leslie_gower(a1=1.82, c0=0.038), starts)
    assert flags(result.regime.sel(label=result.attractor)) == ["chaos", "cycle"]


def test_two_cycles_close_together():
    result = jc.basins(leslie_gower(a1=2.5), {"x": centres(8, 1.5), "y": centres(8, 1.5)})
    assert sorted(result.period.values[2:]) == near([123.03964146, 250.63808732], 1e-4)
    assert result.attractor.min() == 0


def test_the_transient_around_a_periodic_window_is_no_attractor():
    """Runs to t = 1e6 say where each start ends: on a cycle of 40 crossings, or of one."""
    model, over = leslie_gower(a1=1.8, c0=0.038), {"x": centres(8, 1.5), "y": centres(8, 1.5)}
    found = jc.section(model, over=over, **FALLING, transient=1e6, time=1e4)
    assert (jc.basins(model, over).attractor == (series.distinct(found).period == 1)).all()


def test_two_labels_across_the_bistable_window():
    """The window is from 1.78050507 to 1.89139, and both attractors double their periods in it."""
    a1 = np.r_[1770:1780:5, 1780:1785, 1785:1890:4, 1890:1893, 1900] / 1000
    over = {"a1": a1, "x": centres(3, 1.5), "y": centres(3, 1.5)}
    result = jc.basins(leslie_gower(c0=0.038), over)
    assert result.label.max() == 1
    [appears], [vanishes] = result.appears.dropna("label"), result.vanishes.dropna("label")
    assert appears.values == near([1.780, 1.781], 1e-9)
    assert vanishes.values == near([1.891, 1.892], 1e-9)
    assert {appears.label.item(), vanishes.label.item()} == {0, 1}
