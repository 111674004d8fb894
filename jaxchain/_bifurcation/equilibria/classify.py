"""Classifies an event on a curve of equilibria as a bifurcation."""

import numpy as np

from jaxchain._bifurcation.kinds import KINDS
from jaxchain._numerics.arclength.stencil import CurveEvent

from .curve import EquilibriumCurve
from .residuals import NEGLIGIBLE
from .starts import perturbed_params

_VERTICAL = 1e-8  # The curvature, from rounding, of a line of equilibria at one parameter value.
# Of its scale. A parameter below this is zero but for rounding, and should print as 0.
_ZERO_PARAMETER = 1e-13
# Of its real part beside the event. The eigenvalue that crosses loses all of that.
_HAS_MOVED = 0.1
# An eigenvalue crosses at zero, not as a pair, if its frequency at the event is below either of
# these fractions: of its real part beside the event, or of its frequency there.
_REAL_RTOL, _FREQUENCY_LOST = 1e-3, 0.5
# Relative. Both members of a pair report the crossing, and it must count once.
_SAME_FREQUENCY = 1e-7
# Of the spectral radius. Over a bisection's tiny stencil, only a discontinuity moves it so far.
_JUMP = 1e-6
# The parameter's speed at the event, over that at the stencil's edge, if it vanishes there.
_PAUSES = 0.5


def snapped(curve: EquilibriumCurve, event: CurveEvent) -> np.ndarray:
    """The event's unknowns, exactly on any zero, bound or face that they have reached."""
    u, box, n = event.u, curve.region.box, len(curve.size)
    free = u[n : curve.coordinates]
    free[abs(free) < _ZERO_PARAMETER * curve.scale(u)[n : curve.coordinates]] = 0
    if event.crossing:
        box.snap(free, event.tests)
        u[_died_out(curve, event)] = 0
    u[:n][_on_a_face(curve, u)] = 0
    return u


def bifurcations(
    curve: EquilibriumCurve, event: CurveEvent, u: np.ndarray
) -> list[tuple[str, tuple[float, ...]]]:
    """The kind and frequencies of each bifurcation at an event; none if it is only a limit."""
    if KINDS[curve.kind].codimension == 2:
        return []
    zero, pairs = _new_critical_eigenvalues(curve, event, u)
    invasion = _on_a_face(curve, u)[_died_out(curve, event)].any()
    degenerate = event.crossing and event.smooth and curve.product_test + 1 in event.tests
    found: list[tuple[str, tuple[float, ...]]] = []
    if curve.kind == "equilibrium":
        if zero or invasion:
            found.append(
                ("fold" if not invasion and _is_fold(curve, event) else "branch-point", ())
            )
        return found + [("hopf", (omega,)) for omega in pairs]

    double = (
        "bogdanov-takens"
        if len(curve.null_vectors(*curve.state_and_params(u))) < 2
        else "double-zero"
    )
    if curve.kind in ("fold", "branch-point"):
        found = [(double, ())] * zero + [("zero-hopf", (omega,)) for omega in pairs]
        return found or [("cusp", ())] * bool(degenerate or invasion)
    if curve.first_frequency_limit in event.tests:
        return [(double, ())]
    own = float(np.sqrt(abs(curve.squared_frequencies(u)[0])))
    found = [("zero-hopf", (own,))] * bool(zero or invasion)
    found += [("double-hopf", (max(own, omega), min(own, omega))) for omega in pairs]
    return found or [("generalized-hopf", (own,))] * degenerate


def doubles_back(curve: EquilibriumCurve, event: CurveEvent) -> bool:
    """Whether a double-Hopf line turns back on itself at this event.

    Where its two pairs collide, it ends: they swap, and it would retrace itself. If they belong to
    parts of the model that do not interact, it goes on.
    """
    position = slice(curve.coordinates)
    before, after = (
        (event.stencil.samples[k].tangent / curve.scale(event.u))[position] for k in (0, -1)
    )
    return curve.kind == "double-hopf" and curve.limits in event.tests and before @ after < 0


def _died_out(curve: EquilibriumCurve, event: CurveEvent) -> np.ndarray:
    """The indices of the populations that cross zero at the event."""
    tests = range(curve.first_population_limit, curve.limits)
    return curve.populations[np.array([event.crossing and k in event.tests for k in tests], bool)]


def _on_a_face(curve: EquilibriumCurve, u: np.ndarray) -> np.ndarray:
    """A mask of the negligible components that would stay at zero if they were put there."""
    state, params = curve.state_and_params(u)
    tiny = abs(state) <= NEGLIGIBLE * curve.size
    other_params = perturbed_params(curve.region, params)
    return curve.region.equations.invariant(tiny[None], state, other_params)[0]


def _new_critical_eigenvalues(
    curve: EquilibriumCurve, event: CurveEvent, u: np.ndarray
) -> tuple[bool, list[float]]:
    """Whether an eigenvalue has reached zero, and the frequencies of pairs that have reached the
    axis."""
    ranks = [
        test - curve.limits for test in event.tests if curve.limits <= test < curve.product_test
    ]
    zero, pairs = curve.product_test in event.tests, list[float]()
    if event.smooth and not ranks:
        return zero, pairs
    # On the axis an eigenvalue has lost its rank among the tests, so it is picked out beside it.
    beside = event.stencil.samples[abs(event.stencil.nodes - event.s).argsort()[1]]
    exact, critical = curve.eigenvalues(u), curve.free_eigenvalues(beside.solution)[ranks]
    # A very slow one may have taken that rank. Unlike the one that crosses, it stays where it is.
    moved = abs(_nearest_of(critical, exact).real - critical.real) > _HAS_MOVED * abs(critical.real)
    if not (event.smooth and moved.all()):
        zero, critical = _crossed(curve, event)
    omegas = abs(_nearest_of(1j * abs(critical.imag), exact).imag)
    for near, omega in zip(critical, omegas, strict=True):
        if omega <= max(_REAL_RTOL * abs(near.real), _FREQUENCY_LOST * abs(near.imag)):
            zero = True
        elif not np.isclose(omega, pairs, rtol=_SAME_FREQUENCY, atol=0).any():
            pairs.append(float(omega))
    return zero, pairs


def _crossed(curve: EquilibriumCurve, event: CurveEvent) -> tuple[bool, np.ndarray]:
    """Whether a real eigenvalue has changed sides over the stencil, and the complex ones that have.

    There are none if they jump. It needs no ranks, which change too near the axis beside slow ones.
    """
    before, after = (curve.free_eigenvalues(event.stencil.samples[k].solution) for k in (0, -1))
    before, after = before[np.isfinite(before)], after[np.isfinite(after)]
    if not before.size or before.size != after.size:  # One is lost in rounding: no crossing.
        return False, np.empty(0)
    partners = _nearest_of(before, after)
    if not event.smooth and abs(partners - before).max() > _JUMP * abs(before).max():
        return False, np.empty(0)
    turned = (before.real * partners.real < 0) & (before.imag != 0)
    gained = np.sum(after.real > 0) - np.sum(before.real > 0)
    by_pairs = np.sign(partners.real[turned]).sum()
    return bool(gained != by_pairs), ((before + partners) / 2)[turned]


def _nearest_of(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return others[abs(values[:, None] - others).argmin(axis=1)]


def _is_fold(curve: EquilibriumCurve, event: CurveEvent) -> bool:
    """Whether a zero eigenvalue on a branch is a fold, and not a branch point.

    At a fold the branch turns back as the eigenvalue changes sign. Either without the other means
    that a second branch crosses, unless the branch only pauses, as x^3 = p does.
    """
    column, samples = len(curve.size), event.stencil.samples
    speeds = np.array([at.tangent[column] for at in samples]) / curve.scale(samples[0].u)[column]
    if abs(speeds).max() < _VERTICAL * event.stencil.radius:
        return False
    turns = speeds[0] * speeds[-1] < 0
    return bool(
        turns if event.crossing else not turns and abs(speeds[2]) < _PAUSES * abs(speeds[0])
    )
