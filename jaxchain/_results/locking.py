"""The words for a cycle's periods of the forcing, and for the turns that its angles gain."""

import numpy as np
import xarray as xr

from jaxchain._util.flags import Regime


def periods_and_turns(result: xr.Dataset) -> np.ndarray:
    """Both numbers along a last axis, after those of `regime`. They are 0 where there are none."""
    regime = result["regime"]
    none = xr.zeros_like(regime)
    periods = result.data_vars.get("n_periods", none).fillna(0)
    turns = result["winding"].fillna(0).sum("component") if "winding" in result.data_vars else none
    return np.stack([x.transpose(*regime.dims).values for x in (periods, turns)], -1).astype(int)


def locking_text(periods: int, turns: int) -> str:
    """As in "2 periods, 3 turns", without any number that is 0."""
    pairs = (periods, "period"), (turns, "turn")
    return ", ".join(f"{n} {noun}{'s' * (abs(n) > 1)}" for n, noun in pairs if n)


def common_locking(result: xr.Dataset) -> str:
    """The text that holds for all the cycles in a result; empty if they differ."""
    kinds = np.unique(periods_and_turns(result)[result["regime"].values == Regime.CYCLE], axis=0)
    return locking_text(*kinds[0].tolist()) if len(kinds) == 1 else ""
