"""The error that a step may make in each component of the state.

With the user's `atol` it is atol + rtol |y|. By default it has no unit and no origin of its own,
since it follows the range of each component's motion so far:

    rtol * min(|y|, 10 range) + rtol * range / 1000 + rounding

The first term keeps the digits of a small motion on a large offset. The second lets a component
pass through zero, and is left out for one that cannot.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import Field
from jaxchain._model.model import Model
from jaxchain._model.structure.dependence import dependence_of
from jaxchain._model.structure.graph import evaluate, graph_of
from jaxchain._model.structure.rounding import with_magnitudes
from jaxchain._model.structure.siphons import Group, mask_of, siphons_of

from .populations import floor

if TYPE_CHECKING:
    from .member import Member

RANGES, RANGE_FRACTION, ROUNDING_ULPS = 10, 1e-3, 4
"""The three numbers of the default tolerance."""

_CLOCK_TICKS = 1e-14  # Of the time: a step of a few dozen units in the clock's last place.
_BRIEF, _CLOCK_ROUNDING = 1e-8, 2e-15  # Of the time, too.
_MOST_IF_BRIEF = 1e-3  # Of a step's change. More could carry it across a singularity.
_EARLY, _EARLY_SHIFT = 1e-6, 1e-2  # Of the time since the start, and of rtol times that.
_CANCELLING = 100  # Terms this much larger than their sum leave rounding in it that matters.
NOISE_ULPS = 32  # The controller aims far below the tolerance, and must not aim below the noise.
_MOST_NOISE_ULPS = 1e3  # Of the largest component.

Rates = Callable[[jax.Array], jax.Array]
"""The right-hand side as a function of the state, at one time."""


class Tolerance(NamedTuple):
    """The error allowed in one step. `cap` limits its relative part. A step may also be wrong by
    the fraction `of_change` of the change that it makes. Either may be None."""

    atol: jax.Array
    rtol: jax.Array
    cap: jax.Array | None
    of_change: jax.Array | None = None

    def after(self, change: jax.Array) -> "Tolerance":
        """For a step that has made this change."""
        if self.of_change is None:
            return self
        return self._replace(atol=self.atol + self.of_change * abs(change))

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
    terms: jax.Array  # The size of the rate's terms at the start, where they cancel.
    onset: jax.Array | None  # When each began to move, if the field may jump.


@dataclass(frozen=True)
class ErrorControl:
    """What a field's structure and the user's options say about the tolerance."""

    automatic: bool  # Whether `atol` was left to its default.
    positive: bool
    may_jump: bool = False
    constants: Group = ()  # Their rates are zero but for rounding, which no step can resolve.
    siphons: tuple[Group, ...] = ()
    has_signed: bool = False  # Whether any component could need an absolute tolerance.
    at_rest: bool = False  # Whether any member `starts_at_rest`.
    ranges: tuple[float, ...] = ()  # Those that the model declares, with 0 for the others.

    @classmethod
    def of(cls, model: Model, field: Field, automatic: bool, at_rest: bool) -> "ErrorControl":
        """For the model's traced `field`, at its default parameters."""
        params, positive = field.layout.flat_params(model.params), model.positive
        if not automatic:
            return cls(automatic, positive, field.time_dependent)
        is_opaque = any(node.op == "opaque" for node in graph_of(field).nodes)
        groups = () if positive else siphons_of(field, params).minimal
        return cls(
            automatic,
            positive,
            may_jump=field.time_dependent or field.may_be_non_smooth or is_opaque,
            constants=tuple(np.flatnonzero(dependence_of(field).constants).tolist()),
            siphons=tuple(group for group in groups if len(group) > 1),
            has_signed=not positive and len(groups) < field.layout.dimension,
            at_rest=at_rest,
            ranges=tuple(model.scales.get(n, 0.0) for n in model.state) if model.scales else (),
        )

    def start(self, member: "Member", rhs: Rates, y: jax.Array) -> Motion | None:
        if not self.automatic:
            return None
        terms = jnp.zeros_like(y)
        if self.has_signed:
            # Beside an equilibrium, a component that starts at zero has no range to drown this in.
            rates, terms = with_magnitudes(rhs, y)
            terms = jnp.where((terms > _CANCELLING * abs(rates)) & (member.relative == 0), terms, 0)
        low, high = member.low.astype(y.dtype), member.high.astype(y.dtype)
        onset = jnp.full(len(y), -jnp.inf, jnp.float64) if self.may_jump else None
        return self.update(Motion(low, high, terms, onset), member.t, y)

    def update(self, motion: Motion | None, t: jax.Array, y: jax.Array) -> Motion | None:
        if motion is None:
            return None
        low, high, terms, onset = motion
        if onset is not None:
            onset = jnp.where(low == high, t, onset)
        return Motion(jnp.where(y < low, y, low), jnp.where(y > high, y, high), terms, onset)

    def tolerance(
        self,
        member: "Member",
        motion: Motion | None,
        rhs: Rates,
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
                moved = h.astype(y.dtype) * self._terms(member, motion, rhs, y)
                atol = atol + self._absolute_part(member, extent, moved, y, implicit)
            atol = jnp.where(mask_of(self.constants, y), float(np.finfo(y.dtype).max), atol)
        if self.may_jump:
            # A switch cannot be placed more finely than the clock ticks, so no step across it is
            # relatively accurate for a component near zero.
            atol = jnp.where((h <= _CLOCK_TICKS * t) & (coarse > atol), coarse, atol)
        if motion is None or motion.onset is None:
            return Tolerance(atol, rtol, cap)
        # Just after a switch, the rate of a component that was zero is mostly rounding. So it may
        # be out by a small shift in time. In a very brief step any may, by the clock's rounding.
        brief = jnp.where(h <= _BRIEF * t, jnp.minimum(_CLOCK_ROUNDING * t / h, _MOST_IF_BRIEF), 0)
        early = jnp.minimum(_EARLY_SHIFT * member.rtol * t / h, 1)
        of_change = jnp.where(t - motion.onset < _EARLY * t, early, brief)
        return Tolerance(atol, rtol, cap, of_change.astype(y.dtype))

    def _terms(self, member: "Member", motion: Motion, rhs: Rates, y: jax.Array) -> jax.Array:
        """The size of the terms whose rounding each rate is allowed."""
        if not self.at_rest:
            return motion.terms
        # At a state of its own, so that the step is compiled as it is for members that are not at
        # rest, and rounds in the same way.
        _, terms = with_magnitudes(rhs, y * (1 + np.finfo(y.dtype).eps))
        return jnp.where((member.at_rest > 0) & (member.relative == 0), terms, motion.terms)

    def _absolute_part(
        self, member: "Member", extent: jax.Array, moved: jax.Array, y: jax.Array, implicit: bool
    ) -> jax.Array:
        """`moved` is how far the terms of the rates would move the state, if none cancelled."""
        info = np.finfo(y.dtype)
        noise = NOISE_ULPS * float(info.eps) * moved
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


def starts_at_rest(
    field: Field, t: np.ndarray, states: np.ndarray, params: np.ndarray, relative: np.ndarray
) -> np.ndarray:
    """Which members have a component that is zero and not moving, and is not `relative`.

    It may be driven by nothing but rounding, and then its range is no guide to its tolerance.
    """
    zero, found = (
        (states == 0) & ~relative & ~dependence_of(field).constants,
        np.zeros(len(t), bool),
    )
    if len(rows := np.flatnonzero(zero.any(axis=1))):
        graph, columns = graph_of(field), np.flatnonzero(zero.any(axis=0))
        values = t[rows], *states[rows].T, *params[rows].T
        given = dict(zip([graph.time, *graph.state, *graph.params], values, strict=True))
        rates = evaluate([graph.rhs[column] for column in columns], given)
        for column, rate in zip(columns, rates, strict=True):
            found[rows] |= zero[rows, column] & ~(abs(rate) > 0)
    return found
