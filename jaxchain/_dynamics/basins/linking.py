"""Gives attractors the same label from one setting of the parameters to the next.

Two are the same if the state of each, carried to the other's parameters, reaches the other. One
way is not enough: an attractor that vanishes hands its state to another.
"""

from itertools import pairwise

import jax
import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from jaxchain._backends.program import no_progress
from jaxchain._dynamics.events.run import nudged
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import take

from .attractor import TRAIL, Attractor
from .poincare import Trails
from .sorting import UNDECIDED, Sorter

Key = tuple[int, int]  # A setting, and an index among its attractors.

_STAGES, _NUDGE, _AT_ONCE = 8, 1e-3, 2**15
_NEAR = 300  # Radii of a cycle's or a steady state's cloud.


def families(sorter: Sorter, lines: list[np.ndarray], is_unsure: np.ndarray) -> list[set[Key]]:
    """`is_unsure` marks settings with undecided members, which a family may skip."""
    neighbours = [pair for line in lines for pair in pairwise(line.tolist())]
    for line in map(np.ndarray.tolist, lines):
        skips = zip(line, line[1:], line[2:], strict=False)
        neighbours += [(before, after) for before, middle, after in skips if is_unsure[middle]]
    moves = [
        ((source, index), target)
        for pair in neighbours
        for source, target in (pair, pair[::-1])
        for index in range(len(sorter.found[source]))
        if sorter.found[target]
    ]
    reached: dict[tuple[Key, int], int] = {}
    for first in range(0, len(moves), _AT_ONCE):
        batch = moves[first : first + _AT_ONCE]
        reached.update(zip(batch, _carry(sorter, batch), strict=True))

    joined = DisjointSet((s, i) for s in sorted(sorter.found) for i in range(len(sorter.found[s])))
    for (key, target), index in reached.items():
        other = target, index
        if index >= 0 and reached[other, key[0]] == key[1]:
            # A family has one attractor at each setting, even where a path round a cusp joins two.
            own, others = ({s for s, _ in joined.subset(each)} for each in (key, other))
            if not own & others:
                joined.merge(key, other)
    return joined.subsets()


def _carry(sorter: Sorter, moves: list[tuple[Key, int]]) -> list[int]:
    """The parameters change in stages, so that the state can follow an attractor that moves."""
    sources = [sorter.found[setting][index] for (setting, index), _ in moves]
    targets = np.array([target for _, target in moves])
    members = jax.tree.map(lambda *rows: np.concatenate(rows), *(s.member for s in sources))
    members = nudged(members, np.concatenate([source.origin for source in sources]), _NUDGE)
    first = members.params
    last = np.concatenate([sorter.found[target][0].member.params for target in targets])
    span, is_sound = np.array([sorter.spans[t] for t in targets]) / 2, np.ones(len(moves), bool)
    for share in np.arange(1, _STAGES) / _STAGES:
        members = members._replace(params=first + share * (last - first))
        end = sorter.tracker.follow(members, span * is_sound, 1).end
        members, is_sound = members.continued_from(end), is_sound & (end.status == Status.OK)
    reached = np.full(len(moves), -1)
    if is_sound.any():
        members = take(members._replace(params=last), is_sound)
        sorted_ = sorter.sort(members, targets[is_sound], no_progress, explores=False)
        reached[is_sound] = sorted_["attractor"]
        if (is_slow := (reached[is_sound] == UNDECIDED) & (sorted_["status"] == Status.OK)).any():
            state, time = sorted_["end_state"][:, None], sorted_["time_reached"]
            members = take(members._replace(augmented=state, t=time), is_slow)
            rows = np.flatnonzero(is_sound)[is_slow]
            trails = sorter.tracker.follow(members, 8 * span[rows], TRAIL)
            for index, row in enumerate(rows):
                trail = take(trails, slice(index, index + 1))
                reached[row] = _approached(sorter.found[targets[row]], trail)
    return reached.tolist()


def _approached(known: list[Attractor], trail: Trails) -> int:
    """Beside a bifurcation, arriving would take too long."""
    distances = [each.remoteness(trail)[0] if each.is_sharp else np.inf for each in known]
    return int(np.argmin(distances)) if min(distances) < _NEAR else UNDECIDED
