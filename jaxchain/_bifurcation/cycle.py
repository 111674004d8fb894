"""The verb that finds one cycle."""

from typing import Any, Unpack

from jaxchain._integrate.settings import Options, settings_of
from jaxchain._model.equations import Equations
from jaxchain._model.model import Model
from jaxchain._model.structure.discontinuities import Discontinuities
from jaxchain._util.checks import positive_number
from jaxchain._util.errors import InputError

from .cycles.find import beside_hopf, find_cycle
from .results.point import Point, record_of
from .results.source import Source
from .shooting.scope import needs_shooting


def cycle(
    start: Model | Point,
    guess: Any = None,
    *,
    period: float | None = None,
    **options: Unpack[Options],
) -> Point:
    """A cycle, stable or not, with its least `period`, its `orbit` and its `multipliers`.

    | `start` | the cycle |
    |---|---|
    | a model | the one that it settles on; an error says what it settles on if that is no cycle |
    | a Hopf point | a small one just beside it, ready for `follow` |
    | a model, with a `guess` or a `period` | the one that Newton's method finds from there |

    A guess is a state near the cycle (the model's own by default), an array of states at even
    times along one turn, a result of `simulate` over one turn, or a cycle at other parameters.
    The keywords of `simulate` apply to the runs that lead up to the cycle, not to its accuracy.

    A periodically forced model's cycle lasts `n_periods` of the forcing. Its `state` is that at
    t = 0, as a guess must be. An angle may go round, as many times as `winding` says.

    A map's cycle is a periodic orbit, whose guess may be its points. With a `period` alone, the
    guesses are the closest returns of the model's own run. A cycle with jumps that is not forced
    has its `state` just after one.

    >>> from jaxchain import load
    >>> found = cycle(load("hastings-powell").replace(b1=2.2))
    >>> round(found.period, 6), [f"{m.real:.5g}" for m in found.multipliers]
    (57.792303, ['1', '-0.066971', '-6.7034e-10'])
    """
    settings_of(options, 1e-9)
    if isinstance(start, Point):
        if start.kind != "hopf" or guess is not None or period is not None:
            raise InputError(
                "cycle starts from a Hopf point alone, or from a model, and this point is a "
                f"{start.kind}{' with a guess' * (start.kind == 'hopf')}. Give point.model, or "
                "take one of branch.points('hopf')."
            )
        return Point(beside_hopf(record_of(start)))
    if isinstance(start, list) and start:
        raise InputError("cycle starts from one point, not a list. Take one, as in points[0].")
    source = Source(Equations("cycle", start, takes_forcing=True))
    period = None if period is None else positive_number("period", period)
    if needs_shooting(start) or Discontinuities((source.equations.trace,)):
        from .shooting import find  # It brings in the integrator, which a guess may not need.

        if needs_shooting(start) or find.crosses_switches(source.equations, guess):
            return Point(find.find_cycle(source, guess, period, options))
    return Point(find_cycle(source, guess, period, options))
