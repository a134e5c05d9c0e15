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

from bayes_oussm.arrays import ArrayOrTensor
from bayes_oussm.kalman.compiling import Entry, address_of, caller, source_version

_callable_from_python = cache(numba.njit)


class CompiledOp(Op):
    """An op on arrays whose work is one `compiling.entry`.

    A subclass's `entry()` gives that code, which takes the node's inputs and then `extra_arguments`. `takes`
    and `gives` have a word for each array, with a letter for each axis; a scalar's is "-". The letter m
    stands for the op's `factors`. Words in capitals are arrays of integers.
    """

    __props__: tuple[str, ...] = ("factors",)
    extra_arguments: tuple[bool, ...] = ()
    takes: str
    gives: str

    def __init__(self, factors: int) -> None:
        self.factors = factors

    def make_node(self, *inputs: ArrayOrTensor) -> Apply:
        kinds = ("int64" if word.isupper() else "float64" for word in self.takes.split())
        typed = [pt.as_tensor(x).astype(kind) for x, kind in zip(inputs, kinds, strict=True)]
        shapes = self.infer_shape(None, [x.type.shape for x in typed])
        return Apply(self, typed, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def infer_shape(self, node: Apply | None, shapes: list[tuple]) -> list[tuple]:
        sizes = dict(zip(self.takes.lower().replace(" ", ""), sum(shapes, ()), strict=True))
        return [tuple(sizes[axis] for axis in word.strip("-")) for word in self.gives.split()]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[x.dtype == "float64"] * len(node.outputs) for x in node.inputs]

    def function(self) -> Callable:
        return _wrapper(self.entry(), self.factors, self.takes, self.gives, self.extra_arguments)

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        results = _callable_from_python(self.function())(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


@cache
def _wrapper(compiled: Entry, m: int, takes: str, gives: str, extra: tuple) -> Callable:
    """For Numba to compile: the entry, after a check of the shapes, which the entry trusts."""
    names, sizes, tests = [f"x{k}" for k in range(len(takes.split()))], {"m": str(m)}, []
    for name, word in zip(names, takes.lower().split(), strict=True):
        for axis, letter in enumerate(word):
            tests.append(f"({name}.shape[{axis}] != {sizes.setdefault(letter, f'{name}.shape[{axis}]')})")
    arguments = [*(f"np.ascontiguousarray({name})" for name in names), *map(str, extra)]
    results = [f"np.asarray(out[{k}])" for k in range(len(gives.split()))]
    source = f"""def run({", ".join(names)}):
        if {" | ".join(tests)}:
            raise ValueError("The shapes of the parameters, the times and the data disagree.")
        out = call(address(), ({", ".join(arguments)}))
        return {", ".join(results)}"""
    scope: dict[str, Any] = dict(
        zip(("call", "address"), _by_name(compiled), strict=True), np=np, __name__=__name__
    )
    exec(source, scope)
    return scope["run"]


def _by_name(compiled: Entry) -> tuple[Callable, Callable]:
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
