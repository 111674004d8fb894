import os
import signal
import subprocess
import sys
import textwrap
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import decay, oscillator, python

import jaxchain as jc
from jaxchain._backends.xla import compacting
from jaxchain._integrate import engines
from jaxchain._util.cache import Cache


@pytest.fixture
def compiled(monkeypatch):
    monkeypatch.setattr(engines, "_compiled", Cache())
    return engines._compiled


def sorting():
    return jc.Model(lambda t, y, p: -jnp.sort(y), {"small": 1, "large": 2})


def test_auto_falls_back_and_says_so_once():
    with pytest.warns(jc.JaxchainWarning, match="primitive 'sort'") as caught:
        result = jc.lyapunov(sorting(), time=10)
    assert len(caught) == 1 and result.engine == "diffrax"
    assert_allclose(result.exponents, -1)


def test_fused_does_not_fall_back():
    with pytest.raises(jc.InputError, match=r"primitive 'sort'.*engine='diffrax'"):
        jc.simulate(sorting(), 1, engine="fused")


def test_a_field_that_calls_back_to_python():
    def field(t, y, p):
        return jax.pure_callback(np.negative, y, y, vmap_method="expand_dims")

    model = jc.Model(field, {"y": 1})
    assert_allclose(jc.simulate(model, 1, engine="diffrax").state, np.exp(-1), rtol=1e-8)
    with pytest.raises(jc.InputError, match="cannot take it"):
        jc.lyapunov(model)


def test_values_grids_and_spans_never_recompile(compiled, engine):
    jc.simulate(jc.load("lorenz"), 1, engine=engine)
    jc.lyapunov(jc.load("lorenz"), time=1, engine=engine)
    before = set(compiled.values())
    changed = jc.load("lorenz").replace(rho=3, x=2)
    jc.simulate(changed, 7, {"sigma": [1, 2, 3], "z": [0, 1]}, rtol=3e-9, threads=1, engine=engine)
    jc.lyapunov(changed, jc.pairs(beta=np.ones(50)), time=9, transient=1, engine=engine)
    if engine == "fused":
        jc.simulate(changed, np.linspace(0, 1, 9), engine=engine)
    assert set(compiled.values()) == before and len(before) == 2


def test_code_is_never_stale(engine):
    rates, shared = np.array([1.0, 2.0]), {"scale": 1.0}
    model = jc.Model(lambda t, y, p: -shared["scale"] * (rates * y), {"x": 1, "y": 1})
    for scale, first in [(1.0, 1.0), (3.0, 1.0), (3.0, 0.5)]:
        shared["scale"], rates[0] = scale, first
        assert_allclose(
            jc.simulate(model, 1, engine=engine).state, np.exp(-scale * rates), rtol=1e-8
        )


def test_an_array_that_is_changed_in_place_does_not_reach_another_model():
    def model(levels):
        return jc.Model(lambda t, y, p: levels - y, {"x": 1, "y": 1})

    first = np.array([2.0, 3.0])
    jc.equilibrium(model(first)), jc.simulate(model(first), 1, solver="tsit5")
    first[0] = 7
    # These trace the field that the caches have kept once more, for another tile and solver.
    same_as_before = model(np.array([2.0, 3.0]))
    assert_allclose(jc.stability(same_as_before).state, [2, 3])
    assert_allclose(jc.simulate(same_as_before, 40, solver="dopri5").state, [2, 3])


def test_fields_that_differ_only_in_a_custom_derivative():
    def model(claimed):
        @jax.custom_jvp
        def loss(y):
            return -y

        loss.defjvps(lambda tangent, value, y: claimed * tangent)
        return jc.Model(lambda t, y, p: loss(y) + jnp.sin(t), {"y": 1})

    for claimed in (-1.0, -2.0):
        assert_allclose(jc.lyapunov(model(claimed), time=50).exponents, claimed)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "solver"), [("float32", "dopri8"), ("float64", "kvaerno5")])
def test_each_verbs_program_lowers_for_cuda_without_host_calls(
    compiled, monkeypatch, dtype, solver
):
    # The programs are only traced: compiling them for this machine would show nothing more.
    monkeypatch.setattr(type(engines.DIFFRAX), "is_accelerated", lambda engine: True)
    monkeypatch.setattr(compacting.CompactingRunner, "__call__", lambda *arguments: 1 / 0)
    options = {"engine": "diffrax", "dtype": dtype, "solver": solver, "rtol": 1e-5}
    model = jc.load("ratio-dependent-two-level")
    for verb in (
        partial(jc.simulate, model, [1, 2]),
        partial(jc.lyapunov, model, time=1, n=1),
        partial(jc.regimes, model, time=1),
        partial(jc.peaks, model, lambda t, y, p: y[0], time=1, stop=lambda t, y, p: y[1]),
    ):
        with pytest.raises(ZeroDivisionError):
            verb(**options)
    assert len(compiled) == 4
    for each in compiled.values():
        text = each.traced(16).lower(lowering_platforms=("cuda",)).as_text()
        loops = text.count("stablehlo.while")
        assert loops == 1 if solver == "dopri8" else loops > 1  # A GPU asks the host in each.
        assert not any(word in text for word in ("callback", "lapack", "infeed", "outfeed"))


@pytest.mark.slow
def test_members_are_sharded_over_all_devices():
    script = """
        import jax, numpy as np, jaxchain as jc
        from jaxchain._integrate import engines
        model = jc.Model(lambda t, y, p: -p["k"] * y, {"x": 1}, {"k": 1})
        k = np.linspace(0.5, 2, 101)
        for options in {"dtype": "float32"}, {"solver": "kvaerno5"}:
            result = jc.simulate(model, 1, {"k": k}, engine="diffrax", **options)
            np.testing.assert_allclose(result.state[:, 0], np.exp(-k), rtol=1e-4)
        result = jc.regimes(model, {"k": k}, engine="diffrax")
        np.testing.assert_allclose(result.exponents[:, 0], -k)
        shardings = jax.tree.leaves([r._run.output_shardings for r in engines._compiled.values()])
        print({len(each.device_set) for each in shardings})
    """
    done = python("-c", textwrap.dedent(script), env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"})
    assert done.stdout.strip() == "{3}", done.stderr


def test_float64_even_where_jax_is_told_not_to():
    script = """
        import jaxchain as jc
        print(jc.simulate(jc.Model(lambda t, y, p: -0.1 * y, {"x": 1}), 10).state.item())
    """
    done = python("-c", textwrap.dedent(script), env=os.environ | {"JAX_ENABLE_X64": "0"})
    assert_allclose(float(done.stdout), np.exp(-1), rtol=1e-9)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_stops_the_kernel_and_leaves_it_usable():
    script = """
        import signal, threading, numpy as np, jaxchain as jc
        signal.signal(signal.SIGINT, signal.default_int_handler)
        model = jc.load("lorenz")
        before = jc.simulate(model, 1).state.values
        threading.Timer(0.5, lambda: print("running", flush=True)).start()
        try:
            jc.simulate(model, 1e11, {"rho": np.linspace(28, 29, 64)}, max_steps=1e15)
        except KeyboardInterrupt:
            for thread in set(threading.enumerate()) - {threading.main_thread()}:
                if "work" in thread.name:
                    thread.join()
            print((jc.simulate(model, 1).state.values == before).all())
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == "True\n"
        finally:
            child.kill()


def test_progress_is_shown_only_when_wanted(capsys):
    jc.regimes(oscillator(), progress=True)
    assert "regimes: 100%" in capsys.readouterr().err
    jc.simulate(decay(), 1)
    assert capsys.readouterr().err == ""
