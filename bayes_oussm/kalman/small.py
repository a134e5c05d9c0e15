"""Vectors and matrices of a size fixed at compile time, as Numba values.

With NumPy arrays, a step of the filter would spend its time on allocation, strides and reference counts.
These types live in the processor's vector registers instead, and still read as algebra: ``+``, ``-``,
``*`` (by a scalar on the left, or element by element as in NumPy), ``@`` and ``.T``.
`stacks` makes them, and moves them to and from arrays.
"""

import operator
from collections.abc import Callable
from itertools import cycle
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    models,
    overload_attribute,
    register_model,
    type_callable,
)

Rows = list[ir.Value]

DOUBLE = ir.DoubleType()
LANE = ir.IntType(32)
FUSED = ("contract",)


class Small(types.Type):
    """Rows of `size` doubles."""

    def __init__(self, size: int, rows: int) -> None:
        self.size, self.rows = size, rows
        self.row_type = ir.VectorType(DOUBLE, size)
        self.llvm_type = ir.ArrayType(self.row_type, rows)
        super().__init__(f"{type(self).__name__}{rows}x{size}")

    def __reduce__(self) -> tuple[type, tuple[int, int]]:
        return type(self), (self.size, self.rows)

    def split(self, builder: ir.IRBuilder, value: ir.Value) -> Rows:
        return [builder.extract_value(value, i) for i in range(self.rows)]


class Vector(Small):
    def __init__(self, size: int, rows: int = 1) -> None:
        super().__init__(size, rows)


class Matrix(Small):
    def __init__(self, size: int, rows: int = 0) -> None:
        super().__init__(size, rows or size)


@register_model(Vector)
@register_model(Matrix)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Small) -> None:
        super().__init__(manager, kind, kind.llvm_type)


def _lanes(builder: ir.IRBuilder, row: ir.Value, picks: list[int], other: ir.Value | None = None) -> ir.Value:
    """The chosen lanes of `row` followed by `other`, which defaults to zeros."""
    mask = ir.Constant(ir.VectorType(LANE, len(picks)), picks)
    return builder.shuffle_vector(row, ir.Constant(row.type, None) if other is None else other, mask)


def _gather(builder: ir.IRBuilder, scalars: Rows) -> ir.Value:
    row = ir.Constant(ir.VectorType(DOUBLE, len(scalars)), None)
    for i, scalar in enumerate(scalars):
        row = builder.insert_element(row, scalar, LANE(i))
    return row


def _sum_lanes(builder: ir.IRBuilder, row: ir.Value) -> ir.Value:
    while (size := row.type.count) > 1:
        half = 1 << ((size - 1).bit_length() - 1)
        upper = [min(half + i, size) for i in range(half)]
        row = builder.fadd(
            _lanes(builder, row, list(range(half))), _lanes(builder, row, upper), flags=("nsz",)
        )
    return builder.extract_element(row, LANE(0))


def _combine(builder: ir.IRBuilder, weights: ir.Value, rows: Rows) -> ir.Value:
    """Σ weights[k] rows[k], in up to three running sums so that the additions overlap."""
    size = len(rows)
    chains = min(3, (size + 3) // 4)
    terms = [
        builder.fmul(_lanes(builder, weights, [k] * row.type.count), row, flags=FUSED)
        for k, row in enumerate(rows)
    ]
    for k in range(chains, size):
        terms[k % chains] = builder.fadd(terms[k % chains], terms[k], flags=FUSED)
    for k in range(1, chains):
        terms[0] = builder.fadd(terms[0], terms[k], flags=FUSED)
    return terms[0]


def _operation(function: Callable, *kinds: type, returns: Callable, shared: bool = False) -> Callable:
    """Teach Numba `function` on `kinds`, given code that maps the rows of its arguments to the result's.

    A `shared` operation is emitted once as a function of its own, which keeps large sizes quick to compile.
    """

    def infer(*args: types.Type) -> types.Type | None:
        return returns(*args) if all(map(isinstance, args, kinds)) else None

    def register(emit: Callable) -> Callable:
        def build(builder: ir.IRBuilder, signature: Any, values: Rows) -> ir.Value:
            pairs = zip(signature.args, values, strict=True)
            out = emit(builder, *(t.split(builder, v) if isinstance(t, Small) else v for t, v in pairs))
            return cgutils.pack_array(builder, out) if isinstance(out, list) else out

        @lower_builtin(function, *kinds)
        def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Rows) -> ir.Value:
            if not shared:
                return build(builder, signature, values)
            kind = ir.FunctionType(signature.return_type.llvm_type, [v.type for v in values])
            name = f"small{emit.__name__}_{'_'.join(argument.name for argument in signature.args)}"
            callee = cgutils.get_or_insert_function(builder.module, kind, name)
            if callee.is_declaration:
                callee.linkage = "linkonce_odr"
                body = ir.IRBuilder(callee.append_basic_block())
                body.ret(build(body, signature, list(callee.args)))
            return builder.call(callee, values)

        type_callable(function)(
            lambda _: (lambda a: infer(a)) if len(kinds) == 1 else (lambda a, b: infer(a, b))
        )
        return emit

    return register


def _elementwise(instruction: str) -> Callable:
    def emit(builder: ir.IRBuilder, a: Rows, b: Rows) -> Rows:
        return [getattr(builder, instruction)(x, y, flags=FUSED) for x, y in zip(a, cycle(b))]

    return emit


for _function, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _operation(_function, Small, Small, returns=lambda a, b: a if b in (a, Vector(a.size)) else None)(
        _elementwise(_instruction)
    )


@_operation(operator.mul, types.Float, Small, returns=lambda _, b: b)
def _scale(builder: ir.IRBuilder, scalar: ir.Value, rows: Rows) -> Rows:
    factor = _lanes(builder, _gather(builder, [scalar]), [0] * rows[0].type.count)
    return [builder.fmul(factor, row, flags=FUSED) for row in rows]


@_operation(operator.matmul, Vector, Vector, returns=lambda a, b: types.float64)
def _dot(builder: ir.IRBuilder, a: Rows, b: Rows) -> ir.Value:
    return _sum_lanes(builder, builder.fmul(a[0], b[0], flags=FUSED))


@_operation(
    operator.matmul, Vector, Matrix, returns=lambda a, b: Vector(b.size) if a.size == b.rows else None
)
@_operation(operator.matmul, Matrix, Matrix, returns=lambda a, b: Matrix(b.size, a.rows), shared=True)
def _product(builder: ir.IRBuilder, a: Rows, b: Rows) -> Rows:
    return [_combine(builder, row, b) for row in a]


def _compiled_only(name: str) -> Any:
    """A name for an operation that exists only inside compiled code."""

    def stub(*args: Any) -> None:
        raise TypeError(f"{name} can be called only from compiled code.")

    stub.__name__ = stub.__qualname__ = name
    return stub


outer, diagonal, total, _transposed = map(_compiled_only, ("outer", "diagonal", "total", "_transposed"))


@_operation(outer, Vector, Vector, returns=lambda a, b: Matrix(b.size, a.size))
def _outer(builder: ir.IRBuilder, a: Rows, b: Rows) -> Rows:
    size = a[0].type.count
    return [
        builder.fmul(_lanes(builder, a[0], [i] * b[0].type.count), b[0], flags=FUSED) for i in range(size)
    ]


@_operation(diagonal, Matrix, returns=lambda a: Vector(a.size))
def _diagonal(builder: ir.IRBuilder, rows: Rows) -> Rows:
    return [_gather(builder, [builder.extract_element(row, LANE(i)) for i, row in enumerate(rows)])]


@_operation(total, Small, returns=lambda _: types.float64)
def _total(builder: ir.IRBuilder, rows: Rows) -> ir.Value:
    columns = rows[0]
    for row in rows[1:]:
        columns = builder.fadd(columns, row)
    return _sum_lanes(builder, columns)


@_operation(_transposed, Matrix, returns=lambda a: Matrix(a.rows, a.size), shared=True)
def _transpose(builder: ir.IRBuilder, rows: Rows) -> Rows:
    return [
        _gather(builder, [builder.extract_element(row, LANE(j)) for row in rows])
        for j in range(rows[0].type.count)
    ]


@overload_attribute(Matrix, "T", inline="always")
def _transpose_attribute(matrix):  # type: ignore[no-untyped-def]  # Numba wants the lambda's very signature
    return lambda matrix: _transposed(matrix)
