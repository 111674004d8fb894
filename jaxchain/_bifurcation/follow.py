"""The verb `follow`: chooses the curve that a point and the bounds define, and traces it."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import TypeVar

from jaxchain._model.box import Box
from jaxchain._model.clocks import is_forced
from jaxchain._model.derivatives import linearise
from jaxchain._model.equations import Equations, equations_in
from jaxchain._model.layout import Bounds
from jaxchain._model.model import Model, check_model
from jaxchain._util.errors import InputError, unknown, warn

from . import orbital
from .branch import Branch
from .equilibria.continua import NOT_ISOLATED
from .equilibria.find import is_isolated, nearest_point, ordinary_points
from .equilibria.starts import EquilibriumCurveStart, perturbed_params, start_along, starts_through
from .equilibria.tracing import trace
from .kinds import KINDS
from .region import Region
from .results.branch_record import BranchRecord
from .results.ends import Trace
from .results.point import Point, record_of
from .results.point_record import PointRecord
from .results.source import Source
from .shooting.scope import cycle_kind, is_shot

_ON_THE_TOTALS = 1e-6  # Relative, and far above the error of a computed point.
_Choice = TypeVar("_Choice", bound="EquilibriumCurveStart | orbital.CurveStart")


def follow(
    start: Point | Model,
    bounds: Bounds,
    *,
    kind: str | None = None,
    which: int = 0,
    negative: bool = False,
) -> Branch:
    """Follow a point both ways, within the `bounds` of the parameters that are set free.

    A component's name frees its initial value, and so the conserved totals that hold it.

    | start | free parameters | result |
    |---|---|---|
    | an equilibrium, or a model for its own | 1 | the branch, with folds, branch and Hopf points |
    | a branch point | 1 | the branch that crosses there |
    | a fold, a branch point, a Hopf point | 2 | their curve, with its codimension-2 points |
    | a codimension-2 point | 2 | another curve that meets there |
    | a double-Hopf, zero-Hopf or Bogdanov-Takens point | 3 | their line |
    | a cycle or a forced model; with kind="cycle", a Hopf point or any model | 1 | its cycles |
    | a period doubling, a cycle's branch point | 1 | the doubled or the crossing branch |
    | a bifurcation of a cycle, a connection | 2 | their curve, with its codimension-2 points |
    | a Bogdanov-Takens point, with kind="homoclinic" | 2 | the homoclinic curve |

    Where several curves meet, `kind` (that of the curve's points, such as "hopf" or "torus")
    narrows the choice, and `which` picks from those that remain. Populations are followed only as
    far as zero, unless `negative=True`. Steps are chosen so that points are located to about 1e-9
    of the ranges, and two are both found if they are 1e-5 apart, or 2e-4 among cycles.

    >>> from jaxchain import load
    >>> branch = follow(load("hastings-powell"), {"b1": (2, 3.2)})
    >>> [(point.kind, round(point.params["b1"], 9)) for point in branch.points()]
    [('hopf', 2.113786521)]
    """
    if isinstance(start, Model):
        check_model("follow", start)
    if isinstance(start, Model) and (
        kind == "cycle" or start.jumps or (kind is None and is_forced(start))
    ):
        from .cycle import cycle  # It loads the engines, which nothing else here needs.

        start = cycle(start)
    if isinstance(start, Model):
        equations, box = equations_in("follow", start, bounds)
        point = nearest_point(source := Source(equations))
        region = _region(point, box, negative)
    elif isinstance(start, Point):
        source, region, point = region_of("follow", record_of(start), bounds, negative)
    else:
        hint = " Take one of them, as in points[0]." if isinstance(start, list) and start else ""
        hint = " Take one of branch.points()." if isinstance(start, Branch) else hint
        raise InputError(
            f"follow starts from a point or a Model, not a {type(start).__name__}.{hint}"
        )
    count = len(region.box.names)
    if is_shot(point):
        as_cycle = dataclasses.replace(point, kind=cycle_kind(point.kind))
        _check_count(as_cycle, count, kind and cycle_kind(kind))
        if kind is None and (count == 1 or KINDS[point.kind].curve):
            kind = point.kind if count == 2 else "cycle"
        chosen = _chosen(orbital.curve_starts(region, point, kind), which, point, kind)
        return as_branch(chosen.kind, region.box, orbital.trace(source, chosen))
    _check_count(point, count, kind)
    is_orbit = KINDS[point.kind].family != "equilibrium"
    if kind is None and is_orbit and (count == 1 or KINDS[point.kind].curve):
        kind = point.kind if count == 2 else "cycle"
    if is_orbit or (kind is not None and KINDS[kind].family != "equilibrium"):
        chosen = _chosen(orbital.curve_starts(region, point, kind), which, point, kind)
        return as_branch(chosen.kind, region.box, orbital.trace(source, chosen))

    if count > KINDS[point.kind].codimension:
        curve_start = _along(region, point, kind)
    else:
        curve_start = _switch(region, point, kind, which)
    return as_branch(curve_start.kind, region.box, trace(source, curve_start))


def region_of(
    verb: str, start: PointRecord, bounds: Bounds, negative: bool
) -> tuple[Source, Region, PointRecord]:
    """The source for new points, the region of a user's `bounds`, and the start within it."""
    equations, box = equations_in(
        verb, _model_of(start), bounds, start.source.free, takes_forcing=start.orbit is not None
    )
    start = start.moved_to(source := Source(equations))
    return source, _region(start, box, negative), start


def _region(start: PointRecord, box: Box, negative: bool) -> Region:
    box.check_holds(start.params)
    equations, negative = start.source.equations, bool(negative or (start.state < 0).any())
    return Region(equations, equations.varying(box.names), box, negative)


def _model_of(point: PointRecord) -> Model:
    """The point's model, from an initial state that has the point's totals.

    A file has one initial state, but its points may have come from several.
    """
    equations = point.source.equations
    if not (conserved := equations.conserved).count:
        return equations.model
    weights, start = conserved.matrix(point.params), equations.start(point.params)
    excess = weights @ (point.state - start)
    if (abs(excess) <= _ON_THE_TOTALS * abs(weights) @ (abs(start) + abs(point.state)))[
        : conserved.closed
    ].all():
        return equations.model
    return equations.model.replace(**equations.layout.named_state(point.state))


def as_branch(kind: str, box: Box, traced: Trace) -> Branch:
    """The public result, with a warning if the curve is incomplete."""
    if traced.caveats:
        warn(f"This {KINDS[kind].curve} is incomplete: {'; '.join(traced.caveats[:3])}.")
    if traced.doubts:
        warn(f"On this {KINDS[kind].curve}, {'; '.join(traced.doubts)}.")
    return Branch(BranchRecord(kind, box, traced.points, traced.ends))


def _check_count(start: PointRecord, count: int, kind: str | None) -> None:
    """Raises unless `count` free parameters define a curve of `kind` from this point."""
    codimension, curve = KINDS[start.kind].codimension, KINDS[start.kind].curve
    if kind is not None:
        choices = [name for name, of in KINDS.items() if of.curve]
        if kind not in choices:
            raise unknown("kind of curve", kind, choices)
        if count != KINDS[kind].codimension + 1:
            raise InputError(
                f"A {KINDS[kind].curve} has {_free(KINDS[kind].codimension + 1)}, not {count}."
            )
        families = KINDS[kind].family, KINDS[start.kind].family
        is_of_equilibria = families[0] == "equilibrium"
        if is_of_equilibria and (
            families[1] != families[0] or (kind != start.kind and count > codimension)
        ):
            raise InputError(
                f"No {KINDS[kind].curve} starts at a point of kind {start.kind}. "
                f"Start from a {kind} point."
            )
        return
    allowed = {codimension + 1: f"to follow its {curve}"} if curve else {}
    if codimension == 2 or start.kind == "branch-point":
        allowed[codimension] = "to switch to another curve that meets there"
    if codimension and KINDS[start.kind].family == "cycle":
        allowed[1] = "for a branch of cycles"
    if count not in allowed:
        ways = ", or ".join(f"{_free(number)} {purpose}" for number, purpose in allowed.items())
        hint = " For its cycles, give kind='cycle'." * ((start.kind, count) == ("hopf", 1))
        raise InputError(
            f"A point of kind {start.kind} needs {ways}. The bounds name {count}.{hint}"
        )


def _free(count: int) -> str:
    return f"{count} free parameter{'s' * (count > 1)}"


def _along(region: Region, start: PointRecord, kind: str | None) -> EquilibriumCurveStart:
    """The start of the curve of points like this one, or an error that says why there is none."""
    names = " and ".join(region.box.names)
    if start.kind == "equilibrium" and start.arrival is None and not is_isolated(start):
        _refuse_a_continuum(region, start)
    curve_start = start_along(region, start)
    if curve_start is None:
        if start.type == "not-smooth":
            raise InputError("The field has no derivative at this point. Start from another.")
        if start.kind == "branch-point" and _always_singular(region, start):
            raise InputError(
                "An eigenvalue stays at zero all round this point, as where a rare species grows "
                "like its square, so no curve is defined by it. Follow a branch over one parameter "
                "at each value of the other."
            )
        raise InputError(
            f"No {KINDS[start.kind].curve} over {names} leads from this point into the bounds. "
            "Check that these parameters act on it, and that the bounds leave it room."
        )
    if curve_start.kind != start.kind:
        warn(
            f"The branch point does not persist as {names} change. "
            "The fold curve through it is followed."
        )
    return curve_start


def _refuse_a_continuum(region: Region, start: PointRecord) -> None:
    """Raises, unless the start is also on a branch that leaves its continuum of equilibria."""
    [name], equations = region.box.names, region.equations
    if (found := start_along(region, start)) is not None:
        state, params = found.curve.state_and_params(found.first.u)
        if is_isolated(ordinary_points(start.source, state[None], params[None])[0]):
            return
    if Equations("follow", equations.model).conserved.count > equations.conserved.count:
        raise InputError(
            f"The model conserves a total at {region.box.where(start.params)}, but not as {name} "
            f"changes, so no branch starts here. Start from another value of {name}."
        )
    raise InputError(
        f"The equilibrium is {NOT_ISOLATED}. So no one branch over {name} leads from it. Replace "
        "the component that moves along the line with a parameter."
    )


def _always_singular(region: Region, start: PointRecord) -> bool:
    """Whether a row of the Jacobian is still zero at other values of the free parameters."""
    other_params = perturbed_params(region, start.params)
    _, [jacobian] = linearise(region.field, start.state[None], other_params[None])
    return not jacobian.any(axis=1).all()


def _switch(
    region: Region, start: PointRecord, kind: str | None, which: int
) -> EquilibriumCurveStart:
    """The start of another curve of equilibria through the point (branch switching)."""
    if kind == "equilibrium" and start.kind != "branch-point":
        found = start_along(region, dataclasses.replace(start, kind="equilibrium", frequencies=()))
        others, arrived_on = list[EquilibriumCurveStart](), found
    else:
        others, arrived_on = starts_through(region, start)
    choices = [
        d
        for d in (*others, arrived_on)
        if d and (d.kind == kind or (kind is None and d is not arrived_on))
    ]
    if not choices:
        there = [f"kind={d.kind!r}" for d in (*others, arrived_on) if d]
        remedy = f" There is one with {' or '.join(dict.fromkeys(there))}." if there else ""
        if region.equations.model.positive and not region.negative:
            remedy += " One with negative populations needs negative=True."
        what = KINDS[kind].curve if kind else "other curve"
        raise InputError(f"No {what} leads from this {start.kind} point into the bounds.{remedy}")
    return _numbered(choices, which)


def _chosen(
    starts: Iterable[orbital.CurveStart], which: int, start: PointRecord, kind: str | None
) -> orbital.CurveStart:
    """The chosen curve of orbits, or an error that says why there is none."""
    needed = which + 1 if isinstance(which, int) and which >= 0 else None
    if choices := [*itertools.islice(starts, needed)]:
        return _numbered(choices, which)
    if kind is None or (start.orbit and KINDS[start.kind].codimension == 2 and kind != "cycle"):
        raise InputError(
            f"No {KINDS[kind].curve if kind else 'other curve'} was found to lead from this "
            f"{start.kind} point into the bounds. Its coefficients may allow none."
        )
    if kind == start.kind and cycle_kind(kind) == "cycle-branch-point":
        raise InputError(
            "Only the invasion of a cycle by a rare species can be followed in two parameters, "
            "and it must depend on them. Follow a branch at each value of the other parameter."
        )
    singular = KINDS[kind].family == "connection"
    raise InputError(
        f"No {KINDS[kind].curve} leads from this {start.kind} point into the bounds. Check that "
        "these parameters act on it, and that the bounds leave it room."
        + " A connection must join two saddles at which the field is smooth."
        * singular
    )


def _numbered(choices: Sequence[_Choice], which: int) -> _Choice:
    if not isinstance(which, int) or not 0 <= which < len(choices):
        listed = ", ".join(f"{number} ({d.kind})" for number, d in enumerate(choices))
        raise InputError(f"which is {which!r}, and the curves to choose from are: {listed}.")
    return choices[which]
