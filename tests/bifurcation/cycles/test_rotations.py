"""Cycles on which an angle goes round."""

import jax
import numpy as np
import pytest
from problems import near, only
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from seasons import ADLER, PENDULUM, return_of

import jaxchain as jc

slow = pytest.mark.slow


@pytest.mark.parametrize("sign", [1, -1])
def test_adlers_equation_has_its_period_and_its_winding(sign):
    found = jc.cycle(ADLER.replace(w=1.25 * sign))
    assert found.period == near(2 * np.pi / 0.75, 1e-8) and found.winding == {"theta": sign}
    assert found.state_at(2 * found.period) == near(found.state + 4 * np.pi * sign, 1e-7)


@slow
def test_a_rotation_slows_to_a_saddle_node():
    branch = jc.follow(jc.cycle(ADLER), {"w": (0.5, 2)})
    cycles = [point for point in branch if point.kind == "cycle"]
    speeds = [(2 * np.pi / point.period) ** 2 for point in cycles]
    assert speeds == near([point.params["w"] ** 2 - 1 for point in cycles], 1e-8)
    assert branch[0].kind == "homoclinic" and branch[0].params["w"] == near(1, 1e-5)


@slow
def test_the_gradient_of_a_rotations_period():
    slope = jax.grad(lambda w: jc.differentiable.cycle(ADLER, {"w": w}).period)(1.5)
    assert slope == near(-3 * np.pi / 1.25**1.5, 1e-6)


@slow
def test_a_pendulums_rotation_ends_in_a_loop_round_the_cylinder():
    def gap(i):  # Between the saddle's two manifolds, as v(theta), half a turn from it.
        saddle, rates = np.pi - np.arcsin(i), np.sort(np.roots([1, 0.3, -np.sqrt(1 - i * i)]))
        ends = [
            solve_ivp(
                lambda theta, v: (i - np.sin(theta)) / v - 0.3,
                (start + offset, saddle + np.pi),
                [rate * offset],
                "DOP853",
                rtol=1e-12,
                atol=1e-14,
            ).y[0, -1]
            for start, offset, rate in [
                (saddle, 1e-5, rates[1]),
                (saddle + 2 * np.pi, -1e-5, rates[0]),
            ]
        ]
        return ends[0] - ends[1]

    found = jc.cycle(PENDULUM)
    assert found.eigenvalues.real == near([0, -0.3], 1e-8)
    assert return_of(PENDULUM, found.state, found.period) == near(
        found.state + np.array([2 * np.pi, 0]), 1e-8
    )
    loop = only(jc.follow(found, {"i": (0, 1.5)}).points("homoclinic"))
    assert loop.params["i"] == near(brentq(gap, 0.3, 0.5), 1e-7)
    curve = jc.follow(loop, {"i": (0, 0.9), "c": (0.02, 0.5)})
    assert only(curve.at(c=0.03)).params["i"] == near(0.12 / np.pi, 1e-4)  # Melnikov's 4 c / pi.


@slow
def test_angles_in_degrees_and_two_that_turn_together():
    model = jc.parse(
        "pull = 20*sin((a - 2*b)*pi/180); a' = 100 - pull; b' = 45 + pull; a(0) = 0; b(0) = 0"
    )
    found = jc.cycle(model)
    # The pull is 10 / 3, and the field repeats when b gains 180.
    assert found.period == near(360 / (100 - 10 / 3), 1e-8) and found.winding == {"a": 1, "b": 1}
    assert found.eigenvalues.real.min() == near(-np.pi / 3 * (35 / 36) ** 0.5, 1e-7)


@slow
def test_the_atlas_of_a_pendulum_has_the_loop_that_no_hopf_point_leads_to():
    over = {"i": np.linspace(0.1, 1.4, 16), "c": np.linspace(0.1, 0.6, 12)}
    curves = jc.branches(jc.atlas(PENDULUM, over, cycles=True))
    loops = [curve for curve in curves if curve.kind == "homoclinic"]
    assert only(only(loops).at(c=0.1)).params["i"] == near(0.4 / np.pi, 1e-3)


@slow
def test_equilibria_come_once_a_turn_but_fill_a_phase_plane():
    model, rest = PENDULUM.replace(i=0.5), np.pi / 6
    assert [point.state[0] for point in jc.equilibria(model)] == near([rest, np.pi - rest], 1e-9)
    plane = jc.phase_plane(model, {"theta": (-7, 7), "v": (-3, 3)})
    exact = [rest - 2 * np.pi, -np.pi - rest, rest, np.pi - rest, rest + 2 * np.pi]
    assert np.sort(plane.equilibrium_state.values[:, 0]) == near(exact, 1e-9)
