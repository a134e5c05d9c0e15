"""Elementary functions on eight numbers at once (SIMD), for the nodes of a quadrature.

The C library takes one number at a time, and its calls would be most of the cost of a count. These work on
`small.Vector`, are good to a few units in the last place, and expect finite arguments.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_oussm.kalman.small import FUSED, LANE, Vector
from bayes_oussm.kalman.stacks import WIDTH

_KIND = Vector(WIDTH)
_ROW, _BITS = _KIND.row_type, ir.VectorType(ir.IntType(64), WIDTH)
# log 2 in two parts, the first so short that its multiples are exact.
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)
# Adding this to a double leaves the nearest integer in its last bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS, _SQRT_HALF_BITS = 0x4338000000000000, 0x3FE6A09E667F3BCD


def _all(value: float, kind: ir.VectorType = _ROW) -> ir.Constant:
    return ir.Constant(kind, [value] * WIDTH)


def _lanewise(emit: Callable) -> Any:
    """The function of one vector that `emit` builds from its row."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        return cgutils.pack_array(builder, [emit(builder, builder.extract_value(values[0], 0))])

    return intrinsic(lambda typing, vector: (_KIND(_KIND), lower))


def _multiply_add(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    return builder.fadd(builder.fmul(a, b, flags=FUSED), c, flags=FUSED)


def _polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    """By Estrin's scheme, whose steps overlap."""
    terms = [_all(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [_multiply_add(builder, high, x, low) for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        x = builder.fmul(x, x)
    return terms[0]


def _reduced(builder: ir.IRBuilder, x: ir.Value) -> tuple[ir.Value, ir.Value]:
    """2ⁿ and exp(x) / 2ⁿ - 1, for x brought within ±600."""
    x = builder.select(builder.fcmp_ordered("<", x, _all(-600.0)), _all(-600.0), x)
    x = builder.select(builder.fcmp_ordered(">", x, _all(600.0)), _all(600.0), x)
    shifted = _multiply_add(builder, x, _all(1 / math.log(2)), _all(_ROUNDER))
    count = builder.fsub(shifted, _all(_ROUNDER))
    for part in _LOG_2:
        x = _multiply_add(builder, count, _all(-part), x)
    exponent = builder.add(builder.bitcast(shifted, _BITS), _all(1023, _BITS))
    power = builder.bitcast(builder.shl(exponent, _all(52, _BITS)), _ROW)
    return power, builder.fmul(x, _polynomial(builder, x, [1 / math.factorial(k) for k in range(1, 13)]))


@_lanewise
def exp(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    power, rest = _reduced(builder, x)
    return _multiply_add(builder, power, rest, power)


@_lanewise
def expm1(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    power, rest = _reduced(builder, x)
    return _multiply_add(builder, power, rest, builder.fsub(power, _all(1.0)))


@_lanewise
def log1p(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """With 1 + x = 2ⁿ f for an f near 1, log f is twice the inverse tanh of (f - 1) / (f + 1)."""
    bits = builder.bitcast(builder.fadd(x, _all(1.0)), _BITS)
    exponent = builder.ashr(builder.sub(bits, _all(_SQRT_HALF_BITS, _BITS)), _all(52, _BITS))
    power = builder.bitcast(builder.shl(builder.add(exponent, _all(1023, _BITS)), _all(52, _BITS)), _ROW)
    count = builder.bitcast(builder.add(exponent, _all(_ROUNDER_BITS, _BITS)), _ROW)
    below, above = builder.fsub(_all(1.0), power), builder.fadd(_all(1.0), power)
    ratio = builder.fdiv(builder.fadd(x, below), builder.fadd(x, above))
    series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / k for k in range(1, 21, 2)])
    whole = builder.fmul(builder.fsub(count, _all(_ROUNDER)), _all(math.log(2)))
    return _multiply_add(builder, ratio, series, whole)


@_lanewise
def sqrt(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    kind = ir.FunctionType(_ROW, [_ROW])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), [x])


@_lanewise
def reciprocal(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.fdiv(_all(1.0), x)


@intrinsic
def ones(typing: Any) -> tuple[Any, Callable]:
    return _KIND(), lambda *_: _KIND.llvm_type([_all(1.0)])


@intrinsic
def ramp(typing: Any) -> tuple[Any, Callable]:
    """0, 1, 2 and so on."""
    return _KIND(), lambda *_: _KIND.llvm_type([ir.Constant(_ROW, [float(k) for k in range(WIDTH)])])


@intrinsic
def last(typing: Any, vector: Any) -> tuple[Any, Callable]:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        return builder.extract_element(builder.extract_value(values[0], 0), LANE(WIDTH - 1))

    return types.float64(_KIND), emit


@intrinsic
def highest(typing: Any, vector: Any) -> tuple[Any, Callable]:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        kind, name = ir.FunctionType(ir.DoubleType(), [_ROW]), f"llvm.vector.reduce.fmax.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [builder.extract_value(values[0], 0)])

    return types.float64(_KIND), emit
