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
from jaxchain._model.structure.dependence import dependence_of
from jaxchain._model.structure.noises import noises_of
from jaxchain._model.structure.signs import nonnegative
from jaxchain._model.structure.siphons import Group, mask_of, overlapping_siphons_of
from jaxchain._util.errors import InputError, listed

from . import event_location as locate
from .bridge import Stream, fraction_at_zero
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
    """Ends a step wherever a population crosses its threshold."""

    groups: tuple[Group, ...]  # The populations of several components. They may overlap.
    alone: Group  # The components that are each a population.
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

    def observe_jump(self, state: ExtinctionState, step: Step) -> ExtinctionState:
        jet, first = self._jet(step.ode, step.t + step.h, step.after), state.jet.value
        deepest, fraction = jet.value, jnp.ones_like(first)
        if step.bridge is not None:
            # Demographic noise is additive in a population's square root, as a bridge assumes.
            takes_root = noises_of(step.ode.field).has_roots

            def shortfall(y: jax.Array) -> jax.Array:
                shares = self.shares(step.ode.per_threshold, y)
                return 1 - (jnp.sqrt(shares) if takes_root else shares)

            early, late = map(shortfall, step.bridge.states) if takes_root else (first, jet.value)
            deepest = step.bridge.greatest(shortfall, early, late, Stream.EXTINCTION)
            deepest = jnp.fmax(deepest, jet.value)
            fraction = fraction_at_zero(first, jet.value)
        falls = (first <= 0) & (deepest > 0)
        time = jnp.where(falls & jnp.isnan(state.time), step.t + step.h * fraction, state.time)
        jet = Jet(*(jnp.where(falls, gone, own) for gone, own in zip((1, 0, 0), jet, strict=True)))
        return ExtinctionState(jet, time)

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
        """For each component of states in NumPy or JAX, its least population over the threshold."""
        xp, shares = y.__array_namespace__(), y * per_threshold
        if not self.groups:
            return shares
        masks, places = self._tables(y.shape[-1])
        sums = shares @ masks.T.astype(shares.dtype)
        return xp.concat([shares, sums], axis=-1)[..., places].min(axis=-1)

    def _tables(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The groups as masks; and the places (component, population) of each one's populations,
        among the components and then the groups."""
        masks = np.array([mask_of(group, range(count)) for group in self.groups])
        holds = (1.0 * ~masks @ masks.T == 0) & ~np.eye(len(masks), dtype=bool)
        # A group is never below one that it holds.
        applies = masks & (1.0 * holds @ masks == 0) & ~mask_of(self.alone, range(count))
        own = [count + np.flatnonzero(x) if x.any() else [n] for n, x in enumerate(applies.T)]
        width = max(map(len, own))
        return masks, np.array([np.resize(places, width) for places in own])

    def _jet(self, ode: MemberODE, t: jax.Array, y: jax.Array) -> Jet:
        def shortfall(t: jax.Array, y: jax.Array, params: jax.Array) -> jax.Array:
            return 1 - self.shares(ode.per_threshold, y)

        return ode.jet(shortfall, t, y)


def extinction_of(
    field: Field, params: np.ndarray, given: Any, *, positive: bool
) -> tuple[Extinction, np.ndarray]:
    """The event for `extinct=`, and one over each component's threshold, or zero if it has none.

    The populations are those that the field has at `params`.
    """
    layout, names = field.layout, np.array(field.layout.components)
    is_amount = positive | nonnegative(field, np.ones((1, len(names))), params[None])[0]
    is_amount &= ~dependence_of(field).counters
    groups = [g for g in overlapping_siphons_of(field, params) if is_amount[list(g)].all()]
    if not groups:
        raise InputError(
            "extinct needs a population, and no component of this model is sure to stay positive, "
            "and at zero once it is there. Give positive=True; or use stop, to end a run."
        )
    is_population = mask_of(sum(groups, ()), names)
    thresholds = is_population * (0.0 if isinstance(given, tuple) else given)
    for name, value in given if isinstance(given, tuple) else ():
        for place in map(layout.component_index, layout.entries_of(name)):
            thresholds[place] = value
    if (fed := (thresholds > 0) & ~is_population).any():
        raise InputError(
            f"extinct cannot remove {listed(names[fed])}, which would not stay at zero. "
            f"Choose from: {listed(names[is_population])}."
        )
    whole = [group for group in groups if thresholds[list(group)].all()]
    for place in np.flatnonzero((thresholds > 0) & ~mask_of(sum(whole, ()), names)).tolist():
        own = [list(group) for group in groups if place in group]
        own.sort(key=len)
        together = listed(names[own[0]])
        raise InputError(f"{together} can only vanish together: give extinct for each.")
    if (least := floor(field.dtype) ** 0.5) > thresholds[thresholds > 0].min():
        raise InputError(f"extinct must be above {least:.0e} in {field.dtype}.")
    several = tuple(group for group in whole if len(group) > 1)
    alone = tuple(group[0] for group in whole if len(group) == 1)
    return Extinction(several, alone), 1 / np.where(thresholds > 0, thresholds, np.inf)
