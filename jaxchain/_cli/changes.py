"""The options that change a command's model."""

from typing import Any, NamedTuple

import jaxchain

from . import values


class ModelChanges(NamedTuple):
    """The values of --set, --no-noise and --no-jumps."""

    defaults: dict[str, Any]
    no_noise: bool
    no_jumps: bool

    @classmethod
    def popped_from(cls, arguments: dict[str, Any]) -> "ModelChanges":
        defaults = values.assignments("--set", arguments.pop("changes"), values.number_or_numbers)
        return cls(defaults, arguments.pop("no_noise"), arguments.pop("no_jumps"))

    def load(self, model: str) -> "jaxchain.Model":
        loaded = jaxchain.load(model).replace(**self.defaults)
        loaded = loaded.without_noise() if self.no_noise else loaded
        return loaded.without_jumps() if self.no_jumps else loaded
