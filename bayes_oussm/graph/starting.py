"""Where PyMC starts a variable, and in which units it jitters that start."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.transforms import LogTransform, Transform
from pytensor.tensor import TensorVariable


class _Started:
    """Marks the op of a random variable that has a `start`."""

    start: np.ndarray


@_support_point.register(_Started)
def _start(op: _Started, *_: Any) -> TensorVariable:
    return pt.constant(op.start)


@cache
def _with_start(kind: type) -> type:
    return type(kind)(kind.__name__, (_Started, kind), {})


def starting_at(variable: TensorVariable, start: np.ndarray) -> TensorVariable:
    """The same unnamed distribution, with `start` as its support point.

    An `initval` would do as much, but `pm.do`, `pm.observe` and `Model.copy` refuse a model that has one.
    """
    op: Any = object.__new__(_with_start(variable.owner.op.__class__))
    vars(op).update(vars(variable.owner.op), start=np.array(start, dtype=float))
    return op.make_node(*variable.owner.inputs).outputs[variable.index]


class Scaled(Transform):
    """A real variable as its distance from `centre`, in a `unit`."""

    name = "scaled"

    def __init__(self, centre: Any, unit: Any, ndim_supp: int) -> None:
        self.centre, self.unit, self.ndim_supp = np.float64(centre), np.float64(unit), ndim_supp

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return (value - self.centre) / self.unit

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self.centre + self.unit * value

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return (pt.zeros_like(value) + np.log(self.unit)).sum(axis=tuple(range(-self.ndim_supp, 0)))


class JointLog(LogTransform):
    """PyMC refuses an elementwise Jacobian for a joint density."""

    ndim_supp = 1

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return value.sum(axis=-1)
