import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import CUSP, decay, failures_expected, flags, oscillator, robertson

import jaxchain as jc

ROBERTSON_AT_40 = [0.715827069, 9.18553476e-6, 0.284163746]


@pytest.mark.parametrize(
    ("solver", "order", "longest"),
    [("tsit5", 5, 0.1), ("dopri5", 5, 0.1), ("dopri8", 8, 0.4), ("rodas", 5, 0.1)],
)
def test_order_of_convergence(engine, solver, order, longest):
    """A loose tolerance leaves the step to dt_max. The solution is 1 / (2 - sin t)."""
    model = jc.Model(lambda t, y, p: y**2 * jnp.cos(t), {"y": 0.5})
    times, steps = np.array([10, 20, 30, 40, 80]), longest / np.array([1, 2, 4])
    errors = []
    for step in steps:
        result = jc.simulate(model, times, solver=solver, rtol=0.1, dt_max=step, engine=engine)
        errors.append(abs(result.state[:, 0] - 1 / (2 - np.sin(times))).max())
    measured = np.polyfit(np.log(steps), np.log(errors), 1)[0]
    print(f"{solver} on the {engine} engine: order {measured:.2f}")
    # These methods have tiny leading error terms, so the next order shows until rounding sets in.
    assert order - 0.2 < measured < order + 1


@pytest.mark.parametrize("solver", ["tsit5", "dopri5", "dopri8", "vern9", "taylor"])
def test_the_error_follows_the_tolerance(solver):
    """Along a cycle, the errors of the steps add up and do not grow."""
    for rtol in (1e-4, 1e-7, 1e-10, 1e-13):
        result = jc.simulate(oscillator().replace(x=1, y=0), 10, solver=solver, rtol=rtol)
        assert_allclose(
            result.state, [np.cos(10), np.sin(10)], rtol=0, atol=result.steps.item() * rtol
        )


@pytest.mark.parametrize("positive", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_stiff_solver(positive):
    result = jc.simulate(robertson(positive), 40, solver="kvaerno5")
    assert (result.engine, result.solver) == ("diffrax", "kvaerno5")
    assert_allclose(result.state, ROBERTSON_AT_40, rtol=1e-7)
    assert result.steps < 2000


def test_an_explicit_solver_gets_a_stiff_answer_or_says_why_not():
    assert_allclose(jc.simulate(robertson(), 40, solver="dopri8").state, ROBERTSON_AT_40, rtol=1e-7)
    with pytest.warns(jc.JaxchainWarning, match="if the model is stiff, use solver='rodas'"):
        result = jc.simulate(robertson(), 1e9, solver="dopri8")
    assert flags(result.status) == "stiff_or_out_of_steps"
    assert np.isnan(result.state).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        "bosh3",
        "euler",
        "KenCarp4",
        "impliciteuler",
        diffrax.Kvaerno3(),
        diffrax.ReversibleHeun(),
        diffrax.HalfSolver(diffrax.Midpoint()),
        diffrax.Tsit5,
    ],
    ids=lambda solver: (
        solver if isinstance(solver, str) else getattr(solver, "__name__", type(solver).__name__)
    ),
)
def test_any_diffrax_solver(solver):
    found = jc.simulate(oscillator().replace(x=1, y=0), 1, solver=solver, rtol=1e-7).state
    assert_allclose(found, [np.cos(1), np.sin(1)], atol=5e-4)


@pytest.mark.slow
def test_a_stiff_solver_in_float32():
    found = jc.simulate(robertson(), 40, solver="kvaerno5", dtype="float32").state
    assert_allclose(found, ROBERTSON_AT_40, rtol=1e-3)


def test_a_failed_newton_solve_spoils_no_neighbour():
    model = jc.Model(lambda t, y, p: -jnp.sqrt(p["k"]) * y, {"y": 1}, {"k": 1})
    with failures_expected():
        result = jc.simulate(model, 1, {"k": [-1, 4]}, solver="kvaerno5")
    assert flags(result.status) == ["not_finite", "ok"]
    assert_allclose(result.state[1], np.exp(-2), rtol=1e-7)


def test_a_stiff_solver_strides_through_rest():
    a = np.linspace(-1, 1, 16)
    result = jc.simulate(CUSP, 1e9, {"a": a}, solver="kvaerno5", rtol=1e-12, max_steps=1000)
    assert_allclose(result.state[:, 0], [np.roots([-1, 0, 3, each]).min() for each in a], 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "dopri9"}, "Did you mean 'dopri"),
        ({"solver": 5}, "a name or a diffrax solver"),
        ({"solver": diffrax.SemiImplicitEuler()}, "cannot take adaptive steps"),
        ({"solver": diffrax.ShARK()}, "cannot take adaptive steps"),
        ({"solver": "kvaerno5", "engine": "fused"}, "Use engine='diffrax'"),
        ({"solver": "taylor", "engine": "diffrax"}, "has no taylor solver"),
        ({"engine": "fuse"}, "Did you mean 'fused'"),
        ({"dtype": "int32"}, "'float64' or 'float32'"),
        ({"rtol": 1e-9, "dtype": "float32"}, "rtol must be from 5e-07"),
        ({"rtol": np.nan}, "rtol is NaN"),
        ({"atol": -1}, "atol must be zero or positive"),
        ({"threads": 0}, "at least 1"),
        ({"rtoll": 1e-6}, "Did you mean 'rtol'"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(decay(), 1, **options)
