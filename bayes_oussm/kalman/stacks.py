"""Making small vectors and matrices, and moving them to and from arrays.

A size travels as a tuple of that length, such as `dim` for m, because a tuple's length is part of its Numba
type. A C-contiguous array is seen as a stack of values, whatever its shape. No bounds are checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_oussm.kalman.small import FUSED, LANE, Matrix, Rows, Small, Vector

Dim = tuple[int, ...]

WIDTH = 8  # the columns of a wide matrix
WIDE: Dim = (0,) * WIDTH


def _constant(kind: Small, on_diagonal: float, dim: types.Type) -> tuple[Any, Callable]:
    rows = [kind.row_type([on_diagonal * (i == j) for j in range(kind.size)]) for i in range(kind.rows)]
    return kind(dim), lambda *_: kind.llvm_type(rows)


@intrinsic
def zero_vector(typing: Any, dim: Any) -> tuple[Any, Callable]:
    return _constant(Vector(len(dim)), 0.0, dim)


@intrinsic
def zero_matrix(typing: Any, dim: Any) -> tuple[Any, Callable]:
    return _constant(Matrix(len(dim)), 0.0, dim)


@intrinsic
def identity(typing: Any, dim: Any) -> tuple[Any, Callable]:
    return _constant(Matrix(len(dim)), 1.0, dim)


def _row_pointers(context: Any, builder: ir.IRBuilder, kind: Small, stack: Any, array: Any, at: Any) -> Rows:
    if stack.layout != "C" or stack.dtype != types.float64:
        raise TypeError(f"expected a C-contiguous array of doubles, not {stack}")
    first = builder.gep(
        context.make_array(stack)(context, builder, array).data,
        [builder.mul(at, at.type(kind.rows * kind.size))],
    )
    starts = (builder.gep(first, [LANE(i * kind.size)]) for i in range(kind.rows))
    return [builder.bitcast(start, kind.row_type.as_pointer()) for start in starts]


def _load(kind: Small, dim: Any, stack: Any) -> tuple[Any, Callable]:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Rows) -> ir.Value:
        pointers = _row_pointers(context, builder, kind, stack, args[1], args[2])
        return cgutils.pack_array(builder, [builder.load(pointer, align=8) for pointer in pointers])

    return kind(dim, stack, types.intp), emit


def _store(kind: Small, stack: Any, accumulate: bool) -> tuple[Any, Callable]:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Rows) -> None:
        pointers = _row_pointers(context, builder, kind, stack, args[0], args[1])
        for pointer, row in zip(pointers, kind.split(builder, args[2]), strict=True):
            new = builder.fadd(builder.load(pointer, align=8), row, flags=FUSED) if accumulate else row
            builder.store(new, pointer, align=8)

    return types.void(stack, types.intp, kind), emit


@intrinsic
def vector_at(typing: Any, dim: Any, stack: Any, at: Any) -> tuple[Any, Callable]:
    return _load(Vector(len(dim)), dim, stack)


@intrinsic
def matrix_at(typing: Any, dim: Any, stack: Any, at: Any) -> tuple[Any, Callable]:
    return _load(Matrix(len(dim)), dim, stack)


@intrinsic
def wide_at(typing: Any, dim: Any, stack: Any, at: Any) -> tuple[Any, Callable]:
    return _load(Matrix(WIDTH, len(dim)), dim, stack)


@intrinsic
def tall_at(typing: Any, dim: Any, stack: Any, at: Any) -> tuple[Any, Callable]:
    return _load(Matrix(len(dim), WIDTH), dim, stack)


@intrinsic
def put(typing: Any, stack: Any, at: Any, value: Any) -> tuple[Any, Callable]:
    return _store(value, stack, accumulate=False)


@intrinsic
def add_to(typing: Any, stack: Any, at: Any, value: Any) -> tuple[Any, Callable]:
    return _store(value, stack, accumulate=True)
