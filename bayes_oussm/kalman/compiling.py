"""How functions are compiled, and called by address.

This file, `cache`, `calling` and `small` hold what relies on internals of Numba.
"""

import _thread
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from types import FrameType
from typing import Any

import numba
from numba import types
from numba.core import cgutils, compiler, compiler_machinery, event, lowering, typed_passes
from numba.extending import intrinsic

from bayes_oussm.kalman.cache import cached as cached
from bayes_oussm.kalman.cache import source_version as source_version

# Division by zero gives inf or NaN, which the callers turn into a log-likelihood of -inf.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
# Numba frees the code of an entry that nothing refers to, and an address is no reference.
_LOADED: list[Any] = []

type Entry = Any  # what `entry` returns: a dispatcher of Numba's, with one signature

step = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
"""Decorates a function that only other compiled functions call."""

borrowing = numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)
"""Like `step`, for a function that neither makes nor returns an array. It counts no references, which for the
many arrays of the general filter would cost more than a normal cell."""

inlined = numba.njit(inline="always", **_OPTIONS)
"""Decorates a function that is pasted into its callers, and so never compiled apart."""


class _CompactLower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")
        if not self.fndesc.inline:
            self.function.attributes.add("noinline")


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(typed_passes.NativeLowering):
    _name, lowering_class = "compact_lowering", _CompactLower


class _CompactCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        swapped = {typed_passes.NativeLowering: _CompactLowering}
        manager.passes = [(swapped.get(kind, kind), words) for kind, words in manager.passes]
        manager.finalize()
        return [manager]


_COMPACT = {"no_cpython_wrapper": True, "_nrt": False, "pipeline_class": _CompactCompiler, **_OPTIONS}

compact = numba.njit(forceinline=True, **_COMPACT)
"""Like `borrowing`, for short loops that are written in SIMD already. LLVM would unroll them, which makes
them slower to run, and far slower to compile."""

routine = numba.njit(forceinline=False, **_COMPACT)
"""Like `compact`, for a function that does so much that it is called, and not pasted."""


def readable(ndim: int, dtype: types.Type = types.float64) -> types.Array:
    """The Numba type of a C-contiguous argument that is only read."""
    return types.Array(dtype, ndim, "C", readonly=True)


def entry(function: Callable, *arguments: types.Type, variant: object = "") -> Entry:
    """Compile `function` for Python callers, or load it from disk. It runs without the GIL.

    `variant` must tell apart the functions that one definition makes, such as one for each size of the state.
    """
    compiled = cached(numba.njit(nogil=True, **_OPTIONS)(function), function, variant)
    with event.install_listener("numba:compile", _Notice()), _interruptible():
        compiled.compile(arguments)
    compiled.disable_compile()
    _LOADED.append(compiled)
    return compiled


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C is lost if it is raised in a callback of LLVM's or in a destructor. There it is put off."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return

    def interrupt(number: int, frame: FrameType | None) -> None:
        callers = (each.f_code.co_name for each, _ in traceback.walk_stack(frame))
        if any(name.startswith(("_raw_object_cache", "__del__")) for name in callers):
            threading.Timer(0.02, _thread.interrupt_main).start()
        else:
            handler(number, frame)

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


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
