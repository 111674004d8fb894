"""Detects a period that grows without end while the parameters converge."""

from jaxchain._bifurcation.connections.from_cycle import connection_near, slow_passages
from jaxchain._bifurcation.orbits.curve import OrbitCurve
from jaxchain._bifurcation.results.ends import End
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.continuation import CurveNode

from .curve import CycleCurve
from .points import points_at

_GROWTH = 1.2  # The parameters' spread is measured while the period grows by this factor.
# The spreads at which a curve may end.
_ON_A_CURVE = 1e-3  # A curve of bifurcations loses its accuracy on the way, so it ends soonest.
_EARLY = 1e-4  # An end at a neutral equilibrium is approached very slowly, so it is taken early.
_CLOSE = 1e-6  # For a connection to a saddle that has been solved for.
# One that cannot be solved for must wait until the cycle itself gives the parameter.
_CONVERGED = 1e-8
# A connection is this branch's limit if its parameter is within so many spreads of the cycle's,
# give or take the error of solving for it.
_SPREADS_LEFT, _PARAMETER_ERROR = 100, 1e-9
# Of the ranges: how near to a frequency of zero a curve goes, and the error of that place.
_SLOW_FORCING, _ROUNDING = 5e-3, 1e-7
_WITHOUT_END = 3  # A period that only grows exponentially gains a factor of e on the way there.


class InfinitePeriodDetector:
    """A stopping test for a run of cycles: whether its nodes have reached an infinite period.

    It then holds the `end`, and on a branch the `connection` that the cycles tend to.
    """

    def __init__(self, source: Source, curve: OrbitCurve) -> None:
        self._source, self._curve = source, curve
        self._next_try = _EARLY if curve.kind == "cycle" else _ON_A_CURVE
        self.end: End | None = None
        self.connection: list[PointRecord] = []

    def __call__(self, nodes: list[CurveNode]) -> bool:
        if self._curve.chart.is_forced:
            return self._is_forcing_stopping(nodes)
        spread = self._curve.spread(nodes, _GROWTH)
        if spread < self._next_try:
            self._next_try = max(spread / 10, _CONVERGED)
            self._examine(nodes[-1], spread, must=spread < _CONVERGED)
        return self.end is not None

    def _is_forcing_stopping(self, nodes: list[CurveNode]) -> bool:
        """Whether the forcing's frequency is about to reach zero, within the bounds."""
        chart, box = self._curve.chart, self._curve.box
        u, tangent = nodes[-1].u, nodes[-1].tangent
        if not (growth := tangent[chart.free.stop]) > 0:
            return False
        way = tangent[chart.free] / growth  # The frequency would fall to zero at its present slope.
        there, slack = u[chart.free] + way, _ROUNDING * box.width
        is_within = (box.low - slack <= there) & (there <= box.high + slack)
        if is_within.all() and abs(way / box.width).max() < _SLOW_FORCING:
            params = chart.params(u)
            params[box.columns] = there
            period = chart.region.equations.forcing_period
            if not period(params) < _WITHOUT_END * period(chart.params(u)):
                where = self._curve.where(u)
                self.end = End(
                    "infinite-period", f"stopped at {where}, as the forcing comes to rest"
                )
        return self.end is not None

    def after_stall(self, nodes: list[CurveNode]) -> None:
        """Looks for the end once more, when the run can go no further.

        Its orbit may be too near a singular point.
        """
        if self._curve.chart.is_forced:
            return
        if nodes and (spread := self._curve.spread(nodes, _GROWTH)) < _EARLY:
            self._examine(nodes[-1], spread, must=True)

    def _examine(self, node: CurveNode, spread: float, *, must: bool) -> None:
        """Sets `end` if the cycle is near a connection. With `must`, one not solved for will do."""
        curve = node.curve
        assert isinstance(curve, CycleCurve)
        cycle, region = points_at(self._source, node)[0][0], curve.chart.region
        if not (passages := slow_passages(region, cycle)):
            return  # As in a canard, whose period changes at one parameter value.
        if curve.kind != "cycle":
            self.end = End("infinite-period", f"ran into a connection, near {curve.where(node.u)}")
            return
        scale = curve.scale(node.u)[curve.chart.free]
        tolerance = (_SPREADS_LEFT * spread + _PARAMETER_ERROR) * scale
        drift = node.tangent[curve.chart.free] / node.tangent[curve.chart.free.stop]
        found, is_exact = connection_near(region, cycle, passages, tolerance, drift)
        is_neutral = found.type == "non-hyperbolic"
        if must or (is_exact and (spread < _CLOSE or is_neutral)):
            what = f"{'at' if is_exact else 'near'} a {found.kind} orbit"
            what += " to a saddle-node" * (is_neutral and found.kind == "homoclinic")
            self.connection = [found]
            self.end = End(
                found.kind, f"ran to an infinite period, {what}: {region.box.where(found.params)}"
            )
