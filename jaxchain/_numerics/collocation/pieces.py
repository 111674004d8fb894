"""Compiled loops over the pieces of a profile, for `Mesh`."""

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Vector, native

STAGES = 7
# Of an interval's range: how far its polynomial is allowed to rise above its points.
_OVERSHOOT = 0.2
_PARTS, _BISECTIONS = 32, 30  # Of an interval, in the search for its maxima, and of such a part.


@native
def place_points(
    edges: Vector, fractions: Vector, shares: Vector, times: Vector, weights: Vector
) -> None:
    """Fills in the points after 0, at these `fractions` of each interval, and their weights."""
    for j in range(len(edges) - 1):
        width = edges[j + 1] - edges[j]
        for k in range(1, STAGES + 1):
            times[STAGES * j + k] = edges[j] + width * fractions[k] if k < STAGES else edges[j + 1]
            weights[STAGES * j + k] = width * shares[k - 1]


@native
def lagrange_weights(
    edges: Vector, times: Vector, fractions: Vector, leading: Vector, weights: Matrix
) -> None:
    """Fills in, for each time, the weights of an interval's points and then the interval."""
    j, last = 0, len(edges) - 2
    for row in range(len(times)):
        if not (edges[j] < times[row] and times[row] <= edges[j + 1]):
            j, beyond = 0, last + 1
            while beyond - j > 1:
                middle = (j + beyond) // 2
                if edges[middle] < times[row]:
                    j = middle
                else:
                    beyond = middle
        x, before, after = (times[row] - edges[j]) / (edges[j + 1] - edges[j]), 1.0, 1.0
        for k in range(STAGES + 1):
            weights[row, k] = leading[k] * before
            before *= x - fractions[k]
        for k in range(STAGES, -1, -1):
            weights[row, k] *= after
            after *= x - fractions[k]
        weights[row, STAGES + 1] = j


@native
def interpolate(weights: Matrix, profile: Matrix, values: Matrix) -> None:
    """Fills in a profile's values at the times that `lagrange_weights` was given."""
    for row in range(len(weights)):
        first = STAGES * int(weights[row, STAGES + 1])
        for i in range(profile.shape[1]):
            # Changes from the interval's start, so that a constant stays exactly so.
            start, change = profile[first, i], 0.0
            for k in range(1, STAGES + 1):
                change += weights[row, k] * (profile[first + k, i] - start)
            values[row, i] = start + change


@native
def differentiate(widths: Vector, matrix: Matrix, profile: Matrix, found: Matrix) -> None:
    """Fills in the derivative, from an interval's differentiation `matrix`."""
    assert len(profile) == STAGES * len(widths) + 1
    for j in range(len(widths)):
        first, inverse = STAGES * j, 1 / widths[j]
        for i in range(profile.shape[1]):
            for point in range(1 if j > 0 else 0, STAGES + 1):
                change = 0.0
                for k in range(1, STAGES + 1):
                    change += matrix[point, k] * (profile[first + k, i] - profile[first, i])
                found[first + point, i] = change * inverse


@native
def root_mean_square(weights: Vector, profile: Matrix, found: Vector) -> None:
    """Fills in each component's root mean square, by quadrature."""
    assert len(profile) == len(weights)
    for i in range(len(found)):
        total = 0.0
        for point in range(len(weights)):
            total += weights[point] * profile[point, i] * profile[point, i]
        found[i] = np.sqrt(total)


@native
def greatest(to_powers: Matrix, values: Vector) -> float:
    """The maximum of one component's polynomials, or NaN if a value is."""
    best, powers = values[0], np.empty(STAGES + 1)
    for point in range(len(values)):
        if values[point] != values[point]:
            return values[point]
        best = max(values[point], best)
    for first in range(0, len(values) - 1, STAGES):
        low, high = values[first], values[first]
        for k in range(1, STAGES + 1):
            low, high = min(values[first + k], low), max(values[first + k], high)
        if high + _OVERSHOOT * (high - low) > best:
            for power in range(STAGES + 1):
                powers[power] = 0.0
                for k in range(STAGES + 1):
                    powers[power] += to_powers[power, k] * (values[first + k] - high)
            best = max(high + _highest_turn(powers), best)
    return best


def _highest_turn(powers: np.ndarray) -> float:
    """A polynomial's highest local maximum in [-1, 1], or minus infinity."""
    best = -np.inf
    for part in range(_PARTS):
        left, width = 2.0 * part / _PARTS - 1, 2.0 / _PARTS
        if _slope(powers, left) > 0 and _slope(powers, left + width) <= 0:
            for _ in range(_BISECTIONS):
                width *= 0.5
                left += width if _slope(powers, left + width) > 0 else 0.0
            value = 0.0
            for power in range(STAGES, -1, -1):
                value = value * left + powers[power]
            best = max(value, best)
    return best


def _slope(powers: np.ndarray, x: float) -> float:
    slope = 0.0
    for power in range(STAGES, 0, -1):
        slope = slope * x + power * powers[power]
    return slope


@native
def tails(to_series: Matrix, profile: Matrix, sizes: Vector, found: Matrix) -> None:
    """Fills in each interval's largest last but one and last coefficient, and its largest value."""
    assert len(profile) == STAGES * found.shape[1] + 1 and len(sizes) == profile.shape[1]
    for j in range(found.shape[1]):
        most_before, most_last, largest, is_nan = 0.0, 0.0, 0.0, False
        for i in range(len(sizes)):
            before, last = 0.0, 0.0
            for k in range(STAGES + 1):
                value = profile[STAGES * j + k, i]
                before += to_series[STAGES - 1, k] * value
                last += to_series[STAGES, k] * value
                largest = max(abs(value), largest)
            before, last = abs(before / sizes[i]), abs(last / sizes[i])
            most_before, most_last = max(before, most_before), max(last, most_last)
            is_nan |= last != last
        found[0, j], found[1, j], found[2, j] = (
            most_before,
            np.nan if is_nan else most_last,
            largest,
        )
