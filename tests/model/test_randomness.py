"""A field that draws random numbers is refused. One that only holds some is not."""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchain as jc

GENERATOR, COUNTER = np.random.default_rng(0), itertools.count()
SCALAR = jax.ShapeDtypeStruct((), np.float64)

DRAWING = {
    "NumPy": lambda t, y, p: y * np.random.randn(),
    "an array": lambda t, y, p: y + np.random.default_rng().normal(size=1),
    "Python": lambda t, y, p: y * random.gauss(0, 1),
    "a rare event": lambda t, y, p: y - np.random.poisson(1e-9),
    "a rare event, by a generator": lambda t, y, p: y - (GENERATOR.random() < 1e-9),
    "a new key": lambda t, y, p: y * jax.random.normal(jax.random.key(next(COUNTER))),
    "a callback": lambda t, y, p: y * jax.pure_callback(lambda t: np.random.rand(1)[0], SCALAR, t),
}


@pytest.mark.parametrize("name", DRAWING)
def test_a_field_that_draws_is_refused(name):
    with pytest.raises(jc.InputError, match="field draws random numbers"):
        jc.Model(DRAWING[name], {"x": 1})


def test_an_aux_that_draws_is_refused():
    model = jc.Model(lambda t, y, p: -y, {"x": 1}, aux={"seen": lambda t, y, p: random.random()})
    with pytest.raises(jc.InputError, match="draws random numbers"):
        jc.simulate(model, 1)


def reseeding(t, y, p):
    np.random.seed(1)
    return y * np.random.rand()


@pytest.mark.parametrize(
    ("field", "factor"),
    [
        (reseeding, np.random.RandomState(1).rand()),
        (lambda t, y, p: y * np.random.default_rng(1).random(), np.random.default_rng(1).random()),
        (lambda t, y, p: y * (jax.random.uniform(jax.random.key(0)) < 2), 1),
        (lambda t, y, p: y * jax.pure_callback(lambda t: np.cos(t), SCALAR, t), 1),
    ],
)
def test_fixed_numbers_are_accepted(field, factor):
    assert jc.Model(field, {"x": 1}).field(0.0, jnp.ones(1), {}) == pytest.approx(factor)


def test_a_table_from_a_fixed_key_is_a_table_like_any_other():
    key, days = jax.random.key(3), np.arange(500.0)

    def field(t, y, p):
        first, second = jax.random.split(key)
        return [jnp.interp(t, days, jax.random.normal(first, (500,))) + jax.random.normal(second)]

    exact = np.trapezoid(jax.vmap(lambda t: field(t, None, None)[0])(days))
    assert jc.simulate(jc.Model(field, {"x": 0}), 499, engine="fused").state == pytest.approx(exact)


def test_a_global_may_change_between_calls_but_not_within_one():
    rate, noise = 1.0, False
    model = jc.Model(lambda t, y, p: y * (np.random.rand() if noise else -rate), {"x": 1})
    rate = 2.0
    assert jc.simulate(model, 1).state.item() == pytest.approx(np.exp(-2))
    noise = True
    with pytest.raises(jc.InputError, match="random"):
        jc.simulate(model, 1)
