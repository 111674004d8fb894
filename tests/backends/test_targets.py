"""Vector code for processors other than this one."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from lanes import Evaluation, fused
from numpy.testing import assert_allclose

from jaxchain._backends.cpu.lowering import lower
from jaxchain._backends.cpu.target import Target
from jaxchain._backends.program import one_member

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
