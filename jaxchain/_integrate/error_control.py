"""Works out the `Tolerance` of each step, from the structure of the field and the motion so far."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import Field
from jaxchain._model.model import Model, declared_ranges
from jaxchain._model.structure.dependence import dependence_of
from jaxchain._model.structure.graph import evaluate, graph_of, is_regular
from jaxchain._model.structure.rounding import with_magnitudes
from jaxchain._model.structure.siphons import Group, mask_of, siphons_of
from jaxchain._model.structure.thresholds import may_switch_on_state

from .member import Member
from .narrowing import above_zero, narrowed
from .populations import floor
from .tolerance import RANGE_FRACTION, RANGES, ROUNDING_ULPS, Tolerance

_CLOCK_TICKS = 1e-14  # Of the time: a step of a few dozen units in the clock's last place.
_BRIEF, _CLOCK_ROUNDING = 1e-8, 2e-15  # Of the time, too.
_MOST_IF_BRIEF = 1e-3  # Of a step's change. More could carry it across a singularity.
_EARLY, _EARLY_SHIFT = 1e-6, 1e-2  # Of the time since the start, and of rtol times that.
_SHORT = 1 / 8  # Of the time for which a component has been moving.
_MOST_AT_THRESHOLD = 0.1  # Of a step's change.
_CANCELLING = 100  # Terms this much larger than their sum leave rounding in it that matters.
NOISE_ULPS = 32  # The controller aims far below the tolerance, and must not aim below the noise.
_MOST_NOISE_ULPS = 1e3  # Of the largest component.

Rates = Callable[[jax.Array], jax.Array]
"""The right-hand side as a function of the state, at one time."""


class Motion(NamedTuple):
    """The default tolerance's part of the carry, each (component,)."""

    low: jax.Array
    high: jax.Array
    noise: jax.Array  # The rounding allowed in each rate, from its terms at the start.
    age: jax.Array | None  # The time since each began to move, if the field may jump.


@dataclass(frozen=True)
class ErrorControl:
    """What a field's structure and the user's options say about the tolerance."""

    automatic: bool  # Whether `atol` was left to its default.
    positive: bool
    may_jump: bool = False
    switches_on_state: bool = False
    constants: Group = ()  # Their rates are zero but for rounding, which no step can resolve.
    siphons: tuple[Group, ...] = ()
    closed: Group = ()  # Each is a siphon by itself, so its error is always relative.
    fed: Group = ()  # The others whose error is relative in any member: influx can raise them.
    at_rest: bool = False  # Whether any member `starts_at_rest`.
    ranges: tuple[float, ...] = ()  # Those that the model declares, with 0 for the others.
    turns: tuple[float, ...] = ()  # About each angle's full turn, with infinity for the others.

    @classmethod
    def of(
        cls,
        model: Model,
        field: Field,
        automatic: bool,
        relative: np.ndarray,
        at_rest: bool,
        turns: np.ndarray | float = np.inf,
    ) -> "ErrorControl":
        """For the model's traced `field`. It holds at any parameters, and serves members whose
        relative components are within the mask `relative`."""
        positive = model.positive
        if not automatic:
            everything = tuple(range(len(relative)))
            return cls(automatic, positive, field.time_dependent, fed=everything * positive)
        is_opaque = any(x.op == "opaque" and not is_regular(x) for x in graph_of(field).nodes)
        groups = siphons_of(field).minimal
        closed = [group[0] for group in groups if len(group) == 1]
        is_abrupt = field.time_dependent or field.may_be_non_smooth or is_opaque
        is_abrupt |= bool(field.jumps) and len(closed) < len(relative)
        return cls(
            automatic,
            positive,
            may_jump=is_abrupt and not field.is_map,
            switches_on_state=may_switch_on_state(field),
            constants=tuple(np.flatnonzero(dependence_of(field).constants).tolist()),
            siphons=tuple(group for group in groups if len(group) > 1 and not positive),
            closed=tuple(closed),
            fed=tuple(index for index in np.flatnonzero(relative).tolist() if index not in closed),
            at_rest=at_rest,
            ranges=tuple(declared_ranges(model, 0).tolist()) if model.scales else (),
            # Rounded, so that a parameter that sets one seldom changes the program.
            turns=tuple((2 ** np.ceil(np.log2(turns))).tolist())
            if np.isfinite(turns).any()
            else (),
        )

    def start(self, member: Member, rhs: Rates, y: jax.Array) -> Motion | None:
        if not self.automatic:
            return None
        noise = jnp.zeros_like(y)
        if not self.positive and len(self.closed) < len(y):
            # Beside an equilibrium, a component that starts at zero has no range to drown this in.
            rates, terms = with_magnitudes(rhs, y)
            matters = (terms > _CANCELLING * abs(rates)) & (member.relative == 0)
            noise = jnp.where(matters, _noise_of(terms), 0)
        low, high = member.low.astype(y.dtype), member.high.astype(y.dtype)
        age = jnp.full_like(y, jnp.inf) if self.may_jump else None
        return self.update(Motion(low, high, noise, age), jnp.zeros((), y.dtype), y)

    def update(self, motion: Motion | None, advance: jax.Array, y: jax.Array) -> Motion | None:
        if motion is None:
            return None
        low, high, noise, age = motion
        if age is not None:
            # A component that has turned back has a range, and is no longer starting.
            age = jnp.where((low < y) & (y < high), jnp.inf, age + advance)
            age = jnp.where(low == high, 0, age)
        return Motion(jnp.where(y < low, y, low), jnp.where(y > high, y, high), noise, age)

    def after_implicit_step(
        self, motion: Motion | None, advance: jax.Array, y: jax.Array
    ) -> Motion | None:
        """With no more allowance for rounding than that step had. The large terms of a stiff start
        may be gone when an explicit solver takes the member back."""
        if motion is None or self.positive:
            return motion
        most = _most_noise(y) / advance
        return motion._replace(noise=jnp.where(most < motion.noise, most, motion.noise))

    def tolerance(
        self,
        member: Member,
        motion: Motion | None,
        rhs: Rates,
        t: jax.Array,
        h: jax.Array,
        y: jax.Array,
        *,
        implicit: bool,
    ) -> Tolerance:
        """For the step from `y`, whose type `h` has. A living population has no absolute part."""
        rtol, tiny = member.rtol.astype(y.dtype), float(np.finfo(y.dtype).tiny)
        atol = (member.atol + tiny).astype(y.dtype)
        if self.positive or self.automatic:
            from_zero = jnp.where((y == 0) & (member.relative > 0), atol, tiny)
            atol = jnp.where(mask_of(self.fed, y), from_zero, tiny)
        if implicit and (self.positive or self.automatic):
            # A population at the floor, or past it, must not hold up the steps.
            atol = jnp.where(abs(y) <= floor(y.dtype), atol + 10 * floor(y.dtype), atol)
        if implicit:  # Its estimate for a fast component holds that component's own rounding.
            atol += NOISE_ULPS * float(np.finfo(y.dtype).eps) * abs(y)
        if motion is None:
            coarse = rtol * jnp.max(member.initial_size).astype(y.dtype)
            return Tolerance(self._across_switch(atol, coarse, t, h), rtol)

        # The cap holds only while a component is near its start, so that gives its rounding.
        first, extent = abs(member.augmented[0]), motion.high - motion.low
        rounding = first * (ROUNDING_ULPS * float(np.finfo(y.dtype).eps) / member.rtol)
        least_cap = jnp.where(first > 0, rounding, jnp.inf)
        if self.ranges:
            declared = np.array(self.ranges, y.dtype)
            extent = jnp.where(declared > 0, declared, extent)
            least_cap = jnp.where(declared > 0, rounding, least_cap)
        cap = RANGES * extent + least_cap.astype(y.dtype)
        if self.turns:  # An angle that goes round needs its phase, however many turns it has made.
            turns = np.array(self.turns, y.dtype)
            wound = turns + abs(y) * (ROUNDING_ULPS * float(np.finfo(y.dtype).eps) / rtol)
            cap, extent = jnp.where(extent > turns, wound, cap), jnp.minimum(extent, turns)
        if not self.positive:
            noise = h * self._noise(member, motion, rhs, y)
            part = self._absolute_part(member, extent, noise, y, implicit)
            atol = jnp.where(mask_of(self.closed, y), atol, atol + part)
        atol = jnp.where(mask_of(self.constants, y), float(np.finfo(y.dtype).max), atol)
        atol = self._across_switch(atol, jnp.where(extent > 0, rtol * extent, jnp.inf), t, h)
        tolerance = Tolerance(atol, rtol, extent, cap)
        if motion.age is None:
            return tolerance
        # Just after a switch, the rate of a component that was zero is mostly rounding. So it may
        # be out by a small shift in time. In a very brief step any may, by the clock's rounding.
        t, h = narrowed(t, y.dtype), above_zero(h)
        brief = jnp.where(h <= _BRIEF * t, jnp.minimum(_CLOCK_ROUNDING * t / h, _MOST_IF_BRIEF), 0)
        # If the motion is quick, a longer step would be wrong by all that it is allowed. But one
        # of a few ticks may be too short to move the state across a threshold.
        is_short = (h <= _SHORT * motion.age) | (h <= _CLOCK_TICKS * t)
        most = jnp.where(is_short, 1, brief + _MOST_AT_THRESHOLD * self.switches_on_state)
        early = jnp.minimum(_EARLY_SHIFT * rtol * t / h, most)
        return tolerance._replace(of_change=jnp.where(motion.age < _EARLY * t, early, brief))

    def _across_switch(
        self, atol: jax.Array, coarse: jax.Array, t: jax.Array, h: jax.Array
    ) -> jax.Array:
        """A switch cannot be placed more finely than the clock ticks, so no step across it is
        relatively accurate for a component near zero. Such a step is allowed a `coarse` error."""
        if not self.may_jump:
            return atol
        is_few_ticks = above_zero(h) <= _CLOCK_TICKS * narrowed(t, h.dtype)
        return jnp.where(is_few_ticks & (coarse > atol), coarse, atol)

    def _noise(self, member: Member, motion: Motion, rhs: Rates, y: jax.Array) -> jax.Array:
        """The rounding error that each rate is allowed."""
        if not self.at_rest:
            return motion.noise
        # At a state of its own, so that the step is compiled as it is for members that are not at
        # rest, and rounds in the same way.
        _, terms = with_magnitudes(rhs, y * (1 + np.finfo(y.dtype).eps))
        is_wanted = (member.at_rest > 0) & (member.relative == 0)
        return jnp.where(is_wanted, _noise_of(terms), motion.noise)

    def _absolute_part(
        self, member: Member, extent: jax.Array, noise: jax.Array, y: jax.Array, implicit: bool
    ) -> jax.Array:
        """That of the components that can cross zero."""
        info = np.finfo(y.dtype)
        if implicit:  # Its steps outlast the time in which the model forgets such errors.
            noise = jnp.minimum(noise, _most_noise(y))
        weights, least = (
            jnp.where(member.relative > 0, 0, value).astype(y.dtype)
            for value in (RANGE_FRACTION * member.rtol, member.atol)
        )
        part = weights * extent + (noise + least)
        # Components that vanish together are accurate relative to their sum.
        for group in self.siphons:
            rows = np.array(group)
            fraction = jnp.sum(abs(y[rows]) / (extent[rows] + float(info.tiny)))
            part = jnp.where(mask_of(group, y), part * jnp.where(fraction < 1, fraction, 1), part)
        return part


def _noise_of(terms: jax.Array) -> jax.Array:
    return NOISE_ULPS * float(np.finfo(terms.dtype).eps) * terms


def _most_noise(y: jax.Array) -> jax.Array:
    return _MOST_NOISE_ULPS * float(np.finfo(y.dtype).eps) * jnp.max(abs(y))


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
        given = graph.given(t[rows], states[rows].T, params[rows])
        rates = evaluate([graph.rhs[column] for column in columns], given)
        for column, rate in zip(columns, rates, strict=True):
            found[rows] |= zero[rows, column] & ~(abs(rate) > 0)
    return found
