"""PyTensor ops that run the compiled kernel, in the Numba back end without object mode."""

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
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable

from bayes_oussm.kalman.compiling import address_of, caller, source_version
from bayes_oussm.kalman.kernel import kernel
from bayes_oussm.kalman.simulation import propagator

MISMATCH = "The shapes of theta, diffusion, loadings, noise_var, times and the data disagree."


_callable_from_python = cache(numba.njit)


class _Compiled(Op):
    """An op on float arrays and then `gap_index`, whose work is one function that Numba can compile."""

    __props__ = ("factors",)
    extra_arguments: tuple[Any, ...] = ()

    def __init__(self, factors: int) -> None:
        self.factors = factors

    def function(self) -> Callable:
        return _FUNCTIONS[type(self)](self.factors)

    def typed(self, inputs: tuple[Any, ...]) -> list[TensorVariable]:
        return [
            *(pt.as_tensor(x).astype("float64") for x in inputs[:-1]),
            pt.as_tensor(inputs[-1]).astype("int64"),
        ]

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        results = _callable_from_python(self.function())(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


class KernelLogLikelihood(_Compiled):
    """(theta, diffusion, loadings, noise_var, residuals, gaps, gap_index) to the value and six gradients."""

    extra_arguments = (True,)

    def entry(self) -> Any:
        """The compiled code, which takes the node's inputs and `extra_arguments`."""
        return kernel(self.factors)

    def make_node(self, *inputs: Any) -> Apply:
        typed = self.typed(inputs)
        return Apply(self, typed, [pt.dscalar(), *(x.type() for x in typed[:-1])])

    def infer_shape(self, node: Apply, shapes: list[tuple]) -> list[tuple]:
        return [(), *shapes[:-1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 7] * 6 + [[False] * 7]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            why = 'The kernel has no second derivatives: use engine="scan".'
            return [
                *(grad_not_implemented(self, i, x, why) for i, x in enumerate(inputs[:-1])),
                disconnected_type(),
            ]
        return [*(cotangents[0] * gradient for gradient in outputs[1:]), disconnected_type()]


class StationaryPath(_Compiled):
    """(theta, diffusion, shocks, gaps, gap_index) to a path of the latent process."""

    def entry(self) -> Any:
        return propagator(self.factors)

    def make_node(self, *inputs: Any) -> Apply:
        typed = self.typed(inputs)
        return Apply(self, typed, [typed[2].type()])

    def infer_shape(self, node: Apply, shapes: list[tuple]) -> list[tuple]:
        return [shapes[2]]


def _by_name(compiled: Any) -> tuple[Any, Any]:
    """``call(address(), arguments)`` for an entry, whose address the linker fills in.

    Called directly, the kernel would be compiled again into every function that PyTensor wraps around it.
    """
    name = f"bayes_oussm_{compiled.py_func.__qualname__}"
    binding.add_symbol(name, address_of(compiled))

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), []), name)
        return builder.ptrtoint(function, cgutils.intp_t)

    return caller(compiled.nopython_signatures[0]), intrinsic(lambda typing: (types.intp(), emit))


@cache
def _log_likelihood(m: int) -> Callable:
    (call, address), dense = _by_name(kernel(m)), np.ascontiguousarray

    def run(
        theta: Any, diffusion: Any, loadings: Any, noise_var: Any, residuals: Any, gaps: Any, gap_index: Any
    ) -> Any:
        p = len(noise_var)
        shapes = (theta.shape, diffusion.shape, loadings.shape, residuals.shape)
        if shapes != ((m, m), (m, m), (p, m), (len(gap_index), p)):
            raise ValueError(MISMATCH)
        parameters = dense(theta), dense(diffusion), dense(loadings), dense(noise_var)
        out = call(address(), (*parameters, dense(residuals), dense(gaps), dense(gap_index), True))
        return np.asarray(out[0]), out[1], out[2], out[3], out[4], out[5], out[6]

    return run


@cache
def _path(m: int) -> Callable:
    (call, address), dense = _by_name(propagator(m)), np.ascontiguousarray

    def run(theta: Any, diffusion: Any, shocks: Any, gaps: Any, gap_index: Any) -> Any:
        if (theta.shape, diffusion.shape, shocks.shape) != ((m, m), (m, m), (len(gap_index), m)):
            raise ValueError(MISMATCH)
        return call(address(), (dense(theta), dense(diffusion), dense(shocks), dense(gaps), dense(gap_index)))

    return run


_FUNCTIONS: dict[type, Callable] = {KernelLogLikelihood: _log_likelihood, StationaryPath: _path}


@register_funcify_default_op_cache_key(_Compiled)
def _funcify(op: _Compiled, **_: Any) -> tuple[Callable, int]:
    return numba_njit(op.function(), fastmath=False), source_version("graph/ops.py")
