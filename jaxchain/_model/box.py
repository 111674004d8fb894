"""The free parameters, and their bounds."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxchain._numerics.generic import generic_numbers
from jaxchain._numerics.log_coordinates import from_logs, to_logs
from jaxchain._util.checks import finite_array
from jaxchain._util.errors import InputError, listed, unknown

from .layout import Layout
from .model import Model

_NEARLY_ZERO = 1e-6  # Of the range. So small a value says nothing about a parameter's scale.
_ON_A_BOUND = 1e-9  # Of the range. A point that was located on a bound may miss it by this much.
_WIDE_RATIO = 100  # Spread evenly over more than two decades, starts would miss the lower ones.
MAGNITUDES = 10
"""The most that a parameter's unit of arclength may be, as a multiple of its magnitude."""


class Box(NamedTuple):
    """The ranges of the free parameters, as arrays with an entry for each."""

    names: tuple[str, ...]
    columns: np.ndarray  # Their places among the model's parameters.
    low: np.ndarray
    high: np.ndarray
    width: np.ndarray

    def bounds(self) -> dict[str, tuple[float, float]]:
        return dict(
            zip(self.names, zip(self.low.tolist(), self.high.tolist(), strict=True), strict=True)
        )

    def where(self, params: np.ndarray) -> str:
        """The free values in a whole parameter vector, as text for a message."""
        free = zip(self.names, params[self.columns], strict=True)
        return ", ".join(f"{name} = {value:.10g}" for name, value in free)

    def scale(self, free: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Each parameter's unit of arclength: the width of its range, unless that dwarfs its value
        both here and at `first`."""
        least = np.where(abs(first) > _NEARLY_ZERO * self.width, abs(first), self.width)
        return np.minimum(self.width, MAGNITUDES * np.maximum(abs(free), least))

    def moved(self, params: np.ndarray, fraction: float) -> np.ndarray:
        """The parameters, with each free one moved inward by about this fraction of its `scale`."""
        free, moved = params[self.columns], params.copy()
        inward = np.where(free - self.low < self.high - free, 1, -1)
        moved[self.columns] += (
            fraction * self.scale(free, free) * inward * generic_numbers(len(free))
        )
        return moved

    def margins(self, free: np.ndarray) -> np.ndarray:
        """The relative distance to each lower bound, and then to each upper one, along the last
        axis."""
        return np.concatenate([(free - self.low) / self.width, (self.high - free) / self.width], -1)

    def bound(self, margin: int) -> tuple[int, float]:
        """The axis and the value of the bound that one of the `margins` measures."""
        return margin % len(self.names), float([*self.low, *self.high][margin])

    def snap(self, free: np.ndarray, tests: set[int]) -> None:
        """Put the free parameters exactly on the bounds whose `margins` are among these tests."""
        for margin in tests & set(range(2 * len(self.names))):
            axis, bound = self.bound(margin)
            free[axis] = bound

    def only(self, *axes: int) -> "Box":
        chosen = list(axes)
        return Box(tuple(self.names[axis] for axis in axes), *(part[chosen] for part in self[1:]))

    def shrunk(self, fraction: float) -> "Box":
        return self._replace(
            low=self.low + fraction * self.width, high=self.high - fraction * self.width
        )

    def at(self, fractions: Any) -> Any:
        """The values at fractions of each range, or of its logarithm if it spans over two decades.

        `fractions` may be traced.
        """
        low, high = self._ends
        values = from_logs(low + fractions * (high - low), self._is_wide)
        return fractions.__array_namespace__().clip(values, self.low, self.high)

    def derivatives_at(self, fractions: np.ndarray) -> np.ndarray:
        """The derivatives of `at`."""
        return np.diff(self._ends, axis=0)[0] * np.where(self._is_wide, self.at(fractions), 1)

    def fractions(self, free: np.ndarray) -> np.ndarray:
        """The inverse of `at`, for the nearest values inside the box."""
        (low, high), inside = self._ends, np.clip(free, self.low, self.high)
        return (to_logs(inside, self._is_wide) - low) / (high - low)

    def low_discrepancy(self, count: int) -> np.ndarray:
        """Fractions (count, parameter) that cover the box evenly, from its middle on.

        They are a Kronecker sequence: multiples of irrational steps, modulo 1.
        """
        ratio = 2.0
        for _ in range(40):
            ratio = (1 + ratio) ** (1 / (len(self.names) + 1))
        return (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, len(self.names) + 1)) % 1

    @property
    def _is_wide(self) -> np.ndarray:
        return is_wide(self.low, self.high)

    @property
    def _ends(self) -> np.ndarray:
        return to_logs(np.array([self.low, self.high]), self._is_wide)

    def surrounds(self, params: np.ndarray) -> bool:
        return bool(((self.low < params[self.columns]) & (params[self.columns] < self.high)).all())

    def check_holds(self, params: np.ndarray) -> None:
        for name, value, low, high in zip(
            self.names, params[self.columns], self.low, self.high, strict=True
        ):
            if max(low - value, value - high) > _ON_A_BOUND * (high - low):
                raise InputError(
                    f"The start has {name} = {value:.10g}, outside the bounds ({low:g}, {high:g}). "
                    "Widen them, or start inside them."
                )


def is_wide(low: Any, high: Any) -> Any:
    """Whether a range spans enough decades to be covered evenly in its logarithm."""
    return (low > 0) & (high > _WIDE_RATIO * low)


def checked_range(what: str, given: Any) -> np.ndarray:
    """The user's two ends of a range as (low, high). `what` names the range in an error."""
    pair = finite_array(what, given)
    if pair.shape != (2,) or pair[0] == pair[1]:
        raise InputError(f"{what} must be two different numbers, (low, high).")
    return np.sort(pair)


def box_of(model: Model, bounds: Any, *, state_too: bool = False, arrays: bool = False) -> Box:
    """The box of a user's `bounds`, checked against the model.

    With `state_too`, initial values may be free, and the columns count them first. With `arrays`,
    an array's name frees all its entries.
    """
    layout = Layout.of(model)
    names = layout.names if state_too else layout.parameters
    if not isinstance(bounds, Mapping) or not bounds:
        raise InputError(
            f"Give the free parameters and their bounds as in {{'b1': (2, 3)}}, not {bounds!r}."
        )
    ends, bounds = [], _by_entry(layout, bounds) if arrays else bounds
    for name, given in bounds.items():
        if name in model.state and not state_too:
            raise InputError(
                f"{name} is a state component, and only a parameter can be free here. "
                f"Choose from: {listed(layout.parameters)}."
            )
        if name not in names:
            raise unknown("parameter" + " or state component" * state_too, name, names)
        pair = checked_range(f"The bounds of {name}", given)
        if model.positive and name in model.state and pair[0] < 0:
            raise InputError(f"{name} is a population (positive=True). Bound it at zero or above.")
        ends.append(pair)
    return box_between(names, dict(zip(bounds, ends, strict=True)))


def _by_entry(layout: Layout, bounds: Mapping[str, Any]) -> dict[str, Any]:
    """The bounds with those of an array's entries, each a number or an array, in place of its own.

    An entry's own bounds override those of its array.
    """
    found: dict[str, Any] = {}
    for name, given in bounds.items():
        if (entries := layout.entries_of(name)) == (name,):
            found[name] = given
            continue
        shape = layout.places(name).shape
        try:
            low, high = (np.broadcast_to(end, shape).ravel() for end in given)
        except (TypeError, ValueError):
            raise InputError(
                f"The bounds of {name} must be (low, high), each a number or an array of its "
                f"shape, {shape}."
            ) from None
        for entry, *ends in zip(entries, low, high, strict=True):
            if ends[0] != ends[1] or entry in bounds:  # Equal ends hold an entry at its default.
                found[entry] = bounds.get(entry, ends)
    return found


def box_between(parameters: Sequence[str], bounds: Mapping[str, Any]) -> Box:
    """The box of bounds that need no checking."""
    low, high = np.array(list(bounds.values()), float).reshape(-1, 2).T
    return Box(
        tuple(bounds), np.array([parameters.index(n) for n in bounds], int), low, high, high - low
    )
