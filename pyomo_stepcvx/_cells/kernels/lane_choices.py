"""Operations on lanes that compare and choose, beside the arithmetic of the row tree's `lanes`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from pyomo_stepcvx._tree.kernels.lanes import LanesType, intrinsic
from pyomo_stepcvx._tree.kernels.records import LANES

_LANES = LanesType()
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


@intrinsic
def plus(typing: Any, first: Any, second: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _, builder, __, given: builder.fadd(*given)


@intrinsic
def over(typing: Any, first: Any, second: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _, builder, __, given: builder.fdiv(*given)


@intrinsic
def absolute(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.fabs.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return _LANES(_LANES), build


@intrinsic
def if_above(typing: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `first > second`, and `otherwise` in the rest."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return _LANES(_LANES, _LANES, _LANES, _LANES), build


@intrinsic
def larger(typing: Any, first: Any, second: Any) -> Any:
    """The larger in each lane, or `second` where either is NaN."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _LANES(_LANES, _LANES), build


@intrinsic
def smaller(typing: Any, first: Any, second: Any) -> Any:
    """The smaller in each lane, or `second` where either is NaN."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments), *arguments)

    return _LANES(_LANES, _LANES), build


@intrinsic
def positive_bits(typing: Any, value: Any) -> Any:
    """A whole number whose bit `i` says whether lane `i` is positive."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        positive = builder.fcmp_ordered(">", arguments[0], ir.Constant(_VECTOR, None))
        bits = builder.bitcast(positive, ir.IntType(LANES))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(_LANES), build
