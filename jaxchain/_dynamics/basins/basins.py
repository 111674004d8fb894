"""Basins of attraction."""

from typing import Unpack

import numpy as np
import xarray as xr

from jaxchain._backends.program import Progress
from jaxchain._ensemble.job import Variable
from jaxchain._ensemble.members import Over
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._integrate.settings import Options
from jaxchain._model.model import Model
from jaxchain._util.checks import positive_number
from jaxchain._util.errors import InputError, warn
from jaxchain._util.flags import Status

from .attractor import MATCHED_PEAKS, UNDECIDED
from .description import RESERVED, description
from .linking import families
from .poincare import PoincareSampler
from .settings import ParameterSettings
from .sorting import MOST_ATTRACTORS, BasinClassifier
from .transients import drop_transients


def basins(
    model: Model, over: Over, *, time: float | None = None, **options: Unpack[Options]
) -> xr.Dataset:
    """Which attractor each start reaches. The attractors are found on the way.

    `attractor` (members...) holds labels: 0 and up in order of share, -1 for a start that
    escapes (it diverges, or meets `stop`) and -2 for one that is undecided. Each member runs for
    `time`, and up to 16 times longer while it is on no known attractor.

    Along the dimension `label` are each one's `share` of the starts, its 95% interval from
    `share_low` to `share_high`, its `regime`, `exponents`, `period` and a sample `orbit`, and
    which components are `present` on it. A cycle has `n_periods` and `winding` as in `regimes`,
    and states that differ by whole turns of an angle are one. If parameters vary too, these vary
    with them, and an attractor keeps its label. With one parameter, `appears` and `vanishes`
    bracket the ends of each attractor's range.

    >>> wells = Model(lambda t, y, p: y - y**3, state={"x": 0.5})
    >>> result = basins(wells, {"x": [-2, -0.1, 0.1, 1, 3]})
    >>> result.attractor.values.tolist(), result.share.sel(label=0).item()
    ([1, 1, 0, 0, 0], 0.6)
    """
    sweep = Sweep("basins", model, over, options, default_rtol=1e-7, hands_over_late=True)
    if any(place is not None for place in sweep.placement):
        raise InputError(
            "basins learns the attractors as it goes, so it cannot be resumed or shared out. Leave "
            "out store and executor, and keep the result with save."
        )
    sweep.members.reserve(RESERVED)
    sweep.warn_of_unseen_switches()
    time = None if time is None else positive_number("time", time)
    sweep.check_times(time=time)
    settings, classifier = (
        ParameterSettings(sweep.members),
        BasinClassifier(PoincareSampler(sweep), time),
    )
    waiting = settings.of_members

    def work(members: Member, progress: Progress) -> dict[str, np.ndarray]:
        nonlocal waiting
        own, waiting = np.split(waiting, [len(members.t)])
        classifier.levels.add(members, own)
        return classifier.classify(members, own, progress)

    result = sweep.collect(
        work,
        {
            "attractor": Variable((), np.int32, "attractor reached: -1 escaped, -2 undecided"),
            "end_state": Variable(("component",), sweep.field.dtype, "state at the end of the run"),
        },
        {"component": list(sweep.layout.components)},
        attrs={"time": time or "auto"},
        floats_per_member=MATCHED_PEAKS * (2 + sweep.layout.dimension),
        expected=(Status.DIVERGED,),
        depends_on_chunks=True,
    )
    _warn_of_continuum(classifier)

    # Until here a label is an index among its own setting's attractors.
    kept = np.tile(np.arange(UNDECIDED, MOST_ATTRACTORS), (len(settings), 1))
    for setting in [setting for setting, known in classifier.found.items() if len(known) > 1]:
        numbers = drop_transients(classifier, setting)
        kept[setting, : len(numbers)] = numbers
    indices = kept[settings.of_members, result["attractor"].values.ravel() - UNDECIDED]
    places = settings.of_members, indices - UNDECIDED
    local = np.zeros((len(settings), MOST_ATTRACTORS - UNDECIDED), np.int64)
    np.add.at(local, places, 1)
    linked = families(classifier, settings.lines(), is_unsure=local[:, 0] > 0)
    linked.sort(key=lambda keys: (-sum(local[s, i - UNDECIDED] for s, i in keys), min(keys)))

    relabelled = np.tile(np.arange(UNDECIDED, MOST_ATTRACTORS), (len(settings), 1))
    counts = np.pad(local[:, :-UNDECIDED], ((0, 0), (0, len(linked))))
    attractors = {}
    for label, family in enumerate(linked):
        for setting, index in family:
            relabelled[setting, index - UNDECIDED] = label
            counts[setting, label - UNDECIDED] = local[setting, index - UNDECIDED]
            attractors[setting, label] = classifier.found[setting][index]
    result["attractor"].values[...] = relabelled[places].reshape(sweep.members.shape)
    variables, coords = description(settings, counts, attractors, classifier.sampler.roles)
    return result.assign_coords(coords).assign(variables)


def _warn_of_continuum(classifier: BasinClassifier) -> None:
    full = [known for known in classifier.found.values() if len(known) == MOST_ATTRACTORS]
    if classifier.levels.mixed:
        names = np.array(classifier.sampler.sweep.layout.components)[classifier.levels.components]
        rest = f", and starts beyond the first {MOST_ATTRACTORS} are undecided" * bool(full)
        warn(
            f"The starts differ in a conserved total (of {', '.join(names)}), so each of its "
            f"values has attractors of its own{rest}. To compare starts, give them the same "
            "total, with pairs."
        )
    elif full:
        cause = (
            "Use a smaller range of starts"
            if any(each.attracting for known in full for each in known)
            else "None attracts from every side: the model may conserve a quantity"
        )
        warn(
            f"The search ended at {MOST_ATTRACTORS} attractors, so starts that reach any other "
            f"are undecided. {cause}."
        )
