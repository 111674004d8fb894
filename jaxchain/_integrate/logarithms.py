"""Logarithmic coordinates for the populations in one Rosenbrock step.

A rare population must keep its digits, since they say when it recovers. Its fast fall or rise would
then limit the steps just as stability limits explicit ones. Its logarithm varies only as fast as
the others do.

So a population y that starts the step at y0 is y0 exp(u / y0), and the step solves for u. A change
in it, as in a tangent vector, is in proportion to y, and is divided by the same factor. In these
units the state and its tangent vectors have one Jacobian, as they do in the model's own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import Field
from jaxchain._model.structure.siphons import Group, mask_of, siphons_of

from .conservation import generic_totals
from .member import Member
from .populations import PROPORTIONAL, Populations, floor, multiplier
from .steppers.base import Levels, RightHandSide, Solution
from .thresholds import End

# Of its first size. Only steps in the model's own units conserve a total exactly, so a component
# of one keeps them until it is this rare.
_RARE_IN_A_TOTAL = 1e-3
_GENTLE = 0.25  # E-foldings in a step. Up to this, a cubic in the model's units follows them.
_E_FOLDINGS = 10  # A step may make one tolerance of error more for each so many.


def logarithmic_components(field: Field, levels: Levels) -> Group:
    """Those whose rates are in proportion to them. There are none if some rows are neither
    tangents nor integrals, since such rows stay accurate only in the short steps."""
    blocks = (block for level in levels for block in level)
    if any(block.jacobian == "own" and not block.is_tangent for block in blocks):
        return ()
    return tuple(group[0] for group in siphons_of(field).minimal if len(group) == 1)


class Logarithms(NamedTuple):
    """The coordinates of one step. All but the first two fields are (component,)."""

    components: Group  # Those that may be logarithmic.
    entries: np.ndarray  # (row, component): those, in the state and in the tangents.
    followed: np.ndarray  # The components whose depth is counted.
    is_used: jax.Array
    origin: jax.Array  # The stored state at the start.
    powers: jax.Array  # Of its `Depth`.

    @staticmethod
    def of(
        field: Field,
        levels: Levels,
        components: Group,
        populations: Populations,
        member: Member,
        augmented: jax.Array,
        powers: jax.Array,
    ) -> "Logarithms":
        y, entries = augmented[0], np.zeros(augmented.shape, bool)
        for block in (block for level in levels for block in level if block.is_tangent):
            entries[list(block.rows)] = mask_of(components, y)
        rare = (_RARE_IN_A_TOTAL * member.initial_size).astype(y.dtype)
        is_used = (member.relative > 0) & (abs(y) >= float(np.finfo(y.dtype).tiny))
        is_used &= populations.is_linear_when_rare(member.singular)
        is_used &= jnp.where(generic_totals(field).any(axis=0), abs(y) < rare, True)
        # A vector that points along a population at the floor is no change in proportion to it.
        if len(rows := np.flatnonzero(entries[1:].any(axis=1)) + 1):
            sizes = abs(augmented[rows]) * floor(y.dtype) ** (1 - PROPORTIONAL)
            is_used &= (sizes < abs(y)).all(axis=0)
        is_used = jnp.where(entries[0], is_used, False)
        followed = mask_of(populations.followed, y)
        return Logarithms(components, entries, followed, is_used, y, powers)

    def start(self, augmented: jax.Array) -> jax.Array:
        """The augmented state in these coordinates."""
        return augmented.at[0].set(jnp.where(self.is_used, 0, augmented[0]))

    def rhs(self, rhs: RightHandSide) -> RightHandSide:
        """The right-hand side in these coordinates."""
        least, per_origin = floor(self.origin.dtype), self._per_origin
        # Below the floor a population has no effect, so its rate per head is that at the floor.
        lowest = jnp.clip(least * abs(per_origin), least, 1)
        depth = jnp.where(self.is_used & self.followed, self._e_foldings * self.powers, 0)

        def transformed(t: jax.Array, u: jax.Array) -> jax.Array:
            factor, entries = jnp.exp(u[0] * per_origin - depth), self.entries[: len(u)]
            factor = jnp.where(factor < lowest, lowest, factor)
            plain = u.at[0].set(jnp.where(self.is_used, self.origin, u[0]))
            rates = rhs(t, jnp.where(entries, plain * factor, plain))
            rates = jnp.where(entries, rates * (1 / factor), rates)
            below = jnp.where(entries[1:], rates[1:] - (rates[0] * per_origin) * u[1:], rates[1:])
            return jnp.concatenate([rates[:1], below])

        return transformed

    def finish(self, solution: Solution) -> tuple[Solution, jax.Array]:
        """The solution in the model's units, and its powers. The error of a logarithmic component
        is for the size that it had at the start."""
        new, error, *_, stiffness, _, within = solution
        assert stiffness is not None and within is not None
        change, per_power = new[0] * self._per_origin, 1 / self._e_foldings
        to_floor = jnp.log(abs(self.origin)) - float(np.log(2 * floor(new.dtype)))
        powers = jnp.maximum(self.powers + jnp.ceil(-(change + to_floor) * per_power), 0)
        powers = jnp.where(self.is_used & self.followed, powers, self.powers)
        # In two halves, since the whole may be outside the range of floats.
        half = jnp.exp(0.5 * (change + (powers - self.powers) * self._e_foldings))
        new = new.at[0].set(jnp.where(self.is_used, self.origin, new[0]))
        new = jnp.where(self.entries, new * half * half, new)

        weights = jnp.broadcast_to(jnp.maximum(half * half, 1), new.shape)
        weights = weights.at[0].set(1) / (1 + abs(change) * (1 / _E_FOLDINGS))
        error = jnp.where(self.entries, error * weights, error)
        # An explicit step covers about one e-folding, not five.
        stiffness = jnp.maximum(stiffness, 2 * jnp.max(abs(change)))
        solution = solution._replace(stiffness=stiffness, error_within=within * weights[0])
        return solution._replace(value=new, error=error), powers

    def steepness(self, first: End, last: End) -> tuple[jax.Array, jax.Array]:
        """Masks of the populations that change too fast in a step for events to be interpolated,
        and of those among them that also turn in it."""
        early, late = (end.change * (1 / end.state) for end in (first, last))
        is_steep = self.is_used & ((abs(early) > _GENTLE) | (abs(late) > _GENTLE))
        return is_steep, is_steep & (early * late < 0)

    @property
    def _per_origin(self) -> jax.Array:
        """Zero for a component in the model's units, so that its factor is 1."""
        return jnp.where(self.is_used, 1 / self.origin, 0)

    @property
    def _e_foldings(self) -> float:
        """Those in one power."""
        return float(np.log(multiplier(self.origin.dtype)))
