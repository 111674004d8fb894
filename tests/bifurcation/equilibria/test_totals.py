"""Conserved totals, counters and other continua of equilibria, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import flags, near, only, values

import jaxchain as jc

ISOMERS = jc.parse("A' = B - k*A - d*A; B' = k*A - B; k = 3; d = 0; A(0) = 8; B(0) = 2")
# With k = 11 and the total N, the fold is at b N^2 = 4 k, and the Hopf point at this value of it.
HOPF = (1 + 11 * 0.9) ** 2 / 0.9
SIRS = jc.parse(
    "S' = 0.1*R - b*S*I^2; I' = b*S*I^2 - I; R' = I - 0.1*R; cases' = b*S*I^2\n"
    "b = 160; S(0) = 0.075; I(0) = 0.084; R(0) = 0.841; cases(0) = 7",
    positive=True,
)
EPIDEMIC = jc.parse(
    "new = b*S*I/(S + I + R); S' = mu*(I + R) - new; I' = new - (0.1 + mu)*I; R' = 0.1*I - mu*R\n"
    "b = 0.5; mu = 0.02; S(0) = 3e5; I(0) = 1e5; R(0) = 6e5",
    positive=True,
)


def test_the_equilibrium_has_the_total_of_the_start_and_its_zero_decides_nothing():
    for point in jc.equilibrium(ISOMERS), only(jc.equilibria(ISOMERS, starts=32)):
        assert point.state == near([2.5, 7.5], 1e-14) and point.eigenvalues == near([0, -4], 1e-14)
        assert point.eigenvalues[0] == 0 and (point.stable, point.type) == (True, "node")


def test_each_member_keeps_its_own_total_if_it_has_one():
    members = {"k": [1.0, 3, 3], "A": [8.0, 18, 8], "d": [0, 0, 1e-9]}
    grid = jc.stability(ISOMERS, jc.pairs(**members))
    assert_allclose(grid.state, [[5, 5], [5, 15], [0, 0]], atol=1e-13)
    assert grid.stable.all() and grid.eigenvalues[2, 0].item() == pytest.approx(-1e-9 / 4, 1e-5)
    for row in range(3):
        alone = jc.stability(ISOMERS.replace(**{name: v[row] for name, v in members.items()}))
        assert_array_equal(alone.state, grid.state[row])


def test_a_branch_keeps_the_total_and_holds_the_counter():
    branch = jc.follow(SIRS, {"b": (30, 170)})
    hopf, fold = only(branch.points("hopf")), only(branch.points("fold"))
    assert [fold.params["b"], hopf.params["b"]] == near([44, HOPF], 1e-8)
    assert hopf.frequencies == near((0.89**0.5,), 1e-9) and hopf.coefficients["l1"] < 0
    for point in branch:
        assert [point.state[:3].sum(), point.state[3]] == near([1, 7], 1e-12)
        assert (point.eigenvalues == 0).sum() >= 2
        assert point.stable == (point.params["b"] > HOPF + 1e-6 and point.state[1] > 1 / 22)


def test_a_freed_total_is_a_parameter_in_files_pictures_and_further_curves(tmp_path):
    first = jc.follow(SIRS, {"b": (30, 170)})
    branch = jc.follow(SIRS, {"R": (0, 2)})
    hopf = only(branch.points("hopf"))
    assert hopf.params["R"] == near((HOPF / 160) ** 0.5 - 0.159, 1e-9) and "R(0)" in repr(branch)
    assert only(branch.points("fold")).model.state["S"] == near((44 / 160) ** 0.5 / 2, 1e-8)
    assert jc.plot(branch, components=["I"]).get_xlabel() == "R(0)"

    jc.save([first, branch], tmp_path / "both.nc")
    before, reopened = jc.open(tmp_path / "both.nc", model=SIRS)
    assert {point.params["R"] for point in before} == {0.841}
    assert [point.state[:3].sum() for point in reopened.at(R=1)] == near([1.159, 1.159], 1e-12)
    for start in only(reopened.points("hopf")), only(first.points("hopf")):
        curve = jc.follow(start, {"b": (30, 170), "R": (0, 2)})
        b, initial = np.transpose([values(point, "b", "R") for point in curve])
        assert_allclose(b * (initial + 0.159) ** 2, HOPF, rtol=1e-9)


def test_saved_points_with_different_totals_keep_them(tmp_path):
    jc.save([jc.equilibrium(ISOMERS.replace(A=a)) for a in (8, 18)], tmp_path / "two.nc")
    branch = jc.follow(jc.open(tmp_path / "two.nc", model=ISOMERS)[1], {"k": (1, 4)})
    assert only(branch.at(k=1)).state == near([10, 10], 1e-12)


def test_an_epidemic_among_a_million():
    free, endemic = jc.equilibria(EPIDEMIC, starts=64)
    assert free.state == near([1e6, 0, 0], 1e-9) and (free.unstable, endemic.stable) == (1, True)
    assert_allclose(endemic.state, np.array([0.24, 0.76 / 6, 3.8 / 6]) * 1e6, rtol=1e-13)
    threshold = only(jc.follow(EPIDEMIC, bounds := {"b": (0.05, 1)}).points())
    assert (threshold.kind, threshold.params["b"]) == ("branch-point", near(0.12, 1e-10))
    assert all(p.stable == (p.params["b"] < 0.12 - 1e-9) for p in jc.follow(threshold, bounds))


def test_an_epidemic_without_births_has_a_line_of_equilibria():
    model = EPIDEMIC.replace(mu=0)
    for verb in jc.equilibrium, lambda model: only(jc.equilibria(model, starts=64)):
        with pytest.warns(jc.JaxchainWarning, match="not isolated"):
            point = verb(model)
        assert point.state[1] == 0 and point.state.sum() == near(1e6, 1e-8) and not point.stable
    with pytest.warns(jc.JaxchainWarning, match="1 of 2 members.*not isolated"):
        assert flags(jc.stability(model, {"mu": [0, 0.02]}).status) == ["not_isolated", "ok"]
    with pytest.raises(jc.InputError, match="not isolated"):
        jc.follow(model, {"b": (0.05, 1)})


def test_a_nonlinear_invariant_is_reported_and_a_multiple_root_is_not():
    with pytest.warns(jc.JaxchainWarning, match="not isolated"):
        found = jc.equilibria(jc.parse("h = x - 2*y; x' = -h*y; y' = 2*h*x; x(0) = 3; y(0) = 0.5"))
    assert found[-1].state[0] == near(2 * found[-1].state[1], 1e-12)
    double = only(jc.equilibria(jc.parse("x' = cos(x/9) - 1 - x^4; x(0) = 1"), starts=64))
    assert double.state == near([0], 1e-6)


@pytest.mark.parametrize(
    ("model", "bounds", "message"),
    [
        (ISOMERS.replace(d=0.1), {"A": (0, 9)}, "A is a state component that no conserved total"),
        (ISOMERS, {"d": (0, 1)}, "conserves a total at d = 0, but not as d changes"),
    ],
)
def test_refusals(model, bounds, message):
    with pytest.raises(jc.InputError, match=message):
        jc.follow(model, bounds)


@pytest.mark.slow
def test_a_total_whose_weights_depend_on_the_free_parameter():
    model = jc.parse(
        "uptake = N*P; N' = (0.5*P - uptake)/Y; P' = uptake - 0.5*P; Y = 2; N(0) = 0.2; P(0) = 1",
        positive=True,
    )
    branch = jc.follow(model, {"Y": (0.5, 9)})
    assert only(branch.points("branch-point")).params["Y"] == near(1 / 0.3, 1e-9)
    assert all(p.state == near([0.5, 1 - 0.3 * p.params["Y"]], 1e-9) for p in branch)


@pytest.mark.slow
def test_an_atlas_over_a_total():
    over = {"b": np.linspace(100, 170, 4), "R": np.linspace(0.3, 1.2, 4)}
    curves = jc.branches(jc.atlas(SIRS, over, time=100, transient=50))
    assert sorted(curve.kind for curve in curves) == ["fold", "hopf"]
    for curve in curves:
        b, initial = np.transpose([values(point, "b", "R") for point in curve])
        assert_allclose(b * (initial + 0.159) ** 2, {"fold": 44, "hopf": HOPF}[curve.kind], 1e-9)


@pytest.mark.slow
def test_the_mapk_cascade_with_three_totals():
    """Kholodenko (2000). The values are from SciPy's root finders, on the plane of the totals."""
    model = jc.parse(
        "a = 2.5*K3/((1 + K1pp/Ki)*(10 + K3)) - 0.25*K3p/(8 + K3p)\n"
        "b = 0.025*K3p*K2/(15 + K2) - 0.75*K2p/(15 + K2p)\n"
        "c = 0.025*K3p*K2p/(15 + K2p) - 0.75*K2pp/(15 + K2pp)\n"
        "d = 0.025*K2pp*K1/(15 + K1) - 0.5*K1p/(15 + K1p)\n"
        "e = 0.025*K2pp*K1p/(15 + K1p) - 0.5*K1pp/(15 + K1pp)\n"
        "K3' = -a; K3p' = a; K2' = -b; K2p' = b - c; K2pp' = c; K1' = -d; K1p' = d - e; K1pp' = e\n"
        "Ki = 9; K3(0) = 90; K3p(0) = 10; K2(0) = 280; K2p(0) = 10; K2pp(0) = 10\n"
        "K1(0) = 280; K1p(0) = 10; K1pp(0) = 10"
    )
    hopf = only(jc.follow(model, {"Ki": (9, 40)}).points())
    assert_allclose([hopf.params["Ki"], *hopf.frequencies], [23.627577076, 0.0050397464115], 1e-8)
