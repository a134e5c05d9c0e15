"""The likelihood pᵃ (1 - p)ᵇ for p = 1 / (1 + exp(-η)), which both kinds of binomial have."""

import math

from bayes_oussm.arrays import Simd
from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.families.quadrature import integrator
from bayes_oussm.kalman.families.sites import Site, with_normal_noise
from bayes_oussm.kalman.simd import expm1, log1p


@step
def derivatives(a: float, b: float, signal: float) -> tuple[float, float, float, float]:
    share = 1.0 / (1.0 + math.exp(-signal))
    hess = -(a + b) * share * (1.0 - share)
    return a - (a + b) * share, hess, hess * (1.0 - 2.0 * share), share


@step
def log_density(a: float, b: float, signal: float, share: float) -> tuple[float, float]:
    log_rest = math.log1p(-share)
    return a * signal + (a + b) * log_rest, log_rest


@step
def changes(a: float, b: float, share: float, d: Simd) -> tuple[Simd, Simd]:
    log_rest = -1.0 * log1p(share * expm1(d))
    return a * d + (a + b) * log_rest, log_rest


integrate = integrator(derivatives, log_density, changes)


@step
def logistic_site(a: float, b: float, mean: float, var: float, log_constant: float) -> Site:
    """The site of the likelihood times a constant, with b as its shape."""
    # Only shares up to a half keep their precision, so a peak above zero is mirrored.
    sign = -1.0 if mean + 0.5 * var * (a - b) > 0.0 else 1.0
    a, b, mean = (a, b, mean) if sign > 0.0 else (b, a, -mean)
    weight = var * (a + 0.5) * (b + 0.5) / (a + b + 1.0)
    start = mean + (math.log((a + 0.5) / (b + 0.5)) - mean) * weight / (1.0 + weight)
    at = integrate(a, b, mean, var, min(start, 0.0))
    by_b = at.value_by_shape, at.grad_by_shape, at.hess_by_shape
    if sign < 0.0:
        # log p = η + log(1 - p), and the mean of η given the cell is mean + var × gradient.
        by_b = (
            by_b[0] + mean + var * at.grad,
            -(by_b[1] + 1.0 + var * at.hess),
            by_b[2] + var * at.third,
        )
    return with_normal_noise(
        at.value + log_constant, sign * at.grad, at.hess, sign * at.third, at.fourth, by_b
    )
