"""The fixed points and periodic orbits of maps, and cycles with jumps, against closed forms."""

import numpy as np
import pytest
from events_and_noise import (
    DELAYED,
    HARVEST,
    HENON,
    LOGISTIC,
    MODULATED,
    NEURON,
    PEST,
    RELAY,
    RICKER,
)
from problems import near, only

import jaxchain as jc

SETTLED = HENON.replace(a=0.2, x=1.089, y=0.327)


def along(points, name):
    return np.array([point.params[name] for point in points])


def test_fixed_points_and_their_multipliers():
    found = sorted(jc.equilibria(HENON), key=lambda point: point.state[0])
    for point, x in zip(found, sorted(np.roots([1.4, 0.7, -1])), strict=True):
        assert point.state == near([x, 0.3 * x], 1e-12)
        assert np.sort(point.multipliers) == near(np.sort(np.roots([1, 2.8 * x, -0.3])), 1e-12)
    assert list(jc.stability(LOGISTIC.replace(x=0.6), {"r": [2.5, 3.2]}).stable) == [True, False]


@pytest.mark.parametrize(
    ("model", "bounds", "expected"),
    [
        (LOGISTIC, {"r": (2.5, 4)}, [3, 1 + 6**0.5, 3.5440903595519226, 3.564407266095433]),
        (SETTLED, {"a": (0, 1.2)}, [0.3675, 0.9125, 1.0258554050737811, 1.0511256620351712]),
    ],
)
def test_cascades(model, bounds, expected):
    found = jc.cascade(model, bounds, doublings=4).doublings
    assert along(found, *bounds) == near(expected, 1e-9)


def test_the_fold_of_period_three():
    orbit = jc.cycle(LOGISTIC.replace(r=3.835, x=0.5))
    fold = only(jc.follow(orbit, {"r": (3.7, 3.84)}).points("cycle-fold"))
    assert orbit.period == 3 and fold.params["r"] == near(1 + 8**0.5, 1e-9)
    assert jc.cycle(LOGISTIC.replace(r=4), period=5).multipliers.item() ** 2 == near(1024, 1e-6)


def test_folds_and_flips_in_two_parameters():
    branch, box = jc.follow(SETTLED, {"a": (-0.5, 0.5)}), {"a": (-1, 2), "b": (-0.5, 0.7)}
    for kind, factor in (("fold", -1 / 4), ("period-doubling", 3 / 4)):
        curve = jc.follow(only(branch.points(kind)), box)
        assert along(curve, "a") == near(factor * (1 - along(curve, "b")) ** 2, 1e-9)
        assert np.ptp(along(curve, "b")) == near(1.2, 1e-9)


def test_a_neimark_sacker_point_and_its_curve():
    point = only(jc.follow(DELAYED, {"r": (1.5, 2.2)}).points("torus"))
    assert point.params["r"] == near(2, 1e-10) and point.coefficients["l1"] < 0
    assert abs(np.angle(point.multipliers)) == near(np.pi / 3, 1e-9)
    # The determinant r x is 1 where e = (2 - r) / r.
    curve = jc.follow(point, {"r": (1.2, 2.5), "e": (-0.1, 0.5)})
    assert along(curve, "e") == near(2 / along(curve, "r") - 1, 1e-9)


def test_a_harvested_cycle_up_to_its_collapse():
    cycle, gain = jc.cycle(HARVEST), np.exp(1.2)
    after = 10 * (0.6 * gain - 1) / (gain - 1)
    assert [cycle.state[0], cycle.greatest[0]] == near([after, after / 0.6], 1e-8)
    assert cycle.multipliers == near(1 / (0.6 * gain), 1e-8)
    end = only(jc.follow(cycle, {"h": (0.1, 0.9)}).points("cycle-branch-point"))
    assert end.params["h"] == near(1 - 1 / gain, 1e-8)


@pytest.mark.slow
def test_cycles_with_a_threshold_or_a_switch(tmp_path):
    branch = jc.follow(NEURON, {"I": (1.2, 3)})
    currents = along(branch, "I")
    assert [p.period for p in branch] == near(2 * np.log(currents / (currents - 1)), 1e-9)
    jc.save(branch, tmp_path / "branch.nc")
    assert only(jc.open(tmp_path / "branch.nc", model=NEURON).at(I=2)).period == near(
        np.log(4), 1e-9
    )
    doubling = only(jc.follow(MODULATED, {"rho": (0.1, 0.36)}).points("period-doubling"))
    assert doubling.params["rho"] == near(1 / np.pi, 1e-8)
    period = 2 * np.pi / np.sqrt(1 - 0.04)
    assert jc.cycle(RELAY).multipliers == near([1, np.exp(-0.2 * period)], 1e-7)


@pytest.mark.slow
def test_a_pest_invades_where_its_enemys_releases_are_too_small():
    # Alone, the enemy's integral over a period is q / 0.3, and the pest grows by T - that.
    branch = jc.follow(jc.cycle(PEST.replace(q=2.5)), {"q": (1, 3)})
    point = only(branch.points("cycle-branch-point"))
    assert point.params["q"] == near(0.3 * (6 + np.log(0.7)), 1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("every_figure_renders")
def test_the_atlas_of_a_map():
    result = jc.atlas(RICKER, {"r": np.linspace(0.5, 2.3, 24), "a": np.linspace(0.5, 3.4, 24)})
    curves = jc.branches(result)
    invasion = only([curve for curve in curves if curve.kind == "branch-point"])
    assert along(invasion, "a") == near(1, 1e-9)
    for point in only([curve for curve in curves if curve.kind == "torus"]):
        (hosts, parasitoids), r, a = point.state, point.params["r"], point.params["a"]
        assert a * hosts * (1 - r * hosts * np.exp(-a * parasitoids)) == near(1, 1e-9)
    assert jc.plot(result).has_data()


@pytest.mark.slow
def test_a_resonance_tongue_ends_at_its_tip_on_the_neimark_sacker_curve():
    orbit = jc.cycle(DELAYED.replace(r=2.18))
    fold = jc.follow(orbit, {"r": (2.1, 2.19)}).points("cycle-fold")[0]
    curve = jc.follow(fold, {"r": (1.5, 2.6), "e": (-0.2, 0.05)})
    tip = curve[-[end.reason for end in curve.ends].index("resonance")]
    # The trace there is r, and that of a turn by a seventh.
    assert orbit.period == 7 and tip.params["r"] == near(1 + 2 * np.cos(2 * np.pi / 7), 2e-3)
