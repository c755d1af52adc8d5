"""A type for kernels: sixteen float32 side by side, which also count as eight complex numbers.

The compiler finds vector instructions for plain loops by itself, but not for an FFT's. It gives
this type whatever registers the processor has. Memory is addressed in bytes, and is not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .common import Kernel, inlined

COUNT = 16
BYTES = 4 * COUNT
_VECTOR = ir.VectorType(ir.FloatType(), COUNT)
_FUSED = ["contract"]
# Callers give such a function all its arguments but the first.
intrinsic: Callable[[Kernel], Kernel] = extending.intrinsic


class _Lanes(types.Type):
    pass


_LANES = _Lanes("hessian_deconv_lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffled(build: Any, first: Any, second: Any, index: list[int]) -> Any:
    return build.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), COUNT)(index))


def _pointer(build: Any, address: Any) -> Any:
    return build.inttoptr(address, _VECTOR.as_pointer())


def _arithmetic(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _LANES if a == b == _LANES else None)
    lower_builtin(operation, _LANES, _LANES)(
        lambda _, build, __, pair: getattr(build, instruction)(*pair, flags=_FUSED)
    )


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")


@intrinsic
def load(_: Any, address: Any) -> Any:
    return _LANES(types.intp), lambda _, build, __, at: build.load(_pointer(build, *at), align=4)


@intrinsic
def store(_: Any, address: Any, value: Any) -> Any:
    def code(_: Any, build: Any, __: Any, arguments: Any) -> None:
        build.store(arguments[1], _pointer(build, arguments[0]), align=4)

    return types.void(types.intp, _LANES), code


@intrinsic
def pairs(_: Any, real: Any, imaginary: Any) -> Any:
    """The two numbers in turn."""

    def code(_: Any, build: Any, __: Any, parts: Any) -> Any:
        one, other = (build.insert_element(_VECTOR(None), at, ir.IntType(32)(0)) for at in parts)
        return _shuffled(build, one, other, [0, COUNT] * (COUNT // 2))

    return _LANES(types.float32, types.float32), code


@intrinsic
def swapped(_: Any, value: Any) -> Any:
    """With real and imaginary parts exchanged."""
    index = [lane ^ 1 for lane in range(COUNT)]
    return _LANES(_LANES), lambda _, build, __, one: _shuffled(build, one[0], one[0], index)


@intrinsic
def transpose(_: Any, source: Any, target: Any) -> Any:
    """Copies a square of floats, its rows becoming columns.

    Each side is an address, the step to the next row, and the last row that exists. That row is
    read in place of any later ones, and those are not written.
    """

    def code(_: Any, build: Any, __: Any, sides: Any) -> None:
        def row(side: Any, number: int) -> Any:
            address, step, last = (build.extract_value(side, part) for part in range(3))
            wanted = last.type(number)
            taken = build.select(build.icmp_signed("<", last, wanted), last, wanted)
            return _pointer(build, build.add(address, build.mul(step, taken)))

        rows = [build.load(row(sides[0], number), align=4) for number in range(COUNT)]
        for bit in (1, 2, 4, 8):  # Each exchanges that bit of a row's number with a column's.
            index = [lane & ~bit | COUNT * bool(lane & bit) for lane in range(COUNT)]
            rows = [
                _shuffled(build, rows[k & ~bit], rows[k | bit], [at | k & bit for at in index])
                for k in range(COUNT)
            ]
        for number in reversed(range(COUNT)):  # So the last row is written last by its own values.
            build.store(rows[number], row(sides[1], number), align=4)

    side = types.UniTuple(types.intp, 3)
    return types.void(side, side), code


@intrinsic
def _prefetch(_: Any, address: Any) -> Any:
    def code(_: Any, build: Any, __: Any, at: Any) -> None:
        byte, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, number, number, number])
        function = cgutils.get_or_insert_function(build.module, kind, "llvm.prefetch.p0")
        build.call(function, [build.inttoptr(*at, byte), number(0), number(2), number(1)])

    return types.void(types.intp), code


@inlined
def prefetch(address: int, size: int) -> None:
    """Asks for so many bytes that will soon be needed. Any address is safe."""
    for at in range(0, size, BYTES):
        _prefetch(address + at)
