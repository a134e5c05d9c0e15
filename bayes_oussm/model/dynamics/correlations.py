"""Correlation matrices by their entries below the diagonal: a uniform prior, and free coordinates."""

from __future__ import annotations

import math

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Tensor
from bayes_oussm.model.matrices import lower_of
from bayes_oussm.model.parameter import Parameter, Values


def matrix(p: int, below: ArrayOrTensor) -> ArrayOrTensor:
    lower = lower_of(p, below)
    return np.eye(p) + lower + lower.mT


def uniform(p: int, parameter: Parameter, earlier: Values) -> Tensor:
    """Over all correlation matrices: LKJ with a shape of 1, which favours no order of the series."""
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    below = np.tril_indices(p, -1)
    shapes = (p - below[1]) / 2  # of the partial correlations, which are independent betas on (-1, 1)
    log_volume = sum(math.lgamma(0.5) + math.lgamma(shape) - math.lgamma(shape + 0.5) for shape in shapes)

    def draw(centre: Tensor, size: Tensor) -> Tensor:
        rows = pm.Normal.dist(shape=(p, p + 1))
        rows = rows / pt.sqrt((rows**2).sum(axis=1, keepdims=True))
        return centre + (rows @ rows.T)[below]

    def log_density(value: Tensor, centre: Tensor) -> Tensor:
        # Eigenvalues that tie have a gradient of NaN, even where nothing depends on it.
        least = disconnected_grad(pt.linalg.eigh(matrix(p, value))[0][0])
        return pt.where(least > -1e-12, -log_volume, -np.inf)

    return pm.CustomDist.dist(
        np.zeros(parameter.shape),
        dist=draw,
        logp=log_density,
        support_point=lambda *given: given[-1],
        signature="(k)->(k)",
    )


def opened(p: int, x: Tensor) -> tuple[Tensor, Tensor]:
    """The entries whose canonical partial correlations are tanh x, and the log of the Jacobian."""
    import pytensor.tensor as pt

    below, log_cosh = np.tril_indices(p, -1), pt.log(pt.cosh(x))
    left = pt.exp(-lower_of(p, log_cosh) @ np.tri(p, k=-1).T)
    root = (lower_of(p, pt.sinh(x) / pt.cosh(x)) + np.eye(p)) * left
    return (root @ root.T)[below], -(log_cosh * (1.0 * p - below[1])).sum()


def closed(p: int, below: np.ndarray) -> np.ndarray:
    """The inverse of `opened`."""
    root = np.linalg.cholesky(matrix(p, below))
    left = np.sqrt(root**2 @ np.tri(p))
    places = np.tril_indices(p, -1)
    return np.arctanh(root[places] / left[places])
