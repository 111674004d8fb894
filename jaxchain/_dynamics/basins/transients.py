"""Tells a chaotic attractor from the long transient that surrounds a cycle in a periodic window."""

import numpy as np

from jaxchain._util.pytrees import take

from .attractor import ESCAPED, MATCHED_PEAKS, UNDECIDED, Attractor, nearest
from .sorting import BasinClassifier

_PROBES, _PEAKS = 16, 8192


def drop_transients(classifier: BasinClassifier, setting: int) -> np.ndarray:
    """Removes chaotic transients from a setting's attractors.

    Returns the new index for each old one, from UNDECIDED on.
    """
    known = classifier.found[setting]
    destinations = np.arange(len(known))
    for index, attractor in enumerate(known):
        inside = (
            attractor.cover.fraction_covered(o.cover.points) == 1 for o in known if o.is_periodic
        )
        if not attractor.is_periodic and any(inside):
            destinations[index] = _destination(classifier, known, index)
    stays = destinations == np.arange(len(known))
    classifier.found[setting] = [each for each, kept in zip(known, stays, strict=True) if kept]
    numbers = np.append(np.where(stays, np.cumsum(stays) - 1, UNDECIDED), [UNDECIDED, ESCAPED])
    return numbers[np.append([UNDECIDED, ESCAPED], destinations)]


def _destination(classifier: BasinClassifier, known: list[Attractor], index: int) -> int:
    """Where orbits that start on it end: itself, one other, or UNDECIDED if several."""
    attractor = known[index]
    probes = take(attractor.member, np.zeros(_PROBES, int))
    rows = np.linspace(0, len(attractor.orbit) - 1, _PROBES).astype(int)
    # Points of one orbit would all end alike, so each is moved towards another, which keeps totals.
    points = attractor.orbit[rows]
    moved = points + 1e-7 * np.arange(_PROBES)[:, None] * (np.roll(points, 1, axis=0) - points)
    span = np.full(_PROBES, _PEAKS * attractor.longest_gap)
    samples = classifier.sampler.sample(
        probes._replace(augmented=moved[:, None], t=attractor.orbit_times[rows]),
        span,
        MATCHED_PEAKS,
    )
    reached = np.where(samples.has_escaped, ESCAPED, nearest(known, samples)[0])
    others = np.unique(reached[(reached != index) & (samples.has_escaped | (reached >= 0))])
    return index if not len(others) else int(others[0]) if len(others) == 1 else UNDECIDED
