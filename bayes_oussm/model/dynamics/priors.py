"""The default priors of Θ and Z. docs/background/priors.md gives the reasons."""

from __future__ import annotations

import math

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Tensor
from bayes_oussm.model.dynamics import repulsion
from bayes_oussm.model.parameter import Parameter, Values
from bayes_oussm.model.priors import Priors

T_FREEDOM = 2.0
# Couplings have an exponential tail above this share of the fastest rate, which keeps aliases out.
COUPLING_KNEE = 1 / 6


def rates(priors: Priors, logs: Tensor) -> Tensor:
    """Θ's diagonal from the logs that are normal: f log(1 + exp(l) / f), for the fastest rate f."""
    import pytensor.tensor as pt

    return priors.rate_range[1] * pt.softplus(logs - math.log(priors.rate_range[1]))


def diagonal(priors: Priors, parameter: Parameter, earlier: Values, *, repelling: bool = True) -> Tensor:
    """The `rates` of normal logs whose neighbours repel, or else are independent."""
    import pymc as pm
    import pytensor.tensor as pt

    (m,), (centre, width), fastest = parameter.shape, priors.log_rate, priors.rate_range[1]

    def draw(centres: Tensor, size: Tensor) -> Tensor:
        logs = pm.Normal.dist(shape=() if repelling else m)
        if repelling and m > 1:
            gamma = pm.Gamma.dist(2.0, 1.0, shape=(repulsion.PROPOSALS, m - 1))
            logs = repulsion.from_noise(m, gamma, pm.Exponential.dist(1.0, shape=repulsion.PROPOSALS), logs)
        return rates(priors, centres + width * logs)

    def log_density(value: Tensor, centres: Tensor) -> Tensor:
        """If they repel, normalised over one of the m! orders."""
        log_jacobian = pt.log1mexp(-value / fastest) + math.log(fastest)
        logs = (value / fastest + log_jacobian - centres) / width
        normaliser = repulsion.log_normaliser(m) if repelling else m * repulsion.log_normaliser(1)
        out = -(logs**2 / 2 + log_jacobian).sum() - m * math.log(width) - normaliser
        if m == 1 or not repelling:
            return out
        gaps = logs[:, None] - logs
        ranks = (gaps > 0).sum(axis=1)
        return out + pt.log(pt.where(pt.eq(ranks[:, None] - ranks, 1), gaps, 1.0)).sum()

    def middle(*given: Tensor) -> Tensor:
        return rates(priors, given[-1] + width * np.linspace(1, -1, m))

    return pm.CustomDist.dist(
        np.full(m, centre), dist=draw, logp=log_density, support_point=middle, signature="(m)->(m)"
    )


def coupling_scale(priors: Priors, diagonal: ArrayOrTensor, m: int) -> ArrayOrTensor:
    """The scale of each entry above the diagonal of Θ's skew-symmetric part.

    A coupling pulls its scale, and the rates within that, down if the data find it small and up if large. So
    each of a factor's m - 1 couplings takes only that share of its scale from the rates that it joins, and
    never more than half.
    """
    (j, k), raised = np.triu_indices(m, 1), diagonal + priors.rate_range[0]
    joined, middling = (raised[j] * raised[k]) ** 0.5, priors.middling_rate
    if not priors.tempered_couplings:
        return joined / math.sqrt(m - 1)
    return middling * (joined / middling) ** (1 / max(m - 1, 2))


def couplings(priors: Priors, m: int, parameter: Parameter, earlier: Values) -> Tensor:
    """knee · asinh(t / knee): heavy tails for a slow oscillation, light ones beyond what the gaps can see."""
    import pymc as pm
    import pytensor.tensor as pt

    knee, scale = COUPLING_KNEE * priors.rate_range[1], coupling_scale(priors, earlier["theta_diagonal"], m)

    def draw(scale: Tensor, size: Tensor) -> Tensor:
        return knee * pt.arcsinh(pm.StudentT.dist(nu=T_FREEDOM, sigma=scale, size=size) / knee)

    def log_density(value: Tensor, scale: Tensor) -> Tensor:
        opened = knee * pt.sinh(value / knee) / scale
        return pm.logp(pm.StudentT.dist(nu=T_FREEDOM), opened) + pt.log(pt.cosh(value / knee) / scale)

    return pm.CustomDist.dist(
        scale, dist=draw, logp=log_density, support_point=lambda rv, *_: pt.zeros_like(rv)
    )


def normal_rows(sd: np.ndarray, precision: Tensor, m: int) -> Tensor:
    """Independent rows of length m, each its `sd` (p, 1) times a normal vector with this `precision`."""
    import pymc as pm
    import pytensor.tensor as pt

    def draw(sd: Tensor, precision: Tensor, size: Tensor) -> Tensor:
        return sd * pm.Normal.dist(shape=shape) @ pt.linalg.inv(pt.linalg.cholesky(precision))

    def log_density(value: Tensor, sd: Tensor, precision: Tensor) -> Tensor:
        scaled, logs = value / sd, pt.log(pt.linalg.eigh(precision)[0] / (2 * math.pi))
        return (shape[0] * logs.sum() - (scaled @ precision * scaled).sum()) / 2 - m * pt.log(sd).sum()

    shape = len(sd), m
    return pm.CustomDist.dist(
        pt.as_tensor(sd),
        pt.specify_shape(precision, (m, m)),
        dist=draw,
        logp=log_density,
        support_point=lambda rv, *_: pt.zeros(shape),
        signature="(p,k),(m,m)->(p,m)",
    )
