"""What one model settles on, in words, for a verb that needs it to be something else."""

import warnings
from typing import NamedTuple

import numpy as np

from .._ensemble.settings import Options
from .._errors import JaxchainWarning
from .._flags import FAILURES, Regime, Status
from .._model.model import Model, assignments
from .spectra import regimes


class Fate(NamedTuple):
    regime: Regime
    text: str
    state: np.ndarray
    time: float  # Some hundred turns.
    exponent: float


def fate_of(model: Model, options: Options) -> Fate:
    with warnings.catch_warnings(action="ignore", category=JaxchainWarning):
        result = regimes(model, **options)
    regime, status = Regime(result["regime"].item()), Status(result["status"].item())
    state, exponent = result["state"].values, float(result["exponents"][0])
    if status in FAILURES:
        regime, what = Regime.DIVERGED, FAILURES[status]
    elif regime is Regime.STEADY:
        places = dict(zip(model.state, map(_brief, state), strict=True))
        what = f"settles on a steady state ({assignments(places)})"
    else:
        what = {
            Regime.CYCLE: "settles on a cycle",
            Regime.CHAOS: f"settles on chaos (largest exponent {exponent:.2g})",
            Regime.UNDECIDED: "does not settle within a long run",
        }.get(regime, "settles on a torus, or conserves a quantity")
    text = f"{model.name} from {assignments(model.state)} {what}"
    return Fate(regime, text, state, float(result["time_measured"]), exponent)


def _brief(value: float) -> float:
    return float(f"{value:.6g}")
