"""The small integers of a result, such as `status` and `regime`. Stored files hold them."""

import enum
from typing import Any

import numpy as np

from .format import slabs


class Flags(enum.IntEnum):
    """The codes of one variable. Files hold the numbers, so a new code goes at the end."""

    @classmethod
    def attributes(cls) -> dict[str, Any]:
        """The attributes by which the CF conventions name a variable's values."""
        return {
            "flag_values": np.array(list(cls), np.int8),
            "flag_meanings": " ".join(flag.name.lower() for flag in cls),
        }


class Status(Flags):
    """How a member's computation ended."""

    OK = 0
    DIVERGED = 1
    NOT_FINITE = 2
    STALLED = 3
    STIFF_OR_OUT_OF_STEPS = 4
    NEGATIVE = 5
    UNDERFLOW = 6
    NO_EQUILIBRIUM = 7
    STOPPED = 8
    UNFINISHED = 9
    NOT_ISOLATED = 10
    SLIDING = 11
    CHATTERING = 12


class Regime(Flags):
    """The kind of attractor that a member reaches."""

    STEADY = 0
    CYCLE = 1
    TORUS2 = 2
    TORUS3 = 3
    CHAOS = 4
    DIVERGED = 5
    UNDECIDED = 6


class EquilibriumType(Flags):
    """The type of an equilibrium, by its eigenvalues."""

    NODE = 0
    FOCUS = 1
    SADDLE = 2
    SADDLE_FOCUS = 3
    NON_HYPERBOLIC = 4
    NOT_SMOOTH = 5
    NONE = 6

    @classmethod
    def of(cls, neutral: Any, saddle: Any, spirals: Any) -> np.ndarray:
        cases = [neutral, np.logical_and(saddle, spirals), saddle, spirals]
        kinds = [cls.NON_HYPERBOLIC, cls.SADDLE_FOCUS, cls.SADDLE, cls.FOCUS]
        return np.select(cases, kinds, cls.NODE)

    @classmethod
    def named(cls, text: str) -> "EquilibriumType":
        return cls[text.upper().replace("-", "_")]

    @property
    def text(self) -> str:
        return self.name.lower().replace("_", "-")


FAILURES = {
    Status.DIVERGED: "diverged (the state blew up)",
    Status.NOT_FINITE: "met NaN or infinity in the field or its derivative",
    Status.STALLED: "stalled (the step shrank to nothing at a singularity)",
    Status.STIFF_OR_OUT_OF_STEPS: (
        "ran out of steps (if the model is stiff, use solver='rodas'; if not, raise max_steps)"
    ),
    Status.NEGATIVE: "crossed zero (the field does not keep this positive=True state positive)",
    Status.UNDERFLOW: (
        "came back from a depth below the float range that was lost (integrate logarithms)"
    ),
    Status.NO_EQUILIBRIUM: "have no equilibrium that Newton's method finds",
    Status.NOT_ISOLATED: "have equilibria that are not isolated, but fill a line or a surface",
    Status.UNFINISHED: "are not computed yet",
    Status.SLIDING: (
        "began sliding along a switch that the field points into from both sides (smooth it, as "
        "with tanh)"
    ),
    Status.CHATTERING: (
        "began chattering (a jump recurs at once, as its reset leaves the state at the threshold)"
    ),
}


def counts(variable: Any) -> dict[str, int]:
    """How often each flag of a labelled variable occurs, for those that do."""
    meanings, values = variable.attrs["flag_meanings"].split(), variable.attrs["flag_values"]
    found = np.zeros(len(values), np.int64)
    for slab in slabs(variable, variable.dims, 2**24):  # It may be larger than memory.
        codes = variable.variable.isel(slab).values
        found += [np.count_nonzero(codes == value) for value in values]
    return {name: int(count) for name, count in zip(meanings, found, strict=True) if count}


def blank_of(dtype: np.dtype, attrs: Any) -> Any:
    """What a member holds until it is computed."""
    meanings = attrs.get("flag_meanings", "").split()
    codes = [
        meanings.index(name) for name in ("unfinished", "undecided", "none") if name in meanings
    ]
    return (
        codes[0]
        if codes
        else {"f": np.nan, "c": complex(np.nan, np.nan), "b": False}.get(dtype.kind, -1)
    )
