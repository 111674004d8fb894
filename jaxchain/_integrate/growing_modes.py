"""Growing modes that an implicit step would damp.

After a slow passage through a Hopf point, the oscillation that is to grow is still far below the
tolerance. A long implicit step damps it as it does any fast mode, so the run would stay on the
unstable branch for ever, with no error to show for it. The Jacobian shows it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import Field
from jaxchain._model.structure.dependence import closure, dependence_of
from jaxchain._model.structure.pilot import linearisation_at
from jaxchain._model.structure.rounding import with_magnitudes
from jaxchain._model.structure.siphons import Group
from jaxchain._util.cache import cached
from jaxchain._util.errors import warn
from jaxchain._util.flags import Status

from .member import Ending, Member

E_FOLDINGS = 2
"""The growth in one step beyond which the step does not follow a mode."""

# The test takes the fourth power of a block's size, and loses digits as that grows.
_LARGEST_BLOCK = 6
_ULPS = 16
_SAMPLE = 16  # Members. The eigenvalues of each can cost more than its run.
_STILL = 0.01  # Of the rate of growth: a state that changes more slowly is not leaving.


@cached
def _blocks(field: Field) -> list[Group]:
    """The sets of components that all drive one another. Each eigenvalue belongs to one."""
    reaches = closure(dependence_of(field).reads)
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in reaches & reaches.T})


def has_growing_mode(field: Field, jacobian: jax.Array, y: jax.Array, h: jax.Array) -> jax.Array:
    """Whether a mode clearly grows by more than `E_FOLDINGS` in a step of `h`. A species that is
    absent has nothing to grow from."""
    found, is_present = jnp.zeros((), bool), y != 0
    for block in (block for block in _blocks(field) if len(block) <= _LARGEST_BLOCK):
        rows = [
            jnp.where(is_present[i], h, 0) * jnp.stack([jacobian[i, j] for j in block])
            for i in block
        ]
        matrix = jnp.stack(rows) - E_FOLDINGS * np.eye(len(block), dtype=y.dtype)
        values, magnitudes = with_magnitudes(_hurwitz_conditions, matrix)
        found |= (values < -_ULPS * float(np.finfo(y.dtype).eps) * magnitudes).any()
    return found


def warn_if_left_unstable(field: Field, members: Member, end: Ending) -> bool:
    """Warns if any of a sample of the stiff members has ended nearly at rest on an unstable state,
    in a block that is too large for the test within the steps. Returns whether it warned."""
    rows = np.flatnonzero((end.stiff_steps > 0) & (end.status == Status.OK))
    blocks = [np.array(block) for block in _blocks(field) if len(block) > _LARGEST_BLOCK]
    for row in rows[:: -(-len(rows) // _SAMPLE)] if blocks and len(rows) else ():
        y = np.where(end.underflowed[row], 0, end.augmented[row, 0]).astype(float)
        rate, jacobian, _ = linearisation_at(field, end.t[row], y, members.params[row])
        for block in (block[y[block] != 0] for block in blocks):
            growth = np.linalg.eigvals(jacobian[np.ix_(block, block)]).real.max(initial=0)
            size = np.where(members.relative[row], abs(y), end.high[row] - end.low[row] + abs(y))
            is_still = (abs(rate) <= _STILL * growth * size)[block].all()
            if is_still and growth * end.longest_step[row] > E_FOLDINGS:
                warn(
                    "Some stiff members end on an unstable state, which long implicit steps may "
                    "have kept them from leaving. Check them with solver='dopri8', or with a "
                    "dt_max that resolves the oscillation."
                )
                return True
    return False


def _hurwitz_conditions(matrix: jax.Array) -> jax.Array:
    """Numbers that are all positive just if the matrix is stable: Liénard and Chipart's form of
    the Routh-Hurwitz criterion."""
    a, size = _characteristic(matrix), len(matrix)
    minors: dict[tuple[int, ...], jax.Array | int] = {(): 1}

    def minor(columns: tuple[int, ...]) -> jax.Array | int:
        """That of the Hurwitz matrix's first rows, by expansion along the last of them."""
        if columns not in minors:
            row = len(columns) - 1
            total: jax.Array | int = 0
            for place, column in enumerate(columns):
                if 0 <= (index := 2 * column - row + 1) <= size:
                    term = a[index] * minor(columns[:place] + columns[place + 1 :])
                    total = total - term if (row + place) % 2 else total + term
            minors[columns] = total
        return minors[columns]

    determinants = [minor(tuple(range(order))) for order in range(size - 1, 0, -2)]
    return jnp.stack([*a[size:0:-2], *determinants])


def _characteristic(matrix: jax.Array) -> list[jax.Array | int]:
    """The coefficients of det(s I - matrix), the highest power's first. Berkowitz's recurrence
    has no division, and so no pivots."""
    coefficients: list[jax.Array | int] = [1]
    for k in range(len(matrix)):
        column, terms = matrix[:k, k], [matrix[k, k]]
        for _ in range(k):
            terms.append(jnp.sum(matrix[k, :k] * column))
            column = jnp.sum(matrix[:k, :k] * column, axis=1)
        padded = [*coefficients, 0]
        coefficients = [
            padded[i] - sum(terms[i - 1 - j] * padded[j] for j in range(i)) for i in range(k + 2)
        ]
    return coefficients
