"""y = η + √H ε, for a standard normal ε."""

import math

import numpy as np

from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.families.family import Family, Pair, with_noise
from bayes_oussm.kalman.families.sites import Site, censor, constant, with_normal_noise
from bayes_oussm.kalman.families.special import FAR, HALF_LOG_2PI, TAIL_SERIES, log_normal_cdf

NO_SHAPE = (0.0, 0.0, 0.0)


@step
def density(residual: float, variance: float) -> Site:
    grad = residual / variance
    value = -0.5 * (math.log(variance) + residual * grad) - HALF_LOG_2PI
    return with_normal_noise(value, grad, -1.0 / variance, 0.0, 0.0, NO_SHAPE)


@step
def far_tail(x: float, unit: float) -> Site:
    """log Φ(x) from its series, where `censor` would cancel. `unit` is the derivative of x in the mean."""
    first, second, third, fourth = -x - 1.0 / x, x**-2 - 1.0, -2.0 * x**-3, 6.0 * x**-4
    order = 0.0
    for coefficient in TAIL_SERIES:
        order -= 2.0
        term = coefficient * order * (-x) ** order / x
        first += term
        term *= (order - 1.0) / x
        second += term
        term *= (order - 2.0) / x
        third += term
        fourth += term * (order - 3.0) / x
    value = log_normal_cdf(x)
    return with_normal_noise(
        value, first * unit, second * unit**2, third * unit**3, fourth * unit**4, NO_SHAPE
    )


def site(
    y: float, mean: float, var: float, noise_var: float, shape: float, trials: float, side: float
) -> Site:
    variance = var + noise_var
    if variance == 0.0:
        return constant(0.0 if side and side * (mean - y) >= 0.0 else -np.inf)
    edge = density(y - mean, variance)
    if not side:
        return edge
    unit = side / math.sqrt(variance)
    x = (mean - y) * unit
    if x < -FAR:
        return far_tail(x, unit)
    value = log_normal_cdf(x)
    return censor(side, value, 0.5 * side * math.exp(edge.value - value) * edge.grad, 0.0, edge)


def as_they_are(y: np.ndarray, exposure: np.ndarray) -> Pair:
    return y.copy(), np.zeros(y.shape)


FAMILY = Family(
    name="gaussian",
    counts=False,
    site=site,
    mean_and_variance=lambda mean, var, noise_var, *_: (mean.copy(), var + noise_var),
    sample=lambda rng, signal, noise_var, *_: with_noise(rng, signal, noise_var),
    inverse_link=np.asarray,
    stand_in=as_they_are,
)
