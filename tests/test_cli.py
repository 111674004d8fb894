import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import flags, python

import jaxchain as jc
from jaxchain._ensemble.sweep import Sweep


def test_help_loads_nothing_heavy():
    for arguments in (["--help"], ["regimes", "--help"]):
        done = python("-X", "importtime", "-m", "jaxchain", *arguments)
        loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
        assert "Usage: jaxchain" in done.stdout and "click" in loaded
        assert not loaded & {"jax", "numpy", "matplotlib", "xarray"}


def test_models(command):
    _, listing, _ = command("models")
    assert all(f"\n{name}\n" in f"\n{listing}" for name in jc.models.CATALOGUE)
    assert all(text in listing for text in ("x' = sigma (y - x)", "rho=28", "Ecology 72"))


def test_a_regime_map(command):
    code, out, err = command(
        "regimes hastings-powell --vary b1=2,2.2,3 --vary d2=0.01:0.0101:2 --set d1=0.4 "
        "--out map.nc --plot map.png"
    )
    assert code == 0 and "100%" in err and "left" in err
    assert "6 members" in out and "2 steady (33.3%)" in out and "fused" in out
    assert flags(jc.open("map.nc").regime[:, 0]) == ["steady", "cycle", "chaos"]
    with open("map.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"


def test_a_users_file_with_log_spacing_and_a_fraction(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jaxchain\nm = jaxchain.Model(lambda t, y, p: -p['k'] * y, {'x': 1}, {'k': 1})"
    )
    command("simulate mine.py:m --time 0:2:3 --vary k=0.01:1:3:log --set x=8/3 --out a.nc")
    exact = 8 / 3 * np.exp(-np.outer([0.01, 0.1, 1], [0, 1, 2]))
    assert_allclose(jc.open("a.nc").state[..., 0], exact, rtol=1e-8)
    assert "exponents: -2 +-" in command("lyapunov mine.py --set k=2 -n 1")[1]


def test_one_end_time_draws_the_way_there(command):
    code, out, _ = command("simulate hastings-powell -t 100 --plot a.svg --kind phase --out a.nc")
    assert code == 0 and "x at t = 100: 0.972542" in out
    assert jc.open("a.nc").state.dims == ("component",) and os.path.getsize("a.svg") > 10_000


@pytest.mark.filterwarnings("default::jaxchain.JaxchainWarning")
def test_failed_members_give_one_plain_warning(command):
    code, out, err = command("simulate leslie-gower -t 5 --vary c0=0.03,0.06 --no-progress")
    assert code == 0 and "1 diverged" in out
    assert err.startswith("Warning: 1 of 2 members failed") and err.count("\n") == 1
    _, _, err = command("simulate leslie-gower -t 5 --set c0=0.06 --plot a.png --no-progress")
    assert err.count("Warning") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("lorentz", "Did you mean 'lorenz'"),
        ("lorenz --vary roh=1:2:3", "Did you mean 'rho'"),
        ("lorenz --set roh=1", "Did you mean 'rho'"),
        ("lorenz --set rho=nan", "rho is NaN"),
        ("lorenz --set rho=2,5", "not a number"),
        ("lorenz --set rho", "name=value"),
        ("lorenz --vary rho=", "not a number"),
        ("lorenz --vary rho=1:2", "lo:hi:n"),
        ("lorenz --vary rho=1:2:0", "at least 1"),
        ("lorenz --vary rho=1:2:0.1", "whole number"),
        ("lorenz --vary rho=2:2:9", "is empty"),
        ("lorenz --vary rho=0:2:9:log", "must be positive"),
        ("lorenz --vary rho=1:2:1e13", "too large for memory"),
        ("lorenz --vary rho=1:2:1e6 --vary beta=1:2:1e5", "GB of memory"),
        ("lorenz --vary rho=1:2:1e6 --vary beta=1:2:1e6", "the limit is"),
        ("lorenz --vary rho=1,2 --vary rho=3,4", "twice"),
        ("lorenz --vary rho=1,2 --set rho=3", "both --vary and --set"),
        ("lorenz --time -1", "time must be positive"),
        ("lorenz --time soon", "not a valid float"),
        ("lorenz --out absent/map.nc", "no folder"),
        ("lorenz --out map.doc", "End the name in .nc"),
        ("lorenz --out folder.nc", "not a file"),
        (f"lorenz --out {'long' * 99}.nc", "Cannot write"),
        ("lorenz --plot absent/map.png", "no folder"),
        ("lorenz --plot map.doc", ".png"),
        ("lorenz --plot map.png --kind phase", "many output times"),
        ("lorenz --plot map.png --vary x=1,2 --vary y=1,2 --vary z=1,2", "3 varied names"),
        ("lorenz --kind state", "Add --plot"),
    ],
)
def test_bad_input_is_refused_before_any_work(command, monkeypatch, line, message):
    os.mkdir("folder.nc")
    monkeypatch.setattr(Sweep, "run", lambda *args: pytest.fail("work was started"))
    code, _, err = command(f"regimes {line}")
    assert code == 2 and message in err
    assert os.listdir() == ["folder.nc"]


MINE = """
import jaxchain
field = lambda t, y, p: [p["a"] + p["b"] * y[0] - y[0] ** 3]
model = jaxchain.Model(field, {"x": -2}, {"a": -2.5, "b": 3})
"""


def test_from_a_model_to_a_normal_form(command):
    _, out, _ = command("equilibria hastings-powell --out all.nc --plot all.png")
    assert "2  unstable focus  0.105263" in out
    _, out, _ = command("follow all.nc --point 2 --vary d1=0.3:1.1 --out b.nc --plot b.png")
    assert "0  hopf  0.8333333333" in out and "end: reached the bound d1 = 1.1" in out
    command("follow b.nc --vary d1=0.1:1.1 --vary d2=0.002:0.03 --out c.nc --plot c.pdf")
    _, out, _ = command("normal-form c.nc --point zero-hopf --r y --z z")
    assert f"  a = {-240 / 13:.10g}\n" in out and "  g021 = -0.9375\n" in out
    line = "follow c.nc --vary d1=0.1:1.1 --vary d2=0.002:0.03 --kind branch-point"
    assert "branch-point curve over d1, d2" in command(line)[1]
    assert "d1=0.833333333333" in command("show c.nc --point 0")[1]
    assert "1.25" in command("follow b.nc --point end --vary d1=1:2")[1]


def test_going_on_in_another_process_with_a_users_model(command, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    assert python(
        "-m", "jaxchain", *["follow", "mine.py", "--vary", "a=-3:3", "--out", "s.nc"]
    ).stdout
    assert command("show s.nc --plot s.png")[1].count("fold") == 2
    onward = "follow s.nc --vary a=-3:3 --vary b=-1:4"
    for line, message in [
        (f"{onward} --point 0", "--model mine.py"),
        (f"{onward} --point 0 --model lorenz", "another model"),
        (f"{onward} --model mine.py", "2 points to choose from"),
        (f"{onward} --model mine.py --point 2", "no point 2"),
        (f"{onward} --model mine.py --point flod", "Did you mean 'fold'"),
        (f"{onward} --model mine.py --point 0 --set b=2", "Leave out --set"),
        ("follow s.nc --vary a=-3:3 --model mine.py --point 0", "needs 2 free parameters"),
    ]:
        code, _, err = command(line)
        assert code == 2 and message in err
    assert "0  cusp" in command(f"{onward} --point 0 --model mine.py")[1]


def test_stability_and_an_atlas(command):
    _, out, _ = command("stability lorenz --vary rho=24,25 --set x=8 --set y=8 --out s.nc")
    assert "stable: 1 of 2" in out and "z: 23 to 24" in out
    assert "holds no points" in command("normal-form s.nc")[2]
    ranges = "--vary d1=0.7:1:4 --vary d2=0.015:0.02:4"
    _, out, _ = command(f"atlas hastings-powell {ranges} --out a.nc --plot a.png")
    assert "16 members" in out and out.count("zero-hopf") == 1
    assert "c = 0.3195266272" in command("normal-form a.nc")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("follow lorenz", "Missing option '--vary'"),
        ("follow lorenz --vary rho=1:30:50", "Write lo:hi"),
        ("follow lorenz --vary rho=1:30 --vary sigma=1:20", "--out branch.nc"),
        ("follow lorenz --vary rho=1:20", "outside the bounds"),
        ("follow absent.nc --vary rho=1:20", "no file"),
        ("atlas lorenz --vary rho=1:20 --plot a.png", "two parameters"),
        ("atlas lorenz --vary rho=1:20 --vary x=1:2", "state component"),
        ("surfaces lorenz --vary rho=1:20", "three parameters"),
        ("equilibria lorenz --starts 0", "at least 1"),
        ("equilibrium lorenz --plot absent/a.png", "no folder"),
    ],
)
def test_bad_input_to_continuation(command, line, message):
    code, _, err = command(line)
    assert code == 2 and message in err and os.listdir() == []
