import numpy as np
from problems import CIRCLE, flags, near, oscillator, scalar

import jaxchain as jc


def test_a_stop_ends_a_member_and_says_when():
    decay = scalar(lambda x, k: -k * x, 1, k=1)
    result = jc.simulate(decay, [1, 10], {"k": [0.1, 1, 9]}, stop="x < 1e-3")
    assert flags(result.status) == ["ok", "stopped", "stopped"]
    assert result.time_reached.values == near([10, np.log(1e3), np.log(1e3) / 9], 1e-8)
    assert np.isnan(result.state.values[..., 0]).tolist() == [[0, 0], [0, 1], [1, 1]]


def test_the_first_of_several_stops_and_one_that_is_brief():
    stops = ["y < -0.5", lambda t, y, p: 1 - 1e-5 - y[1]]
    found = jc.peaks(CIRCLE, "x", {"x": [1, 0.9]}, time=9, stop=stops)
    assert found.time_reached.values == near([np.arcsin(1 - 1e-5), np.pi + np.arcsin(5 / 9)], 1e-6)
    assert jc.simulate(CIRCLE, 1, stop="x > 0").time_reached == 0


def test_a_stop_in_the_transient_and_in_a_spectrum():
    found = jc.peaks(CIRCLE, "y", transient=5, time=50, stop="x < 0")
    assert found.n_events == 0 and found.time_reached.item() == near(np.pi / 2, 1e-8)
    result = jc.regimes(oscillator(), {"mu": [1, 4]}, stop="x > 1.5")
    assert flags(result.regime) == ["cycle", "undecided"]
    assert np.isnan(result.exponents.values[1]).all()
