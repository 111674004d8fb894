"""The variables that describe each attractor: its share, its regime, an orbit, its range."""

from typing import Any

import numpy as np

from jaxchain._dynamics.roles import N_PERIODS, WINDING, Roles
from jaxchain._ensemble.tally import wilson
from jaxchain._util.flags import Regime

from .attractor import ESCAPED, UNDECIDED, Attractor
from .pilots import ORBIT_POINTS
from .settings import ParameterSettings

ABSENT = -1
_ORBIT_FLOATS = 2**25
_NAMES = {
    "share": "share of the starts",
    "share_low": "lower end of the share's 95% interval",
    "share_high": "upper end of the share's 95% interval",
    "regime": "regime",
    "attracting": "whether it attracts from every side",
    "present": "whether it is on the attractor",
    "period": "period of a cycle",
    "n_periods": N_PERIODS,
    "winding": WINDING,
    "exponents": "Lyapunov exponent",
    "orbit": "state along a sample orbit",
    "orbit_times": "time along the sample orbit",
    "appears": "parameter values between which it is first reached",
    "vanishes": "parameter values between which it is last reached",
}
_OPTIONAL = {"n_periods", "winding"}  # These give way to a parameter of the same name.
RESERVED = {*_NAMES, "label", "order", "sample", "bound", "setting"} - _OPTIONAL


def description(
    settings: ParameterSettings,
    counts: np.ndarray,
    attractors: dict[tuple[int, int], Attractor],
    roles: Roles,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Variables and coordinates. `counts` is (setting, label - UNDECIDED), and `attractors` is
    keyed by setting and label."""
    shape, dimension = counts.shape, len(roles.ignored)
    stride = int(
        np.clip(np.ceil(counts.size * ORBIT_POINTS * (dimension + 1) / _ORBIT_FLOATS), 1, 512)
    )
    samples = len(range(0, ORBIT_POINTS, stride))
    low, high = wilson(counts, total := counts.sum(axis=1, keepdims=True))
    arrays = {
        "share": counts / total,
        "share_low": low,
        "share_high": high,
        "regime": np.full(shape, ABSENT, np.int8),
        "attracting": np.zeros(shape, bool),
        "present": np.zeros((*shape, dimension), bool),
        "period": np.full(shape, np.nan),
        "exponents": np.full((*shape, dimension), np.nan),
        "orbit": np.full((*shape, samples, dimension), np.nan),
        "orbit_times": np.full((*shape, samples), np.nan),
    }
    if not roles.autonomous and "n_periods" not in settings.names:
        arrays["n_periods"] = np.zeros(shape, np.int16)
    if roles.angles and "winding" not in settings.names:
        arrays["winding"] = np.zeros((*shape, dimension), np.int16)
    for label, regime in ((ESCAPED, Regime.DIVERGED), (UNDECIDED, Regime.UNDECIDED)):
        arrays["regime"][counts[:, label - UNDECIDED] > 0, label - UNDECIDED] = regime
    for (setting, label), attractor in attractors.items():
        for name in (
            "regime",
            "attracting",
            "present",
            "period",
            "exponents",
            *(_OPTIONAL & arrays.keys()),
        ):
            arrays[name][setting, label - UNDECIDED] = getattr(attractor, name)
        for name in ("orbit", "orbit_times"):
            arrays[name][setting, label - UNDECIDED] = getattr(attractor, name)[::stride]

    inner = {"exponents": ("order",), "orbit": ("sample", "component"), "orbit_times": ("sample",)}
    inner["present"] = inner["winding"] = ("component",)
    variables: dict[str, Any] = {
        name: (
            (*settings.dims, "label", *inner.get(name, ())),
            array.reshape(*settings.shape, *array.shape[1:]),
            {"long_name": _NAMES[name]},
        )
        for name, array in arrays.items()
    }
    flags = Regime.attributes()
    variables["regime"][2].update(
        flag_values=np.append(flags["flag_values"], np.int8(ABSENT)),
        flag_meanings=flags["flag_meanings"] + " absent",
    )
    coords = {"label": np.arange(shape[1]) + UNDECIDED, "order": np.arange(1, dimension + 1)}
    changing = settings.values[:, np.ptp(settings.values, axis=0) > 0]
    if changing.shape[1] == 1:
        order = np.argsort(changing[:, 0], kind="stable")
        values, shares = changing[order, 0], arrays["share"][order]
        brackets = _ends(values[::-1], shares[::-1])[:, ::-1], _ends(values, shares)
        for name, bracket in zip(("appears", "vanishes"), brackets, strict=True):
            variables[name] = (("label", "bound"), bracket, {"long_name": _NAMES[name]})
        coords["bound"] = np.array(["low", "high"])
    return variables, {**coords, **settings.coords}


def _ends(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each label, the last value that has it and the first at which it is surely gone."""
    brackets = np.full((shares.shape[1], 2), np.nan)
    for column in range(-UNDECIDED, shares.shape[1]):
        last = np.flatnonzero(shares[:, column])[-1]
        # Where as many are undecided as it used to draw, they may be on it still.
        gone = np.flatnonzero(shares[last + 1 :, 0] < 0.5 * shares[last, column])
        if len(gone):
            brackets[column] = values[last], values[last + 1 + gone[0]]
    return brackets
