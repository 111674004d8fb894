"""The verb that finds bifurcations from a box alone."""

import functools
from typing import Any, Unpack

import numpy as np
import optax

from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point import Point
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._integrate.settings import Options
from jaxchain._inverse.descents import checked_optimizer, paths_of
from jaxchain._model.equations import Equations, equations_in
from jaxchain._model.layout import Bounds, Layout
from jaxchain._model.model import Model
from jaxchain._results.record import record
from jaxchain._sensitivity.flow import trial_run_of
from jaxchain._sensitivity.inputs import inputs_of
from jaxchain._sensitivity.notices import collected_warnings
from jaxchain._sensitivity.placement import placed
from jaxchain._util.checks import counting_number
from jaxchain._util.errors import InputError, unknown, warn
from jaxchain._util.progress import progress_bar

from .candidates import candidates, distinct_points
from .conditions import CRITICAL_COUNTS
from .descent import POLYAK, descend
from .located import Located
from .problem import DescentProblem, by_eigenvalues, by_multipliers, by_simulation
from .starts import cycle_starts, equilibrium_starts
from .verify import verified_point

# Of the box. Another optimiser need only come this near, and then Polyak's steps give the digits.
_POLISH_WITHIN, _POLISH_STEPS = 0.05, 20
_SPECTRUM_METHODS = {
    "eigenvalues": by_eigenvalues,
    "simulation": by_simulation,
    "multipliers": by_multipliers,
}


@placed
def locate(
    model: Model,
    kind: str,
    bounds: Bounds,
    *,
    method: str | None = None,
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    steps: int = 80,
    **options: Unpack[Options],
) -> Located:
    """The distinct points of a `kind` within the `bounds`, ready for `follow`. It needs no guess.

    | `kind` | free parameters | `method` |
    |---|---|---|
    | "hopf" | 1 | "eigenvalues", or "simulation" |
    | "fold", "branch-point" | 1 | "eigenvalues" |
    | "double-hopf" | 2 | "eigenvalues", or "simulation" |
    | "zero-hopf", "bogdanov-takens" | 2 | "eigenvalues" |
    | "period-doubling", "cycle-fold", "torus" | 1 | "multipliers" |

    With more free parameters the points fill a curve or a surface, and a few are given. Descents
    of at most `steps` begin at `starts` sets of parameters, and continuation verifies where they
    end. If it verifies none, the list is empty and a warning says how near they came. No search
    can prove that it has them all. A periodically forced model has only the points of cycles.

    >>> from jaxchain import load
    >>> [hopf] = locate(load("hastings-powell"), "hopf", {"b1": (2, 3.2)})
    >>> round(hopf.params["b1"], 9)
    2.113786521
    """
    of_cycles = isinstance(kind, str) and kind in KINDS and KINDS[kind].family == "cycle"
    equations, box = equations_in("locate", model, bounds, takes_forcing=of_cycles)
    source, method = Source(equations), _checked_method(equations, kind, method, len(box.names))
    region = Region(equations, equations.varying(box.names), box, negative=False)
    chosen = POLYAK if optimizer is None else checked_optimizer(optimizer)
    max_steps, timed = counting_number("steps", steps), equations.timed_model
    count = counting_number("starts", (24 if of_cycles else 64) if starts is None else starts)
    run, x = trial_run_of("locate", timed, options), inputs_of("locate", model)

    with collected_warnings(), progress_bar("locate", 100, options.get("progress")) as bar:

        def show(fraction: float) -> None:
            bar.update(max(0, 100 * fraction - bar.n))

        integrator = BatchIntegrator("locate", timed, options, 1e-10) if of_cycles else None
        first = (
            cycle_starts(region, count, integrator)
            if integrator
            else equilibrium_starts(region, count)
        )
        fractions, gaps = np.empty((0, 1, len(box.names))), np.empty((0, 1))
        points, reached = list[PointRecord](), list[int]()
        if first is not None:
            problem = DescentProblem(
                _SPECTRUM_METHODS[method], run, x, Layout.of(model), box, first
            )
            found = descend(
                kind, problem, problem.initial, chosen, max_steps, lambda s: show(0.7 * s)
            )
            fractions, gaps = problem.split(found.iterates)[1], found.gaps
            if optimizer is not None:
                near = np.where(found.distance[:, None] < _POLISH_WITHIN, found.best, np.nan)
                found = descend(kind, problem, near, POLYAK, _POLISH_STEPS, lambda _: None)
            ends = candidates(kind, region, problem, first, found)
            verify = functools.partial(verified_point, kind, source, region, integrator=integrator)
            points, reached = distinct_points(
                kind, region, ends, verify, lambda s: show(0.7 + 0.3 * s)
            )
        show(1)

    wanted = sorted(
        (k for k, point in enumerate(points) if point.kind == kind),
        key=lambda k: points[k].params[box.columns].tolist(),
    )
    paths = paths_of(box, fractions, gaps, "gap", "distance of the spectrum from the condition")
    paths["reached"] = (
        "start",
        np.array([wanted.index(k) if k in wanted else -1 for k in reached], int),
    )
    paths = paths.isel(start=np.isfinite(paths["gap"].values[:, 0]))
    instead = ", ".join(sorted({point.kind for point in points} - {kind}))
    attrs = {**record("locate", model), "kind": kind, "method": method, "instead": instead}
    result = Located([Point(points[k]) for k in wanted], paths.assign_attrs(attrs), box.bounds())
    if not result:
        warn(repr(result))
    return result


def _checked_method(equations: Equations, kind: Any, method: Any, free: int) -> str:
    """The method to use, after checks that the kind suits it, the model and the `free` count."""
    if not isinstance(kind, str) or kind not in CRITICAL_COUNTS:
        if isinstance(kind, str) and kind in KINDS:
            raise InputError(
                f"locate finds points of kind {', '.join(CRITICAL_COUNTS)}. For a {kind} point, "
                "use follow."
            )
        raise unknown("kind", kind, CRITICAL_COUNTS)
    of_cycles, (pairs, zeros) = KINDS[kind].family == "cycle", CRITICAL_COUNTS[kind]
    methods = ["multipliers"] if of_cycles else ["eigenvalues", *["simulation"] * (not zeros)]
    if method is not None and method not in methods:
        raise unknown(f"method for a {kind} point", method, methods)
    if free < KINDS[kind].codimension:
        raise InputError(f"A {kind} point needs 2 free parameters. Give bounds for another.")
    conserved = equations.conserved
    dimension = equations.layout.dimension - conserved.closed - conserved.counters.sum()
    along = of_cycles and not equations.is_forced
    if dimension < (least := 2 * pairs + zeros + along + (kind == "period-doubling")):
        raise InputError(
            f"A {kind} point needs at least {least} components, and {equations.model.name} has "
            f"{dimension}{' beside its totals and counters' * bool(conserved)}. Look for another "
            "kind."
        )
    return method or methods[0]
