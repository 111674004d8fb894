"""The error that a step may make in each component of the state.

With the user's `atol` it is atol + rtol |y|. By default it has no unit and no origin of its own,
since it follows the range of each component's motion so far:

    rtol * min(|y|, 10 range) + rtol * range / 1000 + rounding

The first term keeps the digits of a small motion on a large offset. The second lets a component
pass through zero, and is left out for one that cannot.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import Field
from jaxchain._model.model import Model
from jaxchain._model.structure.dependence import dependence_of
from jaxchain._model.structure.graph import graph_of
from jaxchain._model.structure.siphons import Group, mask_of, siphons_of
from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.pytrees import PyTree

from .populations import floor

if TYPE_CHECKING:
    from .member import Member

RANGES, RANGE_FRACTION, ROUNDING_ULPS = 10, 1e-3, 4
"""The three numbers of the default tolerance."""

_CLOCK_TICKS = 1e-14  # Of the time: a step of a few dozen units in the clock's last place.
_CANCELLING = 100  # Terms this much larger than their sum leave rounding in it that matters.
_MOST_NOISE_ULPS = 1e3  # Of the largest component.


class Tolerance(NamedTuple):
    """The error allowed in one step. `cap` limits its relative part, or is None."""

    atol: jax.Array
    rtol: jax.Array
    cap: jax.Array | None

    def at(self, size: jax.Array) -> jax.Array:
        """For components of these magnitudes."""
        if self.cap is None:
            return self.atol + self.rtol * size
        relative = self.rtol * size
        rounding = ROUNDING_ULPS * float(np.finfo(size.dtype).eps)
        return jnp.where(relative < self.cap, relative, self.cap) + (self.atol + rounding * size)


class Motion(NamedTuple):
    """The default tolerance's part of the carry, each (component,)."""

    low: jax.Array
    high: jax.Array
    noise: jax.Array  # The rounding error of the rate at the start, where its terms cancel.


@dataclass(frozen=True)
class ErrorControl:
    """What a field's structure and the user's options say about the tolerance."""

    automatic: bool  # Whether `atol` was left to its default.
    positive: bool
    constants: Group = ()  # Their rates are zero but for rounding, which no step can resolve.
    siphons: tuple[Group, ...] = ()
    may_jump: bool = False
    ranges: tuple[float, ...] = ()  # Those that the model declares, with 0 for the others.

    @classmethod
    def of(cls, model: Model, field: Field, automatic: bool) -> "ErrorControl":
        """For the model's traced `field`, at its default parameters."""
        params, positive = field.layout.flat_params(model.params), model.positive
        if not automatic:
            return cls(automatic, positive, may_jump=field.time_dependent)
        is_opaque = any(node.op == "opaque" for node in graph_of(field).nodes)
        groups = () if positive else siphons_of(field, params).minimal
        return cls(
            automatic,
            positive,
            tuple(np.flatnonzero(dependence_of(field).constants).tolist()),
            tuple(group for group in groups if len(group) > 1),
            field.time_dependent or field.may_be_non_smooth or is_opaque,
            tuple(model.scales.get(name, 0.0) for name in model.state) if model.scales else (),
        )

    def start(
        self, member: "Member", rhs: Callable[[jax.Array], jax.Array], y: jax.Array
    ) -> Motion | None:
        if not self.automatic:
            return None
        low, high = member.low.astype(y.dtype), member.high.astype(y.dtype)
        noise = jnp.zeros_like(y) if self.positive else _noise(rhs, y) * (member.relative == 0)
        return self.update(Motion(low, high, noise), y)

    def update(self, motion: Motion | None, y: jax.Array) -> Motion | None:
        if motion is None:
            return None
        low, high = motion.low, motion.high
        return motion._replace(low=jnp.where(y < low, y, low), high=jnp.where(y > high, y, high))

    def tolerance(
        self,
        member: "Member",
        motion: Motion | None,
        t: jax.Array,
        h: jax.Array,
        y: jax.Array,
        *,
        implicit: bool,
    ) -> Tolerance:
        """For the step from `y`. A living population has no absolute part."""
        rtol, tiny = member.rtol.astype(y.dtype), float(np.finfo(y.dtype).tiny)
        atol = (member.atol + tiny).astype(y.dtype)
        atol = jnp.where(y == 0, atol, tiny) if self.positive or self.automatic else atol
        if implicit and (self.positive or self.automatic):
            # A population that is held at the floor must not hold up the steps.
            atol = jnp.where(abs(y) == floor(y.dtype), 10 * floor(y.dtype), atol)
        if motion is None:
            coarse, cap = rtol * jnp.max(member.initial_size).astype(y.dtype), None
        else:
            extent = motion.high - motion.low
            if self.ranges:
                declared = np.array(self.ranges, y.dtype)
                extent = jnp.where(declared > 0, declared, extent)
            coarse, cap = jnp.where(extent > 0, rtol * extent, jnp.inf), (RANGES * rtol) * extent
            if not self.positive:
                atol = atol + self._absolute_part(
                    member, extent, h.astype(y.dtype) * motion.noise, y, implicit
                )
            atol = jnp.where(mask_of(self.constants, y), float(np.finfo(y.dtype).max), atol)
        if self.may_jump:
            # A switch cannot be placed more finely than the clock ticks, so no step across it is
            # relatively accurate for a component near zero.
            atol = jnp.where((h <= _CLOCK_TICKS * t) & (coarse > atol), coarse, atol)
        return Tolerance(atol, rtol, cap)

    def _absolute_part(
        self, member: "Member", extent: jax.Array, noise: jax.Array, y: jax.Array, implicit: bool
    ) -> jax.Array:
        info = np.finfo(y.dtype)
        if implicit:  # Its steps outlast the time in which the model forgets such errors.
            noise = jnp.minimum(noise, _MOST_NOISE_ULPS * float(info.eps) * jnp.max(abs(y)))
        weights = jnp.where(member.relative > 0, 0, RANGE_FRACTION * member.rtol).astype(y.dtype)
        part = weights * extent + noise
        # Components that vanish together are accurate relative to the largest of them.
        for group in self.siphons:
            rows = np.array(group)
            fraction = jnp.max(abs(y[rows]) / (extent[rows] + float(info.tiny)))
            part = jnp.where(mask_of(group, y), part * jnp.minimum(fraction, 1), part)
        return part


def _noise(rhs: Callable[[jax.Array], jax.Array], y: jax.Array) -> PyTree:
    """How much the rates change as the state does by its rounding, where their terms cancel.

    Beside an equilibrium, a component that starts at zero has no range yet to drown this in.
    """
    change = ROUNDING_ULPS * float(np.finfo(y.dtype).eps)
    weights: Any = (0.5 + generic_numbers(len(y))) * (-1) ** np.arange(len(y))
    patterns = (1 + change * np.array([weights, abs(weights)])).astype(y.dtype)
    rates = rhs(y)
    noise = jnp.maximum(*(abs(rhs(y * pattern) - rates) for pattern in patterns))
    matters = (noise > _CANCELLING * change * abs(rates)) & (noise < jnp.inf)
    return jnp.where(matters, noise, 0)
