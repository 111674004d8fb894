"""The columns of the table of result kinds: what one row says of its kind."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

# What a picture may need, besides a dataset's variables.
MANY_TIMES = "many output times"
HAS_COMPONENTS = "a dimension of components"
MANY_COMPONENTS = "one member with many components"
UNORDERED = "members that differ in arrays, or in more names than axes can show"
HAS_ORBITS = "orbits"  # Of cycles or of connections.
HAS_CYCLES = "cycles"
HAS_WORDS = "words"  # The symbolic dynamics of a one-dimensional return map.


@dataclass(frozen=True)
class Picture:
    """A `kind=` of `plot`, and when a result is offered it.

    The result must have all the features in `needs` and not the one in `unless`. A feature is a
    variable, or one of the constants above. `names` bounds the number of varied or free names.
    """

    name: str
    needs: tuple[str, ...] = ()
    unless: str | None = None
    names: tuple[int, float] = (0, math.inf)


@dataclass(frozen=True)
class ResultKind:
    """One row of the table: how a kind of result is known, drawn, summarised and stored."""

    name: str
    verbs: tuple[str, ...]
    pictures: tuple[Picture, ...]  # The first that is offered is the default.
    summary: str
    plotter: str = "dataset"
    # The first of these that the stored dataset has gives a table's rows; if none, its largest.
    rows: tuple[str, ...] = ("state", "curve_state")
    points: str | None = None  # Which points `--point` chooses among, if it has any.

    def offered(self, features: Collection[Any], names: int) -> list[str]:
        """The pictures of a result with these features and so many names, the default first."""
        suitable = (
            picture.name
            for picture in self.pictures
            if all(feature in features for feature in picture.needs)
            and picture.unless not in features
            and picture.names[0] <= names <= picture.names[1]
        )
        return list(dict.fromkeys(suitable))


@dataclass(frozen=True)
class DatasetKind(ResultKind):
    """A result that is an xarray dataset, and is stored as it is."""

    markers: tuple[str, ...] = ()  # The variables without which it is no longer of this kind.
    includes: tuple[str, ...] = ()  # The markers of other kinds that a whole one has too.
    has_members: bool = True  # Whether it lies along an ensemble's varied names.
    has_events: bool = False  # Whether it holds the peaks or the crossings of each member.
    state_is: str = "at the end"  # When its `state` holds, for an axis label.
    # The variables that the picture "numbers" can show, and how many of them it does by default.
    numbers: tuple[str, ...] = ()
    default_numbers: int = 1

    @property
    def variables(self) -> tuple[str, ...]:
        return self.markers + self.includes


@dataclass(frozen=True, kw_only=True)
class ObjectKind(ResultKind):
    """A result that is an object or a list, and is converted to a dataset to be stored.

    Its classes are given by name, since they belong to higher layers and import JAX.
    """

    cls: str | None = None  # None for any list or tuple.
    item_cls: str | None = None  # Of every item, if it is a list.
    codec: str
    holds: str  # The value of a file's attribute `jaxchain_holds`.
    extra_attribute: str | None = None  # Tells its files from others with the same `holds`.
