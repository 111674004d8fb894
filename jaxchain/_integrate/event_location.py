"""Event location: the roots and extrema of a quantity within a step.

The quantity and its first two derivatives at the step's ends fix a quintic Hermite interpolant.
In the Bernstein basis its coefficients change sign at least as often as it does, so they tell a
step with no root, or one, from a step that must be split. A root is located by taking the step
again, to just past it: so near a step's end, interpolation is as accurate as the step itself.
Events therefore need no dense output, and work with every solver.

A polynomial is a list of coefficients, each an array with one entry for each quantity.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._model.field import Field

from .control import NOISE_TOLERANCES
from .narrowing import narrowed
from .observer import Jet, Step

_STEADY_CURVATURE = 0.01  # The relative change in the second derivative over a parabola's step.
_VALUE_ROUNDING = 64  # Units in the last place that a quantity's own formula may lose.
# Of the time: a retry that is less than a few ticks of the clock shorter is the same step again.
_CLOCK_TICKS = 1e-15
_MAX_NEARNESS = 0.01  # Of the step: a root further from both ends is never taken as located.
_MAX_CORRECTION = 0.1  # Of the step: after a larger Newton correction, bisect instead.
# A polynomial shows a quantity's shape while its last term is this many times below the others.
_RESOLVED = 10


class Root(NamedTuple):
    """What is known of each quantity's root in a step."""

    crosses: jax.Array  # The ends differ in sign.
    several: jax.Array  # There may be more than one.
    fraction: jax.Array  # Its place in the step, from 0 to 1.
    is_located: jax.Array  # It is near enough to an end for interpolation to be accurate.
    retry: jax.Array  # The fraction of the step to take instead.
    is_trusted: jax.Array  # Newton's method has found it within the step.


def bernstein_coefficients(step: Step, first: Jet, last: Jet) -> list[jax.Array]:
    """The six coefficients of the quintic through the jets at the step's ends."""
    start, second, _, fourth, end = bernstein_differences(step, first, last)
    inner = first.value + start, last.value - end
    return [first.value, inner[0], inner[0] + second, inner[1] - fourth, inner[1], last.value]


def bernstein_differences(
    step: Step, first: Jet, last: Jet, slack: jax.Array | float = 0
) -> list[jax.Array]:
    """The five differences of those coefficients, which are those of the derivative, times h / 5.

    The change in value is trusted only to within `slack`: in a short step it is all rounding.
    """
    h, change = step.size, last.value - first.value
    start, end = 0.2 * h * first.rate, 0.2 * h * last.rate
    if step.ode.stiff:
        # Stiffness magnifies errors in a second derivative past use, so this is a cubic.
        mismatch = _beyond(change - 2.5 * (start + end), slack)
        middle = 0.5 * (start + end) + 0.4 * mismatch
        tilt = 0.25 * (end - start)
        return [start, middle - tilt - 0.1 * mismatch, middle, middle + tilt - 0.1 * mismatch, end]
    early, late = first.second_derivative, last.second_derivative
    second, fourth = start + 0.05 * h * h * early, end - 0.05 * h * h * late
    smooth = (2 / 3) * (second + fourth) - (1 / 6) * (start + end)
    # At the top of cos(t) - 1, nothing but its steady curvature says that the change is rounding.
    is_parabola = abs(late - early) < _STEADY_CURVATURE * abs(early)
    rounding = _VALUE_ROUNDING * jnp.finfo(h.dtype).eps * (1 + abs(first.value))
    slack = jnp.where(is_parabola & (rounding > slack), rounding, slack)
    mismatch = _beyond(change - (start + second + smooth + fourth + end), slack)
    return [start, second, smooth + mismatch, fourth, end]


def _beyond(value: jax.Array, slack: jax.Array | float) -> jax.Array:
    return jnp.where(abs(value) > slack, value, 0)


def find_root(coefficients: Sequence[jax.Array], step: Step) -> Root:
    """The root of a Bernstein polynomial, by two Newton steps from that of its control polygon."""
    degree, signs = len(coefficients) - 1, [c > 0 for c in coefficients]
    changes = [a != b for a, b in pairwise(signs)]
    seen = several = jnp.zeros_like(signs[0])
    place, left, right = (jnp.full_like(coefficients[0], x) for x in (0, 1, -1))
    for index, change in enumerate(changes):
        several, seen = several | (seen & change), seen | change
        place = jnp.where(change, index, place)
        left = jnp.where(change, coefficients[index], left)
        right = jnp.where(change, coefficients[index + 1], right)

    powers, fraction = _power_basis(coefficients), (place + left / (left - right)) * (1 / degree)
    for _ in range(2):
        value, derivative = _horner(powers, fraction)
        correction = value / derivative
        fraction = fraction - correction
    # Interpolation's error grows as the square of the distance from an end.
    ticks = _CLOCK_TICKS * narrowed(step.t, fraction.dtype) / step.size
    near = greatest([2 * jnp.sqrt(step.ode.rtol), ticks])
    near = least([near, jnp.full_like(ticks, _MAX_NEARNESS)])
    at_an_end = (abs(fraction) <= near) | (abs(1 - fraction) <= near)
    is_located = at_an_end & (abs(correction) <= near) & ~several
    is_inside = (fraction > 0) & (fraction < 1)
    is_trusted = is_inside & (abs(correction) < _MAX_CORRECTION) & ~several
    if step.is_steep is not None:
        is_located, is_trusted = is_located & ~step.is_steep, is_trusted & ~step.is_steep
    past = jnp.where(fraction < 1 - near, fraction, 1 - near) * (1 + 0.5 * near)
    return Root(
        crosses=signs[0] != signs[-1],
        several=several,
        fraction=jnp.where(is_inside, fraction, jnp.where(fraction >= 1, 1, 0)),
        is_located=is_located | step.is_tiny,
        retry=jnp.where(is_trusted & (fraction > near), past, 0.5),
        is_trusted=is_trusted,
    )


def change_at(fraction: jax.Array, differences: Sequence[jax.Array]) -> jax.Array:
    """The quantity's change from the step's start to `fraction`, from its Bernstein differences."""
    integrated = [c * (len(differences) / (k + 1)) for k, c in enumerate(_power_basis(differences))]
    return fraction * _horner(integrated, fraction)[0]


def interpolate(fraction: jax.Array, step: Step) -> tuple[jax.Array, jax.Array]:
    """The time and the state at a located root, by cubic Hermite interpolation."""
    h, change = step.size, step.after - step.before
    first = h * step.ode.rhs(step.t, step.before) - change
    last = h * step.ode.rhs(step.t + step.h, step.after) - change
    state = step.before + fraction * (change + (1 - fraction) * (first - fraction * (first + last)))
    return step.t + fraction * step.h, jnp.maximum(state, 0) if step.ode.positive else state


def last_term(step: Step, differences: Sequence[jax.Array]) -> jax.Array:
    """What the polynomial has beyond one of a lower degree: a measure of its error."""
    start, second, middle, fourth, end = differences
    if step.ode.stiff:
        return middle - 0.5 * (start + end)
    return middle - ((2 / 3) * (second + fourth) - (1 / 6) * (start + end))


def is_underresolved(step: Step, differences: Sequence[jax.Array], noise: jax.Array) -> jax.Array:
    """Whether the step is too long for the polynomial to show the quantity's shape. It was chosen
    for the state, and a function of the state may vary faster."""
    if step.ode.stiff:
        return jnp.zeros(noise.shape, bool)
    start, second, _, fourth, end = differences
    scale = greatest([abs(start), abs(second), abs(fourth), abs(end)])
    # The last term is odd, so it is blind to a step that is symmetric about its middle.
    even_term = end - start - 2 * (fourth - second)
    highest = greatest([_RESOLVED * abs(last_term(step, differences)), abs(even_term)])
    return highest > scale + _RESOLVED * noise


def needs_retry(
    root: Root, step: Step, differences: Sequence[jax.Array], quantities: Field
) -> jax.Array:
    """Whether a shorter step would locate the root better. Not if the quantity moves by no more
    than rounding: shorter steps would leave the state where it is, and close in for ever."""
    rounding = step.ode.rounding(quantities, step.t + step.h, step.after).reshape(
        root.several.shape
    )
    is_flat = greatest([abs(difference) for difference in differences]) <= rounding
    return ~root.is_located & ~is_flat


def has_several_extrema(
    extremum: Root, differences: Sequence[jax.Array], tolerance: jax.Array
) -> jax.Array:
    """Whether the quantity may turn more than once in the step, and by more than noise."""
    clear = NOISE_TOLERANCES / 4 * tolerance  # Each difference is only a part of the change.
    return extremum.several & (greatest(differences) > clear) & (least(differences) < -clear)


def step_limit(step: Step, splits: jax.Array, rejects: jax.Array, root: Root) -> jax.Array:
    """The limit on the next attempt. Steps at most double until a root is passed, so that closing
    in on a jump is a bisection."""
    shorter = jnp.where(splits, 0.5, root.retry)
    longer = jnp.where(root.crosses, jnp.inf, jnp.full_like(shorter, 2))
    return step.size * jnp.min(jnp.where(rejects, shorter, longer))


def least(arrays: Sequence[jax.Array]) -> jax.Array:
    """Their elementwise minimum. A NaN after the first is passed over."""
    return reduce(lambda a, b: jnp.where(b < a, b, a), arrays)


def greatest(arrays: Sequence[jax.Array]) -> jax.Array:
    """Their elementwise maximum. A NaN after the first is passed over."""
    return reduce(lambda a, b: jnp.where(b > a, b, a), arrays)


def _power_basis(coefficients: Sequence[jax.Array]) -> list[jax.Array]:
    """The coefficients of 1, x, x**2 and so on, from those in the Bernstein basis."""
    degree, powers = len(coefficients) - 1, []
    for order in range(degree + 1):
        powers.append(math.comb(degree, order) * coefficients[0])
        coefficients = [b - a for a, b in pairwise(coefficients)]
    return powers


def _horner(powers: Sequence[jax.Array], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The polynomial's value and derivative at `x`."""
    value, derivative = powers[-1] * x + powers[-2], powers[-1]
    for coefficient in powers[-3::-1]:
        value, derivative = value * x + coefficient, derivative * x + value
    return value, derivative
