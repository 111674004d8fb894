"""What one model settles on, in words, for a verb that needs it to be something else."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxchain._integrate.settings import Options
from jaxchain._model.model import Model, assignments
from jaxchain._util.errors import JaxchainWarning
from jaxchain._util.flags import FAILURES, Regime, Status

from .spectra import regimes


class AttractorClass(NamedTuple):
    regime: Regime
    text: str
    state: np.ndarray
    time: float  # Some hundred turns.
    exponent: float


def classify_attractor(model: Model, options: Options) -> AttractorClass:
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
    return AttractorClass(regime, text, state, float(result["time_measured"]), exponent)


def _brief(value: float) -> float:
    return float(f"{value:.6g}")
