"""Populations below the range of floating-point numbers.

A population that falls below the `floor` is too rare to affect anything, and its own equation is
linear there. So it is multiplied by a power of two, which is counted, and divided again on its way
back: a dip of any depth is exact. Meanwhile it is reported as zero. The components of a siphon,
such as the exposed and the infectious, are multiplied together.

That fails where the ratio of two such populations matters: if one feeds the other, or the field
divides or compares them. Their depth is then `lost`, and the run fails if they recover.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import Field
from jaxchain._model.structure.dependence import dependence_of
from jaxchain._model.structure.siphons import Group, is_singular_at_zero, mask_of, siphons_of

# Powers of the floor. The first bounds what has been multiplied up, with room for other units. The
# second bounds a derivative that is in proportion to such a population.
_RARE, PROPORTIONAL = 0.75, 1 / 3
# E-foldings below the floor. An implicit method would otherwise follow a fast decay for ever.
_DEEPEST_IF_STIFF = 3000
_UNNOTICED = 0.25  # A power of the floor: an error too small to matter to the other components.
_ROUNDING_ULPS = 1e3
_GOLDEN = 0.618034  # Its multiples have fractional parts that all differ.


def floor(dtype: np.dtype) -> float:
    """The least population that arithmetic still treats with full precision."""
    return float(np.finfo(dtype).tiny / np.finfo(dtype).eps)


def negligible(dtype: np.dtype) -> float:
    """A bound on whatever is computed from a population at the floor, with room for its rates."""
    return floor(dtype) ** 0.9


def multiplier(dtype: np.dtype) -> float:
    """The factor of one power of a `Depth`."""
    return 2.0 ** (np.finfo(dtype).maxexp // 16)


class Depth(NamedTuple):
    """The populations' part of the carry, each (component,)."""

    powers: jax.Array  # How often the stored value has been multiplied.
    lost: jax.Array


@dataclass(frozen=True)
class Populations:
    """The components whose dips are followed below the floor, by their indices."""

    groups: tuple[Group, ...] = ()
    growing: Group = ()  # Those of them that can grow without influx.
    fed: tuple[tuple[Group, Group], ...] = ()  # A group that has influx, and what its rates read.
    is_singular: bool = False  # Whether the field may not be linear in rare populations.

    @classmethod
    def of(cls, field: Field, params: np.ndarray, one_sign: np.ndarray) -> "Populations":
        """For the components in the mask `one_sign`. One that can only decay is left to reach
        zero, unless it may feed one that can grow. `params` has a row for each set that is typical
        of the run, with the model's own first."""
        if not one_sign.any():
            return cls()
        siphons, reads = siphons_of(field, params[0]), dependence_of(field).reads
        closed = [group for group in siphons.minimal if one_sign[list(group)].all()]
        growing = {*np.flatnonzero(one_sign).tolist()} - {*siphons.decaying}
        followed = growing.union(*(group for group in closed if len(group) > 1))
        fed = dict[int, set[int]]()
        while unseen := sorted(followed.difference(*closed, fed)):
            fed[unseen[0]] = {*np.flatnonzero(reads[unseen[0]] & one_sign).tolist()} - {unseen[0]}
            followed |= fed[unseen[0]]
        groups = [group for group in closed if followed.intersection(group)]
        return cls(
            (*groups, *((index,) for index in fed)),
            tuple(sorted(growing)),
            tuple(((index,), tuple(sorted(read))) for index, read in fed.items() if read),
            bool(followed and is_singular_at_zero(field, params).any()),
        )

    @property
    def followed(self) -> Group:
        return sum(self.groups, ())

    def is_linear_when_rare(self, singular: jax.Array | None) -> jax.Array | bool:
        """Whether one member's field is, given its `Member.singular`."""
        return not self.is_singular if singular is None else singular == 0

    def is_too_deep(self, depth: Depth) -> jax.Array:
        """A mask of those that an implicit method gives up, unless it takes their logarithms."""
        return depth.powers >= _DEEPEST_IF_STIFF / np.log(multiplier(depth.powers.dtype))

    def rescaled(
        self, depth: Depth, before: jax.Array, augmented: jax.Array, limited: Group
    ) -> tuple[jax.Array, Depth]:
        """The augmented state after a step from the state `before`, and its depth. The `limited`
        components are held once they are too deep."""
        if not self.groups:
            return augmented, depth
        y, dtype = augmented[0], augmented.dtype
        size, least, factor = abs(y), floor(dtype), multiplier(dtype)
        followed = mask_of(self.followed, y)
        is_rare = size < least**_RARE  # If not, influx has made the depth irrelevant.
        sinks, powers = (size < least) & (size < abs(before)), jnp.where(is_rare, depth.powers, 0)
        falls, rises = sinks, (powers > 0) & (size > least * factor)
        for group in (group for group in self.groups if len(group) > 1):
            rows, inside = np.array(group), mask_of(group, y)
            shared = jnp.min(powers[rows])
            powers = jnp.where(inside, shared, powers)
            falls = jnp.where(inside, sinks[rows].any() & is_rare[rows].all(), falls)
            rises = jnp.where(inside, (shared > 0) & (rises | (size == 0))[rows].all(), rises)
        if limited:
            is_too_deep = self.is_too_deep(depth._replace(powers=powers))
            falls = jnp.where(mask_of(limited, y), falls & ~is_too_deep, falls)
        falls, rises = falls & followed, rises & followed
        factors = jnp.where(falls, factor, jnp.where(rises, 1 / factor, jnp.ones_like(y)))
        change = jnp.where(falls, 1, jnp.where(rises, -1, jnp.zeros_like(y)))
        powers = jnp.where(followed, powers + change, depth.powers)

        below = augmented[1:]
        below = jnp.where(followed & (abs(below) < least**PROPORTIONAL), below * factors, below)
        y, lost = jnp.where(followed, y * factors, y), self._lost(depth.lost, powers, size)
        shared_depth = sum((group for group in self.groups if len(group) > 1), limited)
        if can_be_held := {*shared_depth} & {*self.growing}:
            # At the floor it still shows whether it would recover, which a zero cannot.
            held = sinks & ~falls & mask_of(tuple(can_be_held), y)
            y, lost = jnp.where(held, jnp.sign(before) * least, y), lost | held
        return jnp.concatenate([y[None], below]), Depth(powers, lost)

    def checked(
        self,
        depth: Depth,
        rates: Callable[[jax.Array], jax.Array],
        reached: jax.Array,
        rescaled: jax.Array,
        h: jax.Array,
        rtol: jax.Array,
    ) -> Depth:
        """The depth, lost for each component whose rate depends on how far populations have been
        multiplied up. A step of `h` has `reached` one state, which was then `rescaled`."""
        if not self.is_singular:
            return depth
        # Multiplying them further shows two that have drifted near each other, at unlike depths.
        turns, is_deep = _GOLDEN * depth.powers, depth.powers > 0
        first = reached * jnp.where(is_deep, 2, jnp.ones_like(reached))
        second = rescaled * jnp.where(is_deep, 3 + turns - jnp.floor(turns), 1)
        change = rates(first) - rates(second) * jnp.where(first == second, 1, first / second)
        least = np.where(mask_of(self.followed, first), 0, floor(first.dtype) ** _UNNOTICED)
        relative = (rtol + _ROUNDING_ULPS * float(np.finfo(first.dtype).eps)).astype(first.dtype)
        allowed = relative * abs(first) + least.astype(first.dtype)
        return depth._replace(lost=depth.lost | (is_deep.any() & (h * abs(change) > allowed)))

    def _lost(self, lost: jax.Array, powers: jax.Array, size: jax.Array) -> jax.Array:
        if not self.fed:
            return lost
        reads = np.zeros((len(size), len(size)), bool)
        for group, read in self.fed:
            reads[np.ix_(group, read)] = True
        # Once its sources are back, their influx outweighs the error.
        has_deep_source = jnp.where(reads, powers > 0, False).any(axis=1)
        is_fed_wrongly = (lost | (size < negligible(size.dtype))) & has_deep_source
        return jnp.where(reads.any(axis=1), is_fed_wrongly, lost)

    @property
    def _can_be_lost(self) -> bool:
        return bool(self.fed or self.is_singular or any(len(group) > 1 for group in self.groups))

    def has_recovered(self, depth: Depth, state: jax.Array, *, implicit: bool) -> jax.Array:
        """Whether a population whose depth was lost is on its way back, at the wrong time."""
        if not (self._can_be_lost or (implicit and self.groups)):
            return jnp.zeros((), bool)
        return (depth.lost & (abs(state) > floor(state.dtype) ** _RARE)).any()

    def visible(self, depth: Depth, state: jax.Array) -> jax.Array:
        """The state, with zero for what has been multiplied up or has lost its depth."""
        if not self.groups:
            return state
        is_hidden = (depth.powers > 0) | depth.lost if self._can_be_lost else depth.powers > 0
        return jnp.where(mask_of(self.followed, state) & is_hidden, 0, state)
