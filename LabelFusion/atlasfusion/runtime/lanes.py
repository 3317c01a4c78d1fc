"""Eight float32 values in one vector register, for kernels whose loops are too short for LLVM to vectorise.

Within a kernel, `load` gives lanes. They can be added, subtracted and multiplied, with each other or with a float32.
LLVM maps them to whatever the processor has, so they are portable.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGER = ir.IntType(32)
_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic
_overload: Callable[..., Callable[[Callable[..., Any]], Any]] = overload


class _LanesType(types.Type):
    """A class of its own, so that the model below is for it alone."""


_LANES = _LanesType("atlasfusion_lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _element(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    first = _element(context, builder, kind, array, index)
    return builder.bitcast(first, ir.VectorType(context.get_data_type(kind.dtype), WIDTH).as_pointer())


def _as_lanes(builder: Any, value: Any) -> Any:
    """Leave lanes as they are, and put a single number into every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INTEGER(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INTEGER, WIDTH), [0] * WIDTH))


def _function(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    return cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, arguments), name)


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Load eight values of a contiguous float32 or uint16 array, from a flat index on. Its bounds are not checked."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        loaded = builder.load(_address(context, builder, array, *values), align=array.dtype.bitwidth // 8)
        return builder.uitofp(loaded, _VECTOR) if array.dtype == types.uint16 else loaded

    return _LANES(array, types.intp), generate


@_intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """Load the one value at a flat index of a contiguous float32 array into every lane."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _as_lanes(builder, builder.load(_element(context, builder, array, *values)))

    return _LANES(array, types.intp), generate


@_intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Store eight values in a float32 array, from a flat index on."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, _LANES), generate


@_intrinsic
def filled(_: Any, value: Any) -> Any:
    """Put one number into every lane."""
    return _LANES(types.float32), lambda _context, builder, _signature, values: _as_lanes(builder, values[0])


@_intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    """Give the sum of the lanes, added in halves, so that it is the same on every processor."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        sums = values[0]
        for half in (4, 2, 1):
            turned = ir.Constant(ir.VectorType(_INTEGER, WIDTH), [lane ^ half for lane in range(WIDTH)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, turned))
        return builder.extract_element(sums, _INTEGER(0))

    return types.float32(_LANES), generate


def _define(operation: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    """Give a binary operation on lanes its LLVM instruction."""

    @_intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return instruction(builder, *(_as_lanes(builder, value) for value in values))

        return _LANES(*(kind if kind == _LANES else types.float32 for kind in (first, second))), generate

    @_overload(operation)
    def for_lanes(first: Any, second: Any) -> Any:
        def applied(first: Any, second: Any) -> Any:
            return apply(first, second)

        return applied if _LANES in (first, second) else None


for _operation in (operator.add, operator.iadd):
    _define(_operation, lambda builder, a, b: builder.fadd(a, b))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b))


@_intrinsic
def magnitude(_: Any, lanes: Any) -> Any:
    """Give the absolute values."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.call(_function(builder, "llvm.fabs.v8f32", _VECTOR, [_VECTOR]), values)

    return _LANES(_LANES), generate


@_intrinsic
def where_greater(_: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """Do as `np.where(first > second, then, otherwise)`."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return _LANES(_LANES, _LANES, _LANES, _LANES), generate
