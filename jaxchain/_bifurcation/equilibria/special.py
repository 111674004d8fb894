"""Which bifurcation an event on a curve is."""

import numpy as np

from jaxchain._bifurcation.kinds import KINDS
from jaxchain._numerics.arclength.stencil import Event

from .locus import Locus
from .newton import NEGLIGIBLE, ROUNDING
from .starts import moved_within

_VERTICAL = 1e-8  # The curvature, from rounding, of a line of equilibria at one parameter value.


def settled(locus: Locus, event: Event) -> np.ndarray:
    """The event's unknowns, exactly on any zero, bound or face that they have reached."""
    u, box, n = event.u, locus.region.box, len(locus.size)
    free = u[n : locus.coordinates]
    free[abs(free) < 1e-13 * locus.scale(u)[n : locus.coordinates]] = 0
    if event.crossing:
        box.snap(free, event.causes)
        u[_died_out(locus, event)] = 0
    u[:n][_on_a_face(locus, u)] = 0
    if not locus.region.equations.model.positive:
        u[:n][abs(u[:n]) < ROUNDING * locus.size] = 0
    return u


def bifurcations(locus: Locus, event: Event, u: np.ndarray) -> list[tuple[str, tuple[float, ...]]]:
    """Each kind with its frequencies. There are none where the event is only a limit."""
    if KINDS[locus.kind].codimension == 2:
        return []
    zero, pairs = _new_critical_eigenvalues(locus, event, u)
    invasion = _on_a_face(locus, u)[_died_out(locus, event)].any()
    degenerate = event.crossing and event.smooth and locus.product_test + 1 in event.causes
    found: list[tuple[str, tuple[float, ...]]] = []
    if locus.kind == "equilibrium":
        if zero or invasion:
            found.append(
                ("fold" if not invasion and _is_fold(locus, event) else "branch-point", ())
            )
        return found + [("hopf", (omega,)) for omega in pairs]

    double = "bogdanov-takens" if locus.null_directions(*locus.place(u)) < 2 else "double-zero"
    if locus.kind in ("fold", "branch-point"):
        found = [(double, ())] * zero + [("zero-hopf", (omega,)) for omega in pairs]
        return found or [("cusp", ())] * bool(degenerate or invasion)
    if locus.first_frequency_limit in event.causes:
        return [(double, ())]
    own = float(np.sqrt(abs(locus.squared_frequencies(u)[0])))
    found = [("zero-hopf", (own,))] * bool(zero or invasion)
    found += [("double-hopf", (max(own, omega), min(own, omega))) for omega in pairs]
    return found or [("generalized-hopf", (own,))] * degenerate


def doubles_back(locus: Locus, event: Event) -> bool:
    """Where the two pairs of a double-Hopf line collide, it ends: they swap, and it would retrace
    itself. If they belong to parts of the model that do not interact, it goes on."""
    place = slice(locus.coordinates)
    before, after = (
        (event.stencil.samples[k].tangent / locus.scale(event.u))[place] for k in (0, -1)
    )
    return locus.kind == "double-hopf" and locus.limits in event.causes and before @ after < 0


def _died_out(locus: Locus, event: Event) -> np.ndarray:
    tests = locus.first_population_limit + np.arange(len(locus.populations))
    return locus.populations[np.isin(tests, list(event.causes)) & event.crossing]


def _on_a_face(locus: Locus, u: np.ndarray) -> np.ndarray:
    state, params = locus.place(u)
    tiny = abs(state) <= NEGLIGIBLE * locus.size
    elsewhere = moved_within(locus.region, params)
    return locus.region.equations.invariant(tiny[None], state, elsewhere)[0]


def _new_critical_eigenvalues(
    locus: Locus, event: Event, u: np.ndarray
) -> tuple[bool, list[float]]:
    """Whether one has reached zero, and the frequencies of pairs that have reached the axis."""
    ranks = [
        test - locus.limits for test in event.causes if locus.limits <= test < locus.product_test
    ]
    zero, pairs = locus.product_test in event.causes, list[float]()
    if event.smooth and not ranks:
        return zero, pairs
    # On the axis an eigenvalue has lost its rank among the tests, so it is picked out beside it.
    beside = event.stencil.samples[abs(event.stencil.nodes - event.s).argsort()[1]]
    exact, critical = locus.eigenvalues(u), locus.free_eigenvalues(beside.solution)[ranks]
    # A very slow one may have taken that rank. Unlike the one that crosses, it stays where it is.
    moved = abs(_partners(critical, exact).real - critical.real) > 0.1 * abs(critical.real)
    if not (event.smooth and moved.all()):
        zero, critical = _crossed(locus, event)
    omegas = abs(_partners(1j * abs(critical.imag), exact).imag)
    for near, omega in zip(critical, omegas, strict=True):
        if omega <= max(1e-3 * abs(near.real), 0.5 * abs(near.imag)):
            zero = True
        elif not np.isclose(omega, pairs, rtol=1e-7, atol=0).any():
            pairs.append(float(omega))
    return zero, pairs


def _crossed(locus: Locus, event: Event) -> tuple[bool, np.ndarray]:
    """Whether a real eigenvalue has changed sides over the stencil, and the complex ones that
    have; none, if they jump. It needs no ranks, which change too near the axis beside slow ones."""
    before, after = (locus.free_eigenvalues(event.stencil.samples[k].solution) for k in (0, -1))
    before, after = before[np.isfinite(before)], after[np.isfinite(after)]
    if not before.size or before.size != after.size:  # One has sunk into rounding, not crossed.
        return False, np.empty(0)
    partners = _partners(before, after)
    if not event.smooth and abs(partners - before).max() > 1e-6 * abs(before).max():
        return False, np.empty(0)
    turned = (before.real * partners.real < 0) & (before.imag != 0)
    gained = np.sum(after.real > 0) - np.sum(before.real > 0)
    by_pairs = np.sign(partners.real[turned]).sum()
    return bool(gained != by_pairs), ((before + partners) / 2)[turned]


def _partners(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return others[abs(values[:, None] - others).argmin(axis=1)]


def _is_fold(locus: Locus, event: Event) -> bool:
    """The branch turns back as its eigenvalue changes sign. Either without the other means that
    a second branch crosses, unless the branch only pauses, as x^3 = p does."""
    column, samples = len(locus.size), event.stencil.samples
    speeds = np.array([at.tangent[column] for at in samples]) / locus.scale(samples[0].u)[column]
    if abs(speeds).max() < _VERTICAL * event.stencil.width:
        return False
    turns = speeds[0] * speeds[-1] < 0
    return bool(turns if event.crossing else not turns and abs(speeds[2]) < 0.5 * abs(speeds[0]))
