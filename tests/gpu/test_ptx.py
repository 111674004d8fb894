"""The PTX of each verb, as NVIDIA's assembler sees it."""

import re
from functools import partial

import jax.numpy as jnp
import pytest
from benchmarks import cuda_counts, ptxas
from problems import diffusion, lorenz96, random_community

import jaxchain as jc
from jaxchain._backends.cpu.kernel import Kernel
from jaxchain._backends.cuda.lowering import lower, ptx_of
from jaxchain._backends.cuda.syntax import Subnormals
from jaxchain._backends.ir import library
from jaxchain._integrate.engines import first_program

CHAIN = jc.load("hastings-powell")
ARCHITECTURES = ["sm_75", "sm_80", "sm_86", "sm_89", "sm_90", "sm_100", "sm_120"]
VERBS = {
    "simulate": partial(jc.simulate, CHAIN, 1),
    "regimes": partial(jc.regimes, CHAIN),  # That of lyapunov and atlas too.
    "peaks": partial(jc.peaks, CHAIN, "z", time=1, transient=0),
    "section": partial(jc.section, CHAIN, ("x", 0.5), time=1, transient=0, stop="z > 20"),
    "averages": partial(jc.averages, CHAIN, time=1, transient=0),
    "basins": partial(jc.basins, CHAIN, {"x": [0.5, 1]}),
}
needs_ptxas = pytest.mark.skipif(not ptxas.find(), reason="no ptxas: pip install '.[ptx]'")


@needs_ptxas
@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("verb", VERBS)
def test_each_verb_assembles_for_every_architecture(verb, dtype):
    """Each verb takes the oldest and the newest, and the two commonest take all."""
    ptx = lower(*first_program(partial(VERBS[verb], dtype=dtype)), Subnormals.WATCHED).ptx
    # The assembler may fuse a product that has no rounding mode, and a library would be missing.
    assert not re.search(r"(mul|add|sub)(\.ftz)?\.f(32|64)|\.approx|\.full|\.extern", ptx)
    is_common = verb in ("simulate", "regimes")
    for architecture in ARCHITECTURES if is_common else ARCHITECTURES[::6]:
        needs = ptxas.assemble(ptx, architecture)
        if is_common and (verb, dtype) != ("regimes", "float64"):
            assert needs.stack_bytes == needs.spill_store_bytes == 0, architecture
        elif is_common:
            assert max(needs.spill_store_bytes, needs.spill_load_bytes) < 550, architecture


@needs_ptxas
@pytest.mark.skipif(not ptxas.find("nvdisasm"), reason="no nvdisasm: pip install '.[ptx]'")
@pytest.mark.slow
@pytest.mark.parametrize("task", cuda_counts.TASKS)
def test_float64_is_not_the_main_cost_in_float32(task):
    """Not even on a card that takes 64 times as long over it."""
    step, _ = cuda_counts.step_counts(cuda_counts.ptx_of(task, "float32"), "sm_89")
    assert 0 < 64 * step.float64 < step.instructions - step.float64


@needs_ptxas
@pytest.mark.slow
def test_a_taylor_kernel_that_spills_assembles():
    """ptxas 13.2 to 13.5 crash on this one if the check for underflow uses 32-bit integers."""
    program = first_program(partial(jc.simulate, jc.load("four-level-chain"), 1, rtol=1e-12))
    needs = ptxas.assemble(lower(*program, Subnormals.WATCHED).ptx, "sm_80")
    assert needs.spill_store_bytes < 550


@needs_ptxas
@pytest.mark.slow
@pytest.mark.parametrize(
    "verb",
    [
        partial(jc.simulate, random_community(500), 1),
        partial(jc.lyapunov, lorenz96(100), time=1, n=3),
        partial(jc.simulate, diffusion(100), 1, solver="rodas"),
    ],
)
def test_a_kernel_with_loops_assembles(verb):
    needs = ptxas.assemble(lower(*first_program(verb), Subnormals.WATCHED).ptx, "sm_80")
    assert needs.spill_store_bytes < 550


@needs_ptxas
def test_the_library_assembles():
    text = "\n".join(map(library.definition, library.NAMES)).replace("define internal", "define")
    ptx = ptx_of(text + "\ndefine ptx_kernel void @run() { ret void }")
    assert all(name in ptx for name in library.NAMES)
    assert not re.search(r"\.extern|\bcall\b|\bfma\.|\b(mul|add|sub)\.f64", ptx)
    ptxas.assemble(ptx, "sm_75")


def test_the_command_prints_ptx_with_no_gpu(command):
    code, out, err = command("""devices --ptx "x' = -k*x; k = 1; x(0) = 1" --dtype float32""")
    assert (code, err) == (0, "") and out.startswith("//") and "fma.rn.ftz.f32" in out
    assert command("devices --dtype float32")[0] == command("devices --ptx nothing")[0] == 2


def test_the_ptx_does_not_depend_on_what_was_compiled_before():
    model = jc.Model(lambda t, y, p: -jnp.tanh(y), {"x": 1})
    program = first_program(partial(jc.simulate, model, 1))
    before = lower(*program, Subnormals.WATCHED).ptx
    Kernel(*program)
    assert lower(*program, Subnormals.WATCHED).ptx == before
