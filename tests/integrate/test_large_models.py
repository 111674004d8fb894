"""Models of tens to hundreds of components, whose kernels have loops."""

import contextlib
import threading
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax.experimental import sparse
from numpy.testing import assert_allclose
from problems import diffusion, flags, lorenz96, random_community

import jaxchain as jc
from jaxchain._backends.cpu.kernel import Kernel
from jaxchain._backends.cpu.lowering import lower
from jaxchain._backends.cpu.target import Target
from jaxchain._backends.ir.blocks import trace_program
from jaxchain._integrate.engines import first_program


def by_scipy(model, time, **params):
    [(name, start)] = model.state.items()
    p = {**model.params, **params}
    field = jax.jit(lambda t, y: model.field(t, {name: y}, p)[name])
    run = scipy.integrate.solve_ivp(field, (0, time), start, "DOP853", rtol=1e-12, atol=1e-14)
    return run.y[:, -1]


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 1e-3)])
def test_communities_with_matrices_of_their_own(dtype, tolerance):
    model = random_community(60)
    stack = model.params["A"] * np.random.default_rng(0).uniform(0.5, 1.5, (19, 60, 60))
    result = jc.simulate(model, 20, jc.pairs(A=stack), dtype=dtype, engine="fused")
    for member in 0, 18:
        assert_allclose(result.state[member], by_scipy(model, 20, A=stack[member]), rtol=tolerance)


def sparse_products(size):
    matrix = scipy.sparse.random(size, size, 0.1, random_state=0)
    coo, csr = sparse.BCOO.from_scipy_sparse(matrix), sparse.BCSR.from_scipy_sparse(matrix)
    padded = sparse.BCOO.fromdense(matrix.toarray(), nse=matrix.nnz + 3)
    kernel = np.arange(6.0).reshape(2, 3)

    def field(t, y, p):
        x = y["x"]
        scaled = sparse.BCOO((p["w"] * coo.data, coo.indices), shape=coo.shape)
        rates = coo @ x - x @ padded + csr @ x**2 + (scaled @ jnp.stack([x, x], 1)).prod(axis=1)
        rates += jnp.convolve(x, p["w"] * np.array([1, -3, 2]), "same")
        rates += jax.scipy.signal.convolve2d(x.reshape(-1, 5), kernel, "same").ravel() / 9
        return {"x": jnp.sin(rates) - x}

    return jc.Model(field, {"x": np.sin(np.arange(size))}, {"w": 0.7})


@pytest.mark.slow
@pytest.mark.parametrize("size", [10, 200])
def test_sparse_matrices_and_convolutions(size):
    model = sparse_products(size)
    found = jc.simulate(model, 1, engine="fused").state
    assert_allclose(found, by_scipy(model, 1), atol=1e-8)


def test_a_failed_member_spoils_no_other():
    model = random_community(60)
    with pytest.warns(jc.JaxchainWarning, match="1 of 3 members failed"):
        result = jc.simulate(model, 20, {"A[7,7]": [-1, 5, -2]})
    assert flags(result.status) == ["ok", "diverged", "ok"]
    assert_allclose(result.state[0], by_scipy(model, 20), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("build", [lorenz96, random_community])
def test_the_code_does_not_grow_with_the_model(build):
    def length(size):
        program = first_program(partial(jc.simulate, build(size), 1))
        return len(lower(*program, Target.host())[1].splitlines())

    assert length(400) < 1.5 * length(100)


def test_a_small_model_has_no_loops_and_a_shared_matrix_is_held_once():
    small, large = (
        trace_program(*first_program(partial(jc.simulate, random_community(n), 1)))
        for n in (5, 200)
    )
    assert large.has_loops and not small.has_loops
    assert large.slots.count < 200**2


def test_a_spectrum_is_that_of_a_linear_model():
    rng, rates = np.random.default_rng(0), -np.linspace(0.1, 3, 14)
    axes = np.eye(14) + rng.normal(size=(14, 14)) / 10
    A = axes @ np.diag(rates) @ np.linalg.inv(axes)
    model = jc.Model(lambda t, y, p: {"x": A @ y["x"] + jnp.sin(t)}, {"x": np.ones(14)})
    result = jc.lyapunov(model, time=300, transient=100, engine="fused")
    assert_allclose(result.exponents, rates, atol=1e-5)


@pytest.mark.slow
def test_the_spectrum_of_lorenz_96():
    """13 positive exponents, and a dimension of 27.1: Lorenz and Emanuel, J. Atmos. Sci. 55."""
    result = jc.lyapunov(lorenz96(40), time=1000, engine="fused")
    assert result.exponents.sum() == pytest.approx(-40, abs=1e-3)
    assert result.exponents[12] > 0.01 > abs(result.exponents[13])
    assert result.kaplan_yorke == pytest.approx(27.1, abs=0.2)


@pytest.mark.parametrize("size", [40, pytest.param(300, marks=pytest.mark.slow)])
def test_stiff_diffusion(size):
    model, x = diffusion(size), np.arange(1, size + 1) / (size + 1)
    result = jc.simulate(model, 10, {"D": [1e-4, 1e3]}, engine="fused")
    rate = 1 - 4 * result.D.values * (size + 1) ** 2 * np.sin(np.pi / 2 / (size + 1)) ** 2
    expected = ((np.exp(10 * rate) - 1) / rate)[:, None] * np.sin(np.pi * x)
    assert_allclose(result.state, expected, rtol=1e-6)
    assert result.stiff_steps[0] == 0 < result.stiff_steps[1] < 1000


@pytest.mark.slow
def test_events_in_a_large_model():
    frequencies = np.linspace(1, 2, 50)
    model = jc.Model(
        lambda t, y, p: {"x": frequencies * y["v"], "v": -frequencies * y["x"]},
        {"x": np.zeros(50), "v": np.ones(50)},
    )
    peaks = jc.peaks(model, "x[49]", time=5, transient=0, keep=2, engine="fused")
    assert_allclose(peaks.times, np.array([1, 5]) * np.pi / 4, rtol=1e-7)
    averages = jc.averages(model, time=3, transient=0, engine="fused").average[50:]
    assert_allclose(averages, np.sin(3 * frequencies) / (3 * frequencies), atol=1e-7)


@pytest.mark.slow
def test_extinctions_among_many():
    rates = np.linspace(0.1, 3, 100)
    model = jc.models.lotka_volterra(np.zeros((100, 100)), -rates, 1)
    times = jc.simulate(model, 20, extinct=1e-6, engine="fused").extinction_time
    assert_allclose(times, np.where(rates > np.log(1e6) / 20, np.log(1e6) / rates, np.nan), 1e-6)


def test_a_state_or_a_spectrum_past_the_limit_is_refused():
    with pytest.raises(jc.InputError, match="a model may have 10,000"):
        lorenz96(10_001)
    with pytest.raises(jc.InputError, match="Use lyapunov, with n at most 299"):
        jc.lyapunov(lorenz96(301), time=1)


@pytest.mark.slow
def test_parameters_past_the_limit_go_to_the_other_engine():
    A = np.eye(1500)
    model = jc.Model(lambda t, y, p: {"x": -p["A"] @ y["x"]}, {"x": np.ones(1500)}, {"A": A})
    with pytest.warns(jc.JaxchainWarning, match="entries for each member.*diffrax"):
        assert_allclose(jc.simulate(model, 1, {"A": [2 * A]}).state, np.exp(-2), rtol=1e-8)


def test_a_compilation_shows_on_the_progress_bar(monkeypatch):
    is_shown, build = threading.Event(), Kernel.__init__

    class Terminal:
        def write(self, text):
            self.last = text if text.strip() else getattr(self, "last", "")
            if "compiling" in text:
                is_shown.set()

        def flush(self):
            pass

        def isatty(self):
            return True

    monkeypatch.setattr(Kernel, "__init__", lambda *a: (is_shown.wait(60) and build(*a)) or None)
    with contextlib.redirect_stderr(terminal := Terminal()):
        jc.simulate(jc.parse("x' = -0.4321*x; x(0) = 1"), 1, progress=True)
    assert is_shown.is_set() and "100%" in terminal.last and "compiling" not in terminal.last


@pytest.mark.slow
def test_the_gradient_by_a_large_matrix_holds_no_forward_sensitivities():
    model = random_community(40)
    A, r = model.params["A"], model.params["r"]
    gradient = jax.jit(jax.grad(lambda A: jc.flow(model, 400.0, {"A": A})[0])).trace(A)
    inverse = np.linalg.inv(A)
    assert (-inverse @ r > 0).all()
    assert_allclose(gradient.lower().compile()(A), np.outer(inverse[0], inverse @ r), atol=1e-8)
    # Without jit, whatever the forward pass returns is computed.
    [forward, _] = (eqn for eqn in gradient.jaxpr.eqns if eqn.params.get("name") == "_states")
    assert not any(value.aval.shape[:2] == (1, A.size) for value in forward.outvars)


@pytest.mark.slow
def test_a_derivative_past_the_limit_is_refused():
    model = random_community(101)
    with pytest.raises(jc.InputError, match="first derivative in 10,201 numbers"):
        jax.grad(lambda A: jc.flow(model, 1.0, {"A": A}, adjoint=False)[0])(model.params["A"])


@pytest.mark.slow
def test_a_stiff_flow_whose_jacobian_is_too_large_for_the_kernel():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(170, 170)))[0]
    rates = -np.geomspace(0.1, 1e7, 170)
    A = axes * rates @ axes.T
    model = jc.Model(lambda t, y, p: {"x": A @ y["x"]}, {"x": np.ones(170)})
    found = jc.flow(model, 5.0, rtol=1e-6, max_steps=20_000)
    assert_allclose(found, axes * np.exp(5 * rates) @ axes.sum(axis=0), atol=1e-6)
