"""What ops that run compiled code share. They work in the Numba back end without object mode."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable

from bayes_oussm.kalman.compiling import address_of, caller, source_version

_callable_from_python = cache(numba.njit)


class CompiledOp(Op):
    """An op on arrays whose work is one `compiling.entry`.

    A subclass has two methods. `entry()` gives that code, which takes the node's inputs and then
    `extra_arguments`. `function()` gives a wrapper of it for Numba to compile, the same one at each call.
    """

    __props__: tuple[str, ...] = ("factors",)
    extra_arguments: tuple[Any, ...] = ()
    integers: tuple[int, ...] = (-1,)  # the places of the inputs that are not floats

    def __init__(self, factors: int) -> None:
        self.factors = factors

    def typed(self, inputs: tuple[Any, ...]) -> list[TensorVariable]:
        integers = {place % len(inputs) for place in self.integers}
        return [pt.as_tensor(x).astype("int64" if k in integers else "float64") for k, x in enumerate(inputs)]

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        results = _callable_from_python(self.function())(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


def by_name(compiled: Any) -> tuple[Any, Any]:
    """``call(address(), arguments)`` for an entry, whose address the linker fills in.

    Called directly, the kernel would be compiled again into every function that PyTensor wraps around it.
    """
    name = f"bayes_oussm_{compiled.py_func.__qualname__}"
    binding.add_symbol(name, address_of(compiled))

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), []), name)
        return builder.ptrtoint(function, cgutils.intp_t)

    return caller(compiled.nopython_signatures[0]), intrinsic(lambda typing: (types.intp(), emit))


@register_funcify_default_op_cache_key(CompiledOp)
def _funcify(op: CompiledOp, **_: Any) -> tuple[Callable, int]:
    return numba_njit(op.function(), fastmath=False), source_version(inspect.getfile(type(op)))
