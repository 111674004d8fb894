"""Gradients across jumps and switches, and through maps."""

import jax
import numpy as np
import pandas as pd
import pytest
from events_and_noise import HARVEST, LOGISTIC, NEURON, PEST, RELAY, RICKER
from problems import near

import jaxchain as jc


def test_a_gradient_and_a_curvature_across_a_threshold():
    def exact(current):  # After one spike.
        return current * (1 - np.exp(-1.5) * current / (current - 1))

    def found(current):
        return jc.flow(NEURON, 3.0, {"I": current}, rtol=1e-11)[0]

    assert jax.grad(found)(1.5) == near(float(jax.grad(exact)(1.5)), 1e-8)
    assert jax.hessian(found)(1.5) == near(float(jax.hessian(exact)(1.5)), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name", "time"), [(HARVEST, "T", 4), (RELAY, "a", 9), (LOGISTIC, "r", 4)]
)
def test_gradients_against_differences_of_simulations(model, name, time):
    value = model.params[name]
    ends = jc.simulate(model, time, {name: value + np.array([-1e-4, 1e-4])}, rtol=1e-13).state
    found = jax.jacfwd(lambda given: jc.flow(model, float(time), {name: given}))(float(value))
    assert np.asarray(found) == near(np.diff(ends, axis=0)[0] / 2e-4, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name", "bounds"), [(PEST, "h", (0.1, 0.8)), (RICKER, "r", (0.5, 2))]
)
def test_a_fit_finds_the_parameter(model, name, bounds):
    times = np.arange(25.0)
    data = pd.DataFrame(jc.simulate(model, times).state.values, times, list(model.state))
    found = jc.fit(model.replace(**{name: np.mean(bounds)}), data, {name: bounds}, starts=2)
    assert found.params[name] == near(model.params[name], 1e-5)
