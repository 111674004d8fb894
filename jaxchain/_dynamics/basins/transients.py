"""Tells a chaotic attractor from the long transient that surrounds a cycle in a periodic window."""

import numpy as np

from jaxchain._util.pytrees import take

from .attractor import TRAIL, Attractor, nearest
from .sorting import ESCAPED, UNDECIDED, Sorter

_PROBES, _PEAKS = 16, 8192


def drop_transients(sorter: Sorter, setting: int) -> np.ndarray:
    """Take them from the setting's attractors. Returns the new index for each old one, from
    UNDECIDED on."""
    known = sorter.found[setting]
    fates = np.arange(len(known))
    for index, attractor in enumerate(known):
        inside = (attractor.cloud.covers(o.cloud.points) == 1 for o in known if o.is_sharp)
        if not attractor.is_sharp and any(inside):
            fates[index] = _fate(sorter, known, index)
    stays = fates == np.arange(len(known))
    sorter.found[setting] = [each for each, kept in zip(known, stays, strict=True) if kept]
    numbers = np.append(np.where(stays, np.cumsum(stays) - 1, UNDECIDED), [UNDECIDED, ESCAPED])
    return numbers[np.append([UNDECIDED, ESCAPED], fates)]


def _fate(sorter: Sorter, known: list[Attractor], index: int) -> int:
    """Where orbits that start on it end: itself, one other, or UNDECIDED if several."""
    attractor = known[index]
    probes = take(attractor.member, np.zeros(_PROBES, int))
    rows = np.linspace(0, len(attractor.orbit) - 1, _PROBES).astype(int)
    # Points of one orbit would share its fate, so they are moved apart.
    moved = attractor.orbit[rows] * (1 + 1e-7 * np.arange(_PROBES)[:, None])
    span = np.full(_PROBES, _PEAKS * attractor.longest_gap)
    trails = sorter.tracker.follow(probes._replace(augmented=moved[:, None]), span, TRAIL)
    reached = np.where(trails.has_escaped, ESCAPED, nearest(known, trails)[0])
    others = np.unique(reached[(reached != index) & (trails.has_escaped | (reached >= 0))])
    return index if not len(others) else int(others[0]) if len(others) == 1 else UNDECIDED
