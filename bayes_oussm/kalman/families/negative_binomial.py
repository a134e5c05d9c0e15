"""y is negative binomial, with the mean μ = exp(η) and the variance μ + μ² / size."""

import math

import numpy as np

from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.families.family import Family, Pair, with_noise
from bayes_oussm.kalman.families.logistic import logistic_site
from bayes_oussm.kalman.families.poisson import counts_at, log_counts
from bayes_oussm.kalman.families.quadrature import count_tails, is_count, threshold
from bayes_oussm.kalman.families.sites import Site, constant, with_shape
from bayes_oussm.kalman.families.special import log_choose, stirling_derivative


@step
def mass(y: float, mean: float, var: float, size: float, trials: float) -> Site:
    growth = math.log1p(y / size)
    at = logistic_site(y, size, mean - math.log(size), var, log_choose(y, size) - growth)
    digammas = (
        growth + 0.5 * y / (size * (y + size)) + stirling_derivative(y + size) - stirling_derivative(size)
    )
    return with_shape(
        at,
        at.value_by_shape - at.grad / size + digammas,
        at.grad_by_shape - at.hess / size,
        at.hess_by_shape - at.third / size,
    )


tail = count_tails(mass)


def site(
    y: float, mean: float, var: float, noise_var: float, size: float, trials: float, side: float
) -> Site:
    if not 0.0 < size < np.inf:
        return constant(-np.inf)
    if not side:
        return mass(y, mean, var + noise_var, size, trials) if is_count(y) else constant(-np.inf)
    k = threshold(y, side)
    if not k > 0.0:
        return constant(0.0 if side > 0.0 else -np.inf)
    return tail(k, side, mean, var + noise_var, size, trials, k)


def mean_and_variance(
    mean: np.ndarray, var: np.ndarray, noise_var: np.ndarray, size: np.ndarray, _: object
) -> Pair:
    var = var + noise_var
    expected = np.exp(mean + var / 2)
    return expected, expected + expected**2 * (np.expm1(var) + np.exp(var) / size)


def sample(
    rng: np.random.Generator, signal: np.ndarray, noise_var: np.ndarray, size: np.ndarray, _: object
) -> np.ndarray:
    return counts_at(rng, np.exp(with_noise(rng, signal, noise_var)) * rng.gamma(size, 1 / size))


FAMILY = Family(
    name="negative_binomial",
    counts=True,
    has_noise=False,
    shape_name="size",
    site=site,
    mean_and_variance=mean_and_variance,
    sample=sample,
    inverse_link=np.exp,
    stand_in=log_counts,
)
