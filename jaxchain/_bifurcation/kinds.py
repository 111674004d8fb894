"""The kinds of point, and the eigenvalues on the imaginary axis that define each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Kind(NamedTuple):
    """What all the points of one kind have in common."""

    codimension: int
    zeros: int  # How many eigenvalues are zero.
    label: str  # In pictures.
    shown: tuple[str, ...]  # The coefficients that a table prints.
    curve: str | None  # What a curve of such points is called, if one can be followed.
    family: str = "equilibrium"


_OF_A_SADDLE = ("length", "saddle_quantity")
KINDS = {
    "equilibrium": Kind(0, 0, "", (), "branch of equilibria"),
    "fold": Kind(1, 1, "F", ("a",), "fold curve"),
    "branch-point": Kind(1, 1, "BP", ("a", "c"), "branch-point curve"),
    "hopf": Kind(1, 0, "H", ("l1",), "Hopf curve"),
    "cusp": Kind(2, 1, "CP", ("c",), None),
    "generalized-hopf": Kind(2, 0, "GH", ("l2",), None),
    "bogdanov-takens": Kind(2, 2, "BT", ("a", "b"), "Bogdanov-Takens line"),
    "double-zero": Kind(2, 2, "DZ", (), None),
    "zero-hopf": Kind(2, 1, "ZH", ("s", "theta", "E", "a", "b", "c"), "zero-Hopf line"),
    "double-hopf": Kind(2, 0, "HH", ("sign_p11p22", "theta", "delta"), "double-Hopf line"),
    "cycle": Kind(0, 0, "", (), "branch of cycles", "cycle"),
    "cycle-fold": Kind(1, 0, "CF", ("a",), "cycle-fold curve", "cycle"),
    "cycle-branch-point": Kind(1, 0, "CB", (), "cycle-branch-point curve", "cycle"),
    "period-doubling": Kind(1, 0, "PD", ("c",), "period-doubling curve", "cycle"),
    "torus": Kind(1, 0, "TR", ("angle", "l1"), "torus curve", "cycle"),
    "homoclinic": Kind(1, 0, "Hom", _OF_A_SADDLE, "homoclinic curve", "connection"),
    "heteroclinic": Kind(1, 0, "Het", _OF_A_SADDLE, "heteroclinic curve", "connection"),
    "cycle-cusp": Kind(2, 0, "CC", ("c",), None, "cycle"),
    "generalized-period-doubling": Kind(2, 0, "GPD", ("e",), None, "cycle"),
    "chenciner": Kind(2, 0, "CH", ("angle", "l2"), None, "cycle"),
    "resonance-1:1": Kind(2, 0, "R1", ("a", "b"), None, "cycle"),
    "resonance-1:2": Kind(2, 0, "R2", ("a", "b"), None, "cycle"),
    "resonance-1:3": Kind(2, 0, "R3", ("b", "l1"), None, "cycle"),
    "resonance-1:4": Kind(2, 0, "R4", ("a", "b"), None, "cycle"),
    "fold-flip": Kind(2, 0, "FF", ("a", "b", "c"), None, "cycle"),
    "fold-torus": Kind(2, 0, "FT", ("angle",), None, "cycle"),
    "flip-torus": Kind(2, 0, "PT", ("angle",), None, "cycle"),
    "double-torus": Kind(2, 0, "TT", (), None, "cycle"),
}


def critical_eigenvalues(kind: str, frequencies: Sequence[float]) -> np.ndarray:
    """The eigenvalues on the imaginary axis at such a point: zeros, then each +-i omega."""
    pairs = [sign * 1j * frequency for frequency in frequencies for sign in (1, -1)]
    return np.array([0] * KINDS[kind].zeros + pairs, complex)
