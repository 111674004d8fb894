import numpy as np
import pytest
from loops import FISH, FRONT, nearest, reasons
from problems import legend, near, only, predator_and_prey

import jaxchain as jc
from jaxchain._bifurcation.connections.saddle import saddle_quantities

pytestmark = pytest.mark.usefixtures("every_figure_renders")


def test_a_homoclinic_orbit_and_its_curve():
    loop = only(jc.connections(nearest(FISH, 0, 0), {"a": (-0.1, 0.13)}))
    assert loop.kind == "homoclinic" and loop.params["a"] == near(0, 1e-9)
    x, v = loop.orbit.state.values.T
    assert v**2 == near(x**2 - 2 * x**3 / 3, 1e-5) and loop.target.tolist() == [0, 0]
    curve = jc.follow(loop, {"a": (-1, 1), "b": (-0.5, 2)})
    assert [p.params["a"] - p.params["b"] ** 2 for p in curve] == near([0] * len(curve), 1e-8)
    assert reasons(curve) == 2 * ["bound"] and only(curve.at(b=0.5)).params["a"] == near(0.25, 1e-8)
    with pytest.raises(jc.InputError, match="known from t = 0"):
        loop.state_at(-1)


def test_a_heteroclinic_orbit_and_its_curve():
    front = only(jc.connections(nearest(FRONT, 1, 0), {"c": (0, 1)}, nearest(FRONT, 0, 0)))
    speed = np.sqrt(2) / 4
    assert front.kind == "heteroclinic" and front.params["c"] == near(speed, 1e-9)
    u, v = front.orbit.state.values.T
    assert v == near(-u * (1 - u) / np.sqrt(2), 1e-6)
    assert front.coefficients["saddle_quantity"] == near(-speed, 1e-9)
    curve = jc.follow(front, {"a": (0.1, 0.9), "c": (-1, 1)})
    a, c = np.transpose([[p.params["a"], p.params["c"]] for p in curve])
    assert c == near((1 - 2 * a) / np.sqrt(2), 1e-8) and [a[0], a[-1]] == [0.1, 0.9]
    assert "heteroclinic" in legend(jc.plot(curve))


def test_a_curve_ends_where_its_saddle_does():
    front = only(jc.connections(nearest(FRONT, 1, 0), {"c": (0, 1)}, nearest(FRONT, 0, 0)))
    curve = jc.follow(front, {"a": (-0.5, 0.3), "c": (-1, 1)})
    assert curve.ends[0].reason == "non-hyperbolic" and 0 < curve[0].params["a"] < 0.01


@pytest.mark.parametrize(
    ("eigenvalues", "quantity", "shilnikov"),
    [
        ([2, -1 + 3j, -1 - 3j], 1, 1),
        ([0.5, -1 + 3j, -1 - 3j], -0.5, 0),
        ([1 + 3j, 1 - 3j, -2], -1, 1),
        ([2, -0.5, -1 + 3j, -1 - 3j], 1.5, 0),
    ],
)
def test_shilnikovs_condition(eigenvalues, quantity, shilnikov):
    found = saddle_quantities(np.array(eigenvalues, complex))
    assert (found["saddle_quantity"], found["shilnikov"]) == (quantity, shilnikov)


def test_where_there_is_none():
    with pytest.warns(jc.JaxchainWarning, match="No connection was found"):
        assert jc.connections(nearest(FISH, 0, 0), {"a": (0.05, 0.15)}) == []
    saddle, focus, bounds = nearest(FRONT, 1, 0), nearest(FRONT, 0.25, 0), {"c": (0.1, 1)}
    for arguments, words in [
        ((focus, bounds), "Give saddles"),
        ((saddle, bounds, focus), "would persist"),
        ((saddle, {**bounds, "a": (0, 1)}), "1 free parameter"),
        ((FRONT, bounds), "not a Model"),
        ((saddle, bounds, nearest(FRONT.replace(a=0.3), 0, 0)), "same parameters"),
    ]:
        with pytest.raises(jc.InputError, match=words):
            jc.connections(*arguments)


def test_manifolds_of_one_and_two_dimensions():
    """The unstable one is a spiral on the bowl z = (x^2 + y^2) / 3; the stable one is the axis."""

    def field(t, s, p):
        x, y, z = s
        return x - 3 * y, y + 3 * x, x**2 + y**2 - z

    found = jc.manifolds(jc.equilibria(jc.Model(field, {"x": 1, "y": 1, "z": 1})), orbits=8)
    assert found.stable.values.tolist() == 8 * [False] + 2 * [True]
    x, y, z = found.state[:8].values.T
    assert np.nanmax(abs(z - (x**2 + y**2) / 3)) < 1e-6 and np.nanmax(z) > 5
    axis = found.state[8:].values
    assert np.nanmax(abs(axis[..., :2])) == 0 and (found.times[8:] <= 0).all()
    assert np.nanmin(axis[..., 2]) < -1 < 1 < np.nanmax(axis[..., 2])
    assert legend(jc.plot(found)) == ["unstable manifold", "stable manifold", "saddle"]
    with pytest.raises(jc.InputError, match="It was given: focus"):
        jc.manifolds(nearest(FRONT, 0.25, 0))


def test_the_phase_plane_draws_its_nullclines():
    model = predator_and_prey().replace(K=4, d=0.5)
    plane = jc.phase_plane(model)
    assert plane.equilibrium_state.values == near(np.array([[0, 0], [4, 0], [1, 1.5]]), 1e-9)
    ax = jc.plot(plane)
    prey, predator = (c.get_paths()[0].vertices.T for c in ax.collections if hasattr(c, "levels"))
    assert prey[1] == near((1 + prey[0]) * (1 - prey[0] / 4), 1e-3)
    assert predator[0] == near(np.ones_like(predator[0]), 1e-3)
    assert {"saddle", "unstable focus", "unstable manifold", "orbit"} <= set(legend(ax))


def test_an_orbit_that_lingers_is_drawn_along_its_way():
    model = jc.Model(lambda t, y, p: (-(y[0] ** 3), -2 * y[1] ** 2), {"x": 1, "y": 1})
    x, y = jc.phase_plane(model, {"x": (0, 1), "y": (0, 1)}, time=1e9).path.values.T
    assert y == near(x**2, 1e-7) and x[-1] < 1e-4 and abs(np.diff(x)).max() < 0.002


def test_a_pole_is_no_nullcline():
    model = jc.Model(lambda t, y, p: ((y[0] - 1) / (y[0] + 1), 0.3 - y[1]), {"x": 2, "y": 1})
    ax = jc.plot(jc.phase_plane(model, {"x": (-2, 3), "y": (-1, 1)}))
    x = next(c for c in ax.collections if hasattr(c, "levels")).get_paths()[0].vertices[:, 0]
    assert x == near(np.ones_like(x), 1e-3)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        (None, "two components"),
        ({"x": (0, 1), "q": (0, 1)}, "Unknown"),
        ({"x": 1, "y": 1}, "range"),
    ],
)
def test_bad_planes(bounds, words):
    with pytest.raises(jc.InputError, match=words):
        jc.phase_plane(jc.load("lorenz"), bounds)
