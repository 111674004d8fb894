"""The keywords that all ensemble verbs share: their checks and their defaults."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
from numpy.typing import DTypeLike

from jaxchain._model.model import Model
from jaxchain._model.quantity import Named
from jaxchain._util.checks import counting_number, positive_number
from jaxchain._util.errors import InputError, unknown

from .engines import ENGINES, CudaEngine, Engine
from .solvers import TAYLOR, Solver, solver_of

if TYPE_CHECKING:
    import diffrax

_AUTO = "auto"
_FLOAT32_RTOL = 1e-5  # About a hundred units in float32's last place.
# The default error of a component's first step from exactly zero, where it has no size to go by.
_FROM_ZERO = {"float64": 1e-40, "float32": 1e-28}


class Options(TypedDict, total=False):
    """The keywords as a user gives them, with None for a default. See docs/ensembles.md."""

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
    extinct: float | Mapping[str, float] | None


@dataclass(frozen=True)
class Settings:
    """`Options`, checked and with their defaults. `Method` resolves the solver and the engine."""

    rtol: float
    atol: float | None  # None for one that follows each component's motion.
    solver: Solver  # None if the user named none.
    engine: Engine | None  # None for "auto".
    dtype: np.dtype
    threads: int
    progress: bool | None
    max_steps: int
    dt_max: float
    stop: tuple[Named, ...]
    extinct: float | tuple[tuple[str, float], ...] | None  # One threshold, or one for each name.

    @property
    def member_atol(self) -> float:
        """The `atol` of a `Member`."""
        return _FROM_ZERO[self.dtype.name] if self.atol is None else self.atol


def settings_of(
    options: Options,
    default_rtol: float,
    default_dt_max: float | None = None,
    *,
    allows_taylor: bool = False,
) -> Settings:
    """Checks a verb's keywords, and fills in their defaults."""
    for name in options.keys() - Options.__annotations__.keys():
        raise unknown("keyword", name, Options.__annotations__)
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}

    dtype = _float_type(given.get("dtype", "float64"))
    single = dtype == np.float32
    rtol = positive_number("rtol", given.get("rtol", _FLOAT32_RTOL if single else default_rtol))
    tightest = 4 * float(np.finfo(dtype).eps)
    if not tightest <= rtol <= 0.1:
        raise InputError(f"rtol must be from {tightest:.1g} to 0.1 in {dtype}, not {rtol:g}.")
    engine, engines = given.get("engine", _AUTO), (_AUTO, *ENGINES)
    if engine not in engines and not isinstance(engine, CudaEngine):
        raise unknown("engine", engine, engines)
    solver = solver_of(given["solver"]) if "solver" in given else None
    if isinstance(solver, str) and solver == TAYLOR and not allows_taylor:
        raise InputError("The taylor solver is for ensembles. Leave out solver, or use dopri8.")
    stop, dt_max = given.get("stop", ()), given.get("dt_max", default_dt_max)
    return Settings(
        rtol=rtol,
        atol=positive_number("atol", given["atol"], or_zero=True) if "atol" in given else None,
        solver=solver,
        engine=ENGINES.get(engine) if isinstance(engine, str) else engine,
        dtype=dtype,
        threads=counting_number("threads", given.get("threads", usable_cores())),
        progress=given.get("progress"),
        max_steps=counting_number("max_steps", given.get("max_steps", 10**8)),
        dt_max=math.inf if dt_max is None else positive_number("dt_max", dt_max),
        stop=tuple(stop) if isinstance(stop, list | tuple) else (stop,),
        extinct=_thresholds(given.get("extinct")),
    )


def whole_orbit_settings(
    verb: str, model: Model, options: Options, default_rtol: float
) -> Settings:
    """The same for a verb that needs float64, and runs that no stop condition cuts short."""
    settings = settings_of(options, default_rtol, model.dt_max)
    if settings.dtype != np.float64 or settings.stop or settings.extinct:
        raise InputError(
            f"{verb} works on whole orbits, in float64. Leave out dtype, stop and extinct."
        )
    return settings


def _thresholds(given: Any) -> float | tuple[tuple[str, float], ...] | None:
    if not isinstance(given, Mapping):
        return None if given is None else positive_number("extinct", given)
    return tuple((n, positive_number(f"extinct[{n!r}]", v)) for n, v in given.items()) or None


def _float_type(dtype: Any) -> np.dtype:
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
