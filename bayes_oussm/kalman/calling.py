"""Calls from compiled code to any `entry`, whose arguments lie in one flat memory.

With `compiling` and `small`, this holds what relies on internals of Numba.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_oussm.kalman.compiling import address_of, caller, emit_call, entry

_TABLE = types.intp, types.intp[::1], types.float64[::1]
call_with_table = caller(types.none(*_TABLE))
"""``call_with_table(adapter, (address, table, memory))`` runs the entry at `address`."""

_SCALARS = {"float64": types.float64, "int64": types.int64, "bool": types.boolean}


@intrinsic
def pointer(typing: Any, address: Any) -> tuple[Any, Callable]:
    return types.voidptr(address), lambda _, builder, __, args: builder.inttoptr(args[0], cgutils.voidptr_t)


def _spelt(kinds: Any) -> str:
    return " ".join(f"{getattr(kind, 'dtype', kind)}:{getattr(kind, 'ndim', '')}" for kind in kinds)


def _kinds(spelt: str) -> list[Any]:
    pairs = (word.split(":") for word in spelt.split())
    return [types.Array(_SCALARS[name], int(ndim), "C") if ndim else _SCALARS[name] for name, ndim in pairs]


@intrinsic(prefer_literal=True)
def _call(typing: Any, spelt: Any, address: Any, table: Any, memory: Any) -> tuple[Any, Callable]:
    takes, gives = map(_kinds, spelt.literal_value.split(">"))

    def emit(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        from numba.np.arrayobj import populate_array  # Slow to import, and needed only to compile.

        entries = context.make_array(table)(context, builder, values[2]).data
        start = context.make_array(memory)(context, builder, values[3]).data
        read = (builder.load(builder.gep(entries, [cgutils.intp_t(k)])) for k in range(10**6))
        eight, arguments = cgutils.intp_t(8), []
        for kind in takes:
            if not isinstance(kind, types.Array):
                arguments.append(context.cast(builder, next(read), types.intp, kind))
                continue
            array, data = context.make_array(kind)(context, builder), builder.gep(start, [next(read)])
            shape, strides = [next(read) for _ in range(kind.ndim)], [eight]
            for length in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            populate_array(array, builder.bitcast(data, array.data.type), shape, strides, eight, None)
            arguments.append(array._getvalue())
        returned = types.Tuple(gives)
        results = emit_call(context, builder, values[1], returned(*takes), arguments)
        for kind, result in zip(gives, cgutils.unpack_tuple(builder, results), strict=True):
            target = builder.gep(start, [next(read)])
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, result)
                cgutils.raw_memcpy(builder, target, array.data, array.nitems, eight)
            else:
                builder.store(result, target)
        context.nrt.decref(builder, returned, results)
        return context.get_dummy_value()

    return types.none(spelt, address, table, memory), emit


def adapter(compiled: Any) -> int:
    """The address of the code that runs an `entry` from a table, compiled once for each signature.

    The table holds, for each array argument, its place in the memory and its shape; for each other argument,
    its value; and then the place for each of the results, which are a tuple of floats and float arrays.
    """
    (signature,) = compiled.nopython_signatures
    return _adapter(f"{_spelt(signature.args)}>{_spelt(signature.return_type)}")


@cache
def _adapter(spelt: str) -> int:
    def from_table(address: int, table: np.ndarray, memory: np.ndarray) -> None:
        _call(spelt, address, table, memory)

    return address_of(entry(from_table, *_TABLE, variant=spelt))
