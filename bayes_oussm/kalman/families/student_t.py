"""y = η + √H t, for a t with `shape` degrees of freedom.

That is normal noise of variance H / λ, with λ ~ Gamma(df / 2, df / 2). Given λ everything is normal, so the
quadrature runs over log λ, where it does not matter that η may have two modes.
"""

import math

import numpy as np

from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.families.family import Family, Pair
from bayes_oussm.kalman.families.gaussian import as_they_are
from bayes_oussm.kalman.families.sites import DEPTH, Site, censor, constant, spacing
from bayes_oussm.kalman.families.special import HALF_LOG_2PI, log_normal_cdf, stirling, stirling_derivative
from bayes_oussm.kalman.simd import exp, expm1, last, ones, ramp, reciprocal, sqrt
from bayes_oussm.kalman.small import total
from bayes_oussm.kalman.stacks import WIDTH

MOST_NODES = 100_000


@step
def grid(half: float) -> tuple[float, float, float, float]:
    """The highest log λ and the step; a node's log-weight at λ = 1, and its derivative in `half` the df."""
    reach, width = (DEPTH + 3.0) / half, spacing(half + 0.5)
    weight = math.log(width * math.sqrt(half)) - HALF_LOG_2PI - stirling(half)
    return math.log1p(reach + math.sqrt(2.0 * reach)), width, weight, 0.5 / half - stirling_derivative(half)


@step
def by_parameter(grad: float, second: float, z0: float, z1: float, z2: float) -> tuple[float, float, float]:
    """The derivatives of a site's first three, from those of exp L and its two derivatives, over exp L."""
    grad_by = z1 - grad * z0
    return z0, grad_by, z2 - second * z0 - 2.0 * grad * grad_by


@step
def density(residual: float, var: float, noise_var: float, df: float) -> Site:
    half, square = 0.5 * df, residual * residual
    top, width, log_weight, weight_by_half = grid(half)
    one = ones()
    z0 = z1 = z2 = z3 = z4 = h0 = h1 = h2 = s0 = s1 = s2 = 0.0 * one
    # Weights are relative to exp(shift), which starts at the integrand for λ = 1 and rises if it must.
    shift = -0.5 * square / (var + noise_var)
    for first in range(0, MOST_NODES, WIDTH):
        u = (top - first * width) * one - width * ramp()
        fall, widening = u - expm1(u), reciprocal(exp(u))
        k = reciprocal(var * one + noise_var * widening)
        exponent = half * fall - (0.5 * square) * k
        if last(exponent) > shift + 100.0:
            scale, shift = math.exp(shift - last(exponent)), last(exponent)
            z0, z1, z2, z3, z4 = scale * z0, scale * z1, scale * z2, scale * z3, scale * z4
            h0, h1, h2, s0, s1, s2 = scale * h0, scale * h1, scale * h2, scale * s0, scale * s1, scale * s2
        # The normal density and its derivatives in the mean, by Hermite's recurrence.
        d0, e = exp(exponent - shift * one) * sqrt(k), residual * k
        d1 = e * d0
        d2 = e * d1 - k * d0
        d3 = e * d2 - 2.0 * (k * d1)
        d4 = e * d3 - 3.0 * (k * d2)
        z0, z1, z2, z3, z4 = z0 + d0, z1 + d1, z2 + d2, z3 + d3, z4 + d4
        h0, h1, h2 = h0 + widening * d2, h1 + widening * d3, h2 + widening * d4
        s0, s1, s2 = s0 + fall * d0, s1 + fall * d1, s2 + fall * d2
        # No normal density further on exceeds 1 / max(sd, |residual|).
        room = half * last(fall) - shift + DEPTH
        if last(u) < 0.0 and math.exp(2.0 * room) * min(last(k), 1.0 / square) < total(z0) ** 2:
            break
    else:
        return constant(-np.inf)
    unit = 1.0 / total(z0)
    grad, m2, m3, m4 = unit * total(z1), unit * total(z2), unit * total(z3), unit * total(z4)
    hess = m2 - grad * grad
    third = m3 - grad * (3.0 * hess + grad * grad)
    fourth = m4 - 4.0 * grad * third - 3.0 * hess * hess - grad * grad * (6.0 * hess + grad * grad)
    value = shift - math.log(unit) + log_weight - HALF_LOG_2PI
    unit *= 0.5
    a, b, c = by_parameter(grad, m2, unit * total(h0), unit * total(h1), unit * total(h2))
    d, f, g = by_parameter(grad, m2, unit * total(s0), unit * total(s1), unit * total(s2))
    return Site(value, grad, hess, third, fourth, a, b, c, d + 0.5 * weight_by_half, f, g)


@step
def tail(margin: float, var: float, noise_var: float, df: float) -> tuple[float, float, float]:
    """log P(y - mean < `margin`), and its derivatives in H and the df."""
    half = 0.5 * df
    top, width, log_weight, weight_by_half = grid(half)
    shift, mass, by_noise, by_half = -np.inf, 0.0, 0.0, 0.0
    for node in range(MOST_NODES):
        u = top - node * width
        fall, widening = u - math.expm1(u), math.exp(min(-u, 600.0))
        k = 1.0 / (var + noise_var * widening)
        x = margin * math.sqrt(k)
        exponent = half * fall + log_normal_cdf(x)
        if exponent > shift:
            scale, shift = math.exp(shift - exponent), exponent
            mass, by_noise, by_half = scale * mass, scale * by_noise, scale * by_half
        weight = math.exp(exponent - shift)
        mass += weight
        by_half += weight * fall
        by_noise -= 0.5 * x * k * widening * math.exp(half * fall - 0.5 * x * x - HALF_LOG_2PI - shift)
        if u < 0.0 and half * fall < shift - DEPTH:
            return (
                shift + math.log(mass) + log_weight,
                by_noise / mass,
                0.5 * (by_half / mass + weight_by_half),
            )
    return -np.inf, 0.0, 0.0


def site(y: float, mean: float, var: float, noise_var: float, df: float, trials: float, side: float) -> Site:
    if not 0.0 < df < np.inf:
        return constant(-np.inf)
    if not var + noise_var > 0.0:
        return constant(0.0 if side and side * (mean - y) >= 0.0 else -np.inf)
    edge = density(y - mean, var, noise_var, df)
    if not side:
        return edge
    value, by_noise, by_df = tail(side * (mean - y), var, noise_var, df)
    return censor(side, value, by_noise, by_df, edge)


def mean_and_variance(
    mean: np.ndarray, var: np.ndarray, noise_var: np.ndarray, df: np.ndarray, _: object
) -> Pair:
    """The centre stands for the mean, which one degree of freedom or fewer do not have."""
    return mean.copy(), var + np.where(
        df > 2, noise_var * df / (df - 2), np.where(noise_var > 0, np.inf, 0.0)
    )


FAMILY = Family(
    name="student_t",
    counts=False,
    shape_name="df",
    log_concave=False,
    site=site,
    mean_and_variance=mean_and_variance,
    sample=lambda rng, signal, noise_var, df, _: signal + np.sqrt(noise_var) * rng.standard_t(df),
    inverse_link=np.asarray,
    stand_in=as_they_are,
)
