"""Arithmetic operators and choices for the row tree's `lanes`. A number stands for all lanes."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from pyomo_stepcvx._tree.kernels.lanes import LanesType, _repeated, intrinsic
from pyomo_stepcvx._tree.kernels.records import LANES

_LANES = LanesType()
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _on_lanes(build: Callable[..., Any]) -> Callable[..., Any]:
    def lowered(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return build(builder, *(x if x.type == _VECTOR else _repeated(builder, x) for x in given))

    return lowered


def _define(function: Any, instruction: str) -> None:
    pairs = (_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)
    type_callable(function)(lambda _: lambda x, y: _LANES if (x, y) in pairs else None)
    for pair in pairs:
        lower_builtin(function, *pair)(_on_lanes(getattr(ir.IRBuilder, instruction)))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)


def _call(name: str) -> Callable[..., Any]:
    def build(builder: Any, value: Any) -> Any:
        kind, full = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), [value])

    return _on_lanes(build)


def _select(builder: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), then, otherwise)


@intrinsic
def absolute(typing: Any, value: Any) -> Any:
    return _LANES(_LANES), _call("fabs")


@intrinsic
def root(typing: Any, value: Any) -> Any:
    return _LANES(_LANES), _call("sqrt")


@intrinsic
def if_above(typing: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `first > second`, and `otherwise` in the rest."""
    return _LANES(first, second, then, otherwise), _on_lanes(_select)


@intrinsic
def larger(typing: Any, first: Any, second: Any) -> Any:
    """The larger in each lane, or `second` where either is NaN."""
    return _LANES(first, second), _on_lanes(lambda builder, x, y: _select(builder, x, y, x, y))


@intrinsic
def smaller(typing: Any, first: Any, second: Any) -> Any:
    """The smaller in each lane, or `second` where either is NaN."""
    return _LANES(first, second), _on_lanes(lambda builder, x, y: _select(builder, y, x, x, y))


@intrinsic
def positive_bits(typing: Any, value: Any) -> Any:
    """A whole number whose bit `i` says whether lane `i` is positive."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        positive = builder.fcmp_ordered(">", arguments[0], ir.Constant(_VECTOR, None))
        bits = builder.bitcast(positive, ir.IntType(LANES))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(_LANES), build


@intrinsic
def move(typing: Any, array: Any, source: Any, target: Any) -> Any:
    """`array[target] = array[source]`, in a way that keeps a short loop from being vectorised."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        value = builder.load_atomic(builder.gep(data, [arguments[1]]), "unordered", 8)
        builder.store(value, builder.gep(data, [arguments[2]]))

    return types.void(array, types.intp, types.intp), build
