"""The keywords that all ensemble verbs share: their checks and their defaults."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
from numpy.typing import DTypeLike

from jaxchain._model.model import Model
from jaxchain._model.quantity import Named
from jaxchain._util.checks import counting_number, positive_number
from jaxchain._util.errors import InputError, unknown

from .steppers import solver_of

if TYPE_CHECKING:
    import diffrax

_ENGINES = ("auto", "fused", "diffrax")


class Options(TypedDict, total=False):
    """`None` stands for the default. docs/ensembles.md describes each."""

    rtol: float | None
    atol: float | None
    solver: "str | diffrax.AbstractSolver | None"
    engine: str | None
    dtype: DTypeLike | None
    threads: int | None
    progress: bool | None
    max_steps: int | None
    dt_max: float | None
    stop: Named | Sequence[Named] | None


@dataclass(frozen=True)
class Settings:
    rtol: float
    atol: float | None
    solver: Any  # A name, or a diffrax solver with settings of its own.
    engine: str
    dtype: np.dtype
    threads: int
    progress: bool | None
    max_steps: int
    dt_max: float
    stop: tuple[Named, ...]

    def atol_for(self, smallest: Any, largest: Any) -> Any:
        """Each member's, from the nonzero magnitudes in its start. By default a model in small
        units does not vanish under it, and it never asks for less than rounding allows."""
        xp = largest.__array_namespace__()
        if self.atol is not None:
            return xp.full_like(largest, self.atol)
        rounding = 4 * float(np.finfo(self.dtype).eps) * xp.minimum(largest, 1)
        return xp.maximum(1e-3 * self.rtol * xp.minimum(smallest, 1), rounding)


def settings_of(
    options: Options, default_rtol: float, default_dt_max: float | None = None
) -> Settings:
    for name in options.keys() - Options.__annotations__.keys():
        raise unknown("keyword", name, Options.__annotations__)
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}

    dtype = _float_type(given.get("dtype", "float64"))
    single = dtype == np.float32
    rtol = positive_number("rtol", given.get("rtol", 1e-5 if single else default_rtol))
    tightest = 4 * float(np.finfo(dtype).eps)
    if not tightest <= rtol <= 0.1:
        raise InputError(f"rtol must be from {tightest:.1g} to 0.1 in {dtype}, not {rtol:g}.")
    engine = given.get("engine", "auto")
    if engine not in _ENGINES:
        raise unknown("engine", engine, _ENGINES)
    stop, dt_max = given.get("stop", ()), given.get("dt_max", default_dt_max)
    return Settings(
        rtol=rtol,
        atol=positive_number("atol", given["atol"], or_zero=True) if "atol" in given else None,
        solver=solver_of(given.get("solver", "tsit5" if single else "dopri8")),
        engine=engine,
        dtype=dtype,
        threads=counting_number("threads", given.get("threads", _usable_cores())),
        progress=given.get("progress"),
        max_steps=counting_number("max_steps", given.get("max_steps", 10**8)),
        dt_max=math.inf if dt_max is None else positive_number("dt_max", dt_max),
        stop=tuple(stop) if isinstance(stop, list | tuple) else (stop,),
    )


def whole_orbit_settings(
    verb: str, model: Model, options: Options, default_rtol: float
) -> Settings:
    settings = settings_of(options, default_rtol, model.dt_max)
    if settings.dtype != np.float64 or settings.stop:
        raise InputError(f"{verb} works on whole orbits, in float64. Leave out dtype and stop.")
    return settings


def _float_type(dtype: Any) -> np.dtype:
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
