"""Forced models and models with an angle, and independent answers for them."""

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxchain as jc

SEASONAL = jc.load("seasonal-rosenzweig-macarthur")
RESONATOR = jc.parse("x' = v; v' = cos(w*t) - c*v - x; w = 1.2; c = 0.3; x(0) = 0; v(0) = 0")
BRUSSELATOR = jc.parse(
    "x' = A - (B + 1)*x + x^2*y + f*cos(w*t); y' = B*x - x^2*y\n"
    "A = 0.4; B = 1.2; f = 0.12; w = 1.5; x(0) = 0.3916; y(0) = 2.998"
)
# At these values theta = pi/2 + w t.
JUNCTION = jc.parse(
    "theta' = v; v' = i - c*v - sin(theta) + A*cos(w*t)\n"
    "c = 0.5; i = 0.75; A = 1; w = 1.5; theta(0) = 1.571; v(0) = 1.5"
)
ADLER = jc.parse("theta' = w - a*sin(theta); w = 1.25; a = 1; theta(0) = 0")
PENDULUM = jc.parse(
    "theta' = v; v' = i - c*v - sin(theta); c = 0.3; i = 1.2; theta(0) = 0; v(0) = 3"
)


def response(w, c, t=0.0):
    """The state of RESONATOR's cycle."""
    x = np.exp(1j * w * t) / (1 - w * w + 1j * c * w)
    return np.stack([x.real, (1j * w * x).real], axis=-1)


def return_of(model, state, time):
    """The state after a time, by SciPy."""
    params = dict(model.params)
    field = jax.jit(lambda t, y: jax.numpy.asarray(model.field(t, y, params)))
    return solve_ivp(field, (0, time), state, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
