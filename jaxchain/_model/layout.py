"""The names of a model's components and parameters, and their positions in flat vectors."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from jaxchain._util.errors import unknown

Bounds = Mapping[str, tuple[float, float]]
"""The least and the greatest value of each free name."""


class _Named(Protocol):
    @property
    def state(self) -> Mapping[str, Any]: ...
    @property
    def params(self) -> Mapping[str, Any]: ...


@dataclass(frozen=True)
class Layout:
    """The order of a model's values in the state vector and in the parameter vector.

    Users name their values, and the numerics work on flat vectors. This class alone converts
    between the two. Where one vector holds both, the state comes first.
    """

    components: tuple[str, ...]
    parameters: tuple[str, ...]

    @classmethod
    def of(cls, model: _Named) -> "Layout":
        return cls(tuple(model.state), tuple(model.params))

    @property
    def dimension(self) -> int:
        """The length of the state vector."""
        return len(self.components)

    @property
    def names(self) -> tuple[str, ...]:
        """The components, and then the parameters."""
        return self.components + self.parameters

    def label(self, parameter: str) -> str:
        """A parameter's name for a reader: x(0) if it is the initial value of the component x."""
        return f"{parameter}(0)" if parameter in self.components else parameter

    def check_name(self, name: object) -> None:
        if name not in self.names:
            raise unknown("parameter or state component", name, self.parameters + self.components)

    def component_index(self, name: str) -> int:
        return _index("component", name, self.components)

    def parameter_index(self, name: str) -> int:
        return _index("parameter", name, self.parameters)

    def index(self, name: str) -> int:
        """The position of a component or a parameter among `names`."""
        self.check_name(name)
        return self.names.index(name)

    def flat_state(self, state: Mapping[str, Any]) -> np.ndarray:
        """The state vector, in float64, from values by name."""
        return np.array([state[name] for name in self.components], np.float64)

    def flat_params(self, params: Mapping[str, Any]) -> np.ndarray:
        """The parameter vector, in float64, from values by name."""
        return np.array([params[name] for name in self.parameters], np.float64)

    def named_state(self, state: Iterable[Any]) -> dict[str, Any]:
        """The inverse of `flat_state`. The entries may be traced."""
        return dict(zip(self.components, state, strict=True))

    def named_params(self, params: Iterable[Any]) -> dict[str, Any]:
        """The inverse of `flat_params`. The entries may be traced."""
        return dict(zip(self.parameters, params, strict=True))


def _index(what: str, name: str, names: tuple[str, ...]) -> int:
    if name not in names:
        raise unknown(what, name, names)
    return names.index(name)
