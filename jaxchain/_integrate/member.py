"""The inputs of one member's integration, and how it ended."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxchain._util.pytrees import PyTree

from .control import NOISE_TOLERANCES, longest_step
from .tolerance import RANGE_FRACTION, RANGES, ROUNDING_ULPS


class Outcomes(NamedTuple):
    """What `extinct` and `stop` have done so far: NaN until they do, and None without them."""

    extinction_time: PyTree = None  # (component,)
    stop_time: PyTree = None
    stop_state: PyTree = None  # (component,)

    def then(self, later: "Outcomes") -> "Outcomes":
        """With what happened for the first time in a later run."""
        return jax.tree.map(lambda old, new: np.where(np.isnan(old), new, old), self, later)

    @property
    def report(self) -> dict[str, PyTree]:
        return {name: values for name, values in self._asdict().items() if values is not None}


class NoiseInputs(NamedTuple):
    """What a member with noise needs besides."""

    key: PyTree  # (2,): of its random numbers.
    dt: PyTree
    parts: PyTree  # The steps in each dt: 1, or 2 to measure the bias.
    least: PyTree  # (component,): 0 for a population, and otherwise minus infinity.


class Member(NamedTuple):
    """The inputs of one integration. They are data, so changing one never recompiles.

    The shapes below are one member's. In an ensemble each field has the member as a first axis.
    The run starts at `t`, and an entry s of the schedule is the output time t + s * span.
    """

    augmented: PyTree  # (row, component): the state in row 0, and any tangent vectors below it.
    underflowed: PyTree  # (component,): above 0 for a population too small to represent.
    lost: PyTree  # (component,): 1 where it is not known how small. See `populations.py` for both.
    low: PyTree  # (component,): the least and the greatest values so far, for the tolerance.
    high: PyTree
    relative: PyTree  # (component,): 1 for those that need no absolute tolerance.
    at_rest: PyTree  # 1 if it `starts_at_rest`.
    tangent_scale: PyTree  # (component,): the units in which tangent vectors are orthonormal.
    params: PyTree  # (parameter,)
    t: PyTree
    span: PyTree
    duration: PyTree  # From t to the last output time.
    initial_size: PyTree  # (component,): the magnitudes at time 0, to measure growth against.
    longest_step: PyTree  # So far, to measure slowing against.
    rtol: PyTree
    atol: PyTree  # By default, a minute one for a component that is exactly zero.
    automatic: PyTree  # 1 if the tolerance follows each component's range.
    max_steps: PyTree
    dt_max: PyTree
    # (component, component): B, if tangent vectors are to follow diag(B) J B in place of J.
    tangent_basis: PyTree = None
    # 1 if its field `is_singular_at_zero`. None if that is the same for all members.
    singular: PyTree = None
    patience: PyTree = None  # Before its first hand-over, if not the usual: see `handover.py`.
    per_threshold: PyTree = None  # (component,): one over the size at which each is removed, or 0.
    strobe: PyTree = None  # (2,): the period and the phase at which the observer takes samples.
    stochastic: PyTree = None  # Its `NoiseInputs`, if the model has noise.
    # So far. `Sweep` keeps these two, and the engines do not see them.
    stiff_steps: PyTree = None
    outcomes: Outcomes = Outcomes()

    def continued_from(self, end: "Ending") -> "Member":
        """The inputs of a run that goes on from `end`."""
        return self._replace(
            augmented=end.augmented.astype(np.float64),
            underflowed=end.underflowed.astype(np.float64),
            lost=end.lost.astype(np.float64),
            low=end.low.astype(np.float64),
            high=end.high.astype(np.float64),
            t=end.t,
            longest_step=end.longest_step,
            stiff_steps=end.stiff_steps,
            outcomes=end.outcomes,
        )

    def with_duration(self, duration: PyTree, is_forced: bool) -> "Member":
        """With this `duration`, and the `dt_max` that goes with it."""
        dt_max = longest_step(self.dt_max, duration, is_forced)
        return self._replace(duration=duration, dt_max=dt_max)

    def tolerance(self, states: np.ndarray) -> np.ndarray:
        """The error (member, component) that a step may make at these states."""
        size, rtol = abs(states), self.rtol[:, None]
        extent = np.maximum(self.high, states) - np.minimum(self.low, states)
        absolute = RANGE_FRACTION * extent * (1 - self.relative)
        by_range = rtol * (np.minimum(size, RANGES * extent) + absolute)
        by_range += ROUNDING_ULPS * np.finfo(states.dtype).eps * size
        return np.where(self.automatic[:, None], by_range, self.atol[:, None] + rtol * size)

    def noise(self, states: np.ndarray) -> np.ndarray:
        """The range (member, component) over which a state at rest may wander by solver error."""
        return NOISE_TOLERANCES * self.tolerance(states)


class Ending(NamedTuple):
    """Where an integration ended, and why. Fields that `Member` has too mean the same."""

    augmented: PyTree
    underflowed: PyTree
    lost: PyTree
    low: PyTree
    high: PyTree
    t: PyTree
    steps: PyTree  # Attempted, so the rejected ones count.
    status: PyTree
    events: PyTree  # How many there were, or None if the observer has none.
    longest_step: PyTree
    stiff_steps: PyTree = None  # Those of an implicit solver, since time 0.
    outcomes: Outcomes = Outcomes()

    @property
    def report(self) -> dict[str, PyTree]:
        """The variables that every verb's result has."""
        counts = {"steps": self.steps, "stiff_steps": self.stiff_steps}
        return {"status": self.status, "time_reached": self.t, **counts, **self.outcomes.report}


def initial_sizes(states: PyTree) -> PyTree:
    """The magnitudes of states (..., component). A zero gets that of the largest, or 1."""
    xp = states.__array_namespace__()
    largest = functools.reduce(xp.maximum, xp.moveaxis(abs(states), -1, 0))[..., None]
    return xp.where(states != 0, abs(states), xp.where(largest > 0, largest, 1.0))
