"""Known normal forms, hidden by a nonlinear change of coordinates and a slaved component."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import near, only, values

import jaxchain as jc

BOX = {"m1": (-0.3, 0.3), "m2": (-0.3, 0.3)}


def disguised(form, size, params):
    """In coordinates x with u = Q x + quadratic and cubic terms, Q being a rotation."""
    rng, n = np.random.default_rng(3), size + 1
    turn, bend = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.standard_normal((2, n, n))

    def chart(x):
        return turn @ x + 0.4 * (bend[0] @ x) ** 2 + 0.2 * (bend[1] @ x) ** 3

    def field(t, x, p):
        u = chart(x)
        rhs = jnp.array([*form(u[:size], p), u[0] ** 2 - u[size]])
        return jnp.linalg.solve(jax.jacfwd(chart)(x), rhs)

    return jc.Model(field, {f"x{k}": 0 for k in range(n)}, params)


def spin(x, y, gain, frequency):
    return gain * x - frequency * y, gain * y + frequency * x


def _bautin(u, p):
    square = u @ u
    return spin(
        *u, p["m1"] + p["m2"] * square + p["l2"] * square**2, p["omega"] + p["shift"] * square
    )


BAUTIN = disguised(_bautin, 2, {"m1": -0.1, "m2": 0.2, "l2": -0.7, "omega": 1.3, "shift": 0.5})


@settings(max_examples=10)
@given(st.floats(0.05, 3), st.floats(-3, 3), st.floats(0.1, 10))
@pytest.mark.slow
def test_hopf(cubic, shift, omega):
    """With |q| = 1 the complex coordinate is the radius over sqrt 2."""
    model = BAUTIN.replace(m2=cubic, shift=shift, omega=omega)
    point = only(jc.follow(model, {"m1": BOX["m1"]}).points())
    assert point.coefficients == near({"l1": 2 * cubic, "frequency_shift": 2 * shift}, 1e-8)
    assert "subcritical" in repr(point) and jc.normal_form(point) == point.coefficients


@pytest.mark.slow
def test_generalized_hopf():
    point = only(jc.follow(jc.follow(BAUTIN, {"m1": BOX["m1"]}).points()[0], BOX).points())
    assert (point.kind, values(point, "m1", "m2")) == ("generalized-hopf", near([0, 0], 1e-9))
    assert point.coefficients["l2"] == near(4 * -0.7, 1e-7)


def test_bogdanov_takens():
    def form(u, p):
        return u[1], p["m1"] + p["m2"] * u[0] + 0.8 * u[0] ** 2 - 1.7 * u[0] * u[1]

    model = disguised(form, 2, {"m1": 0, "m2": -0.05})
    hopf = only(jc.follow(model.replace(m1=-1e-4), {"m1": (-1e-3, 1e-4)}).points("hopf"))
    point = only(jc.follow(hopf, {"m1": (-0.1, 0.1), "m2": (-0.06, 0.1)}).points())
    assert (point.kind, values(point, "m1", "m2")) == ("bogdanov-takens", near([0, 0], 1e-9))
    a, b = point.coefficients["a"], point.coefficients["b"]
    assert [abs(a), b * np.sign(a)] == near([0.8, -1.7], 1e-7)


@pytest.mark.slow
def test_the_zero_hopf_invariants():
    f200, f011, f300, f111, g110, g210, g021 = 0.9, -1.4, 0.3, 0.7, 0.5, -0.8, 0.6

    def form(u, p):
        z, square = u[0], (u[1] ** 2 + u[2] ** 2) / 2
        gain = p["m2"] + g110 * z + g210 * z**2 + g021 * square
        along = p["m1"] + f200 * z**2 + f011 * square + f300 * z**3 + f111 * z * square
        return along, *spin(u[1], u[2], gain, 1.1 + 0.4 * z)

    model = disguised(form, 3, {"m1": -1e-4, "m2": -0.1})
    fold = only(jc.follow(model, {"m1": (-2e-4, 1e-4)}).points())
    point = only(jc.follow(fold, BOX).points())
    assert (point.kind, point.frequencies) == ("zero-hopf", near((1.1,), 1e-9))
    # Kuznetsov, Elements of Applied Bifurcation Theory, section 8.5.
    e = g210 + g110 * (g021 / f011 - 1.5 * f300 / f200 + f111 / (2 * f011)) - g021 * f200 / f011
    found = [point.coefficients[name] for name in ("s", "theta", "E")]
    assert found == near([-1, g110 / (2 * f200), e], 1e-7)


@pytest.mark.slow
def test_double_hopf_to_fifth_order():
    p11, p12, p21, p22, s1, s2 = -1.0, 2.0, -0.6, 0.8, 0.9, -1.3

    def form(u, p):
        one, two = (u[0] ** 2 + u[1] ** 2) / 2, (u[2] ** 2 + u[3] ** 2) / 2
        fast = spin(u[0], u[1], p["m1"] + p11 * one + p12 * two + s1 * two**2, 1.7 + 0.3 * two)
        return *fast, *spin(u[2], u[3], p["m2"] + p21 * one + p22 * two + s2 * one**2, 0.73 - one)

    model = disguised(form, 4, {"m1": -0.1, "m2": -0.1})
    point = only(
        jc.follow(jc.follow(model, {"m1": BOX["m1"]}).points()[0], BOX).points("double-hopf")
    )
    expected = {"p11": p11, "p12": p12, "p21": p21, "p22": p22, "sign_p11p22": -1}
    theta, delta, found = p12 / p22, p21 / p11, point.coefficients
    # Only this sum of the fifth-order terms is the same in all coordinates.
    weights = np.array([delta * (delta - 1), theta * (theta - 1)])
    fifth = weights @ [found.pop("Theta"), found.pop("Delta")]
    assert fifth == near(weights @ [s1 / p22**2, s2 / p11**2], 1e-6)
    assert found == near(expected | {"theta": theta, "delta": delta}, 1e-7)


def test_the_degenerate_zero_hopf_point_of_any_chain():
    """An Ivlev chain, against the closed forms for general responses."""
    model = jc.load("general-chain").replace(b1=4, x=0.1, y=0.25, z=0)
    plane = {"d1": (0.2, 1.2), "d2": (0.002, 0.04)}
    hopf = only(jc.follow(model, {"d1": plane["d1"]}).points("hopf"))
    point = only(jc.follow(hopf, plane).points("zero-hopf"))
    x, y, _ = point.state
    d = [x * (1 - x), 1 - 2 * x, -2, 0]
    f = [1.25 * (1 - np.exp(-4 * x)), *(5 * (-4) ** k * np.exp(-4 * x) for k in range(3))]
    g = [0.05 * (1 - np.exp(-2 * y)), *(0.1 * (-2) ** k * np.exp(-2 * y) for k in range(2))]
    s, q = d[0] * f[2] - f[0] * d[2], d[0] * f[3] - f[0] * d[3]
    bend, pace = (f[0] * f[2] + f[1] ** 2) * s - f[0] * f[1] * q, d[0] * f[1]
    expected = {
        "g110": (f[1] * (f[0] * g[0] - d[0] * g[1]) - g[0] * s) / (2 * pace),
        "g021": bend / (16 * pace * f[1]),
        "g210": g[0] ** 2 * (bend + 2 * f[1] * g[1] * s) / (4 * pace**2 * f[1]),
        "f111": (pace * g[2] - g[1] * s) / (4 * pace),
        "f300": -(g[0] ** 2) * g[1] * s / (2 * pace**2),
    }
    form = jc.normal_form(point, r="y", z="z")
    assert {name: form[name] for name in expected} == pytest.approx(expected, rel=1e-8)

    for arguments, message in ({"r": "z"}, "does not oscillate"), ({"z": "w"}, "Unknown component"):
        with pytest.raises(jc.InputError, match=message):
            jc.normal_form(point, **arguments)
    with pytest.raises(jc.InputError, match="needs a bifurcation point"):
        jc.normal_form(jc.equilibrium(model))
