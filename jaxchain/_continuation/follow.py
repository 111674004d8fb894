"""The verb that follows everything."""

import dataclasses

from .._equilibria.equations import Equations
from .._errors import InputError, unknown, warn
from .._model.derivatives import linearise
from .._model.model import Model
from .box import Bounds, box_of
from .branch import Branch
from .departures import Departure, along, moved_within, through
from .find import equilibrium
from .kinds import KINDS
from .locus import Region
from .point import Point
from .source import Source
from .tracing import trace


def follow(
    start: Point | Model,
    bounds: Bounds,
    *,
    kind: str | None = None,
    which: int = 0,
    negative: bool = False,
) -> Branch:
    """Follow a point both ways, within the `bounds` of the parameters that are set free.

    | start | free parameters | result |
    |---|---|---|
    | an equilibrium, or a model for its own | 1 | the branch, with folds, branch and Hopf points |
    | a branch point | 1 | the branch that crosses there |
    | a fold, a branch point, a Hopf point | 2 | their curve, with its codimension-2 points |
    | a codimension-2 point | 2 | another curve that meets there |
    | a double-Hopf, zero-Hopf or Bogdanov-Takens point | 3 | their line |

    Where several curves meet, `kind` ("equilibrium", "fold", "branch-point" or "hopf") narrows
    the choice, and `which` picks from those that remain. Populations are followed only as far as
    zero, unless `negative=True`. Steps are chosen so that points are located to 1e-9 of the
    ranges, and two that are more than 1e-5 apart are both found.

    >>> from jaxchain import load
    >>> branch = follow(load("hastings-powell"), {"b1": (2, 3.2)})
    >>> [(point.kind, round(point.params["b1"], 9)) for point in branch.points()]
    [('hopf', 2.113786521)]
    """
    if isinstance(start, Model):
        start = equilibrium(start)
    if not isinstance(start, Point):
        hint = " Take one of them, as in points[0]." if isinstance(start, list) and start else ""
        hint = " Take one of branch.points()." if isinstance(start, Branch) else hint
        raise InputError(
            f"follow starts from a point or a Model, not a {type(start).__name__}.{hint}"
        )
    equations = Equations("follow", start._source.equations.model)
    box = box_of(equations.model, bounds)
    _check_count(start, len(box.names), kind)
    box.check_holds(start._params)
    negative = bool(negative or (start.state < 0).any())
    region = Region(equations, equations.varying(box.names), box, negative)

    if len(box.names) > KINDS[start.kind].codimension:
        departure = _along(region, start, kind)
    else:
        departure = _switch(region, start, kind, which)
    points, ends, doubts = trace(Source(equations), departure)
    if doubts:
        warn(f"This {KINDS[departure.kind].curve} is incomplete: {'; '.join(doubts[:3])}.")
    return Branch(departure.kind, box, points, ends)


def _check_count(start: Point, count: int, kind: str | None) -> None:
    codimension, curve = KINDS[start.kind].codimension, KINDS[start.kind].curve
    if kind is not None:
        choices = [name for name, of in KINDS.items() if of.curve]
        if kind not in choices:
            raise unknown("kind of curve", kind, choices)
        if count != KINDS[kind].codimension + 1:
            raise InputError(
                f"A {KINDS[kind].curve} has {_free(KINDS[kind].codimension + 1)}, not {count}."
            )
        if kind != start.kind and count > codimension:
            raise InputError(
                f"No {KINDS[kind].curve} starts at a point of kind {start.kind}. "
                f"Start from a {kind} point."
            )
        return
    allowed = {codimension + 1: f"to follow its {curve}"} if curve else {}
    if codimension == 2 or start.kind == "branch-point":
        allowed[codimension] = "to switch to another curve that meets there"
    if count not in allowed:
        ways = ", or ".join(f"{_free(number)} {purpose}" for number, purpose in allowed.items())
        raise InputError(f"A point of kind {start.kind} needs {ways}. The bounds name {count}.")


def _free(count: int) -> str:
    return f"{count} free parameter{'s' * (count > 1)}"


def _along(region: Region, start: Point, kind: str | None) -> Departure:
    names = " and ".join(region.box.names)
    departure = along(region, start)
    if departure is None:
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
            "Check that these parameters act on it, and that the bounds leave it room. If the "
            "model conserves a total, its equilibria are not isolated: eliminate one component."
        )
    if departure.kind != start.kind:
        warn(
            f"The branch point does not persist as {names} change. "
            "The fold curve through it is followed."
        )
    return departure


def _always_singular(region: Region, start: Point) -> bool:
    elsewhere = moved_within(region, start._params)
    _, [jacobian] = linearise(region.field, start.state[None], elsewhere[None])
    return not jacobian.any(axis=1).all()


def _switch(region: Region, start: Point, kind: str | None, which: int) -> Departure:
    if kind == "equilibrium" and start.kind != "branch-point":
        found = along(region, dataclasses.replace(start, kind="equilibrium", frequencies=()))
        others, came_by = list[Departure](), found
    else:
        others, came_by = through(region, start)
    choices = [
        d
        for d in (*others, came_by)
        if d and (d.kind == kind or (kind is None and d is not came_by))
    ]
    if not choices:
        there = [f"kind={d.kind!r}" for d in (*others, came_by) if d]
        remedy = f" There is one with {' or '.join(dict.fromkeys(there))}." if there else ""
        if region.equations.model.positive and not region.negative:
            remedy += " One with negative populations needs negative=True."
        what = KINDS[kind].curve if kind else "other curve"
        raise InputError(f"No {what} leads from this {start.kind} point into the bounds.{remedy}")
    if not isinstance(which, int) or not 0 <= which < len(choices):
        listed = ", ".join(f"{number} ({d.kind})" for number, d in enumerate(choices))
        raise InputError(f"which is {which!r}, and the curves to choose from are: {listed}.")
    return choices[which]
