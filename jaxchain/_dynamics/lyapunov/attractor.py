"""The class of one model's attractor, for the verbs that need a cycle or chaos to start from."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxchain._integrate.settings import Options
from jaxchain._model.layout import Layout
from jaxchain._model.model import Model
from jaxchain._model.values import assignments
from jaxchain._util.errors import JaxchainWarning
from jaxchain._util.flags import FAILURES, Regime, Status

from .spectra import regime_after_all_turns


class AttractorClass(NamedTuple):
    """What a model settles on, with a `state` on it and a `text` for error messages."""

    regime: Regime
    text: str
    state: np.ndarray
    time: float  # Some hundred turns.
    exponent: float  # The largest.


def classify_attractor(model: Model, options: Options) -> AttractorClass:
    """Runs `regimes` from the model's own state. A run that fails counts as diverged."""
    with warnings.catch_warnings(action="ignore", category=JaxchainWarning):
        result = regime_after_all_turns(model, options)
    regime, status = Regime(result["regime"].item()), Status(result["status"].item())
    state, exponent = result["state"].values, float(result["exponents"][0])
    if status in FAILURES:
        regime, what = Regime.DIVERGED, FAILURES[status]
    elif regime is Regime.STEADY:
        places = Layout.of(model).named_state(map(_brief, state))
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
