"""Basins whose boundaries are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import CUSP, flags, lotka_volterra, near, predator_and_prey, scalar
from scipy.integrate import solve_ivp
from scipy.stats import binomtest

import jaxchain as jc

SPAN = np.linspace(-1.9, 1.9, 10)


def attractors(result):
    return result.sel(label=slice(0, None))


def rings(gain, **params):
    """The radius obeys r' = r gain(r), and the angle turns at rate 1."""

    def field(t, y, p):
        rate = gain(jnp.sqrt(y @ y), **p)
        return rate * y[0] - y[1], rate * y[1] + y[0]

    return jc.Model(field, {"x": 1, "y": 0}, params)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "label"), [(1e-4, 0), (1e-5, -2)])
def test_orbits_that_drift_to_one_cycle_are_not_cycles_of_their_own(rate, label):
    """At the lower rate the runs end before they meet, so they are undecided."""
    result = jc.basins(rings(lambda r, rate: rate * (1 - r), rate=rate), {"x": [0.5, 0.8, 1.3]})
    assert result.attractor.values.tolist() == [label] * 3


def test_rest_a_cycle_and_escape_with_their_shares():
    model = rings(lambda r: (r - 0.5) * (r - 1) * (r - 1.5))
    result = jc.basins(model, {"x": SPAN / 1.3, "y": SPAN / 1.3})
    radius = np.hypot(result.x, result.y)
    assert (result.attractor == np.select([radius < 0.5, radius < 1.5], [1, 0], -1)).all()
    assert flags(result.regime.sel(label=[-1, 0, 1])) == ["diverged", "cycle", "steady"]
    for label in (-2, -1, 0, 1):
        one, count = result.sel(label=label), int((result.attractor == label).sum())
        assert one.share == count / 100
        interval = binomtest(count, 100).proportion_ci(method="wilson")
        assert [one.share_low.item(), one.share_high.item()] == near(list(interval), 1e-12)


@pytest.mark.slow
def test_two_cycles_a_thousandth_apart():
    model = rings(lambda r: -jnp.tanh(1e6 * (r - 1) * (r - 1.001) * (r - 1.002)) / 100)
    result = jc.basins(model, {"x": [0.9, 1.0009, 1.0011, 1.1, 1.2]})
    assert result.attractor.values.tolist() == [1, 1, 0, 0, 0]


@pytest.mark.slow
def test_a_slow_approach_is_not_many_cycles():
    result = jc.basins(rings(lambda r: 2e-6 * (1 - r)), {"x": np.linspace(0.99, 1.01, 8)})
    assert result.attractor.max() == 0


def test_a_stop_is_an_escape():
    result = jc.basins(scalar(lambda x: x - x**3, 1), {"x": SPAN}, stop="x < -0.5")
    assert (result.attractor == np.where(SPAN < 0, -1, 0)).all()


def test_a_member_that_fails_is_undecided():
    with pytest.warns(jc.JaxchainWarning, match="1 of 3 members failed"):
        result = jc.basins(scalar(lambda x: 1 - jnp.sqrt(x), 1), {"x": [-1, 0.5, 3]})
    assert result.attractor.values.tolist() == [-2, 0, 0]


@pytest.mark.slow
def test_stiff_growth_that_ends_is_no_escape():
    def field(t, y, p):
        return y[0] * (1 - y[0] / 5000), 5 * y[0] * (1 - y[1])

    result = jc.basins(jc.Model(field, {"x": 1, "y": 0}), {"x": np.linspace(0.5, 1, 40)}, time=12)
    assert (result.attractor == 0).all()
    assert result.orbit.sel(label=0)[0].values == pytest.approx([5000, 1], rel=1e-5)


def test_a_saddle_on_a_face_is_not_called_attracting():
    result = jc.basins(predator_and_prey(), {"prey": [0.5, 1.5], "predator": [0, 1e-12, 1]})
    assert result.attractor.values.tolist() == [[1, 0, 0]] * 2
    assert attractors(result).attracting.values.tolist() == [True, False]


def test_a_forced_pair_of_wells():
    model = jc.Model(lambda t, y, p: y - y**3 + 0.1 * jnp.sin(t), {"x": 1})
    result = jc.basins(model, {"x": SPAN[1:]})
    assert (result.attractor == (SPAN[1:] < 0)).all()
    assert attractors(result).period.values == near([2 * np.pi] * 2, 1e-5)


def test_a_conserved_quantity_is_reported():
    with pytest.warns(jc.JaxchainWarning, match="may conserve a quantity"):
        result = jc.basins(lotka_volterra(), {"x": np.linspace(1.1, 3, 60)})
    assert (result.attractor == -2).sum() == 28


@pytest.mark.parametrize("as_table", [False, True])
def test_labels_last_until_a_fold(as_table):
    """The folds of a + 3 x - x^3 are at a = -2 and 2."""
    a, x = np.linspace(-2.75, 3.25, 13), np.array([-3, -1.5, 1.5, 3])
    over = jc.pairs(a=np.repeat(a, 4), x=np.tile(x, 13)) if as_table else {"a": a, "x": x}
    result = jc.basins(CUSP, over)
    assert (result.attractor == (result.end_state[..., 0] < 0)).all()
    assert result.appears.sel(label=0).values.tolist() == [-2.25, -1.75]
    assert result.vanishes.sel(label=1).values.tolist() == [1.75, 2.25]
    assert result.appears.sel(label=1).isnull().all()


def test_a_label_passes_through_an_invasion_and_a_hopf_point():
    """A peak of rounding's size once held a member for ever at K = 1.4375, between two of these."""
    starts = [0.25, 0.75, 1.25, 1.75]
    over = {"K": [0.8, 1.4, 1.5, 2.9, 3.1, 4], "prey": starts, "predator": starts}
    result = jc.basins(predator_and_prey(), over)
    assert (result.attractor == 0).all()
    assert flags(result.regime.sel(label=0)) == ["steady"] * 4 + ["cycle"] * 2


def test_a_label_survives_exact_rest():
    result = jc.basins(scalar(lambda x, k: -k * x, 1, k=1), {"k": [1, 2, 3], "x": [-1, 2]})
    assert (result.attractor == 0).all() and result.time_reached.max() < 1e9


@pytest.mark.slow
def test_a_stiff_solver():
    result = jc.basins(CUSP, {"a": [-1, 0, 1], "x": [-3, -1, 1, 2, 3]}, solver="kvaerno5", time=10)
    assert result.attractor.values.tolist() == [[1, 1, 0, 0, 0]] * 3


def test_a_result_reopens(tmp_path):
    result = jc.basins(CUSP, {"a": [0, 3], "x": SPAN})
    jc.save(result, tmp_path / "basins.nc")
    assert jc.open(tmp_path / "basins.nc").identical(result)


def competition(half_saturations, contents, supply):
    """Species on essential resources (Huisman and Weissing, Nature 402, 1999)."""
    half_saturations, contents, supply = map(np.array, (half_saturations, contents, supply))
    count = len(supply)

    def field(t, y, p, np=jnp):
        species, resources = y[:count], y[count:, None]
        growth = np.min(resources / (half_saturations + resources), axis=0)
        supplied = (supply - y[count:]) / 4 - contents @ (growth * species)
        return np.concatenate([species * (growth - 0.25), supplied])

    species = {f"N{i + 1}": 0.11 + i / 100 for i in range(count)}
    return jc.Model(field, species | {f"R{j + 1}": float(s) for j, s in enumerate(supply)})


@pytest.mark.slow
def test_a_costly_cycle_is_measured_once():
    """Their Fig. 1a."""
    half_saturations = [np.roll([1, 0.75, 0.25], shift) for shift in range(3)]
    contents = [np.roll([0.1, 0.2, 0.15], shift) for shift in range(3)]
    model, starts = competition(half_saturations, contents, [10] * 3), np.linspace(0.1, 20, 12)
    result = jc.basins(model, {"N1": starts, "N2": starts})
    assert (result.attractor == 0).all() and result.steps.sum() < 6e6

    def level(t, y):
        return y[0] - 30

    level.direction, start = 1, [*model.state.values()]
    options = {"method": "LSODA", "events": level, "rtol": 1e-10, "atol": 1e-12}
    times = solve_ivp(lambda t, y: model.field(t, y, {}, np), (0, 1200), start, **options).t_events
    assert result.period.sel(label=0).item() == near(np.diff(times[0])[-1], 1e-4)


@pytest.mark.slow
def test_costly_chaos_gets_the_mean_exponents_of_its_pilots(monkeypatch):
    """Sprott's values for the Lorenz attractor."""
    monkeypatch.setattr("jaxchain._dynamics.basins.sorting._COSTLY", 0)
    result = jc.basins(jc.load("lorenz"), {"x": SPAN, "y": 5 * SPAN + 1})
    assert (result.attractor == 0).all() and flags(result.regime.sel(label=[0])) == ["chaos"]
    assert result.exponents.sel(label=0).values == near([0.9056, 0, -14.5723], 0.03)
