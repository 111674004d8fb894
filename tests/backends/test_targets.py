"""Vector code for processors other than this one."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from lanes import Evaluation, fused
from numpy.testing import assert_allclose
from problems import python

from jaxchain._backends.cpu.kernel import Kernel
from jaxchain._backends.cpu.lowering import lower
from jaxchain._backends.cpu.target import Target
from jaxchain._backends.ir import elementwise, library
from jaxchain._backends.ir.graph import Graph, dependencies
from jaxchain._backends.program import no_progress, one_member

X86 = "x86_64-unknown-linux-gnu"
AVX2 = Target(X86, "haswell", "+avx,+avx2,+fma")
ROWS = np.random.default_rng(0).uniform(0.1, 3, (37, 2))


def mixed(y, np=jnp):
    return (
        np.where(y[0] > 1, np.exp(y[0]) * y[1] + 1, y[0] ** y[1]) + np.sin(y[1]) + np.arctan(y[0])
    )


@pytest.mark.parametrize(
    ("target", "instruction"),
    [
        (AVX2, r"vfmadd\d+pd.*ymm"),
        (Target(X86, "skylake-avx512", "+avx,+avx2,+fma,+avx512f"), r"vfmadd\d+pd.*zmm"),
        (Target("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), r"fmla\s+v\d+\.2d"),
        (Target("arm64-apple-darwin", "apple-m1", ""), r"fmla(\.2d|\s+v\d+\.2d)"),
    ],
)
def test_each_family_gets_its_vector_instructions(target, instruction):
    _, text = lower(Evaluation(mixed, ROWS.dtype), one_member(ROWS), target)
    assert len(re.findall(instruction, target.assembly(text))) > 20


@pytest.mark.parametrize("target", [AVX2, Target(X86, "x86-64", "")], ids=["avx2", "sse2"])
def test_narrower_vectors_give_the_same_answers(target):
    host = Target.host()
    if host.triple != X86 or "+avx2" not in host.features:
        pytest.skip("needs x86-64 Linux with AVX2")
    assert_allclose(fused(mixed, ROWS, target=target), mixed(ROWS.T, np), rtol=1e-14)


class Product(Evaluation):
    """One step, which multiplies by a matrix. Only a step's constants are pooled."""

    def start(self, member):
        return member.astype(self.dtype), jnp.ones((), bool)

    def busy(self, carry):
        return carry[1]

    def advance(self, member, carry):
        return self.function(carry[0]), jnp.zeros((), bool)

    def summary(self, member, carry):
        return carry[1]


@pytest.mark.parametrize(("size", "is_broadcast"), [(3, False), (24, True)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_few_constants_are_whole_vectors_and_many_are_broadcast(size, is_broadcast, dtype):
    matrix, rows = np.random.default_rng(size).integers(2, 999, (2, size, size)).astype(float)
    program = Product(lambda y: matrix.astype(dtype) @ y, np.dtype(dtype))
    found, _ = Kernel(program, one_member(rows % 9))(rows % 9, np.zeros(1), 1, no_progress)
    assert (found[:, 0] == rows % 9 @ matrix.T).all()  # Small whole numbers, so it is exact.
    _, text = lower(program, one_member(rows), AVX2)
    assert (AVX2.assembly(text).count("vbroadcasts") > 200) == is_broadcast
    arm = Target("aarch64-unknown-linux-gnu", "generic", "+neon")
    assert "fmla" in arm.assembly(lower(program, one_member(rows), arm)[1])


UNARY = """acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp expm1 lgamma log log1p
logistic sin sinh tan tanh"""
ARITIES = dict.fromkeys(UNARY.split(), 1) | dict.fromkeys(["atan2", "pow", "rem"], 2)


@pytest.mark.parametrize("target", [AVX2, Target("aarch64-unknown-linux-gnu", "generic", "+neon")])
def test_no_kernel_has_an_undefined_symbol(target):
    def every(y):
        return [getattr(lax, name)(*y[:count]) for name, count in ARITIES.items()]

    _, text = lower(Evaluation(every, ROWS.dtype), one_member(ROWS), target)
    assembly = target.assembly(text)
    called = set(re.findall(r"^\s+(?:callq?|bl)\s+(\w+)", assembly, re.MULTILINE))
    addressed = set(re.findall(r"movabsq\s+\$([a-zA-Z_]\w*)|:abs_g0_nc:(\w+)", assembly))
    referred = called | {"".join(pair) for pair in addressed}
    assert library.symbol("sin", ROWS.dtype) in referred
    assert referred <= set(re.findall(r"^(\w+):", assembly, re.MULTILINE))


@pytest.mark.parametrize("name", ARITIES)
def test_float32_functions_have_no_wide_operation(name):
    graph = Graph()
    args = [graph.input(np.float32, invariant=False) for _ in range(ARITIES[name])]
    result = elementwise.elementwise_rule(name, {})(*args)
    assert max(node.dtype.itemsize for node in dependencies([result])) == 4


def test_code_that_the_garbage_collector_frees_does_not_crash_the_process():
    script = """if True:
        import gc
        from jaxchain._backends.cpu.target import Target
        code = Target.host().compile("define void @f() { ret void }")
        gc.freeze()
        for _ in range(50):
            cycle = [Target.host().load(code, "f")]
            cycle.append(cycle)
            del cycle
            gc.collect()
    """
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
