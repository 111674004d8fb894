"""Recognises the model that a stored result was made with, by a few values of its field.

`Field.digest` also tells whether two models are the same, but from their traced operations. That
is exact, as compiled code and a resumed sweep need, and it changes with the version of JAX and with
any rewriting of the equations. A saved point must reopen after both, so its file holds numbers.
"""

import json

import numpy as np

from jaxchain._numerics.generic import generic_numbers

from .derivatives import linearise
from .equations import Equations, sizes
from .field import Field

_RTOL = 1e-10  # Leaves room for the rounding of another compiler, or of another order of terms.
_TIMES = np.array([0.3719, 11.6180])  # At which a forced field is evaluated.


def probe_of(equations: Equations) -> str:
    """As JSON: two states and parameter vectors near the defaults, and the field at each.

    They are in general position, since at the defaults a term may vanish.
    """
    state, own = equations.state, equations.own(equations.params)
    states = state + 0.1 * sizes(state) * generic_numbers(2, len(state))
    params = own + 0.01 * generic_numbers(2, len(own)) * np.where(own == 0, 1, own)
    freed = np.tile(equations.params[len(own) :], (2, 1))
    rhs, _ = linearise(equations.field, states, np.hstack([params, freed]), times=_TIMES)
    return json.dumps([array.tolist() for array in (states, params, rhs)])


def matches_probe(field: Field, probe: str) -> bool:
    """Whether a field with the same layout has the values that `probe_of` recorded."""
    states, params, recorded = map(np.array, json.loads(probe))
    rhs, jacobians = linearise(field, states, params, times=_TIMES)
    # Terms may cancel, so the error is measured against their size as well as their sum's.
    rounding = _RTOL * np.nan_to_num(abs(jacobians) @ abs(states)[..., None], posinf=0)[..., 0]
    return np.allclose(rhs, recorded, rtol=_RTOL, atol=rounding, equal_nan=True)
