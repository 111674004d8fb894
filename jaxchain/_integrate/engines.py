"""Chooses the engine, and keeps compiled programs for the next call."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

import jax

from jaxchain._backends.cpu.kernel import Kernel
from jaxchain._backends.ir.graph import Untranslatable
from jaxchain._backends.program import Runner
from jaxchain._backends.xla.runner import XlaRunner
from jaxchain._util.errors import InputError, warn
from jaxchain._util.pytrees import PyTree

from .loop import Loop
from .settings import Settings
from .steppers import FUSED_SOLVERS, SOLVERS, Stepper, TableauStepper

LoopWith = Callable[[Stepper], Loop]

_KEPT_PROGRAMS = 64
_compiled: OrderedDict[Hashable, Runner] = OrderedDict()
_compiling = threading.RLock()


class Engine:
    """`name` is the engine that runs: an "auto" that has to fall back changes it. The fused engine
    takes the steps of `series`, if there is one, and not the solver's."""

    def __init__(self, settings: Settings, series: Stepper | None = None) -> None:
        self._settings, self.series = settings, series
        self._solver, self._may_fall_back = settings.solver, settings.engine == "auto"
        is_named = isinstance(self._solver, str)
        can_fuse = is_named and self._solver in FUSED_SOLVERS
        if settings.engine == "fused" and not can_fuse:
            kind = SOLVERS[self._solver] if is_named else type(self._solver).__name__
            raise InputError(
                f"The fused engine has taylor, tsit5, dopri5 and dopri8, not "
                f"{kind}. Use engine='diffrax' or 'auto' for that solver."
            )
        preferred = "fused" if can_fuse and jax.default_backend() == "cpu" else "diffrax"
        self.name = preferred if settings.engine == "auto" else settings.engine

    def __reduce__(self) -> tuple[type, tuple[Settings, Stepper | None]]:
        """A worker chooses for its own devices."""
        return Engine, (self._settings, self.series)

    def runner(self, loop_with: LoopWith, member_spec: PyTree, legs: int) -> Runner:
        if kernel := self.kernel(loop_with, member_spec):
            return kernel
        from .with_diffrax import DiffraxStepper

        loop = loop_with(DiffraxStepper.of(self._solver))
        return _kept((loop, member_spec, legs), lambda: XlaRunner(loop, member_spec, legs))

    def kernel(self, loop_with: LoopWith, member_spec: PyTree) -> Runner | None:
        """None if the diffrax engine is to run it."""
        if self.name != "fused":
            return None
        fused = loop_with(self.series or TableauStepper(self._solver))
        try:
            return _kept((fused, member_spec), lambda: Kernel(fused, member_spec))
        except Untranslatable as lack:
            cause = f"The fused engine cannot translate {lack} in this model"
            if not self._may_fall_back:
                remedy = "another solver" if self.series else "engine='diffrax' or 'auto'"
                raise InputError(f"{cause}. Use {remedy}.") from None
            warn(f"{cause}, so the slower diffrax engine runs it.")
            self.name = "diffrax"
            return None


def _kept(key: Hashable, compile_it: Callable[[], Runner]) -> Runner:
    with _compiling:  # A worker's threads all ask for one program at once.
        _compiled[key] = runner = _compiled.pop(key, None) or compile_it()
        if len(_compiled) > _KEPT_PROGRAMS:
            _compiled.popitem(last=False)
    return runner
