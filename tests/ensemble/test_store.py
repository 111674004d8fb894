"""Runs that are stored as they go, cut off, and taken up again."""

import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from problems import decay, failures_expected, flags, legend, oscillator, python, square

import jaxchain as jc
from jaxchain._ensemble.sweep import Sweep
from jaxchain._util import format as _format

GRID = {"mu": np.linspace(-1, 1, 6), "speed": np.linspace(1, 2, 25)}
RUNS = {
    "one member": lambda **place: jc.simulate(decay(), 1, **place),
    "failures": lambda **place: jc.simulate(square(), [0.5, 2], {"a": [-1, 1]}, **place),
    "all NaN": lambda **place: jc.simulate(square(), 2, {"a": [1, 2]}, **place),
    "labels": lambda **place: jc.simulate(
        decay(), 1, pd.DataFrame({"k": [1, 2]}, ["=1", "μ"]), dtype="float32", **place
    ),
    "regimes": lambda **place: jc.regimes(oscillator(), GRID, **place),
    "peaks": lambda **place: jc.peaks(oscillator(), "x", GRID, time=20, keep=8, **place),
    "carry": lambda **place: jc.peaks(oscillator(), "x", GRID, time=9, carry="mu", keep=4, **place),
    "averages": lambda **place: jc.averages(oscillator(), over=GRID, time=5, **place),
    "stability": lambda **place: jc.stability(oscillator(), GRID, **place),
}
CHAOS = "simulate lorenz --time 40 --vary rho=25:30:10 --vary x=1:2:64 --no-progress"


def chaos(time=40, **options):
    over = {"rho": np.linspace(25, 30, 10), "x": np.linspace(1, 2, 64)}
    return jc.simulate(jc.load("lorenz"), time, over, **options)


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the members that are started."""
    numbers, inputs = [], Sweep.inputs
    monkeypatch.setattr(
        Sweep, "inputs", lambda self, new, *rest: numbers.extend(new) or inputs(self, new, *rest)
    )
    return numbers


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_is_the_run_in_memory(tmp_path, name):
    store = tmp_path / "run.zarr"
    with failures_expected():
        expected, stored = RUNS[name](), RUNS[name](store=store)
    for result in stored, jc.open(store):
        xr.testing.assert_identical(result, expected)
        assert result.dtypes == expected.dtypes
    xr.testing.assert_equal(xr.load_dataset(store, engine="zarr"), expected)
    jc.save(jc.open(store), tmp_path / "copy.nc")
    xr.testing.assert_identical(jc.open(tmp_path / "copy.nc"), expected)


def check_resumes(store, computed):
    with pytest.warns(jc.JaxchainWarning, match="% unfinished"):
        partial = jc.open(store)
    missing = np.array(flags(partial.status)) == "unfinished"
    assert 0 < missing.sum() < missing.size and np.isnan(partial.state.values[missing]).all()
    computed.clear()
    resumed = chaos(store=store, threads=1)
    assert computed == np.flatnonzero(missing).tolist()
    xr.testing.assert_equal(resumed, chaos())
    computed.clear()
    xr.testing.assert_equal(chaos(store=store), resumed)
    assert computed == []


# The process sends itself the signal between a block's state and its status.
CUT_OFF = """
import itertools, os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
from jaxchain._cli import main
from jaxchain._ensemble import store
flush, calls = store.flush, itertools.count()
def flush_and_die(path):
    flush(path)
    if "/state/c/" in str(path) and next(calls) == 7:
        os.kill(os.getpid(), int(sys.argv[1]))
store.flush = flush_and_die
main(sys.argv[2:])
"""


@pytest.mark.skipif(os.name == "nt", reason="It sends signals.")
@pytest.mark.parametrize(
    ("name", "code"), [("SIGINT", 130), pytest.param("SIGKILL", -9, marks=pytest.mark.slow)]
)
def test_a_run_goes_on_after_a_signal(tmp_path, computed, name, code):
    store = tmp_path / "run.zarr"
    done = python("-c", CUT_OFF, str(int(signal.Signals[name])), *CHAOS.split(), "--store", store)
    assert done.returncode == code and "Traceback" not in done.stderr
    check_resumes(store, computed)


@pytest.mark.skipif(sys.platform != "linux", reason="It needs /dev/full.")
def test_a_run_goes_on_after_a_full_disk(tmp_path, computed, monkeypatch, command):
    real, written = Path.open, []

    def filling(path, mode="r", *rest, **more):
        if "w" in mode and "/c/" in str(path) and ".partial-" not in str(path):
            written.append(path)
        return real(Path("/dev/full") if path in written[30:] else path, mode, *rest, **more)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", filling)
        code, _, err = command(f"{CHAOS} --store run.zarr")
    assert code == 2 and "No space left" in err and "same call again" in err
    check_resumes(tmp_path / "run.zarr", computed)


@pytest.mark.usefixtures("every_figure_renders")
def test_pictures_and_tables_show_what_is_unfinished(tmp_path):
    RUNS["regimes"](store=tmp_path / "run.zarr")
    shutil.rmtree(tmp_path / "run.zarr/status/c/0")
    with pytest.warns(jc.JaxchainWarning, match="17% unfinished"):
        partial = jc.open(tmp_path / "run.zarr")
    assert legend(jc.plot(partial)) == ["steady state", "cycle", "not computed yet"]
    jc.save(partial, tmp_path / "run.csv")
    first = pd.read_csv(tmp_path / "run.csv").iloc[0]
    assert (first.status, first.regime) == ("unfinished", "undecided") and np.isnan(first.x)


def test_the_diffrax_engine_resumes_to_the_last_bit(tmp_path):
    whole = chaos(1, store=tmp_path / "run.zarr", engine="diffrax")
    shutil.rmtree(tmp_path / "run.zarr/status/c/3")
    with pytest.raises(jc.InputError, match="two engines"):
        chaos(1, store=tmp_path / "run.zarr", solver="dopri8")
    with pytest.raises(jc.InputError, match="solver is dopri8 there and taylor here"):
        chaos(1, store=tmp_path / "run.zarr")
    xr.testing.assert_identical(chaos(1, store=tmp_path / "run.zarr", engine="diffrax"), whole)
    xr.testing.assert_identical(chaos(1, engine="diffrax"), whole)


def run(store, rate=1.0, t=1.0, k=(1, 2), verb=jc.simulate, x=1, **options):
    rates = np.array([rate])
    model = jc.Model(lambda t, y, p: -p["k"] * rates * y, {"x": x}, {"k": 1}, name="mine")
    return verb(model, t, {"k": k}, store=store, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": 1 + 1e-15}, "the equations"),
        ({"x": 2}, "x is 1.0 there and 2.0 here"),
        ({"k": (1, 3)}, "the members"),
        ({"t": [0.5, 1]}, "the output times"),
        ({"rtol": 1e-6}, "rtol is 1e-09 there and 1e-06 here"),
        ({"engine": "diffrax"}, "engine is fused there"),
        ({"stop": lambda t, y, p: y[0] - 0.5}, "stop is none there"),
        ({"verb": lambda m, t, over, store: jc.lyapunov(m, over, store=store)}, "verb is simulate"),
    ],
)
def test_another_run_is_refused_and_changes_nothing(tmp_path, change, message):
    run(tmp_path / "run.zarr")
    before = contents(tmp_path)
    with pytest.raises(jc.InputError, match=f"holds another run.*{message}"):
        run(tmp_path / "run.zarr", **change)
    assert contents(tmp_path) == before


def test_two_functions_of_one_name_are_told_apart(tmp_path):
    jc.peaks(oscillator(), lambda t, y, p: y[0], time=9, store=tmp_path)
    with pytest.raises(jc.InputError, match="a function given with them"):
        jc.peaks(oscillator(), lambda t, y, p: y[1], time=9, store=tmp_path)


def test_a_store_is_never_made_over_other_files(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    before = contents(tmp_path)
    for place, message in [
        (tmp_path, "not a store"),
        (tmp_path / "thesis.tex", "is a file"),
        (tmp_path / "absent/run.zarr", "no folder"),
        ("s3://bucket/run.zarr", "on a disk"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            run(place)
    assert contents(tmp_path) == before and len([*tmp_path.iterdir()]) == 1


def test_a_damaged_store_gives_no_numbers(tmp_path):
    whole, block = run(tmp_path), tmp_path / "state/c/0/0"
    sound = block.read_bytes()
    block.unlink()
    with pytest.raises(jc.InputError, match="lost files"):
        jc.open(tmp_path)
    xr.testing.assert_identical(run(tmp_path), whole)
    block.write_bytes(sound[:-8] + bytes([sound[-8] ^ 1]) + sound[-7:])
    with pytest.raises(jc.InputError, match="damaged"):
        jc.open(tmp_path)


def test_a_large_result_is_read_as_it_is_used(tmp_path, monkeypatch):
    whole = chaos()
    monkeypatch.setattr(_format, "LAZY_BYTES", 1000)
    stored = chaos(store=tmp_path / "run.zarr")
    jc.save(stored, tmp_path / "run.nc")
    for result in stored, jc.open(tmp_path / "run.zarr"), jc.open(tmp_path / "run.nc"):
        xr.testing.assert_equal(result.state[3], whole.state[3])
        assert not result.state.variable._in_memory


def test_verbs_that_cannot_be_stored_say_so(tmp_path):
    for call in (
        lambda: jc.basins(oscillator(), {"x": [1, 2]}, store=tmp_path),
        lambda: jc.cycle(oscillator(), store=tmp_path),
        lambda: jc.flow(oscillator(), 1.0, store=tmp_path),
    ):
        with pytest.raises(jc.InputError, match="store"):
            call()


def test_the_record_names_a_solver_that_only_a_later_block_needed(tmp_path):
    """The Taylor series fails at x = 0, where the field does not."""
    model = jc.Model(lambda t, y, p: -y / (1 + 1 / y), {"x": 1})
    store, over = tmp_path / "run.zarr", {"x": np.linspace(1, 0, 100)}
    assert jc.simulate(model, 1, {"x": over["x"][:-1]}).solver == "taylor"
    for _ in range(2):  # The second call finds the run finished.
        assert jc.simulate(model, 1, over, store=store).solver == "taylor and dopri8"
    assert jc.open(store).solver == "taylor and dopri8"
