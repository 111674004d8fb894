"""Cycles of forced models, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import near, only
from scipy.special import mathieu_b
from seasons import BRUSSELATOR, JUNCTION, RESONATOR, SEASONAL, response, return_of

import jaxchain as jc

slow = pytest.mark.slow


@settings(max_examples=6)
@given(st.floats(0.3, 4), st.floats(0.05, 1.5))
def test_a_resonator_has_its_response_and_its_true_multipliers(w, c):
    found = jc.cycle(RESONATOR.replace(w=w, c=c), period=2 * np.pi / w)
    assert found.period == near(2 * np.pi / w, 1e-12) and found.n_periods == 1
    assert found.state == near(response(w, c), 1e-7) and found.stable
    exact = np.exp(np.roots([1, c, 1]) * found.period)
    assert np.sort_complex(found.multipliers) == pytest.approx(np.sort_complex(exact), rel=1e-5)


@slow
def test_a_branch_in_the_period_of_the_forcing():
    branch = jc.follow(RESONATOR, {"w": (0.5, 2)})
    for point in branch:
        assert point.period == near(2 * np.pi / point.params["w"], 1e-12)
        assert point.state == near(response(point.params["w"], 0.3), 1e-7)


@slow
@pytest.mark.parametrize(("least", "reason"), [(0, "infinite-period"), (0.005, "bound")])
def test_a_branch_stops_short_of_a_frequency_of_zero(least, reason):
    branch = jc.follow(RESONATOR, {"w": (least, 2)})
    assert branch.ends[0].reason == reason and 0.004 < branch[0].params["w"] < 0.01
    assert branch[0].state == near(response(branch[0].params["w"], 0.3), 1e-7)


@slow
def test_gradients_in_the_period_of_the_forcing():
    def start(w):
        return jc.differentiable.cycle(RESONATOR, {"w": w}).state[0]

    exact = jax.value_and_grad(lambda w: (1 - w * w) / ((1 - w * w) ** 2 + (0.3 * w) ** 2))(1.4)
    assert [*map(float, jax.value_and_grad(start)(1.4))] == near([*map(float, exact)], 1e-6)


@slow
@pytest.mark.parametrize(
    "model",
    [
        jc.parse("x' = cos(2*clock) - x; clock' = 1; x(0) = 0; clock(0) = 0"),
        jc.parse("x' = 2*cos(t)^2 - 1 - x; x(0) = 0"),
        jc.Model(lambda t, y, p: jnp.cos(2 * jnp.sqrt(t * t)) - y, {"x": 0.0}, {}, period=np.pi),
    ],
    ids=["clock", "squared", "declared"],
)
def test_forcing_however_it_is_written(model):
    found = jc.cycle(model)
    assert found.state[0] == near(0.2, 1e-8)
    assert found.eigenvalues.real.min() == near(-1, 1e-7)


@slow
def test_a_square_wave_whose_switch_moves():
    model = jc.Model(lambda t, y, p: jnp.where(t % 2 < p["on"], 1, 0) - y, {"x": 0.0}, {"on": 0.7})
    for point in jc.follow(model, {"on": (0.2, 1.8)}):
        assert point.state == near([np.expm1(point.params["on"]) / np.expm1(2)], 1e-8)
        assert point.multipliers == near([np.exp(-2)], 1e-8)


@slow
def test_a_disease_invades_where_its_mean_rate_is_zero():
    model = jc.parse("I' = b*(1 + 0.5*cos(2*pi*t))*I*(1 - I) - 2*I; b = 3; I(0) = 0.1")
    absent = jc.follow(jc.cycle(model.replace(I=0), period=1), {"b": (1, 4)})
    invasion = only(absent.points())
    assert invasion.kind == "cycle-branch-point" and invasion.params["b"] == near(2, 1e-9)
    endemic = only(jc.follow(invasion, absent.bounds).at(b=3))
    assert endemic.state == near(jc.cycle(model).state, 1e-8)
    assert return_of(model, endemic.state, 1) == near(endemic.state, 1e-8)


@slow
def test_the_edges_of_mathieus_tongue():
    model = jc.parse(
        "x' = v; v' = -(a - 2*q*cos(2*t))*sin(x); a = 0.2; q = 0.3", state={"x": 0, "v": 0}
    )
    flip = jc.follow(jc.cycle(model, period=np.pi), {"a": (0.1, 0.9)}).points()[0]
    assert flip.kind == "period-doubling" and np.isnan(flip.coefficients["c"])
    for point in jc.follow(flip, {"a": (-2, 2), "q": (0.05, 1.5)}):
        assert point.params["a"] == near(mathieu_b(1, point.params["q"]), 1e-8)


@slow
def test_measles_keeps_its_total_and_doubles_its_period():
    model = jc.parse(
        "new = 1250*(1 + eps*cos(2*pi*t))*S*I/N; S' = 0.02*(E + I + R) - new\n"
        "E' = new - 45.62*E; I' = 45.6*E - 73.02*I; R' = 73*I - 0.02*R; N = 1e6; eps = 0.01\n"
        "S(0) = 58000; E(0) = 400; I(0) = 250; R(0) = 941350"
    )
    flip = jc.follow(model, {"eps": (0.005, 0.2)}).points("period-doubling")[0]
    assert flip.state.sum() == near(1e6, 1e-4)
    there = model.replace(**flip.params)
    nudges = np.diag(1e-4 * flip.state)
    columns = [
        return_of(there, flip.state + d, 1) - return_of(there, flip.state - d, 1) for d in nudges
    ]
    assert np.linalg.eigvals(np.array(columns).T / (2e-4 * flip.state)).real.min() == near(-1, 1e-4)


@slow
def test_a_forced_cascade_is_found_by_locate_too():
    duffing = jc.parse("x' = v; v' = x - x^3 - 0.3*v + f*cos(1.2*t); f = 0.2; x(0) = 1; v(0) = 0")
    found = jc.cascade(duffing, {"f": (0.2, 0.32)}, doublings=4)
    assert [point.n_periods for point in found.doublings] == [1, 2, 4, 8]
    assert found.ratios[-1] == near(4.67, 0.15)
    for point in found.doublings[:2]:
        end = return_of(duffing.replace(**point.params), point.state, point.period)
        assert end == near(point.state, 1e-7)
    located = jc.locate(duffing, "period-doubling", {"f": (0.2, 0.28)})
    assert min(abs(p.params["f"] - found.doublings[0].params["f"]) for p in located) < 1e-8


@slow
def test_locate_finds_a_torus_point_in_the_forcings_frequency():
    model = BRUSSELATOR.replace(f=0.099537294037)
    found = jc.locate(model, "torus", {"w": (1.4, 1.6)})
    assert only(found).params["w"] == near(1.5, 1e-7)


@slow
@pytest.mark.parametrize(
    "model",
    [
        SEASONAL.replace(b0=0.2, eps=0.6),
        jc.parse("a' = v; v' = 1.5*cos(2*t/3) - v/2 - sin(a); a(0) = 0.2; v(0) = 0"),
    ],
    ids=["seasonal", "pendulum"],
)
def test_the_cycles_within_forced_chaos(model):
    found, period = jc.periodic_orbits(model, max_period=3), jc.structure(model).period
    assert len(found) >= 2 and not any(orbit.stable for orbit in found)
    for orbit in found:
        assert orbit.period == near(period * len(orbit.crossings), 1e-10)
        turns = [2 * np.pi * orbit.winding.get(name, 0) for name in model.state]
        error = 1e-9 * abs(orbit.multipliers[0])  # One in the state grows so much in a period.
        assert return_of(model, orbit.state, orbit.period) == near(orbit.state + turns, error)


@slow
def test_the_orbits_of_a_symmetric_pair_leave_their_branch_point():
    model = jc.parse("x' = v; v' = -0.4*v - x^3 + f*cos(t); f = 2; x(0) = 1; v(0) = 0")
    branch = jc.follow(model, {"f": (1, 5)})
    point = branch.points("cycle-branch-point")[0]
    broken = jc.follow(point, branch.bounds)
    middle = broken[len(broken) // 2]
    assert abs(middle.state + middle.state_at(np.pi)).max() > 0.05
    assert return_of(model.replace(**middle.params), middle.state, 2 * np.pi) == near(
        middle.state, 1e-7
    )


@slow
def test_forced_rotations_are_stored_and_followed_from_the_file(tmp_path):
    branch = jc.follow(jc.cycle(JUNCTION), {"i": (0.7, 1.1)})
    jc.save(branch, tmp_path / "branch.nc")
    fold = jc.open(tmp_path / "branch.nc", model=JUNCTION).points("cycle-fold")[0]
    assert (fold.n_periods, fold.winding) == (1, {"theta": 1})
    assert fold.coefficients == branch.points("cycle-fold")[0].coefficients
    curve = jc.follow(fold, {"i": (0.5, 1.5), "A": (0.8, 1.2)})
    assert only(curve.at(A=1)).params["i"] == near(1.0037459488, 1e-8)


@slow
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.cycle(jc.parse("x' = cos(t) + cos(sqrt(2)*t) - x; x(0) = 0")), "period="),
        (lambda: jc.cycle(jc.parse("x' = exp(-t) - x; x(0) = 0")), "period="),
        (lambda: jc.cycle(RESONATOR, period=1.0), "period"),
        (lambda: jc.cycle(BRUSSELATOR.replace(f=0.05)), "torus"),
        (lambda: jc.follow(RESONATOR, {"w": (0.5, 2)}, kind="hopf"), "forced|time"),
        (lambda: jc.follow("resonator", {"w": (0.5, 2)}), "Model"),
        (
            lambda: jc.follow(
                jc.parse("x' = cos(t) + cos(w*t) - x; w = 2; x(0) = 0"), {"w": (1, 3)}
            ),
            "w",
        ),
        (lambda: jc.locate(RESONATOR, "hopf", {"w": (0.5, 2)}), "time"),
    ],
)
def test_what_has_no_forced_cycle_is_refused(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()


@slow
def test_a_declared_period_that_is_wrong_is_refused():
    model = jc.Model(lambda t, y, p: jnp.cos(t) - y, {"x": 0.0}, {}, period=5.0)
    with pytest.raises(jc.InputError, match="period"):
        jc.cycle(model, period=5.0)
