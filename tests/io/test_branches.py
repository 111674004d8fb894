"""Points and branches, saved, reopened and continued."""

import functools
from pathlib import Path

import pytest
import xarray as xr
from problems import CUSP, near, only, predator_and_prey, scalar, values

import jaxchain as jc

PLANE = {"a": (-3, 3), "b": (-1, 3.5)}


@functools.cache
def s_curve():
    return jc.follow(CUSP, {"a": (-3, 3)})


def facts(item):
    if isinstance(item, jc.Branch):
        return item.kind, item.bounds, item.ends, [*map(facts, item)]
    if isinstance(item, list):
        return [*map(facts, item)]
    arrays = item.state.tolist(), item.eigenvalues.tolist()
    return item.kind, item.type, item.stable, item.params, item.frequencies, arrays


RESULTS = {
    "point": lambda: s_curve().points()[0],
    "points": lambda: jc.equilibria(predator_and_prey()),
    "no points": lambda: s_curve().points("hopf"),
    "branch": lambda: jc.follow(predator_and_prey(), {"K": (0.5, 4)}),
    "branches": lambda: [s_curve(), jc.follow(s_curve().points()[0], PLANE)],
}


@pytest.mark.parametrize("name", RESULTS)
def test_they_come_back_whole(tmp_path, name):
    result = RESULTS[name]()
    jc.save(result, tmp_path / "result.nc")
    again = jc.open(tmp_path / "result.nc")
    assert facts(again) == facts(result) and repr(again) == repr(result)
    assert xr.load_dataset(tmp_path / "result.nc").jaxchain_format == 1


def test_a_reopened_branch_point_knows_which_branch_to_leave(tmp_path):
    jc.save(RESULTS["branch"](), tmp_path / "branch.nc")
    branch = jc.open(tmp_path / "branch.nc", model=predator_and_prey().replace(d=0.1))
    prey_alone = jc.follow(only(branch.points("branch-point")), {"K": (0.5, 4)})
    assert all(point.state == near([point.params["K"], 0], 1e-12) for point in prey_alone)
    assert only(branch.at(K=4 / 3)).state == near([1, 0.5], 1e-12)


def test_another_model_is_refused(tmp_path):
    jc.save(s_curve(), tmp_path / "branch.nc")
    other = scalar(lambda x, a, b: a + b * x - 1.000001 * x**3, -2, a=-2, b=3)
    with pytest.raises(jc.InputError, match="another model"):
        jc.open(tmp_path / "branch.nc", model=other)
    with pytest.raises(jc.InputError, match="different models"):
        jc.save([s_curve()[0], jc.equilibrium(other)], tmp_path / "mixed.nc")


def test_a_namesake_in_the_catalogue_is_not_taken_for_the_model(tmp_path, monkeypatch):
    lorenz, path = jc.load("lorenz"), tmp_path / "point.nc"
    impostor = jc.Model(lambda t, y, p: 1 - y, lorenz.state, lorenz.params, name="lorenz")
    jc.save(jc.equilibrium(impostor), path)
    monkeypatch.setattr(
        "jaxchain._bifurcation.results.source._recorded", {}
    )  # As in a new process.
    with pytest.raises(jc.InputError, match="model=model"):
        jc.follow(jc.open(path), {"rho": (20, 30)})


def test_a_damaged_file(tmp_path):
    jc.save(s_curve(), tmp_path / "branch.nc")
    xr.load_dataset(tmp_path / "branch.nc").drop_vars("kind").to_netcdf(tmp_path / "cut.nc")
    with pytest.raises(jc.InputError, match="changed since it was saved"):
        jc.open(tmp_path / "cut.nc")


def test_a_branch_of_format_1_opens_and_goes_on():
    branch = jc.open(Path(__file__).parent / "data/format-1-branch.nc", model=CUSP)
    assert [point.params["a"] for point in branch.points("fold")] == near([2, -2], 1e-10)
    assert branch.points()[0].coefficients == {"a": near(3, 1e-9)}
    cusp = only(jc.follow(branch.points()[0], PLANE).points("cusp"))
    assert values(cusp, "a", "b") == near([0, 0], 1e-9)
