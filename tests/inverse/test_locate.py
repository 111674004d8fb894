import numpy as np
import optax
import pytest
from loops import BAUTIN, TURN, two_modes
from problems import CUSP, FORCED, legend, lorenz_84, near, only, predator_and_prey, values

import jaxchain as jc

slow = pytest.mark.slow


def ends(found):
    """Where the descents that led to a point stopped, before it was polished."""
    paths = found.paths.isel(start=found.paths.reached >= 0)
    return paths.path.isel(iteration=paths.gap.argmin("iteration")).values


@pytest.mark.parametrize("method", ["eigenvalues", "simulation"])
def test_a_hopf_point_in_a_wide_box(method):
    found = jc.locate(predator_and_prey(), "hopf", {"K": (0.01, 1e4)}, method=method, starts=16)
    assert only(found).params["K"] == near(3, 1e-10) and ends(found) == near(3, 1e-6)
    curve = jc.follow(found[0], {"K": (2, 6), "d": (0.4, 0.6)})
    assert all(p.params["K"] * (1 - p.params["d"]) == near(1 + p.params["d"], 1e-8) for p in curve)


@pytest.mark.parametrize(
    "optimizer", [None, optax.adam(0.03), pytest.param(optax.lbfgs(), marks=slow)]
)
def test_both_folds(optimizer):
    found = jc.locate(CUSP, "fold", {"a": (-5, 5)}, optimizer=optimizer, starts=8)
    assert np.array([[p.params["a"], *p.state] for p in found]) == near(
        np.array([[-2, 1], [2, -1]]), 1e-9
    )


def test_a_branch_point_is_no_fold():
    model, bounds = predator_and_prey(), {"K": (0.5, 2.5)}
    assert only(jc.locate(model, "branch-point", bounds, starts=8)).params["K"] == near(1, 1e-9)
    with pytest.warns(jc.JaxchainWarning, match="reached points of kind branch-point"):
        assert jc.locate(model, "fold", bounds, starts=8) == []


def test_an_empty_box_says_how_near(tmp_path, every_figure_renders):
    with pytest.warns(jc.JaxchainWarning, match="nearest was at K = 4, where"):
        found = jc.locate(predator_and_prey(), "hopf", {"K": (4, 6)}, starts=8)
    jc.save(found, tmp_path / "none.nc")
    again = jc.open(tmp_path / "none.nc")
    assert again == [] and again.nearest == {"K": 4} and again.gap == near(1 / 16, 1e-5)
    assert legend(jc.plot(again))[0] == "nearest miss"


def test_more_parameters_give_points_along_the_curve(tmp_path, every_figure_renders):
    found = jc.locate(predator_and_prey(), "hopf", {"K": (2, 6), "d": (0.3, 0.7)}, starts=16)
    capacity, death = np.transpose([values(point, "K", "d") for point in found])
    assert 2 < len(found) < 8 and capacity == near((1 + death) / (1 - death), 1e-9)
    jc.save(found, tmp_path / "found.nc")
    again = jc.open(tmp_path / "found.nc")
    assert repr(again) == repr(found) and again.paths.identical(found.paths)
    for kind, label in [(None, "K"), ("descent", "step"), ("points", "prey")]:
        assert jc.plot(again, kind=kind).get_xlabel() == label


def test_centres_are_no_hopf_points():
    def field(t, y, p):
        return y[0] * (p["a"] - y[1]), y[1] * (y[0] - 1)

    model = jc.Model(field, {"x": 1, "y": 1}, {"a": 1}, positive=True)
    with pytest.warns(jc.JaxchainWarning, match="No hopf point"):
        assert jc.locate(model, "hopf", {"a": (0.5, 2)}, starts=4) == []


@pytest.mark.parametrize("method", ["eigenvalues", "simulation"])
@slow
def test_the_four_level_chain(method):
    bounds, truth = {"p": (1, 2), "gamma": (0.5, 0.7)}, [1.7175111137, 0.6263505035]
    found = jc.locate(jc.load("four-level-chain"), "double-hopf", bounds, method=method)
    assert values(only(found), *bounds) == near(truth, 1e-9)
    assert abs(ends(found) - truth).max() < 1e-6


@slow  # The values are AUTO-07p's.
@pytest.mark.parametrize(
    "kind, method, truth",
    [
        ("double-hopf", None, [2.533221107, 0.02627394291]),
        ("double-hopf", "simulation", [2.533221107, 0.02627394291]),
        ("zero-hopf", None, [1.283419296, 0.000126540834]),
        ("bogdanov-takens", None, [1.446716701, 0.02094016969]),
    ],
)
def test_lorenz_84(kind, method, truth):
    bounds = {"F": (1, 3), "T": (0, 0.05)}
    point = only(jc.locate(lorenz_84(), kind, bounds, method=method, starts=16))
    assert values(point, *bounds) == near(truth, 1e-7)
    assert jc.follow(point, bounds).points(kind)


@slow
def test_a_fold_of_cycles():
    fold = only(jc.locate(BAUTIN, "cycle-fold", {"a": (-1, 1)}, starts=8))
    assert [fold.params["a"], fold.period] == near([-0.25, TURN], 1e-8)


@slow
def test_a_fold_of_cycles_whose_turns_take_a_thousand_steps():
    def field(t, y, p):
        return *BAUTIN.field(t, y[:2], p), 500 * (y[0] - y[2])

    model = jc.Model(field, {**BAUTIN.state, "z": 0}, BAUTIN.params)
    fold = only(jc.locate(model, "cycle-fold", {"a": (-0.5, -0.05)}, starts=2))
    assert [fold.params["a"], fold.period] == near([-0.25, TURN], 1e-8)


@slow
def test_a_torus_point():
    point = only(jc.locate(two_modes(True), "torus", {"b": (0, 1)}, starts=4))
    assert [point.params["b"], point.period] == near([0.5, TURN], 1e-8)


@slow
def test_the_chain_doubles_and_that_is_no_fold():
    model, bounds = jc.load("hastings-powell"), {"b1": (2.2, 2.35)}
    doubling = only(jc.locate(model, "period-doubling", bounds, starts=4))
    assert doubling.params["b1"] == near(2.29088322, 1e-8)
    assert doubling.period == near(60.76722394, 1e-5)
    assert jc.follow(doubling, bounds)[-1].period > 1.9 * doubling.period
    with pytest.warns(jc.JaxchainWarning, match="No cycle-fold point"):
        assert jc.locate(model, "cycle-fold", bounds, starts=4) == []


@slow
def test_small_cycles_beside_a_large_attractor():
    """A circuit whose fold is on a saddle cycle. The values are AUTO-07p's."""

    def field(t, state, p):
        x, y, z = state
        current = 0.933578 * (y - x) ** 3
        first = (-(0.5 + p["nu"]) * x + 0.5 * y - 0.328578 * x**3 + current) / 0.6
        return first, 0.5 * x + 0.1 * y - z - current, y

    model = jc.Model(field, {"x": 0, "y": 0, "z": 0}, {"nu": -0.9})
    for kind, truth in {"cycle-fold": -0.5843347719, "torus": -0.5916501329}.items():
        found = [
            point.params["nu"] for point in jc.locate(model, kind, {"nu": (-0.7, -0.55)}, starts=12)
        ]
        assert found in (near([truth], 1e-7), near([truth] * 2, 1e-7))  # Or its mirror image too.


@pytest.mark.parametrize(
    "model, kind, bounds, options, message",
    [
        (CUSP, "flod", {"a": (0, 1)}, {}, "Did you mean 'fold'"),
        (CUSP, "cusp", {"a": (0, 1)}, {}, "use follow"),
        (CUSP, "hopf", {"a": (0, 1)}, {}, "at least 2 components"),
        (CUSP, "zero-hopf", {"a": (0, 1)}, {}, "2 free parameters"),
        (CUSP, "fold", {"x": (0, 1)}, {}, "state component"),
        (CUSP, "fold", {"a": (0, 1)}, {"method": "simulation"}, "Choose from: eigenvalues"),
        (FORCED, "fold", {"a": (0, 1)}, {}, "depends on the time"),
    ],
)
def test_bad_input(model, kind, bounds, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.locate(model, kind, bounds, **options)
