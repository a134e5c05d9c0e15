"""The log-likelihood and random paths as tensors, from the ops that run the compiled kernels."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from bayes_oussm.errors import check_engine
from bayes_oussm.graph.compiled import CompiledOp, by_name
from bayes_oussm.graph.general_scan import general_terms
from bayes_oussm.graph.scale_scan import is_by_scale
from bayes_oussm.graph.scan import length, scan_terms
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.general_kernel import gradient_entry, path_entry
from bayes_oussm.kalman.kernel import kernel
from bayes_oussm.kalman.simulation import propagator
from bayes_oussm.kalman.system import Cells, System

MISMATCH = "The shapes of theta, diffusion, loadings, noise_var, times and the data disagree."
_dense = np.ascontiguousarray


def log_likelihood(system: System, cells: Cells, *, engine: str = "kernel") -> TensorVariable:
    """The scalar log-likelihood of a system of tensors.

    A `noise_var` of the shape (p,) stands for plain normal cells, without any option: the faster kernel.
    """
    check_engine(engine)
    if pt.as_tensor(system.noise_var).ndim == 1:
        arguments = map(pt.as_tensor, (*system[:4], cells.values - system.mean, system.gaps, cells.gap_index))
        if engine == "scan":
            return scan_terms(*arguments).sum()
        return KernelLogLikelihood(length(system.theta))(*arguments)[0]
    if engine == "scan":
        return general_terms(system, cells).sum()
    op = GeneralLogLikelihood(length(system.theta), length(system.level_var), is_by_scale(system, cells))
    return op(*system, *cells)[0]


class _ValueAndGradient(CompiledOp):
    """Its outputs are a value, and the gradients in the first `differentiable` inputs."""

    differentiable: int

    def make_node(self, *inputs: Any) -> Apply:
        typed = self.typed(inputs)
        return Apply(self, typed, [pt.dscalar(), *(x.type() for x in typed[: self.differentiable])])

    def infer_shape(self, node: Apply, shapes: list[tuple]) -> list[tuple]:
        return [(), *shapes[: self.differentiable]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[x.dtype == "float64"] * len(node.outputs) for x in node.inputs]

    def gradients(self, inputs: list[Any], outputs: list[Any]) -> list[Any]:
        return outputs[1:]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            known, why = [], 'The kernel has no second derivatives: use engine="scan".'
        else:
            known = [cotangents[0] * gradient for gradient in self.gradients(inputs, outputs)]
            why = "The trials and the density of a stray row must not depend on a free variable."
        return known + [
            grad_not_implemented(self, k, x, why) if x.dtype == "float64" else disconnected_type()
            for k, x in list(enumerate(inputs))[len(known) :]
        ]


class KernelLogLikelihood(_ValueAndGradient):
    """(theta, diffusion, loadings, noise_var, residuals, gaps, gap_index) to the value and six gradients."""

    extra_arguments = (True,)
    differentiable = 6

    def entry(self) -> Any:
        return kernel(self.factors)

    def function(self) -> Callable:
        return _log_likelihood(self.factors)


class GeneralLogLikelihood(_ValueAndGradient):
    """The arrays of a `System` and of `Cells` to the value, and the gradient in each of the system's."""

    __props__ = ("factors", "levels", "by_scale")
    integers = (-6, -4, -2, -1)
    differentiable = len(System._fields)

    def __init__(self, factors: int, levels: int, by_scale: bool) -> None:
        super().__init__(factors)
        self.levels, self.by_scale = levels, by_scale

    def entry(self) -> Any:
        return gradient_entry(self.factors, self.levels, self.by_scale)

    def function(self) -> Callable:
        return _general_log_likelihood(self.factors, self.levels, self.by_scale)

    def gradients(self, inputs: list[Any], outputs: list[Any]) -> list[Any]:
        """In the values too, where they are not counts: there only their distance from the mean matters."""
        direction = pt.constant([family.counts - 1.0 for family in FAMILIES.values()])
        cells = Cells(*inputs[self.differentiable :])
        return [*outputs[1:], direction[cells.family] * System(*outputs[1:]).mean]


class _Path(CompiledOp):
    def make_node(self, *inputs: Any) -> Apply:
        typed = self.typed(inputs)
        return Apply(self, typed, [typed[2].type()])

    def infer_shape(self, node: Apply, shapes: list[tuple]) -> list[tuple]:
        return [shapes[2]]


class StationaryPath(_Path):
    """(theta, diffusion, shocks, gaps, gap_index) to a path of the latent process."""

    def entry(self) -> Any:
        return propagator(self.factors)

    def function(self) -> Callable:
        return _path(self.factors)


class GeneralPath(_Path):
    """(theta, diffusion, shocks, gaps, shock_var, initial_cov, gap_index) to a path of the latent process."""

    def entry(self) -> Any:
        return path_entry(self.factors)

    def function(self) -> Callable:
        return _general_path(self.factors)


@cache
def _log_likelihood(m: int) -> Callable:
    call, address = by_name(kernel(m))

    def run(
        theta: Any, diffusion: Any, loadings: Any, noise_var: Any, residuals: Any, gaps: Any, gap_index: Any
    ) -> Any:
        p = len(noise_var)
        shapes = (theta.shape, diffusion.shape, loadings.shape, residuals.shape)
        if shapes != ((m, m), (m, m), (p, m), (len(gap_index), p)):
            raise ValueError(MISMATCH)
        parameters = _dense(theta), _dense(diffusion), _dense(loadings), _dense(noise_var)
        out = call(address(), (*parameters, _dense(residuals), _dense(gaps), _dense(gap_index), True))
        return np.asarray(out[0]), out[1], out[2], out[3], out[4], out[5], out[6]

    return run


@cache
def _general_log_likelihood(m: int, levels: int, by_scale: bool) -> Callable:
    call, address = by_name(gradient_entry(m, levels, by_scale))

    def run(*x: Any) -> Any:
        process = _dense(x[0]), _dense(x[1]), _dense(x[2]), _dense(x[3]), _dense(x[4]), _dense(x[5])
        options = _dense(x[6]), _dense(x[7]), _dense(x[8]), _dense(x[9]), _dense(x[10])
        cells = _dense(x[11]), _dense(x[12]), _dense(x[13]), _dense(x[14]), _dense(x[15]), _dense(x[16])
        out = call(address(), (*process, *options, *cells, _dense(x[17])))
        return (np.asarray(out[0]), *out[1:])

    return run


@cache
def _path(m: int) -> Callable:
    call, address = by_name(propagator(m))

    def run(theta: Any, diffusion: Any, shocks: Any, gaps: Any, gap_index: Any) -> Any:
        if (theta.shape, diffusion.shape, shocks.shape) != ((m, m), (m, m), (len(gap_index), m)):
            raise ValueError(MISMATCH)
        process = _dense(theta), _dense(diffusion)
        return call(address(), (*process, _dense(shocks), _dense(gaps), _dense(gap_index)))

    return run


@cache
def _general_path(m: int) -> Callable:
    call, address = by_name(path_entry(m))

    def run(*x: Any) -> Any:
        process = _dense(x[0]), _dense(x[1]), _dense(x[2]), _dense(x[3])
        return call(address(), (*process, _dense(x[4]), _dense(x[5]), _dense(x[6])))

    return run
