"""Eight doubles as one value in Numba, which LLVM maps to the vector registers of any processor.

Numba vectorises a plain loop, but does not keep a tile of a matrix product in registers. These
operations let `tiles` do that. Arrays are flat and contiguous, and no index is checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from pyomo_stepcvx._tree.kernels.records import LANES

# Callers leave out an intrinsic's first argument, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = extending.intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(LanesType)
class LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _VECTOR)


_LANES = LanesType()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]], inbounds=True)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _repeated(builder: Any, number: Any) -> Any:
    vector = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), number, _INDEX(0))
    return _shuffled(builder, vector, [0] * LANES)


def _fused(builder: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
    return builder.call(function, operands)


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    """`array[at : at + LANES]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _LANES(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, at: Any, value: Any) -> Any:
    """`array[at : at + LANES] = value`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return types.void(array, types.intp, _LANES), build


@intrinsic
def broadcast(typing: Any, array: Any, at: Any) -> Any:
    """`array[at]` in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeated(builder, builder.load(_address(context, builder, signature, arguments)))

    return _LANES(array, types.intp), build


@intrinsic
def repeat(typing: Any, number: Any) -> Any:
    """`number` in every lane."""
    return _LANES(types.float64), lambda _, builder, __, given: _repeated(builder, given[0])


@intrinsic
def minus(typing: Any, first: Any, second: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _, builder, __, given: builder.fsub(*given)


@intrinsic
def times(typing: Any, first: Any, second: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _, builder, __, given: builder.fmul(*given)


@intrinsic
def plus_product(typing: Any, start: Any, first: Any, second: Any) -> Any:
    """`start + first * second`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fused(builder, arguments[1], arguments[2], arguments[0])

    return _LANES(_LANES, _LANES, _LANES), build


@intrinsic
def minus_product(typing: Any, start: Any, first: Any, second: Any) -> Any:
    """`start - first * second`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fused(builder, builder.fneg(arguments[1]), arguments[2], arguments[0])

    return _LANES(_LANES, _LANES, _LANES), build


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, half = arguments[0], LANES // 2
        while half:
            upper = _shuffled(builder, vector, [half + lane % half for lane in range(LANES)])
            vector, half = builder.fadd(vector, upper), half // 2
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_LANES), build


@intrinsic
def above(typing: Any, value: Any, lane: Any) -> Any:
    """`value` with zeros in the lanes up to and including `lane`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        limit = _repeated(builder, builder.sitofp(arguments[1], ir.DoubleType()))
        kept = builder.fcmp_ordered(
            ">", ir.Constant(_VECTOR, list(map(float, range(LANES)))), limit
        )
        return builder.select(kept, arguments[0], ir.Constant(_VECTOR, None))

    return _LANES(_LANES, types.intp), build


@intrinsic
def load_column(typing: Any, array: Any, at: Any, width: Any) -> Any:
    """`array[at::width][:LANES]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(LANES):
            vector = builder.insert_element(vector, builder.load(address), _INDEX(lane))
            address = builder.gep(address, [arguments[2]])
        return vector

    return _LANES(array, types.intp, types.intp), build
