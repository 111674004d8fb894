"""A jump: a rule that resets the state at certain instants."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxchain._util.checks import finite_array, finite_number, positive_number
from jaxchain._util.errors import InputError


class Jump:
    """An instant change of the state to `reset(t, y, p)`, for a model's `jumps`.

    One of three keywords says when it happens:

    | | |
    |---|---|
    | `every` | a period, or a parameter's name: at t = (k + `phase`) period, for each t above 0 |
    | `at` | an array of times, which may include 0 |
    | `when` | a function(t, y, p): wherever it rises through zero as the state flows |

    With `direction=-1` it must fall through zero instead, and with 0 either will do. A result
    holds the state just after a jump at that instant. Jumps at one instant happen in their order.

    >>> from jaxchain import Model, simulate
    >>> dose = Jump(lambda t, y, p: y + 1, every=1.0)
    >>> drug = Model(lambda t, y, p: -np.log(2) * y, state={"x": 0.0}, jumps=[dose])
    >>> simulate(drug, [0.5, 1, 2]).state.values.round(6).ravel().tolist()
    [0.0, 1.0, 1.5]
    """

    def __init__(
        self,
        reset: Callable[..., Any],
        *,
        every: float | str | None = None,
        at: ArrayLike | None = None,
        when: Callable[..., Any] | None = None,
        direction: int = 1,
        phase: float = 0,
    ) -> None:
        if not callable(reset):
            raise InputError(
                f"reset must be a function(t, y, p) that returns the new state, not {reset!r}."
            )
        if sum(given is not None for given in (every, at, when)) != 1:
            raise InputError(
                "A Jump needs just one of every, at and when. Make a Jump for each rule."
            )
        if not (when is None or callable(when)):
            raise InputError(
                "when must be a function(t, y, p) that crosses zero, such as "
                f"lambda t, y, p: y[0] - 1, not {when!r}."
            )
        if not (np.ndim(direction) == 0 and direction in (1, -1, 0)):
            raise InputError(f"direction must be 1 (rising), -1 (falling) or 0, not {direction!r}.")
        if not 0 <= (phase := finite_number("phase", phase)) < 1:
            raise InputError(
                f"phase is a fraction of the period, from 0 to below 1, not {phase:g}."
            )
        if (phase and every is None) or (direction != 1 and when is None):
            raise InputError("phase goes only with every, and direction only with when.")
        self.reset, self.when, self.direction, self.phase = reset, when, int(direction), phase
        is_number = not (every is None or isinstance(every, str))
        self.every = positive_number("every", every) if is_number else every
        self.at = None if at is None else _times(at)

    def __repr__(self) -> str:
        if self.every is not None:
            return f"<Jump every {self.every}{f', at phase {self.phase:g}' * bool(self.phase)}>"
        if self.at is not None:
            return f"<Jump at {len(self.at):,} time{'s' * (len(self.at) > 1)}>"
        way = ("crosses", "rises through", "falls through")[self.direction]
        return f"<Jump when a function {way} zero>"


def _times(given: ArrayLike) -> tuple[float, ...]:
    times = np.sort(np.atleast_1d(finite_array("at", given)))
    if times[0] < 0:
        raise InputError(f"at has the time {times[0]:g}, and runs start at 0. Leave it out.")
    if len(repeated := times[1:][np.diff(times) == 0]):
        raise InputError(f"at has the time {repeated[0]:g} twice. Give it once, or make two jumps.")
    return tuple(times.tolist())


def jumps_of(given: Any) -> tuple[Jump, ...]:
    """A model's `jumps`, checked."""
    jumps = [given] if isinstance(given, Jump) else [] if given is None else given
    if not isinstance(jumps, list | tuple) or not all(isinstance(each, Jump) for each in jumps):
        raise InputError(
            f"jumps must be a list such as [jaxchain.Jump(reset, every=1.0)], not {given!r}."
        )
    return tuple(jumps)
