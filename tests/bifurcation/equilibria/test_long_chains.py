"""Chains of three to six levels, against the roots of their exact polynomials."""

import functools

import numpy as np
import pytest
from problems import near, only, scalar, values

import jaxchain as jc

GAMMA = {"gamma": (0.02, 1)}
BOX = {"r": (0, 1), "p": (1, 2), "gamma": (0, 1)}

# fmt: off
# Levels, r, p; each Hopf point's gamma and frequency; each gamma with a zero eigenvalue.
LINES = [
    (3, 0.3, 1.1, [(0.6231601658, 0.4358220408)], [0.1194417580, 0.3805582420]),
    (3, 0.5, 2, [(0.6548873699, 0.6149476207)], []),
    (4, 0.3, 1.1, [(0.6263601261, 0.4362439539), (0.7218536991, 0.0401425058)], [0.0987322533]),
    (4, 0.3, 1.5, [(0.6263539215, 0.4362437380), (0.6599542254, 0.0358337034)], [0.3690069653]),
    (4, 0.3, 2, [(0.5826231475, 0.0236718627), (0.6263460262, 0.4362431605)], [0.5]),
    (4, 0.5, 2, [(0.7081316200, 0.6423934512)], [0.5]),
    (5, 0.3, 1.1, [(0.6263673937, 0.4362440531), (0.7752276189, 0.0434437489)],
     [0.1001327316, 0.6888296644]),
    (5, 0.5, 2, [(0.7096873534, 0.6427436522), (0.7704005265, 0.1552187911)], []),
    (6, 0.3, 1.1,
     [(0.6263673953, 0.4362440531), (0.7765399100, 0.0434688368), (0.8118695515, 0.0038131512)],
     [0.0999868090]),
    (6, 0.5, 2,
     [(0.6190562971, 0.0055106737), (0.7096972916, 0.6427442278), (0.8070591449, 0.1616580004)],
     [0.6133667131]),
]
# Levels, r; the kind, p, gamma and frequency of every point with a zero eigenvalue and more.
ON_THE_ZERO_CURVE = [
    (3, 0.3, [("zero-hopf", 0.8651809939, 0.6247182389, 0.4359980425)]),
    (3, 0.001, [("zero-hopf", 0.9995002499, 0.5004995010, 0.0223662804)]),
    (4, 0.3, [("bogdanov-takens", 2.2805958125, 0.5389143843),
              ("zero-hopf", 3.6419775135, 0.6263195711, 0.4362389635)]),
    (4, 0.5, [("bogdanov-takens", 1.8786636063, 0.4778303554)]),
    (5, 0.3, [("zero-hopf", 1.2076165544, 0.6263673934, 0.4362440531),
              ("zero-hopf", 0.9225546155, 0.7759304866, 0.0434504058)]),
    (6, 0.5, [("bogdanov-takens", 2.0147338719, 0.6159735567)]),
    (6, 0.3, [("zero-hopf", 2.0776228894, 0.6263673953, 0.4362440531)]),
]
# fmt: on


@functools.cache
def chain(levels):
    return jc.load(f"n-level-chain:{levels}").replace(X1=1)


@pytest.mark.parametrize(("levels", "r", "p", "hopf", "zeros"), LINES)
@pytest.mark.slow
def test_bifurcations_in_gamma(levels, r, p, hopf, zeros):
    branch = jc.follow(chain(levels).replace(r=r, p=p), GAMMA)
    found = [(point.params["gamma"], *point.frequencies) for point in branch.points("hopf")]
    assert found == [near(pair, 1e-9) for pair in hopf]
    others = [point for point in branch.points() if point.kind != "hopf"]
    assert [(q.kind, q.params["gamma"]) for q in others] == [
        ("branch-point", near(gamma, 1e-9)) for gamma in zeros
    ]
    assert all(point.stable == (point.params["gamma"] > hopf[-1][0] + 1e-9) for point in branch)


@pytest.mark.parametrize(("levels", "r", "expected"), ON_THE_ZERO_CURVE)
@pytest.mark.slow
def test_double_zero_and_zero_hopf_points(levels, r, expected):
    start = jc.follow(chain(levels).replace(r=r, p=1.1), GAMMA).points("branch-point")[0]
    curve = jc.follow(start, {"p": (0.8, 4), **GAMMA})
    for kind, *place in expected:
        found = [[*values(q, "p", "gamma"), *q.frequencies] for q in curve.points(kind)]
        assert near(place, 1e-9) in found
    assert levels % 2 == 0 or not curve.points("bogdanov-takens")


@pytest.mark.parametrize("kind", ["bogdanov-takens", "zero-hopf"])
@pytest.mark.slow
def test_their_lines(kind):
    levels, to_r, there = (4, 0.5, [1.8786636063, 0.4778303554])
    if kind == "zero-hopf":
        levels, to_r, there = (3, 0.001, [0.9995002499, 0.5004995010])
    start = jc.follow(chain(levels).replace(p=1.1), GAMMA).points("branch-point")[0]
    point = only(jc.follow(start, {"p": (0.8, 4), **GAMMA}).points(kind))
    line = jc.follow(point, {"r": (0.0005, 1), "p": (0.5, 4), **GAMMA})
    assert values(only(line.at(r=to_r)), "p", "gamma") == near(there, 1e-9)


@pytest.mark.slow
def test_the_double_hopf_line_over_the_share_of_predation():
    hopf = jc.follow(chain(4).replace(p=1.9), GAMMA).points("hopf")[-1]
    point = only(jc.follow(hopf, {"r": (0.05, 1), **GAMMA}).points("double-hopf"))
    line = jc.follow(point, {"b": (0.15, 1), "r": (0.05, 1), **GAMMA})
    for b, *expected in [
        (1, 0.2698511316, 0.6144360718, 0.4071187522, 0.02242217701),
        (0.6, 0.2374360476, 0.5646920934, 0.3668390027, 0.01009637577),
        (0.2, 0.1062317001, 0.5104276437, 0.2328894392, 0.0004624522864),
    ]:
        found = only(line.at(b=b))
        assert [*values(found, "r", "gamma"), *found.frequencies] == near(expected, 1e-9)


@pytest.mark.slow
def test_surfaces_stay_apart_where_a_faster_pair_turns_real():
    result = jc.surfaces(chain(6), {"r": (0.01, 0.045), "p": (1, 2), "gamma": (0.7, 0.9)}, slices=2)
    gamma = result.curve_params.sel(curve_parameter="gamma").values[result.triangles]
    assert len(np.unique(result.surface)) == 2 and np.ptp(gamma, axis=1).max() < 0.02


@pytest.mark.parametrize(
    ("bounds", "slices", "message"),
    [
        (GAMMA, 12, "three parameters"),
        (BOX, 1, "two slices or more"),
        (BOX, 2.5, "slices"),
        ({**BOX, "p": (1, 1)}, 12, "two different numbers"),
    ],
)
def test_bad_input_to_surfaces(bounds, slices, message):
    with pytest.raises(jc.InputError, match=message):
        jc.surfaces(chain(3), bounds, slices=slices)


@pytest.mark.slow
def test_a_box_with_no_equilibrium():
    model = scalar(lambda x, a, b, c: a + b + c + x**2, 1, a=1, b=1, c=1)
    with pytest.raises(jc.InputError, match="no equilibrium"):
        jc.surfaces(model, dict.fromkeys("abc", (1, 2)), slices=2)
