"""The catalogue against values from a Taylor integrator at machine precision, and from papers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import SET_U, failures_expected, flags

import jaxchain as jc

END_STATES = [
    ("hastings-powell", {}, 100, [0.972542315206, 0.022225370159, 8.379398989251], 1e-6),
    ("upca-bilinear", {}, 20, [7.856065979751, 4.411155872968, 0.013839869652], 1e-6),
    ("upca-general", {}, 20, [7.856065979751, 4.411155872968, 0.013839869652], 1e-6),
    ("upca-holling", {}, 20, [9.423331646596, 4.776342603226, 0.011103004036], 1e-6),
    ("rossler", {}, 20, [-4.047797600336, 7.106440067560, 0.029889576332], 1e-6),
    ("ratio-dependent", {}, 50, [0.652570896585, 0.781523039067, 0.326084781850], 1e-6),
    (
        "ratio-dependent",
        {"m2": 1.5, "x": 0.4, "y": 0.5, "z": 0.3},
        10,
        [0.454938014499, 0.572022465839, 0.273252223206],
        1e-7,
    ),
]


@pytest.mark.parametrize(("name", "changes", "t", "expected", "tolerance"), END_STATES)
def test_end_states(name, changes, t, expected, tolerance):
    result = jc.simulate(jc.load(name).replace(**changes), t)
    assert_allclose(result.state, expected, rtol=0, atol=tolerance)


CYCLES = [
    ("hastings-powell", {"b1": 2.2}, [0.757115817983, 0.125, 12.998185365450], 57.79230282),
    ("leslie-gower", {"a1": 1.7}, [0.8, 0.2488640139, 0.0759260468], 33.41546807),
    ("leslie-gower", {"a1": 1.7924, "c0": 0.038}, [0.8, 0.2876393121, 0.0199544954], 70.81287455),
    (
        "four-level-chain",
        {"p": 1.9, "gamma": 0.56},
        [1, 0.1147427413, 0.4208495127, 0.5621131276],
        29.01451602,
    ),
    (
        "planar-unfolding",
        {"a": 0.75, "b": 1, "c": 0.1, "mu1": -0.75, "mu2": -1.5, "mu3": 2.66},
        [1.717244335724, 1.793448869698],
        10.20730587,
    ),
]


@pytest.mark.parametrize(("name", "changes", "point", "period"), CYCLES)
def test_cycles_close(name, changes, point, period):
    model = jc.load(name)
    model = model.replace(**changes, **dict(zip(model.state, point, strict=True)))
    assert_allclose(jc.simulate(model, period).state, point, rtol=0, atol=1e-6)


def jacobian(model, point):
    def rhs_twice(y):
        return (jnp.array(model.field(0.0, y, model.params)),) * 2

    matrix, rhs = jax.jit(jax.jacfwd(rhs_twice, has_aux=True))(np.array(point, float))
    assert_allclose(rhs, 0, atol=1e-12)
    return np.array(matrix)


@pytest.mark.parametrize("levels", [3, 4, 7])
def test_power_laws_give_the_generalized_jacobian(levels):
    r, phi, gamma, b, p = 0.4, 0.45, 0.7, 0.6, 1.3
    model = jc.load(f"n-level-chain:{levels}").replace(r=r, phi=phi, gamma=gamma, b=b, p=p)
    middle = levels - 2
    expected = np.diag([phi - gamma, *[b * (1 - gamma)] * middle, 1 - p])
    expected += np.diag([-1, *[-b] * middle], 1) + np.diag([gamma] * (levels - 1), -1)
    assert_allclose(
        jacobian(model, np.ones(levels)), r ** np.arange(levels)[:, None] * expected, atol=1e-14
    )


def test_the_four_level_chain_is_one_such_chain():
    specific, general = (
        jc.load(n).replace(gamma=0.57) for n in ("four-level-chain", "n-level-chain")
    )
    assert_allclose(jacobian(specific, np.ones(4)), jacobian(general, np.ones(4)), atol=1e-14)


@pytest.mark.parametrize(
    ("name", "changes", "point", "eigenvalue"),
    [
        ("upca-two-level", {}, [10, 8.5], 0.075 + 0.9188988j),
        ("ratio-dependent-two-level", {"c1": 5}, [6 / 11, 3 / 55], -0.111570248 + 0.192714443j),
    ],
)
def test_foci(name, changes, point, eigenvalue):
    found = np.linalg.eigvals(jacobian(jc.load(name).replace(**changes), point))
    assert_allclose(found[found.imag > 0], eigenvalue, atol=1e-7)


def test_the_general_chain_has_its_coexistence_state():
    y = -np.log(1 - 0.01 * 2 / 0.1) / 2
    assert_allclose(jc.regimes(jc.load("general-chain")).state[1], y, rtol=0.05)


def test_ratio_dependent_collapse():
    members = jc.pairs(m2=2.3, x=[0.72, 0.72, 0], y=[0.28, 0, 0], z=[0.36, 0, 0])
    states = jc.simulate(jc.load("ratio-dependent"), 300, members).state
    assert_allclose(states, [[1, 0, 0], [1, 0, 0], [0, 0, 0]], atol=1e-9)
    assert (states[0] > 0).all()
    for time in (None, 1e4):
        result = jc.regimes(jc.load("ratio-dependent"), members, time=time)
        assert flags(result.regime) == ["steady"] * 3


def test_leslie_gower_blows_up_only_when_it_should():
    start = np.array([0.2, 5, 10])
    members = jc.pairs(c0=[0.06, 0.03, 0.03], x=start, y=start, z=start)
    with failures_expected():
        result = jc.simulate(jc.load("leslie-gower"), 2, members)
    assert flags(result.status) == ["diverged", "ok", "ok"]
    assert_allclose(result.time_reached[0], 1.7758666415, atol=1e-6)


@pytest.mark.slow
def test_the_basin_of_the_bilinear_web():
    centres = (np.arange(50) + 0.5) * 0.8
    with failures_expected():
        result = jc.simulate(jc.load("upca-bilinear"), 200, {"x": centres, "y": centres})
    assert set(np.ravel(flags(result.status))) == {"ok", "diverged"}
    assert_allclose((result.status == 0).mean(), 0.849, atol=0.01)


def leslie_gower(a1, c0, first, third, time=2e5):
    return "leslie-gower", {"a1": a1, "c0": c0}, time, [first, 0, third], [7e-4, 7e-4, 2e-3]


SPECTRA = [
    ("hastings-powell", {}, 2e4, [0.00685, 0, -0.4637], [1e-3, 5e-4, 3e-3]),
    ("hastings-powell", SET_U, 1e4, [0.0230, 0, -1.370], [3e-3, 1e-3, 1e-2]),
    ("hastings-powell", {"b1": 2.42}, 3e4, [0.0051, 0, -0.4447], [1e-3, 5e-4, 3e-3]),
    ("upca-bilinear", {}, 1e4, [0.0510, 0, -5.063], [4e-3, 2e-3, 0.015]),
    ("upca-holling", {}, 1e4, [0.059, 0, -2.863], [8e-3, 2e-3, 0.015]),
    ("rossler", {"x": -9, "y": 0}, 1e5, [0.0714, 0, -5.3943], 3e-3),
    ("ratio-dependent", {"m2": 2.044}, 1e4, [0.036, 0, -0.420], 5e-3),
    # These two are intermittent, and need the time that their reference values had.
    leslie_gower(1.866, 0.03, 0.0091, -0.4768, time=1e6),
    leslie_gower(1.9774, 0.03, 0.0035, -0.4403, time=1e6),
    leslie_gower(1.93, 0.03, 0.0219, -0.4890),
    leslie_gower(2.1, 0.03, 0.0224, -0.4713),
    leslie_gower(2.2, 0.03, 0.0233, -0.4816),
    leslie_gower(3.02, 0.03, 0.0122, -0.4869),
    leslie_gower(3.6, 0.03, 0.0016, -0.5044),
    leslie_gower(1.82, 0.038, 0.0058, -0.6582),
    leslie_gower(1.91742, 0.029101, 0.0211, -0.4770),
    (
        "four-level-chain",
        {"p": 1.8, "gamma": 0.6},
        1e6,
        [0.0038, 0, -0.0062, -0.1274],
        [5e-4] * 3 + [2e-3],
    ),
    (
        "four-level-chain",
        {"p": 1.9, "gamma": 0.615},
        1e6,
        [0.00292, 0, -0.00535, -0.0484],
        [3e-4] * 3 + [1e-3],
    ),
    (
        "four-level-chain",
        {"p": 1.3, "gamma": 0.59},
        1e6,
        [0.0095, 0.0032, 0, -0.269],
        [5e-4] * 3 + [4e-3],
    ),
]


@pytest.mark.parametrize(("name", "changes", "time", "expected", "tolerance"), SPECTRA)
@pytest.mark.slow
def test_chaotic_spectra(name, changes, time, expected, tolerance):
    """Sixteen nearby starts share twice the time that the tolerances call for."""
    model = jc.load(name).replace(**changes)
    first = next(iter(model.state))
    starts = {first: model.state[first] * np.linspace(1, 1.001, 16)}
    result = jc.lyapunov(model, starts, time=time / 8, transient=min(time / 8, 5000))
    found = result.exponents.mean(first)
    assert (abs(found - expected) <= tolerance).all(), found.values


FOUR_LEVELS = [
    (1.8, 0.68, "steady", [-0.005797417] * 2 + [-0.032602583] * 2, 1e-8),
    (1.2, 0.68, "cycle", [0, -0.006671203, -0.043868378, -0.043868378], 2e-4),
    (1.9, 0.56, "cycle", [0, -0.002378192, -0.002378192, -0.215385133], 2e-4),
    (2, 0.615, "torus2", [0, 0, -0.002522, -0.055193], 2e-4),
    (1.3, 0.535, "torus2", [0, 0, -0.006104, -0.453486], [2e-4] * 3 + [1e-3]),
    (1.8, 0.6, "chaos", None, None),
    (1.9, 0.615, "chaos", None, None),
    (1.3, 0.59, "chaos", None, None),
]


@pytest.mark.parametrize("time", [None, 1e5])
@pytest.mark.slow
def test_regimes_of_the_four_level_chain(time):
    p, gamma, names, spectra, tolerances = zip(*FOUR_LEVELS, strict=True)
    result = jc.regimes(jc.load("four-level-chain"), jc.pairs(p=p, gamma=gamma), time=time)
    assert flags(result.regime) == list(names)
    for found, expected, tolerance in zip(result.exponents, spectra, tolerances, strict=True):
        if time and expected:
            assert (abs(found - expected) <= tolerance).all(), found.values


@pytest.mark.slow
def test_shares_of_the_four_level_map():
    grid = {"p": np.linspace(1, 2, 21), "gamma": np.linspace(0.5, 0.7, 21)}
    found = np.array(flags(jc.regimes(jc.load("four-level-chain"), grid).regime))
    shares = [np.mean(found == name) for name in ("steady", "cycle", "torus2", "chaos")]
    assert_allclose(shares, [0.195, 0.478, 0.029, 0.280], atol=0.03)
