"""The verbs that find equilibria."""

import numpy as np

from jaxchain._bifurcation.results.point import Point, Points
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._model.derivatives import LARGE_TILE, SMALL_TILE
from jaxchain._model.equations import Equations
from jaxchain._model.model import Model
from jaxchain._model.values import assignments
from jaxchain._util.checks import counting_number
from jaxchain._util.errors import InputError, warn

from .continua import NOT_ISOLATED, on_a_continuum
from .nearest import NearestSearch
from .points import points_at
from .residuals import RootEquations
from .search import search


def equilibrium(model: Model) -> Point:
    """The equilibrium nearest the model's state, of those that many starts around it lead to.

    Each component is measured against the range of its motion. Populations (`positive=True`) are
    compared by their ratios, as log(x + 5% of the start), so an absent species is far from a
    common one. The equilibrium has the conserved totals of the model's state.

    >>> from jaxchain import load
    >>> equilibrium(load("hastings-powell").replace(b1=2)).state.round(9).tolist()
    [0.75, 0.125, 13.75]
    """
    point = nearest_point(Source(Equations("equilibrium", model)))
    if not is_isolated(point):
        warn(f"This equilibrium is {NOT_ISOLATED}. To see where the model ends, use simulate.")
    return Point(point)


def nearest_point(source: Source) -> PointRecord:
    """The equilibrium nearest the model's state, or an error if none is found."""
    model, found = source.equations.model, nearest(source, source.equations.params[None], 64)
    if not found:
        raise InputError(
            f"Newton's method found no equilibrium of {model.name} from {assignments(model.state)} "
            "or from starts around it. Give a nearer state with model.replace(...), or --set at "
            "the command line; there may be none at these parameters."
        )
    return found[0]


def is_isolated(point: PointRecord) -> bool:
    """Whether no line or surface of equilibria with the same parameters and totals holds it."""
    if point.type != "non-hyperbolic":
        return True
    equations, params = point.source.equations, point.params[None]
    system = RootEquations(equations.field, params, equations.constraints(params), SMALL_TILE)
    return not on_a_continuum(system, point.state[None], equations.frame_at(point.state))[0]


def equilibria(model: Model, *, negative: bool = False, starts: int = 1024) -> Points:
    """Every equilibrium that Newton's method finds from many starts, fewest species first.

    Each face on which some components stay at zero is searched too. A model of populations gives
    no state with a negative component unless `negative=True`. Rounds of `starts` starts, spread
    over eight decades around the model's state, go on until one finds nothing new. No search
    can prove that it has them all. They have the conserved totals of the model's state, and each
    angle is within about half a turn of that state's.

    >>> from jaxchain import load
    >>> [point.type for point in equilibria(load("hastings-powell"))]
    ['saddle', 'saddle', 'focus', 'saddle-focus']
    """
    source = Source(equations := Equations("equilibria", model))
    n_starts = counting_number("starts", starts)
    found = search(equations, equations.params, negative=bool(negative), n_starts=n_starts)
    if not found.isolated.all():
        numbers = ", ".join(map(str, np.flatnonzero(~found.isolated)))
        warn(f"Equilibrium {numbers} is {NOT_ISOLATED}. Only that one point of it is given.")
    if not found.saturated:
        warn("New equilibria were still turning up when the search ended. Raise starts for more.")
    if not equations.tries_every_face and (found.states == 0).any():
        warn("There are too many faces to try them all, so some equilibria on them may be missing.")
    params = np.tile(equations.params, (len(found.states), 1))
    return Points(map(Point, ordinary_points(source, found.states, params)))


def nearest(source: Source, params: np.ndarray, n_starts: int) -> list[PointRecord]:
    """The equilibrium nearest the model's state, for each row of `params` that has one."""
    equations = source.equations
    tile = SMALL_TILE if len(params) * n_starts <= 256 and equations.state.size <= 4 else LARGE_TILE
    starts, constraints = equations.start(params), equations.constraints(params)
    searcher = NearestSearch(equations, starts, params, constraints, tile)
    states = searcher.search(equations.faces(params[0], tile), n_starts)
    if np.isnan(states).any():
        states = searcher.also_from(equations.scales.last)
    found = np.isfinite(states[:, 0])
    return ordinary_points(source, states[found], params[found])


def ordinary_points(source: Source, states: np.ndarray, params: np.ndarray) -> list[PointRecord]:
    """Records of the kind "equilibrium", one for each row."""
    if not (count := len(states)):
        return []
    return points_at(source, ["equilibrium"] * count, states, params, [()] * count, [None] * count)
