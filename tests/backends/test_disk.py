"""Compiled code that is kept for the next process."""

import os

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import python

import jaxchain as jc
from jaxchain._backends import disk
from jaxchain._backends.cpu import kernel
from jaxchain._integrate import engines


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCHAIN_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def anew(folder, monkeypatch):
    """Runs a verb as a new process would. Returns its result, and whether it compiled."""
    lower, calls = kernel.lower, []
    monkeypatch.setattr(kernel, "lower", lambda *args: calls.append(args) or lower(*args))

    def run(verb, *args, **options):
        calls.clear()
        monkeypatch.setattr(engines, "_compiled", type(engines._compiled)())
        return verb(*args, **options), bool(calls)

    return run


def growth(rates):
    return jc.Model(lambda t, y, p: np.sum(rates * y[0], keepdims=True), {"y": 1})


@pytest.mark.slow
def test_a_second_process_neither_compiles_nor_imports_diffrax(anew):
    first, compiled = anew(jc.lyapunov, jc.load("lorenz"), time=5)
    script = """
import sys
import jaxchain as jc
from jaxchain._backends.cpu import kernel
kernel.lower = None
print(jc.lyapunov(jc.load("lorenz"), time=5).exponents.values.tobytes(), "diffrax" in sys.modules)
"""
    second = python("-c", script, check=True).stdout
    assert compiled and second == f"{first.exponents.values.tobytes()} False\n"


def test_what_changes_the_code_compiles_anew(anew, monkeypatch):
    rates = np.zeros(2000)  # Too many for an array's repr to show.
    for rate in (1, 2):
        rates[1000] = rate
        result, compiled = anew(jc.simulate, growth(rates), 1, solver="tsit5")
        assert compiled and result.state == pytest.approx(np.exp(rate))
    assert not anew(jc.simulate, growth(rates), 3, solver="tsit5", rtol=1e-4)[1]
    assert anew(jc.simulate, growth(rates), 1, solver="dopri5")[1]
    monkeypatch.setattr(disk, "_CODE_VERSION", "another release")
    assert anew(jc.simulate, growth(rates), 1, solver="tsit5")[1]


def test_a_custom_derivative_is_never_kept(anew, folder):
    @jax.custom_jvp
    def field(y):
        return -y

    field.defjvps(lambda tangent, value, y: -tangent)
    anew(jc.simulate, jc.Model(lambda t, y, p: field(y), {"y": 1}), 1)
    assert not folder.exists()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-1]),
        lambda path: path.write_bytes(b""),
        lambda path: path.chmod(0o666),
    ],
    ids=["cut", "empty", "open to all"],
)
def test_a_file_that_cannot_be_trusted_is_replaced(folder, spoil):
    disk.disk_cached("key", lambda: "old")
    assert disk.disk_cached("key", lambda: "new") == "old"
    spoil(*folder.iterdir())
    assert disk.disk_cached("key", lambda: "new") == "new"
    assert disk.disk_cached("key", lambda: "newer") == "new"


@pytest.mark.parametrize("name", ["off", "file/cache"])
def test_without_a_cache(anew, monkeypatch, tmp_path, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXCHAIN_CACHE", name)
    assert_allclose(anew(jc.simulate, growth(np.ones(1)), 1)[0].state, np.e)
    assert os.listdir() == ["file"]


def test_the_least_recently_used_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(disk, "_MAX_BYTES", 2500)
    for key in "ab":
        disk.disk_cached(key, lambda: bytes(1000))
    (folder / "mine.kernel").write_bytes(bytes(5000))
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    for key in "ac":
        disk.disk_cached(key, lambda: bytes(1000))
    assert [disk.disk_cached(key, lambda: None) is None for key in "acb"] == [False, False, True]
    assert (folder / "mine.kernel").exists()
