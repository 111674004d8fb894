"""Cycles and their branches, saved, reopened and continued."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from loops import BAUTIN, FISH, TURN
from problems import legend, near, only

import jaxchain as jc

pytestmark = pytest.mark.usefixtures("every_figure_renders")
A = {"a": (-1, 1)}


def reopened(result, folder):
    jc.save(result, folder / "result.nc")
    again = jc.open(folder / "result.nc")
    assert type(again) is type(result) and repr(again) == repr(result)
    return again


def test_a_branch_reopens_whole_and_goes_on(tmp_path):
    branch = jc.follow(jc.cycle(FISH), A)
    again = reopened(branch, tmp_path)
    for before, after in zip(branch, again, strict=True):
        assert before.orbit.equals(after.orbit) and repr(before) == repr(after)
    assert only(again.at(a=0.05)).period == near(only(branch.at(a=0.05)).period, 1e-9)
    assert jc.follow(again.points()[0], {**A, "b": (-0.1, 0.5)})[-1].kind == "homoclinic"
    plain = xr.load_dataset(tmp_path / "result.nc")
    assert plain.period.values.tolist() == [point.period for point in branch]
    plain.isel(step=slice(3)).to_netcdf(tmp_path / "cut.nc", engine="h5netcdf")
    with pytest.raises(jc.InputError, match="changed since it was saved"):
        jc.open(tmp_path / "cut.nc")


def test_equilibria_and_cycles_share_a_file(tmp_path):
    points = reopened(jc.equilibria(FISH), tmp_path)
    points.append(jc.cycle(FISH))
    assert [p.multipliers is None for p in reopened(points, tmp_path)] == [True, True, False]
    assert "stable equilibrium" not in legend(jc.plot(points))


def test_cycles_of_format_1_open_and_go_on():
    fold, cycle = jc.open(Path(__file__).parent / "data/format-1-cycles.nc", model=BAUTIN)
    assert cycle.greatest == near([0.2**0.5] * 2, 1e-6) and cycle.period == near(TURN, 1e-9)
    assert cycle.multipliers == near([np.exp(0.24 * TURN), 1], 1e-7)
    assert only(jc.follow(fold, {**A, "b": (0.5, 1.5)}).at(b=1.2)).params["a"] == near(-0.36, 1e-8)
