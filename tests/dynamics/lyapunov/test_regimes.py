import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import (
    FORCED,
    enriched_pair,
    failures_expected,
    flags,
    hopf,
    legend,
    lotka_volterra,
    oscillator,
    predator_and_prey,
    square,
    three_oscillators,
)
from scipy.integrate import odeint

import jaxchain as jc


def regimes(model, over=None, **options):
    return flags(jc.regimes(model, over, **options).regime)


@pytest.mark.parametrize("time", [None, 2000])
def test_each_oscillator_adds_a_dimension(time):
    members = jc.pairs(
        a=[-1, 1, 1, 1, 1, 1],
        b=[-1, -1, 0.8, 0.8, 0.8, 0.8],
        c=[-1, -1, -1, 0.6, -1, 0.6],
        w=[2**0.5] * 4 + [1.5] * 2,
    )
    found = regimes(three_oscillators(), members, time=time)
    # The last two have frequencies in a rational ratio, and one zero exponent to spare.
    assert found[:5] == ["steady", "cycle", "torus2", "torus3", "cycle"]
    assert found[5] in ("torus2", "undecided")


def test_no_threshold_depends_on_the_unit_of_time():
    found = regimes(oscillator(), {"speed": [1e-8, 1e-3, 1e3, 1e8], "mu": [-0.01, 0.01]})
    assert found == [["steady", "cycle"]] * 4


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_nor_on_the_unit_of_the_state(unit):
    lorenz = jc.load("lorenz")
    model = jc.Model(
        lambda t, y, p: p["unit"] * jnp.array(lorenz.field(t, y / p["unit"], p)),
        {name: unit * value for name, value in lorenz.state.items()},
        {**lorenz.params, "unit": unit},
    )
    assert regimes(model, {"rho": [0.5, 10, 28, 160]}) == ["steady", "steady", "chaos", "cycle"]


def test_a_whole_map_against_its_hopf_curve():
    model = predator_and_prey().replace(predator=0.5)
    capacity, death = np.linspace(2, 6, 40), np.linspace(0.3, 0.6, 30)
    expected = np.where(capacity[:, None] > (1 + death) / (1 - death), "cycle", "steady")
    assert regimes(model, {"K": capacity, "d": death}) == expected.tolist()


def test_a_hopf_point_is_not_taken_for_a_torus():
    found = regimes(oscillator(), {"mu": [-1e-3, -1e-6, 0, 1e-6, 1e-3]})
    assert found == ["steady", "undecided", "undecided", "undecided", "cycle"]


def test_a_cycle_around_a_stable_equilibrium():
    def field(t, state, p):
        x, y = state
        r = x**2 + y**2
        gain = -0.1 * (r - 1) * (r - 4)
        return gain * x - y, gain * y + x

    model = jc.Model(field, {"x": 1, "y": 0})
    assert regimes(model, {"x": [0.99, 1.01, 3]}) == ["steady", "cycle", "cycle"]


def test_forced_systems():
    def field(t, state, p):
        x, y = state
        r, w = x**2 + y**2, 2 * jnp.pi
        drive = 3 * jnp.sin(w * t) + p["second"] * jnp.sin(w * 2**0.5 * t)
        return x + w * y - r * x - drive, -w * x + y - r * y

    model = jc.Model(field, {"x": 0, "y": 1}, {"second": 0})
    assert regimes(model, {"second": [0, 1]}) == ["cycle", "torus2"]


def test_forcing_of_one_component():
    def field(t, y, p):
        return p["a"] * jnp.sin(t) + p["b"] * jnp.sin(2**0.5 * t) + 1 - y

    model = jc.Model(field, {"x": 0}, {"a": 0, "b": 0})
    assert regimes(model, jc.pairs(a=[0, 1, 1], b=[0, 0, 1])) == ["steady", "cycle", "torus2"]


def test_a_forced_oscillator_locks_or_beats():
    def field(t, state, p):
        dx, dy = hopf(*state, 1, 1)
        return dx + p["force"] * jnp.cos(p["w"] * t), dy + p["force"] * jnp.sin(p["w"] * t)

    # Locking needs a detuning below about the force.
    model = jc.Model(field, {"x": 1, "y": 0}, {"force": 0.1, "w": 1})
    members = jc.pairs(force=[0, 0.1, 0.1], w=[1.3, 1.05, 1.31])
    assert regimes(model, members) == ["cycle", "cycle", "torus2"]


DRIVEN = {
    "duffing": (lambda x, v, np: x - x**3 - 0.3 * v, 1.2, 1, [0.2, 0.28, 0.29, 0.37, 0.5, 0.65]),
    "pendulum": (lambda x, v, np: -np.sin(x) - v / 2, 2 / 3, 0.2, [0.9, 1.07, 1.15, 1.5]),
}


@pytest.mark.parametrize("name", DRIVEN)
def test_driven_oscillators_against_a_stroboscope(name):
    """Cycles of several periods, and chaos, in which the pendulum's angle wanders without bound."""
    acceleration, w, start, forces = DRIVEN[name]

    def field(t, y, p, np=jnp):
        return y[1], acceleration(*y, np) + p["force"] * np.cos(w * t)

    def by_scipy(force):
        flashes = 2 * np.pi / w * np.arange(200)
        options = {"args": ({"force": force}, math), "rtol": 1e-8, "atol": 1e-8, "mxstep": 5000}
        v = odeint(field, [start, 0], flashes, tfirst=True, **options)[150:, 1]
        return "cycle" if any(abs(v[k:] - v[:-k]).max() < 1e-3 for k in range(1, 9)) else "chaos"

    expected = [by_scipy(force) for force in forces]
    model = jc.Model(field, {"x": start, "v": 0}, {"force": 1})
    assert regimes(model, {"force": forces}) == expected
    assert set(expected) == {"cycle", "chaos"}


def test_relaxation_oscillations_from_a_dozen_periods():
    def field(t, state, p):
        x, v = state
        return v, p["mu"] * (1 - x**2) * v - x

    model = jc.Model(field, {"x": 2, "v": 0}, {"mu": 100})
    assert regimes(model, {"x": np.linspace(1, 2, 8)}, time=2000) == ["cycle"] * 8


@pytest.mark.parametrize("time", [None, 3000])
def test_slow_passages_by_saddles(time):
    members = jc.pairs(N=[5, 15, 1e-12, 15], P=[1, 1e-30, 1e-12, 0])
    found = regimes(enriched_pair(), members, time=time)
    assert found == ["cycle", "cycle", "cycle", "steady"]


@pytest.mark.parametrize("time", [3, 10, 30, 100])
def test_a_short_look_at_a_slow_passage_is_never_called_steady(time):
    starts = {"N": [1e-14, 1e-3, 14.9, 15], "P": [1e-40, 1e-8, 1, 20]}
    found = regimes(enriched_pair(), starts, time=time)
    assert set(np.ravel(found)) <= {"cycle", "undecided"}


def test_conservative_cycles_are_not_tori():
    assert regimes(lotka_volterra(), {"x": [1, 1.1, 3, 50]}) == ["steady"] + ["cycle"] * 3


def test_undamped_springs():
    def field(t, y, p):
        return y[1], -y[0], y[3], -p["k"] * y[2]

    model = jc.Model(field, {"x": 1, "u": 0, "y": 1, "v": 0}, {"k": 2})
    assert regimes(model, {"k": [4, 2]}) == ["cycle", "torus2"]


def test_a_rare_invader_is_waited_for():
    assert regimes(jc.load("hastings-powell").replace(b1=2, z=1e-12)) == "steady"


@pytest.mark.slow
def test_an_unstable_cycle_held_by_symmetry_is_not_chaos():
    def field(t, y, p):
        push = 2 * (y[:2] - y[2:])
        return jnp.concatenate(
            [jnp.array(hopf(*y[:2], 1, 1)) + push, jnp.array(hopf(*y[2:], 1, 1))]
        )

    model = jc.Model(field, {"a": 0.6, "b": 0.8, "c": 0.6, "d": 0.8})
    assert regimes(model, time=500) in ("cycle", "undecided")


def test_steady_states_that_are_not_hyperbolic():
    def epidemic(t, y, p):
        infection, recovery = 2 * y[0] * y[1], y[1]
        return -infection, infection - recovery, recovery

    for positive in (False, True):
        model = jc.Model(epidemic, {"S": 0.99, "I": 0.01, "R": 0}, positive=positive)
        assert regimes(model, {"I": [0.01, 1e-12]}) == ["steady", "steady"]
        final = jc.regimes(model, {"I": [1e-12]}).state[0]
        assert_allclose(np.log(final[0] / 0.99), -2 * final[2], rtol=1e-4)
        assert final[2] > 0.5
    assert regimes(square().replace(a=-1)) == "steady"


def test_slow_drift_is_not_rest():
    model = jc.Model(lambda t, y, p: (y[1] - y[0], 1e-9 * y[1]), {"x": 0, "y": 1})
    assert regimes(model, time=1000) == "undecided"


SPIRAL = jc.Model(
    lambda t, y, p: (p["a"] * y[0] - y[1], y[0] + p["a"] * y[1]), {"x": 1, "y": 0}, {"a": 0.02}
)


def test_divergence():
    with pytest.warns(jc.JaxchainWarning, match="1 of 3 members failed: 1 diverged"):
        result = jc.regimes(SPIRAL, {"a": [-0.1, 0, 0.1]})
    assert flags(result.regime) == ["steady", "cycle", "diverged"]
    assert np.isnan(result.exponents[2]).all() and not result.converged[2]
    with failures_expected():
        assert regimes(square(), {"a": [-1, 1]}, time=10)[1] == "diverged"


def test_growth_that_has_not_yet_diverged_is_not_chaos_or_a_cycle():
    assert regimes(SPIRAL, time=800) == "undecided"
    drifting = jc.Model(lambda t, y, p: (1 + 1 / y[0], -y[1]), {"x": 1, "y": 1})
    assert regimes(drifting, time=100) == "undecided"


def test_a_failed_member_is_undecided():
    model = jc.Model(lambda t, y, p: jnp.sqrt(p["a"]) - y, {"x": 0}, {"a": 1})
    with failures_expected():
        result = jc.regimes(model, {"a": [-1, 1]})
    assert flags(result.regime) == ["undecided", "steady"]
    assert flags(result.status) == ["not_finite", "ok"]


def test_too_short_a_run_is_undecided():
    assert regimes(jc.load("lorenz"), time=1, transient=10) == "undecided"


@pytest.mark.parametrize("time", [1e-20, 1e-14, 1e-6, 1e-2])
def test_a_glance_is_never_called_steady(time):
    assert regimes(jc.load("lorenz"), time=time) == "undecided"
    assert regimes(FORCED, time=time) == "undecided"


def test_a_start_beside_a_weakly_unstable_focus_is_not_steady():
    def field(t, state, p):
        return hopf(*(state - 1), 1e-3, 10)

    assert regimes(jc.Model(field, {"x": 1 + 1e-7, "y": 1}), time=2000, transient=2e4) == "cycle"


def test_settled_members_stop_early():
    result = jc.regimes(oscillator(), {"mu": [-1, 1]}, time=1e4, transient=100)
    assert result.time_reached[0] <= 100 and result.time_reached[1] == 10_100
    assert_allclose(result.exponents[0], -1, atol=1e-12)


def test_float32():
    found = regimes(jc.load("hastings-powell"), {"b1": [2, 2.2, 3]}, dtype="float32")
    assert found == ["steady", "cycle", "chaos"]


def test_patience_goes_to_the_undecided_alone():
    """At mu = 1e-4 the spiral needs some 1e5 to reach its cycle."""
    over, spans = {"mu": [1e-4, 1.0]}, {"time": 200, "transient": 50}
    hasty = jc.regimes(oscillator(), over, **spans)
    patient = jc.regimes(oscillator(), over, patience=4096, **spans)
    assert flags(hasty.regime) == ["undecided", "cycle"] and hasty.patience == 1
    assert flags(patient.regime) == ["cycle", "cycle"]
    assert 1e4 < patient.time_measured[0] <= 200 * 4096 * (1 + 1e-12)
    assert (patient.exponents[1] == hasty.exponents[1]).all()
    assert_allclose(patient.exponents[0], [0, -2e-4], atol=1e-5)
    assert regimes(oscillator(), over, patience=1) == ["undecided", "cycle"]
    assert regimes(oscillator(), over, patience=4096) == ["cycle", "cycle"]
    assert jc.lyapunov(oscillator(), over, patience=4096, **spans).converged.all()


@pytest.mark.parametrize("patience", [0.5, 0, -1, np.nan, np.inf, 1e9, "long"])
def test_bad_patience(patience):
    with pytest.raises(jc.InputError, match="patience"):
        jc.regimes(oscillator(), patience=patience)


def test_each_chaotic_part_adds_a_positive_exponent():
    lorenz = jc.load("lorenz")

    def field(t, y, p):
        one, other = ({**lorenz.params, "rho": p[name]} for name in ("rho1", "rho2"))
        return *lorenz.field(t, y[:3], one), *lorenz.field(t, y[3:], other)

    model = jc.Model(field, dict(zip("xyzuvw", range(1, 7), strict=True)), {"rho1": 1, "rho2": 1})
    result = jc.regimes(model, {"rho1": [10, 28], "rho2": [10, 160, 35]})
    assert result.n_positive.values.tolist() == [[0, 0, 1], [1, 1, 2]]
    ax = jc.plot(result)
    assert legend(ax) == ["steady state", "cycle", "chaos", "chaos, 2 or more\npositive exponents"]
    cells = ax.collections[0].to_rgba(ax.collections[0].get_array())
    assert tuple(cells[1, 1]) == ax.get_legend().legend_handles[3].get_facecolor()


@pytest.mark.slow
def test_a_tightly_wound_torus_is_still_a_surface():
    """Two of three oscillators lock at 37:41, so the samples look as if they filled a solid."""

    def field(t, y, p):
        angles = jnp.arctan2(y[1::2], y[::2])
        pull = 2e-4 * jnp.sin(41 * angles[1] - 37 * angles[2])
        rates = 2**0.5, 1.0, 41 / 37 + pull
        return [part for k in range(3) for part in hopf(y[2 * k], y[2 * k + 1], 1, rates[k])]

    model = jc.Model(field, dict.fromkeys("abcdef", 0.7))
    result = jc.regimes(model, time=2e4)
    assert_allclose(result.exponents[:3], [0, 0, -37 * 2e-4], atol=1e-5)
    assert flags(result.regime) == "torus2"
