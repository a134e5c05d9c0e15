"""Calls from the machine to LAPACK and to Python. This file relies on internals of Numba."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

POINTERS = 11  # as many as the longest routine takes. In C, the others ignore those that they do not.


@intrinsic
def call_lapack(typing: Any, routine: Any, memory: Any, places: Any) -> tuple[Any, Callable]:
    """Calls `routine` with pointers to these `places` in `memory`, and gives its status, which is the last.

    Numba's own linear algebra would take longer to compile than all the rest of the machine.
    """

    def emit(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        start = context.make_array(memory)(context, builder, values[1]).data
        table = context.make_array(places)(context, builder, values[2]).data
        offsets = [builder.load(builder.gep(table, [cgutils.intp_t(k)])) for k in range(POINTERS)]
        pointers = [builder.gep(start, [offset]) for offset in offsets]
        kind = ir.FunctionType(ir.VoidType(), [start.type] * POINTERS)
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), pointers)
        return builder.load(builder.bitcast(pointers[-1], cgutils.int32_t.as_pointer()))

    return types.int32(types.intp, memory, places), emit


@intrinsic
def call_python(typing: Any, function: Any, number: Any) -> tuple[Any, Callable]:
    """Calls the Python object whose `id` is `function` with an integer. What it raises reaches the caller.

    A ctypes callback would lose a Ctrl-C, which Python raises before the callback's first statement.
    """

    def emit(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        python = context.get_python_api(builder)
        gil, argument = python.gil_ensure(), python.long_from_ssize_t(values[1])
        result = python.call_function_objargs(builder.inttoptr(values[0], python.pyobj), [argument])
        python.decref(argument)
        python.decref(result)
        python.gil_release(gil)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(types.intp, number), emit
