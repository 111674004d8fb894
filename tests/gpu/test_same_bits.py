"""NVIDIA's bindings run the real PTX on the stand-in driver, and get the CPU kernel's bits."""

from functools import partial

import events_and_noise as known
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from gpu.standin import control
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from lanes import Evaluation
from problems import diffusion, failures_expected, flags, lorenz96, random_community, robertson

import jaxchain as jc
from jaxchain._backends.cpu.kernel import Kernel
from jaxchain._backends.cuda import kernel, segments, workspace
from jaxchain._backends.devices import gpus_alone
from jaxchain._backends.devices.gpus_alone import GpuRunner
from jaxchain._backends.program import no_progress, one_member

CHAIN = jc.load("hastings-powell")
B1 = {"b1": np.linspace(2, 3.2, 37)}
KNOTS = np.linspace(0, 40, 300)


def _pendulum(t, y, p):
    return y[1], -jnp.sin(y[0]) - 0.2 * y[1] + p["force"] * jnp.cos(2 / 3 * t)


def _neuron(t, y, p):
    v, w = y
    opening = (1 + jnp.tanh((v + 1.2) / 18)) / 2
    current = p["i"] - 2 * (v + 60) - 4.4 * opening * (v - 120) - 8 * w * (v + 84)
    return current / 20, 0.04 * jnp.cosh((v - 2) / 60) * ((1 + jnp.tanh((v - 2) / 30)) / 2 - w)


def _dosed(t, y, p):
    bell = jnp.exp(-(((t - 30) / 0.9) ** 2))  # It rises through the subnormal numbers.
    doses = jnp.where(t % 7 < p["width"], 1, 0) * jnp.interp(t, KNOTS, np.sin(KNOTS) ** 2)
    return doses - jnp.arctan(y[0]) ** 1.5, 3 * y[0] + bell - y[1], bell


def _large(t, y, p):
    matrix = np.random.default_rng(0).uniform(0.2, 1.2, (7, 7))
    return y * (p["r"] - matrix @ y)


PENDULUM = jc.Model(_pendulum, {"angle": 0.2, "speed": 0}, {"force": 1.2})
NEURON = jc.Model(_neuron, {"v": -20, "w": 0.1}, {"i": 100})
DOSED = jc.Model(_dosed, {"x": 0.1, "y": 0, "z": 0}, {"width": 1})
LARGE = jc.Model(_large, dict.fromkeys("abcdefg", 0.3), {"r": 1}, positive=True)
DECAY = jc.Model(lambda t, y, p: -p["k"] * y, {"x": 1}, {"k": 1})
BLOW_UP = jc.Model(lambda t, y, p: p["a"] * y**2 + jnp.sqrt(4 - y), {"y": 1}, {"a": 1})
SLOW_FAST = jc.parse(
    "x' = k*x*(1 - x - 5*y/(1 + 4*x)); y' = y*(5*x/(1 + 4*x) - 0.4 - 0.1*z/(1 + 2*y))\n"
    "z' = z*(0.1*y/(1 + 2*y) - 0.01); k = 1; x(0) = 0.8; y(0) = 0.2; z(0) = 6"
)
WEB = random_community(50)
FORCES, DYING = {"force": np.linspace(1, 1.5, 9)}, {"d2": np.linspace(0.01, 2, 9)}
SINGLE = {"dtype": "float32"}

# fmt: off
CALLS = {
    "taylor": (jc.simulate, CHAIN, np.linspace(0, 600, 7), B1, {}),
    "decay through underflow": (
        jc.simulate, DECAY, np.linspace(690, 760, 71), {"k": [0.1, 0.97, 1], "x": [1, -3, 1e-315]},
        {}),
    "regimes": (jc.regimes, CHAIN, {"b1": [2, 2.2, 3], "d2": [0.01, 0.3]}, {"time": 2000}),
    "cycles that close": (jc.regimes, CHAIN, {"b1": [2, 2.2], "d2": [0.01, 0.02]}, {}),
    "dopri5": (jc.simulate, CHAIN, 300, B1, {"solver": "dopri5"}),
    "dying populations": (jc.simulate, CHAIN, [300, 360, 3000], DYING, {"solver": "dopri8"}),
    "float32": (jc.simulate, CHAIN, [50, 500], DYING, SINGLE),
    "float32 spectra": (jc.lyapunov, CHAIN, DYING, {"time": 500, **SINGLE}),
    "a forced pendulum": (jc.simulate, PENDULUM, 300, FORCES, {}),
    "a huge angle": (jc.simulate, PENDULUM, 1, {"angle": [1e10, -3e15, 1e100]}, {}),
    "a forced pendulum's spectra": (jc.lyapunov, PENDULUM, FORCES, {"time": 100}),
    "peaks": (jc.peaks, NEURON, "v", {"i": [50, 100, 150]}, {"time": 1000, "keep": 4}),
    "float32 peaks": (jc.peaks, NEURON, "v", {"i": [50, 100]}, {"time": 500, **SINGLE}),
    "a strobe": (jc.strobe, PENDULUM, FORCES, {"time": 100, "keep": 4, "phase": 0.3}),
    "sections": (jc.section, CHAIN, ("x", 0.8), B1, {"time": 500, "stop": "z > 10.2"}),
    "averages": (jc.averages, DOSED, {"width": [0.01, 1, 3]}, {"time": 40}),
    "basins": (jc.basins, NEURON, {"v": [-60, -20, 20], "w": [0.05, 0.3]}, {}),
    "failures": (jc.simulate, BLOW_UP, 3, {"a": [-1, 1, np.e], "y": [1, 5]}, {"solver": "tsit5"}),
    "stiff, with dips": (
        jc.simulate, SLOW_FAST, np.linspace(0, 20, 5), {"k": [1, 1e3, 1e5], "z": [6, 0]}, {}),
    "stiff spectra": (jc.lyapunov, SLOW_FAST, {"k": [1, 1e5]}, {"time": 20}),
    "stiff in float32": (jc.simulate, robertson(), 1e5, {"a": [1, 2]}, SINGLE),
    "a harvest": (jc.simulate, known.PEST, [6, 20], {"T": [2, 6], "q": [0.1, 3]}, {}),
    "a threshold's spectra": (jc.lyapunov, known.NEURON, {"I": [0.5, 1.5, 3]}, {"time": 50}),
    "a map's regimes": (jc.regimes, known.RICKER, {"r": [1.5, 3.6], "a": [0.5, 4]}, {}),
    "noise": (
        jc.simulate, known.BRANCHING, [0.33, 3], {"replicates": 50, "seed": 1, "extinct": 1e-3}),
    "a field that is a routine": (jc.simulate, LARGE, 30, {"r": [0.5, 2]}, {"solver": "tsit5"}),
    "loops over a stencil": (jc.simulate, lorenz96(100), [1, 2], {"F": [4, 8]}, {}),
    "loops over a shared matrix": (
        jc.simulate, WEB, [9, 30], {"r[0]": [1, -40], "N[3]": [0.5, 1e-300]}, {}),
    "loops over their own matrices": (
        jc.simulate, WEB, 9, {"A": [WEB.params["A"], WEB.params["A"].T], "r[0]": [1, -9]},
        {"extinct": 1e-6, **SINGLE}),
    "loops over tangents": (jc.lyapunov, lorenz96(16), {"F": [4, 8]}, {"time": 3}),
    "loops in a stiff step": (
        jc.simulate, diffusion(30), 10, {"D": [1e-4, 1e3], "u[0]": [0, 1e-305]}, {}),
}
# fmt: on
QUICK = ("taylor", "decay through underflow")


def assert_same_bits(found, expected):
    xr.testing.assert_identical(found.assign_attrs(engine=expected.engine), expected)
    for name, values in expected.data_vars.items():
        if values.dtype.kind == "f":
            assert not ((np.signbit(values) != np.signbit(found[name])) & (values == 0)).any()


def on_both(verb, *arguments):
    *arguments, options = arguments
    with failures_expected():
        return [verb(*arguments, engine=engine, **options) for engine in ("cuda", "fused")]


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CALLS]
)
def test_each_verb_and_solver(gpus, name):
    with gpus():
        found, expected = on_both(*CALLS[name])
        assert control.counters().launches > 0 and control.counters().bytes_allocated == 0
    assert found.engine == "cuda" and "ok" in np.ravel(flags(found.status))
    assert_same_bits(found, expected)


@pytest.mark.slow
def test_a_kernel_that_is_cut_into_functions(gpus, monkeypatch):
    monkeypatch.setattr(workspace, "_MAX_INLINED", 0)
    monkeypatch.setattr(segments, "_LENGTH", 70)
    monkeypatch.setattr(kernel, "disk_cached", lambda inputs, make: make())
    model = LARGE.replace(a=1e-300)  # So both kernels run. No other test has this solver for it.
    with gpus():
        found = on_both(jc.simulate, model, [1, 9], {"a": [1e-300, 1]}, {"solver": "dopri5"})
        assert control.counters().modules_loaded == 2
    assert_same_bits(*found)


def _arithmetic(row):
    a, b, c = row
    whole = jnp.stack([a, b]).astype(jnp.int32)
    exact = a * b + c, a - b * c, a * b - c, a / b, jnp.sqrt(a), a % b, jnp.maximum(a, b), -a * c
    rounded = jnp.floor(a), jnp.rint(a), a.astype(jnp.float32), a < b, a == c, whole, abs(a)
    names = "exp expm1 log log1p tanh sin cos tan arctan arcsinh cosh cbrt".split()  # noqa: SIM905
    return exact, rounded, [getattr(jnp, name)(a) for name in names], a**b


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_arithmetic_on_any_floats(gpus, dtype):
    """Every other member has a value near underflow, and so runs in the kernel that flushes."""
    spec = one_member(np.zeros((1, 4)))
    program = Evaluation(lambda row: _arithmetic(row[:3]), np.dtype(dtype))
    runners = Kernel(program, spec), GpuRunner(program, spec)
    floats = st.floats() | st.floats(width=32) | st.floats(-800, 800) | st.floats(-1e-290, 1e-290)

    @settings(max_examples=40, phases=[Phase.explicit, Phase.generate])  # Shrinking takes minutes.
    @example([(1.0, 1e308, 0.0), (1 - 2**-53, 2.0**-1022, 0.0)])
    @given(st.lists(st.tuples(floats, floats, floats), min_size=50, max_size=50))
    def check(rows):
        rows = np.c_[np.repeat(rows, 2, axis=0), np.tile([1, 1e-200], len(rows))]
        found = (jax.tree.leaves(run(rows, np.zeros(1), 1, no_progress)[1]) for run in runners)
        for number, (expected, value) in enumerate(zip(*found, strict=True)):
            # The manual's exception: x86 flushes a result that rounds up to the least normal one.
            is_least = value.dtype.kind == "f" and abs(value) == np.finfo(value.dtype).tiny
            value = np.where(is_least & (expected == 0), expected, value)
            np.testing.assert_array_equal(value, expected, err_msg=f"output {number}")

    with gpus(), np.errstate(all="ignore"):
        check()


def test_beside_a_cpu_that_keeps_subnormals_the_gpu_does_too(gpus, monkeypatch):
    def products(row):
        return row[0] * row[1], row.astype(np.float32)[1] ** 2

    rows = np.array([[1e-300, 1e-20]])
    monkeypatch.setattr(gpus_alone, "gpu_kernel", partial(kernel.GpuKernel, flushes=False))
    with gpus():
        run = GpuRunner(Evaluation(products, rows.dtype), one_member(rows))
        found = run(rows, np.zeros(1), 1, no_progress)[1]
    assert found == products(rows[0]) and 0 < found[0] < 1e-308 and 0 < found[1] < 1e-38
