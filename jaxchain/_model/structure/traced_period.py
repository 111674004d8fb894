"""The period of a forcing, or an angle's full turn, as a function that JAX can differentiate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.ir.graph import dependencies
from jaxchain._model.field import Field
from jaxchain._model.model import Model, field_of
from jaxchain._model.packing import regrouped
from jaxchain._util.errors import InputError

from .expansion import expansion_of
from .periodicity import frequencies_in, phases_of


@dataclass(frozen=True)
class TracedPeriod:
    """A function of the parameters with the indices `used`.

    A period that was found keeps its ratio to that of one periodic function in the field.
    """

    factor: float
    used: tuple[int, ...] = ()
    field: Field | None = None
    component: int | None = None
    phase: int = 0
    declared: Callable[..., Any] | None = None

    @classmethod
    def of(cls, model: Model, component: int | None, usual: float) -> "TracedPeriod":
        """That in a component, or with None in time, which is `usual` at the model's defaults."""
        field = field_of(model)
        if component is None and callable(model.period):
            return cls(
                1.0, tuple(range(field.layout.parameter_count)), field, declared=model.period
            )
        phases = [] if component is None and model.period else phases_of(field, component)
        if not phases:
            return cls(usual)
        frequencies = np.array(
            frequencies_in(field, phases, field.layout.flat_params(model.params))
        )
        number, expansion = int(abs(frequencies).argmax()), expansion_of(field)
        terms = [term for part in phases[number] if isinstance(part, dict) for term in part]
        read = dependencies([expansion.atoms[atom] for term in terms for atom, _ in term])
        places = expansion.graph.params
        if not (used := tuple(sorted(places[node] for node in read if node in places))):
            return cls(usual)
        return cls(usual * abs(float(frequencies[number])), used, field, component, number)

    def __call__(self, values: jax.Array) -> Any:
        if self.field is None:
            return self.factor
        if self.declared is not None:
            return self._declared(self.field, self.declared, values)
        params = jnp.zeros(self.field.layout.parameter_count).at[np.array(self.used)].set(values)
        phase = phases_of(self.field, self.component)[self.phase]
        return self.factor / abs(frequencies_in(self.field, [phase], params)[0])

    @staticmethod
    def _declared(field: Field, period: Callable[..., Any], values: jax.Array) -> Any:
        shapes = dict(field.layout.param_shapes)
        params = dict(zip(shapes, regrouped([values], [*shapes.values()]), strict=True))
        try:
            return period(params)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            raise InputError(
                "JAX cannot trace the model's period(p). Write it with jax.numpy, as the field is."
            ) from None
