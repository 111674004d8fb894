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
    others = _of_other_parts(equations.trace, states, params)
    return json.dumps([array.tolist() for array in (states, params, rhs, *others)])


def _of_other_parts(field: Field, states: np.ndarray, params: np.ndarray) -> list[np.ndarray]:
    """Numbers that tell a map from a flow, and one model's jumps from another's."""
    found = [np.ones(1)] * field.is_map
    for jump in field.jumps:
        found += [linearise(part, states, params, times=_TIMES)[0] for part in jump[:2] if part]
        period = jump.period_at(params[0]) if jump.is_periodic else 0
        found.append(np.array([jump.direction, jump.phase, period, *jump.times], float))
    return found


def matches_probe(field: Field, probe: str) -> bool:
    """Whether a field with the same layout has the values that `probe_of` recorded."""
    states, params, recorded, *others = map(np.array, json.loads(probe))
    own = _of_other_parts(field, states, params)
    if [*map(np.shape, own)] != [*map(np.shape, others)] or not all(
        np.allclose(a, b, rtol=_RTOL, atol=0, equal_nan=True)
        for a, b in zip(own, others, strict=True)
    ):
        return False
    rhs, jacobians = linearise(field, states, params, times=_TIMES)
    # Terms may cancel, so the error is measured against their size as well as their sum's.
    rounding = _RTOL * np.nan_to_num(abs(jacobians) @ abs(states)[..., None], posinf=0)[..., 0]
    return np.allclose(rhs, recorded, rtol=_RTOL, atol=rounding, equal_nan=True)
