"""Whether an orbit is closing in on a stable cycle, which shooting then finds.

A close return is not enough: chaos shadows unstable cycles, and a slow spiral, a drifting torus and
a laminar phase all come back nearly to where they were. So Newton's method must converge from the
orbit to a cycle nearby, every multiplier of that cycle must be clearly inside the unit circle, and
the multipliers along the orbit must be nearly the same. The orbit is then where the return map is
nearly linear, and contracts. Beside a fold that has just destroyed a cycle, Newton's first step
halves the distance of a multiplier from 1, however slow the passage is.
"""

from typing import NamedTuple

import numpy as np

from jaxchain._dynamics.roles import Roles
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Ending, Member
from jaxchain._numerics.newton import NewtonUpdate, batched_newton, inverses
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import take

from .floquet import (
    Turn,
    linearised_turn,
    log_multipliers,
    moduli,
    moduli_and_errors,
    orthogonal_iteration,
)
from .returns import run_parts
from .subspace import independent, linearised

# How far the cycle may be from the orbit: so much of a component's range, or of a population.
_NEAR = 0.1
_DYING = 0.2  # A population that Newton's method takes below so much of itself is dying out.
_ITERATIONS = 7
_CONVERGING = 0.5  # The greatest ratio of a correction to the one before.
# The solver's error moves a weakly stable cycle, and so its exponents, by far more than the
# tolerance. So the cycle is found with this much of it, but with at least so many roundings.
_TIGHTER, _FINEST = 0.03, 30
_CLOSED = 10  # The gap from which one more correction is enough, in those tolerances.
_LINEAR = 0.2  # Of its distance from the unit circle: how far a multiplier may differ on the orbit.
_LEAST_CONTRACTION, _CLEAR = 1e-3, 10  # That distance must be so large, and so many of its errors.
_MOVING = 30  # Times the noise, or the last correction: a smaller range may be a state at rest.
_TRIVIAL = 0.01  # How far the flow's direction may fail to return. It does if the field has a jump.
_KNOWN = 0.05  # The greatest relative error of an exponent.
# Below this logarithm of a multiplier it may be an estimate, which whole rounds would not improve.
_VANISHING, _KNOWN_IF_VANISHING = -100, 0.2


class Cycles(NamedTuple):
    """The members that have a stable cycle, by their `rows`.

    As `members` they are on it, and their `span` is its period or a multiple of that.
    `exponents` (member, order) are those of the independent components, and then NaN.
    """

    rows: np.ndarray
    members: Member
    is_absent: np.ndarray  # (member, component): whether it is zero all round, to within noise.
    exponents: np.ndarray
    errors: np.ndarray


class Shooting:
    """Single shooting from members whose `span` is a guess at their period. It counts `steps`."""

    def __init__(self, sweep: Sweep, roles: Roles, members: Member) -> None:
        self._sweep, self._roles, self._members = sweep, roles, members
        finest = _FINEST * np.finfo(sweep.field.dtype).eps / members.rtol
        self._tightening = np.clip(finest, _TIGHTER, 1)
        self.steps = np.zeros(len(members.t))

    @np.errstate(all="ignore")
    def stable_cycles(self) -> Cycles | None:
        """The cycles that the members are closing in on, if any is."""
        here = self._members
        turn = linearised_turn(self._sweep, here)
        self.steps += turn.end.steps
        across, system, _ = self._return_map(here, turn)
        on_orbit, inverse = moduli(across), inverses(system)
        unit = (
            np.minimum(turn.units, self._roles.full_turns(here.params))
            + here.noise(here.augmented[:, 0]) / _NEAR
        )
        cycles, converged = self._newton(turn, inverse, unit, on_orbit[:, 0] < 1)
        if not len(rows := np.flatnonzero(converged)):
            return None

        there, here, on_orbit, unit = take((cycles, here, on_orbit, unit), rows)
        turn = linearised_turn(self._sweep, there)
        across, system, mismatch = self._return_map(there, turn)
        sizes, errors = moduli_and_errors(across, turn)
        state, change = there.augmented[:, 0], abs(sizes - on_orbit)
        ranges = self._roles.watched(turn.high - turn.low)
        noise = here.noise(np.maximum(abs(turn.low), abs(turn.high)))
        left = self._correction(there, turn.end, inverses(system), turn.units)[0]
        # Round a focus, Newton's method always has half of the range still to go.
        holds = (ranges > _MOVING * np.maximum(noise, abs(left))).any(axis=1)
        holds &= mismatch < _TRIVIAL
        holds &= (1 - sizes > np.maximum(_LEAST_CONTRACTION, _CLEAR * errors)).all(axis=1)
        holds &= (change <= _LINEAR * (1 - sizes)).all(axis=1)

        # The multipliers changed on the way here, and would go on changing over what is left.
        left, moved = (self._largest(each, unit) for each in (left, state - here.augmented[:, 0]))
        holds &= left <= _CONVERGING * moved + self._largest(here.noise(state), unit)
        errors += change * np.fmin(2 * left / moved, 1)[:, None]
        self.steps[rows] += turn.end.steps
        if not holds.any():
            return None
        is_absent = turn.high <= noise * (here.relative == 0)
        found = Cycles(rows, there, is_absent, sizes, errors)
        return self._measured(*take((found, turn.accuracy, mismatch), holds))

    def _newton(
        self, turn: Turn, inverse: np.ndarray, unit: np.ndarray, active: np.ndarray
    ) -> tuple[Member, np.ndarray]:
        """The members on their cycles, and which were found. It keeps the first Jacobian, so it
        converges only if that hardly changes."""
        members, factor = self._members, self._tightening
        members = members._replace(rtol=members.rtol * factor, atol=members.atol * factor)
        first, previous = members.augmented[:, 0], np.full(len(unit), np.inf)

        def update(u: np.ndarray, rows: np.ndarray, iteration: int) -> NewtonUpdate:
            some, end = _at(take(members, rows), u), take(turn.end, rows)
            if iteration:
                end = run_parts(self._sweep, self._roles, some)[1]
                self.steps[rows] += end.steps
            change, delay, gap = self._correction(some, end, inverse[rows], turn.units[rows])
            state = u[:, :-1] + change
            state[(some.relative > 0) & (state <= _DYING * u[:, :-1]) & (u[:, :-1] > 0)] = 0
            is_extinct = (state == 0) & (some.relative > 0)
            distance = self._largest(np.where(is_extinct, 0, state - first[rows]), unit[rows])
            size = self._largest(state - u[:, :-1], unit[rows])
            is_near = (distance <= _NEAR) & (abs(delay) <= _NEAR * some.span)
            is_near &= (end.status == Status.OK) & (size < np.inf)
            is_closed = self._largest(gap, some.tolerance(u[:, :-1])) <= _CLOSED
            stalls = size > _CONVERGING * previous[rows]
            is_closed |= stalls & (self._largest(gap, some.noise(u[:, :-1])) * factor[rows] <= 1)
            if iteration:  # The first run had the looser tolerance.
                previous[rows] = size
            is_closed &= iteration > 0
            new = np.column_stack([state, u[:, -1] + delay])
            return NewtonUpdate(new, is_near & is_closed, ~is_near | stalls)

        guesses = np.column_stack([first, self._members.span])
        u, converged, _ = batched_newton(update, guesses, _ITERATIONS, active)
        return _at(members, u), converged

    def _return_map(self, members: Member, turn: Turn) -> tuple[np.ndarray, ...]:
        """The Jacobians of the return maps; the matrices of Newton's method for the state and the
        period; and how far the monodromy matrices are from carrying the flow to itself."""
        monodromy, (count, dimension) = turn.monodromy, members.tangent_scale.shape
        system = np.tile(np.eye(dimension + 1), (count, 1, 1))
        system[:, :-1, :-1] -= monodromy
        if self._roles.forced:
            return monodromy, system, np.zeros(count)
        first, last = (
            linearised(self._sweep.field, members, each.augmented[:, 0])[0] / turn.units
            for each in (members, turn.end)
        )
        # The section is normal to the flow. A rare population is left out of it, or taking that to
        # zero would move the others along the cycle. It is rare if it grows as its perturbation.
        growth = (turn.end.augmented[:, 0] - members.augmented[:, 0]) / turn.units
        is_rare = abs(monodromy.diagonal(0, 1, 2) - 1 - growth) < _DYING * abs(growth)
        normal = np.where(is_rare & (members.relative > 0), 0, first)
        normal = np.where(normal.any(axis=1, keepdims=True), normal, first)  # Unless all are rare.
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        system[:, :-1, -1], system[:, -1, :-1], system[:, -1, -1] = -last, normal, 0
        along = last / (last * normal).sum(axis=1, keepdims=True)
        across = monodromy - along[:, :, None] * (normal[:, None] @ monodromy)
        mismatch = np.linalg.norm((monodromy @ first[:, :, None])[:, :, 0] - last, axis=1)
        return across, system, mismatch / np.linalg.norm(first, axis=1)

    def _correction(
        self, members: Member, end: Ending, inverse: np.ndarray, units: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Newton's changes to the state and to the period, and the gap that they are to close."""
        state = members.augmented[:, 0]
        gap = self._roles.wrapped(members.params, end.augmented[:, 0] - state)
        gap = np.where(independent(members), gap, 0)
        solution = (inverse[:, :, :-1] @ (gap / units)[:, :, None])[:, :, 0]
        change = np.where((state == 0) & (gap == 0), 0, solution[:, :-1] * units)
        if members.tangent_basis is not None:
            change = (members.tangent_basis * change[:, None]).sum(axis=2)
        return change, solution[:, -1], gap

    def _largest(self, changes: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The greatest of each member's changes, in these units."""
        return self._roles.watched(np.where(changes == 0, 0, abs(changes) / unit)).max(axis=1)

    def _measured(self, found: Cycles, accuracy: np.ndarray, mismatch: np.ndarray) -> Cycles:
        """Those whose exponents are known. In `found` they are the sizes of the multipliers."""
        rows, cycles, _, sizes, errors = found
        if not self._roles.forced:  # The flow's own multiplier is 1, and was made 0 in the map.
            sizes = np.column_stack([np.ones(len(rows)), sizes[:, :-1]])
            errors = np.column_stack([np.zeros(len(rows)), errors[:, :-1]])
        by_vectors, steps = orthogonal_iteration(self._sweep, cycles)
        self.steps[rows] += steps
        logs, errors = log_multipliers(sizes, errors, by_vectors)
        # As in a round, each step may get a length wrong by the user's tolerance.
        bias = (accuracy[:, None] + cycles.rtol[:, None] * abs(logs)) / self._tightening[rows, None]
        errors += bias + mismatch[:, None]
        places = np.arange(logs.shape[1])
        is_measured = places < independent(cycles).sum(axis=1, keepdims=True)
        is_trivial = (places == 0) & (not self._roles.forced)
        allowed = np.where(logs < _VANISHING, _KNOWN_IF_VANISHING, _KNOWN) * -logs
        known = ((errors < allowed) | is_trivial | ~is_measured).all(axis=1)
        exponents, errors = np.where(is_measured, [logs, errors], np.nan) / cycles.span[:, None]
        return take(found._replace(exponents=exponents, errors=errors), known)


def _at(members: Member, u: np.ndarray) -> Member:
    """The members with the states and periods of Newton's unknowns."""
    augmented = np.concatenate([u[:, None, :-1], members.augmented[:, 1:]], axis=1)
    return members._replace(augmented=augmented, span=u[:, -1])
