"""Files, pictures and commands for cycles."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from loops import BAUTIN, FISH, TURN, TWISTED, from_hopf
from problems import legend, near, only

import jaxchain as jc
from jaxchain._cli import main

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
    fold, cycle = jc.open(Path(__file__).parents[1] / "format-1-cycles.nc", model=BAUTIN)
    assert cycle.greatest == near([0.2**0.5] * 2, 1e-6) and cycle.period == near(TURN, 1e-9)
    assert cycle.multipliers == near([np.exp(0.24 * TURN), 1], 1e-7)
    assert only(jc.follow(fold, {**A, "b": (0.5, 1.5)}).at(b=1.2)).params["a"] == near(-0.36, 1e-8)


def test_the_diagram_has_the_least_and_the_greatest():
    branch = from_hopf(BAUTIN, A)
    ax = jc.plot([jc.follow(BAUTIN, A), branch])
    lines = [line for line in ax.lines if len(line.get_xdata()) > 1 and line.get_ydata().any()]
    assert sorted(line.get_linestyle() for line in lines) == ["-", "-", "--", "--"]
    for a, x in (line.get_data() for line in lines):
        assert a == near(x**4 - x**2, 1e-5)
    assert sum(line.get_ydata()[-1] for line in lines) == near(0, 1e-5)
    assert {"cycle: least, greatest", "CF: cycle fold", "H: Hopf"} <= set(legend(ax))


def test_the_other_pictures():
    branch = jc.follow(jc.cycle(TWISTED), {"a": (-0.5, 0.5)})
    a, multiplier = jc.plot(branch, kind="multipliers").lines[0].get_data()
    assert multiplier == near(-np.exp(TURN * np.array(a)), 1e-6)
    assert jc.plot(branch, kind="period").lines[0].get_ydata()[0] == near(TURN, 1e-8)
    assert jc.plot(branch, kind="phase").name == jc.plot(branch[0]).name == "3d"
    x, y = jc.plot(branch[0], components=["x", "y"]).lines[0].get_data()
    assert np.hypot(x, y) == near(np.ones_like(x), 1e-6)
    assert legend(jc.plot(branch[0], kind="series")) == ["x", "y", "z"]
    places = jc.plot(branch[-1], kind="multipliers").lines[-1].get_xdata()
    assert places == near([-1 - np.pi / np.log(10), 1, -np.exp(-TURN)], 1e-6)


def test_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text("from loops import FISH, FRONT, TWISTED")

    def run(line):
        main(line.split())
        return capsys.readouterr().out

    assert "period: 6.283185307" in run("cycle mine.py:TWISTED --guess x=1,z=0.1 --out c.nc")
    assert "period-doubling" in run("follow c.nc --vary a=-0.3:0.2 --out b.nc")
    assert "half its period" in run("follow b.nc --point 0 --vary a=-0.3:0.2")
    assert "cascade over a" in run("cascade b.nc --vary a=-0.3:0.2 --doublings 1 --out k.nc")
    assert "period-doubling" in run("show k.nc --point 0 --plot k.png --kind multipliers")
    run("equilibria mine.py:FRONT --out e.nc")
    assert "0.3535533906" in run("connections e.nc --point 2 --to 0 --vary c=0:1 --plot f.png")
    with warnings.catch_warnings(action="default"):
        text = run("connections e.nc --point 2 --to 0 --vary c=0:0.21 --plot n.png")
    assert "No connections." in text
    assert "2 saddles" in run("manifolds e.nc --plot m.png") and not Path("n.png").exists()
    assert "saddle at x=0, v=0" in run("phase-plane mine.py:FISH --out p.nc")
    assert "Wrote p.png" in run("show p.nc --plot p.png")
    for line, words in [
        ("cycle hastings-powell", "settles on chaos"),
        ("cycle lorenz --point 0", "need a saved result"),
        ("cycle e.nc --point 0", "Hopf point"),
        ("connections lorenz --to 1 --vary rho=1:30", "jaxchain equilibria MODEL"),
        ("phase-plane lorenz", "two components"),
    ]:
        with pytest.raises(SystemExit, match="2"):
            main(line.split())
        assert words in capsys.readouterr().err
