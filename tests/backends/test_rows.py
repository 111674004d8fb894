"""A function of one row, compiled for many."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import near

from jaxchain._backends import rows
from jaxchain._backends.cpu.rows import RowKernel
from jaxchain._util.cache import Cache


def _field(x, a):
    return jnp.stack([a[0] * x[0] * x[1], jnp.exp(x[1])])


@pytest.mark.parametrize("is_translated", [True, False])
def test_values_and_jacobians_at_any_number_of_rows(is_translated):
    def one(row, shared):
        scale = 1 if is_translated else jnp.linalg.eigvalsh(jnp.eye(2) * shared)[0] / shared[0]
        return scale * rows.with_jacobian(lambda x: _field(x, shared), row)

    compiled = rows.compiled_rows(one, is_translated, (2, 1), 4)
    assert isinstance(compiled, RowKernel) == is_translated
    for count in (1, 9):
        x, y = points = np.random.default_rng(0).uniform(-1, 1, (2, count))
        exact = [[3 * x * y, 3 * y, 3 * x], [np.exp(y), 0 * y, np.exp(y)]]
        assert compiled(points.T, np.array([3.0])) == near(np.moveaxis(exact, 2, 0), 1e-14)


def test_code_on_disk_is_not_traced_again(monkeypatch, tmp_path):
    traced = []

    def one(row, shared):
        traced.append(row)
        return _field(row, shared)

    monkeypatch.setenv("JAXCHAIN_CACHE", str(tmp_path))
    for key, traces in ("a", 1), ("a", 1), ("b", 2):
        monkeypatch.setattr(rows, "_kernels", Cache())
        compiled = rows.compiled_rows(lambda *given: one(*given), key, (2, 1), 4)
        assert compiled(np.array([[2.0, 0]]), np.ones(1)).tolist() == [[0, 1]]
        assert len(traced) == traces
