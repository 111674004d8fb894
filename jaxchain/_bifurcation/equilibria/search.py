"""A multi-start search for every equilibrium, on each invariant face."""

from typing import NamedTuple

import numpy as np

from jaxchain._model.derivatives import LARGE_TILE
from jaxchain._model.equations import Equations
from jaxchain._model.frame import Frame

from .continua import on_a_continuum, projected
from .newton import NewtonStarts, find_roots
from .residuals import ROUNDING, RootEquations, term_sizes

# Relative. Roots this close are one, since a multiple root is found only to about 1e-7.
_SAME = 1e-6
# Of a component's unit. A value nearer zero is first compared as if it were this large, since a
# root at zero has no relative accuracy.
_LEAST_COMPARED = 1e-3
_MOST_ROUNDS = 4  # A model with an angle would give new equilibria for ever.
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
    equations: Equations, params: np.ndarray, *, negative: bool, n_starts: int
) -> SearchResult:
    """The equilibria from rounds of Newton starts, until a round adds nothing.

    A round has `n_starts` starts in the interior, and fewer on each face. The first two are the
    model's state, and the end of the pilot run from there.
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

    def solved(starts: NewtonStarts) -> np.ndarray:
        held = constraints and constraints.take(np.arange(len(starts.state)))
        return find_roots(
            system.field,
            starts,
            positive=positive,
            tile=LARGE_TILE,
            constraints=held,
            origin=frame.origin,
        ).state

    rng, states = np.random.default_rng(0), np.empty((0, count))
    for number in range(_MOST_ROUNDS):
        units = np.where(rng.random((len(absent), 1)) < 0.5, frame.unit, reached)
        guesses = spread(Frame(frame.origin, units), rng, positive)
        guesses[:2], units[1] = given, reached
        deflated = ~absent & (faces.any(axis=0) | positive) & (rng.random((len(absent), 1)) < 0.75)
        deflated[:2] = False
        roots = solved(NewtonStarts(guesses, every, units, absent, deflated))
        # A unit that is far too large hides an error, so each root is found again in the frame's.
        roots = _separate_roots(system, roots[np.isfinite(roots[:, 0])], frame)
        units, none = np.tile(frame.unit, (len(roots), 1)), np.zeros(roots.shape, bool)
        on_faces = equations.invariant(roots == 0, equations.state, params, LARGE_TILE)
        roots = solved(NewtonStarts(roots, every[: len(roots)], units, on_faces, none))
        if number == 0:
            singular = singular_roots(system.take(np.arange(2)), guesses[:2], frame, positive)
            roots = np.concatenate([singular, roots])
        roots = np.concatenate([states, roots[np.isfinite(roots[:, 0])]])
        roots = _separate_roots(system, roots, frame)
        known, (states, isolated) = len(states), _one_of_each_family(equations, system, roots)
        if len(states) == known:
            break
    ranks = np.round((states - frame.origin) / frame.unit, 9)
    order = np.lexsort([*states.T[::-1], *ranks.T[::-1], (states != 0).sum(axis=1)])
    return SearchResult(states[order], isolated[order], saturated=len(states) == known)


def spread(frame: Frame, rng: np.random.Generator, positive: bool) -> np.ndarray:
    """A start for each row of the frame's units: on either side of an offset, or else of zero."""
    multiples = random_multiples(rng, len(frame.unit), frame.unit.shape[1], positive=False)
    states = frame.origin + frame.unit * multiples
    return abs(states) if positive else states


def pivot_preference(faces: np.ndarray) -> np.ndarray:
    """The `preference` of constraints for a search with these faces."""
    return np.where(faces.any(axis=0), 1, _NEVER_ABSENT)


def singular_roots(
    system: RootEquations, states: np.ndarray, frame: Frame, positive: bool
) -> np.ndarray:
    """For each state, a point beside it on a continuum of equilibria; NaN where there is none."""
    roots = projected(system, states, frame.scale(states))
    rows = np.flatnonzero(np.isfinite(roots[:, 0]) & ~(positive & (roots < 0).any(axis=1)))
    own = Frame(*(np.broadcast_to(part, states.shape)[rows] for part in frame))
    kept = rows[on_a_continuum(system.take(rows), roots[rows], own)]
    return np.where(np.isin(np.arange(len(states)), kept)[:, None], roots, np.nan)


def distinct_states(states: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The states without repeats.

    Of those that coincide, it keeps the one with the most zeros, which is the most exact.
    """
    groups = _groups(states, Frame(np.zeros_like(size), size))
    return np.array([group[0] for group in groups]).reshape(-1, len(size))


def _groups(states: np.ndarray, frame: Frame) -> list[np.ndarray]:
    """The states in groups that coincide in this frame, each with the most zeros first."""
    states, groups = states[np.argsort((states != 0).sum(axis=1), kind="stable")], []
    while len(states):
        scale = np.maximum(abs(states[0] - frame.origin), _LEAST_COMPARED * frame.unit)
        scale = np.maximum(scale, frame.unit * (frame.origin != 0))
        apart = (abs(states - states[0]) > _SAME * scale).any(axis=1)
        groups.append(states[~apart])
        states = states[apart]
    return groups


def _separate_roots(system: RootEquations, roots: np.ndarray, frame: Frame) -> np.ndarray:
    """The roots without repeats.

    Two that differ only in tiny components are both kept if the field bends between them, and is
    clearly not zero there. Otherwise they differ by rounding.
    """
    kept = []
    for group in _groups(roots, frame):
        while len(group):
            kept.append(first := group[0])
            group = group[(abs(group - first) > _SAME * abs(first)).any(axis=1)]
            if len(group):
                chords = group - first
                states = np.concatenate([[first], group, first + 0.38 * chords])
                rhs, jacobians = system.take(np.zeros(len(states), int)).at(states)
                (there, between), slopes = np.split(abs(rhs[1:]), 2), jacobians[1 : 1 + len(group)]
                noise = np.maximum(abs(rhs[0]), there) + ROUNDING * term_sizes(slopes, group)
                with np.errstate(invalid="ignore"):
                    bend = term_sizes(slopes - jacobians[0], chords)
                bends = bend > 0.1 * term_sizes(slopes, chords)
                group = group[(bends & (between > 100 * noise + 0.01 * bend)).any(axis=1)]
    return np.array(kept).reshape(-1, roots.shape[1])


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
