"""How functions are compiled, cached on disk, and called by address."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import caching, cgutils
from numba.core.runtime import rtsys
from numba.extending import intrinsic

# Division by zero gives inf or NaN, which the callers turn into a log-likelihood of -inf.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
# Numba frees the code of an entry that nothing refers to, and an address is no reference.
_LOADED: list[Any] = []
_INTERPRETED = ("parameters.py", "schedule.py")  # No compiled code stands in these or reads from them.

step = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
"""Decorates a function that only other compiled functions call."""

inlined = numba.njit(inline="always", **_OPTIONS)
"""Decorates a function that is pasted into its callers, and so never compiled apart."""


def readable(ndim: int, dtype: Any = types.float64) -> Any:
    """The Numba type of a C-contiguous argument that is only read."""
    return types.Array(dtype, ndim, "C", readonly=True)


@cache
def source_version(*others: str) -> int:
    """A digest of this layer's compiled source and of `others`, which are paths within the package.

    Numba's and PyTensor's caches both miss a change in a function that a cached one calls. This digest is
    part of both keys, so that no stale kernel can load.
    """
    package = Path(__file__).parents[1]
    sources = [path for path in sorted(package.glob("kalman/*.py")) if path.name not in _INTERPRETED]
    sources += [package / name for name in others]
    return int(hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12], 16)


class _BareResult(caching.CompileResultCacheImpl):
    """Leaves out the empty environments of Numba's own functions, whose modules loading would import."""

    def reduce(self, result: Any) -> tuple[Any, ...]:
        *parts, environments = super().reduce(result)
        return *parts, tuple(
            each for each in environments if each.consts or not each.globals["__name__"].startswith("numba.")
        )


class _QuickCache(caching.FunctionCache):
    """Loads machine code without first importing Numba's compiler, which takes longer than a small fit."""

    _impl_class = _BareResult

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def cached(compiler: Any, function: Callable, factors: int = 0, sources: tuple[str, ...] = ()) -> Any:
    """Numba's `compiler` of `function`, with a cache file of its own.

    Processes that add different signatures to one cache file at once can overwrite each other's code.
    `sources` are the modules outside this layer whose compiled functions it calls.
    """
    function.__qualname__ = f"{function.__name__}_{factors}_{source_version(*sources):x}"
    with suppress(RuntimeError):  # Neither the installation nor the home folder is writable.
        compiler._cache = _QuickCache(function)
    return compiler


def entry(function: Callable, *arguments: Any, factors: int = 0, sources: tuple[str, ...] = ()) -> Any:
    """Compile `function` for Python callers, or load it from disk. It runs without the GIL."""
    compiled = cached(numba.njit(nogil=True, **_OPTIONS)(function), function, factors, sources)
    compiled.compile(arguments)
    compiled.disable_compile()
    _LOADED.append(compiled)
    return compiled


def address_of(compiled: Any) -> int:
    """Where the machine code of an `entry` lies in this process."""
    (result,) = compiled.overloads.values()
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def caller(signature: Any) -> Any:
    """``call(address, arguments)`` for compiled code, to run any `entry` that has `signature`.

    Code that reaches the kernel this way is compiled once, not once for each number of factors.
    """

    @intrinsic
    def call(typing: Any, address: Any, arguments: Any) -> tuple[Any, Callable]:
        def emit(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
            convention, returns = context.call_conv, signature.return_type
            kind = convention.get_function_type(returns, signature.args)
            given = zip(cgutils.unpack_tuple(builder, values[1]), arguments, signature.args, strict=True)
            cast = [context.cast(builder, *argument) for argument in given]
            function = builder.inttoptr(values[0], kind.as_pointer())
            status, result = convention.call_function(builder, function, returns, signature.args, cast)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return signature.return_type(types.intp, arguments), emit

    return call


def unchecked(compiled: Any) -> Callable:
    """An `entry` without Numba's look at the argument types, which costs as much as a small gradient."""
    (result,) = compiled.overloads.values()
    entry_point: Callable = result.entry_point
    return entry_point
