"""Runs on a real Dask cluster: two worker processes on this machine's loopback."""

import os
import signal
import threading

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from problems import flags

import jaxchain as jc
from jaxchain._ensemble import cluster

NOTEBOOK = """
import jax.numpy as jnp, jaxchain as jc
shape = jnp.array([0.2, 0.1 + 0.1])
def field(t, y, p):
    return -y[1] - y[2], y[0] + shape[0] * y[1], shape[1] + y[2] * (y[0] - p["c"])
model = jc.Model(field, {"x": 1, "y": 1, "z": 1}, {"c": 5.7})
"""
OVER = {"c": np.linspace(2, 7, 200), "x": [1, 2]}


def from_a_notebook():
    """No worker can import it."""
    exec(NOTEBOOK, cells := {"__name__": "__main__"})
    return cells["model"]


@pytest.fixture(scope="module")
def client():
    quiet = {"dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    workers = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet)
    with workers, Client(workers, set_as_default=False) as client:
        yield client


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(client, tmp_path, monkeypatch):
    def programs():
        from jaxchain._integrate import engines

        return len(engines._compiled)

    model, finished, killed = from_a_notebook(), cluster._finished, []
    before, pids = client.run(programs), client.run(os.getpid)
    expected = jc.simulate(model, 500, OVER, threads=1)
    xr.testing.assert_identical(jc.simulate(model, 500, OVER, executor=client), expected)
    assert max(count - before[worker] for worker, count in client.run(programs).items()) == 1

    def kill_one(*arguments):
        done = finished(*arguments)
        if done and not killed:
            killed.append(min(pids.values()))
            os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))
        return done

    monkeypatch.setattr(cluster, "_finished", kill_one)
    result = jc.simulate(model, 500, OVER, executor=client, store=tmp_path / "run.zarr")
    xr.testing.assert_identical(result, expected)
    client.wait_for_workers(2)
    assert killed[0] not in client.run(os.getpid).values()


@pytest.mark.slow
def test_every_verb_and_the_command(client, command):
    model, over = from_a_notebook(), {"c": np.linspace(2, 7, 40)}
    for run in (
        lambda **on: jc.regimes(model, over, time=2000, **on),
        lambda **on: jc.peaks(model, lambda t, y, p: y[0] * y[1], over, time=50, keep=9, **on),
        lambda **on: jc.section(model, ("y", 0), over, time=20, keep=4, carry="c", **on),
        lambda **on: jc.averages(model, over=over, time=50, stop="z > 20", **on),
        lambda **on: jc.stability(model, over, **on),
        lambda **on: jc.simulate(model, 50, over, engine="diffrax", solver="tsit5", **on),
    ):
        expected = run()  # First, so that the workers find its compiled code.
        xr.testing.assert_equal(run(executor=client), expected)

    line = """simulate "x' = a*x^2; a = 1; x(0) = 1; aux u = 1/x" -t 2 --vary a=-1,1"""
    with pytest.warns(jc.JaxchainWarning, match="1 diverged"):
        jc.simulate(jc.parse("x' = x^2; x(0) = 1"), 2, executor=client)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxchain._ensemble.collect.run_here", None)
        patch.setattr("jaxchain._ensemble.collect.warn", print)
        assert command(f"{line} --scheduler {client.scheduler.address} --out a.nc")[0] == 0
    result = jc.open("a.nc")
    assert flags(result.status) == ["ok", "diverged"] and result.aux[0] == pytest.approx(3)

    lock = threading.Lock()
    with pytest.raises(jc.InputError, match="cannot be sent to the workers"):
        jc.simulate(jc.Model(lambda t, y, p: lock and -y, {"x": 1}), 1, executor=client)


def test_what_is_not_a_client_is_refused(command):
    with pytest.raises(jc.InputError, match="must be a Dask client"):
        jc.simulate(jc.load("lorenz"), 1, executor="two cores")
    code, _, err = command("simulate lorenz -t 1 --scheduler ''")
    assert code == 2 and "--scheduler is empty" in err


@pytest.mark.slow
def test_the_record_names_a_solver_that_only_one_task_needed(client):
    model = jc.Model(lambda t, y, p: -y / (1 + 1 / y), {"x": 1})
    result = jc.simulate(model, 1, {"x": np.linspace(1, 0, 100)}, executor=client)
    assert result.solver == "taylor and dopri8"
