"""y ~ Binomial(trials, p), where the log-odds of p are η + √H ε."""

import numpy as np

from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.families.family import Family, Pair, with_noise
from bayes_oussm.kalman.families.logistic import logistic_site
from bayes_oussm.kalman.families.quadrature import count_tails, is_count, threshold
from bayes_oussm.kalman.families.sites import Site, constant, with_shape
from bayes_oussm.kalman.families.special import log_choose


@step
def mass(y: float, mean: float, var: float, shape: float, trials: float) -> Site:
    at = logistic_site(y, trials - y, mean, var, log_choose(y, trials - y))
    return with_shape(at, 0.0, 0.0, 0.0)


tail = count_tails(mass)


def site(
    y: float, mean: float, var: float, noise_var: float, shape: float, trials: float, side: float
) -> Site:
    if not trials >= 0.0:
        return constant(np.nan)
    if not side:
        return (
            mass(y, mean, var + noise_var, shape, trials)
            if is_count(y) and y <= trials
            else constant(-np.inf)
        )
    k = threshold(y, side)
    if not 0.0 < k <= trials:
        return constant(0.0 if (side > 0.0) == (k <= 0.0) else -np.inf)
    return tail(k, side, mean, var + noise_var, shape, trials + 1.0, k * (trials + 1.0 - k) / (trials + 1.0))


def share(signal: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0.0, np.negative(signal)))


def mean_and_variance(
    mean: np.ndarray, var: np.ndarray, noise_var: np.ndarray, _: object, trials: np.ndarray
) -> Pair:
    # The moments of the rarer outcome's p are the chances of one in one trial, and of two in two.
    one, two = (
        np.exp(FAMILY.log_predictive(k, -np.abs(mean), var, noise_var=noise_var, trials=k)) for k in (1, 2)
    )
    variance = trials * (one - two) + trials**2 * np.maximum(two - one**2, 0.0)
    return trials * np.where(mean > 0, 1 - one, one), variance


def sample(
    rng: np.random.Generator, signal: np.ndarray, noise_var: np.ndarray, _: object, trials: np.ndarray
) -> np.ndarray:
    chance = share(with_noise(rng, signal, noise_var))
    known = ~np.isnan(trials + chance)
    drawn = rng.binomial(np.where(known, trials, 0).astype(np.int64), np.where(known, chance, 0.0))
    return np.where(known, drawn, np.nan)


def log_odds(y: np.ndarray, trials: np.ndarray) -> Pair:
    return np.log((y + 0.5) / (trials - y + 0.5)), 1 / (y + 0.5) + 1 / (trials - y + 0.5)


FAMILY = Family(
    name="binomial",
    counts=True,
    site=site,
    mean_and_variance=mean_and_variance,
    sample=sample,
    inverse_link=share,
    stand_in=log_odds,
)
