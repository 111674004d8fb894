"""The part of parameter space in which curves are followed."""

from dataclasses import dataclass

from jaxchain._model.box import Box
from jaxchain._model.equations import Equations
from jaxchain._model.field import Field


@dataclass(frozen=True)
class Region:
    """Where curves are followed. `field` has derivatives in at least the box's parameters."""

    equations: Equations
    field: Field
    box: Box
    negative: bool  # Whether populations may go below zero.
