"""The Hastings-Powell chain in SciPy, as a truth that owes nothing to jaxchain."""

import functools

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp


def rhs(t, state, b1, d2):
    x, y, z = state[:3]
    grazing, predation = 5 * x / (1 + b1 * x) * y, 0.1 * y / (1 + 2 * y) * z
    return np.array([x * (1 - x) - grazing, grazing - predation - 0.4 * y, predation - d2 * z])


def run(span, state, b1=3.0, d2=0.01, field=rhs, rtol=1e-13, **options):
    return solve_ivp(
        field, (0, span), state, "DOP853", args=(b1, d2), rtol=rtol, atol=1e-15, **options
    )


def central(function, at, step=1e-4):
    """Differences of the fourth order, with a last axis for each entry of `at`."""
    columns = [
        8 * (function(at + h) - function(at - h)) - (function(at + 2 * h) - function(at - 2 * h))
        for h in step * np.diag(at)
    ]
    return np.stack(columns, axis=-1) / (12 * step * np.array(at))


@functools.cache
def _chaotic_orbit():
    return run(3400, [0.8, 0.2, 9], rtol=1e-10, dense_output=True).sol


def chaotic_counts(seed, rows=500):
    """Over ten slow cycles or more, with noise of 5%."""
    rng = np.random.default_rng(seed)
    times, first = np.linspace(0, 1400, rows), rng.uniform(1000, 2000)
    states = _chaotic_orbit()(first + times).T
    noisy = states * np.exp(0.05 * rng.standard_normal(states.shape))
    return pd.DataFrame(noisy, columns=list("xyz")).assign(time=times)
