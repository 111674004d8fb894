import chain
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import FORCED, decay, near, predator_and_prey, python, robertson, scalar, square

import jaxchain as jc

LOGISTIC = scalar(lambda x, r, K: r * x * (1 - x / K), 0.1, positive=True, r=1, K=2)
POINT = np.array([0.7, 2.5, 0.2, 3.0])
ROUTES = [
    pytest.param({}, id="tangents"),
    pytest.param({"adjoint": True}, id="adjoint", marks=pytest.mark.slow),
]


def logistic(point, **options):
    r, capacity, x, t = point
    return jc.flow(LOGISTIC, t, {"r": r, "K": capacity, "x": x}, **options)[0]


def exact(point):
    r, capacity, x, t = point
    return capacity / (1 + (capacity / x - 1) * jnp.exp(-r * t))


@pytest.mark.parametrize("options", ROUTES)
def test_first_derivatives_in_everything(options):
    for derivative in (jax.grad, jax.jacfwd):
        found = derivative(lambda point: logistic(point, **options))(POINT)
        assert found == near(np.asarray(jax.grad(exact)(POINT)), 1e-9)


@pytest.mark.parametrize(
    "outer, inner",
    [
        (jax.jacfwd, jax.jacrev),
        (jax.jacrev, jax.jacrev),
        (jax.jacrev, jax.jacfwd),
    ],
)
@pytest.mark.slow
def test_second_derivatives(outer, inner):
    assert outer(inner(logistic))(POINT) == near(np.asarray(jax.hessian(exact)(POINT)), 1e-8)


@pytest.mark.slow
def test_second_derivative_through_the_adjoint():
    def last(k):
        return jc.flow(decay(), 2.0, {"k": k}, adjoint=True)[0]

    assert jax.grad(jax.grad(last))(1.0) == near(2 * np.exp(-2), 1e-9)


def test_against_differences_of_another_solver():
    model, times = jc.load("hastings-powell"), np.array([30.0, 100.0])
    at = np.array([2.6, 0.01, 0.8, 0.2, 9.0])

    def states(u):
        return jc.flow(model, times, {"b1": u[0], "d2": u[1]}, state=u[2:])

    truth = chain.central(lambda u: chain.run(100, u[2:], *u[:2], t_eval=times).y.T, at, 1e-5)
    assert jax.jacrev(states)(at) == pytest.approx(truth, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("options", ROUTES)
def test_a_state_at_rest_does_not_hide_its_derivative(options):
    spring = jc.Model(lambda t, y, p: (y[1], -y[0]), {"x": 0, "v": 0})
    found = jax.grad(lambda x: jc.flow(spring, 50.0, {"x": x}, **options)[0])(0.0)
    assert found == near(np.cos(50), 1e-8)


def test_an_absent_species_has_its_invasion_rate():
    def predators(first):
        return jc.flow(predator_and_prey(), 10.0, {"predator": first, "prey": 2.0})[1]

    value, slope = jax.value_and_grad(predators)(0.0)
    assert value == 0 and slope == pytest.approx(np.exp(10 * (2 / 3 - 0.5)), rel=1e-9)


def test_a_rare_species_keeps_its_relative_accuracy():
    dying = scalar(lambda x, k: -k * x, 1, positive=True, k=1)
    slope = jax.grad(lambda k: jnp.log(jc.flow(dying, 200.0, {"k": k})[0]))(1.0)
    assert slope == pytest.approx(-200, rel=1e-8)


def test_a_parameter_with_no_derivative_spoils_no_other():
    model = scalar(lambda x, k, c: -k * x + jnp.sqrt(c), 1, k=1, c=0)
    assert jax.grad(lambda k: jc.flow(model, 1.0, {"k": k})[0])(1.0) == near(-np.exp(-1), 1e-9)


def test_a_forced_run_from_a_later_start():
    slope = jax.grad(lambda start: jc.flow(FORCED, 3.0, start=start)[0])(1.0)
    assert slope == near(np.exp(-2) * (1 - np.sin(1)), 1e-9)


@pytest.mark.parametrize("count", [3, 40])
def test_each_member_has_its_own_times_in_any_order(count):
    times = np.random.default_rng(0).uniform(0, 3, (5, count))
    times[0, :2] = 0
    found = jax.vmap(lambda t: jc.flow(decay(), t)[:, 0])(times)
    assert found == near(0.5 * np.exp(-times), 1e-10)


@jax.jit
def whole_and_in_two(point, share):
    r, capacity, _, t = point
    half = logistic(point * jnp.array([1, 1, 1, share]))
    return logistic(point), logistic((r, capacity, half, t - share * t))


@settings(max_examples=25)
@given(st.tuples(*[st.floats(0.05, 4)] * 4), st.floats(0, 1))
def test_runs_compose(point, share):
    whole, joined = whole_and_in_two(jnp.array(point), share)
    assert float(joined) == pytest.approx(float(whole), rel=1e-8)


@pytest.mark.parametrize("options", ROUTES)
def test_a_failed_member_spoils_no_other(options):
    def end(a, y):
        return jc.flow(square(), 2.0, {"a": a, "y": y}, **options)[0]

    def total(rates, y):
        ends = jax.vmap(end, (0, None))(rates, y)
        return jnp.nansum(ends), ends

    with pytest.warns(jc.JaxchainWarning, match="diverged"):
        (own, shared), ends = jax.grad(total, (0, 1), has_aux=True)(np.array([0.1, 1]), 1.0)
    assert np.isnan(ends[1]) and own == near([2 / 0.64, 0], 1e-8) and shared == near(1 / 0.64, 1e-8)


def test_a_failed_run_has_no_gradient():
    with pytest.warns(jc.JaxchainWarning, match="diverged"):
        assert np.isnan(jax.grad(lambda a: jc.flow(square(), 2.0, {"a": a})[0])(1.0))


def test_only_a_long_run_through_chaos_warns():
    slope = jax.grad(lambda rho, t: jc.flow(jc.load("lorenz"), t, {"rho": rho})[0])
    assert np.isfinite([slope(28.0, 5.0), slope(350.0, 300.0)]).all()
    with pytest.warns(jc.JaxchainWarning, match="magnifies"):
        slope(28.0, 60.0)


def test_corners_and_switches_that_move():
    def slope(field, **options):
        model = jc.Model(lambda t, y, p: [field(t, y[0], p["a"])], {"x": 1}, {"a": 1})
        return jax.grad(lambda a: jc.flow(model, 3.0, {"a": a}, **options)[0])(1.0)

    assert slope(lambda t, x, a: -a * jnp.where(x > 0.5, x, 0.5)) == near(-1.5, 1e-8)
    assert slope(lambda t, x, a: jnp.where(t > 1, a, 0)) == near(2, 1e-8)
    assert slope(lambda t, x, a: jnp.where(t > a, 1.0, 0)) == near(-1, 1e-8)
    assert slope(lambda t, x, a: jnp.where(x > 2 * a, 3.0, 1)) == near(-4, 1e-7)

    def hidden(t, x, a):
        return jax.lax.while_loop(lambda rate: (x > 2 * a) & (rate < 3), lambda rate: rate + 1, 1.0)

    with pytest.warns(jc.JaxchainWarning, match="crosses a jump"):
        slope(hidden, engine="diffrax")


@pytest.mark.slow
def test_a_stiff_model():
    """Whatever is added stays in the total."""
    options = {"solver": "kvaerno5", "rtol": 1e-7}
    slopes = jax.jacfwd(lambda a: jc.flow(robertson(), 1e3, {"a": a}, **options))(1.0)
    assert slopes.sum() == near(1, 1e-7) and 0.4 < slopes[0] < 0.5


@pytest.mark.slow
def test_many_inputs_go_by_the_adjoint():
    rates = np.linspace(0.1, 2, 49)
    model = jc.Model(lambda t, y, p: -rates * y, {f"x{k}": 1 for k in range(49)})
    times = np.array([0.5, 2.0])
    slopes = jax.grad(lambda state: jc.flow(model, times, state=state).sum())(np.ones(49))
    assert slopes == near(np.exp(-0.5 * rates) + np.exp(-2 * rates), 1e-9)


@pytest.mark.slow
def test_a_large_batch_on_one_core_does_not_wait_for_itself():
    done = python(
        "-c",
        "import os\n"
        "if hasattr(os, 'sched_setaffinity'):\n"
        "    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\n"
        "import jaxchain as jc, jax, numpy as np\n"
        "model = jc.Model(lambda t, y, p: -y, {'x': 1})\n"
        "ends = jax.jit(jax.vmap(lambda x: jc.flow(model, 1.0, {'x': x})))(np.ones(400_000))\n"
        "print(ends.mean())",
    )
    assert float(done.stdout.split()[-1]) == near(np.exp(-1), 1e-9)


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((-1,), {}, "before the start"),
        ((1, {"rr": 1}), {}, "Did you mean 'r'"),
        ((1, {"r": [1, 2]}), {}, "jax.vmap"),
        ((1, {"x": -1}), {}, "populations"),
        ((1, [1]), {}, "as a dict"),
        ((1,), {"state": [1, 2]}, "one value for each of x"),
        ((1,), {"dtype": "float32"}, "in float64"),
        ((1,), {"solver": "euler", "adjoint": True}, "error estimate"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.flow(LOGISTIC, *arguments, **options)
