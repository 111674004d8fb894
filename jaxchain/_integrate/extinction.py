"""The removal of populations that fall below a threshold, while the rest go on.

A population is a siphon: a component that stays at zero once it is there, or several that do so
together, as a species' stages or its patches do. Those are removed when their sum falls below it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import Field
from jaxchain._model.structure.siphons import Group, mask_of, siphons_of
from jaxchain._util.errors import InputError, listed

from . import event_location as locate
from .member import Member, Outcomes
from .observer import Jet, MemberODE, Observation, Observer, Step
from .populations import floor

# Tolerances by which a step may end below the threshold. The others feel the population until then.
_OVERSHOOT = 8


class ExtinctionState(NamedTuple):
    """The extinctions' part of the carry, each (component,)."""

    jet: Jet  # Of 1 less each population over its threshold.
    time: jax.Array  # NaN until it is removed.


@dataclass(frozen=True)
class Extinction(Observer):
    """Ends a step wherever a population crosses its threshold. `groups` are those of several
    components."""

    groups: tuple[Group, ...]
    limits_steps = True

    def start(self, ode: MemberODE, t: jax.Array, augmented: jax.Array) -> ExtinctionState:
        y = augmented[0]
        return ExtinctionState(self._jet(ode, t, y), jnp.full(y.shape, jnp.nan, jnp.float64))

    def observe(self, state: ExtinctionState, step: Step) -> Observation:
        jet, is_alive = self._jet(step.ode, step.t + step.h, step.after), state.jet.value <= 0
        coefficients = locate.bernstein_coefficients(step, state.jet, jet)
        root = locate.find_root(coefficients, step)
        allowed = _OVERSHOOT * self.shares(step.ode.per_threshold, step.ode.allowed.at(step.after))
        falls = is_alive & root.crosses
        splits = is_alive & ~falls & root.several & (locate.greatest(coefficients) > allowed)
        is_late = falls & (root.several | (jet.value > allowed))
        splits, is_late = splits & ~step.is_tiny, is_late & ~step.is_tiny
        just_past = root.fraction + 0.5 * allowed / (jet.value - state.jet.value)
        retry = jnp.where(root.is_located & (just_past < 1), just_past, root.retry)
        root = root._replace(crosses=falls, retry=retry)

        time = jnp.where(falls & jnp.isnan(state.time), step.t + step.h * root.fraction, state.time)
        jet = Jet(*(jnp.where(falls, gone, own) for gone, own in zip((1, 0, 0), jet, strict=True)))
        limit = locate.step_limit(step, splits, splits | is_late, root)
        return Observation(ExtinctionState(jet, time), ~(splits | is_late).any(), limit)

    def survivors(self, old: ExtinctionState, new: ExtinctionState, y: jax.Array) -> jax.Array:
        """The state, without the populations that fell in the step from `old` to `new`."""
        return jnp.where((old.jet.value <= 0) & (new.jet.value > 0), 0, y)

    def at_start(self, members: Member) -> Member:
        """The members, without the populations that start below their thresholds."""
        y, earlier = members.augmented[:, 0], members.outcomes.extinction_time
        is_gone = (self.shares(members.per_threshold, y) < 1) & (members.per_threshold > 0)
        is_gone &= (y >= 0) & np.isnan(earlier)
        if not is_gone.any():
            return members
        augmented = members.augmented.copy()
        augmented[:, 0] = np.where(is_gone, 0, y)
        outcomes = Outcomes(np.where(is_gone, members.t[:, None], earlier), *members.outcomes[1:])
        return members._replace(augmented=augmented, outcomes=outcomes)

    def shares(self, per_threshold: Any, y: Any) -> Any:
        """For each component of states in NumPy or JAX, its population over the threshold."""
        xp, shares = y.__array_namespace__(), y * per_threshold
        for group in self.groups:
            mask = mask_of(group, range(y.shape[-1]))
            shares = xp.where(mask, xp.where(mask, shares, 0).sum(-1, keepdims=True), shares)
        return shares

    def _jet(self, ode: MemberODE, t: jax.Array, y: jax.Array) -> Jet:
        def shortfall(t: jax.Array, y: jax.Array, params: jax.Array) -> jax.Array:
            return 1 - self.shares(ode.per_threshold, y)

        return ode.jet(shortfall, t, y)


def extinction_of(field: Field, params: np.ndarray, given: Any) -> tuple[Extinction, np.ndarray]:
    """The event for `extinct=`, and one over each component's threshold, or zero if it has none.

    The populations are those that the field has at `params`.
    """
    layout, groups = field.layout, siphons_of(field, params).minimal
    is_population = mask_of(sum(groups, ()), range(layout.dimension))
    if not groups:
        raise InputError(
            "extinct needs a population, and no component of this model stays at zero once it is "
            "there. To end a run at a threshold, use stop."
        )
    thresholds = is_population * (0.0 if isinstance(given, tuple) else given)
    for name, value in given if isinstance(given, tuple) else ():
        for place in map(layout.component_index, layout.entries_of(name)):
            thresholds[place] = value
    names = np.array(layout.components)
    if (fed := (thresholds > 0) & ~is_population).any():
        raise InputError(
            f"extinct cannot remove {listed(names[fed])}, which would not stay at zero. "
            f"Choose from: {listed(names[is_population])}."
        )
    for rows in (list(group) for group in groups if len({*(thresholds[list(group)] > 0)}) > 1):
        raise InputError(f"{listed(names[rows])} can only vanish together: give extinct for each.")
    if (least := floor(field.dtype) ** 0.5) > thresholds[thresholds > 0].min():
        raise InputError(f"extinct must be above {least:.0e} in {field.dtype}.")
    several = tuple(group for group in groups if len(group) > 1 and thresholds[group[0]])
    return Extinction(several), 1 / np.where(thresholds > 0, thresholds, np.inf)
