"""Notices when the period grows without end while the parameters converge."""

from jaxchain._bifurcation.connections.limits import connection_near, rests_on
from jaxchain._bifurcation.orbits.path import Path
from jaxchain._bifurcation.results.ends import End
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.walk import Node

from .locus import CycleLocus
from .points import points_at

_GROWTH = 1.2
# How little the parameters may move meanwhile. An end at a neutral equilibrium is approached very
# slowly, so it is taken early. One that cannot be solved for must wait. A curve of
# bifurcations loses its accuracy on the way, so it ends soonest.
_ON_A_CURVE, _EARLY, _CLOSE, _CONVERGED = 1e-3, 1e-4, 1e-6, 1e-8


class Runaway:
    """Called with a walk's nodes, it says whether they have reached such an `end`."""

    def __init__(self, source: Source, locus: Path) -> None:
        self._source, self._locus = source, locus
        self._next_try = _EARLY if locus.kind == "cycle" else _ON_A_CURVE
        self.end: End | None = None
        self.connection: list[PointRecord] = []

    def __call__(self, nodes: list[Node]) -> bool:
        spread = self._locus.spread(nodes, _GROWTH)
        if spread < self._next_try:
            self._next_try = max(spread / 10, _CONVERGED)
            self._examine(nodes[-1], spread, must=spread < _CONVERGED)
        return self.end is not None

    def give_up(self, nodes: list[Node]) -> None:
        """The walk can go no further, perhaps since the orbit is too near a singular point."""
        if nodes and (spread := self._locus.spread(nodes, _GROWTH)) < _EARLY:
            self._examine(nodes[-1], spread, must=True)

    def _examine(self, node: Node, spread: float, *, must: bool) -> None:
        locus = node.curve
        assert isinstance(locus, CycleLocus)
        cycle, region = points_at(self._source, node)[0][0], locus.chart.region
        if not (rests := rests_on(region, cycle)):
            return  # As in a canard, whose period changes at one parameter value.
        if locus.kind != "cycle":
            self.end = End("infinite-period", f"ran into a connection, near {locus.where(node.u)}")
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
                found.kind, f"ran to an infinite period, {what}: {region.box.where(found.params)}"
            )
