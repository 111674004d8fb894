"""Branches of cycles with sharp fronts, along which the mesh moves."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import near
from scipy.integrate import solve_ivp

import jaxchain as jc


def _period(field, state, duration):
    """The time between the last two rises of x through zero, by SciPy."""

    def rising(t, state):
        return state[0]

    rising.direction = 1
    run = solve_ivp(field, (0, duration), state, "LSODA", events=rising, rtol=1e-12, atol=1e-13)
    return np.diff(run.t_events[0])[-1]


@pytest.mark.parametrize("slow", [1e-2, pytest.param(1e-3, marks=pytest.mark.slow)])
def test_van_der_pols_explosion(slow):
    def rates(state, a):
        x, y = state
        return [y + x - x**3 / 3, slow * (a - x)]

    model = jc.Model(
        lambda t, state, p: jnp.array(rates(state, p["a"])), {"x": 1.1, "y": -0.656}, {"a": 1.1}
    )
    [hopf] = jc.follow(model, bounds := {"a": (0.5, 1.2)}).points()
    branch = jc.follow(hopf, bounds, kind="cycle")
    assert not branch.points() and len(branch) < 250 and branch[-1].params["a"] == 0.5
    exact = _period(lambda t, state: rates(state, 0.5), [2, 0], 8 / slow)
    assert branch[-1].period / exact == near(1, 1e-8)

    # The longest cycle is the maximal canard, whose parameter has this asymptotic series.
    longest = max(branch, key=lambda point: point.period)
    series = 1 - slow / 8 - 3 * slow**2 / 32 - 173 * slow**3 / 1024
    assert longest.params["a"] == near(series, slow**4 + 1e-10)


@pytest.mark.slow
def test_the_canards_of_fitzhugh_and_nagumo_fold_in_mirror_images():
    """The model is symmetric about I = 0.875, so the two folds and the two ends must be too."""

    def field(t, state, p):
        x, y = state
        return jnp.array([x - x**3 / 3 - y + p["I"], 0.004 * (x + 0.7 - 0.8 * y)])

    model = jc.Model(field, {"x": -1.2, "y": -0.62}, {"I": 0})
    hopf, _ = jc.follow(model, bounds := {"I": (0, 2)}).points()
    branch = jc.follow(hopf, bounds, kind="cycle")
    first, second = branch.points()
    assert first.kind == second.kind == "cycle-fold"
    assert [end.reason for end in branch.ends] == ["hopf", "hopf"]
    assert first.params["I"] + second.params["I"] == near(1.75, 1e-9)
    assert first.period / second.period == near(1, 1e-6)
