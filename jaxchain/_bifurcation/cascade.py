"""A cascade of period doublings, and where it accumulates."""

import math

import numpy as np

from jaxchain._model.layout import Bounds
from jaxchain._model.model import Model
from jaxchain._util.checks import counting_number
from jaxchain._util.errors import InputError, warn

from . import orbital
from .branch import Branch, source_of
from .cycle import cycle
from .follow import as_branch, region_of
from .results.point import Point, Points, record_of
from .results.table import table

_FEIGENBAUM = 4.66920160910299
# Gaps that shrink more slowly are far from Feigenbaum's regime, and predict nothing.
_LEAST_RATIO = 1.5


class Cascade(list[Branch]):
    """What `cascade` gives: a list of branches, each as far as its own doubling.

    | | |
    |---|---|
    | `doublings` | the points, in order |
    | `ratios` | of each gap between them to the next; they tend to Feigenbaum's 4.669 |
    | `accumulation` | the parameter's value where they end, if the gaps go on shrinking by that |
    | `accumulation_error` | how far the last doubling moved that estimate |

    The last two are NaN unless there are three doublings, and the last gaps shrink one way.
    """

    @property
    def doublings(self) -> Points:
        return Points(branch[-1] for branch in self if branch[-1].kind == "period-doubling")

    @property
    def ratios(self) -> np.ndarray:
        gaps = np.diff(self._values)
        return gaps[:-1] / gaps[1:]

    @property
    def accumulation(self) -> float:
        return float(self._estimates[-1])

    @property
    def accumulation_error(self) -> float:
        return float(abs(self._estimates[-1] - self._estimates[-2]))

    @property
    def _values(self) -> np.ndarray:
        [name] = self[0].bounds
        return np.array([point.params[name] for point in self.doublings])

    @property
    def _estimates(self) -> np.ndarray:
        """The accumulation point as extrapolated from each gap; NaN if the gaps do not shrink."""
        last = self[-1][-1].kind == "period-doubling"
        if not (last and len(self.ratios) and self.ratios[-1] > _LEAST_RATIO):
            return np.full(2, np.nan)
        return self._values[1:] + np.diff(self._values) / (_FEIGENBAUM - 1)

    def __repr__(self) -> str:
        [name] = self[0].bounds
        lines = [table([*map(record_of, self.doublings)], [name])]
        if len(self.ratios):
            lines.append(f"ratios of the gaps: {', '.join(f'{r:.4g}' for r in self.ratios)}")
        if math.isfinite(self.accumulation):
            lines.append(
                f"accumulates at {name} = {self.accumulation:.10g} +- {self.accumulation_error:.1g}"
            )
        elif self[-1][-1].kind != "period-doubling":
            lines.append(f"the last branch does not double: it {self[-1].ends[1]}")
        return "\n".join([f"{source_of(self[0]).name}: cascade over {name}", *lines])


def cascade(
    start: Model | Point, bounds: Bounds, *, doublings: int = 6, negative: bool = False
) -> Cascade:
    """Follow a cycle to its doubling, the doubled cycle to its own, and so on, in one parameter.

    `start` is a period doubling, a Hopf point, a cycle, or a model for the cycle that it settles
    on. From a cycle, the first doubling is the one that is nearer in the parameter. It stops after
    so many `doublings`, or with a warning at a branch that has none.

    >>> from jaxchain import load
    >>> found = cascade(load("rossler").replace(c=2.5), {"c": (2, 6)}, doublings=4)
    >>> [round(point.params["c"], 4) for point in found.doublings], round(found.accumulation, 3)
    ([2.8324, 3.8374, 4.1242, 4.187], 4.204)
    """
    wanted = counting_number("doublings", doublings)
    if not isinstance(start, Point) or start.kind == "hopf":
        start = cycle(start)
    if start.multipliers is None:
        raise InputError(
            f"cascade starts from a cycle or a Hopf point, not one of kind {start.kind}."
        )
    point = record_of(start)
    source, region, point = region_of("cascade", point, bounds, negative)
    if len(region.box.names) != 1:
        raise InputError(
            f"A cascade has 1 free parameter. The bounds name {len(region.box.names)}."
        )

    found, curve_start = Cascade(), orbital.own_branch(region, point)
    while curve_start is not None:
        traced = orbital.trace(source, curve_start, ["period-doubling"])
        steps, column = traced.points, region.box.columns[0]
        gaps = [
            abs(end.params - point.params)[column] if end.kind == "period-doubling" else np.inf
            for end in (steps[0], steps[-1])
        ]
        if gaps[0] < gaps[1]:
            traced = traced.reversed()
        found.append(as_branch(curve_start.kind, region.box, traced))
        if (point := traced.points[-1]).kind != "period-doubling" or len(found) == wanted:
            break
        curve_start = orbital.doubled_branch(region, point)
    if not found or not found.doublings:
        ends = f": the branch {found[0].ends[0]}, and {found[0].ends[1]}" if found else ""
        raise InputError(f"This cycle does not double within the bounds{ends}.")
    if len(found.doublings) < wanted:
        cause = found[-1].ends[1] if curve_start else "could not be started"
        warn(
            f"The cascade stops after {len(found.doublings)} of {wanted} doublings: "
            f"the next branch {cause}."
        )
    return found
