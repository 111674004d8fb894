"""Two specialists on one resource coexist only at one death rate, on a line of equilibria."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import near

import jaxchain as jc


def web(prey, attack, handling, deaths):
    """Species k + 1 eats `prey[k]`. The last one dies at the rate d."""
    prey, attack, handling = map(np.array, (prey, attack, handling))

    def field(t, y, p):
        eaten = attack * y[prey] * y[1:] / (1 + handling * y[prey])
        growth = jnp.append(
            y[0] * (1 - y[0] / p["K"]), eaten - jnp.array([*deaths, p["d"]]) * y[1:]
        )
        return growth.at[prey].add(-eaten)

    state = {f"s{k}": 0.4 for k in range(len(prey) + 1)}
    return jc.Model(field, state, {"K": 1, "d": 0.2}, positive=True)


def test_the_line_is_a_branch_from_one_consumer_to_the_other():
    model = web([0, 0], [2, 3], [1, 2], [0.25]).replace(K=0.7, s0=1 / 7, s1=0.5, s2=0, d=0.5)
    [invasion] = jc.follow(model, bounds := {"d": (0.1, 0.6)}).points()
    line = jc.follow(invasion, bounds)
    assert [point.params["d"] for point in line] == len(line) * [near(1 / 3, 1e-9)]
    assert [point.kind for point in line.points()] == 2 * ["branch-point"]
    room = 1 - 1 / 7 / 0.7
    ends = sorted(line[end].state[1:].tolist() for end in (0, -1))
    assert ends == [near([0, room * 3 / 7], 1e-9), near([room * 4 / 7, 0], 1e-9)]


def test_a_hopf_point_on_the_line_has_no_coefficient():
    # Alone, the first consumer cycles above K = 9/7 and the second above 11/14.
    model = web([0, 0], [2, 3], [1, 2], [0.25]).replace(K=1, s0=1 / 7, s1=0.5, s2=0, d=0.5)
    [invasion] = jc.follow(model, bounds := {"d": (0.1, 0.6)}).points()
    [hopf] = jc.follow(invasion, bounds).points("hopf")
    assert np.isnan(hopf.coefficients["l1"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prey", "attack", "handling", "deaths", "rival"),
    [
        ([0, 1, 2, 2], [2.2, 3.2, 1.7, 2.7], [2, 1, 2, 4], [0.09, 0.1, 0.24], 2),
        ([0, 1, 0], [1.6, 1, 3.8], [1, 1, 5], [0.16, 0.2], 0),
    ],
)
def test_the_atlas_has_no_false_curve(prey, attack, handling, deaths, rival):
    """The box is around the death rate at which the last species and its rival are even."""
    resource = deaths[rival] / (attack[rival] - handling[rival] * deaths[rival])
    even = attack[-1] * resource / (1 + handling[-1] * resource)
    grid = {"K": np.linspace(0.2, 4, 4), "d": even * np.linspace(0.9, 1.1, 4)}
    model = web(prey, attack, handling, deaths)
    curves = jc.branches(jc.atlas(model, grid, time=200, transient=100))
    for curve in curves:
        assert max(np.ptp([list(point.params.values()) for point in curve], axis=0)) > 1e-3
        assert curve.kind != "hopf" or curve[len(curve) // 2].frequencies[0] > 1e-3

    uneaten = [p for c in curves for p in c if not p.state[1:][np.equal(prey, rival + 1)].any()]
    both = [point for point in uneaten if point.state[[rival + 1, -1]].all()]
    assert both and all(point.params["d"] == near(even, 1e-9) for point in both)
