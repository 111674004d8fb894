"""The inputs of one member's integration, and how it ended."""

from typing import NamedTuple

import numpy as np

from jaxchain._util.pytrees import PyTree

from .control import NOISE_TOLERANCES, longest_step

# Times the initial state's size. Exponential growth can go on for long before it overflows.
_BLOWN_UP = 1e15


class Member(NamedTuple):
    """The inputs of one integration. They are data, so changing one never recompiles.

    The shapes below are one member's. In an ensemble each field has the member as a first axis.
    The run starts at `t`, and an entry s of the schedule is the output time t + s * span.
    """

    augmented: PyTree  # (row, component): the state in row 0, and any tangent vectors below it.
    underflowed: PyTree  # (component,): 1 for a population that has been too small to represent.
    params: PyTree  # (parameter,)
    t: PyTree
    span: PyTree
    duration: PyTree  # From t to the last output time.
    initial_size: PyTree  # The largest component at time 0, to measure growth against.
    longest_step: PyTree  # So far, to measure slowing against.
    rtol: PyTree
    atol: PyTree
    max_steps: PyTree
    dt_max: PyTree

    def continued_from(self, end: "Ending") -> "Member":
        """The inputs of a run that goes on from `end`."""
        return self._replace(
            augmented=end.augmented.astype(np.float64),
            underflowed=end.underflowed.astype(np.float64),
            t=end.t,
            longest_step=end.longest_step,
        )

    def with_duration(self, duration: PyTree, is_forced: bool) -> "Member":
        """With this `duration`, and the `dt_max` that goes with it."""
        dt_max = longest_step(self.dt_max, duration, is_forced)
        return self._replace(duration=duration, dt_max=dt_max)

    def noise(self, states: np.ndarray) -> np.ndarray:
        """The range (member, component) over which a state at rest may wander by solver error."""
        return NOISE_TOLERANCES * (self.atol[:, None] + self.rtol[:, None] * abs(states))

    def has_blown_up(self, end: "Ending") -> np.ndarray:
        """Which members ended too far out to be on any attractor, though they are still finite."""
        return abs(end.augmented[:, 0]).max(axis=1) > _BLOWN_UP * np.maximum(self.initial_size, 1)


class Ending(NamedTuple):
    """Where an integration ended, and why. Fields that `Member` has too mean the same."""

    augmented: PyTree
    underflowed: PyTree
    t: PyTree
    steps: PyTree  # Attempted, so the rejected ones count.
    status: PyTree
    events: PyTree  # How many there were, or None if the observer has none.
    longest_step: PyTree

    @property
    def report(self) -> dict[str, PyTree]:
        """The variables that every verb's result has."""
        return {"status": self.status, "time_reached": self.t, "steps": self.steps}
