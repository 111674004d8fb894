"""The five papers' models, against closed forms and values from exact algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import SET_U, near, only, values

import jaxchain as jc


def with_conjugates(*eigenvalues):
    every = [*eigenvalues, *(np.conj(value) for value in eigenvalues if np.imag(value))]
    return np.sort(np.array(every, complex))[::-1]


# fmt: off
EQUILIBRIA = [
    ("hastings-powell", {}, [0, 0, 0], [1, -0.4, -0.01], "saddle"),
    ("hastings-powell", {}, [1, 0, 0], [-1, 0.85, -0.01], "saddle"),
    ("hastings-powell", {}, [0.105263157895, 0.235457063712, 0],
     [0.054736842105 + 0.518655837831j, 0.006007532957], "focus"),
    ("hastings-powell", {}, [0.819245991237, 0.125, 9.808199707904],
     [0.038687055325 + 0.074817286984j, -0.611210116492], "saddle-focus"),
    ("hastings-powell", {"b1": 2}, [0.75, 0.125, 13.75],
     [-0.016685807037 + 0.122286692330j, -0.346628385925], "focus"),
    ("planar-unfolding", {}, [0, 0], [-1.1, -1], "node"),
    ("upca-bilinear", {}, [1.5, 0, 0.01], [1, -10, -0.856], "saddle"),
    ("upca-bilinear", {}, [10.122722251973, 8.518185165351, 0.020453708662],
     [0.067878484834 + 0.926258992735j, -4.876664386992], "saddle-focus"),
    ("upca-two-level", {}, [10, 8.5], [0.075 + np.sqrt(0.85 - 0.075**2) * 1j], "focus"),
    ("upca-holling", {}, [6.829636420747, 6.707409105187, 0.018222731556],
     [0.109683732033 + 0.863507720897j, -3.257402675990], "saddle-focus"),
    ("rossler", {}, [0.007026204834, -0.035131024171, 0.035131024171],
     [0.097000856088 + 0.995193491030j, -5.686975507343], "saddle-focus"),
    ("ratio-dependent", {"c1": 5, "m1": 1.1, "d2": 2, "m2": 1}, [6 / 11, 3 / 55, 0],
     [-0.111570247934 + 0.192714443246j, -1], "focus"),
    ("ratio-dependent", {"c1": 6.5, "m1": 1.1, "d2": 2, "m2": 1}, [9 / 22, 9 / 220, 0],
     [0.018595041322 + 0.191948709511j, -1], "saddle-focus"),
    ("ratio-dependent", {"m2": 1.5}, [7 / 15, 8 / 15, 4 / 15],
     [-0.163678701421 + 1.190281755163j, -0.268198152713], "focus"),
    ("ratio-dependent", {"m2": 2.3}, [0.721739130435, 0.278260869565, 0.361739130435],
     [0.069570945017 + 1.240917430587j, -0.530370623493], "saddle-focus"),
    ("ratio-dependent", {}, [0.651918285999, 0.348081714001, 0.350518285999],
     [0.000226069826 + 1.289423418776j, -0.446435284346], "saddle-focus"),
    ("ratio-dependent-two-level", {}, [1, 0], [-1, 0.1], "saddle"),
    ("leslie-gower", {}, [0.31088083, 0.42846788, 0], [0, 0.01683938 + 0.42219038j],
     "non-hyperbolic"),
    ("leslie-gower", {}, [0.80805853, 0.21477087, 0.08652890],
     [-0.62022798, 0.04116926 + 0.19456753j], "saddle-focus"),
    ("leslie-gower", {}, [-0.11893936, 0.21477087, -0.43608796],
     [-1.40352068, 0.08303945 + 0.61158061j], "saddle-focus"),
]

FIGURE_9 = {"a": 0.75, "b": 1, "c": 0.1, "mu1": -0.75, "mu2": -1.5, "mu3": 2.66, "r": 1.7, "z": 1.8}
FIGURE_11 = {"a": -1, "b": -1, "c": 0, "mu1": 1, "mu2": -1, "mu3": 0.47, "r": 0.7, "z": 1.2}
AT_1_1 = {"a": 1, "b": 1, "c": 1, "mu1": -1, "mu2": -2, "mu3": 4.1, "r": 1.1, "z": 1.1}
NO_TOP = {"x": 0.1, "y": 0.24, "z": 0}

# The last column is l1 / omega.
HOPF_POINTS = [
    ("hastings-powell", {}, "b1", (2, 3.2), 2.113786520614, 0.113725295907, -6.1923275),
    ("hastings-powell", NO_TOP, "b1", (1, 3), 1.215410713196, 0.573678356902, -0.62567178),
    ("hastings-powell", SET_U, "d2", (0.6, 0.85), 0.794846053, None, None),
    ("planar-unfolding", FIGURE_9, "mu3", (2.5, 2.7), 2.627392155980, 0.990532282247, 1.6425133),
    ("planar-unfolding", {}, "mu1", (-1.3, -1), -1.196240629645, 2.981411103086, -0.17022875),
    ("planar-unfolding", FIGURE_11, "mu3", (0.4, 0.5), 0.457427107756, 1.189984250434, -0.2387707),
    ("planar-unfolding", AT_1_1, "mu3", (3.9, 4.2), 4, 2**0.5, 1.13137085),
    ("upca-bilinear", {}, "b", (1, 15), 11.960867801, 3.444093739, -3.164e-6),
    ("upca-holling", {}, "b", (0.01, 1), 0.037729120465, 0.221877092581, -0.00519479),
    ("ratio-dependent-two-level", {}, "c1", (5, 6.5), 44 / 7, 0.197385508488, -0.4022914032),
    ("ratio-dependent", {}, "m2", (1.5, 2.3), 2.0061353417583832, 1.289500871951, 0.0596946372),
    ("leslie-gower", {"x": 0.8}, "a1", (1.3, 2), 1.6505253264, 0.1906869079, None),
    ("leslie-gower", {"x": 0.8, "c0": 0.038}, "a1", (1.25, 2), 1.2965732318, 0.1399955048, None),
    ("leslie-gower", {"y": 0.4, "z": 0}, "a1", (1.3, 2), 1.8, (5 / 27) ** 0.5, None),
]
# fmt: on


@pytest.mark.parametrize(("name", "changes", "state", "eigenvalues", "kind"), EQUILIBRIA)
def test_equilibria(name, changes, state, eigenvalues, kind):
    found = jc.equilibria(jc.load(name).replace(**changes), negative=min(state) < 0)
    tolerance = 1e-8 if name == "leslie-gower" else 1e-11
    point = only(p for p in found if p.state == near(state, tolerance))
    assert_allclose(point.eigenvalues, with_conjugates(*eigenvalues), rtol=0, atol=tolerance)
    assert point.type == kind
    assert point.stable == (np.real(eigenvalues) < 0).all()


def test_all_six_hastings_powell_equilibria():
    model, y = jc.load("hastings-powell"), 0.01 / 0.08
    roots = (2 + np.array([-1, 1]) * np.sqrt(16 - 60 * y)) / 6
    inner = [[x, y, (3.8 * x - 0.4) / (0.08 * (1 + 3 * x))] for x in roots]
    expected = [[0, 0, 0], [1, 0, 0], [0, y, -5], [0.4 / 3.8, 3.4 / 3.8**2, 0], *inner]
    assert_allclose([p.state for p in jc.equilibria(model, negative=True)], expected, atol=1e-12)
    assert len(jc.equilibria(model)) == 4


@pytest.mark.parametrize(("name", "changes", "free", "bounds", "at", "omega", "l1"), HOPF_POINTS)
def test_hopf_points(name, changes, free, bounds, at, omega, l1):
    hopf = only(jc.follow(jc.load(name).replace(**changes), {free: bounds}).points("hopf"))
    assert hopf.params[free] == near(at, 1e-9)
    if omega is not None:
        assert hopf.frequencies == near((omega,), 1e-9)
    if l1 is not None:
        assert hopf.coefficients["l1"] / omega == pytest.approx(l1, rel=1e-6, abs=1e-9)


def test_folds_and_the_leslie_gower_invasion():
    set_u = jc.follow(jc.load("hastings-powell").replace(**SET_U), {"d2": (0.6, 1)})
    assert only(set_u.points("fold")).params["d2"] == near(0.889984986, 1e-9)
    planar = jc.follow(jc.load("planar-unfolding").replace(**FIGURE_9), {"mu3": (2.5, 2.7)})
    assert only(planar.points("fold")).params["mu3"] == near(2.596871942267, 1e-9)
    model = jc.load("leslie-gower").replace(x=0.8)
    inner = jc.equilibria(model.replace(a1=1.4))[-1]
    points = jc.follow(inner, {"a1": (1, 1.5)}, negative=True)
    assert only(points.points("fold")).params["a1"] == near(2 * 0.8**0.5 - 0.6, 1e-9)
    invasion = only(p for p in points.points("branch-point") if p.state[2] == 0)
    assert invasion.params["a1"] == near(19 / 15, 1e-9)


@pytest.mark.parametrize("by_way_of", ["hopf", "branch-point"])
def test_the_degenerate_zero_hopf_point(by_way_of):
    model = jc.load("hastings-powell").replace(**NO_TOP)
    line = {"d1": (0.3, 1.1)} if by_way_of == "hopf" else {"d2": (0.002, 0.03)}
    start = only(jc.follow(model, line).points(by_way_of))
    plane = {"d1": (0.1, 1.1), "d2": (0.002, 0.03)}
    point = only(jc.follow(start, plane).points("zero-hopf"))
    assert values(point, "d1", "d2") == near([5 / 6, 2 / 115], 1e-10)
    assert [*point.state, *point.frequencies] == near([1 / 3, 4 / 15, 0, 10**0.5 / 6], 1e-10)

    form = jc.normal_form(point, r="y", z="z")
    assert form["f200"] == form["f011"] == 0
    assert [form[name] for name in ("g110", "g210", "g021", "f111", "f300")] == near(
        [-39 / 2645, -5616 / 1399205, -15 / 16, -5805 / 97336, -486 / 6996025], 1e-10
    )
    for scaled in form, point.coefficients:
        assert [scaled[name] for name in "abc"] == near([-240 / 13, 774 / 12167, 54 / 169], 1e-8)

    # The curve of the state with all three species meets the other two here.
    inside = [jc.follow(point, plane, kind="hopf", which=k) for k in (0, 1)]
    curve = only(curve for curve in inside if curve[len(curve) // 2].state[2] > 0)
    assert near(0.0133014049, 1e-10) in [point.params["d2"] for point in curve.at(d1=0.4)]


def test_a_collapse_into_the_singular_origin_is_not_a_bifurcation():
    model = jc.load("ratio-dependent").replace(m2=1.5, c1=0.8, x=0.28, y=2.52, z=0)
    branch = jc.follow(model, {"c1": (0.4, 1.7)})
    assert branch.points() == [] and branch.ends[1].reason == "zero-population"
    assert branch[-1].params["c1"] == near(10 / 9, 1e-9) and branch[-1].type == "not-smooth"


@pytest.mark.parametrize("lowest", [0.02, 0.0205, 0.0211, 0.0225])
@pytest.mark.slow
def test_a_top_predator_that_grows_like_its_square(lowest):
    model, plane = jc.load("leslie-gower"), {"a1": (1.3262, 2.4584), "c0": (lowest, 0.0437)}
    line = jc.follow(jc.equilibria(model.replace(c0=0.0226))[-1], {"a1": (1.5, 2.4)})
    meeting = only(jc.follow(line.points("hopf")[0], plane).points("zero-hopf"))
    assert values(meeting, "a1", "c0") == near([1.8, 1 / 44], 1e-9)
    assert meeting.coefficients["f200"] == 0 and "theta" not in meeting.coefficients
    with pytest.raises(jc.InputError, match="stays at zero"):
        jc.follow(only(line.points("branch-point")), plane)
