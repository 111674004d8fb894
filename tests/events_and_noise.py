"""Small models with jumps, maps, and models with noise, whose answers are known."""

import jax.numpy as jnp
import numpy as np

import jaxchain as jc

HARVEST = jc.parse(
    "x' = r*x*(1 - x/K); every T: x = (1 - h)*x; r = 0.8; K = 10; h = 0.4; T = 1.5; x(0) = 1"
)
NEURON = jc.parse("v' = (I - v)/tau; when v > 1: v = 0; I = 1.5; tau = 2; v(0) = 0")
# It fires at t + 1 + rho sin(2 pi t) after firing at t.
MODULATED = jc.Model(
    lambda t, y, p: [1.0],
    {"v": 0.3},
    {"rho": 0.25},
    jumps=[
        jc.Jump(lambda t, y, p: [-p["rho"] * jnp.sin(2 * np.pi * t)], when=lambda t, y, p: y[0] - 1)
    ],
)
BALL = jc.parse("x' = v; v' = -1; when x < 0: v = -e*v; e = 0.5; x(0) = 1; v(0) = 0")
# Each half turn is that of a damped oscillator, so volumes shrink at c/2, and not at c.
RELAY = jc.parse("x' = v; v' = -c*v - x + a*sign(v); c = 0.4; a = 0.5; x(0) = 3; v(0) = 0.5")
PEST = jc.parse(
    """x' = x*(1 - x/5) - x*y/(1 + x/2); y' = x*y/(2 + x) - 0.3*y
    every T: x = (1 - h)*x, y = y + q
    T = 6; h = 0.3; q = 1; x(0) = 1; y(0) = 0.5""",
    positive=True,
)

LOGISTIC = jc.parse("x(t+1) = r*x*(1 - x); r = 2.5; x(0) = 0.1234")
HENON = jc.parse("x(t+1) = 1 - a*x^2 + y; y(t+1) = b*x; a = 1.4; b = 0.3; x(0) = 0.1; y(0) = 0")
DELAYED = jc.parse("x(t+1) = r*x*(1 - y) + e; y(t+1) = x; r = 1.8; e = 0; x(0) = 0.4; y(0) = 0.4")
RICKER = jc.parse(
    """N(t+1) = N*exp(r*(1 - N) - a*P); P(t+1) = N*(1 - exp(-a*P))
    r = 1.5; a = 2.5; N(0) = 0.4; P(0) = 0.3"""
)

GROWTH = jc.parse("x' = mu*x + sigma*x*w; wiener w; mu = 0.1; sigma = 0.4; x(0) = 1")
SHAKEN = jc.parse("x' = v; v' = -2*x - v + 0.5*w; wiener w; x(0) = 0; v(0) = 0")
WELL = jc.parse("x' = x - x^3 + sigma*w; wiener w; sigma = 0.7; x(0) = -1")
BRANCHING = jc.parse("x' = 0.2*x + sqrt(x)*w; wiener w; x(0) = 1")
