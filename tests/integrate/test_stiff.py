"""Stiff models, with no solver named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from benchmarks.stiff_cases import NETWORK, STIFF_CASES
from hypothesis import given, settings
from numpy.testing import assert_allclose
from problems import failures_expected, flags, near, oscillator, robertson
from scipy.integrate import solve_ivp
from units import transformed, units

import jaxchain as jc
from jaxchain._backends.ir import sparse_lu
from jaxchain._integrate.growing_modes import _hurwitz_conditions

slow = pytest.mark.slow

# From the IVP test set (Mazzia and Magherini, University of Bari, 2008).
ROBERTSON_AT_1E11 = [2.083340149701255e-08, 8.333360770334713e-14, 0.999999979166505]
HIRES = [0.7371312573325668e-3, 0.1442485726316185e-3, 0.5888729740967575e-4, 0.1175651343283149e-2]
POLLUTION = {0: 0.5646255480022769e-1, 2: 0.4139734331099427e-8, 15: 0.4352846369330103e-17}


def _gated(t, y, p):
    x, v, z = y
    return v, -x, v - p["k"] * jnp.exp(-40 * (1 - x)) * (z - x - 2) * (1 + z * z)


GATED = jc.Model(_gated, {"x": 1, "v": 0, "z": 3}, {"k": 1e9})
"""z - 2 = x = cos t. It is very stiff about each peak, and not at all about each trough."""


def model_of(name, value):
    case = STIFF_CASES[name]
    state = {f"y{index}": start for index, start in enumerate(case.start)}
    return jc.Model(lambda t, y, p: case.field(y, p["p"], jnp), state, {"p": value})


@pytest.mark.parametrize("engine", ["fused", pytest.param("diffrax", marks=slow)])
def test_robertsons_problem_to_the_end(engine):
    """Its last steps are 1e9 long, and rounding must not leak into the total in them."""
    result = jc.simulate(robertson(), 1e11, engine=engine)
    assert_allclose(result.state, ROBERTSON_AT_1E11, rtol=1e-9)
    assert result.solver.endswith(" and rodas") and 0 < result.steps - result.stiff_steps < 400
    assert result.steps < 3000


@slow
def test_robertsons_problem_in_float32():
    result = jc.simulate(robertson(), 1e11, dtype="float32")
    assert_allclose(result.state, ROBERTSON_AT_1E11, rtol=1e-3)


@slow
@settings(max_examples=15)
@given(units(transformed(robertson(), reverse=True), robertson()))
def test_robertsons_problem_in_any_units(given):
    result = jc.simulate(given.model, 1e5 * given.time)
    # By SciPy's Radau at 1e-11.
    expected = [0.0178659211421, 7.27475146844e-08, 0.98213400611]
    assert_allclose(given.original(result.state), expected, rtol=1e-8)
    assert result.steps < 3000


@slow
def test_the_test_sets_larger_problems():
    assert_allclose(jc.simulate(model_of("hires", 280), 321.8122).state[:4], HIRES, rtol=1e-9)
    found = jc.simulate(model_of(NETWORK, 1), 60).state.values
    assert_allclose(found[[*POLLUTION]], [*POLLUTION.values()], rtol=1e-9)


def test_members_go_over_and_back_each_by_itself():
    times, rates = np.linspace(0, 20, 41), np.array([1e9, 0, 1e7, 3, *np.geomspace(1e4, 1e10, 20)])
    together = jc.simulate(GATED, times, {"k": rates}, rtol=1e-12)
    assert_allclose(together.state[..., 2] - 2, [np.cos(times)] * len(rates), rtol=0, atol=1e-9)
    assert (together.stiff_steps[[1, 3]] == 0).all() and together.stiff_steps[0] > 0
    for rate in rates[:4]:
        alone = jc.simulate(GATED, times, {"k": rate}, rtol=1e-12)
        xr.testing.assert_equal(alone, together.sel(k=rate))
    # It is stiff from the start, and goes back to the explicit solver in the troughs.
    named = jc.simulate(GATED, times, rtol=1e-12, solver="rodas")
    assert together.stiff_steps[0] < 0.8 * named.steps and named.stiff_steps == named.steps
    assert together.steps[0] < named.steps


@slow
@pytest.mark.parametrize("keep", [2, 20])
def test_events_on_both_sides_of_each_hand_over(keep):
    found = jc.section(GATED, ("z", 2.5), {"k": [1e9, 0]}, direction=0, time=31, keep=keep)
    times = np.pi / 3 * np.add.outer(6 * np.arange(5), [1, 5]).ravel()
    assert found.n_events.values.tolist() == [10, 10] and found.stiff_steps[0] > 0
    assert_allclose(found.times[:, :10], [times[-keep:]] * 2, rtol=0, atol=1e-8)


@slow
def test_averages_and_stops_across_hand_overs():
    found = jc.averages(GATED, time=20, transient=7)
    assert found.average[2] == near(2 + (np.sin(27) - np.sin(7)) / 20, 1e-8)
    assert [found.least[2], found.greatest[2]] == pytest.approx([1, 3], rel=30 * 1e-9)
    stopped = jc.simulate(GATED.replace(z=3.1), 20, stop="z < 2.9")
    assert stopped.time_reached == near(np.arccos(0.9), 1e-8) and stopped.stiff_steps > 0


@slow
def test_no_peak_is_missed_of_a_component_that_only_follows_its_forcing():
    """Prothero and Robinson's problem. A step of any length ends on the right value."""
    model = jc.parse("x' = -k*(x - cos(t)) - sin(t)", {"x": 1}, {"k": 1})
    found = jc.peaks(
        model, "x", {"k": [1e3, 1e6, *np.geomspace(1e10, 1e15, 11)]}, time=100, keep=15
    )
    assert (found.n_events == 15).all()
    assert_allclose(found.value, 1, rtol=1e-8)
    assert_allclose(found.times[:3], [2 * np.pi * np.arange(1, 16)] * 3, rtol=0, atol=1e-6)


@slow
def test_doses_of_a_drug_that_binds_quickly():
    model = jc.parse(
        "free' = if(mod(t, 24) < 0.5, 2, 0) - k*(free - bound) - 0.1*free\n"
        "bound' = k*(free - bound) - 0.1*bound; k = 1e7; free(0) = 0; bound(0) = 0"
    )
    result = jc.simulate(model, 240)
    total = 20 * np.expm1(0.05) * np.exp(-2.4 * np.arange(1, 11)).sum()
    assert_allclose(result.state, total / 2, rtol=1e-8)
    assert result.steps < 20_000


DIP = jc.parse("x' = k*x*(c - a); c' = 1", {"x": 1, "c": 0}, {"a": 1, "k": 1})
"""log x = k t (t - 2 a) / 2."""


def test_a_dip_of_a_million_e_foldings_takes_few_steps():
    k = np.array([2e3, 2e6])
    times = [1e-4, 1, 2 - 1e-4, 2]
    result = jc.simulate(DIP, times, {"k": k})
    expected = np.exp(np.outer(k, times) * (np.array(times) - 2) / 2)
    assert_allclose(result.state[..., 0], expected, rtol=1e-6)
    assert (result.steps < 500).all()


@slow
def test_a_gradient_through_such_a_dip():
    slope = jax.grad(lambda a: jc.flow(DIP.replace(k=2e5), 2, {"a": a})[0])(1.0)
    assert_allclose(slope, -4e5, rtol=1e-6)


@slow
@pytest.mark.parametrize("positive", [False, True])
def test_a_slow_fast_food_chain_returns_from_each_crash_in_time(positive):
    """Against SciPy's Radau on the logarithms. The prey fall to about 1e-3000."""

    def per_head(x, y, z):
        grazing, predation = 5 / (1 + 4 * x), 0.1 / (1 + 2 * y)
        return 1e4 * (1 - x - grazing * y), grazing * x - predation * z - 0.4, predation * y - 0.01

    start, times = {"x": 0.8, "y": 0.2, "z": 0.5}, np.linspace(0, 30, 31)
    logs = solve_ivp(
        lambda t, u: per_head(*np.exp(np.minimum(u, 5))),
        (0, 30),
        np.log([*start.values()]),
        "Radau",
        times,
        rtol=1e-11,
        atol=1e-11,
    ).y.T
    model = jc.Model(lambda t, y, p: y * jnp.array(per_head(*y)), start, positive=positive)
    result = jc.simulate(model, times, {"z": [0.5, 0]})
    assert logs.min() < -1000 and result.steps[0] < 20_000
    assert_allclose(result.state[0, :, 1:], np.exp(logs[:, 1:]), rtol=1e-6)
    assert (result.state[1, :, 2] == 0).all()


@slow
def test_a_reactant_that_is_used_up_at_once_leaves_the_totals_exact():
    model = jc.parse(
        "a' = -k*a*b; b' = -k*a*b; c' = k*a*b - c; d' = c",
        {"a": 1, "b": 2, "c": 0, "d": 0},
        {"k": 1e9},
    )
    result = jc.simulate(model, 3)
    assert_allclose(result.state, [0, 1, np.exp(-3), 1 - np.exp(-3)], rtol=1e-8)
    assert result.state[2:].sum() == near(1, 1e-12) and result.steps < 3000


@slow
def test_a_deep_dip_of_populations_that_vanish_together_is_not_lost():
    """The implicit solver gives their depth up, so the explicit one runs the member again."""
    model = jc.parse("a' = 100*(t - 20)*a + b - a; b' = 100*(t - 20)*b + a - b", {"a": 1, "b": 1})
    assert_allclose(jc.simulate(model, 40).state, 1, rtol=1e-5)


@slow
def test_a_rate_that_has_no_derivative_at_an_absent_species():
    model = jc.parse("x' = -sqrt(x)*y; y' = -1e8*(y - cos(t)) - sin(t) + sqrt(x)", {"x": 0, "y": 1})
    assert_allclose(jc.simulate(model, 5, max_steps=1000).state, [0, np.cos(5)], rtol=1e-8)


@slow
def test_a_stiff_spring_that_rings():
    """Its rates are -10 +- 1e4 i, and the Jacobian's first diagonal entry is zero."""
    model = jc.parse("x' = v; v' = -1e8*(x - s) - 20*v; s' = -s/100", {"x": 1.001, "v": 0, "s": 1})
    result = jc.simulate(model, 200)
    assert_allclose(result.state[0], np.exp(-2) * 1e8 / (1e8 - 0.2 + 1e-4), rtol=1e-8)
    assert result.steps < 200_000


def slow_passage(followers):
    """Through a Hopf point at t = 5e4, to a cycle of radius sqrt(a). The followers feed back."""

    def field(t, state, p):
        x, y, a, *z = state
        growth, lag = a - x * x - y * y, sum(each - x for each in z)
        fast = (1e4 * (x - each) for each in z)
        return growth * x - y + 1e-3 + 1e-3 * lag, growth * y + x, 1e-5, *fast

    state = {"x": 0.1, "y": 0, "a": -0.5, **{f"z{k}": 0 for k in range(followers)}}
    return jc.Model(field, state)


@slow
def test_an_oscillation_sets_in_after_a_slow_passage_through_a_hopf_point():
    result = jc.simulate(slow_passage(1), 6e4)
    assert np.hypot(*result.state.values[:2]) == near(np.sqrt(0.1), 3e-3) and result.stiff_steps > 0


@slow
def test_a_model_that_is_too_large_to_test_for_that_gives_a_warning():
    with pytest.warns(jc.JaxchainWarning, match="end on an unstable state"):
        jc.simulate(slow_passage(5), 6e4)
    assert np.hypot(*jc.simulate(slow_passage(5), 4e4).state.values[:2]) < 2e-3


@pytest.mark.parametrize("size", [2, 3, pytest.param(6, marks=slow)])
def test_the_routh_hurwitz_conditions_agree_with_the_eigenvalues(size):
    matrices = np.random.default_rng(size).standard_normal((300, size, size))
    matrices -= 0.8 * np.sqrt(size) * np.eye(size)
    is_stable = np.linalg.eigvals(matrices).real.max(axis=1) < 0
    conditions = jax.jit(jax.vmap(_hurwitz_conditions))(matrices)
    assert 50 < is_stable.sum() < 250 and ((conditions > 0).all(axis=1) == is_stable).all()


@slow
def test_a_jacobian_that_is_too_large_for_a_kernel_goes_to_xla(monkeypatch):
    monkeypatch.setattr(sparse_lu, "_MOST_ELIMINATIONS", 0)
    monkeypatch.setenv("JAXCHAIN_CACHE", "off")
    model = jc.parse("a' = 1e7*(b - a) - a + 2; b' = 1e7*(a - b) - b", {"a": 2, "b": 0})
    with pytest.warns(jc.JaxchainWarning, match="diffrax engine runs its stiff members"):
        assert_allclose(jc.simulate(model, 3).state, 1, rtol=1e-6)
    with pytest.warns(jc.JaxchainWarning, match="if the model is stiff"):
        assert np.isnan(jc.simulate(model, 3e3, engine="fused").state).all()


@slow
def test_a_field_with_no_derivative_goes_on_explicitly():
    def field(t, y, p):
        return jax.pure_callback(
            lambda y: 1 - y, jax.ShapeDtypeStruct((1,), float), y, vmap_method="expand_dims"
        )

    model, options = jc.Model(field, {"x": 0.5}), {"engine": "diffrax", "dt_max": 10}
    result = jc.simulate(model, 3200, **options)
    assert result.state[0] == near(1, 1e-7) and result.solver == "dopri8"
    with pytest.raises(jc.InputError, match="rodas solver need the field's derivative"):
        jc.simulate(model, 1, solver="rodas", **options)


@slow
def test_a_stiff_member_that_fails_spoils_no_other():
    model = jc.parse("x' = a*x^2; y' = -1e8*(y - x)", {"x": 1, "y": 1}, {"a": 1})
    with failures_expected():
        result = jc.simulate(model, [0.5, 2], {"a": [1, -1]})
    assert flags(result.status) == ["diverged", "ok"]
    assert_allclose(result.state[..., 0], [[2, np.nan], [2 / 3, 1 / 3]], rtol=1e-7)


@slow
@pytest.mark.parametrize(
    "options", [{}, {"engine": "diffrax"}, {"solver": "rodas", "adjoint": True}], ids=str
)
def test_gradients(options):
    """x = exp(-a t) and y = x k / (k - a), once y has caught up."""
    model = jc.parse("x' = -a*x; y' = k*(x - y)", {"x": 1, "y": 0}, {"a": 1, "k": 1e7})

    def end(a):
        return jc.flow(model, 3, {"a": a}, **options)[1]

    def exact(a):
        return jnp.exp(-3 * a) * 1e7 / (1e7 - a)

    assert_allclose(jax.jit(jax.grad(end))(0.5), jax.grad(exact)(0.5), rtol=1e-8)
    if not options:
        assert_allclose(jax.hessian(end)(0.5), jax.hessian(exact)(0.5), rtol=1e-8)


@slow
def test_the_adjoint_says_when_it_needs_the_stiff_solver():
    model = jc.parse("x' = -a*x; y' = 1e7*(x - y)", {"x": 1, "y": 0}, {"a": 1})
    slope = jax.grad(lambda a: jc.flow(model, 3, {"a": a}, adjoint=True, max_steps=5000)[1])
    with pytest.warns(jc.JaxchainWarning, match="Use solver='rodas'"):
        assert np.isnan(slope(0.5))


def _followed_cycle(t, state, p):
    x, y, z = state
    return *oscillator().field(t, (x, y), {"mu": p["mu"], "speed": 1}), 1e6 * (x - z)


FOLLOWED_CYCLE = jc.Model(_followed_cycle, {"x": 0.5, "y": 0, "z": 0}, {"mu": 1})


@slow
def test_regimes_and_exponents():
    result = jc.regimes(FOLLOWED_CYCLE, {"mu": [-0.5, 1]})
    assert flags(result.regime) == ["steady", "cycle"]
    assert_allclose(result.exponents, [[-0.5, -0.5, -1e6], [0, -2, -1e6]], rtol=0, atol=1e-3)
    assert (result.steps < 100_000).all()


@slow
def test_the_exponents_of_several_fast_directions():
    """The fast components do not act back, so their exponents are their mean rates of decay."""

    def field(t, state, p):
        x, y, z, w, u = state
        k, cycle = p["k"], oscillator().field(t, (x, y), {"mu": 1, "speed": 1})
        return *cycle, k * (2 + x) * (x - z), 5 * k * (1 + y * y) * (z - w), 40 * k * (w * z - u)

    model, k = jc.Model(field, dict.fromkeys("xyzwu", 0.5), {"k": 1}), np.array([1e4, 1e8])
    expected = np.array([0, -2, 0, 0, 0]) - np.outer(k, [0, 0, 2, 7.5, 40])
    for result in jc.regimes(model, {"k": k}), jc.lyapunov(model, {"k": k}, time=200):
        assert (abs(result.exponents - expected) <= result.exponents_error).all()
        assert_allclose(result.exponents, expected, rtol=0.02, atol=1e-3)
        assert (result.steps < 100_000).all()


@slow
def test_basins_of_a_stiff_switch():
    model = jc.parse("x' = y - x^3; y' = 1e7*(x - y); z' = 1e9*(y - z)", {"x": 1, "y": 0, "z": 0})
    result = jc.basins(model, {"x": [-2, -0.1, 0.1, 2], "y": [-1, 1]})
    assert (np.sign(result.x) == np.sign(result.end_state[..., 0]).T).all()
    assert len(np.unique(result.attractor)) == 2 and (result.stiff_steps > 0).all()
