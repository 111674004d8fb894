"""Against AUTO-07p (commit 44cc1c4), MatCont and BifurcationKit, from the starts they were given.

The models other than the chains are Lorenz-84 with a fourth variable, and AUTO's demonstrations
`ab`, `pp2` and `tor`. No start is near its answer.
"""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import lorenz_84, near, only, values

import jaxchain as jc

PLANE = {"F": (1, 3.2), "T": (-0.1, 0.1)}


def test_the_hastings_powell_hopf_point_and_curve():
    start = jc.equilibrium(jc.load("hastings-powell").replace(b1=2))
    [hopf] = jc.follow(start, {"b1": (2, 3.2)}).points()
    assert (hopf.kind, hopf.params["b1"]) == ("hopf", near(2.113786520614, 1e-9))
    assert hopf.period == near(55.24879278, 1e-5)
    assert hopf.coefficients["l1"] == near(-0.70422428, 1e-6)

    curve = jc.follow(hopf, {"b1": (2, 6.2), "d2": (0, 0.03)})
    for given, b1, d2, period in [
        ("b1", 2.5, 0.01157292361, 55.98442433),
        ("d2", 2.615722394, 0.012, 56.41868382),
        ("b1", 3, 0.0133014049, 58.40593516),
        ("b1", 3.2, 0.01391806633, 59.72845277),
        ("d2", 3.227497094, 0.014, 59.92430727),
        ("b1", 6.2, 0.02026326406, 99.07005807),
    ]:
        [point] = curve.at(**{given: b1 if given == "b1" else d2})
        assert values(point, "b1", "d2") == [near(b1, 1e-7), near(d2, 1e-10)]
        assert point.period == near(period, 1e-5)


@functools.cache
def atmosphere():
    """The three equilibria at F = 3 lie on two branches."""
    return [jc.follow(start, {"F": (1, 3.2)}) for start in jc.equilibria(lorenz_84())]


def at_f(kind, f):
    points = [point for branch in atmosphere() for point in branch.points(kind)]
    return next(point for point in points if point.params["F"] == near(f, 1e-7))


def test_lorenz_84_in_one_parameter():
    for f, period in (1.619657821, 21.27824526), (2.467222122, 8.687961666):
        assert at_f("hopf", f).period == near(period, 1e-6)
    assert at_f("hopf", 2.859875413).period == near(5.363264061, 1e-6)
    from_the_start = jc.follow(lorenz_84(), {"F": (1, 3.2)}).points()
    assert sorted(point.kind for point in from_the_start) == ["fold", "hopf", "hopf", "hopf"]
    assert_allclose(
        at_f("fold", 1.546648373).state,
        [1.311785525, -0.04287499819, 0.1803893941, -0.1570275849],
        atol=1e-7,
    )


def test_the_lorenz_84_fold_curve():
    curve = jc.follow(at_f("fold", 1.546648373), PLANE)
    points = sorted(curve.points(), key=lambda point: point.params["T"])
    assert [point.kind for point in points] == [
        *("bogdanov-takens", "zero-hopf", "cusp", "zero-hopf", "bogdanov-takens")
    ]
    for sign, takens, zero_hopf in (-1, *points[:2]), (1, *points[:2:-1]):
        assert values(takens, "F", "T") == near([1.446716701, sign * 0.02094016969], 1e-8)
        a, b = takens.coefficients["a"], takens.coefficients["b"]
        assert [abs(a), b * np.sign(a)] == near([0.2144234, 0.6065146], 2e-6)
        assert values(zero_hopf, "F", "T") == near([1.283419296, sign * 0.000126540834], 1e-9)
        found = zero_hopf.coefficients
        assert zero_hopf.frequencies == near((1.0990516,), 1e-6)
        assert (found["s"], found["theta"], np.sign(found["E"])) == (1, near(0.37151455, 1e-5), -1)
    assert values(points[2], "F", "T") == near([1.27828331, 0], 1e-8)
    assert points[2].coefficients["c"] == near(-7.0444362, 1e-4)

    hopf = jc.follow(points[-1], PLANE)
    assert hopf.kind == "hopf" and "zero-frequency" in [end.reason for end in hopf.ends]
    assert hopf.at(T=0.04)[0].params["F"] == near(1.619657821, 1e-7)
    back = jc.follow(points[-2], PLANE, kind="hopf")
    assert back.at(T=0.04)[0].params["F"] == near(2.859875413, 1e-7)


def test_the_lorenz_84_hopf_curves():
    curve = jc.follow(at_f("hopf", 2.467222122), PLANE)
    bautin = only(curve.points("generalized-hopf"))
    assert values(bautin, "F", "T") == near([2.376360225, 0.05019742144], 2e-6)
    assert bautin.frequencies == near((0.6903670769,), 2e-6)
    assert bautin.coefficients["l2"] == near(0.15577532, 1e-4)

    double = only(curve.points("double-hopf"))
    assert values(double, "F", "T") == near([2.533221107, 0.02627394291], 1e-8)
    assert double.frequencies == near((1.1515452, 0.74321927), 1e-6)
    found = [double.coefficients[name] for name in ("sign_p11p22", "theta", "delta")]
    assert found == near([-1, -3.6485512, -1.0529858], 1e-5)
    other = jc.follow(double, PLANE)
    assert other.at(T=0.04)[0].params["F"] == near(2.859875413, 1e-7)


def test_the_stirred_tank():
    def field(t, u, p):
        burnt = p["p1"] * (1 - u[0]) * jnp.exp(u[1])
        return burnt - u[0], p["p2"] * burnt - (1 + p["p3"]) * u[1]

    model = jc.Model(field, {"u1": 0, "u2": 0}, {"p1": 0, "p2": 14, "p3": 2})
    points = jc.follow(model, {"p1": (0, 0.2)}).points()
    assert [(point.kind, point.params["p1"]) for point in points] == [
        ("fold", near(0.1057389783, 1e-9)),
        ("fold", near(0.08893184619, 1e-9)),
        ("hopf", near(0.1309000448, 1e-9)),
    ]
    assert points[2].period == near(1.567749147, 1e-7)
    folds = jc.follow(points[0], {"p1": (0, 0.2), "p3": (1, 3)})
    assert values(only(folds.points("cusp")), "p1", "p3") == near([np.exp(-2), 2.5], 1e-9)
    takens = only(folds.points("bogdanov-takens"))
    assert values(takens, "p1", "p3") == near([0.1095432676, 2.073184904], 1e-8)


@pytest.mark.parametrize("positive", [False, True])
def test_the_harvested_pair(positive):
    def field(t, u, p):
        harvest = p["p1"] * (1 - jnp.exp(-5 * u[0]))
        return 3 * u[0] * (1 - u[0]) - u[0] * u[1] - harvest, u[1] * (3 * u[0] - 1)

    bounds = {"p1": (0, 1)}
    model = jc.Model(field, {"u1": 1 / 3, "u2": 2}, {"p1": 0}, positive=positive)
    hopf, invasion = jc.follow(model, bounds).points()
    assert (hopf.params["p1"], hopf.period) == near((0.671593847, 10.38916997), 1e-7)
    assert invasion.kind == "branch-point"
    assert invasion.params["p1"] == near(2 / 3 / (1 - np.exp(-5 / 3)), 1e-9)
    prey_alone = jc.follow(invasion, bounds)
    assert sorted((point.params["p1"], point.kind) for point in prey_alone.points()) == [
        (near(0.6, 1e-9), "branch-point"),
        (near(0.821904, 1e-6), "branch-point"),
        (near(0.832929, 1e-6), "fold"),
    ]


def test_lorenz_from_either_side_of_its_pitchfork():
    model = jc.load("lorenz").replace(rho=20, x=7.118, y=7.118, z=19)
    direct = jc.follow(model, {"rho": (0, 30)})
    pitchfork = only(jc.follow(model.replace(x=0, y=0, z=0), {"rho": (0, 30)}).points())
    for branch in direct, jc.follow(pitchfork, {"rho": (0, 30)}):
        assert [(point.kind, point.params["rho"]) for point in branch.points()] == [
            ("hopf", near(470 / 19, 1e-9)),
            ("branch-point", near(1, 1e-9)),
            ("hopf", near(470 / 19, 1e-9)),
        ]
        assert branch.points()[0].period == near(0.6528303476, 1e-9)
        assert branch.points()[0].coefficients["l1"] > 0


def test_the_electronic_oscillator():
    def field(t, state, p):
        x, y, z = state
        diode = 0.933578 * (y - x) ** 3
        first = (0.5 * y - (0.5 + p["nu"]) * x - 0.328578 * x**3 + diode) / 0.6
        return first, 0.5 * x + 0.1 * y - z - diode, y

    model = jc.Model(field, {"x": 0, "y": 0, "z": 0}, {"nu": -0.9})
    hopf, pitchfork = jc.follow(model, {"nu": (-0.9, -0.4)}).points()
    assert (hopf.params["nu"], hopf.period) == near((-0.5893364777, 8.123597687), 1e-7)
    assert (pitchfork.kind, pitchfork.params["nu"]) == ("branch-point", near(-0.5, 1e-9))
    assert pitchfork.coefficients["a"] == 0 != pitchfork.coefficients["c"]
