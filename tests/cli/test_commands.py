import csv
import io
import os
from pathlib import Path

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
        ("lorenz --set rho=2,5", "one real number, not [2.0, 5.0]"),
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


def test_members_in_and_a_table_out(command):
    names = ["=1+1", "-2+3", "@SUM(A1)", "a;=b", "plain"]
    Path("in.csv").write_text("name,K\n" + "".join(f"{n},{k}\n" for k, n in enumerate(names)))
    code, _, err = command("""simulate "x'=-k*x; k=1; x(0)=1" -t 1 --members in.csv --out o.csv""")
    assert code == 0, err
    text = Path("o.csv").read_text(encoding="utf-8-sig")
    rows = [*csv.DictReader(io.StringIO(text))]
    assert [row["member"] for row in rows] == ["'=1+1", "'-2+3", "'@SUM(A1)", "a;=b", "plain"]
    assert '"a;=b"' in text
    assert_allclose([float(row["x"]) for row in rows], np.exp(-np.arange(5)), rtol=1e-8)
    for more in "--vary x=1,2", "--set k=1":
        code, _, err = command(f"""simulate "x'=-k*x; k=1; x(0)=1" -t 1 --members in.csv {more}""")
        assert code == 2 and "Keep one" in err


def test_a_result_never_replaces_the_table_that_it_came_from(command):
    Path("in.csv").write_text(text := "x,y\n1,2\n2,3\n3,1\n")
    for line in (
        "simulate lorenz -t 1 --members in.csv",
        "series peak-statistics in.csv",
        "fit lorenz in.csv --vary rho=1:2",
    ):
        code, _, err = command(f"{line} --out ./in.csv")
        assert code == 2 and "would overwrite" in err and Path("in.csv").read_text() == text


def test_models_written_as_equations(command):
    Path("mine.ode").write_text("x'=-k*x\npar k=1\nx(0)=1\naux twice=2*x\n@ total=2\n")
    Path("mine.txt").write_text("x' = -x\nx(0) = 1\n")
    assert "x at t = 2: 0.135335\n  twice at t = 2: 0.270671" in command("simulate mine.ode")[1]
    for model in "mine.txt", '''"x' = -k*x; k = 1; x(0) = 1"''':
        assert "x at t = 2: 0.135335" in command(f"simulate {model} --time 2")[1]
        code, _, err = command(f"simulate {model}")
        assert code == 2 and "Say how long to run, with --time" in err
