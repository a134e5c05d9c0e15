"""The compiled posterior as the C functions that nutpie calls, so that chains never wait for the GIL."""

import ctypes
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import carray, types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from bayes_oussm.fitting.bfgs import call_density, combine, compiled, dot
from bayes_oussm.fitting.nutpie_import import CompiledPyMCModel
from bayes_oussm.fitting.problem import POSTERIOR, Problem
from bayes_oussm.kalman.compiling import cached, step

OK, DIVERGED = 0, 4  # nutpie's codes
_DOUBLES = types.CPointer(types.float64)


@intrinsic
def pointer(typing: Any, address: Any) -> tuple[Any, Callable]:
    return types.voidptr(address), lambda _, builder, __, args: builder.inttoptr(args[0], cgutils.voidptr_t)


@step
def vector(table: np.ndarray, k: int) -> np.ndarray:
    return carray(pointer(table[k, 0]), table[k, 1], np.float64)


@step
def indices(table: np.ndarray, k: int) -> np.ndarray:
    return carray(pointer(table[k, 0]), table[k, 1], np.intp)


@step
def matrix(table: np.ndarray, k: int) -> np.ndarray:
    return carray(pointer(table[k, 0]), (table[k, 1], table[k, 2]), np.float64)


def log_density(size: int, position: Any, slope: Any, height: Any, data: Any) -> int:
    """The density at ``origin + position @ axes``, with `nuts.Slice`'s Jacobian. `Target` lays out `data`."""
    table = carray(data, (16, 3), np.intp)
    (density, kernel, m, subjects), (centre, width, span, mean_error) = indices(table, 0), vector(table, 1)
    rows = matrix(table, 2), indices(table, 3), subjects, matrix(table, 4)
    schedule = vector(table, 5), indices(table, 6), indices(table, 7)
    scales = vector(table, 8), vector(table, 9), vector(table, 10), matrix(table, 11)
    origin, axes, axes_transposed, pivots = (
        vector(table, 12),
        matrix(table, 13),
        matrix(table, 14),
        matrix(table, 15),
    )

    x, gradient = np.empty(len(origin)), np.empty(len(origin))
    combine(carray(position, size), axes, x)
    for k in range(len(x)):
        x[k] += origin[k]
    fields = (POSTERIOR, kernel, m, *rows, *schedule, *scales, centre, width, span, mean_error)
    value = call_density(density, (Problem(*fields), x, gradient))
    for j in range(len(pivots)):
        pivot = dot(pivots[j], x)
        value += (m - 1 - j) * math.log(abs(pivot))
        for k in range(len(x)):
            gradient[k] += (m - 1 - j) * pivots[j, k] / pivot
    combine(gradient, axes_transposed, carray(slope, size))
    height[0] = value
    return OK if math.isfinite(value) else DIVERGED


def keep_position(size: int, _: int, position: Any, draw: Any, data: Any) -> int:
    for k in range(size):
        draw[k] = position[k]
    return OK


@cache
def _callbacks() -> tuple[Any, Any]:
    def c_function(function: Callable, *arguments: Any) -> Any:
        signature = (*arguments, types.voidptr), types.int64
        callback = cached(CFunc(function, signature, {}, {"error_model": "numpy"}), function)
        callback.compile()
        return callback

    return (
        c_function(log_density, types.int64, _DOUBLES, _DOUBLES, _DOUBLES),
        c_function(keep_position, types.int64, types.int64, _DOUBLES, _DOUBLES),
    )


class Target:
    """One density for nutpie. It holds the arrays, and a table of the address and shape of each."""

    def __init__(self, problem: Problem, origin: np.ndarray, axes: np.ndarray, pivots: np.ndarray) -> None:
        arrays = [
            np.array([compiled().address, problem.kernel, problem.factors, problem.subjects], np.intp),
            np.array([problem.log_rate_mean, problem.log_rate_sd, problem.span, problem.mean_error]),
            *(field for field in problem if isinstance(field, np.ndarray)),
            *(origin, axes, axes.T, pivots),
        ]
        self._arrays, self.size = list(map(np.ascontiguousarray, arrays)), len(axes)
        self._table = np.array([[x.ctypes.data, len(x), x.shape[-1]] for x in self._arrays], np.intp)

    def density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        slope, height = np.empty(self.size), np.empty(1)
        arrays = np.array(position, dtype=float).reshape(self.size), slope, height
        pointers = (array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in arrays)
        _callbacks()[0].ctypes(self.size, *pointers, self._table.ctypes.data)
        return float(height[0]), slope

    def for_nutpie(self, start: np.ndarray) -> CompiledPyMCModel:
        """What ``nutpie.compile_pymc_model`` would return for a model of one vector, `position`."""
        density, keep = _callbacks()
        return CompiledPyMCModel(
            compiled_logp_func=density,
            compiled_expand_func=keep,
            initial_point_func=lambda _: start,
            user_data=self._table,
            shared_data=dict(enumerate(self._arrays)),  # Keeps them alive for as long as the sampler runs.
            shared_var_keys={},
            n_expanded=self.size,
            shape_info=(["position"], [slice(0, self.size)], [(self.size,)]),
            logp_func=None,
            expand_func=None,
            dims={},
            reparameterized_names=None,
            _n_dim=self.size,
            _shapes={"position": (self.size,)},
            _coords={},
        )
