"""The model: one function, with names and defaults for its state and parameters."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxchain._util.checks import positive_number
from jaxchain._util.errors import InputError

from .arguments import with_constants
from .extended_field import check_periods, traced
from .field import Field
from .jump import Jump, jumps_of
from .layout import Layout
from .model_kinds import check_kind
from .values import Values, assignments, checked_value, entries, entry_of

_MOST_COMPONENTS = 10_000  # Reading a field's structure takes memory as their square: 3 GB here.


class Model:
    """An ODE y' = field(t, y, p), with defaults for the initial state and the parameters.

    `field` is a pure JAX function. It gets the time, the state as a 1-D array in the order of
    `state`, and the parameters as a dict. It returns an array, tuple or list.

    A value of `params` or `state` may be an array. Its entries are named N[3] and A[0,2] wherever a
    name is taken. If the state has an array, `field` gets and returns a dict of the state's parts.

    A component that cannot cross zero keeps its relative accuracy however small it gets.
    `positive=True` says that of every component, whether or not the equations show it, and leaves
    out negative equilibria.

    `aux` names further functions(t, y, p), which `simulate` returns and which can be asked for
    wherever a component can. `time` is the default length of a run, and `dt_max` the default
    longest step.

    `scales`, `period` and `angles` override what `structure` finds: the range of motion of some
    components, the period of the forcing (a number, or a function of the parameters' dict), and
    the names of the components that are angles.

    `jumps` is a list of `Jump`s, which reset the state. With `discrete=True` the model is a map:
    `field` returns the next state, and times count iterates. `noise(t, y, p)` makes it Itô's
    equation dy = field dt + noise dW. It returns the shape (n,) for an independent noise in each
    component, or (n, m) for m noises that they share.

    >>> def field(t, y, p):
    ...     x, v = y
    ...     return v, p["mu"] * (1 - x**2) * v - x
    >>> Model(field, state={"x": 2.0, "v": 0.0}, params={"mu": 1.0}, name="van-der-pol")
    <Model van-der-pol: state x=2, v=0; params mu=1>
    >>> def web(t, y, p):
    ...     return {"N": y["N"] * (1 - p["A"] @ y["N"])}
    >>> Model(web, state={"N": [0.1, 0.2]}, params={"A": np.eye(2)})
    <Model web: state N=[0.1, 0.2]; params A=(2 x 2 array)>
    """

    _constants: Mapping[str, np.ndarray] = MappingProxyType({})  # See constant_arrays.py.
    jumps: tuple[Jump, ...] = ()
    noise: Callable[..., Any] | None = None
    discrete: bool = False

    def __init__(
        self,
        field: Callable[..., Any],
        state: Mapping[str, ArrayLike],
        params: Mapping[str, ArrayLike] | None = None,
        *,
        positive: bool = False,
        name: str | None = None,
        description: str = "",
        aux: Mapping[str, Callable[..., Any]] | None = None,
        time: float | None = None,
        dt_max: float | None = None,
        scales: Mapping[str, ArrayLike] | None = None,
        period: float | Callable[[Mapping[str, Any]], Any] | None = None,
        angles: Sequence[str] | None = None,
        jumps: Sequence[Jump] | None = None,
        noise: Callable[..., Any] | None = None,
        discrete: bool = False,
    ) -> None:
        if not callable(field):
            raise InputError(f"field must be a function field(t, y, p), not {field!r}.")
        self.field = field
        self.state = named_values("state", state)
        self.params = named_values("params", {} if params is None else params)
        self.positive = bool(positive)
        self.name = str(name or getattr(field, "__name__", "model"))
        self.description = str(description)
        self.aux = _named_functions({} if aux is None else aux)
        self.time = None if time is None else positive_number("time", time)
        self.dt_max = None if dt_max is None else positive_number("dt_max", dt_max)
        if not self.state:
            raise InputError("state is empty: name each component, as in state={'x': 1.0}.")
        if (count := sum(map(np.size, self.state.values()))) > _MOST_COMPONENTS:
            raise InputError(
                f"The state has {count:,} components, and a model may have {_MOST_COMPONENTS:,}. "
                "Use fewer patches or a coarser grid."
            )
        if shared := sorted(self.state.keys() & self.params.keys()):
            raise InputError(f"{shared[0]!r} is in both state and params: rename one of them.")
        _check_entries(self.state | self.params)
        self.scales = _scales(self, {} if scales is None else scales)
        self.period = _period(self, period)
        self.angles = None if angles is None else _angles(self, angles)
        self.jumps, self.noise, self.discrete = jumps_of(jumps), noise, bool(discrete)
        if not (noise is None or callable(noise)):
            raise InputError(
                "noise must be a function noise(t, y, p), such as lambda t, y, p: 0.1 * y, "
                f"not {noise!r}."
            )
        if self.jumps and self.discrete:
            raise InputError("A map takes no jumps. Write them into the map, with jnp.where.")
        if noise is not None and any(jump.when for jump in self.jumps):
            raise InputError(
                "A model with noise takes jumps with every or at, but not with when. To end each "
                "run at the threshold, use stop."
            )
        own = field_of(self)
        for part in (own.next_state or own.flow, own.noise, *(f for j in own.jumps for f in j[:2])):
            if part:
                part.check(self.state, self.params)
        check_periods(self.jumps, self.params.__getitem__)

    def replace(self, /, **defaults: ArrayLike) -> Model:
        """A copy with new defaults, for parameters and initial state alike.

        Entries go by their names, as in `model.replace(**{"A[0,2]": 0.5})`.
        """
        layout, changed = Layout.of(self), copy.copy(self)
        flat = np.append(layout.flat_state(self.state), layout.flat_params(self.params))
        given = [(layout.places(name), name, value) for name, value in defaults.items()]
        for places, name, value in sorted(given, key=lambda each: -each[0].ndim):
            flat[places] = checked_value(name, value, places.shape)
        changed.state = _read_only(layout.state_values(flat[: layout.dimension]))
        changed.params = _read_only(layout.param_values(flat[layout.dimension :]))
        check_periods(self.jumps, changed.params.__getitem__)
        return changed

    def without_noise(self) -> Model:
        """A copy that has the field and any jumps, but no noise."""
        changed = copy.copy(self)
        changed.noise = None
        return changed

    def without_jumps(self) -> Model:
        """A copy that has the field and any noise, but no jumps."""
        changed = copy.copy(self)
        changed.jumps = ()
        return changed

    def __repr__(self) -> str:
        params = f"; params {assignments(self.params)}" if self.params else ""
        kinds = {"a map": self.discrete, "with jumps": self.jumps, "with noise": self.noise}
        kind = "".join(f", {name}" for name, holds in kinds.items() if holds)
        return f"<Model {self.name}{kind}: state {assignments(self.state)}{params}>"


def check_model(verb: str, model: object) -> None:
    """Refuses what is no model, or is one of a kind that the verb does not take."""
    if not isinstance(model, Model):
        raise InputError(
            f"{verb} needs a Model, not {model!r}. Make one with jaxchain.Model(field, "
            "state=..., params=...) or jaxchain.load(name)."
        )
    check_kind(verb, model)


def field_of(model: Model, dtype: DTypeLike = np.float64) -> Field:
    """The model's field, traced anew: a global that it reads may have changed."""
    return traced(model, dtype)


def check_start(model: Model, name: str, least: float) -> None:
    """Refuses a negative initial population. `least` is the lowest value given for it."""
    if model.positive and least < 0:
        raise InputError(
            f"{name} starts at {least:g}, but this model's state is populations "
            "(positive=True). Start at zero or above."
        )


def time_of(model: Model, name: str, given: Any) -> Any:
    """The length of a run: that given as the argument `name`, or else the model's own."""
    if given is None and model.time is None:
        raise InputError(f"{model.name} has no default time. Say how long to run, with {name}.")
    return model.time if given is None else given


def declared_period(model: Model, params: Mapping[str, Any]) -> float:
    """The value at these parameters of a `period` that is a function."""
    assert callable(model.period)
    given = model.period(with_constants(model._constants, params, np.float64))
    return positive_number("period(p)", given)


def declared_ranges(model: Model, default: float = np.nan) -> np.ndarray:
    """The `scales` that the model gives, for each component."""
    return np.array([model.scales.get(name, default) for name in Layout.of(model).components])


def named_values(argument: str, values: Any) -> Values:
    """The user's dict of names and values, checked. `argument` names it in an error."""
    if not isinstance(values, Mapping) or not all(isinstance(key, str) and key for key in values):
        raise InputError(
            f"{argument} must be a dict of names and numbers, such as {{'x': 1.0}}, not {values!r}."
        )
    for name in values:
        if "/" in name or not name.isprintable():
            raise InputError(f"A netCDF file could not hold the name {name!r}: rename it.")
    return Values({name: checked_value(f"{argument}[{name!r}]", v) for name, v in values.items()})


def _check_entries(values: Mapping[str, Any]) -> None:
    for name in values:
        array, index = entry_of(name)
        if index and np.ndim(values.get(array, 0)):
            raise InputError(f"{name!r} would also name an entry of the array {array}: rename it.")


def _read_only(values: Values) -> Values:
    """A model's arrays are shared by its copies, and by the code that is compiled for it."""
    for value in values.values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
    return values


def _named_functions(aux: Any) -> dict[str, Callable[..., Any]]:
    if not isinstance(aux, Mapping) or not all(map(callable, aux.values())):
        raise InputError(f"aux must be a dict of names and functions(t, y, p), not {aux!r}.")
    return {str(name): function for name, function in aux.items()}


def _scales(model: Model, given: Any) -> dict[str, float]:
    """By component. One number may stand for all the entries of an array."""
    whole, shapes = named_values("scales", given), dict(Layout.of(model).state_shapes)
    for name in whole.keys() & shapes.keys():
        value = whole[name] if np.ndim(whole[name]) else np.full(shapes[name], whole[name])
        whole[name] = checked_value(f"scales[{name!r}]", value, shapes[name])
    scales = entries(whole)
    for name, value in scales.items():
        Layout.of(model).component_index(name)
        positive_number(f"scales[{name!r}]", value)
    return scales


def _period(model: Model, given: Any) -> float | Callable[[Mapping[str, Any]], Any] | None:
    if not callable(given):
        return None if given is None else positive_number("period", given)
    try:
        value = given(dict(model.params))
    except (KeyError, TypeError) as error:
        raise InputError(
            "period must be a number, or a function of the parameters such as "
            f"lambda p: 1 / p['f']. This one raised {error!r}."
        ) from None
    positive_number("period(p)", value)
    return given


def _angles(model: Model, given: Any) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple):
        raise InputError(f"angles must be a list of components, such as ['theta'], not {given!r}.")
    layout = Layout.of(model)
    names = [entry for name in names for entry in layout.entries_of(name)]
    for name in names:
        layout.component_index(name)
    return tuple(dict.fromkeys(names))
