"""Eight float32 values, or 32 bytes, in one vector register, for kernels whose loops LLVM would not vectorise.

Within a kernel, `load` gives lanes. They can be added, subtracted, multiplied and divided, with each other or with a
number. LLVM maps them to whatever the processor has, so they are portable. No index is checked.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

WIDTH = 8
BYTE_WIDTH = 32
_LINE = 16  # float32 values in a cache line
_INTEGER = ir.IntType(32)
_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic
_overload: Callable[..., Callable[[Callable[..., Any]], Any]] = overload


def aligned_zeros(shape: Sequence[int]) -> NDArray[np.float32]:
    """Make an array that starts on a cache line, and beyond whose ends a vector may be read."""
    size = math.prod(shape)
    room = np.zeros(size + 3 * _LINE, np.float32)
    skipped = _LINE + -room.ctypes.data // room.itemsize % _LINE
    return room[skipped : skipped + size].reshape(shape)


class _LanesType(types.Type):
    def __init__(self, number: Any, vector: Any) -> None:
        super().__init__(f"atlasfusion_lanes_{number}")
        self.number, self.vector = number, vector


register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_LANES = _LanesType(types.float32, _VECTOR)
_BYTES = _LanesType(types.uint8, ir.VectorType(ir.IntType(8), BYTE_WIDTH))


def _element(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _vector_at(builder: Any, first: Any, element: Any, count: int) -> Any:
    return builder.bitcast(first, ir.VectorType(element, count).as_pointer())


def _picked(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    """Pick lanes from two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INTEGER, len(lanes)), list(lanes)))


def _as_lanes(builder: Any, value: Any, count: int = WIDTH) -> Any:
    """Leave lanes as they are, and put a single number into every lane."""
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, count), ir.Undefined), value, _INTEGER(0))
    return _picked(builder, first, first, [0] * count)


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Load lanes from a flat index of a contiguous array on. uint8 values stay bytes, and uint16 ones become floats."""
    kind = _BYTES if array.dtype == types.uint8 else _LANES

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = _element(context, builder, array, *values)
        address = _vector_at(builder, first, context.get_data_type(array.dtype), kind.vector.count)
        loaded = builder.load(address, align=array.dtype.bitwidth // 8)
        return builder.uitofp(loaded, _VECTOR) if array.dtype == types.uint16 else loaded

    return kind(array, types.intp), generate


@_intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """Load the one value at a flat index of a contiguous float32 array into every lane."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _as_lanes(builder, builder.load(_element(context, builder, array, *values)))

    return _LANES(array, types.intp), generate


@_intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Store lanes in an array of their kind, from a flat index on."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = _element(context, builder, array, *values[:2])
        address = _vector_at(builder, first, lanes.vector.element, lanes.vector.count)
        builder.store(values[2], address, align=array.dtype.bitwidth // 8)

    return types.void(array, types.intp, lanes), generate


@_intrinsic
def filled(_: Any, value: Any) -> Any:
    """Put one number into every lane."""
    return _LANES(types.float32), lambda _context, builder, _signature, values: _as_lanes(builder, values[0])


def _neighbours(count: int) -> Any:
    """Define a function that reads `count` values in a row at each of eight places, and gives lanes for each of them.

    A place is the flat index `row * length + column + offset`, where the rows and columns are lanes of whole numbers.
    """

    @_intrinsic
    def read(_: Any, array: Any, _rows: Any, _length: Any, _columns: Any, _offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            rows, columns = (builder.fptosi(own, ir.VectorType(_INTEGER, WIDTH)) for own in values[1:4:2])
            places = builder.add(builder.mul(rows, _as_lanes(builder, values[2])), columns)
            start = _element(context, builder, array, values[0], values[4])
            parts = []
            # In this order, sorting the values never moves one between the halves of a register, which is slow.
            for lane in np.arange(WIDTH).reshape(2, count, -1).swapaxes(0, 1).ravel().tolist():
                place = builder.zext(builder.extract_element(places, _INTEGER(lane)), values[4].type)
                address = _vector_at(builder, builder.gep(start, [place]), _VECTOR.element, count)
                parts.append(builder.load(address, align=4))
            while len(parts) > count:
                pairs = zip(parts[::2], parts[1::2], strict=True)
                parts = [_picked(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
            for _ in range(count // 2):
                parts = [
                    _picked(builder, a, b, [lane + odd for lane in (0, 2, 8, 10, 4, 6, 12, 14)])
                    for odd in (0, 1)
                    for a, b in zip(parts[::2], parts[1::2], strict=True)
                ]
            return context.make_tuple(builder, signature.return_type, parts)

        return types.UniTuple(_LANES, count)(array, _LANES, types.int32, _LANES, types.intp), generate

    return read


two_at, four_at = _neighbours(2), _neighbours(4)


@_intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    """Give the sum of the lanes, added in halves, so that it is the same on every processor."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        sums = values[0]
        for half in (4, 2, 1):
            sums = builder.fadd(sums, _picked(builder, sums, sums, [lane ^ half for lane in range(WIDTH)]))
        return builder.extract_element(sums, _INTEGER(0))

    return types.float32(_LANES), generate


def _of_two(on_floats: Callable[..., Any], on_bytes: Callable[..., Any]) -> Any:
    """Define a function of two lanes, or of lanes and a number, by its LLVM instructions."""

    @_intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        kind, instruction = (_BYTES, on_bytes) if _BYTES in (first, second) else (_LANES, on_floats)

        def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return instruction(builder, *(_as_lanes(builder, value, kind.vector.count) for value in values))

        return kind(*(kind if own == kind else kind.number for own in (first, second))), generate

    return apply


def _define(operation: Callable[..., Any], on_floats: str, on_bytes: str) -> None:
    apply = _of_two(getattr(ir.IRBuilder, on_floats), getattr(ir.IRBuilder, on_bytes))

    @_overload(operation)
    def for_lanes(first: Any, second: Any) -> Any:
        def applied(first: Any, second: Any) -> Any:
            return apply(first, second)

        return applied if isinstance(first, _LanesType) or isinstance(second, _LanesType) else None


_define(operator.add, "fadd", "add")
_define(operator.iadd, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", "mul")
_define(operator.imul, "fmul", "mul")
_define(operator.truediv, "fdiv", "udiv")


def _extreme(comparison: str) -> Any:
    return _of_two(
        lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b),
        lambda builder, a, b: builder.select(builder.icmp_unsigned(comparison, a, b), a, b),
    )


larger, smaller = _extreme(">"), _extreme("<")
"""Of two values in each lane. A first one of NaN is passed over."""


def _of_one(name: str) -> Any:
    @_intrinsic
    def apply(_: Any, lanes: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            kind = ir.FunctionType(_VECTOR, [_VECTOR])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f32"), values)

        return _LANES(_LANES), generate

    return apply


magnitude, root, rounded_down = _of_one("fabs"), _of_one("sqrt"), _of_one("floor")


@_intrinsic
def where_greater(_: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """Do as `np.where(first > second, then, otherwise)`."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return _LANES(_LANES, _LANES, _LANES, _LANES), generate


@_intrinsic
def queue_like(_: Any, taps: Any) -> Any:
    """Make a tuple of as many lanes of zeros as another has items. As a sliding window, it stays in registers."""
    kind = types.UniTuple(_LANES, len(taps))
    zeros = [ir.Constant(_VECTOR, None)] * len(taps)
    return kind(taps), lambda context, builder, _signature, _values: context.make_tuple(builder, kind, zeros)


@_intrinsic
def pushed(_: Any, queue: Any, lanes: Any) -> Any:
    """Give a tuple of lanes without its first item, and with a new last one."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_tuple(builder, queue, [*cgutils.unpack_tuple(builder, values[0])[1:], values[1]])

    return queue(queue, _LANES), generate


@_intrinsic
def queue_sum(_: Any, queue: Any) -> Any:
    """Add up a tuple of lanes, from the first to the last."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return functools.reduce(builder.fadd, cgutils.unpack_tuple(builder, values[0]))

    return _LANES(queue), generate
