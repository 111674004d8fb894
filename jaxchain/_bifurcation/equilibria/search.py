"""A multi-start search for every equilibrium, on each invariant face."""

from typing import NamedTuple

import numpy as np

from jaxchain._model.derivatives import LARGE_TILE
from jaxchain._model.equations import Equations
from jaxchain._model.frame import Frame
from jaxchain._numerics.angles import within_a_turn
from jaxchain._numerics.eigenvalues import in_units
from jaxchain._numerics.newton import inverses

from .continua import is_lost_in_rounding, on_a_continuum, singular_roots
from .newton import NewtonStarts, find_roots, with_line_search
from .residuals import ROUNDING, RootEquations, term_sizes

# Relative. Roots this close are one, since a multiple root is found only to about 1e-7.
_SAME = 1e-6
# Of a component's unit. A value nearer zero is compared as if it were this large, since a
# root at zero has no relative accuracy.
_LEAST_COMPARED = 1e-3
_CLOSE = 1e-2  # In units. Rounding can scatter the copies of a very slow equilibrium so far.
_BETWEEN = 0.38  # Of the way from one root to another. In the middle there may be a third.
_FINER = 100  # A unit of the frame over the range of the run.
_UNCERTAIN = 1e-9  # In units: the most that is put down to rounding in other components.
_MOST_ROUNDS = 4  # A model such as x' = x sin x would give new equilibria for ever.
# On a component's claim to give up its equation for a total, if it is never absent. The others
# need theirs for deflation.
_NEVER_ABSENT = 1e3


class SearchResult(NamedTuple):
    """The distinct equilibria (root, component), fewest species first."""

    states: np.ndarray
    isolated: np.ndarray  # Where false, the state stands for a whole line or plane of them.
    saturated: bool  # Whether the last round of starts found nothing new.


def random_multiples(
    rng: np.random.Generator, count: int, components: int, positive: bool
) -> np.ndarray:
    """Multiples of a typical state: most are of its order, and some are far from it."""
    decades = rng.choice([0.5, 1.0, 2.0, 4.0], (count, 1), p=[0.3, 0.35, 0.25, 0.1])
    multiples = 10 ** (decades * rng.uniform(-1, 1, (count, components)))
    return multiples if positive else multiples * rng.choice([-1, 1], multiples.shape)


def search(
    equations: Equations,
    params: np.ndarray,
    *,
    negative: bool,
    n_starts: int,
    continua: bool = True,
) -> SearchResult:
    """The equilibria from rounds of Newton starts, until a round adds nothing.

    A round has `n_starts` starts in the interior, and fewer on each face. The first two are the
    model's state, and the end of the pilot run from there. Newton's method may miss a line of
    equilibria, so with `continua` one is looked for beside those two.
    """
    faces, count = equations.faces(params, LARGE_TILE), len(equations.state)
    positive = equations.model.positive and not negative
    on_a_face = max(4, n_starts // max(4, len(faces) // 4))
    absent = np.repeat(faces, [2 + n_starts] + [on_a_face] * (len(faces) - 1), axis=0)
    every = np.tile(params, (len(absent), 1))
    constraints = equations.constraints(every)
    constraints = constraints and constraints._replace(preference=pivot_preference(faces))
    system = RootEquations(equations.field, every, constraints, LARGE_TILE)
    frame, given = equations.frame_at(equations.state), [equations.state, equations.scales.last]
    # The start may say little of how large a component gets, and the run of how small.
    reached = np.where(frame.origin == 0, equations.scales.size, equations.scales.range)
    reached = np.maximum(frame.unit, reached)
    turns = free_turns(equations, params)
    of_run = Frame(equations.scales.last, equations.scales.range)

    def solved(starts: NewtonStarts, origin: np.ndarray = frame.origin) -> np.ndarray:
        held = constraints and constraints.take(np.arange(len(starts.state)))
        roots = find_roots(
            system.field,
            starts,
            positive=positive,
            tile=LARGE_TILE,
            constraints=held,
            origin=origin,
        ).state
        return within_a_turn(roots, turns, equations.state) if turns.any() else roots

    def beside_the_run(rng: np.random.Generator) -> np.ndarray:
        rows = np.arange(max(2, n_starts // 8))
        units, none = np.tile(of_run.unit, (len(rows), 1)), np.zeros((len(rows), count), bool)
        states = of_run.origin + units * rng.uniform(-1, 1, units.shape)
        states = with_line_search(system.take(rows), states, units)
        return solved(NewtonStarts(states, every[rows], units, none, none), of_run.origin)

    def verified(roots: np.ndarray) -> np.ndarray:
        """A unit that is far too large hides an error, so doubtful roots are found again."""
        sure = system.take(np.zeros(len(roots), int)).holds_at(roots)
        if len(again := roots[~sure]):
            on_faces = equations.invariant(again == 0, equations.state, params, LARGE_TILE)
            units, none = np.tile(frame.unit, (len(again), 1)), np.zeros(again.shape, bool)
            again = solved(NewtonStarts(again, every[: len(again)], units, on_faces, none))
        roots = np.concatenate([roots[sure], again[np.isfinite(again[:, 0])]])
        at_roots = system.take(np.zeros(len(roots), int))
        return roots[~is_lost_in_rounding(at_roots, roots, frame, 1 / equations.scales.time)]

    rng, states = np.random.default_rng(0), np.empty((0, count))
    for number in range(_MOST_ROUNDS):
        units = np.where(rng.random((len(absent), 1)) < 0.5, frame.unit, reached)
        guesses = spread(Frame(frame.origin, units), rng, positive)
        guesses[:2], units[1] = given, reached
        deflated = ~absent & (faces.any(axis=0) | positive) & (rng.random((len(absent), 1)) < 0.75)
        deflated[:2] = False
        if len(states) > 1:  # Between two equilibria there is often a third, with a narrow basin.
            rows = np.arange(2, 2 + n_starts // 3)
            one, other = states[rng.integers(len(states), size=(2, len(rows)))]
            guesses[rows], deflated[rows] = one + rng.random((len(rows), 1)) * (other - one), False
        roots = solved(NewtonStarts(guesses, every, units, absent, deflated))
        # Steep switches defeat Newton's full steps, and where they are saturated hide an offset.
        if not (abs(roots) > 0).any() or (_FINER * of_run.unit < frame.unit).any():
            roots = np.concatenate([roots, beside_the_run(rng)])
        roots = verified(_separate_roots(system, roots[np.isfinite(roots[:, 0])], frame))
        if number == 0 and continua:
            singular = singular_roots(system.take(np.arange(2)), guesses[:2], frame, positive)
            roots = np.concatenate([singular[np.isfinite(singular[:, 0])], roots])
        roots = _separate_roots(system, np.concatenate([states, roots]), frame)
        known, (states, isolated) = len(states), _one_of_each_family(equations, system, roots)
        if len(states) == known:
            break
    ranks = np.round((states - frame.origin) / frame.unit, 9)
    order = np.lexsort([*states.T[::-1], *ranks.T[::-1], (states != 0).sum(axis=1)])
    return SearchResult(states[order], isolated[order], saturated=len(states) == known)


def free_turns(equations: Equations, params: np.ndarray) -> np.ndarray:
    """The full turn of each angle that can make one with no total changing, and 0 for the rest."""
    turns = equations.full_turns(params)
    if turns.any() and equations.conserved:
        return turns * ~np.asarray(equations.conserved.constrained(params)).any(axis=0)
    return turns


def spread(frame: Frame, rng: np.random.Generator, positive: bool) -> np.ndarray:
    """A start for each row of the frame's units: on either side of an offset, or else of zero."""
    multiples = random_multiples(rng, len(frame.unit), frame.unit.shape[1], positive=False)
    states = frame.origin + frame.unit * multiples
    return abs(states) if positive else states


def pivot_preference(faces: np.ndarray) -> np.ndarray:
    """The `preference` of constraints for a search with these faces."""
    return np.where(faces.any(axis=0), 1, _NEVER_ABSENT)


def distinct_states(states: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The states without repeats.

    Of those that coincide, it keeps the one with the most zeros, which is the most exact.
    """
    groups = _groups(states, Frame(np.zeros_like(size), _LEAST_COMPARED * size), _SAME)
    return np.array([group[0] for group in groups]).reshape(-1, len(size))


def _groups(states: np.ndarray, frame: Frame, radius: float) -> list[np.ndarray]:
    """The states in groups of this radius in the frame, each with the most zeros first."""
    states, groups = states[np.argsort((states != 0).sum(axis=1), kind="stable")], []
    while len(states):
        apart = (abs(states - states[0]) > radius * frame.scale(states[0])).any(axis=1)
        groups.append(states[~apart])
        states = states[apart]
    return groups


def _separate_roots(system: RootEquations, roots: np.ndarray, frame: Frame) -> np.ndarray:
    """The roots without repeats. Those that are close in this frame are looked at more closely."""
    kept = []
    for group in _groups(roots, frame, _CLOSE):
        while len(group):
            kept.append(first := group[0])
            scale = np.minimum(abs(first), frame.scale(first))
            if len(group := group[(abs(group - first) > _SAME * scale).any(axis=1)]):
                group = group[_are_others(system, first, group, frame.unit)]
    return np.array(kept).reshape(-1, roots.shape[1])


@np.errstate(invalid="ignore")
def _are_others(
    system: RootEquations, root: np.ndarray, others: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """A mask of the `others` that differ from a root by more than rounding.

    Between two roots the field must bend, and be clearly not zero.
    """
    chords = others - root
    states = np.array([np.broadcast_to(root, others.shape), root + _BETWEEN * chords, others])
    rhs, jacobians = system.take(np.zeros(3 * len(others), int)).at(np.concatenate(states))
    rhs, jacobians = abs(rhs).reshape(states.shape), jacobians.reshape(*states.shape, -1)
    slopes = (jacobians * chords[:, None]).sum(axis=-1)
    bends = ~(np.ptp(slopes, axis=0) <= 0.1 * abs(slopes).max(axis=0))
    rounding = ROUNDING * term_sizes(jacobians[2], others)
    noise = np.maximum(rhs[0], rhs[2]) + rounding
    # Rounding in a component on an offset leaves those that it drives uncertain, however small.
    moved = np.zeros_like(others)
    for jacobian in jacobians[::2]:
        inverse = np.nan_to_num(abs(inverses(in_units(jacobian, units))))
        moved = np.maximum(moved, (inverse * (rounding / units)[:, None]).sum(axis=2))
    is_certain = abs(chords / units) > np.minimum(moved, _UNCERTAIN)
    return (bends & ~(rhs[1] <= 100 * noise)).any(axis=1) & is_certain.any(axis=1)


def _one_of_each_family(
    equations: Equations, system: RootEquations, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states with one kept from the continua of each face, and a mask of the isolated ones.

    The one that is kept is where the model's run ended, or the nearest to that.
    """
    frame = equations.frame_at(equations.state)
    isolated = ~on_a_continuum(system.take(np.zeros(len(states), int)), states, frame)
    keep, present = isolated.copy(), states != 0
    distances = np.linalg.norm((states - equations.scales.last) / equations.range, axis=1)
    patterns = np.unique(present[~isolated], axis=0)
    for pattern in patterns:
        family = np.flatnonzero(~isolated & (present == pattern).all(axis=1))
        # The edge of a continuum is part of it.
        is_edge = ((patterns >= pattern).all(axis=1) & (patterns != pattern).any(axis=1)).any()
        keep[family[distances[family].argmin()]] = not is_edge
    return states[keep], isolated[keep]
