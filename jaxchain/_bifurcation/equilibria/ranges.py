import numpy as np

from jaxchain._model.equations import Equations
from jaxchain._model.structure.linear_response import linear_scales


def member_ranges(equations: Equations, starts: np.ndarray, params: np.ndarray) -> np.ndarray:
    return linear_scales(equations.field, starts, params)
