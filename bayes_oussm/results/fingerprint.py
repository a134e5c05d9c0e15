"""A digest of a piece of work that is the same in every process, and changes when the work does."""

from __future__ import annotations

import dataclasses
import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm import __version__
from bayes_oussm.errors import InputError
from bayes_oussm.results.fit import Fit

VERSION = __version__


def fingerprint(*values: Any) -> str:
    """32 hexadecimal digits for the contents of `values` and this release of the package.

    A function counts with its code, its defaults, its closure, and the constants and functions of its own
    module that it uses. What it takes from other modules counts by name only.
    """
    digest = hashlib.sha256()
    for piece in _pieces((VERSION, values), ()):
        digest.update(len(piece).to_bytes(8) + piece)
    return digest.hexdigest()[:32]


def _pieces(value: Any, within: tuple[int, ...]) -> Iterator[bytes]:
    yield type(value).__name__.encode()
    if value is None or value is ... or isinstance(value, int | float | complex | str | bytes | range):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif id(value) in within:
        yield str(within.index(id(value))).encode()
    else:
        for part in _parts(value):
            yield from _pieces(part, (*within, id(value)))
        yield b"end"


def _parts(value: Any) -> Any:
    """What makes up a value, without its caches and its layout in memory, which a pickle would show."""
    match value:
        case list() | tuple():
            return value
        case Mapping():
            return value.items()
        case set() | frozenset():
            return sorted(map(fingerprint, value))
        case np.ndarray():
            return value.shape, value.tolist()
        case pd.DataFrame():
            return value.index, value.columns, value.attrs, *(column.array for _, column in value.items())
        case pd.Series():
            return value.index, value.name, value.array
        case pd.Index():
            return list(value.names), str(value.dtype), np.asarray(getattr(value, "asi8", value.to_numpy()))
        case pd.api.extensions.ExtensionArray():
            return str(value.dtype), value.to_numpy()
        case Fit():
            return value.model, value.method, value.settings, sorted(value.points.items())
        case partial():
            return value.func, value.args, value.keywords
        case FunctionType():
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__code__, value.__defaults__, value.__kwdefaults__, closure, _globals(value)
        case CodeType():
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        case ModuleType() | type():
            return (_name(value),)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if (graph := sys.modules.get("pytensor.graph")) and isinstance(value, graph.Variable | graph.Op):
        from bayes_oussm.results.graph_parts import op_parts, variable_parts  # It imports PyMC.

        return op_parts(value) if isinstance(value, graph.Op) else variable_parts(value)
    return _reduced(value)


def _name(value: Any) -> str:
    module = getattr(value, "__module__", "")
    return f"{module}.{getattr(value, '__qualname__', getattr(value, '__name__', type(value).__name__))}"


def _reduced(value: Any) -> list[Any]:
    """The recipe by which an object would be copied."""
    try:
        recipe = value.__reduce_ex__(4)
    except TypeError:
        raise InputError(
            f"A {type(value).__name__} cannot be recognised in a later run. Pass plain values, or give no "
            "directory."
        ) from None
    if isinstance(recipe, str):
        return [recipe]
    return [_name(recipe[0]), *(list(part) if isinstance(part, Iterator) else part for part in recipe[1:])]


def _globals(function: FunctionType) -> dict[str, Any]:
    def names(code: CodeType) -> set[str]:
        return set(code.co_names).union(*(names(c) for c in code.co_consts if isinstance(c, CodeType)))

    used = {
        name: function.__globals__[name]
        for name in sorted(names(function.__code__) & {*function.__globals__})
    }
    for name, value in used.items():
        if callable(value) and not isinstance(value, partial):
            own = getattr(value, "__module__", None) == function.__module__
            used[name] = getattr(value, "__wrapped__", value) if own else _name(value)
    return used
