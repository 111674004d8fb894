"""Known normal forms, turned with the cycle and then bent, under forcing and without it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import near, only

import jaxchain as jc

pytestmark = pytest.mark.slow
PERIOD = 2.0
BOX = {"m": (-0.2, 0.2), "n": (-0.2, 0.2)}


def times(a, b):
    """The product of two complex numbers, each as a pair."""
    return jnp.array([a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]])


def conjugate(a):
    return jnp.array([a[0], -a[1]])


def quarter_turn(a):
    return jnp.array([-a[1], a[0]])


def halves(z, wave):
    """The parts of z along a line that makes half a turn in each period, and across it."""
    along = (z + times(conjugate(z), wave)) / 2
    return along, z - along


def disguised(form, turns, is_forced, **params):
    """The model whose plane z makes so many `turns` in a period, with a further component x.

    The change of coordinates has a rotation for its linear part, so it keeps the coefficients.
    """

    def bend(phase, z, x):
        return jnp.array([z[0] + 3 + jnp.cos(phase) / 2, z[1] + 0.4 * z[0] ** 2, x + z[0] * z[1]])

    def rates(phase, y, p):
        first = y[0] - 3 - jnp.cos(phase) / 2
        z = jnp.array([first, y[1] - 0.4 * first**2])
        x, wave = y[2] - z[0] * z[1], jnp.array([jnp.cos(phase), jnp.sin(phase)])
        speed = 2 * jnp.pi / PERIOD * (1 if is_forced else 1 + 0.3 * z @ z)
        dz, dx = form(z, x, wave, p)
        return speed, jax.jvp(
            bend, (phase, z, x), (speed, dz + turns * speed * quarter_turn(z), dx)
        )[1]

    state = {"u": 3.5, "v": 0.0, "w": 0.0}
    if is_forced:
        return jc.Model(lambda t, y, p: rates(2 * jnp.pi * t / PERIOD, y, p)[1], state, params)
    return jc.Model(
        lambda t, y, p: jnp.append(*rates(y[3], y[:3], p)[::-1]), state | {"phase": 0.0}, params
    )


def first_point(model, kind, free="m"):
    found = jc.cycle(model, period=PERIOD)
    return jc.follow(found, {free: BOX[free]}).points(kind)[0]


def at_origin(curve, kind):
    point = only(curve.points(kind))
    assert [point.params["m"], point.params["n"]] == near([0, 0], 1e-7)
    return point


@pytest.fixture(params=[True, False], ids=["forced", "free"])
def is_forced(request):
    return request.param


def test_a_generalized_period_doubling_and_its_folds(is_forced):
    def form(z, x, wave, p):
        along, across = halves(z, wave)
        s = along @ along
        return (p["m"] + p["n"] * s - 0.7 * s * s) * along - across, -1.3 * x

    flip = first_point(disguised(form, 1 / 2, is_forced, m=-0.1, n=-0.15), "period-doubling")
    assert flip.coefficients == near({"c": -0.15}, 1e-7)
    point = at_origin(jc.follow(flip, BOX), "generalized-period-doubling")
    assert point.coefficients == near({"e": -0.7}, 1e-5)
    fold = only(jc.follow(point, BOX, kind="cycle-fold").at(n=0.1))
    assert fold.params["m"] == near(-(0.1**2) / 2.8, 1e-8)


def test_a_chenciner_point(is_forced):
    def form(z, x, wave, p):
        s = z @ z
        return (p["m"] + p["n"] * s + 0.6 * s * s) * z + 0.5 * s * quarter_turn(z), -1.3 * x

    torus = first_point(disguised(form, 0.13, is_forced, m=-0.1, n=0.15), "torus")
    # An eigenfunction of length 1 makes |z|^2 twice |w|^2.
    assert torus.coefficients == near({"angle": 0.26 * np.pi, "l1": 0.3}, 1e-7)
    assert at_origin(jc.follow(torus, BOX), "chenciner").coefficients["l2"] == near(2.4, 1e-5)


@pytest.mark.parametrize("order", [3, 4])
def test_resonances_of_a_torus(order):
    def form(z, x, wave, p):
        resonant = times(times(conjugate(z), conjugate(z)), wave)
        resonant = times(resonant, conjugate(z)) if order == 4 else resonant
        own = (p["m"] - 0.8 * z @ z) * z + (p["n"] + 0.3 * z @ z) * quarter_turn(z)
        return own + 0.5 * resonant, -1.3 * x

    torus = first_point(disguised(form, 1 / order, True, m=-0.1, n=0.1), "torus")
    point = at_origin(jc.follow(torus, BOX), f"resonance-1:{order}")
    exact = {3: {"b": 0.5 * 2**0.5, "l1": -1.6}, 4: {"a": -1.6, "b": 0.6, "l1": -1.6}}
    assert point.coefficients == near(exact[order] | {"angle": 2 * np.pi / order}, 1e-6)


def test_a_1_to_2_resonance_and_its_torus_curve(is_forced):
    def form(z, x, wave, p):  # x1' = x2, x2' = m x1 + n x2 + 0.9 x1^3 - 0.6 x1^2 x2
        along, across = halves(z, wave)
        s = along @ along
        pushed = (p["m"] + 0.9 * s) * quarter_turn(along) + (p["n"] - 0.6 * s) * across
        return pushed - quarter_turn(across), -1.3 * x

    flip = first_point(disguised(form, 1 / 2, is_forced, m=-0.1, n=-0.1), "period-doubling")
    point = at_origin(jc.follow(flip, BOX), "resonance-1:2")
    assert point.coefficients == near({"a": 0.9, "b": -0.6}, 1e-5)
    torus = only(jc.follow(point, BOX, kind="torus").at(m=-0.1))
    assert torus.params["n"] == near(0, 1e-8)
    assert torus.coefficients["angle"] == near(np.pi - PERIOD * 0.1**0.5, 1e-7)


def test_a_1_to_1_resonance_and_its_torus_curve():
    def form(z, x, wave, p):
        pushed = p["m"] + p["n"] * z[1] + z[0] ** 2 - 0.6 * z[0] * z[1]
        return jnp.array([z[1], pushed]), -1.3 * x

    model = disguised(form, 0, True, m=-0.09, n=-0.19).replace(u=3.2, v=0.036)
    curve = jc.follow(first_point(model, "cycle-fold"), BOX)
    point = at_origin(curve, "resonance-1:1")
    sign = np.sign(point.coefficients["a"])  # The eigenfunction's is free.
    assert point.coefficients == near({"a": sign, "b": -0.6 * sign}, 1e-5)
    torus = only(jc.follow(point, BOX, kind="torus").at(m=-0.04))
    assert torus.params["n"] == near(-0.12, 1e-8)


def test_a_fold_flip_and_the_curves_that_meet_there():
    def form(z, x, wave, p):
        along, across = halves(z, wave)
        return (p["n"] + 0.7 * x) * along - across, p["m"] + x * x + 0.4 * along @ along

    model = disguised(form, 1 / 2, True, m=-0.09, n=-0.1).replace(w=-0.3)
    point = at_origin(jc.follow(first_point(model, "cycle-fold"), BOX), "fold-flip")
    assert point.coefficients == near({"a": 1, "b": 0.4, "c": 0.7}, 1e-6)
    flip = only(jc.follow(point, BOX, kind="period-doubling").at(n=0.14))
    assert flip.params["m"] == near(-0.04, 1e-8)


def test_a_cusp_of_cycles():
    def form(z, x, wave, p):
        return -z, p["m"] + p["n"] * x - 0.8 * x**3

    model = disguised(form, 0.13, True, m=0.1, n=0.15).replace(w=0.6)
    fold = first_point(model, "cycle-fold")
    assert fold.coefficients == near({"a": -2.4 * fold.state[2]}, 1e-7)
    assert at_origin(jc.follow(fold, BOX), "cycle-cusp").coefficients == near({"c": -0.8}, 1e-6)
