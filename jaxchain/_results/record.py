"""A result's record: the attributes that say which verb, model and settings made it.

The record is for people and for files. `ResultRecord` alone parses it, and numerical routines get
typed values from there. Reading one does not import JAX.
"""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxchain import __version__
from jaxchain._model.layout import Bounds, Layout
from jaxchain._model.values import Values
from jaxchain._util.format import FORMAT_ATTRIBUTE, FORMAT_VERSION

if TYPE_CHECKING:
    from jaxchain._model.model import Model


CAVEATS, SMALL_REGIONS = "caveats", "small_regions"  # Attributes of an atlas.
_SERIES_PREFIX = "series."
_STAMP = {FORMAT_ATTRIBUTE: FORMAT_VERSION, "jaxchain_version": __version__}


def record(verb: str, model: "Model") -> dict[str, Any]:
    """The attributes that every result of a model has. Each verb adds its own settings."""
    return {
        "verb": verb,
        "model": model.name,
        "model_description": model.description,
        "model_state": _as_json(model.state),
        "model_params": _as_json(model.params),
        "model_positive": int(model.positive),
        **_overrides(model),
        **{f"model_{kind}": 1 for kind in ("discrete", "jumps", "noise") if getattr(model, kind)},
        **_STAMP,
        **_versions(),
    }


def _as_json(values: Mapping[str, Any]) -> str:
    return json.dumps(values, default=np.ndarray.tolist)


def _from_json(text: str) -> Values:
    found = json.loads(text).items()
    return Values({name: np.array(v, float) if isinstance(v, list) else v for name, v in found})


def _overrides(model: "Model") -> dict[str, Any]:
    """The structure that the model declares, if any. A period is that at its defaults."""
    period = float(model.period(dict(model.params))) if callable(model.period) else model.period
    given = {"scales": model.scales or None, "period": period, "angles": model.angles}
    return {f"model_{name}": json.dumps(v) for name, v in given.items() if v is not None}


def series_record(function: str, source: "ResultRecord", of: str) -> dict[str, Any]:
    """The attributes of a result of `series`, which keep those of its source."""
    return {**source.attrs, **_STAMP, "verb": _SERIES_PREFIX + function, "of": of}


@functools.cache
def _versions() -> dict[str, str]:
    import importlib.metadata  # Slow to import, and not needed to read a record.

    packages = ("jax", "diffrax", "llvmlite")
    return {f"{name}_version": importlib.metadata.version(name) for name in packages}


class SolverTolerances(NamedTuple):
    """The error control under which a result's states were integrated."""

    rtol: float
    atol: float | None  # None if the solver chose it from the state's size.
    positive: bool  # Whether the model's components are populations, whose error is relative.


@dataclass(frozen=True)
class ResultRecord:
    """A typed view of a result's attributes, each parsed when it is asked for.

    xarray drops attributes in many operations, and measured data never had them. A property whose
    type allows None gives that for a missing attribute, and the others raise KeyError.
    """

    attrs: Mapping[Any, Any]

    @property
    def verb(self) -> str | None:
        return self._optional("verb", str)

    @property
    def is_from_series(self) -> bool:
        """Whether a function of `jaxchain.series` made the result."""
        return (self.verb or "").startswith(_SERIES_PREFIX)

    # The model.

    @property
    def has_model(self) -> bool:
        return "model" in self.attrs

    @property
    def model_name(self) -> str:
        return str(self.attrs["model"])

    @property
    def is_of_a_map(self) -> bool:
        return "model_discrete" in self.attrs

    @property
    def seed(self) -> int | None:
        return self._optional("seed", int)

    @property
    def has_params(self) -> bool:
        return "model_params" in self.attrs

    @property
    def params(self) -> Values:
        """The model's defaults. Those that were varied are also coordinates of the result."""
        return _from_json(self.attrs["model_params"])

    @property
    def state(self) -> Values:
        """The model's default initial state."""
        return _from_json(self.attrs["model_state"])

    @property
    def layout(self) -> Layout:
        return Layout.of(self)

    # The integration.

    @property
    def engine(self) -> str | None:
        return self._optional("engine", str)

    @property
    def solver(self) -> str | None:
        return self._optional("solver", str)

    @property
    def tolerances(self) -> SolverTolerances | None:
        """None if no solver made the values."""
        if "rtol" not in self.attrs:
            return None
        atol = self.attrs.get("atol", "auto")
        return SolverTolerances(
            float(self.attrs["rtol"]),
            None if atol == "auto" else float(atol),
            bool(self.attrs.get("model_positive")),
        )

    @property
    def end_time(self) -> float | None:
        """The last output time of `simulate`; None if a verb chose its own time."""
        return None if self.attrs.get("time") == "auto" else self._optional("time", float)

    # Events and series.

    @property
    def of(self) -> str:
        """The quantity whose peaks, crossings or statistics the result holds."""
        return self.attrs["of"]

    def of_or(self, default: str) -> str:
        return self.attrs.get("of", default)

    @property
    def level(self) -> float | None:
        """The value of the quantity on a section."""
        return self._optional("level", float)

    @property
    def minima(self) -> bool | None:
        """Whether peaks are minima or maxima; None for other events."""
        return self._optional("minima", bool)

    @property
    def carry(self) -> str | None:
        """The parameter along which the state was carried, or "none"."""
        return self._optional("carry", str)

    @property
    def lag(self) -> int:
        """The number of events between the two values of a return map."""
        return int(self.attrs["lag"])

    @property
    def frequency_unit(self) -> str:
        """What a spectrum's frequencies are turns per: "event" or "unit of time"."""
        return self.attrs["per"]

    # The atlas.

    @property
    def caveats(self) -> list[str]:
        """What its curves may lack."""
        return json.loads(self.attrs.get(CAVEATS, "[]"))

    @property
    def small_regions(self) -> int:
        """How many patches of cycles were too small to be given curves."""
        return int(self.attrs.get(SMALL_REGIONS, 0))

    # Descents.

    @property
    def bounds(self) -> Bounds:
        return {name: (low, high) for name, (low, high) in json.loads(self.attrs["bounds"]).items()}

    @property
    def kind_sought(self) -> str:
        """The kind of point that `locate` was asked for."""
        return self.attrs["kind"]

    @property
    def kinds_found_instead(self) -> str:
        """The other kinds of point that its descents reached, with commas between."""
        return self.attrs["instead"]

    def _optional(self, name: str, convert: type) -> Any:
        return convert(self.attrs[name]) if name in self.attrs else None
