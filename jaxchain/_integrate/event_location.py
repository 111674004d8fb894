"""Zeros and extremes of a quantity inside a step.

The quantity's jets at the step's ends fix a quintic. In Bernstein's form its coefficients change
sign at least as often as it does, so they tell a step with no zero, or one, from a step that must
be split. A zero is located by taking the step again, to just past it: so near a step's end,
interpolation is as accurate as the step itself.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .observer import Jet, Step

NOISE = 30  # Tolerances by which a quantity at rest may wander.


class Zero(NamedTuple):
    """Elementwise, for each quantity. `share` is the zero's place in the step, from 0 to 1."""

    crosses: jax.Array  # The ends differ in sign.
    several: jax.Array
    share: jax.Array
    is_located: jax.Array
    retry: jax.Array  # The share of the step to take instead.


def quintic(step: Step, first: Jet, last: Jet) -> list[jax.Array]:
    """The Bernstein coefficients of the quantities themselves."""
    start, second, _, fourth, end = rises(step, first, last)
    inner = first.value + start, last.value - end
    return [first.value, inner[0], inner[0] + second, inner[1] - fourth, inner[1], last.value]


def rises(step: Step, first: Jet, last: Jet, slack: jax.Array | float = 0) -> list[jax.Array]:
    """The differences of those coefficients, which are the coefficients of the rate.

    The change in value is trusted only to within `slack`: in a short step it is all rounding.
    """
    h, change = step.h.astype(first.value.dtype), last.value - first.value
    start, end = 0.2 * h * first.rate, 0.2 * h * last.rate
    if step.flow.stiff:
        # Stiffness magnifies errors in a second derivative past use, so this is a cubic.
        excess = _beyond(change - 2.5 * (start + end), slack)
        middle = 0.5 * (start + end) + 0.4 * excess
        tilt = 0.25 * (end - start)
        return [start, middle - tilt - 0.1 * excess, middle, middle + tilt - 0.1 * excess, end]
    second, fourth = start + 0.05 * h * h * first.second, end - 0.05 * h * h * last.second
    smooth = (2 / 3) * (second + fourth) - (1 / 6) * (start + end)
    # At the top of cos(t) - 1, nothing but its steady curvature says that the change is rounding.
    is_parabola = abs(last.second - first.second) < 0.01 * abs(first.second)
    rounding = 64 * jnp.finfo(h.dtype).eps * (1 + abs(first.value))
    slack = jnp.where(is_parabola & (rounding > slack), rounding, slack)
    excess = _beyond(change - (start + second + smooth + fourth + end), slack)
    return [start, second, smooth + excess, fourth, end]


def _beyond(value: jax.Array, slack: jax.Array | float) -> jax.Array:
    return jnp.where(abs(value) > slack, value, 0)


def zero_of(coefficients: Sequence[jax.Array], step: Step) -> Zero:
    degree, signs = len(coefficients) - 1, [c > 0 for c in coefficients]
    changes = [a != b for a, b in pairwise(signs)]
    seen = several = jnp.zeros_like(signs[0])
    place, left, right = (jnp.full_like(coefficients[0], x) for x in (0, 1, -1))
    for index, change in enumerate(changes):
        several, seen = several | (seen & change), seen | change
        place = jnp.where(change, index, place)
        left = jnp.where(change, coefficients[index], left)
        right = jnp.where(change, coefficients[index + 1], right)

    powers, share = _powers(coefficients), (place + left / (left - right)) * (1 / degree)
    for _ in range(2):
        value, slope = _horner(powers, share)
        correction = value / slope
        share = share - correction
    # A retry that is less than a few ticks of the clock shorter would be the same step again.
    ticks = (1e-15 * step.t / step.h).astype(share.dtype)
    near = least([greatest([2 * jnp.sqrt(step.flow.rtol), ticks]), jnp.full_like(ticks, 0.01)])
    at_an_end = (abs(share) <= near) | (abs(1 - share) <= near)
    is_located = at_an_end & (abs(correction) <= near) & ~several
    is_inside = (share > 0) & (share < 1)
    is_trusted = is_inside & (abs(correction) < 0.1) & ~several
    past = jnp.where(share < 1 - near, share, 1 - near) * (1 + 0.5 * near)
    return Zero(
        crosses=signs[0] != signs[-1],
        several=several,
        share=jnp.where(is_inside, share, jnp.where(share >= 1, 1, 0)),
        is_located=is_located | step.is_tiny,
        retry=jnp.where(is_trusted & (share > near), past, 0.5),
    )


def rise_to(share: jax.Array, differences: Sequence[jax.Array]) -> jax.Array:
    """How far the quantity has risen at `share`, from what `rises` returns."""
    integrated = [c * (len(differences) / (k + 1)) for k, c in enumerate(_powers(differences))]
    return share * _horner(integrated, share)[0]


def moment_at(share: jax.Array, step: Step) -> tuple[jax.Array, jax.Array]:
    """The time and the state at a located zero, by a cubic through the step's ends."""
    h, change = step.h.astype(share.dtype), step.after - step.before
    first = h * step.flow.slope(step.t, step.before) - change
    last = h * step.flow.slope(step.t + step.h, step.after) - change
    state = step.before + share * (change + (1 - share) * (first - share * (first + last)))
    return step.t + share * step.h, jnp.maximum(state, 0) if step.flow.positive else state


def last_term(step: Step, differences: Sequence[jax.Array]) -> jax.Array:
    """What the polynomial has beyond one of a lower degree: a measure of its error."""
    start, second, middle, fourth, end = differences
    if step.flow.stiff:
        return middle - 0.5 * (start + end)
    return middle - ((2 / 3) * (second + fourth) - (1 / 6) * (start + end))


def is_rough(step: Step, differences: Sequence[jax.Array], noise: jax.Array) -> jax.Array:
    """Whether the step is too long for the polynomial to show the quantity's shape. It was chosen
    for the state, and a function of the state may vary faster."""
    if step.flow.stiff:
        return jnp.zeros(noise.shape, bool)
    start, second, _, fourth, end = differences
    scale = greatest([abs(start), abs(second), abs(fourth), abs(end)])
    # The last term is odd, so it is blind to a step that is symmetric about its middle.
    even_term = end - start - 2 * (fourth - second)
    return greatest([10 * abs(last_term(step, differences)), abs(even_term)]) > scale + 10 * noise


def needs_retry(
    zero: Zero, step: Step, differences: Sequence[jax.Array], tolerance: jax.Array
) -> jax.Array:
    """Whether a shorter step would locate the zero better. Not if the quantity moves by no more
    than rounding: shorter steps would leave the state where it is, and close in for ever."""
    rounding = tolerance * (4 * jnp.finfo(tolerance.dtype).eps / step.flow.rtol)
    is_flat = greatest([abs(difference) for difference in differences]) <= rounding
    return ~zero.is_located & ~is_flat


def wiggles(turns: Zero, differences: Sequence[jax.Array], tolerance: jax.Array) -> jax.Array:
    """Whether the quantity may turn more than once in the step, and by more than noise."""
    clear = NOISE / 4 * tolerance
    return turns.several & (greatest(differences) > clear) & (least(differences) < -clear)


def next_limit(step: Step, splits: jax.Array, refuses: jax.Array, zero: Zero) -> jax.Array:
    """Steps grow slowly until a zero is passed, so that closing in on a jump is a bisection."""
    shorter = jnp.where(splits, 0.5, zero.retry)
    return step.h * jnp.min(jnp.where(refuses, shorter, jnp.where(zero.crosses, jnp.inf, 2)))


def least(coefficients: Sequence[jax.Array]) -> jax.Array:
    return reduce(lambda a, b: jnp.where(b < a, b, a), coefficients)


def greatest(coefficients: Sequence[jax.Array]) -> jax.Array:
    return reduce(lambda a, b: jnp.where(b > a, b, a), coefficients)


def _powers(coefficients: Sequence[jax.Array]) -> list[jax.Array]:
    """From Bernstein's basis to powers of the share, lowest first."""
    degree, powers = len(coefficients) - 1, []
    for order in range(degree + 1):
        powers.append(math.comb(degree, order) * coefficients[0])
        coefficients = [b - a for a, b in pairwise(coefficients)]
    return powers


def _horner(powers: Sequence[jax.Array], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    value, slope = powers[-1] * x + powers[-2], powers[-1]
    for coefficient in powers[-3::-1]:
        value, slope = value * x + coefficient, slope * x + value
    return value, slope
