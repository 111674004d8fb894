"""Batched integration, forward or back in time, for the methods that must guess an orbit."""

from typing import Any

import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.guards import MAX_BUDGET
from jaxchain._integrate.member import Ending
from jaxchain._integrate.observer import Observer
from jaxchain._integrate.settings import Options, whole_orbit_settings
from jaxchain._model.arguments import flat_rhs
from jaxchain._model.model import Model
from jaxchain._model.values import entries

_DIRECTION = "direction of time"


class BatchIntegrator:
    """Integrates a model from many states and parameters at once, with plain arrays in and out.

    The direction of time is one more parameter, so both directions share their compiled code.
    """

    def __init__(self, verb: str, model: Model, options: Options, rtol: float = 1e-9) -> None:
        rhs = flat_rhs(model)

        def reversible(t: Any, y: Any, p: dict[str, Any]) -> Any:
            own = {name: value for name, value in p.items() if name != _DIRECTION}
            return p[_DIRECTION] * rhs(p[_DIRECTION] * t, y, own)

        state, params = entries(model.state), {**model.params, _DIRECTION: 1.0}
        both = Model(reversible, state, params, positive=model.positive, name=model.name)
        whole_orbit_settings(verb, model, options, rtol)
        self.sweep = Sweep(verb, both, None, options, rtol, hands_over_late=True, all_inputs=True)

    def __call__(
        self,
        starts: np.ndarray,
        params: np.ndarray,
        spans: Any,
        fractions: Any = (1.0,),
        steps: float = np.inf,
        since: Any = 0.0,
    ) -> tuple[np.ndarray, Ending]:
        """The states (start, fraction, component) at fractions of each span, which may be negative.

        They are NaN once a run has failed, or taken that many `steps`. The runs start at the time
        `since`, which must be 0 for one that goes back.
        """
        starts = np.atleast_2d(starts)
        ones = np.ones(len(starts))
        params = np.column_stack([params * ones[:, None], np.copysign(ones, spans)])
        members = self.sweep.members_at(starts, params)
        members = members._replace(
            t=since * ones,
            span=abs(spans * ones),
            max_steps=np.minimum(members.max_steps, steps),
        )
        return self.sweep.integrate(Observer(), members, np.asarray(fractions))

    def for_steps(
        self, start: np.ndarray, params: np.ndarray, steps: int, way: int = 1
    ) -> tuple[np.ndarray, float]:
        """The state after so many steps, and the time that they took."""
        state, time = start, 0.0
        # These runs get nowhere against their span, so each must fit in its first step budget.
        for count in np.diff([*range(0, steps, int(MAX_BUDGET) // 2), steps]):
            end = self(state, params, way * 1e30, steps=count)[1]
            state, time = end.augmented[0, 0], time + float(end.t[0])
            if end.steps[0] < count:
                break
        return state, time
