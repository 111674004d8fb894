"""The papers' models, as recomputed with a Taylor integrator, and AUTO-07p's values."""

import jax.numpy as jnp
import numpy as np
import pytest
from loops import from_hopf, kinds, nearest, others, reasons
from problems import near, only

import jaxchain as jc

pytestmark = pytest.mark.slow

CHAIN, LESLIE, UNFOLDING, RATIO, FOUR = map(
    jc.load,
    ["hastings-powell", "leslie-gower", "planar-unfolding", "ratio-dependent", "four-level-chain"],
)
FIG_9 = UNFOLDING.replace(a=0.75, b=1, c=0.1, mu1=-0.75, mu2=-1.5, mu3=2.66, r=1.3, z=1.3)
FIG_11 = UNFOLDING.replace(a=-1, b=-1, c=0, mu1=1, mu2=-1, mu3=0.47, r=0.6, z=1.4)
BISTABLE, FAR = LESLIE.replace(c0=0.038, a1=1.7924), {"x": 1.2, "y": 1.2, "z": 1.2}
FLIP, FOLD = "period-doubling", "cycle-fold"


def along(points, name):
    return [point.params[name] for point in points]


@pytest.fixture(scope="module")
def primary():
    return from_hopf(CHAIN.replace(b1=2), {"b1": (2, 3.2)})


def test_the_primary_branch(primary):
    assert kinds(primary) == [FLIP, FLIP, FOLD, FOLD, FLIP, FLIP, FOLD, FOLD, FLIP]
    flips, folds = primary.points(FLIP), primary.points(FOLD)
    assert along(flips, "b1") == near(
        [2.29088322, 2.52357098, 2.487806777, 2.871375623, 2.691423213], 1e-8
    )
    assert [p.period for p in flips] == near(
        [60.76722394, 71.75021903, 84.04917225, 99.40303284, 107.5921302], 1e-5
    )
    assert along(folds, "b1") == near([2.554661309, 2.446614225, 2.895763207, 2.660659362], 1e-8)
    assert [p.period for p in folds] == near(
        [76.39673914, 82.44070719, 102.6348574, 106.418415], 1e-5
    )
    periods = [only(primary.at(b1=b1)).period for b1 in (2.2, 3, 3.2)]
    assert periods == near([57.79230281, 117.789525, 125.2094721], 1e-6)
    assert max(abs(point.multipliers - 1).min() for point in primary) < 1e-7


def test_its_doubled_branches_and_curves(primary):
    twice = jc.follow(primary.points()[0], primary.bounds)
    assert along(twice.points(), "b1") == near([2.378002426, 2.497756053], 1e-8)
    assert [p.period for p in twice.points()] == near([136.6936702, 142.6252286], 1e-5)
    four = jc.follow(twice.points()[0], primary.bounds).points()[0]
    assert [four.params["b1"], four.period] == near([2.390795299, 272.8918807], 1e-5)
    assert four.params["b1"] == near(2.390795299, 1e-8)
    for kind, b1, periods in [
        (FLIP, [2.52150108, 2.781538479], [60.73017321, 61.43894591]),
        (FOLD, [2.8191425, 3.108312151], [77.76659819, 79.83237127]),
    ]:
        curve = jc.follow(primary.points(kind)[0], {"b1": (2, 4), "d2": (0.009, 0.013)})
        found = [only(curve.at(d2=d2)) for d2 in (0.011, 0.012)]
        assert along(found, "b1") == near(b1, 1e-7)
        assert [point.period for point in found] == near(periods, 1e-5)


@pytest.mark.parametrize(
    ("model", "guess", "period", "multipliers"),
    [
        (CHAIN.replace(b1=2.2), None, 57.79230282, [-0.06697087]),
        (CHAIN.replace(b1=2.5, z=0), None, 18.383752487, [1.026512408, 0.306384083]),
        (CHAIN.replace(z=0), None, 19.801538471, [1.027134581, 0.172871024]),
        (
            CHAIN.replace(d1=0.3, d2=0.01118),
            (0.92, 0.06, 8.6),
            20.924765548,
            [1.171608786, 0.002411325],
        ),
        (FIG_9, (1.717, 1.793), 10.20730587, [79.51661]),
        (UNFOLDING, None, 2.876550597, [0.354821348]),
        (FIG_11, None, 7.062761073, [0.500942031]),
        (RATIO, None, 8.366160779, [0.409017928, 0.093453705]),
        (jc.load("ratio-dependent-two-level"), None, 34.6150296, [0.9684052]),
        (LESLIE.replace(a1=1.7), None, 33.41546807, [0.13941086]),
        (LESLIE.replace(a1=1.98), None, 54.27617824, [0.34601569]),
        (BISTABLE.replace(**FAR), None, 70.81287455, [0.31540143]),
        (BISTABLE, None, 431.01286885, [0.97296719]),
        (BISTABLE, (0.8, 0.2865115, 0.021555), 67.60957983, [1.6295945]),
        (LESLIE.replace(a1=2.5), None, 123.03964146, [-0.26857914]),
        (LESLIE.replace(a1=2.5, **FAR), None, 250.63808732, [0.84531274]),
        (FOUR.replace(p=1.2, gamma=0.68), None, 167.13632861, [0.32791515]),
        (FOUR.replace(p=1.9, gamma=0.56), None, 29.01451602, [0.82478325 + 0.43683823j]),
        (jc.load("upca-bilinear").replace(b=1.25), None, 6.081031275, [-0.764926579]),
        (jc.load("upca-bilinear"), (6.057, 16.907, 1.26), 6.896968012, [-1.891216274]),
        (jc.load("rossler"), (9.46, -1.43, 1.43), 5.881088456, [-2.403953532]),
    ],
)
def test_the_cycle_tables(model, guess, period, multipliers):
    found = jc.cycle(model, guess)
    assert found.period == near(period, 1e-6)
    assert others(found)[: len(multipliers)] == near(multipliers, 1e-5)


@pytest.mark.parametrize(
    ("d1", "invasion", "fold"),
    [(0.4, 0.011352064905, 0.011045269198), (0.3, 0.010761085743, 0.009971150301)],
)
def test_the_planar_cycle_is_invaded(d1, invasion, fold):
    bounds = {"d2": (0.009, 0.012)}
    point = only(jc.follow(jc.cycle(CHAIN.replace(d1=d1, z=0)), bounds).points())
    tube = jc.follow(point, bounds)
    assert along([point, only(tube.points(FOLD))], "d2") == near([invasion, fold], 1e-10)
    if d1 == 0.4:
        upper, lower = sorted(tube.at(d2=0.0112), key=lambda cycle: cycle.period)
        assert [lower.period, *others(lower)] == near([19.00586769, 0.997707758, 0.124672315], 1e-6)
        assert [upper.period, *others(upper)] == near(
            [17.190886909, 1.014521807, 0.031807303], 1e-6
        )


@pytest.mark.parametrize(
    ("model", "name", "bounds", "ends", "kind", "value"),
    [
        (FIG_9, "mu3", (2.6, 2.75), [(0.52, 0.68)], "homoclinic", 2.68352365),
        (UNFOLDING, "mu1", (-1.3, -0.9), [(0, 3.7), (0, 0.3)], "heteroclinic", -0.99929168),
        (FIG_11, "mu3", (0.44, 0.52), [(1, 0), (0, 2.1)], "heteroclinic", 0.48559516),
    ],
)
def test_the_unfoldings_connections_both_ways(model, name, bounds, ends, kind, value):
    source, *target = (nearest(model, *end) for end in ends)
    shot = jc.connections(source, {name: bounds}, *target)[0]
    limit = only(from_hopf(model, {name: bounds}).points())
    assert shot.kind == limit.kind == kind and along([shot, limit], name) == near([value] * 2, 2e-8)


def test_the_ratio_dependent_chains():
    branch = from_hopf(RATIO, {"m2": (1.9, 2.1)})
    assert branch[0].unstable == 1 and branch[0].params["m2"] < 2.00613534
    assert along(branch.points(), "m2") == near([1.988025202, 2.035868611], 1e-8)
    small, large = branch.at(m2=2)
    assert [small.period, *others(small)] == near([5.110064595, 1.01493525, 0.10568442], 1e-6)
    assert [large.period, *others(large)] == near([7.881080333, 0.65598685, 0.06893663], 1e-6)
    assert only(branch.at(m2=2.007)).period == near(8.366160779, 1e-7)
    two = from_hopf(jc.load("ratio-dependent-two-level"), {"c1": (6, 6.5)})
    assert only(two.points("heteroclinic")).params["c1"] == near(6.29680687, 1e-7)


@pytest.mark.parametrize(
    ("c0", "a1", "doublings", "limit", "ratio"),
    [
        (
            0.03,
            1.7,
            [1.7771455541, 1.8139721375, 1.8225473482, 1.8244133362, 1.8248143705, 1.8249003221],
            1.8249237,
            4.666,
        ),
        (
            0.038,
            1.55,
            [1.595937301, 1.7691938897, 1.7923311963, 1.796994151, 1.797980024, 1.7981906308],
            1.798248,
            4.681,
        ),
    ],
)
def test_leslie_gowers_cascade(c0, a1, doublings, limit, ratio):
    found = jc.cascade(LESLIE.replace(c0=c0, a1=a1), {"a1": (1.5, 2)})
    assert along(found.doublings, "a1") == near(doublings, 1e-8)
    assert found.accumulation == near(limit, 1e-6) and found.ratios[-1] == near(ratio, 1e-3)


def test_leslie_gowers_fold_and_reverse_cascade():
    fold, flip = jc.follow(jc.cycle(LESLIE.replace(a1=1.98)), {"a1": (1.9, 2.05)}).points()
    assert along([fold, flip], "a1") == near([1.9774518823, 2.0013108667], 1e-8)
    curve = jc.follow(fold, {"a1": (1.7, 2.1), "c0": (0.029, 0.039)})
    places = [only(curve.at(c0=c0)) for c0 in (0.032, 0.034, 0.036, 0.038)]
    assert along(places, "a1") == near(
        [1.9079476189, 1.8503477303, 1.8069762829, 1.7805050687], 1e-8
    )
    back = jc.cascade(LESLIE.replace(a1=5.5), {"a1": (3.5, 6)}, doublings=4).doublings
    assert along(back, "a1") == near([5.1917672, 3.8420857884, 3.6526004178, 3.6172945084], 1e-8)


def test_autos_lorenz_and_predator_prey_demos():
    branch = from_hopf(jc.load("lorenz").replace(rho=20, x=7, y=7), {"rho": (5, 30)})
    assert only(branch.at(rho=20)).period == near(0.8765522535, 1e-9)
    assert only(branch.points("homoclinic")).params["rho"] == near(13.92655741, 1e-8)

    def harvested(t, u, p):
        x, y = u
        return 3 * x * (1 - x) - x * y + p["p1"] * jnp.expm1(-5 * x), y * (3 * x - 1)

    branch = from_hopf(jc.Model(harvested, {"x": 1 / 3, "y": 2}, {"p1": 0}), {"p1": (0, 1)})
    assert only(branch.points("heteroclinic")).params["p1"] == near(0.7080728074, 1e-8)


def test_autos_torus_demo():
    def circuit(t, state, p):
        x, y, z = state
        flow = 0.933578 * (y - x) ** 3
        return (
            (0.5 * y - (0.5 + p["nu"]) * x - 0.328578 * x**3 + flow) / 0.6,
            0.5 * x + 0.1 * y - z - flow,
            y,
        )

    branch = from_hopf(jc.Model(circuit, dict.fromkeys("xyz", 0), {"nu": -0.7}), {"nu": (-0.77, 0)})
    with pytest.warns(
        jc.JaxchainWarning, match="crowd beside its homoclinic orbit at nu = -0.7289"
    ):
        broken = jc.follow(branch.points()[1], branch.bounds)
    found = [*branch.points(), *broken.points(FLIP), *broken.points("torus"), *broken.points(FOLD)]
    for kind, nu, period, tolerance in [
        (FOLD, -0.5843347719, 8.426473047, 1e-7),
        ("cycle-branch-point", -0.5870290035, 8.689671154, 1e-6),
        ("torus", -0.5916501329, 8.794150379, 1e-6),
        (FLIP, -0.614955237, 9.266303626, 1e-6),
        (FOLD, -0.7604069193, 13.91191574, 1e-6),
    ]:
        point = min(found, key=lambda p: abs(p.params["nu"] - nu))
        assert point.kind == kind and point.params["nu"] == near(nu, tolerance)
        assert point.period == near(period, 1e-4)
    assert reasons(broken) == 2 * ["homoclinic"]


def test_the_chains_atlas_holds_its_doubling_and_fold_curves():
    over = {"b1": np.linspace(2, 2.6, 4), "d2": np.linspace(0.0099, 0.0125, 4)}
    curves = jc.branches(jc.atlas(CHAIN, over, cycles=True))
    found = [
        (c.kind, p.params["b1"]) for c in curves if c.kind in (FLIP, FOLD) for p in c.at(d2=0.01)
    ]
    for wanted in (FLIP, 2.29088322), (FLIP, 2.378002426), (FOLD, 2.554661309), (FOLD, 2.446614225):
        assert sum(kind == wanted[0] and abs(b1 - wanted[1]) < 1e-7 for kind, b1 in found) == 1
