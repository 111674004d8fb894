"""Orbits, and the verbs built on them, are the same in any units, on offsets, in any order, and
beside a constant, a conserved copy and a counter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from loops import BAUTIN, FISH, TURN, kinds, reasons
from problems import near, only
from units import EXTRAS, transformed, units

import jaxchain as jc

ROSSLER = jc.load("rossler")
BRUSSELATOR = jc.parse(
    "x' = A - (B + 1)*x + x^2*y; y' = B*x - x^2*y; A = 1; B = 3; x(0) = 0; y(0) = 0"
)
"""It starts from zeros. Its equilibrium (A, B / A) has a Hopf point at B = 1 + A^2."""


def in_any_units(model, examples, **changes):
    disguised = transformed(model, shifted=True, extras=tuple(EXTRAS), reverse=True)
    strategy = units(disguised, model.replace(**changes))
    # Shrinking a failure would take many minutes.
    return lambda test: settings(max_examples=examples, phases=[Phase.generate])(
        given(strategy)(test)
    )


def saddle_of(case):
    return min(jc.equilibria(case.model), key=lambda point: abs(case.original(point.state)).sum())


@in_any_units(BAUTIN, 8, a=0.5, x=0.1)
def test_a_cycle(case):
    found, square = jc.cycle(case.model), (1 + np.sqrt(3)) / 2
    assert found.stable and found.period / case.time == near(TURN, 1e-8)
    assert case.original(found.greatest) == near([np.sqrt(square)] * 2, 1e-6)
    assert found.eigenvalues * case.time == near([0, 0, 0, 0, 2 * square - 4 * square**2], 1e-6)


@in_any_units(BAUTIN, 4)
def test_a_branch_from_an_equilibrium_at_zero(case):
    bounds = {"a": (-1, 0.5)}
    branch = jc.follow(jc.cycle(only(jc.follow(case.model, bounds).points())), bounds)
    assert kinds(branch) == ["cycle-fold"] and reasons(branch) == ["hopf", "bound"]
    assert branch.points()[0].params["a"] == near(-0.25, 1e-8) and branch[-1].stable


@in_any_units(FISH, 4, a=0)
def test_manifolds_and_the_phase_plane(case):
    found = jc.manifolds(saddle_of(case))
    x, v = case.original(found.state.values).T
    assert len(found.stable) == 4 and np.nanmax(x[:, ~found.stable.values]) == near(1.5, 1e-3)
    assert np.nanmax(abs(v**2 - x**2 + 2 * x**3 / 3)[abs(x) < 1.6]) < 1e-5
    plane = jc.phase_plane(case.model)
    places = plane.equilibrium_state.sel(component=case.names).values / case.unit - case.offset
    assert places[places[:, 0].argsort()] == near(np.array([[0, 0], [1, 0]]), 1e-8)


@pytest.mark.slow
@in_any_units(FISH, 3)
def test_a_connection_and_its_curve(case):
    loop = only(jc.connections(saddle_of(case), {"a": (-0.1, 0.13)}))
    assert loop.params["a"] == near(0, 1e-8) and case.original(loop.greatest)[0] == near(1.5, 1e-6)
    assert loop.coefficients["saddle_index"] == near(1, 1e-7)
    curve = jc.follow(loop, {"a": (-1, 1), "b": (-0.2, 0.3)})
    assert [p.params["a"] - p.params["b"] ** 2 for p in curve] == near([0] * len(curve), 1e-7)
    assert reasons(curve) == ["bound", "bound"]


@pytest.mark.slow
@in_any_units(ROSSLER, 2)
def test_a_cascade_and_the_cycles_within_chaos(case):
    surface = "y", case.unit[1] * case.offset[1]
    found = jc.periodic_orbits(case.model, surface, 4, direction=-1, of="x", crossings=20_000)
    assert list(found.counts.values()) == [1, 1, 2, 1] and 0.4 < found.entropy < 0.6
    assert found[0].period / case.time == near(5.881088456, 1e-7)
    doublings = jc.cascade(case.model.replace(c=2.5), {"c": (2, 6)}, doublings=2).doublings
    assert [point.params["c"] for point in doublings] == near([2.8324, 3.8374], 1e-4)


@pytest.mark.slow
@in_any_units(BRUSSELATOR, 4)
def test_locate_and_the_gradient_of_an_equilibrium(case):
    hopf = only(jc.locate(case.model, "hopf", {"B": (1, 4)}, starts=8))
    assert hopf.params["B"] == near(2, 1e-8)

    def measured(b):
        found = jc.differentiable.equilibrium(case.model, {"B": b})
        return jnp.append(found.state, found.leading.real * case.time)

    slopes = jax.jacfwd(measured)(2.5)
    assert [*case.original(slopes[:-1]) + case.offset, slopes[-1]] == near([0, 1, 0.5], 1e-7)


@pytest.mark.slow
@in_any_units(BAUTIN, 3, a=0.5, x=0.1)
def test_the_gradient_of_a_cycle(case):
    """The exponent is -(1 + 4 a) - sqrt(1 + 4 a)."""

    def exponent(a):
        return jnp.log(jc.differentiable.cycle(case.model, {"a": a}).leading.real) / TURN

    value, slope = jax.jvp(exponent, (-0.16,), (1.0,))
    assert [float(value), float(slope)] == near([-0.96, -4 - 2 / 0.6], 1e-4)


@pytest.mark.slow
@in_any_units(BRUSSELATOR, 3)
def test_fit_and_steer(case):
    times, place = np.linspace(0, 15, 31), list(case.model.state).index("x")
    series = case.unit[0] * (jc.simulate(BRUSSELATOR, times).state[:, 0].values + case.offset[0])
    data, model = {"time": times * case.time, "x": series}, case.model.replace(B=2)
    assert jc.fit(model, data, {"B": (1, 5)}, starts=4).params["B"] == near(3, 1e-5)

    def miss(values):
        return (jc.flow(model, times[4] * case.time, values)[place] - series[4]) ** 2

    assert jc.steer(model, miss, {"B": (1, 5)}, starts=2).params["B"] == near(3, 1e-5)


@pytest.mark.slow
def test_a_start_that_is_nearly_zero_gives_no_scale():
    hopf = only(jc.locate(BRUSSELATOR.replace(x=1e-11), "hopf", {"B": (1, 4)}, starts=8))
    assert hopf.params["B"] == near(2, 1e-8)
