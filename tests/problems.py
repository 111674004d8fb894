"""Small models whose behaviour is known in closed form, and helpers that the tests share."""

import contextlib
import functools
import subprocess
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxchain as jc

# The Hastings-Powell chain with uniform phase and chaotic amplitude.
SET_U = {"r": 2.474, "a1": 2.7, "b1": 2, "a2": 2.913, "b2": 2.303, "d2": 0.6}
SET_U |= {"x": 0.7, "y": 0.5, "z": 0.3}


def flags(variable):
    """The names of a `status` or `regime` variable's values."""
    return np.array(variable.flag_meanings.split())[variable.values].tolist()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def near(expected, tolerance):
    return pytest.approx(expected, rel=0, abs=tolerance)


def only(items):
    [item] = items
    return item


def values(point, *names):
    return [point.params[name] for name in names]


@contextlib.contextmanager
def failures_expected():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* members failed", jc.JaxchainWarning)
        yield


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, timeout=300, **options
    )


def hopf(x, y, growth, frequency):
    """A circle of radius sqrt(growth) attracts at the rate 2 growth, if growth is positive."""
    gain = growth - x**2 - y**2
    return gain * x - frequency * y, gain * y + frequency * x


def scalar(rhs, x, positive=False, **params):
    return jc.Model(lambda t, y, p: [rhs(y[0], **p)], {"x": x}, params, positive=positive)


CIRCLE = jc.Model(lambda t, y, p: (-p["w"] * y[1], p["w"] * y[0]), {"x": 1, "y": 0}, {"w": 1})
CUSP = scalar(lambda x, a, b: a + b * x - x**3, -2, a=-2, b=3)
FADING = jc.parse("x' = a*exp(-b*t) - x; x(0) = 1; a = 0.5; b = 0.5")
FORCED = jc.Model(lambda t, y, p: [p["a"] * jnp.sin(t) - y[0]], {"x": 1}, {"a": 1})


def predator_and_prey():
    """The predator invades at K = d / (1 - d), and cycles start at K = (1 + d) / (1 - d)."""

    def field(t, state, p):
        prey, predator = state
        eaten = prey * predator / (1 + prey)
        return prey * (1 - prey / p["K"]) - eaten, eaten - p["d"] * predator

    return jc.Model(field, {"prey": 1, "predator": 1}, {"K": 2, "d": 0.5}, positive=True)


def decay():
    return jc.Model(lambda t, y, p: -p["k"] * y, {"x": 0.5, "y": 0.5}, {"k": 1})


def square():
    return jc.Model(lambda t, y, p: p["a"] * y**2, {"y": 1}, {"a": 1})


def oscillator():
    def field(t, y, p):
        return tuple(p["speed"] * rhs for rhs in hopf(*y, p["mu"], 1))

    return jc.Model(field, {"x": 0.3, "y": 0.1}, {"mu": 1, "speed": 1})


def three_oscillators():
    """Each with positive growth adds a frequency. The mixing hides which component is whose."""
    mix = np.linalg.qr(np.random.default_rng(1).standard_normal((6, 6)))[0]

    def field(t, state, p):
        u = mix.T @ state
        pairs = hopf(*u[:2], p["a"], 1), hopf(*u[2:4], p["b"], p["w"]), hopf(*u[4:], p["c"], 5**0.5)
        return mix @ jnp.array(pairs).ravel()

    start = dict(zip("uvwxyz".upper(), mix @ np.full(6, 0.5), strict=True))
    return jc.Model(field, start, {"a": 1, "b": 0.8, "c": 0.6, "w": 2**0.5})


def lotka_volterra():
    def field(t, state, p):
        x, y = state
        return x * (1 - y), y * (x - 1)

    return jc.Model(field, {"x": 50, "y": 1}, positive=True)


def robertson(positive=False):
    def field(t, y, p):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return -slow, slow - fast, fast

    return jc.Model(field, {"a": 1, "b": 0, "c": 0}, positive=positive)


def enriched_pair(positive=True):
    """Rosenzweig-MacArthur, on a cycle that lingers by two saddles."""

    def field(t, state, p):
        prey, predator = state
        eaten = prey * predator / (prey + 1)
        return 0.8 * prey * (1 - prey / 15) - 2.5 * eaten, 1.25 * eaten - 0.4 * predator

    return jc.Model(field, {"N": 5, "P": 1}, positive=positive)


@functools.cache
def lorenz_84():
    """Extended with a fourth variable, which gives it every codimension-2 point."""

    def field(t, state, p):
        x, y, z, u = state
        return (
            0.25 * (p["F"] - x) - y**2 - z**2 - 0.987 * u**2,
            x * y - x * z - y + p["G"],
            x * y + x * z - z,
            (0.987 * x - 1.04) * u + p["T"],
        )

    start = {"X": 2.9787, "Y": -0.03868, "Z": 0.05823, "U": -0.02105}
    return jc.Model(field, start, {"F": 3, "T": 0.04, "G": 0.25}, name="lorenz-84")


def lorenz96(size):
    def field(t, y, p):
        x = y["x"]
        return {"x": (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["F"]}

    return jc.Model(field, {"x": 8 + np.random.default_rng(0).normal(size=size)}, {"F": 8})


def random_community(size):
    A = -np.random.default_rng(0).uniform(0, 3 / size, (size, size))
    np.fill_diagonal(A, -1)
    return jc.models.lotka_volterra(A)


def diffusion(size):
    """u' = D u_xx + u + sin(pi x), whose solution stays a multiple of that sine."""
    source = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))

    def field(t, y, p):
        return {"u": p["D"] * (size + 1) ** 2 * jnp.diff(jnp.pad(y["u"], 1), 2) + y["u"] + source}

    return jc.Model(field, {"u": np.zeros(size)}, {"D": 1})
