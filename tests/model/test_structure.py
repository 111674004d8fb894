"""What is read from a model's trace and from its pilot run."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx
from units import EXTRAS, transformed, units

import jaxchain as jc
from jaxchain._model.model import field_of
from jaxchain._model.structure import expansion, periodicity, pilot, signs, totals
from jaxchain._util.cache import cached


def parsed(equations, start=1.0, **params):
    names = [line.split("'")[0].strip() for line in equations.split(";") if "'" in line]
    return jc.parse(equations, dict.fromkeys(names, start), params)


def weights(model, free=()):
    field = field_of(model)
    return totals.totals_of(field, field.layout.flat_params(model.params), free)


ENZYME = "E' = (b + c)*C - a*E*S; S' = b*C - a*E*S; C' = a*E*S - (b + c)*C; P' = c*C"


def test_the_totals_of_an_enzyme_are_written_as_a_chemist_would():
    found = jc.structure(parsed(ENZYME, a=1e6, b=1e-4, c=0.1))
    assert found.conserved == [{"E": 1, "C": 1}, {"S": 1, "C": 1, "P": 1}]
    assert "conserved: S + C + P = 3" in str(found)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ("a' = 0.1*b + 0.2*b - a; b' = a - 0.3*b", [[1, 1]]),  # 0.1 + 0.2 is not 0.3 in floats.
        ("a' = b - a; b' = a - b - 1e-30*b^2", []),
        ("a' = b - a; b' = a - 1.000000001*b", []),
        ("a' = b - a; b' = a - b - if(b > 1e9, 1, 0)", []),
        ("a' = 2*b - 2*a^2; b' = a^2 - b", [[0.5, 1]]),
        ("a' = if(t < 1, b, 0); b' = if(t < 1, -b, 0)", [[1, 1]]),
        ("a' = -a; b' = a*b/(b + c); c' = a*c/(c + b)", [[1, 1, 1]]),
        ("a' = 2e6*b - 1e6*a; b' = 1e6*a - 2e6*b - 1e-6*b + c; c' = 1e-6*b - c", [[1, 1, 1]]),
        ("a' = b; b' = -a", []),
        ("a' = 0; b' = a - b", [[1, 0]]),
    ],
)
def test_totals(equations, expected):
    assert weights(parsed(equations)).matrix.tolist() == expected


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_the_totals_of_a_network_are_the_null_space_of_its_stoichiometry(seed):
    rng = np.random.default_rng(seed)
    change = rng.integers(-2, 3, (6, rng.integers(1, 7))) * (rng.random(6) < 0.8)[:, None]
    scaled = change * 10.0 ** rng.integers(-12, 13, (6, 1))
    unit = abs(scaled).max(axis=1) / np.maximum(abs(change).max(axis=1), 1)

    def field(t, y, p):
        return scaled @ (y * jnp.roll(y, 1))[: change.shape[1]]

    found = weights(jc.Model(field, dict.fromkeys("abcdef", 1.0))).matrix
    assert len(found) == 6 - np.linalg.matrix_rank(change)
    assert (abs(found @ scaled) <= 1e-13 * (abs(found) @ unit)[:, None]).all()


def test_a_total_that_depends_on_the_parameters():
    model = parsed("N' = (m - N)*P/Y; P' = (N - m - loss)*P", m=0.3, Y=0.25, loss=0)
    field, found = field_of(model), weights(model, free=[0, 1])
    assert found.matrix.tolist() == [[0.25, 1]] and found.varies
    assert jax.jacfwd(found.at)(jnp.array([0.3, 0.5, 0]))[0, 0] == approx([0, 1, 0])
    assert not len(weights(model, free=[2]))
    members = totals.totals_by_member(field, np.array([[0.3, 0.5, 0], [0.3, 0.5, 0.1], [1, 2, 0]]))
    assert members.sum(axis=1).tolist() == [[0.5, 1], [0, 0], [2, 1]]


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ("x' = x*(1 - x) - x*y/(1 + x); y' = y*(x - 1)", "xy"),
        ("x' = 1 - x; y' = x^2 - y - 0.1", "x"),
        ("x' = y; y' = -x", ""),
        ("x' = y - x; y' = (1 + 0.9*cos(t))*x - y", "xy"),
        ("x' = y - x; y' = (1 + 1.1*cos(t))*x - y", ""),
        ("x' = -y; y' = exp(x)*(1 - y) - y", "y"),
        ("x' = x*(1 - x) - y*(1 - exp(-x)); y' = -y", "xy"),
        ("x' = -x/x; y' = y*log(2/y)", "y"),
    ],
)
def test_signs(equations, expected):
    model = parsed(equations)
    [found] = signs.nonnegative(field_of(model), np.ones((1, 2)), np.zeros((1, 0)))
    assert "".join(np.array([*"xy"])[found]) == expected


def test_signs_follow_each_members_parameters_and_start():
    field = field_of(parsed("x' = s - x; y' = x - y", s=1))
    states, params = np.array([[0, 0], [0, 0], [-1, 0], [0, -1]]), np.array([[1.0], [-1], [1], [0]])
    assert signs.nonnegative(field, states, params).tolist() == [[1, 1], [0, 0], [0, 0], [1, 0]]


@pytest.mark.parametrize(
    ("forcing", "period"),
    [
        ("sin(w*t + 1)", 2 * np.pi / 3),
        ("cos(2*pi*t/12) + sin(2*pi*t/8)", 24),
        ("if(mod(t, w) < 1, 1, 0)", 3),
        ("t/w - floor(t/w)", 3),
        ("cos(c)", 2 * np.pi / 3),
        ("sin(t) + sin(sqrt(2)*t)", np.nan),
        ("exp(-t)*sin(t)", np.nan),
        ("sin(t^2)", np.nan),
        ("floor(t)", np.nan),
        ("sin(x*t)", np.nan),
        ("1", np.nan),
    ],
)
def test_the_period(forcing, period):
    model = parsed(f"x' = {forcing} - x; c' = w", w=3)
    assert periodicity.period_of(model, np.array([[3.0]])) == approx([period], nan_ok=True)


def test_angles():
    pendulum = jc.structure(parsed("a' = v; v' = cos(t) - sin(a) - v"))
    assert pendulum.angles == ["a"] and pendulum.period == approx(2 * np.pi)
    assert periodicity.angles_of(parsed("a' = v; v' = -sin(a) - a")) == {}
    assert periodicity.angles_of(parsed("a' = 2 - sin(2*pi*(a - b)); b' = 1")) == {"a": 1, "b": 1}


RING = jc.parse("x' = x - y - x*(x^2 + y^2); y' = x + y - y*(x^2 + y^2); x(0) = 0.01; y(0) = 0")
MOVED = transformed(RING, shifted=True, extras=EXTRAS, reverse=True)


@settings(max_examples=10)
@given(units(MOVED, RING))
def test_structure_is_the_same_in_any_units(case):
    found = jc.structure(case.model)
    assert [found.scales[name] for name in "xy"] / case.unit == approx([2, 2], rel=0.05)
    constant, copy = sorted(found.conserved, key=len)
    assert constant == {"constant": 1}
    assert copy["x"] / copy["copy"] == approx(-case.model.params["unit_copy"] / case.unit[0])


def test_scales_come_from_the_motion_of_a_stiff_model():
    robertson = "a' = 1e4*b*c - 0.04*a; b' = 0.04*a - 1e4*b*c - 3e7*b^2; c' = 3e7*b^2"
    scales = jc.structure(parsed(robertson, 0).replace(a=1)).scales
    assert scales == approx({"a": 1, "b": 3.65e-5, "c": 1}, rel=0.01)  # Hairer and Wanner's peak.


def test_scales_come_from_brief_doses_too():
    model = parsed("x' = if(mod(t, 24) > 23.9, 5e3, 0) - x", 0)
    assert jc.structure(model).scales["x"] == approx(5e3 * (1 - np.exp(-0.1)), rel=0.02)


@pytest.mark.parametrize("equations", ["x' = x", "x' = x^2"])
def test_an_escape_does_not_set_the_scale(equations):
    assert 0.1 < jc.structure(parsed(equations)).scales["x"] < 100


def test_the_pilot_has_order_three():
    def at(t, y):
        return np.cos(t) * y**2, np.diag(2 * np.cos(t) * y), -np.sin(t) * y**2

    def error(h, y=np.array([1 / (2 - np.sin(1))])):  # noqa: B008
        new, _ = pilot.rosenbrock_step(at, at(1, y), 1, h, y, np.ones(1))
        return abs(new[0] - 1 / (2 - np.sin(1 + h)))

    assert np.log2(error(0.004) / error(0.002)) == approx(4, abs=0.05)


def test_a_field_that_cannot_be_read_has_no_structure():
    def field(t, y, p):
        return jnp.linalg.solve(np.eye(2) + jnp.outer(y, y), -y)

    found = jc.structure(jc.Model(field, {"x": 1, "y": 2}))
    assert (found.conserved, found.nonnegative, found.angles, found.period) == ([], [], [], None)
    assert_allclose([*found.scales.values()], [1, 2], rtol=0.01)


def decay(t, y, p):
    return -y


def test_overrides_are_shown_and_recorded():
    declared = {"scales": {"x": 0.5}, "period": lambda p: 1 / p["f"], "angles": ["y"]}
    model = jc.Model(decay, {"x": 1, "y": 1}, {"f": 2}, **declared).replace(f=4)
    found = jc.structure(model)
    assert (found.scales["x"], found.period, found.angles) == (0.5, 0.25, ["y"])
    assert json.loads(jc.simulate(model, 1).model_scales) == {"x": 0.5}


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"scales": {"z": 1}}, "component.*'z'"),
        ({"scales": {"x": 0}}, r"scales\['x'\]"),
        ({"scales": [1]}, "scales must be a dict"),
        ({"period": -1}, "period"),
        ({"period": lambda p: p["T"]}, "function of the parameters"),
        ({"period": lambda: 1}, "function of the parameters"),
        ({"angles": ["z"]}, "component.*'z'"),
        ({"angles": 3}, "list of components"),
    ],
)
def test_a_bad_override_is_explained(declared, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Model(decay, {"x": 1}, **declared)


def test_the_subcommand(command):
    code, out, _ = command(
        """structure "a' = b - 3*a; b' = 3*a - b; a(0) = 8; b(0) = 2" --set b=4"""
    )
    assert code == 0 and "conserved: a + b = 12" in out and "nonnegative" in out
    code, _, error = command("structure lorenz --set nothing=1")
    assert code == 2 and "nothing" in error


def test_an_angle_is_found_after_the_models_expansion_has_left_the_cache(monkeypatch):
    model = jc.parse("a' = cos(3*t) - sin(2*a); a(0) = 0")
    assert periodicity.period_of(model, np.empty((1, 0))) == pytest.approx([2 * np.pi / 3])
    monkeypatch.setattr(expansion, "graph_of", expansion.graph_of.__wrapped__)
    monkeypatch.setattr(periodicity, "expansion_of", cached(expansion.expansion_of.__wrapped__))
    assert periodicity.angles_of(model) == pytest.approx({"a": np.pi})
