"""Gives attractors the same label from one setting of the parameters to the next.

Two are the same if the state of each, carried to the other's parameters, reaches the other. One
way is not enough: an attractor that vanishes hands its state to another.
"""

from itertools import pairwise

import jax
import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from jaxchain._backends.program import no_progress
from jaxchain._dynamics.events.run import in_phase, perturbed
from jaxchain._integrate.member import Member
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import take

from .attractor import MATCHED_PEAKS, UNDECIDED, Attractor
from .poincare import PoincareSamples
from .sorting import BasinClassifier

Key = tuple[int, int]  # A setting, and an index among its attractors.

_STAGES, _ATTEMPTS, _AT_ONCE = 8, 3, 2**15
_PERTURBATION = 1e-3  # Towards its start, so that a state leaves what has become unstable in time.
_NEAR = 300  # Radii of a cycle's or a steady state's cover.


def families(
    classifier: BasinClassifier, lines: list[np.ndarray], is_unsure: np.ndarray
) -> list[set[Key]]:
    """The sets of attractors that continue one another along `lines` of settings.

    `is_unsure` marks settings with undecided members, which a family may skip.
    """
    neighbours = [pair for line in lines for pair in pairwise(line.tolist())]
    for line in map(np.ndarray.tolist, lines):
        skips = zip(line, line[1:], line[2:], strict=False)
        neighbours += [(before, after) for before, middle, after in skips if is_unsure[middle]]
    moves = [
        ((source, index), target)
        for pair in neighbours
        for source, target in (pair, pair[::-1])
        for index in range(len(classifier.found[source]))
        if classifier.found[target]
    ]
    reached: dict[tuple[Key, int], int] = {}
    for attempt in range(_ATTEMPTS):
        for first in range(0, len(moves), _AT_ONCE):
            batch = moves[first : first + _AT_ONCE]
            reached.update(zip(batch, _carry(classifier, batch, attempt), strict=True))
        moves = _one_way_in_chaos(classifier, reached)

    joined = DisjointSet(
        (s, i) for s in sorted(classifier.found) for i in range(len(classifier.found[s]))
    )
    for (key, target), index in reached.items():
        other = target, index
        if index >= 0 and reached[other, key[0]] == key[1]:
            # A family has one attractor at each setting, even where a path round a cusp joins two.
            own, others = ({s for s, _ in joined.subset(each)} for each in (key, other))
            if not own & others:
                joined.merge(key, other)
    return joined.subsets()


def _one_way_in_chaos(
    classifier: BasinClassifier, reached: dict[tuple[Key, int], int]
) -> list[tuple[Key, int]]:
    """The moves of chaos that found no partner, though another attractor reaches it. By a crisis,
    chaos nearly touches the edge of its basin, and some of its states are carried over that."""

    def is_mutual(key: Key, target: int) -> bool:
        index = reached[key, target]
        return index >= 0 and reached[(target, index), key[0]] == key[1]

    back = {
        ((target, index), key[0])
        for (key, target), index in reached.items()
        if index >= 0 and not classifier.found[key[0]][key[1]].is_periodic
    }
    return sorted(
        (key, target)
        for key, target in back
        if not (classifier.found[key[0]][key[1]].is_periodic or is_mutual(key, target))
    )


def _carry(classifier: BasinClassifier, moves: list[tuple[Key, int]], waits: int) -> list[int]:
    """The attractor that each source reaches at its target setting, or a negative label.

    The parameters change in stages, so that the state can follow an attractor that moves. First
    the state `waits` for so many stages, to set out from another part of its attractor.
    """
    sources = [classifier.found[setting][index] for (setting, index), _ in moves]
    targets = np.array([target for _, target in moves])
    members = jax.tree.map(lambda *rows: np.concatenate(rows), *(s.member for s in sources))
    origins = np.concatenate([source.origin for source in sources])
    members = perturbed(classifier.sampler.sweep, members, origins, _PERTURBATION)
    first = members.params
    last = np.concatenate([classifier.found[target][0].member.params for target in targets])
    span, succeeded = (
        np.array([classifier.spans[t] for t in targets]) / 2,
        np.ones(len(moves), bool),
    )
    for fraction in np.arange(1 - waits, _STAGES).clip(0) / _STAGES:
        members = _at_params(classifier, members, origins, first + fraction * (last - first))
        end = classifier.sampler.sample(members, span * succeeded, 1).end
        members, succeeded = members.continued_from(end), succeeded & (end.status == Status.OK)
    reached = np.full(len(moves), -1)
    if succeeded.any():
        members = take(_at_params(classifier, members, origins, last), succeeded)
        classified = classifier.classify(members, targets[succeeded], no_progress, explores=False)
        reached[succeeded] = classified["attractor"]
        if (
            is_slow := (reached[succeeded] == UNDECIDED) & (classified["status"] == Status.OK)
        ).any():
            state, time = classified["end_state"][:, None], classified["time_reached"]
            members = take(members._replace(augmented=state, t=time), is_slow)
            rows = np.flatnonzero(succeeded)[is_slow]
            samples = classifier.sampler.sample(members, 8 * span[rows], MATCHED_PEAKS)
            for index, row in enumerate(rows):
                sample = take(samples, slice(index, index + 1))
                reached[row] = _approached(classifier.found[targets[row]], sample)
    return reached.tolist()


def _at_params(
    classifier: BasinClassifier, members: Member, origins: np.ndarray, params: np.ndarray
) -> Member:
    """The members at these parameters, with the totals that their `origins` have there. A total's
    weights may depend on the parameters, as in N + P / Y."""
    states = members.augmented[:, 0]
    shortfall = classifier.levels.weights(states, params) @ (origins[:, 0] - states)[:, :, None]
    moved = members._replace(augmented=members.augmented + shortfall.swapaxes(1, 2), params=params)
    return in_phase(classifier.sampler.sweep, moved, origins[:, 0], members.params)


def _approached(known: list[Attractor], sample: PoincareSamples) -> int:
    """The cycle or steady state that a sample is near: by a bifurcation, arriving is slow."""
    distances = [each.distance(sample)[0] if each.is_periodic else np.inf for each in known]
    return int(np.argmin(distances)) if min(distances) < _NEAR else UNDECIDED
