"""The builders of communities, against closed forms and their equations written as loops."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from problems import decay, flags

import jaxchain as jc
from jaxchain import models


@pytest.mark.slow
def test_four_competitors_have_their_published_exponents():
    """Vano and others, Nonlinearity 19 (2006) 2391-2404."""
    result = jc.lyapunov(jc.load("lotka-volterra"), time=1e6)
    assert_allclose(result.exponents, [0.0203, 0, -0.2748, -1.0289], atol=4e-4)


def test_the_species_that_needs_least_of_one_resource_wins():
    """Tilman's rule. The winner leaves R = K m / (r - m)."""
    model = models.resource_competition([[0.6, 0.3, 0.9]], [[0.1, 0.2, 0.3]], 5)
    result = jc.regimes(model)
    assert result.present.values.tolist() == [False, True, False, True]
    assert_allclose(result.state[[1, 3]], [(5 - 0.1) / 0.2, 0.1], rtol=1e-4)


@pytest.mark.slow
def test_five_species_coexist_in_chaos():
    result = jc.regimes(jc.load("huisman-weissing"))
    assert flags(result.regime) == "chaos" and result.present.all()


def test_niche_webs_are_intervals_at_about_their_connectance():
    webs = models.niche_webs(300, 30, 0.15, seed=1)
    assert webs["links"].mean() == pytest.approx(0.15, abs=0.015)
    assert (abs(np.diff(webs["links"], prepend=0, append=0)).sum(axis=2) <= 2).all()
    diets = webs["links"].sum(axis=2)
    of_prey = (webs["links"] * webs["level"][:, None]).sum(axis=2) / np.maximum(diets, 1)
    assert_allclose(webs["level"], 1 + of_prey)
    assert_allclose(models.niche_webs(2, seed=1)["links"], webs["links"][:2])


def allometric(t, B, links, level, p):
    rates = np.where(links.any(axis=1), 0, B * (1 - B / p["K"]))
    for i in np.flatnonzero(links.any(axis=1)):
        x, prey = p["ax"] / (p["Z"] ** (level[i] - 1)) ** 0.25, np.flatnonzero(links[i])
        rates[i] -= x * B[i]
        below = p["B0"] ** p["h"] * (1 + p["c"] * B[i]) + np.mean(B[prey] ** p["h"])
        for j in prey:
            gain = x * p["y"] * B[i] * B[j] ** p["h"] / len(prey) / below
            rates[i] += gain
            rates[j] -= gain / p["e_animal" if links[j].any() else "e_plant"]
    return rates


def test_allometric_webs_follow_their_equations():
    webs, model = models.niche_webs(2, seed=5), models.allometric_web().replace(c=0.5)
    result = jc.simulate(model, 5, jc.pairs(**webs))
    for found, *web in zip(result.state, webs["links"], webs["level"], strict=True):
        run = scipy.integrate.solve_ivp(
            allometric, (0, 5), model.state["B"], "DOP853", args=(*web, model.params), rtol=1e-11,
            atol=0,
        )  # fmt: skip
        assert_allclose(found, run.y[:, -1], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 5, 120])
def test_dispersal_over_a_directed_network(count):
    rng = np.random.default_rng(count)
    network = rng.uniform(size=(count, count)) * (rng.uniform(size=(count, count)) < 3 / count)
    k, x = rng.uniform(0.5, 2, (2, count))
    local = jc.Model(lambda t, y, p: (-p["k"] * y[0], y[0]), {"x": 1, "y": 0}, {"k": 1})
    model = models.patches(local, network, dispersal=0.7, moving="x", local={"k": k, "x": x})
    A = 0.7 * (network - np.diag(network.sum(axis=0))) - np.diag(k)
    end = scipy.linalg.expm(A) @ x
    assert_allclose(jc.simulate(model, 1).state, [*end, *np.linalg.solve(A, end - x)], rtol=1e-7)


def test_equal_patches_of_a_community_stay_equal():
    community = jc.load("lotka-volterra")
    found = jc.simulate(models.patches(community, 3), 10).state
    assert found.component[5] == "N[1,1]"
    assert_allclose(found, np.tile(jc.simulate(community, 10).state, 3), rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.lotka_volterra(np.ones((2, 3))), "square"),
        (lambda: models.lotka_volterra(np.eye(2), [1, 2, 3]), "for each species"),
        (lambda: models.resource_competition(np.ones((2, 3))), "K has shape"),
        (lambda: models.allometric_web([[0, 1], [1, 0]]), "chain to a producer"),
        (lambda: models.niche_webs(0), "count"),
        (lambda: models.niche_webs(1, connectance=0.7), "between 0 and 0.5"),
        (lambda: models.patches(decay(), 1), "2 patches or more"),
        (lambda: models.patches(decay(), [[0, -1], [1, 0]]), "negative"),
        (lambda: models.patches(decay(), 3, moving=["z"]), "cannot move"),
        (lambda: models.patches(decay(), 3, local={"k": [1, 2]}), r"shape \(3,\)"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
