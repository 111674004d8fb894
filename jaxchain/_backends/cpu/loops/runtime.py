"""What a compiled loop needs of its process: NumPy's arrays, memory, and Python's exceptions."""

import ctypes

import llvmlite.binding as llvm
import numpy as np

from .values import FLAG, INTEGER, LANES, Array, Builder, Scalar, constant


class LayoutError(TypeError):
    """An argument is not a contiguous array of float64 with the right number of axes."""


_ERRORS = AssertionError, LayoutError, MemoryError
_FUNCTIONS = {
    "PyErr_SetNone": "void @{}(ptr)",
    "PyMem_RawFree": "void @{}(ptr)",
    "PyMem_RawMalloc": "noalias ptr @{}(i64)",
}
_OBJECTS = {kind.__name__: kind for kind in (*_ERRORS, np.ndarray)}
DECLARATIONS = "\n".join(
    [f"declare {text.format('jaxchain_' + name)} nounwind" for name, text in _FUNCTIONS.items()]
    + [f"@jaxchain_{name} = external global i8" for name in _OBJECTS]
)

# Offsets in the structures of NumPy's C interface, which follow the header of a Python object.
_HEADER = object.__basicsize__
_TYPE, _DATA, _AXES, _SHAPE, _DTYPE, _FLAGS = (_HEADER + n for n in (-8, 0, 8, 16, 40, 48))
_CHARACTER, _BYTE_ORDER = _HEADER + 9, _HEADER + 10
_CACHE_LINE = 64


def link() -> None:
    """Tells LLVM where the declared names are in this process."""
    for name in _FUNCTIONS:
        address = ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value
        llvm.add_symbol(f"jaxchain_{name}", address)
    for name, value in _OBJECTS.items():
        llvm.add_symbol(f"jaxchain_{name}", id(value))


class Runtime:
    """Adds the instructions that use the process to a function, which ends at the label `exit`."""

    def __init__(self, builder: Builder) -> None:
        self._builder, self._allocations = builder, list[Scalar]()

    def require(self, condition: Scalar, error: type[Exception]) -> None:
        self._builder.unless(condition, error.__name__)

    def argument(self, name: str, axes: int) -> Array:
        """The NumPy array that is the Python object `name`."""
        builder = self._builder

        def read(pointer: str, offset: int, type_: str = "ptr") -> Scalar:
            at = builder.value("ptr", f"getelementptr i8, ptr {pointer}, i64 {offset}")
            return builder.value(type_, f"load {type_}, {at}")

        def expect(value: Scalar, expected: object, test: str = "eq") -> None:
            self.require(builder.value(FLAG, f"icmp {test} {value}, {expected}"), LayoutError)

        expect(read(name, _TYPE), "@jaxchain_ndarray")
        expect(read(name, _AXES, "i32"), axes)
        expect(builder.value("i32", f"and {read(name, _FLAGS, 'i32')}, 1"), 1)
        dtype, shape = read(name, _DTYPE).text, read(name, _SHAPE).text
        expect(read(dtype, _CHARACTER, "i8"), ord("d"))
        expect(read(dtype, _BYTE_ORDER, "i8"), ord(np.dtype(float).newbyteorder().byteorder), "ne")
        lengths = tuple(read(shape, 8 * axis, INTEGER) for axis in range(axes))
        return Array(read(name, _DATA).text, lengths)

    def allocate(self, shape: tuple[Scalar, ...], *, zeroed: bool) -> Array:
        """An array that lasts until this instruction runs again, or the function returns."""
        builder = self._builder
        self._allocations.append(place := builder.variable("ptr"))
        builder.do(f"call void @jaxchain_PyMem_RawFree({builder.load(place)})")
        size = builder.size((constant(8), *shape))
        padded = builder.binary("add", size, constant(_CACHE_LINE))
        builder.store(
            place, found := builder.value("ptr", f"call ptr @jaxchain_PyMem_RawMalloc({padded})")
        )
        self.require(builder.value(FLAG, f"icmp ne {found}, null"), MemoryError)
        beyond = builder.value("ptr", f"getelementptr i8, {found}, i64 {_CACHE_LINE}")
        start = builder.value("ptr", f"call ptr @llvm.ptrmask.p0.i64({beyond}, i64 {-_CACHE_LINE})")
        if zeroed:
            builder.do(f"call void @llvm.memset.p0.i64({start}, i8 0, {size}, i1 false)")
        return Array(start.text, shape, len(shape) > 1 and shape[-1] == constant(LANES))

    def finish(self) -> None:
        """Adds the blocks that raise each error, and the `exit`, which frees the arrays."""
        builder = self._builder
        for error in _ERRORS:
            builder.jump("exit", error.__name__)
            builder.do(f"call void @jaxchain_PyErr_SetNone(ptr @jaxchain_{error.__name__})")
        builder.jump("exit", "exit")
        for place in self._allocations:
            builder.do(f"call void @jaxchain_PyMem_RawFree({builder.load(place)})")
