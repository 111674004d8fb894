"""Cycles of models with conserved totals, counters and rare species."""

import jax
import numpy as np
import pytest
from loops import from_hopf, kinds, nearest, reasons
from problems import lotka_volterra, near, only
from scipy.integrate import solve_ivp

import jaxchain as jc

SIRS = jc.parse(
    "S' = w*R - beta*S*I^2; I' = beta*S*I^2 - I; R' = I - w*R\n"
    "beta = 130; w = 0.1; S(0) = 0.095; I(0) = 0.082; R(0) = 0.823"
)
HOPF = 10.9**2 / 0.9
"""The value of beta N^2 at its Hopf point: (1 + (1 + 1/w)(1 - w))^2 / (1 - w)."""

ENRICHED = jc.parse(
    "x' = x*(1 - x/K) - x*y/(1 + x); y' = y*(x/(1 + x) - 0.5); K = 30; x(0) = 1; y(0) = 1"
)


def test_a_cycle_keeps_its_total():
    """The period and the peak are those of SciPy's DOP853 at a tolerance of 1e-11."""
    found = jc.cycle(SIRS)
    assert [found.period, found.greatest[1]] == pytest.approx([6.9058362237, 0.11479571662], 1e-8)
    assert found.stable and found.type == "node" and found.multipliers[:2] == near([1, 1], 1e-9)
    assert found.orbit.state.sum("component").values == near(1, 1e-8)
    # In the plane of the total, Liouville's formula gives the one other multiplier.
    s, i, _ = found.state_at(np.arange(400) / 400 * found.period).T
    assert found.eigenvalues[2] == near(np.mean(260 * s * i - 130 * i**2 - 1.1), 1e-7)


def test_a_total_as_the_free_parameter():
    branch = from_hopf(SIRS, {"R": (0.8, 0.9)})
    assert reasons(branch) == ["hopf", "bound"] and not kinds(branch)
    assert branch[0].state.sum() == near(np.sqrt(HOPF / 130), 1e-5)
    assert all(p.stable and p.state.sum() == near(0.177 + p.params["R"], 1e-9) for p in branch)
    assert only(branch.at(R=0.823)).period == near(6.9058362237, 1e-7)


@pytest.mark.slow
def test_a_branch_with_a_total_is_that_of_the_reduced_model():
    reduced = jc.parse(
        "S' = 0.1*(1 - S - I) - beta*S*I^2; I' = beta*S*I^2 - I; beta = 130\n"
        "S(0) = 0.095; I(0) = 0.082"
    )
    bounds = {"beta": (100, 140)}
    whole, loop = from_hopf(SIRS, bounds), from_hopf(reduced, bounds)[-1]
    assert reasons(whole) == ["hopf", "homoclinic"]
    assert whole[-1].params["beta"] == near(loop.params["beta"], 1e-6)
    assert whole[-1].coefficients["saddle_index"] == near(loop.coefficients["saddle_index"], 1e-7)
    saddle = nearest(SIRS.replace(beta=118), *whole[-1].state)
    found = jc.connections(saddle, {"beta": (112, 125)})[0]
    assert found.params["beta"] == near(loop.params["beta"], 1e-6)
    states = jc.manifolds(saddle).state
    assert len(states) == 4 and np.nanmax(abs(states.sum("component", skipna=False) - 1)) < 1e-8


@pytest.mark.slow
def test_kholodenkos_cascade_has_three_totals():
    """Kholodenko (2000). The values are those of SciPy's DOP853, and of brentq on an eigenvalue."""
    model = jc.parse(
        "v1 = 2.5*a/((1 + c2/Ki)*(10 + a)) - 0.25*a1/(8 + a1)\n"
        "v2 = 0.025*a1*b/(15 + b) - 0.75*b1/(15 + b1)\n"
        "v3 = 0.025*a1*b1/(15 + b1) - 0.75*b2/(15 + b2)\n"
        "v4 = 0.025*b2*c/(15 + c) - 0.5*c1/(15 + c1)\n"
        "v5 = 0.025*b2*c1/(15 + c1) - 0.5*c2/(15 + c2)\n"
        "a' = -v1; a1' = v1; b' = -v2; b1' = v2 - v3; b2' = v3; c' = -v4; c1' = v4 - v5; c2' = v5\n"
        "Ki = 9; a(0) = 90; a1(0) = 10; b(0) = 280; b1(0) = 10; b2(0) = 10\n"
        "c(0) = 280; c1(0) = 10; c2(0) = 10"
    )
    found = jc.cycle(model)
    assert [found.period, found.greatest[-1]] == pytest.approx([1299.7702813, 296.62011063], 1e-8)
    assert found.stable and (abs(found.multipliers - 1) < 1e-8).sum() == 4
    branch = from_hopf(model, {"Ki": (9, 30)})
    assert branch[0].params["Ki"] == near(23.627577, 1e-2) and not kinds(branch)
    assert branch[-1].period == near(1299.7702813, 1e-5)


@pytest.mark.slow
def test_gradients_of_an_equilibrium_in_its_total():
    """Here A + B / Y is conserved, and B = k A."""
    model = jc.parse("A' = B - k*A; B' = (k*A - B)*Y; k = 3; Y = 2; A(0) = 8; B(0) = 2")

    def found(values):
        point = jc.differentiable.equilibrium(model, values)
        return jax.numpy.array([point.state[0], point.leading.real])

    def exact(values):
        total = values["A"] + 2 / values["Y"]
        return jax.numpy.array([total / (1 + 3 / values["Y"]), -3 - values["Y"]])

    values = {"A": 5.0, "Y": 4.0}
    slopes, wanted = jax.jacfwd(found)(values), jax.jacfwd(exact)(values)
    assert all(np.allclose(slopes[name], wanted[name], atol=1e-10) for name in values)
    assert np.allclose(found(values), exact(values), atol=1e-10)


@pytest.mark.slow
def test_gradients_of_a_cycle_in_its_total():
    def period(start):
        return jc.differentiable.cycle(SIRS, {"R": start}).period

    below, above = (jc.cycle(SIRS.replace(R=0.82 + step)).period for step in (-1e-5, 1e-5))
    assert float(jax.jacfwd(period)(0.82)) == pytest.approx((above - below) / 2e-5, rel=1e-5)


def test_the_plane_of_a_total():
    plane = jc.phase_plane(SIRS, {"S": (0, 1.1), "I": (-0.01, 0.2)})
    s, i = np.meshgrid(plane.across, plane.up)
    assert plane.slope[..., 0].values == near(0.1 * (1 - s - i) - 130 * s * i**2, 1e-12)
    assert len(plane.equilibrium_state) == 3


def test_counters_add_up_along_a_cycle():
    model = jc.parse(
        "x' = x - y - x*(x^2 + y^2); y' = x + y - y*(x^2 + y^2)\n"
        "total' = x^2; up' = if(x > 0, 1, 0)\n"
        "x(0) = 2; y(0) = 0; total(0) = 5; up(0) = 0"
    )
    found = jc.cycle(model)
    assert found.period == near(2 * np.pi, 1e-9) and found.stable
    assert found.multipliers == near([1, 1, 1, np.exp(-4 * np.pi)], 1e-9)
    assert found.state_at(6 * np.pi)[2:] == near([5 + 3 * np.pi, 3 * np.pi], 1e-6)


@pytest.mark.parametrize("capacity", [30, 100, 600])
def test_deep_dips_without_positive(capacity):
    """The prey falls to 1e-19, to 1e-73, and below the least float."""

    def in_logarithms(t, logs):
        x, y = np.exp(logs)
        return 1 - x / capacity - y / (1 + x), x / (1 + x) - 0.5

    def least_prey(t, logs):
        return in_logarithms(t, logs)[0]

    def most_predators(t, logs):
        return logs[0]

    least_prey.direction, most_predators.direction = 1, -1
    found = jc.cycle(ENRICHED.replace(K=capacity))
    with np.errstate(all="ignore"):
        run = solve_ivp(
            in_logarithms,
            (0, 13 * capacity),
            [0, 0],
            "DOP853",
            events=[most_predators, least_prey],
            rtol=1e-12,
            atol=1e-12,
        )
    assert found.stable and found.period == pytest.approx(np.diff(run.t_events[0])[-1], rel=1e-8)
    assert found.least[0] == pytest.approx(
        np.exp(run.y_events[1][run.t_events[1] > 8 * capacity, 0].min()), rel=1e-5, abs=1e-300
    )


def test_a_small_species_has_not_died_out():
    model = jc.parse(
        "x' = 1 - 4*x + x^2*y; y' = 3*x - x^2*y; b' = 1/(1 + s^8) - b\n"
        "s = 0.5; x(0) = 1; y(0) = 1; b(0) = 1",
        positive=True,
    )
    branch = jc.follow(jc.cycle(model), {"s": (0.1, 1000)})
    assert reasons(branch) == ["bound", "bound"] and not kinds(branch)
    assert branch[-1].least[2] == pytest.approx(1e-24, rel=1e-6, abs=0)


def test_a_family_of_closed_orbits_is_no_cycle():
    with pytest.raises(jc.InputError, match="not isolated"):
        jc.cycle(lotka_volterra(), period=7.26)
