"""Curves whose every point is known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import CUSP, FADING, hopf, near, only, oscillator, scalar, values

import jaxchain as jc


def found(branch, name):
    return [(point.kind, point.params[name]) for point in branch.points()]


def reasons(branch):
    return [end.reason for end in branch.ends]


TWO_CROSSINGS = jc.Model(
    lambda t, y, p: hopf(*y, (p["mu"] - p["first"]) * (p["first"] + p["gap"] - p["mu"]), 1),
    {"x": 0, "y": 0},
    {"mu": 0, "first": 0.4, "gap": 0.1},
)


def test_a_neutral_saddle_is_not_a_hopf_point():
    model = jc.Model(lambda t, y, p: ((p["mu"] - 1) * y[0], y[1]), {"x": 0, "y": 0}, {"mu": -0.2})
    branch = jc.follow(model, {"mu": (-0.5, 0.5)})
    assert branch.points() == [] and reasons(branch) == ["bound", "bound"]
    assert [branch[k].params["mu"] for k in (0, -1)] == [-0.5, 0.5]


@settings(max_examples=10)
@given(st.floats(1e-3, 3))
@example(1e-3)
def test_both_folds_of_an_s_curve_however_narrow(b):
    branch = jc.follow(CUSP.replace(b=b, a=-2.5), {"a": (-3, 3)})
    turn = 2 * (b / 3) ** 1.5
    assert found(branch, "a") == [("fold", near(turn, 1e-10)), ("fold", near(-turn, 1e-10))]
    assert [point.state[0] for point in branch.at(a=0)] == near([-(b**0.5), 0, b**0.5], 1e-9)
    assert all(p.stable == (abs(p.state[0]) > (b / 3) ** 0.5 + 1e-8) for p in branch)


def test_a_fold_curve_goes_through_its_cusp():
    curve = jc.follow(jc.follow(CUSP, {"a": (-3, 3)}).points()[0], {"a": (-3, 3), "b": (-1, 3.5)})
    cusp = only(curve.points())
    assert (cusp.kind, cusp.coefficients) == ("cusp", {"c": near(-1, 1e-9)})
    assert values(cusp, "a", "b") == near([0, 0], 1e-9)
    steps = curve.to_dataset()
    assert_allclose(27 * steps.a**2, 4 * steps.b**3, atol=1e-9)


@settings(max_examples=15)
@given(st.floats(0.05, 0.8), st.floats(-4.7, -1))
@example(0.4, -4.7)
def test_two_close_hopf_points_are_both_found(first, decades):
    gap = 10**decades
    branch = jc.follow(TWO_CROSSINGS.replace(first=first, gap=gap), {"mu": (0, 1)})
    assert found(branch, "mu") == [("hopf", near(first, 1e-9)), ("hopf", near(first + gap, 1e-9))]


def test_an_isola_closes():
    branch = jc.follow(scalar(lambda x, a: 1 - x**2 - a**2, 0.9, a=0.3), {"a": (-5, 5)})
    assert reasons(branch) == ["loop", "loop"] and "closed into a loop" in repr(branch)
    assert found(branch, "a") == [("fold", near(1, 1e-10)), ("fold", near(-1, 1e-10))]
    assert len(branch.at(a=0.3)) == len(branch.at(a=0)) == 2


def test_a_hopf_curve_closes_and_has_its_generalized_points():
    def field(t, state, p):
        x, y = state
        square = x**2 + y**2
        gain = 1 - p["a"] ** 2 - p["b"] ** 2 + (p["a"] - 0.6) * square - square**2
        return gain * x - y, gain * y + x

    model, box = jc.Model(field, {"x": 0, "y": 0}, {"a": 0, "b": 0}), {"a": (-2, 2), "b": (-2, 2)}
    curve = jc.follow(jc.follow(model, {"a": (0, 2)}).points()[0], box)
    assert reasons(curve) == ["loop", "loop"]
    places = sorted(values(p, "b", "a") for p in curve.points("generalized-hopf"))
    assert places == [near([-0.8, 0.6], 1e-9), near([0.8, 0.6], 1e-9)]
    assert curve.points()[0].coefficients["l2"] == near(-4, 1e-7)


@settings(max_examples=6)
@given(st.integers(-9, 9), st.integers(-9, 9), st.integers(-6, 6))
@example(9, -9, 6)
@example(-9, 9, -6)
def test_units_do_not_matter(state_decades, parameter_decades, time_decades):
    size, unit, pace = (10.0**k for k in (state_decades, parameter_decades, time_decades))
    model = IN_ANY_UNITS.replace(
        prey=size, predator=0.5, K=2 * unit, size=size, unit=unit, pace=pace
    )
    branch = jc.follow(model, {"K": (0.5 * unit, 6 * unit)})
    invasion, onset = branch.points()
    assert (invasion.kind, invasion.params["K"] / unit) == ("branch-point", near(1, 1e-9))
    assert (onset.kind, onset.params["K"] / unit) == ("hopf", near(3, 1e-9))
    assert onset.frequencies[0] / pace == near(6**-0.5, 1e-9)
    assert reasons(branch) == ["zero-population", "bound"]


def _in_any_units(t, state, p):
    prey, predator = state[0] / p["size"], state[1]
    eaten = prey * predator / (1 + prey)
    growth = prey * (1 - prey * p["unit"] / p["K"]) - eaten
    return p["pace"] * p["size"] * growth, p["pace"] * (eaten - 0.5 * predator)


IN_ANY_UNITS = jc.Model(
    _in_any_units,
    {"prey": 1, "predator": 0.5},
    {"K": 2, "size": 1, "unit": 1, "pace": 1},
    positive=True,
)


@pytest.mark.parametrize("power", [1, 2])
def test_switching_where_neither_branch_lies_on_an_axis(power):
    model = scalar(lambda x, a: (x - jnp.sin(a)) * (a - 0.3 - (x - jnp.sin(a)) ** power), 0, a=-0.1)
    crossing = only(jc.follow(model, {"a": (-1, 1)}).points())
    assert (crossing.kind, crossing.params["a"]) == ("branch-point", near(0.3, 1e-9))
    other = jc.follow(crossing, {"a": (-1, 1)})
    steps = other.to_dataset()
    assert_allclose((steps.state[:, 0] - np.sin(steps.a)) ** power, steps.a - 0.3, atol=1e-9)
    assert found(other, "a") == [("branch-point", near(0.3, 1e-9))]
    back = jc.follow(only(other.points()), {"a": (-1, 1)}).to_dataset()
    assert_allclose(back.state[:, 0], np.sin(back.a), atol=1e-9)


def test_a_start_at_the_bifurcation_itself():
    at_once = jc.follow(oscillator().replace(mu=0), {"mu": (-1, 1)})
    assert found(at_once, "mu") == [("hopf", near(0, 1e-10))]
    at_the_fold = jc.follow(CUSP.replace(x=-1, a=2), {"a": (-3, 3)})
    assert sorted(found(at_the_fold, "a")) == [("fold", near(-2, 1e-9)), ("fold", near(2, 1e-9))]


def test_centres_are_not_hopf_points():
    def field(t, state, p):
        return state[0] * (p["a"] - state[1]), state[1] * (state[0] - 1)

    branch = jc.follow(jc.Model(field, {"x": 1, "y": 1}, {"a": 1}, positive=True), {"a": (0.5, 3)})
    assert branch.points() == [] and {point.type for point in branch} == {"non-hyperbolic"}


def test_equal_eigenvalues_that_cross_together():
    def twins(t, y, p):
        return *hopf(*y[:2], p["mu"], 1), *hopf(*y[2:], p["mu"], 1)

    branch = jc.follow(jc.Model(twins, dict.fromkeys("abcd", 0), {"mu": -0.5}), {"mu": (-1, 1)})
    assert found(branch, "mu") == [("hopf", near(0, 1e-9))]
    assert [branch[0].unstable, branch[-1].unstable] == [0, 4]


def among_slow_ones(fast, x):
    def field(t, y, p):
        slow = *hopf(*y[2:4], p["a"], 0.7), p["b"] * y[4], p["c"] * y[5]
        return *fast(*y[:2], p["mu"] - 0.25), *slow

    return jc.Model(field, {"x": x, **dict.fromkeys("yqrsu", 0)}, dict.fromkeys(["mu", *"abc"], 0))


FAST = {
    "hopf": among_slow_ones(lambda x, y, mu: hopf(x, y, mu, 2), 0),
    "branch-point": among_slow_ones(lambda x, y, mu: (mu * x - x**2, -y), 0),
    "fold": among_slow_ones(lambda x, y, mu: (mu + x**2, -y), -0.5),
}
SLOW = st.builds(lambda sign, k: sign * 10**k, st.sampled_from([-1, 1]), st.floats(-12, -4))


@pytest.mark.parametrize("kind", FAST)
@settings(max_examples=5)
@given(SLOW, SLOW, SLOW)
@example(1e-4, 1e-12, -1e-12)
@example(1e-4, 5e-5, 3e-8)
@pytest.mark.slow
def test_a_fast_crossing_among_very_slow_eigenvalues(kind, a, b, c):
    branch = jc.follow(FAST[kind].replace(a=a, b=b, c=c), {"mu": (-1, 1)})
    assert found(branch, "mu") == [(kind, near(0.25, 1e-9))]
    assert branch.points()[0].frequencies == near((2,) * (kind == "hopf"), 1e-9)


def test_an_eigenvalue_that_sinks_into_rounding_has_not_crossed():
    def field(t, y, p):
        return jnp.exp(-p["mu"]) * y[0], -y[1], -1e-3 * y[2]

    model = jc.Model(field, dict.fromkeys("xyz", 0), {"mu": 20})
    with pytest.warns(jc.JaxchainWarning, match="lost in rounding"):
        assert jc.follow(model, {"mu": (20, 50)}).points() == []


def test_an_end_says_why():
    assert reasons(jc.follow(scalar(lambda x, a: 1 - a * x, 1, a=1), {"a": (-1, 2)})) == [
        *("runaway", "bound")
    ]
    with pytest.warns(jc.JaxchainWarning, match="stalled at a = "):
        broken = jc.follow(
            scalar(lambda x, a: jnp.where(a < 0.5, a, jnp.nan) - x, 0, a=0), {"a": (0, 1)}
        )
    assert reasons(broken) == ["bound", "stalled"] and broken[-1].params["a"] == near(0.5, 1e-8)


def test_a_jump_in_stability_is_not_called_a_bifurcation():
    model = scalar(lambda x, a: jnp.where(a < 0.5, -x, x), 0, a=0)
    with pytest.warns(jc.JaxchainWarning, match="no smooth crossing"):
        assert jc.follow(model, {"a": (0, 1)}).points() == []


def test_fifty_dimensions():
    cells = 25

    def brusselator(t, state, p):
        u, v = state[:cells], state[cells:]
        spread = lambda w, edge: jnp.diff(jnp.pad(w - edge, 1), 2) * (cells + 1) ** 2  # noqa: E731
        made = u**2 * v - p["b"] * u
        return jnp.concatenate(
            [2 - u + made + 0.008 * spread(u, 2), 0.004 * spread(v, p["b"] / 2) - made]
        )

    start = {f"{name}{k}": 2.1 for name in "uv" for k in range(cells)}
    branch = jc.follow(jc.Model(brusselator, start, {"b": 4}), {"b": (4, 7)})
    modes = 4 * (cells + 1) ** 2 * np.sin(np.arange(1, 5) * np.pi / (2 * cells + 2)) ** 2
    assert found(branch, "b") == [("hopf", near(b, 1e-9)) for b in 5 + 0.012 * modes]


@pytest.mark.parametrize(
    ("start", "bounds", "message"),
    [
        (FADING, {"a": (0, 1)}, "no period was found"),
        (scalar(lambda x, a: a + x**2, 1, a=1), {"a": (0, 2)}, "no equilibrium.*nearer state"),
        (CUSP, {"a": (-3, 3), "b": (0, 4)}, "needs 1 free parameter.*name 2"),
        (CUSP, {}, "free parameters and their bounds"),
        (CUSP, {"A": (-3, 3)}, "Did you mean 'a'"),
        (CUSP, {"x": (-3, 3)}, "state component"),
        (CUSP, {"a": (0, 1)}, "a = -2, outside the bounds"),
        (CUSP, {"a": (-2, -2)}, "two different numbers"),
        (CUSP, {"a": np.linspace(-3, 3, 5)}, "two different numbers"),
        (CUSP, {"a": (-3, np.inf)}, "finite"),
        ("cusp", {"a": (-3, 3)}, "a point or a Model"),
    ],
)
def test_refusals(start, bounds, message):
    with pytest.raises(jc.InputError, match=message):
        jc.follow(start, bounds)


def test_refusals_at_a_special_point():
    branch = jc.follow(CUSP, {"a": (-3, 3)})
    for call, message in [
        (lambda: jc.follow(branch.points()[0], {"a": (-3, 3)}), "2 free parameters.*fold curve"),
        (lambda: jc.follow(branch, {"a": (-3, 3)}), r"branch\.points\(\)"),
        (lambda: jc.follow(branch.points(), {"a": (-3, 3)}), r"points\[0\]"),
        (lambda: branch.points("Hopf"), "Did you mean 'hopf'"),
        (lambda: branch.at(b=1), "free parameter"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            call()
