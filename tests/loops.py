"""Models whose cycles and connections are known in closed form."""

import jax.numpy as jnp
import numpy as np
from problems import hopf

import jaxchain as jc

TURN = 2 * np.pi


def _twisted(t, state, p):
    x, y, z = state
    r = jnp.hypot(x, y)
    cos, sin, out = x / r, y / r, r - 1
    growth, decay = p["a"] - p["b"] ** 2, -p["k"]
    mean, half = (growth + decay) / 2 - 4 * (out**2 + z**2), (growth - decay) / 2
    outward = -z / 2 + mean * out + half * (cos * out + sin * z)
    return outward * cos - y, outward * sin + x, out / 2 + mean * z + half * (sin * out - cos * z)


TWISTED = jc.Model(_twisted, {"x": 1.1, "y": 0, "z": 0}, {"a": -0.1, "b": 0, "k": 1})
"""The unit circle, on a Moebius band. With g = a - b^2, its multipliers are -exp(2 pi g) and
-exp(-2 pi k), and a doubled cycle runs at a distance of sqrt(g) / 2."""


def _bautin(t, state, p):
    x, y = state
    square = x**2 + y**2
    return hopf(x, y, p["a"] + (p["b"] + 1) * square - square**2, 1)


BAUTIN = jc.Model(_bautin, {"x": 0, "y": 0}, {"a": -0.5, "b": 1})
"""r' = r (a + b r^2 - r^4), whose cycles fold at a = -b^2 / 4."""


def two_modes(mixed):
    """The first cycle has a torus point at b = a / 2, and the second at a = b / 4."""
    mix = np.linalg.qr(np.random.default_rng(2).standard_normal((4, 4)))[0] if mixed else np.eye(4)

    def field(t, state, p):
        x, y, u, v = mix.T @ state
        first = hopf(x, y, p["a"] - (u**2 + v**2) / 4, 1)
        return mix @ jnp.array([*first, *hopf(u, v, p["b"] - (x**2 + y**2) / 2, 0.3)])

    return jc.Model(field, dict(zip("xyuv", mix[:, 0], strict=True)), {"a": 1, "b": 0.2})


def _fish(t, state, p):
    x, v = state
    energy = v**2 / 2 - x**2 / 2 + x**3 / 3
    return v, x - x**2 - v * (energy + p["a"] - p["b"] ** 2)


FISH = jc.Model(_fish, {"x": 1.2, "v": 0}, {"a": 0.1, "b": 0})
"""Its cycle has the energy b^2 - a. Where that is 0, it is the loop x = 1.5 / cosh(t / 2)^2."""

FRONT = jc.Model(
    lambda t, y, p: (y[1], -p["c"] * y[1] - y[0] * (1 - y[0]) * (y[0] - p["a"])),
    {"u": 1, "v": 0},
    {"a": 0.25, "c": 0.2},
)
"""Nagumo's front, which joins u = 1 to u = 0 at the speed c = (1 - 2 a) / sqrt(2)."""


def from_hopf(model, bounds):
    return jc.follow(jc.cycle(jc.follow(model, bounds).points("hopf")[0]), bounds)


def nearest(model, *state):
    return min(jc.equilibria(model), key=lambda point: abs(point.state - state).sum())


def others(point):
    """Its multipliers, but for the one along the flow."""
    return np.delete(point.multipliers, abs(point.multipliers - 1).argmin())


def kinds(branch):
    return [point.kind for point in branch.points()]


def reasons(branch):
    return [end.reason for end in branch.ends]
