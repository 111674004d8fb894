"""The diffrax engine's path for accelerators, with the CPU standing in for one."""

import os
import textwrap
from types import SimpleNamespace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import CIRCLE, decay, failures_expected, flags, python, scalar

import jaxchain as jc
from jaxchain._backends.xla import compacting, tiles
from jaxchain._integrate import engines
from jaxchain._integrate.diffrax_engine import DiffraxEngine
from jaxchain._integrate.steppers.runge_kutta import TableauStepper
from jaxchain._util.cache import Cache

ON_XLA = {"engine": "diffrax", "solver": "tsit5"}


@pytest.fixture
def launches(monkeypatch):
    """Takes the CPU for an accelerator that 32 members fill. Lists each tile's size and members."""
    monkeypatch.setattr(engines, "_compiled", Cache())
    monkeypatch.setattr(DiffraxEngine, "is_accelerated", lambda engine: not engine.on_host)
    monkeypatch.setattr(compacting, "members_to_fill", lambda device: 32)
    seen, run = [], compacting.CompactingRunner._run

    def noted(runner, tile, inputs, *rest):
        seen.append((tile.size, int((~inputs[1].is_done).sum())))
        return run(runner, tile, inputs, *rest)

    monkeypatch.setattr(compacting.CompactingRunner, "_run", noted)
    return seen


def test_tiles_are_refilled_and_then_shrink(launches):
    w, times = np.random.default_rng(0).permutation(np.geomspace(0.1, 400, 70)), np.arange(4.0)
    result = jc.simulate(CIRCLE, times, {"w": w}, rtol=1e-10, **ON_XLA)
    angles = np.outer(w, times)
    assert_allclose(result.state, np.stack([np.cos(angles), np.sin(angles)], -1), atol=1e-6)
    assert launches[0] == launches[1] == (32, 32) and launches[-1][0] == 16

    launches.clear()
    jc.simulate(CIRCLE, times, {"w": w[:3]}, rtol=1e-10, **ON_XLA)
    assert launches == [(16, 3)]


@pytest.mark.slow
def test_pauses_move_the_bar_and_change_no_bit(launches, monkeypatch):
    fractions, call = [], compacting.CompactingRunner.__call__
    monkeypatch.setattr(
        compacting.CompactingRunner, "__call__", lambda *given: call(*given[:4], fractions.append)
    )
    whole = jc.simulate(CIRCLE, [1, 2], {"w": [1, 9]}, **ON_XLA)
    fractions.clear()
    monkeypatch.setattr(compacting, "_FIRST_STEPS", 1)
    monkeypatch.setattr(compacting, "_MOST_STEPS", 1)
    paused = jc.simulate(CIRCLE, [1, 2], {"w": [1, 9]}, **ON_XLA)
    assert_array_equal(paused.state, whole.state)
    assert len(fractions) == whole.steps.max() and fractions[-1] == 1
    assert fractions[0] < 0.1 and (np.diff(fractions) >= 0).all()


@pytest.mark.slow
def test_members_do_not_wait_for_each_other_at_output_times(launches, monkeypatch):
    monkeypatch.setattr(compacting, "_FIRST_STEPS", 1)
    monkeypatch.setattr(compacting, "_MOST_STEPS", 1)
    turns, get = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda arrays: turns.append(1) or get(arrays))

    # One member turns quickly in the first interval, and the other in the second.
    def field(t, y, p):
        return 60 * jnp.exp(-20 * (t - p["at"]) ** 2) * jnp.array([-y[1], y[0]])

    model = jc.Model(field, {"x": 1, "y": 0}, {"at": 1})
    result = jc.simulate(model, [2, 4], {"at": [1, 3]}, **ON_XLA)
    assert_allclose(result.state[:, 1, 0], np.cos(60 * np.sqrt(np.pi / 20)), atol=1e-5)
    assert len(turns) == result.steps.max() + 1  # The last one fetches the results.


@pytest.mark.slow
def test_failed_members_leave_the_others_alone(launches):
    x, times = np.linspace(-1, 1, 41) + 0.01, np.array([0.5, 1.5, 3])
    with failures_expected():
        result = jc.simulate(scalar(lambda x: x**2, 1), times, {"x": x}, **ON_XLA)
    exact = np.where(np.outer(x, times) < 1, x[:, None] / (1 - np.outer(x, times)), np.nan)
    assert_allclose(result.state[..., 0], exact, rtol=1e-5)
    assert [flag == "ok" for flag in flags(result.status)] == list(3 * x < 1)


@pytest.mark.slow
def test_events_go_round_the_ring_of_rows(launches):
    w = np.linspace(0.2, 30, 40)
    found = jc.peaks(CIRCLE, "y", {"w": w}, time=20, transient=0, keep=3, **ON_XLA)
    for own, frequency in zip(found.times.values, w, strict=True):
        exact = np.arange(np.pi / 2, 20 * frequency, 2 * np.pi)[-3:] / frequency
        assert_allclose(own[~np.isnan(own)], exact, rtol=1e-6)


@pytest.mark.slow
def test_tiles_fit_the_memory(launches, monkeypatch):
    monkeypatch.setattr(compacting, "usable_bytes", lambda device: 400_000)
    k, times = np.linspace(0.5, 2, 20), np.linspace(0, 1, 1000)
    result = jc.simulate(decay(), times, {"k": k}, **ON_XLA)
    assert_allclose(result.state[..., 0], decay().state["x"] * np.exp(-np.outer(k, times)))
    [size], [runner] = {size for size, _ in launches[:2]}, engines._compiled.values()
    used = runner._launcher(size).memory_analysis()
    needed = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
    assert 100_000 < needed <= 400_000


class OwnPair(diffrax.AbstractERK):
    """A pair of the user's own."""

    tableau = diffrax.Bosh3.tableau
    interpolation_cls = diffrax.Bosh3.interpolation_cls

    def order(self, terms):
        return 3


class Damped(OwnPair):
    def step(self, *arguments):
        new, *rest = super().step(*arguments)
        return 0.5 * new, *rest


@pytest.mark.parametrize(
    "solver",
    ["heun", "midpoint", "ralston", "bosh3", "dopri5", diffrax.Tsit5(scan_kind="lax"), OwnPair()],
)
def test_written_out_steps_have_their_order(launches, solver):
    stepper = engines.DIFFRAX.stepper(solver, 1e-6)
    assert isinstance(stepper, TableauStepper)
    assert not isinstance(engines.DIFFRAX_ON_HOST.stepper(solver, 1e-6), TableauStepper)

    h = np.float64(0.02)
    with jax.disable_jit():
        new, estimate, *_ = stepper.attempt(lambda t, y: t * y**2, 1.0, h, np.ones(1), None, ())
    assert abs(new - 2 / (3 - (1 + h) ** 2)) < abs(estimate) < 2 * h**stepper.error_order


@pytest.mark.parametrize(
    "solver", ["euler", "kvaerno3", "sil3", diffrax.HalfSolver(diffrax.Heun()), Damped()]
)
def test_other_solvers_keep_their_own_steps(launches, solver):
    assert not isinstance(engines.DIFFRAX.stepper(solver, 1e-6), TableauStepper)


def test_every_device_gets_an_equal_share_of_the_smallest_tile_that_serves():
    for left in [1, 5, 48, 49, 1000, 3000, 3001, 10**5]:
        tile = tiles.Tiling(1000, 3).tile_for(left)
        numbers, is_used = compacting._dealt(np.arange(left), 3, tile.size)
        shares = is_used.reshape(3, -1).sum(axis=1)
        assert sorted(numbers[is_used]) == list(range(min(left, 3000)))
        assert np.ptp(shares) <= 1 and tile.floor < shares.max()
        assert tile.size == 16 or tile.size < 2 * shares.max()


@pytest.mark.slow
def test_three_devices():
    script = """
        import numpy as np, jaxchain as jc
        from jaxchain._integrate import engines
        type(engines.DIFFRAX).is_accelerated = lambda engine: True
        model = jc.Model(lambda t, y, p: -p["k"] * y, {"x": 1}, {"k": 1})
        k = np.linspace(0.5, 2, 101)
        for options in {"dtype": "float32"}, {"solver": "kvaerno3", "rtol": 1e-6}:
            result = jc.simulate(model, 1, {"k": k}, engine="diffrax", **options)
            np.testing.assert_allclose(result.state[:, 0], np.exp(-k), rtol=1e-4)
        launchers = [c for r in engines._compiled.values() for c in r._compiled.values()]
        print({len(c.output_shardings.fractions_done.device_set) for c in launchers})
    """
    done = python("-c", textwrap.dedent(script), env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"})
    assert done.stdout.strip() == "{3}", done.stderr


@pytest.fixture
def default_devices(monkeypatch):
    """Puts devices that can only be described in the place of JAX's default ones."""
    real = jax.local_devices

    def install(*devices):
        monkeypatch.setattr(
            jax, "local_devices", lambda backend=None: real() if backend else devices
        )

    return install


def test_members_to_fill_counts_the_cores_of_all_accelerators(default_devices):
    assert engines.DIFFRAX.members_to_fill() == 0
    default_devices(*[SimpleNamespace(platform="gpu", core_count=n) for n in (108, 40)])
    assert engines.DIFFRAX.members_to_fill() == 148 * 1024
    assert engines.DIFFRAX_ON_HOST.members_to_fill() == 0


@pytest.mark.parametrize("platform", ["METAL", "tpu"])
def test_a_back_end_without_float64_is_never_used(default_devices, platform):
    cpus, before = jax.local_devices(), jax.config.jax_platforms
    default_devices(SimpleNamespace(platform=platform))
    assert engines.DIFFRAX_ON_HOST.devices() == cpus
    with pytest.warns(jc.JaxchainWarning, match=f"{platform} .* float64.* runs on the CPU"):
        assert engines.DIFFRAX.devices() == cpus
    jax.config.update("jax_platforms", platform)
    try:
        for engine in ("auto", "diffrax"):
            with pytest.raises(jc.InputError, match=f"JAX_PLATFORMS={platform},cpu"):
                jc.simulate(decay(), 1, engine=engine)
    finally:
        jax.config.update("jax_platforms", before)
