"""The model behind a point. A file holds no code, so a reopened point may have to be given it."""

import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

from jaxchain._model.clocks import without_clocks
from jaxchain._model.equations import Equations
from jaxchain._model.identity import matches_probe, probe_of
from jaxchain._model.layout import Layout
from jaxchain._model.model import Model, check_model, field_of
from jaxchain._results.record import ResultRecord, record
from jaxchain._util.errors import InputError

_PROBE = "model_check"
_FREE = "model_free"  # The names that have been set free, as JSON. Older files lack it.
_recorded: dict[str, Model] = {}  # So that the process that wrote a result need not name its model.


class Source:
    """The model that points were computed for: its name, its layout and, if known, its equations.

    `stored` holds the attributes of the file that the points were read from. `free` and the freed
    initial values in the `layout` are those of `Equations`, and `state` is the model's own.
    """

    def __init__(self, equations: Equations | None, stored: Mapping[str, Any] | None = None):
        self._equations, self._stored = equations, stored
        if stored is None:
            self.name, self.layout = self.equations.model.name, self.equations.layout
            self.free, self.state = self.equations.free, self.equations.model.state
        else:
            recorded = ResultRecord(stored)
            self.name, self.free, self.state = recorded.model_name, _free_in(stored), recorded.state
            freed = [name for name in self.free if name in self.state]
            self.layout = recorded.layout.with_parameters(freed)

    @property
    def equations(self) -> Equations:
        if self._equations is None:
            raise InputError(
                f"This needs the model {self.name}, whose code is not stored with a result. "
                "Pass it when opening: jaxchain.open(path, model=model), or --model mine.py."
            )
        return self._equations

    @functools.cached_property
    def attrs(self) -> dict[str, Any]:
        """The attributes of a stored result, with the probe by which the model is recognised."""
        if self._stored is not None:
            return dict(self._stored)
        model, probe = self.equations.model, probe_of(self.equations)
        _recorded[probe] = model
        return {**record("follow", model), _PROBE: probe, _FREE: json.dumps(self.free)}

    def freeing(self, names: Sequence[str]) -> "Source":
        """The same model with these names free as well."""
        free = tuple(dict.fromkeys([*self.free, *names]))
        if free == self.free:
            return self
        equations = self._equations and _equations_of(self._equations.model, free)
        return Source(equations, self._stored and {**self._stored, _FREE: json.dumps(free)})

    def is_like(self, other: "Source") -> bool:
        """Whether both have one field, whatever their defaults."""
        if other._equations is None:
            return self.attrs[_PROBE] == other.attrs[_PROBE]
        return _matching_equations(other.equations.model, self.attrs) is not None


def reopened_source(
    attrs: Mapping[str, Any], model: Model | None, namesake: Model | None
) -> Source:
    """The source of stored points, with equations if a model can be found that matches them.

    `model` is the user's word for it, and must match. `namesake` is a guess, dropped if it is
    another model.
    """
    if model is not None:
        if (equations := _matching_equations(model, attrs)) is None:
            raise InputError(
                f"This result was made with another model ({attrs['model']}): the names or the "
                "field of the one given differ. Give the model as it was then."
            )
        return Source(equations, attrs)
    guesses = [guess for guess in (_recorded.get(attrs[_PROBE]), namesake) if guess is not None]
    return Source(
        next(filter(None, (_matching_equations(guess, attrs) for guess in guesses)), None), attrs
    )


def _matching_equations(model: Model, attrs: Mapping[str, Any]) -> Equations | None:
    """The model's equations with the stored defaults, or None if it is another model."""
    check_model("open", model)
    if (recorded := ResultRecord(attrs)).layout != Layout.of(model):
        return None
    model = model.replace(**recorded.state, **recorded.params)
    if not matches_probe(field_of(without_clocks(model)), attrs[_PROBE]):
        return None
    return _equations_of(model, _free_in(attrs))


def _equations_of(model: Model, free: Sequence[str]) -> Equations:
    return Equations("open", model, free, takes_forcing=True)


def _free_in(attrs: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(json.loads(attrs.get(_FREE, "[]")))
