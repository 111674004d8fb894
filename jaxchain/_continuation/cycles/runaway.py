"""Notices when the period grows without end while the parameters converge."""

import numpy as np

from ..._arclength.walk import Node
from ..connections.limits import connection_near, rests_on
from ..ends import End
from ..point import Point
from ..source import Source
from .locus import CycleLocus
from .points import points_at

_GROWTH = np.log(1.2)
# How little the parameters may move meanwhile. An end at a neutral equilibrium is approached very
# slowly, so it is taken early. One that cannot be solved for must wait.
_EARLY, _CLOSE, _CONVERGED = 1e-4, 1e-6, 1e-8


class Runaway:
    """Called with a walk's nodes, it says whether they have reached such an `end`."""

    def __init__(self, source: Source) -> None:
        self._source, self._next_try = source, _EARLY
        self.end: End | None = None
        self.connection: list[Point] = []

    def __call__(self, nodes: list[Node]) -> bool:
        spread = _spread(nodes)
        if spread < self._next_try:
            self._next_try = max(spread / 10, _CONVERGED)
            self._examine(nodes[-1], spread, must=spread < _CONVERGED)
        return self.end is not None

    def give_up(self, nodes: list[Node]) -> None:
        """The walk can go no further, perhaps since the orbit is too near a singular point."""
        if nodes and (spread := _spread(nodes)) < _EARLY:
            self._examine(nodes[-1], spread, must=True)

    def _examine(self, node: Node, spread: float, *, must: bool) -> None:
        locus = node.curve
        assert isinstance(locus, CycleLocus)
        cycle, region = points_at(self._source, node)[0][0], locus.chart.region
        if not (rests := rests_on(region, cycle)):
            return  # As in a canard, whose period changes at one parameter value.
        if locus.kind != "cycle":
            if spread < _CLOSE or must:
                where = locus.where(node.u)
                self.end = End("infinite-period", f"ran into a connection, near {where}")
            return
        reach = (100 * spread + 1e-9) * locus.scale(node.u)[locus.chart.free]
        onward = node.tangent[locus.chart.free] / node.tangent[locus.chart.free.stop]
        found, is_exact = connection_near(region, cycle, rests, reach, onward)
        is_neutral = found.type == "non-hyperbolic"
        if must or (is_exact and (spread < _CLOSE or is_neutral)):
            what = f"{'at' if is_exact else 'near'} a {found.kind} orbit"
            what += " to a saddle-node" * (is_neutral and found.kind == "homoclinic")
            self.connection = [found]
            self.end = End(
                found.kind, f"ran to an infinite period, {what}: {region.box.where(found._params)}"
            )


def _spread(nodes: list[Node]) -> float:
    """Of the free parameters, while the period has grown by the last fifth."""
    last = nodes[-1]
    assert isinstance(last.curve, CycleLocus)
    chart = last.curve.chart
    free, period = chart.free, chart.free.stop
    low = high = last.u[free]
    for node in nodes[-2::-1]:
        low, high = np.minimum(low, node.u[free]), np.maximum(high, node.u[free])
        if node.u[period] > last.u[period] + _GROWTH:
            break
        if node.u[period] < last.u[period] - _GROWTH:
            return float(((high - low) / last.curve.box.scale(high, chart.first_free)).max())
    return np.inf
