"""The hand-over of members between an explicit and an implicit solver, as their stiffness changes.

One kernel with both solvers would pay for both at every step. So each has its own program, which
pauses a member that suits the other. The member goes on there from the same carry, in the same
output interval. A member's own steps decide, so its result does not depend on its neighbours.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._backends.program import Program, Progress, Runner, one_member
from jaxchain._util.pytrees import PyTree, put, select, take

from .member import Ending, Member

_FEWEST_STIFF_STEPS = 10
_FIRST_PATIENCE = 1000.0, 3000.0  # Without tangent vectors, and with them.
_ENDLESS = 2.0**100


class JudgingProgram(Program, Protocol):
    """A program that says of each step whether it suits the other kind of solver."""

    def judged_step(self, member: Member, carry: PyTree) -> tuple[PyTree, jax.Array]:
        """`advance`, with the evidence for the other: 1 for a verdict, and less than 0 against."""


class Paused(NamedTuple):
    """A member that is to go on."""

    member: Member
    carry: PyTree
    skipped: PyTree  # The entries of the schedule before that of its present interval.
    patience: PyTree


class Outcome(NamedTuple):
    """How a segment ended. Its `ending` holds only if the member is not paused."""

    ending: Ending
    is_paused: PyTree
    intervals: PyTree  # Those that it began.
    carry: PyTree


class _Carry(NamedTuple):
    own: PyTree
    margin: jax.Array  # The verdicts for the other solver, less those against, less the patience.
    intervals: jax.Array  # Negative while it skips those that are behind it.


@dataclass(frozen=True)
class Segment:
    """A program's run until it ends or is paused. Its summary is an `Outcome`.

    Its input is a `Member`, or if it `resumes` one that is `Paused`. Only the rows from the
    interval in which it starts to that in which it ends mean anything.
    """

    program: JudgingProgram
    resumes: bool
    may_end_early = True

    @property
    def dtype(self) -> np.dtype:
        return self.program.dtype

    @property
    def open_ended(self) -> bool:
        return self.program.open_ended

    def start(self, given: PyTree) -> _Carry:
        own, zero = self.program.start(self._member(given)), jnp.zeros((), jnp.int32)
        if not self.resumes:
            return _Carry(own, self._least_margin(given), zero)
        own = jax.tree.map(lambda old, like: old.astype(like.dtype), given.carry, own)
        return _Carry(own, self._least_margin(given), -1 - given.skipped.astype(jnp.int32))

    def begin_interval(self, given: PyTree, carry: _Carry, entry: jax.Array) -> _Carry:
        begun = self.program.begin_interval(self._member(given), carry.own, entry)
        is_paused = self._is_paused(carry)
        waits = is_paused | (carry.intervals < 0) if self.resumes else is_paused
        intervals = jnp.where(is_paused, carry.intervals, carry.intervals + 1)
        return _Carry(select(waits, carry.own, begun), carry.margin, intervals)

    def busy(self, carry: _Carry) -> jax.Array:
        is_busy = self.program.busy(carry.own) & (carry.margin < 0)
        return is_busy & (carry.intervals >= 0) if self.resumes else is_busy

    def advance(self, given: PyTree, carry: _Carry) -> _Carry:
        own, evidence = self.program.judged_step(self._member(given), carry.own)
        margin = _counted(carry.margin, evidence, self._least_margin(given))
        return _Carry(own, margin, carry.intervals)

    def is_over(self, carry: _Carry) -> jax.Array:
        return self._is_paused(carry) | (self.open_ended and self.program.is_over(carry.own))

    def row(self, given: PyTree, carry: _Carry) -> PyTree:
        return self.program.row(self._member(given), carry.own)

    def summary(self, given: PyTree, carry: _Carry) -> Outcome:
        ending = self.program.summary(self._member(given), carry.own)
        own = jax.tree.map(lambda leaf: leaf.astype(jnp.float64), carry.own)
        return Outcome(ending, self._is_paused(carry), carry.intervals, own)

    def fraction_done(self, given: PyTree, carry: _Carry) -> jax.Array:
        return self.program.fraction_done(self._member(given), carry.own)

    def _is_paused(self, carry: _Carry) -> jax.Array:
        return self.program.busy(carry.own) & (carry.margin >= 0)

    def _member(self, given: PyTree) -> Member:
        return given.member if self.resumes else given

    def _least_margin(self, given: PyTree) -> jax.Array:
        patience = Patience().explicit if given.patience is None else given.patience
        return -jnp.asarray(patience, self.dtype)


class Patience(NamedTuple):
    """The verdicts for the other solver, beyond those against it, at which a segment pauses."""

    explicit: Any = 10.0
    implicit: Any = 100.0

    def after_implicit(self, steps: Any) -> "Patience":
        """Both double at each return, so a run has few hand-overs, and one whose stiff phases keep
        coming back ends up with the implicit solver. But if hardly any of these `steps` was stiff,
        the explicit solver had misjudged, and must be far surer next time."""
        was_stiff = steps >= self.implicit + _FEWEST_STIFF_STEPS
        return Patience(self.explicit * (8 - 6 * was_stiff), self.implicit * (1 + was_stiff))


def first_patience(stiff_steps: np.ndarray, *, has_tangents: bool) -> np.ndarray:
    """The stiff steps that each member of a long run waits before it goes to the implicit solver.
    The wait is short if it has taken implicit steps before, which `stiff_steps` counts.

    Ordinary models have brief stiff phases too, which would not repay the seconds that it takes to
    compile the implicit solver. Verbs that report events do not wait so long, since an explicit
    solver oscillates at its stability limit, and that could pass for an event.
    """
    return np.where(stiff_steps > 0, Patience().explicit, _FIRST_PATIENCE[has_tangents])


class InLine(NamedTuple):
    """The carry of a member whose hand-overs are inside a JAX computation."""

    own: PyTree
    is_implicit: jax.Array
    margin: jax.Array
    steps: jax.Array  # Since the last hand-over.
    patience: Patience

    @staticmethod
    def at_start(own: PyTree) -> "InLine":
        patience = Patience(*(jnp.asarray(first, float) for first in Patience()))
        return InLine(own, jnp.zeros((), bool), -patience.explicit, jnp.zeros(()), patience)


def to_end_of_interval(
    programs: tuple[JudgingProgram, JudgingProgram], member: Member, carry: InLine
) -> InLine:
    """The same hand-overs as JAX loops, between the explicit and the implicit program."""

    def segment(is_implicit: bool, carry: InLine) -> InLine:
        def step(carry: InLine) -> InLine:
            (own, evidence), old = (
                programs[is_implicit].judged_step(member, carry.own),
                carry.patience,
            )
            margin = _counted(carry.margin, evidence, -old[is_implicit])
            stays = InLine(own, carry.is_implicit, margin, carry.steps + 1, old)
            new = old.after_implicit(stays.steps) if is_implicit else old
            leaves = InLine(own, ~carry.is_implicit, -new[not is_implicit], 0 * carry.steps, new)
            return select(margin < 0, stays, leaves)

        return lax.while_loop(lambda c: is_busy(c) & (c.is_implicit == is_implicit), step, carry)

    def is_busy(carry: InLine) -> jax.Array:
        return programs[0].busy(carry.own)

    return lax.while_loop(is_busy, lambda carry: segment(True, segment(False, carry)), carry)


def _counted(margin: jax.Array, evidence: jax.Array, least: Any) -> jax.Array:
    return jnp.where(margin + evidence > least, margin + evidence, least)


class Resumer(Protocol):
    def __call__(
        self, is_implicit: bool, spec: PyTree, *, may_use_xla: bool = True
    ) -> Runner | None:
        """The runner of a `Segment` that resumes, for inputs of these shapes, or None if it cannot
        be compiled."""


@dataclass(frozen=True)
class SwitchingRunner:
    """The `Runner` that starts every member in the explicit segment, and hands over from there.

    The other two segments are compiled only when a member needs them.
    """

    first: Runner
    resumer: Resumer
    open_ended: bool

    def __call__(
        self, members: Member, schedule: np.ndarray, threads: int, progress: Progress
    ) -> tuple[PyTree, Ending]:
        rows, outcome = self.first(members, schedule, threads, progress)
        count, resumer = len(outcome.is_paused), functools.cache(self.resumer)
        end = outcome.ending._replace(stiff_steps=np.zeros(count))
        if not outcome.is_paused.any():
            return rows, end
        # XLA's arrays cannot be written to.
        rows, end = jax.tree.map(lambda leaf: np.require(leaf, None, "W"), (rows, end))
        numbers, places, is_implicit = np.arange(count), np.full(count, -1), False
        patiences = Patience(*(np.full(count, first) for first in Patience()))
        while outcome.is_paused.any():
            some = slice(None) if outcome.is_paused.all() else outcome.is_paused
            numbers, places = numbers[some], (places + outcome.intervals)[some]
            chosen = slice(None) if len(numbers) == count else numbers
            patiences, is_implicit = take(patiences, some), not is_implicit

            first = 0 if self.open_ended else places.min()
            skipped = (places - first) * float(not self.open_ended)
            patience = patiences[is_implicit].copy()
            paused = Paused(take(members, chosen), take(outcome.carry, some), skipped, patience)
            if (runner := resumer(is_implicit, spec := one_member(paused))) is None:
                runner, is_implicit, patience[:] = resumer(False, spec), False, _ENDLESS
            if (
                runner is None
            ):  # Those that are paused keep the status of a stiff run, and get no more rows.
                for whole in [] if self.open_ended else jax.tree.leaves(rows):
                    for number, place in zip(numbers, places, strict=True):
                        whole[number, place:] = np.nan
                break

            def report(fraction: float, share: float = len(numbers) / count) -> None:
                progress(1 - share * (1 - fraction))

            later, outcome = runner(paused, schedule[first:], threads, report)
            add = _add_to_ring if self.open_ended else _add_rows
            for whole, part in zip(jax.tree.leaves(rows), jax.tree.leaves(later), strict=True):
                add(whole, part, numbers, places, places + outcome.intervals)
            taken = is_implicit * (outcome.ending.steps - end.steps[chosen])
            put(end, chosen, outcome.ending._replace(stiff_steps=end.stiff_steps[chosen] + taken))
            patiences = patiences.after_implicit(taken) if is_implicit else patiences
        return rows, end


def _add_rows(
    whole: np.ndarray, part: np.ndarray, numbers: np.ndarray, first: np.ndarray, last: np.ndarray
) -> None:
    """Writes each of these members' rows from its `first` interval to its `last`. Those of the
    segment, `part`, start at the earliest member's. What comes after a pause is written again."""
    low, middle, high = first.min(), first.max(), min(last.max() + 1, whole.shape[1])
    whole[numbers, middle:high] = part[:, middle - low : high - low]
    if low < middle:
        is_new = np.arange(low, middle) >= first[:, None]
        is_new = is_new.reshape(*is_new.shape, *[1] * (whole.ndim - 2))
        old = whole[numbers, low:middle]
        whole[numbers, low:middle] = np.where(is_new, part[:, : middle - low], old)


def _add_to_ring(
    whole: np.ndarray, part: np.ndarray, numbers: np.ndarray, first: np.ndarray, last: np.ndarray
) -> None:
    """The same for an open-ended program, whose segment starts each member at the ring's start."""
    member, place = np.nonzero(np.arange(length := whole.shape[1]) <= (last - first)[:, None])
    whole[numbers[member], (first[member] + place) % length] = part[member, place]


def with_any_length(runner: Runner, intervals: int) -> Runner:
    """A runner that is compiled for so many intervals, for the end of such a schedule too."""

    def run(members: PyTree, schedule: np.ndarray, threads: int, progress: Progress) -> Any:
        padded = np.pad(schedule, (0, intervals - len(schedule)), "edge")
        return runner(members, padded, threads, progress)

    return run
