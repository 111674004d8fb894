import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loops import others
from problems import legend, near

import jaxchain as jc
from jaxchain._bifurcation.periodic.symbols import ReturnMap

pytestmark = pytest.mark.usefixtures("every_figure_renders")

# The model of Letellier and Aziz-Alaoui (2002), by a Taylor integrator with Newton shooting: each
# orbit's word, its greatest y on the section, its period and its unstable multiplier.
FEW = """
1      0.26146654  34.72788 -2.1043   10     0.26607896  69.02153 -3.8906
101    0.26748003 103.96704   6.606   100    0.26821650 104.91745 -3.7507
1011   0.26670749 138.43082  -16.09   10111  0.26704178 173.21053   32.24
10110  0.26726820 172.93584 -28.014   101110 0.26675383 207.49235  63.318
101111 0.26687691 207.90390 -69.621   100101 0.26835350 209.41295 -17.596
"""
MANY = """
1      0.26238732  35.13271 -2.8058   10     0.26660081  69.24767 -7.7138
20     0.26965701  83.51845  9.5848   21     0.27063770  85.71765  -6.842
101    0.26722336 104.35115  21.771   100    0.26819286 106.03940 -10.838
200    0.26851980 110.11547  14.725   201    0.26904230 116.06107 -31.202
211    0.27158533 121.63684  10.498   210    0.27177131 121.43631 -8.2171
1011   0.26698262 139.44528 -61.006   2011   0.26924087 152.19036  84.713
2010   0.26938338 151.96722 -79.884   2120   0.27074696 169.78524 -60.041
2110   0.27109086 155.84984  42.163   2111   0.27118688 156.47101 -40.464
10111  0.26706577 174.58230  171.31   10110  0.26719234 173.61703 -167.83
20110  0.26911619 185.88068  238.34   20111  0.26916817 186.98646 -241.44
20101  0.26946137 187.22617  220.52   20100  0.26951587 188.36546 -152.76
20200  0.26955681 194.29344  194.43   20201  0.26959527 199.25685  -304.8
21201  0.27083351 201.52924  195.02   21200  0.27086224 198.30936 -151.63
21100  0.27092559 190.90507  109.16   21101  0.27096503 190.51342  -126.4
21111  0.27131758 191.70612  103.96   21110  0.27134864 191.25438 -100.06
21120  0.27148327 205.93850  102.77   21121  0.27151031 207.13875 -82.599
21021  0.27187467 206.57888  51.373   21020  0.27189201 205.82156 -55.583
21010  0.27205133 190.96858   26.63   21011  0.27206044 191.10457 -24.741
101110 0.26698956 208.71071   470.4   101111 0.26703581 209.71247 -480.53
100101 0.26830664 211.50673 -80.453   200101 0.26839869 212.68551  86.822
200100 0.26849456 215.56742 -152.49   201200 0.26905727 226.79850 -544.87
201100 0.26906969 221.74975  437.85   201101 0.26909041 220.72038  -675.4
201111 0.26919380 222.24096  673.94   201110 0.26921215 221.48904 -656.72
201010 0.26941509 221.32457  611.15   201011 0.26943331 222.16031 -623.56
202011 0.26961598 235.58784  820.87   202010 0.26962902 235.40555 -772.81
212021 0.27074900 255.42991  415.56   212020 0.27076039 253.37139 -569.17
212010 0.27079388 237.96107  513.39   212011 0.27080415 238.16656 -534.04
211011 0.27100873 225.50844  347.78   211010 0.27102179 224.99226 -338.51
211020 0.27106736 239.73302  386.77   211021 0.27107978 241.37833 -298.64
211121 0.27120055 242.10519  285.61   211120 0.27121204 240.69473 -359.17
211110 0.27125833 226.29241  299.15   211111 0.27126983 226.80192 -301.63
211101 0.27139830 226.04136  267.86   211100 0.27140956 226.33681 -236.22
211200 0.27143631 234.56209   320.7   211201 0.27144403 236.90894  -372.1
210211 0.27178932 243.03263 -81.736   210201 0.27194049 236.00164  174.84
210200 0.27194458 234.82943 -160.94   210100 0.27197846 225.69669  102.05
210101 0.27198362 225.58747 -104.73
"""


@pytest.mark.parametrize(
    ("a1", "table", "critical"),
    [(1.866, FEW, [0.252562, 0.268750]), (1.93, MANY, [0.252583, 0.268353])],
    ids=["10", "71"],
)
@pytest.mark.slow
def test_leslie_gower(a1, table, critical):
    model = jc.load("leslie-gower").replace(a1=a1)
    found = jc.periodic_orbits(model, ("x", 0.8), max_period=6, direction=-1)
    words, *numbers = np.reshape(table.split(), (-1, 4)).T
    y, periods, multipliers = np.array(numbers, float)
    assert found.words == words.tolist() and found.critical_points == near(critical, 1e-5)
    assert [orbit.state[:2] for orbit in found] == near(np.column_stack([0.8 + 0 * y, y]), 1e-7)
    assert [orbit.period for orbit in found] == near(periods, 1e-4)
    assert [others(orbit)[0] for orbit in found] == pytest.approx(multipliers, rel=1e-3)
    assert "critical point" in legend(jc.plot(found, kind="return"))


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
