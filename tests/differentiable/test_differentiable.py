import chain
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from loops import TURN, TWISTED
from problems import CUSP, FORCED, decay, near, oscillator, predator_and_prey

import jaxchain as jc
from jaxchain import differentiable


def with_two_derivatives(function, at):
    return [float(f(at)) for f in (function, jax.grad(function), jax.hessian(function))]


def test_averages():
    def mean(k):
        return differentiable.averages(decay(), {"k": k}, time=2, transient=1, of="x")

    truth = with_two_derivatives(lambda k: (jnp.exp(-k) - jnp.exp(-3 * k)) / (4 * k), 0.7)
    assert with_two_derivatives(mean, 0.7) == near(truth, 1e-9)


def test_a_traced_time():
    mean = jax.jit(lambda time: differentiable.averages(decay(), time=time, of="x"))(2.0)
    assert mean == near((1 - np.exp(-2)) / 4, 1e-9)


def test_more_averages_than_components():
    quantities = ["x'", lambda t, y, p: jnp.cos(40 * t), lambda t, y, p: p["k"]]
    found = differentiable.averages(decay(), time=1, of=quantities)
    assert found == near([(np.exp(-1) - 1) / 2, np.sin(40) / 40, 1], 1e-9)


@pytest.mark.slow
def test_exponents_of_a_linear_model():
    model = jc.Model(
        lambda t, y, p: (p["a"] * y[0] + 3 * y[1], -2 * y[1]), {"x": 0, "y": 0}, {"a": 0}
    )

    def exponents(a):
        return differentiable.lyapunov(model, {"a": a}, time=3, transient=20)

    assert exponents(-0.5) == near([-0.5, -2], 1e-9)
    assert jax.jacrev(exponents)(-0.5) == near([1, 0], 1e-8)


@pytest.mark.slow
def test_the_chain_against_differences_of_another_solver():
    model, start, at = jc.load("hastings-powell"), [0.8, 0.2, 9.0], np.array([2.2, 0.01])

    def with_volume_and_mean(t, state, b1, d2):
        steps = 1e-20j * np.eye(3)
        trace = sum(chain.rhs(t, state[:3] + h, b1, d2).imag @ h.imag for h in steps) * 1e40
        return [*chain.rhs(t, state, b1, d2), trace, state[2]]

    def surface(t, state, b1, d2):
        return state[0] - 0.7

    surface.direction = 1

    def truth(u):
        run = chain.run(100, [*start, 0, 0], *u, field=with_volume_and_mean, events=surface)
        return np.array([*run.y[3:, -1] / 100, run.t_events[0][1], *run.y_events[0][1, 1:3]])

    def found(u):
        values = {"b1": u[0], "d2": u[1]}
        exponents = differentiable.lyapunov(model, values, time=100, state=start)
        mean = differentiable.averages(model, values, time=100, of="z", state=start)
        hit = differentiable.crossing(model, ("x", 0.7), values, within=100, count=2, state=start)
        return jnp.hstack([exponents.sum(), mean, hit.time, hit.state[1:]])

    assert found(at) == pytest.approx(truth(at), rel=1e-8)
    assert jax.jacrev(found)(at) == pytest.approx(chain.central(truth, at), rel=1e-6)


@pytest.mark.slow
def test_a_crossing():
    spring = jc.Model(lambda t, y, p: (y[1], -p["k"] * y[0]), {"x": 0, "v": 1}, {"k": 1})

    def second_zero(k):
        options = {"direction": 0, "count": 2, "start": 5}
        return differentiable.crossing(spring, ("x", 0), {"k": k}, within=20, **options).time

    truth = with_two_derivatives(lambda k: 5 + TURN / jnp.sqrt(k), 2.0)
    assert with_two_derivatives(second_zero, 2.0) == near(truth, 1e-8)
    with pytest.warns(jc.JaxchainWarning, match="do not cross"):
        assert np.isnan(second_zero(0.01))


@pytest.mark.slow
def test_an_equilibrium_far_from_the_defaults():
    def found(capacity):
        point = differentiable.equilibrium(predator_and_prey(), {"K": capacity})
        return jnp.append(point.state, point.leading.real)

    def exact(capacity):
        return jnp.array([1, 2 - 2 / capacity, (1 - 3 / capacity) / 4])

    for transform in (lambda f: f, jax.jacrev, jax.hessian):
        assert transform(found)(50.0) == near(np.asarray(jax.jit(transform(exact))(50.0)), 1e-11)


def test_an_equilibrium_does_not_leap_at_a_fold():
    def total(shift):
        def root(a):
            return differentiable.equilibrium(CUSP, {"a": a + shift}).state[0]

        roots = jax.vmap(root)(np.array([0, 1.99, 2.01]))
        return jnp.nansum(roots), roots

    with pytest.warns(jc.JaxchainWarning, match="is lost"):
        slope, roots = jax.grad(total, has_aux=True)(0.0)
    lowest = [np.roots([-1, 0, 3, a]).real.min() for a in (0, 1.99)]
    assert roots[:2] == near(lowest, 1e-10) and np.isnan(roots[2])
    assert slope == near(sum(1 / (3 * x**2 - 3) for x in lowest), 1e-8)


@pytest.mark.slow
def test_a_cycle():
    def found(u):
        cycle = differentiable.cycle(oscillator(), {"mu": u[0], "speed": u[1]}, peak="y")
        return jnp.hstack([cycle.state, cycle.period, cycle.multipliers.real])

    def exact(u):
        return jnp.array([0, jnp.sqrt(u[0]), TURN / u[1], 1, jnp.exp(-2 * TURN * u[0])])

    at = np.array([0.1, 2.0])
    assert found(at) == near(np.asarray(exact(at)), 1e-8)
    assert jax.jacrev(found)(at) == near(np.asarray(jax.jacrev(exact)(at)), 1e-7)
    with pytest.warns(jc.JaxchainWarning, match="is lost"):
        assert np.isnan(found(np.array([-0.1, 2.0]))).all()


@pytest.mark.slow
def test_a_cycle_that_has_lost_its_stability():
    def leading(a):
        return differentiable.cycle(TWISTED, {"a": a}).leading.real

    truth = [-np.exp(TURN * 0.2), -TURN * np.exp(TURN * 0.2)]
    assert [*map(float, jax.value_and_grad(leading)(0.2))] == pytest.approx(truth, rel=1e-7)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: differentiable.equilibrium(FORCED), "depends on the time"),
        (lambda: differentiable.equilibrium(CUSP, {"x": 1}), "parameters alone"),
        (lambda: differentiable.cycle(jc.equilibrium(CUSP)), "of kind equilibrium"),
        (lambda: differentiable.lyapunov(CUSP, time=1, n=2), "has 1 exponents"),
        (lambda: differentiable.averages(CUSP, time=0), "time must be positive"),
        (lambda: differentiable.crossing(CUSP, "x", within=1), "a name and a level"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
