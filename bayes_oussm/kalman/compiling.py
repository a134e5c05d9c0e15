"""How functions are compiled, cached on disk, and called by address.

This file, `calling` and `small` hold what relies on internals of Numba.
"""

import hashlib
import re
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import caching, cgutils, event
from numba.core.runtime import rtsys
from numba.extending import intrinsic
from numba.misc.appdirs import AppDirs

# Division by zero gives inf or NaN, which the callers turn into a log-likelihood of -inf.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
# Numba frees the code of an entry that nothing refers to, and an address is no reference.
_LOADED: list[Any] = []
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from bayes_oussm\.(?!arrays|data|errors)([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)

type Entry = Any  # what `entry` returns: a dispatcher of Numba's, with one signature

step = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
"""Decorates a function that only other compiled functions call."""

borrowing = numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)
"""Like `step`, for a function that neither makes nor returns an array. It counts no references, which for the
many arrays of the general filter would cost more than a normal cell."""

inlined = numba.njit(inline="always", **_OPTIONS)
"""Decorates a function that is pasted into its callers, and so never compiled apart."""


def readable(ndim: int, dtype: types.Type = types.float64) -> types.Array:
    """The Numba type of a C-contiguous argument that is only read."""
    return types.Array(dtype, ndim, "C", readonly=True)


@cache
def source_version(module: str | Path) -> int:
    """A digest of the file `module`, a path within the package, and of the package's files that it imports.

    Numba's and PyTensor's caches both miss a change in a function that a cached one calls. This digest is
    part of both keys, so that no stale kernel can load.
    """
    sources, waiting = {}, [_PACKAGE / module]
    while waiting:
        if (path := waiting.pop()) not in sources and path.is_file():
            sources[path] = path.read_text(encoding="utf-8")
            for parent, names in _IMPORT.findall(sources[path]):
                folder = _PACKAGE.joinpath(*parent.split("."))
                waiting += [folder.with_suffix(".py"), folder / "__init__.py"]
                waiting += [folder / f"{name}.py" for name in re.findall(r"\w+", names) if folder.is_dir()]
    return int(hashlib.sha256("".join(sorted(sources.values())).encode()).hexdigest()[:12], 16)


class _UserCache(caching.UserWideCacheLocator):
    """One folder for every installation, which may be read-only. The files' names hold their digests."""

    def get_cache_path(self) -> str:
        return str(Path(numba.config.CACHE_DIR or AppDirs("numba", False).user_cache_dir, "bayes_oussm"))


class _BareResult(caching.CompileResultCacheImpl):
    """Leaves out the empty environments of Numba's own functions, whose modules loading would import."""

    _locator_classes = (_UserCache, caching.InTreeCacheLocator)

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

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # A full disk costs the next process time, and this one nothing.
            super().save_overload(signature, result)


def cached(compiler: Any, function: Callable, variant: object = "") -> Any:
    """Numba's `compiler` of `function`, with a cache file of its own.

    Processes that add different signatures to one cache file at once can overwrite each other's code.
    """
    digest = source_version(function.__code__.co_filename)
    function.__qualname__ = f"{function.__name__}_{zlib.crc32(str(variant).encode()):x}_{digest:x}"
    with suppress(RuntimeError):  # Neither the home folder nor the installation is writable.
        compiler._cache = _QuickCache(function)
    return compiler


def entry(function: Callable, *arguments: types.Type, variant: object = "") -> Entry:
    """Compile `function` for Python callers, or load it from disk. It runs without the GIL.

    `variant` must tell apart the functions that one definition makes, such as one for each size of the state.
    """
    compiled = cached(numba.njit(nogil=True, **_OPTIONS)(function), function, variant)
    with event.install_listener("numba:compile", _Notice()):
        compiled.compile(arguments)
    compiled.disable_compile()
    _LOADED.append(compiled)
    return compiled


@cache
def _say_once() -> None:
    with suppress(OSError):
        print("Compiling what this run needs. Later runs will find it ready.", file=sys.stderr, flush=True)


class _Notice(event.Listener):
    """Says that a first run is working, and nothing when the code comes from the cache."""

    def on_start(self, _: event.Event) -> None:
        _say_once()

    def on_end(self, _: event.Event) -> None:
        """The next output shows the end."""


def address_of(compiled: Entry) -> int:
    """Where the machine code of an `entry` lies in this process."""
    (result,) = compiled.overloads.values()
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def emit_call(context: Any, builder: Any, address: Any, signature: Any, arguments: list[Any]) -> Any:
    """The machine code of a call to the `entry` at `address`."""
    convention, returns = context.call_conv, signature.return_type
    function = builder.inttoptr(address, convention.get_function_type(returns, signature.args).as_pointer())
    status, result = convention.call_function(builder, function, returns, signature.args, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def caller(signature: Any) -> Any:
    """``call(address, arguments)`` for compiled code, to run any `entry` that has `signature`.

    Code that reaches the kernel this way is compiled once, not once for each number of factors.
    """

    @intrinsic
    def call(typing: Any, address: Any, arguments: Any) -> tuple[Any, Callable]:
        def emit(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[1]), arguments, signature.args, strict=True)
            cast = [context.cast(builder, *argument) for argument in given]
            return emit_call(context, builder, values[0], signature, cast)

        return signature.return_type(types.intp, arguments), emit

    return call


def unchecked(compiled: Entry) -> Callable:
    """An `entry` without Numba's look at the argument types, which costs as much as a small gradient."""
    (result,) = compiled.overloads.values()
    entry_point: Callable = result.entry_point
    return entry_point
