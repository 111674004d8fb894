"""The decorator that makes a function's loops run as machine code."""

import ctypes
import functools
import typing
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

import numpy as np

from jaxchain._backends.cpu.target import FLUSH_TO_ZERO, Target
from jaxchain._backends.disk import disk_cached
from jaxchain._util.cache import Cache

from .runtime import DECLARATIONS, LayoutError, Runtime, link
from .translate import Inlined
from .values import FLAG, FLOAT, INTEGER, Builder, Scalar

Vector = Annotated[np.ndarray, 1]
Matrix = Annotated[np.ndarray, 2]
Stack = Annotated[np.ndarray, 3]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_LLVM_TYPES = {int: INTEGER, float: FLOAT, bool: FLAG}
_C_TYPES: dict[Any, Any] = {
    int: ctypes.c_int64,
    float: ctypes.c_double,
    bool: ctypes.c_bool,
    None: None,
}
_loaded = Cache[tuple[Callable[..., Any], object]]()


def native(function: _Function) -> _Function:
    """The function as machine code, which is compiled at its first call or read from the disk.

    It keeps to the Python that `translate.py` lists. Each parameter is annotated as an `int`, a
    `float`, a `bool`, a `Vector`, a `Matrix` or a `Stack`, and it returns one of the first three or
    None. An array that is not contiguous float64 is copied, so one that it writes must be that
    already. Subnormal numbers count as zero on x86, as they do in XLA.
    """
    code: Any = None

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        nonlocal code
        if code is None:
            code = _loaded.get(function, lambda: _load(function))
        try:
            return code[0](*arguments)
        except LayoutError:
            pairs = zip(arguments, _parameters(function), strict=True)
            return code[0](
                *(a if kind in _C_TYPES else np.ascontiguousarray(a, float) for a, kind in pairs)
            )

    return cast(_Function, run)


def _parameters(function: Callable[..., Any]) -> list[Any]:
    return [kind for name, kind in function.__annotations__.items() if name != "return"]


def _load(function: Callable[..., Any]) -> tuple[Callable[..., Any], object]:
    """The function to call, and the object that keeps its code alive."""
    target = Target.host()
    key = function.__module__, function.__qualname__, target
    is_ours = function.__module__.startswith("jaxchain.")  # No other source is in the cache's key.

    def compiled() -> bytes:
        return target.compile(_module(function, target), optimise=True)

    link()
    address, engine = target.load(disk_cached(key, compiled) if is_ours else compiled(), "run")
    kinds = [function.__annotations__["return"], *_parameters(function)]
    # This prototype holds the interpreter's lock, and raises any exception that the code has set.
    prototype = ctypes.PYFUNCTYPE(*(_C_TYPES.get(kind, ctypes.py_object) for kind in kinds))
    return prototype(address), engine


def _module(function: Callable[..., Any], target: Target) -> str:
    """The LLVM text that defines `run`."""
    builder, kinds = Builder(), _parameters(function)
    runtime = Runtime(builder)
    parameters = [Scalar(_LLVM_TYPES.get(kind, "ptr"), f"%a{n}") for n, kind in enumerate(kinds)]
    arguments = [
        given if kind in _LLVM_TYPES else runtime.argument(given.text, typing.get_args(kind)[1])
        for given, kind in zip(parameters, kinds, strict=True)
    ]
    result = Inlined(builder, runtime, function, arguments).result
    runtime.finish()
    returned = _LLVM_TYPES.get(function.__annotations__["return"], "void")
    builder.do(f"ret {builder.widened(builder.load(result), returned) if result else 'void'}")
    listed, is_void = ", ".join(map(str, parameters)), returned == "void"
    flush = f"""%old = alloca i32
  %new = alloca i32
  store i32 {FLUSH_TO_ZERO}, ptr %new
  call void @llvm.x86.sse.stmxcsr(ptr %old)
  call void @llvm.x86.sse.ldmxcsr(ptr %new)"""
    return f"""{DECLARATIONS}
define internal {returned} @body({listed}) noinline nounwind {{
{builder.text()}
}}
define {"zeroext " * (returned == FLAG)}{returned} @run({listed}) nounwind {{
  {flush * target.is_x86}
  {"%result = " * (not is_void)}call {returned} @body({listed})
  {"call void @llvm.x86.sse.ldmxcsr(ptr %old)" * target.is_x86}
  ret {returned}{" %result" * (not is_void)}
}}"""
