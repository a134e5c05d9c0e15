"""A PyMC model's log densities as graphs, without the rewrites that `Model.logp` spends seconds on."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import LogTransform
from pytensor.compile.ops import wrap_py
from pytensor.gradient import disconnected_grad, grad
from pytensor.graph import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable, tensor


def own_transform(variable: TensorVariable, *, positive: bool = False) -> Any:
    """The transform that PyMC would give a variable. With `positive`, the logarithm counts as none."""
    transform = _default_transform(variable.owner.op, variable)
    return None if positive and isinstance(transform, LogTransform) else transform


def log_densities(
    model: pm.Model, values: Mapping[TensorVariable, TensorVariable]
) -> tuple[TensorVariable, TensorVariable]:
    """The log-prior at the `values` of the free variables, and the log-likelihood.

    Where one variable is a parameter of another, it still stands for its value. A prior that a user wrote
    brings its own `UserDensity`.
    """
    prior = sum(
        rv.tag.density(values[rv]) if hasattr(rv.tag, "density") else pm.logp(rv, values[rv]).sum()
        for rv in model.free_RVs
    )
    (observed,) = model.observed_RVs
    data = model.rvs_to_values[observed]
    likelihood = _logprob(observed.owner.op, [data], *observed.owner.inputs)
    if any(isinstance(node.op, Scan) for node in toposort([likelihood], blockers=observed.owner.inputs)):
        likelihood = _compiled_apart(likelihood, [data, *observed.owner.inputs])
    return prior, likelihood


def _compiled_apart(value: TensorVariable, inputs: list[Any]) -> TensorVariable:
    """`value` as one op that also gives its gradient, which PyTensor compiles once for data of any length."""
    print("Compiling the scan, which takes some minutes the first time.", file=sys.stderr)
    arrays = [x for x in dict.fromkeys(inputs) if isinstance(x, TensorVariable) and x.ndim]
    # The families and the options that are not used stay constants, since they decide what is compiled.
    rows = arrays[0].type.shape[0]
    inputs = [
        x for x in arrays if 0 not in x.type.shape and (x.dtype == "float64" or x.type.shape[0] == rows)
    ]
    fresh = [tensor(dtype=x.dtype, shape=(None,) * x.ndim) for x in inputs]
    inner = graph_replace(value, dict(zip(inputs, fresh, strict=True)), strict=False)
    floats = [k for k, x in enumerate(inputs) if x.dtype == "float64" and x.owner is not None]
    outputs = [inner, *grad(inner, [fresh[k] for k in floats], disconnected_inputs="ignore")]
    # An OpFromGraph, called by itself, would be interpreted and not rewritten.
    compiled = pytensor.function(fresh, outputs, on_unused_input="ignore")

    @wrap_py([x.type for x in fresh], [x.type for x in outputs])
    def by_pytensor(*arrays: np.ndarray) -> list[np.ndarray]:
        try:  # Numba would compile anew for another layout, or for an array that is read-only.
            return list(compiled(*(np.array(x, order="C") for x in arrays)))
        except (ArithmeticError, ValueError):  # A failed filter gives -inf.
            return [np.array(-np.inf), *(np.zeros_like(arrays[k]) for k in floats)]

    total, *gradients = by_pytensor(*inputs)
    return with_gradient(total, gradients, [inputs[k] for k in floats])


def with_gradient(
    value: TensorVariable, gradients: Sequence[TensorVariable], inputs: Sequence[TensorVariable]
) -> TensorVariable:
    """`value`, whose `gradients` in the `inputs` PyTensor then takes as given."""
    value = disconnected_grad(value)
    for gradient, x in zip(gradients, inputs, strict=True):
        finite = pm.math.where(abs(x) < np.inf, x, 0.0)
        value += (disconnected_grad(gradient) * (finite - disconnected_grad(finite))).sum()
    return value
