"""The machine code of compiled functions, on disk.

Numba's own cache trusts its files, lets processors of different kinds number theirs in one series, and reads
no folder that it cannot write. This one stands in for it, and so relies on internals of Numba.
"""

import hashlib
import pickle
import re
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from bayes_oussm.data.output import write_whole
from bayes_oussm.errors import InputError

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from bayes_oussm\.(?!arrays|data|errors)([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_SEAL = 32  # bytes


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


def cached(compiler: Any, function: Callable, variant: object = "") -> Any:
    """Numba's `compiler` of `function`, with its code kept on disk."""
    digest = source_version(function.__code__.co_filename)
    function.__qualname__ = f"{function.__name__}_{zlib.crc32(str(variant).encode()):x}_{digest:x}"
    compiler._cache = _Cache(function, variant)
    return compiler


class _Cache(NullCache):
    """One file for each piece of code, named by all that the code depends on, and sealed by a checksum.

    There is no index, so processes that write at once either write different files or equally good ones.
    """

    def __init__(self, function: Callable, variant: object) -> None:
        self._function, self._variant = function, str(variant)
        shared = Path(numba.config.CACHE_DIR or AppDirs("numba", False).user_cache_dir, "bayes_oussm")
        self._folders = shared, Path(function.__code__.co_filename).parent / "__pycache__"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Without refreshing `context`, whose imports take longer than a small fit."""
        name = self._name(signature, context.codegen())
        for folder in self._folders:
            try:
                content = (folder / name).read_bytes()
            except OSError:
                continue
            if content[:_SEAL] == _seal(name, content[_SEAL:]):
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(content[_SEAL:]))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Into the first folder that takes it. If none does, that costs only the next process's time."""
        if result.library.has_dynamic_globals:  # These addresses mean nothing in another process.
            return
        *parts, environments = result._reduce()
        # Loading the empty environments of Numba's own functions would import their modules.
        needed = (x for x in environments if x.consts or not x.globals["__name__"].startswith("numba."))
        name, payload = self._name(signature, result.codegen), dumps((*parts, tuple(needed)))
        for folder in self._folders:
            with suppress(OSError, InputError):
                folder.mkdir(parents=True, exist_ok=True)
                write_whole(folder / name, _seal(name, payload) + payload)
                return

    def _name(self, signature: Any, codegen: Any) -> str:
        function = self._function
        key = (
            codegen.magic_tuple(),  # the system, the processor and its features
            (numba.__version__, llvmlite.__version__, sys.implementation.cache_tag),
            (function.__module__, function.__code__.co_firstlineno, function.__code__.co_code),
            dumps(tuple(_lasting(cell.cell_contents) for cell in function.__closure__ or ())),
            (self._variant, str(signature)),
        )
        return f"{function.__qualname__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.nbc"


def _lasting(value: object) -> object:
    """A module's compiled function by its name, since its pickle differs in each process."""
    function = getattr(value, "py_func", None)
    if function is None or function.__closure__:
        return value
    return f"{function.__module__}.{function.__qualname__}"


def _seal(name: str, payload: bytes) -> bytes:
    """It covers the name, so that sound code in the wrong file is refused too."""
    return hashlib.sha256(name.encode() + payload).digest()
