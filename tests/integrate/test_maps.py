"""Maps in the ensemble verbs."""

import numpy as np
import pytest
from events_and_noise import DELAYED, HENON, LOGISTIC, RICKER
from problems import flags, near

import jaxchain as jc


def test_an_orbit_is_that_of_a_plain_loop(engine):
    orbit = [(0.1, 0)]
    for _ in range(20):
        x, y = orbit[-1]
        orbit.append((1 - 1.4 * x**2 + y, 0.3 * x))
    assert jc.simulate(HENON, np.arange(21), engine=engine).state.values == near(
        np.array(orbit), 1e-11
    )


def test_exponents():
    found = jc.lyapunov(LOGISTIC, {"r": [4, 3.2, 2]}, time=1e5).exponents.values.ravel()
    assert found[:2] == near([np.log(2), np.log(0.16) / 2], 1e-3)
    assert found[2] == -np.inf  # The fixed point is superstable.
    found = jc.lyapunov(HENON, time=1e7).exponents.values
    assert found == near([0.4192, -1.62317], 1e-3) and found.sum() == near(np.log(0.3), 1e-9)


def test_regimes():
    with pytest.warns(jc.JaxchainWarning, match="diverged"):
        found = jc.regimes(LOGISTIC, {"r": [2.9, 3.2, 3.5, 3.835, 3.9, 4.5]})
    assert flags(found.regime) == ["steady", "cycle", "cycle", "cycle", "chaos", "diverged"]
    assert list(found.period[1:4]) == [2, 4, 3]
    assert flags(jc.regimes(DELAYED, {"r": [1.9, 2.1]}).regime) == ["steady", "torus2"]


def test_an_orbit_diagram_and_averages():
    model, given = LOGISTIC.replace(r=3.2), {"time": 100, "transient": 1000}
    pair = (4.2 + np.array([-1, 1]) * np.sqrt(0.2 * 4.2)) / 6.4
    assert np.sort(jc.strobe(model, keep=2, **given).state.values.ravel()) == near(pair, 1e-12)
    found = jc.averages(model, **given)
    assert [found[n].item() for n in ("least", "greatest", "average")] == near(
        [*pair, pair.mean()], 1e-12
    )


@pytest.mark.slow
def test_basins():
    # The unstable fixed points are at 0 and, for a 2-cycle, beyond sqrt(2.5).
    model = jc.parse("x(t+1) = 1.5*x - x^3; x(0) = 1")
    found = jc.basins(model, {"x": [-1, -0.1, 0.1, 1, 1.6]})
    first, second, third, fourth, escaped = found.attractor.values
    assert first == second != third == fourth and min(first, third) >= 0 > escaped


@pytest.mark.slow
def test_the_basin_of_an_invariant_circle_near_a_resonance():
    found = jc.basins(RICKER.replace(a=3.5), {"N": [0.2, 1], "P": [0, 0.1, 0.5]})
    reached = found.regime.sel(label=found.attractor)
    assert flags(reached) == [["steady", "torus2", "torus2"]] * 2


def test_extinction_is_at_the_first_iterate_below_the_threshold():
    model = RICKER.replace(a=0.5)
    first = int((jc.simulate(model, np.arange(30)).state.sel(component="P") < 1e-3).argmax("time"))
    assert jc.simulate(model, 30, extinct=1e-3).extinction_time.values[1] == first > 0


def test_an_orbit_that_rounding_has_ended_is_warned_of():
    with pytest.warns(jc.JaxchainWarning, match="[Rr]ounding"):
        jc.simulate(jc.parse("x(t+1) = 2*min(x, 1 - x); x(0) = 0.1234"), 200)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.simulate(HENON, 2.5), "must be whole"),
        (lambda: jc.simulate(HENON, 2, solver="tsit5"), "needs no solver"),
        (lambda: jc.section(HENON, ("x", 0), time=9), "is a map.*strobe"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
