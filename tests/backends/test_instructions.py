"""The instruction lists are enough for a second back end."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from backends.interpreter import interpret
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxchain as jc
from jaxchain._backends.cpu.kernel import Kernel
from jaxchain._backends.ir.blocks import trace_program
from jaxchain._backends.ir.syntax import ScalarSyntax
from jaxchain._backends.program import no_progress, one_member, repeated

MATRIX = np.random.default_rng(0).standard_normal((7, 7)) / 3
MEMBERS = np.random.default_rng(1).uniform(0.5, 1, (2, 8))
SCHEDULE, STEP = np.array([0.125, 0.3125]), 1 / 16


@dataclass(frozen=True)
class Linear:
    """RK4 for y' = exp(-k) A y, which has a routine and a loop invariant. Each step also swaps a
    pair of values, and so overwrites what it has yet to read."""

    dtype = np.dtype(float)
    open_ended = False

    def start(self, member):
        return {"t": jnp.zeros(()), "stop": jnp.zeros(()), "y": member[1:], "pair": member[:2]}

    def begin_interval(self, member, carry, stop_time):
        return carry | {"stop": stop_time}

    def busy(self, carry):
        return carry["t"] < carry["stop"]

    def advance(self, member, carry):
        rhs, y = repeated(lambda y: jnp.exp(-member[0]) * (MATRIX @ y)), carry["y"]
        k1 = rhs(y)
        k2 = rhs(y + STEP / 2 * k1)
        k3 = rhs(y + STEP / 2 * k2)
        y = y + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + rhs(y + STEP * k3))
        return carry | {"t": carry["t"] + STEP, "y": y, "pair": carry["pair"][::-1]}

    def row(self, member, carry):
        return carry["y"]

    def summary(self, member, carry):
        return jnp.arctan(carry["pair"])


@pytest.fixture(scope="module")
def traced():
    return trace_program(Linear(), one_member(MEMBERS))


def test_an_interpreter_agrees_with_the_exact_solution_and_with_the_kernel(traced):
    assert len(traced.routines) == 1 and traced.slots.start_flag is None
    compiled = Kernel(Linear(), one_member(MEMBERS))(MEMBERS, SCHEDULE, 1, no_progress)
    for member, *expected in zip(MEMBERS, *compiled, strict=True):
        rows, summary = interpret(traced, member, SCHEDULE)
        exact = [expm(t * np.exp(-member[0]) * MATRIX) @ member[1:] for t in SCHEDULE]
        assert_allclose(rows, exact, rtol=1e-7)
        assert_allclose(summary, np.arctan(member[1::-1]), rtol=1e-15)  # After five swaps.
        assert_allclose(rows, expected[0], rtol=1e-14)
        assert_allclose(summary, expected[1], rtol=1e-15)


def test_the_options_of_a_back_end_leave_a_steps_arithmetic_alone(traced):
    def arithmetic(program):
        def operand(node):
            return node.detail if node.op == "constant" else names.setdefault(node, len(names))

        names = {}
        return [
            [(op, *map(operand, (*args, node))) for node, op, args in each.operations]
            for block in (program.advance, *program.routines.values())
            for each in block
            if each.kind == "compute"
        ]

    spec = one_member(MEMBERS)
    other = trace_program(Linear(), spec, predicated=True, is_pooled=lambda constant: True)
    assert len(other.constants) > MATRIX.size and not traced.constants
    assert arithmetic(other) == arithmetic(traced)


def test_operations_print_as_scalar_llvm(traced):
    declarations = {}
    syntax = ScalarSyntax(declarations)
    loaded = ", ".join(syntax.typed(each.node) for each in traced.start if each.kind == "load")
    lines = [line for each in traced.start for line in syntax.group(each.operations)]
    text = "\n".join([*declarations.values(), f"define void @f({loaded}) {{", *lines, "ret void}"])
    assert "@llvm.fma.f64" in text and "contract" not in text
    llvm.parse_assembly(text, llvm.create_context()).verify()


def test_an_interpreter_runs_the_integrators_own_program(monkeypatch):
    init, call, seen = Kernel.__init__, Kernel.__call__, []
    monkeypatch.setattr(Kernel, "__init__", lambda *args: seen.extend(args[1:3]) or init(*args))
    monkeypatch.setattr(Kernel, "__call__", lambda *args: seen.append(args[1:3]) or call(*args))
    # In no other test's cache. With no range yet, rounding would choose the second step.
    model = jc.Model(lambda t, y, p: y * (1 - y / 7.25), {"y": 1}, scales={"y": 1})
    found = jc.simulate(model, 2, solver="taylor", rtol=1e-8).state.item()
    program, spec, (members, schedule) = seen
    member = jax.tree.map(lambda leaf: leaf[0], members)
    outputs = np.append(*interpret(trace_program(program, spec), member, schedule))
    assert found == pytest.approx(7.25 / (1 + 6.25 * np.exp(-2)), rel=1e-7)
    assert np.isclose(outputs, found, rtol=1e-12, atol=0).any()
