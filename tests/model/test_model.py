import math

import jax.numpy as jnp
import numpy as np
import pytest
from problems import decay

import jaxchain as jc


def test_replace_leaves_the_original_alone():
    model = decay()
    changed = model.replace(k=2, x=np.float32(3))
    assert (changed.params, changed.state) == ({"k": 2}, {"x": 3, "y": 0.5})
    assert (model.params, model.state) == ({"k": 1}, {"x": 0.5, "y": 0.5})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kk": 1}, "Did you mean 'k'"),
        ({"k": np.nan}, "k is NaN"),
        ({"k": [1, 2]}, "one real number"),
    ],
)
def test_bad_replacements(changes, message):
    with pytest.raises(jc.InputError, match=message):
        decay().replace(**changes)


def assigning(t, y, p):
    rhs = jnp.zeros(2)
    rhs[0] = y[1]
    return rhs


def filling_numpy(t, y, p):
    rhs = np.zeros(2)
    rhs[0] = y[1]
    return rhs


def unpacking(t, y, p):
    a, b, c = y
    return a, b * c


BAD_FIELDS = {
    "too few": (lambda t, y, p: y[:1], r"shape \(1,\).*each of x, v"),
    "scalar": (lambda t, y, p: y[0], r"shape \(\)"),
    "column": (lambda t, y, p: y[:, None], r"shape \(2, 1\)"),
    "ragged": (lambda t, y, p: (y[0], y), r"shapes \(\), \(2,\)"),
    "no return": (lambda t, y, p: None, "returned nothing"),
    "dict": (lambda t, y, p: {"x": y[0], "v": y[1]}, "returned a dict"),
    "complex": (lambda t, y, p: 1j * y, "complex"),
    "if": (
        lambda t, y, p: y if y[0] > 0 else -y,
        r"(?s)Python `if`.*jnp.where.*test_model.py, line",
    ),
    "if on time": (lambda t, y, p: y if t > 1 else -y, "Python `if`"),
    "max": (lambda t, y, p: (max(y[0], 0), y[1]), "jnp.maximum"),
    "numpy": (lambda t, y, p: np.exp(y), r"(?s)jnp.exp for np.exp.*np.exp\(y\)"),
    "numpy array": (lambda t, y, p: np.array([y[1], y[0]]), "jnp.array for np.array"),
    "numpy filled": (filling_numpy, "Use jax.numpy"),
    "math": (lambda t, y, p: y * math.sin(p["mu"]), "Use jax.numpy"),
    "range": (lambda t, y, p: sum(y for _ in range(p["mu"])), "Python constant"),
    "assignment": (assigning, r"\.at\[i\]\.set"),
    "unpacking": (unpacking, "The state has 2: x, v"),
    "parameter": (lambda t, y, p: p["nu"] * y, "Did you mean 'mu'"),
    "attribute": (lambda t, y, p: p.mu * y, r"write p\['mu'\]"),
    "two arguments": (lambda t, y: y, "three arguments"),
    "index past the end": (lambda t, y, p: (y[1], y[2]), "out-of-bounds.*Indices start at 0"),
    "other": (lambda t, y, p: y * (1 / 0), "ZeroDivisionError"),
}


@pytest.mark.parametrize("name", BAD_FIELDS)
def test_bad_fields_are_explained(name):
    field, message = BAD_FIELDS[name]
    with pytest.raises(jc.InputError, match=message):
        jc.Model(field, {"x": 1, "v": 0}, {"mu": 1})


def test_an_update_past_the_end_is_pointed_out():
    with pytest.warns(jc.JaxchainWarning, match="out-of-bounds"):
        jc.Model(lambda t, y, p: y.at[2].set(0), {"x": 1, "v": 0})


def test_an_index_that_is_out_of_bounds_on_purpose():
    model = jc.Model(
        lambda t, y, p: y.at[jnp.array([1, 2])].get(mode="fill", fill_value=0), {"x": 0, "v": 1}
    )
    np.testing.assert_allclose(jc.simulate(model, 2).state, [2, 1])


@pytest.mark.parametrize(
    ("state", "params", "message"),
    [
        ({}, {}, "state is empty"),
        ([1.0], {}, "dict of names and numbers"),
        ({"x": np.nan}, {}, r"state\['x'\] is NaN"),
        ({"x": 1}, {"A": [1, "b"]}, "real numbers"),
        ({"x": 1}, {"x": 1}, "both state and params"),
        ({"x/y": 1}, {}, "netCDF"),
    ],
)
def test_bad_defaults(state, params, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Model(lambda t, y, p: -y, state, params)


def test_a_rounded_constant_is_pointed_out():
    rates = np.array([0.1, 0.2], np.float32)
    with pytest.warns(jc.JaxchainWarning, match="float32 array"):
        jc.Model(lambda t, y, p: rates * y, {"x": 1, "y": 1})


def test_a_verb_needs_a_model():
    with pytest.raises(jc.InputError, match=r"jaxchain\.load"):
        jc.simulate("lorenz", 1)
