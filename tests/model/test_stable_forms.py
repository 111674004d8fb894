"""Fields keep finite derivatives and relative accuracy where their formulas, as written, do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from lanes import fused
from numpy.testing import assert_allclose

import jaxchain as jc
from jaxchain._model.model import field_of

E = np.exp(1)
# A function of (x, n), a point, and its value and first three derivatives in x there.
CASES = {
    "closed gate": (lambda x, n: 1 / (1 + jnp.exp(x / 0.05)), (60, 0), [0, 0, 0, 0]),
    "gate about to overflow": (lambda x, n: 1 / (1 + jnp.exp(x / 0.05)), (35.4, 0), [0, 0, 0, 0]),
    "half-open gate": (lambda x, n: 1 / (1 + jnp.exp(x)), (0, 0), [0.5, -0.25, 0, 0.125]),
    "open gate": (lambda x, n: x * jnp.exp(x) / (1 + jnp.exp(x)), (600, 0), [600, 1, 0, 0]),
    "gate as a power": (lambda x, n: (1 + jnp.exp(x)) ** -2, (800, 0), [0, 0, 0, 0]),
    "Richards": (lambda x, n: (1 + jnp.exp(x)) ** -n, (800, 0.3), [0, 0, 0, 0]),
    "gate in a branch": (
        lambda x, n: lax.cond(n > 0, lambda: x + 1 / (1 + jnp.exp(x)), lambda: x),
        (800, 1),
        [800, 1, 0, 0],
    ),
    "steep Hill": (lambda x, n: 1 / (1 + (x / 2) ** n), (100, 400), [0, 0, 0, 0]),
    "sech": (lambda x, n: 1 / jnp.cosh(x) ** 2, (-400, 0), [0, 0, 0, 0]),
    "opening rate": (lambda x, n: x / (1 - jnp.exp(-x)), (-900, 0), [0, 0, 0, 0]),
    "Gompertz": (lambda x, n: jnp.exp(-jnp.exp(x)), (800, 0), [0, 0, 0, 0]),
    "Arrhenius": (lambda x, n: jnp.exp(-1 / x**2), (0, 0), [0, 0, 0, 0]),
    "first power": (lambda x, n: x**n, (0, 1), [0, 1, 0, 0]),
    "second power": (lambda x, n: x**n / (1 + x**n), (0, 2), [0, 0, 2, 0]),
    "negative base": (lambda x, n: x**n, (-2, 3), [-8, 12, -12, 6]),
    "Monod by reciprocals": (lambda x, n: 1 / (1 + n / x), (0, 2), [0, 0.5, -0.5, 0.75]),
    "the same, rare": (lambda x, n: 1 / (1 + n / x), (1e-200, 2), [0, 0.5, -0.5, 0.75]),
    "the same, common": (lambda x, n: 1 / (1 + n / x), (2, 2), [0.5, 1 / 8, -1 / 16, 3 / 64]),
    "Hill by reciprocals": (lambda x, n: 1 / (1 + (2 / x) ** n), (0, 2), [0, 0, 0.5, 0]),
    "untaken root": (lambda x, n: jnp.where(x > 0, n * jnp.sqrt(x), x), (-1, 1), [-1, 1, 0, 0]),
    "untaken overflow": (lambda x, n: jnp.where(x < 0, jnp.exp(x), x), (900, 0), [900, 1, 0, 0]),
    "root of a clipped value": (lambda x, n: jnp.maximum(x, 0) ** n + x, (-1, 0.5), [-1, 1, 0, 0]),
    "capped rate": (lambda x, n: jnp.minimum(jnp.exp(x), x), (900, 0), [900, 1, 0, 0]),
    "Ivlev": (lambda x, n: 1 - jnp.exp(-x), (1, 0), [1 - 1 / E, 1 / E, -1 / E, 1 / E]),
}
POINTS = np.array([point for _, point, _ in CASES.values()], float)


def field_with(functions):
    """A field with a component x and a parameter n for each function."""

    def rates(t, y, p):
        return [f(x, n) for f, x, n in zip(functions, y, p.values(), strict=True)]

    names = range(len(functions))
    return field_of(jc.Model(rates, {f"x{i}": 1 for i in names}, {f"n{i}": 1 for i in names}))


@pytest.fixture(scope="module")
def field():
    return field_with([function for function, _, _ in CASES.values()])


@pytest.fixture(scope="module")
def derivatives(field):
    """By each engine. The parameters have tangents of zero, as they do in continuation."""

    def along_x(function):
        return lambda z: jax.jvp(function, (z,), (jnp.zeros_like(z).at[:, 0].set(1),))[1]

    orders = [lambda z: field(np.float64(0), z[:, 0], z[:, 1])]
    for _ in range(3):
        orders.append(along_x(orders[-1]))
    every = jax.jit(lambda z: jnp.stack([order(z) for order in orders], axis=1))
    return every(POINTS), fused(every, POINTS[None])[0]


@pytest.mark.parametrize(("place", "name"), list(enumerate(CASES)))
def test_derivatives_to_third_order(derivatives, place, name):
    for found in derivatives:
        assert_allclose(found[place], CASES[name][2], rtol=1e-13, atol=1e-12)


def test_reverse_derivatives(field):
    by_x, by_n = jax.jit(jax.grad(lambda x, n: field(0.0, x, n).sum(), (0, 1)))(*POINTS.T)
    assert_allclose(by_x, [expected[1] for _, _, expected in CASES.values()], atol=1e-12)
    assert np.isfinite(by_n).all()


def test_an_infinite_slope_is_not_hidden():
    roots = field_with([lambda x, n: jnp.sqrt(x), lambda x, n: x**n])
    slopes = jax.jvp(lambda x: roots(0.0, x, np.full(2, 0.5)), (np.zeros(2),), (np.ones(2),))[1]
    assert np.isinf(slopes).all()


def test_small_arguments_keep_their_digits():
    forms = [
        lambda x, n: 1 - jnp.exp(-x),
        lambda x, n: jnp.exp(x) - 1,
        lambda x, n: -jnp.exp(-x) + 1.0,
        lambda x, n: (n - n * jnp.exp(-x)) / n,
        lambda x, n: jnp.log(1 + x),
        lambda x, n: -jnp.log(1 - x),
    ]
    assert_allclose(field_with(forms)(0.0, np.full(6, 1e-40), np.full(6, 3.0)), 1e-40, rtol=1e-15)


def test_a_rare_prey_is_eaten_under_ivlevs_response():
    model = jc.parse("x' = x - 3*(1 - exp(-x)); x(0) = 1e-20", positive=True)
    assert jc.simulate(model, 5).state.item() == pytest.approx(1e-20 * np.exp(-10), rel=1e-6, abs=0)


def test_a_steep_gate_has_exponents_and_a_branch_far_from_its_threshold():
    model = jc.parse(
        "v' = I - (v + 70) - s; s' = 2*(1/(1 + exp(-(v + 10)/0.04)) - s)\n"
        "I = 0; v(0) = -70; s(0) = 1"
    )
    assert jc.lyapunov(model).exponents.values == pytest.approx([-1, -2], abs=1e-2)
    assert [end.reason for end in jc.follow(model, {"I": (0, 100)}).ends] == ["bound", "bound"]


def test_a_field_without_such_operations_is_evaluated_as_traced():
    field = field_of(jc.load("hastings-powell"))
    assert field._stable is field_of(jc.load("hastings-powell"))._stable
    assert "custom_jvp" not in str(field._stable) and "discardable" not in str(field._stable)
