import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from problems import decay, failures_expected, flags, oscillator, python, square

import jaxchain as jc

RESULTS = {
    "one member": lambda: jc.simulate(decay(), 1),
    "failure": lambda: jc.simulate(square(), [0.5, 2], {"a": [-1, 1]}, dtype="float32"),
    "table": lambda: jc.lyapunov(
        decay(), pd.DataFrame({"k": [1, 2]}, index=["=1+1", "\N{GREEK SMALL LETTER MU}"]), n=1
    ),
    "map": lambda: jc.regimes(oscillator(), {"mu": [-1, 1], "speed": [1, 2, 3]}),
}


@pytest.mark.parametrize("name", RESULTS)
def test_results_come_back_whole(tmp_path, name):
    with failures_expected():
        result = RESULTS[name]()
    jc.save(result, tmp_path / "result.nc")
    for again in (jc.open(tmp_path / "result.nc"), xr.load_dataset(tmp_path / "result.nc")):
        xr.testing.assert_identical(again, result)
        assert again.dtypes == result.dtypes
    assert [path.name for path in tmp_path.iterdir()] == ["result.nc"]


def test_format_1_opens():
    result = jc.open(Path(__file__).parent / "data/format-1.nc")
    assert flags(result.regime) == ["steady", "cycle"]
    np.testing.assert_allclose(result.exponents, [[-1, -1], [0, -2]], atol=1e-5)
    assert jc.plot(result).get_xlabel() == "mu"


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    old, path = jc.simulate(decay(), 1), tmp_path / "result.nc"
    jc.save(old, path)

    def fill_the_disk(partial, data):
        partial.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(jc.InputError, match="No space left"):
        jc.save(jc.simulate(decay(), 2), path)
    xr.testing.assert_identical(jc.open(path), old)
    assert list(tmp_path.iterdir()) == [path]


NO_ROOM = """
import resource, sys
from jaxchain._cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
main("simulate lorenz -t 1 --vary x=1:2:5000 --out a.nc".split())
"""


@pytest.mark.skipif(os.name == "nt", reason="It limits the size of files.")
@pytest.mark.slow
def test_a_write_that_the_system_cuts_off_is_an_error_and_no_crash(tmp_path):
    done = python("-c", NO_ROOM, cwd=tmp_path)
    assert done.returncode == 2 and "Cannot write a.nc: File too large." in done.stderr
    assert not [*tmp_path.iterdir()]


def test_files_that_are_not_results(tmp_path):
    path = tmp_path / "other.nc"
    with pytest.raises(jc.InputError, match="no file"):
        jc.open(path)
    jc.save(jc.simulate(decay(), 1), path)
    for content in (path.read_bytes()[:2000], b"", b"a,b\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(jc.InputError, match="not a whole netCDF-4 file"):
            jc.open(path)
    for attrs, message in [({}, "not a jaxchain result"), ({"jaxchain_format": 2}, "Upgrade")]:
        xr.Dataset(attrs=attrs).to_netcdf(path, engine="h5netcdf")
        with pytest.raises(jc.InputError, match=message):
            jc.open(path)


def test_a_store_of_format_1_opens(tmp_path):
    zipfile.ZipFile(Path(__file__).parent / "data/format-1-store.zip").extractall(tmp_path)
    with pytest.warns(jc.JaxchainWarning, match="50% unfinished"):
        result = jc.open(tmp_path)
    assert flags(result.status) == ["ok"] * 32 + ["unfinished"] * 32
    assert_allclose(result.state[:32, 0], 0.5 * np.exp(-result.k[:32]), rtol=1e-8)
