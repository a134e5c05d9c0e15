"""Each default prior, once. NUTS, MAP and the prior draws all take them from here.

docs/priors.md gives the reasons. A function gets the model, the variable's `Block`, and the variables before
it, and returns an unnamed distribution.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_oussm.model import repulsion
from bayes_oussm.model.blocks import Block, twist_of
from bayes_oussm.model.options import VARIATIONS
from bayes_oussm.model.specification import Specification

Earlier = Mapping[str, TensorVariable]

T_FREEDOM = 2.0
# Couplings have an exponential tail above this share of the fastest rate, which keeps aliases out.
COUPLING_KNEE = 1 / 6


def theta_diagonal(model: Specification, block: Block, earlier: Earlier) -> TensorVariable:
    """`Priors.rates` of normal logs whose neighbours repel."""
    priors, m = model.priors, model.factors
    (centre, width), fastest = priors.log_rate, priors.rate_range[1]

    def draw(centres: TensorVariable, size: Any) -> TensorVariable:
        logs = pm.Normal.dist()
        if m > 1:
            gamma = pm.Gamma.dist(2.0, 1.0, shape=(repulsion.PROPOSALS, m - 1))
            logs = repulsion.from_noise(m, gamma, pm.Exponential.dist(1.0, shape=repulsion.PROPOSALS), logs)
        return priors.rates(centres + width * logs, pt.softplus)

    def log_density(value: TensorVariable, centres: TensorVariable) -> TensorVariable:
        """Normalised over one of the m! orders."""
        log_slope = pt.log1mexp(-value / fastest) + math.log(fastest)
        logs = (value / fastest + log_slope - centres) / width
        out = -(logs**2 / 2 + log_slope).sum() - m * math.log(width) - repulsion.log_normaliser(m)
        if m == 1:
            return out
        gaps = logs[:, None] - logs
        ranks = (gaps > 0).sum(axis=1)
        return out + pt.log(pt.where(pt.eq(ranks[:, None] - ranks, 1), gaps, 1.0)).sum()

    def middle(*given: Any) -> TensorVariable:
        return priors.rates(given[-1] + width * np.linspace(1, -1, m), pt.softplus)

    return pm.CustomDist.dist(
        np.full(m, centre), dist=draw, logp=log_density, support_point=middle, signature="(m)->(m)"
    )


def theta_antisymmetric(model: Specification, block: Block, earlier: Earlier) -> TensorVariable:
    """knee · asinh(t / knee): heavy tails for a slow oscillation, light ones beyond what the gaps can see."""
    knee = COUPLING_KNEE * model.priors.rate_range[1]

    def draw(scale: TensorVariable, size: Any) -> TensorVariable:
        return knee * pt.arcsinh(pm.StudentT.dist(nu=T_FREEDOM, sigma=scale, size=size) / knee)

    def log_density(value: TensorVariable, scale: TensorVariable) -> TensorVariable:
        opened = knee * pt.sinh(value / knee) / scale
        return pm.logp(pm.StudentT.dist(nu=T_FREEDOM), opened) + pt.log(pt.cosh(value / knee) / scale)

    scale = model.priors.coupling_scale(earlier["theta_diagonal"], model.factors)
    return pm.CustomDist.dist(
        scale, dist=draw, logp=log_density, support_point=lambda rv, *_: pt.zeros_like(rv)
    )


def loadings(model: Specification, block: Block, earlier: Earlier) -> TensorVariable:
    twist = twist_of(model.factors, earlier.get("theta_antisymmetric"))
    unit = model.priors.loading_unit(earlier["theta_diagonal"], twist, model.options.dynamics)
    return pm.Normal.dist(0.0, unit, size=block.shape)


def level(model: Specification, block: Block, earlier: Earlier) -> TensorVariable:
    """For the mean, and for what a typical value of a term adds to it."""
    width = block.unit * block.free(model.priors.mean_sd / model.priors.series_sd)
    return pm.Normal.dist(block.centre, width, size=block.shape)


def log_ratios(model: Specification, block: Block, earlier: Earlier) -> TensorVariable:
    """The same normal between any two groups, so that the choice of the reference does not matter."""
    count, width = len(model.groups), model.priors.contrast_sd
    if count == 2:
        return pm.Normal.dist(0.0, width)

    def draw(zeros: TensorVariable, size: Any) -> TensorVariable:
        return zeros + (pm.Normal.dist(shape=count - 1) - pm.Normal.dist()) * width / math.sqrt(2)

    def log_density(value: TensorVariable, zeros: TensorVariable) -> TensorVariable:
        square = ((value**2).sum() - value.sum() ** 2 / count) / width**2
        return -square - ((count - 1) * math.log(math.pi * width**2) + math.log(count)) / 2

    return pm.CustomDist.dist(
        np.zeros(count - 1), dist=draw, logp=log_density, support_point=lambda *x: x[-1], signature="(g)->(g)"
    )


def initial_log_cov(model: Specification, block: Block, earlier: Earlier) -> TensorVariable:
    """The same in every basis, for which the diagonal needs twice the variance of the other entries."""
    rows, columns = np.tril_indices(model.factors)
    return pm.Normal.dist(0.0, np.where(rows == columns, 2.0, math.sqrt(2)))


def _scaled(distribution: Any, width: float) -> Callable[[Specification, Block, Earlier], TensorVariable]:
    return lambda _, block, __: distribution.dist(sigma=np.float64(width) * block.unit, size=block.shape)


DEFAULT_PRIORS: dict[str, Callable[[Specification, Block, Earlier], TensorVariable]] = {
    "theta_diagonal": theta_diagonal,
    "theta_antisymmetric": theta_antisymmetric,
    "loadings": loadings,
    "noise_sd": _scaled(pm.HalfNormal, 1.0),
    "mean": level,
    "coefficients": level,
    "mean_sd": _scaled(pm.HalfNormal, 1.0),
    "df": lambda _, block, __: pm.Gamma.dist(2.0, 0.1, size=block.shape),
    "size": lambda _, block, __: pm.InverseGamma.dist(0.5, 0.5, size=block.shape),
    "outlier_probability": lambda *_: pm.Beta.dist(1.0, 19.0),
    "effects": _scaled(pm.Normal, 10.0),
    "initial_mean": _scaled(pm.Normal, 10.0),
    "initial_log_cov": initial_log_cov,
    **{each.spread: _scaled(pm.HalfNormal, 0.5) for each in VARIATIONS.values()},
    **{each.effect: log_ratios for each in VARIATIONS.values()},
    **{f"{each.value}_z": _scaled(pm.Normal, 1.0) for each in VARIATIONS.values()},
}
