import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import legend, near

import jaxchain as jc
from jaxchain._bifurcation.periodic.symbols import ReturnMap

pytestmark = pytest.mark.usefixtures("every_figure_renders")


@pytest.mark.slow
def test_lorenz_has_every_necklace_once(tmp_path):
    """The periods are Viswanath's (2003). The two fixed points are not there."""
    found = jc.periodic_orbits(jc.load("lorenz"), ("z", 27), 6, crossings=30_000)
    assert list(found.counts.values()) == [0, 1, 2, 3, 6, 9]
    assert [orbit.period for orbit in found[:3]] == near(
        [1.5586522107, 2.3059072639, 2.3059072639], 1e-8
    )
    assert found.entropy == near(np.log(2), 0.01)
    for orbit in found:
        assert orbit.crossings[:, 2] == near([27] * len(orbit.word), 1e-8)
    jc.save(found, tmp_path / "orbits.nc")
    again = jc.open(tmp_path / "orbits.nc")
    assert repr(again) == repr(found) and (again[5].crossings == found[5].crossings).all()
    assert legend(jc.plot(again))[0] == "2 crossings"


def test_a_map_that_is_no_function_has_orbits_but_no_words():
    with pytest.warns(jc.JaxchainWarning, match="not a function of z"):
        found = jc.periodic_orbits(jc.load("lorenz"), ("z", 27), 3, of="z", crossings=10_000)
    assert len(found) == 3 and found.words is found.entropy is found[0].word is None


@pytest.mark.slow
def test_few_crossings_still_show_nearly_every_short_orbit():
    def periods(x, **options):
        model = jc.load("hastings-powell").replace(x=x)
        return {round(o.period, 3) for o in jc.periodic_orbits(model, ("z", 9), 2, **options)}

    every, some = periods(0.8), [periods(x, crossings=3000) for x in (0.7, 0.75, 0.8, 0.85)]
    assert len(every) == 5 and all(found <= every for found in some)
    assert sum(map(len, some)) >= 16


def sampled(function, low, high):
    x = np.random.default_rng(0).uniform(low, high, 50_000)
    return ReturnMap(x, function(x))


@settings(max_examples=10)
@given(st.floats(1.1, 2))
def test_a_tent_map_has_the_entropy_of_its_slope(slope):
    tent = sampled(lambda x: 1 - slope * abs(x), 1 - slope, 1)
    assert tent.critical_points() == near([0], 1e-3)
    assert tent.entropy(tent.critical_points()) == near(np.log(slope), 3e-3)


@pytest.mark.parametrize(
    ("function", "low", "critical", "growth"),
    [
        (lambda x: 4 * x**3 - 3 * x, -1, [-0.5, 0.5], 3),
        (lambda x: 1 - 1.76 * x**2, -0.76, [0], (1 + 5**0.5) / 2),
        (lambda x: 1.7 * x % 1, 0, [1 / 1.7], 1.7),
    ],
)
def test_maps_that_turn_or_jump(function, low, critical, growth):
    line = sampled(function, low, 1)
    assert line.critical_points() == near(critical, 1e-4)
    assert line.entropy(line.critical_points()) == near(np.log(growth), 3e-3)


def test_the_map_seeds_each_of_its_own_orbits():
    line = sampled(lambda x: 1 - 2 * x**2, -1, 1)
    necklaces = {min(w[k:] + w[:k] for k in range(7)) for w in itertools.product("01", repeat=7)}
    assert len(line.chains(7)) in range(len(necklaces) - 2, len(necklaces) + 1)  # But fixed points.


@pytest.mark.parametrize(
    ("changes", "arguments", "words"),
    [
        ({"c": 2.5}, {}, "settles on a cycle"),
        ({"a": -0.1}, {}, "steady state"),
        ({}, {"surface": ("x", 50)}, "stays between"),
        ({}, {"surface": "x"}, "a name and a level"),
        ({}, {"surface": lambda t, y, p: y[0] - t}, "depends on the time"),
        ({}, {"direction": 0}, "1 .rising. or -1"),
        ({}, {"max_period": 0}, "at least 1"),
        ({}, {"of": "w"}, "Unknown component"),
    ],
)
def test_where_there_are_none_to_find(changes, arguments, words):
    with pytest.raises(jc.InputError, match=words):
        jc.periodic_orbits(
            jc.load("rossler").replace(**changes), **{"surface": ("y", 0), **arguments}
        )
