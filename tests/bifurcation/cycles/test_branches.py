"""Branches and curves of cycles, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from loops import BAUTIN, FISH, TURN, TWISTED, from_hopf, kinds, others, reasons, two_modes
from problems import hopf, near, only, values

import jaxchain as jc

A = {"a": (-1, 1)}


def test_the_frequency_shift_off_a_hopf_point():
    def field(t, y, p):
        return hopf(*y, p["mu"], 1 + 2 * (y @ y))

    branch = from_hopf(jc.Model(field, {"x": 0, "y": 0}, {"mu": -0.1}), {"mu": (-0.5, 1)})
    mu = np.array([point.params["mu"] for point in branch])
    assert reasons(branch) == ["hopf", "bound"] and not branch.points() and mu[-1] == 1
    assert [np.hypot(*point.state) for point in branch] == near(np.sqrt(mu), 1e-8)
    assert [point.period for point in branch] == near(TURN / (1 + 2 * mu), 1e-8)
    assert only(branch.at(mu=0.25)).period == near(TURN / 1.5, 1e-9)
    assert str(branch.ends[0]).endswith("mu = 0") and all(point.stable for point in branch)


def test_a_fold_and_its_curve():
    branch = from_hopf(BAUTIN, A)
    fold = only(branch.points())
    assert fold.kind == "cycle-fold" and fold.params["a"] == near(-0.25, 1e-10) and not fold.stable
    assert [point.stable for point in branch.at(a=-0.16)] == [False, True]
    curve = jc.follow(fold, {**A, "b": (-1, 1.5)})
    a, b = np.transpose([values(point, "a", "b") for point in curve])
    assert a == near(-(b**2) / 4, 1e-9) and sorted(reasons(curve)) == ["bound", "hopf"]
    assert only(curve.at(b=0.5)).params["a"] == near(-1 / 16, 1e-9)


def test_the_fold_curve_leaves_a_generalized_hopf_point():
    plane = {**A, "b": (-1, 1.5)}
    corner = only(jc.follow(only(jc.follow(BAUTIN, A).points()), plane).points())
    assert values(jc.follow(corner, plane, kind="cycle-fold")[-1], "a", "b") == near(
        [-9 / 16, 1.5], 1e-8
    )


@pytest.mark.slow
def test_a_doubling_its_branch_and_its_curve():
    flip = only(jc.follow(TWISTED, {"a": (-0.5, 0.5)}, kind="cycle").points())
    assert flip.kind == "period-doubling" and flip.params["a"] == near(0, 1e-9)
    doubled = jc.follow(flip, {"a": (-0.5, 0.5)})
    assert reasons(doubled) == ["period-halving", "bound"] and not doubled.points()
    x, y, z = doubled[-1].state
    assert doubled[-1].period == near(2 * TURN, 1e-8)
    assert np.hypot(np.hypot(x, y) - 1, z) == near(np.sqrt(0.5) / 2, 1e-8)
    assert jc.follow(flip, {"a": (-0.5, 0.5)}, which=1)[-1].period == near(TURN, 1e-8)
    curve = jc.follow(flip, {**A, "b": (-2, 2)})
    assert [p.params["a"] - p.params["b"] ** 2 for p in curve] == near([0] * len(curve), 1e-8)
    assert sorted(curve[end].params["b"] for end in (0, -1)) == near([-1, 1], 1e-8)


def test_a_doubled_branch_ends_where_it_halves_again():
    bounds = {"b": (-1, 1)}
    flips = jc.follow(jc.cycle(TWISTED.replace(a=0.09, b=0.5)), bounds).points()
    assert [point.params["b"] for point in flips] == near([-0.3, 0.3], 1e-9)
    bubble = jc.follow(flips[0], bounds)
    assert reasons(bubble) == 2 * ["period-halving"] and not bubble.points()
    assert str(bubble.ends[1]).endswith("b = 0.3")


def test_two_doublings_that_are_very_close():
    flips = jc.follow(jc.cycle(TWISTED.replace(a=1e-7, b=0.5)), {"b": (-1, 1)}).points()
    assert [p.params["b"] for p in flips] == near([-(1e-7**0.5), 1e-7**0.5], 1e-6)


@pytest.mark.parametrize("mixed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_torus_point_and_its_curve(mixed):
    point = only(jc.follow(jc.cycle(two_modes(mixed)), {"b": (0, 1)}).points())
    assert point.kind == "torus" and point.params["b"] == near(0.5, 1e-9)
    assert point.coefficients["angle"] == near(0.3 * TURN, 1e-8)
    curve = jc.follow(point, {"a": (-1, 2), "b": (-1, 2)})
    assert [p.params["a"] / 2 - p.params["b"] for p in curve] == near([0] * len(curve), 1e-8)
    assert reasons(curve) == ["hopf", "bound"]


@pytest.mark.slow
def test_the_atlas_adds_the_torus_curves_of_a_double_hopf_point():
    over = {"a": np.linspace(-0.5, 1, 3), "b": np.linspace(-0.4, 1, 3)}
    result = jc.atlas(two_modes(mixed=False), over, cycles=True, time=50)
    tori = [curve for curve in jc.branches(result) if curve.kind == "torus"]
    ends = sorted(values(curve[-1], "a", "b") for curve in tori)
    assert np.array(ends) == near(np.array([[0.25, 1], [1, 0.5]]), 1e-8)
    assert "torus" in [text.get_text() for text in jc.plot(result).get_legend().get_texts()]


def test_a_neutral_saddle_cycle_is_no_torus_point():
    start = jc.cycle(TWISTED.replace(a=0.2, k=0.5), (1, 0, 0), period=TURN)
    branch = jc.follow(start, {"a": (0.1, 0.9)})
    assert not branch.points() and others(branch[-1]).prod() == near(np.exp(0.4 * TURN), 1e-6)


@pytest.mark.parametrize("positive", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_an_invasion(positive):
    """On a circle of radius 1 about (2, 2), z grows at the mean rate 2 - d - z."""

    def field(t, y, p):
        return *hopf(y[0] - 2, y[1] - 2, 1, 1), y[2] * (p["e"] * y[0] - p["d"] - y[2])

    model = jc.Model(field, {"x": 2.5, "y": 2, "z": 0}, {"d": 2.5, "e": 1}, positive=positive)
    point = only(jc.follow(jc.cycle(model), bounds := {"d": (1, 3)}).points())
    assert point.kind == "cycle-branch-point" and point.params["d"] == near(2, 1e-9)
    invaded = jc.follow(point, bounds)
    mean = only(invaded.at(d=1.5)).state_at(np.arange(64) * TURN / 64)[:, 2].mean()
    assert mean == near(0.5, 1e-7) and ("zero-population" in reasons(invaded)) == positive
    back = only(invaded.points())
    assert back.kind == "cycle-branch-point" and back.greatest[2] == 0
    assert all(step.greatest[2] == 0 for step in jc.follow(back, bounds))
    assert only(jc.follow(point, {**bounds, "e": (0, 2)}).at(e=1.25)).params["d"] == near(2.5, 1e-8)


def test_a_symmetry_breaks():
    def field(t, y, p):
        x, v, z = y[0] + y[2], y[1], y[2] - y[0]
        (dx, dv), dz = hopf(x, v, 1, 1), z * (p["a"] - z**2)
        return (dx - dz) / 2, dv, (dx + dz) / 2

    model = jc.Model(field, {"x": 1, "v": 0, "z": 0.5}, {"a": -0.5})
    point = only(jc.follow(jc.cycle(model), A).points())
    assert point.kind == "cycle-branch-point" and point.params["a"] == near(0, 1e-8)
    broken = jc.follow(point, A)
    assert kinds(broken) == ["cycle-branch-point"]
    assert sorted(p.state[2] - p.state[0] for p in broken.at(a=0.25)) == near([-0.5, 0.5], 1e-8)


def test_a_closed_branch():
    def field(t, y, p):
        square = y @ y
        return hopf(*y, square + 1 - p["a"] ** 2 - (square - 2) ** 2, 1)

    branch = jc.follow(jc.cycle(jc.Model(field, {"x": 2, "y": 0}, {"a": 0})), {"a": (-2, 2)})
    assert reasons(branch) == 2 * ["loop"]
    assert sorted(p.params["a"] for p in branch.points("cycle-fold")) == near([-1, 1], 1e-9)


def test_the_period_runs_away_at_a_homoclinic_orbit():
    branch = jc.follow(jc.cycle(FISH), A)
    loop = only(branch.points())
    assert sorted(reasons(branch)) == ["homoclinic", "hopf"] and loop.period == np.inf
    assert loop.kind == "homoclinic" and loop.params["a"] == near(0, 1e-9)
    assert loop.greatest[0] == near(1.5, 1e-6) and loop.state.tolist() == [0, 0]


@pytest.mark.slow
def test_the_period_runs_away_at_a_fold_on_the_cycle():
    def field(t, y, p):
        return hopf(*y, 1, p["a"] - y[1])

    branch = jc.follow(jc.cycle(jc.Model(field, {"x": 1, "y": 0}, {"a": 2})), {"a": (0, 3)})
    assert only(branch.at(a=1.25)).period == near(TURN / 0.75, 1e-8)
    assert only(branch.points("homoclinic")).params["a"] == near(1, 1e-9)
    assert "saddle-node" in str(branch.ends[0])


@pytest.mark.slow
def test_a_canard_is_no_connection():
    def field(t, y, p):
        return y[0] - y[0] ** 3 / 3 - y[1], 0.05 * (y[0] - p["a"])

    branch = from_hopf(jc.Model(field, {"x": 1.2, "y": 0.6}, {"a": 1.2}), {"a": (0.5, 1.5)})
    assert reasons(branch) == ["hopf", "bound"] and not branch.points()
    middle = min(branch, key=lambda point: abs(point.least[0] + 0.5))
    assert middle.params["a"] == near(1 - 0.05 / 8 - 3 * 0.05**2 / 32, 5e-5)  # The canard's series.


@pytest.mark.slow
def test_a_doubling_in_a_field_with_corners():
    def cornered(t, y, p):
        return TWISTED.field(t, y, {**p, "a": p["a"] + jnp.abs(y[1]) / jnp.hypot(y[0], y[1])})

    model = jc.Model(cornered, TWISTED.state, {**TWISTED.params, "a": -0.8})
    flip = only(jc.follow(jc.cycle(model), {"a": (-1, -0.4)}).points())
    assert flip.params["a"] == near(-2 / np.pi, 1e-6)
    curve = jc.follow(flip, {"a": (-1, -0.4), "b": (-0.1, 0.2)})
    assert [p.params["a"] - p.params["b"] ** 2 for p in curve] == near(
        [-2 / np.pi] * len(curve), 1e-6
    )


@pytest.mark.parametrize(("size", "pace"), [(1e6, 1e-3), (1e-6, 1e4)])
@pytest.mark.slow
def test_units_do_not_matter(size, pace):
    def field(t, y, p):
        return p["size"] * p["pace"] * jnp.array(BAUTIN.field(t, y / p["size"], p))

    model = jc.Model(field, BAUTIN.state, {**BAUTIN.params, "size": size, "pace": pace})
    fold = only(from_hopf(model, A).points())
    assert fold.params["a"] == near(-0.25, 1e-9) and fold.period * pace == near(TURN, 1e-8)


def test_a_cascade_that_stops_says_so():
    with pytest.warns(jc.JaxchainWarning, match="after 1 of 6 doublings"):
        found = jc.cascade(TWISTED, {"a": (-0.5, 0.3)})
    assert len(found) == 2 and np.isnan(found.accumulation) and "does not double" in repr(found)
    with pytest.raises(jc.InputError, match="does not double within the bounds"):
        jc.cascade(TWISTED, {"a": (-0.5, -0.05)})


def test_mistakes():
    start, point = jc.cycle(TWISTED), only(jc.follow(BAUTIN, A).points())
    for call, words in [
        (lambda: jc.follow(start, {**A, "b": (-1, 1)}), "needs 1 free parameter"),
        (lambda: jc.follow(start, {"a": (0, 1)}), "outside the bounds"),
        (lambda: jc.follow(start, A, kind="equilibrium"), "No branch of equilibria starts"),
        (lambda: jc.follow(start, A, which=1), "which is 1"),
        (lambda: jc.follow(point, A), "kind='cycle'"),
        (lambda: jc.follow(point, {**A, "b": (0, 2)}, kind="torus"), "torus or double-hopf"),
        (lambda: jc.cycle(jc.equilibrium(BAUTIN)), "Hopf point"),
        (lambda: jc.cycle([point]), "not a list"),
        (lambda: jc.normal_form(start), "No normal form.*a cycle point"),
        (lambda: point.state_at(0), "has no orbit"),
        (lambda: jc.cascade(start, {**A, "b": (-1, 1)}), "1 free parameter"),
    ]:
        with pytest.raises(jc.InputError, match=words):
            call()
