"""The values that the conserved totals have among the starts."""

import numpy as np

from jaxchain._dynamics.lyapunov.subspace import tangent_bases
from jaxchain._dynamics.roles import Roles
from jaxchain._integrate.member import Member
from jaxchain._model.structure.totals import totals_by_member

from .groups import groups_of

_SAME = 1e-9  # Of a total's terms.


class Levels:
    """Finds the settings whose starts differ in a total, and so can never reach one attractor."""

    def __init__(self, roles: Roles) -> None:
        self._roles = roles
        self._first: dict[int, np.ndarray] = {}
        self.mixed: set[int] = set()
        self.components = np.zeros_like(roles.ignored)  # A mask of those in the totals that differ.

    def add(self, members: Member, settings: np.ndarray) -> None:
        states, groups = members.augmented[:, 0], groups_of(settings)
        firsts = [rows[0] for rows in groups.values()]
        weights = self.weights(states[firsts], members.params[firsts])
        for (setting, rows), own in zip(groups.items(), weights, strict=True):
            if own.any():
                first = self._first.setdefault(setting, states[rows[0]])
                terms = (abs(states[rows]) + abs(first)) @ abs(own.T)
                differs = (abs((states[rows] - first) @ own.T) > _SAME * terms).any(axis=0)
                self.components |= own[differs].any(axis=0)
                self.mixed |= {setting} if differs.any() else set()

    def weights(self, states: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The totals (member, component, component) that hold no counter and no clock.

        Each is in the row of the component that it is solved for, whose weight is 1.
        """
        totals, ignored = totals_by_member(self._roles.field, params), self._roles.ignored
        return np.diag(1.0 * ~ignored) - tangent_bases(totals, ignored, states)
