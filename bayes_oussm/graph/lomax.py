"""The multivariate Lomax distribution, which PyMC lacks: exponential variables with one unknown rate."""

import math

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from bayes_oussm.arrays import Tensor

SHAPE = 4.0


class LomaxRV(SymbolicRandomVariable):
    """Entry i is exponential with the mean `scale`[i] / λ, and λ ~ Gamma(SHAPE, SHAPE) is integrated out."""

    name = "Lomax"
    extended_signature = "[rng],[size],(p)->[rng],(p)"
    _print_name = ("Lomax", "\\operatorname{Lomax}")

    @classmethod
    def rv_op(cls, scale: Tensor, *, size: Tensor = None, rng: Tensor = None) -> TensorVariable:
        scale, rng, size = pt.as_tensor(scale), normalize_rng_param(rng), normalize_size_param(size)
        later, rate = pt.random.gamma(SHAPE, scale=1 / SHAPE, size=size, rng=rng, return_next_rng=True)
        last, drawn = pt.random.exponential(scale / rate[..., None], rng=later, return_next_rng=True)
        return cls([rng, size, scale], [last, drawn])(rng, size, scale)


@_logprob.register(LomaxRV)
def _log_density(op: LomaxRV, values: list[Tensor], *inputs: Tensor, **_: object) -> TensorVariable:
    (value,), scale = values, SHAPE * inputs[2]
    power = SHAPE + scale.shape[-1]
    constant = pt.gammaln(power) - math.lgamma(SHAPE) - pt.log(scale).sum(-1)
    return pt.where((value >= 0).all(-1), constant - power * pt.log1p((value / scale).sum(-1)), -np.inf)


@_support_point.register(LomaxRV)
def _typical(op: LomaxRV, rv: TensorVariable, *inputs: Tensor) -> TensorVariable:
    return pt.full_like(rv, inputs[2])
