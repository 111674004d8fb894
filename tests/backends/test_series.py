"""The recurrences, against JAX's own Taylor arithmetic."""

import math

import jax.numpy as jnp
import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax.experimental.jet import jet
from lanes import fused
from numpy.testing import assert_allclose

from jaxchain._backends.ir.taylor import taylor_terms

_FORMS = [
    *("-{}", "2.5 * {}", "k * {}", "{} / k", "{} / -3", "0 * {}", "none * {}", "1e-12 * {}"),
    *("1 - {}", "k + {}", "{0} + {1}", "{0} - {1}", "{0} * {1}", "{0} * (1 - {0} / k)"),
    *("{0} / (9 + k * {0})", "{0} / (20 - {1})", "k / (20 + {})", "jnp.exp(-0.1 * {})"),
]
EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "t"]),
    lambda inner: st.builds(
        lambda f, a, b: f"({f.format(a, b)})", st.sampled_from(_FORMS), inner, inner
    ),
    max_leaves=6,
)
ORDER = 6


@settings(max_examples=15)
@given(EXPRESSIONS, EXPRESSIONS)
@example("(1 + k * t) * (2 + 3 * k * t) + (1 + k * x) * (2 + k * x)", "-2 * y / (1 + none * y)")
def test_the_terms_of_any_expression(first, second):
    def slope(t, x, y, k, none):
        return jnp.stack(eval(f"{first}, {second}", {"jnp": jnp, **locals()}))

    def terms(row, params):
        t, h, state = row[0], row[1], row[2:4]
        return taylor_terms(t, h, state, slope(t, *state, *params[4:]), ORDER)

    def field(state):
        return jnp.concatenate([jnp.ones(1), slope(*state, 0.7, 0.0)])

    start, h = jnp.array([0.2, 0.3, -0.4]), 0.5
    derivatives = [field(start), *[jnp.zeros(3)] * (ORDER - 1)]
    for _ in range(ORDER - 1):  # Each round gets one more right.
        derivatives[1:] = jet(field, (start,), (derivatives,))[1][:-1]
    true = [d[1:] * h**n / math.factorial(n) for n, d in enumerate(derivatives, 1)]
    found = fused(terms, np.array([[0.2, h, 0.3, -0.4, 0.7, 0.0]]), with_fixed=True)
    assert_allclose(found[0], true, rtol=1e-12, atol=1e-16)
