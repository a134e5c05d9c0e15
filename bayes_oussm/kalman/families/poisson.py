"""y ~ Poisson(exp(η + √H ε))."""

import math

import numpy as np

from bayes_oussm.arrays import Simd
from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.families.family import Family, Pair, with_noise
from bayes_oussm.kalman.families.quadrature import count_tails, integrator, is_count, threshold
from bayes_oussm.kalman.families.sites import Site, constant, with_shape
from bayes_oussm.kalman.families.special import HALF_LOG_2PI, stirling
from bayes_oussm.kalman.simd import expm1

_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(256)])
# NumPy refuses larger rates, whose counts differ from them by less than a part in 10⁹.
LARGEST_RATE = 1e18


@step
def derivatives(y: float, log_y: float, signal: float) -> tuple[float, float, float, float]:
    rate = math.exp(signal)
    return y - rate, -rate, -rate, rate


@step
def log_density(y: float, log_y: float, signal: float, rate: float) -> tuple[float, float]:
    if y < len(_LOG_FACTORIALS):
        return y * signal - rate - _LOG_FACTORIALS[int(y)], 0.0
    excess = signal - log_y
    return y * (excess - math.expm1(excess)) - 0.5 * log_y - HALF_LOG_2PI - stirling(y), 0.0


@step
def changes(y: float, log_y: float, rate: float, d: Simd) -> tuple[Simd, Simd]:
    return y * d - rate * expm1(d), d - d


integrate = integrator(derivatives, log_density, changes)


@step
def mass(y: float, mean: float, var: float, shape: float, trials: float) -> Site:
    rough = max(y, 0.5)
    log_y = math.log(rough)
    found = integrate(y, log_y, mean, var, mean + (log_y - mean) * var * rough / (1.0 + var * rough))
    return with_shape(found, 0.0, 0.0, 0.0)


tail = count_tails(mass)


def site(
    y: float, mean: float, var: float, noise_var: float, shape: float, trials: float, side: float
) -> Site:
    if not side:
        return mass(y, mean, var + noise_var, shape, trials) if is_count(y) else constant(-np.inf)
    k = threshold(y, side)
    if not k > 0.0:
        return constant(0.0 if side > 0.0 else -np.inf)
    return tail(k, side, mean, var + noise_var, shape, trials, k)


def mean_and_variance(mean: np.ndarray, var: np.ndarray, noise_var: np.ndarray, *_: object) -> Pair:
    expected = np.exp(mean + (var + noise_var) / 2)
    return expected, expected + expected**2 * np.expm1(var + noise_var)


def counts_at(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    usual = rate < LARGEST_RATE
    return np.where(usual, rng.poisson(np.where(usual, rate, 0.0)), rate)


def log_counts(y: np.ndarray, exposure: np.ndarray) -> Pair:
    return np.log((y + 0.5) / exposure), 1 / (y + 0.5)


FAMILY = Family(
    name="poisson",
    counts=True,
    site=site,
    mean_and_variance=mean_and_variance,
    sample=lambda rng, signal, noise_var, *_: counts_at(rng, np.exp(with_noise(rng, signal, noise_var))),
    inverse_link=np.exp,
    stand_in=log_counts,
)
