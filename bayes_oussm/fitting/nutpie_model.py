"""A `Function` as nutpie takes it, so that chains never wait for the GIL.

This file holds what relies on internals of nutpie. Its public routes compile anew in each process, or hold
the GIL.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pyarrow
from numba import carray, types
from numba.core.ccallback import CFunc
from nutpie.compile_pymc import CompiledPyMCModel
from nutpie.compiled_pyfunc import PyFuncModel, from_pyfunc

from bayes_oussm.graph.machine import Function, call_function
from bayes_oussm.kalman.calling import pointer
from bayes_oussm.kalman.compiling import cached

OK, DIVERGED = 0, 4  # nutpie's codes
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
_DOUBLES = types.CPointer(types.float64)


def log_density(size: int, position: Any, gradient: Any, value: Any, data: Any) -> int:
    table = carray(data, 6, np.intp)
    if table[5]:  # Halted. nutpie panics at an error, so a density that costs nothing stands in.
        value[0] = 0.0
        for k in range(size):
            value[0] -= position[k] ** 2 / 2
            gradient[k] = -position[k]
        return OK
    code, memory = (
        carray(pointer(table[1]), table[2], np.intp),
        carray(pointer(table[3]), table[4], np.float64),
    )
    value[0] = call_function(table[0], (code, memory, carray(position, size), carray(gradient, size)))
    return OK if math.isfinite(value[0]) else DIVERGED


def keep_position(size: int, _: int, position: Any, draw: Any, data: Any) -> int:
    for k in range(size):
        draw[k] = position[k]
    return OK


@cache
def _c_function(function: Callable, *arguments: Any) -> Any:
    signature = (*arguments, types.voidptr), types.int64
    callback = cached(CFunc(function, signature, {}, {"error_model": "numpy"}), function)
    callback.compile()
    return callback


def nutpie_model(
    density: Function, start: np.ndarray, errors: list[BaseException]
) -> CompiledPyMCModel | PyFuncModel:
    """A model of one vector, for one chain. If it adds to `errors`, the draws are void."""
    density, size = density.copy(), len(start)

    def in_python(position: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            if not errors:
                return density(position)
        except BaseException as error:
            errors.append(error)
        # nutpie panics at an error, or if its last point loses its density. This lasts until it is stopped.
        return -position @ position / 2, -position

    def keeper(*_: int) -> Callable:
        return lambda position: {"position": position.copy()}

    if density.callbacks:
        variables = [np.dtype(float)], [(size,)], ["position"]
        return from_pyfunc(size, lambda: in_python, keeper, *variables, make_initial_point_fn=lambda _: start)
    places = [
        number for array in (density.code, density.memory) for number in (array.ctypes.data, len(array))
    ]
    return CompiledPyMCModel(
        compiled_logp_func=_c_function(log_density, types.int64, _DOUBLES, _DOUBLES, _DOUBLES),
        compiled_expand_func=_c_function(keep_position, types.int64, types.int64, _DOUBLES, _DOUBLES),
        initial_point_func=lambda _: start,
        user_data=np.array([density.address, *places, 0], np.intp),
        shared_data={0: density},  # Keeps it alive for as long as the sampler runs.
        shared_var_keys={},
        n_expanded=size,
        shape_info=(["position"], [slice(0, size)], [(size,)]),
        logp_func=None,
        expand_func=None,
        dims={},
        reparameterized_names=None,
        _n_dim=size,
        _shapes={"position": (size,)},
        _coords={},
    )


def halt(model: CompiledPyMCModel | PyFuncModel) -> None:
    """Void a chain's further draws. It stops only after a whole draw, which may take many gradients."""
    if isinstance(model, CompiledPyMCModel):
        model.user_data[-1] = 1


def read_trace(raw: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The positions in one chain's raw trace after its tuning, and their statistics by ArviZ's names."""
    (kept,), (statistics,) = raw.get_arrow_trace()
    after = ~pyarrow.array(statistics.column("tuning")).to_numpy(False)
    positions = pyarrow.array(kept.column("position")).flatten().to_numpy()
    columns = {new: pyarrow.array(statistics.column(old)).to_numpy(False) for old, new in STATISTICS.items()}
    positions = positions.reshape(len(after), len(positions) // max(len(after), 1))
    return positions[after], {name: column[after] for name, column in columns.items()}
