"""What a family tells the filter about a cell: L = log ∫ p(y | η) N(η; mean, var) dη, and its derivatives."""

import math
from typing import NamedTuple

from numba import types

from bayes_oussm.kalman.compiling import caller, step


class Site(NamedTuple):
    """The first two derivatives in the mean update the state. The rest serve the adjoint."""

    value: float
    grad: float
    hess: float
    third: float
    fourth: float
    value_by_noise: float  # The derivatives of the first three in H,
    grad_by_noise: float
    hess_by_noise: float
    value_by_shape: float  # and in the family's shape.
    grad_by_shape: float
    hess_by_shape: float


# y, mean, var, noise_var, shape, trials, censored
ARGUMENTS = (types.float64,) * 7
call_site = caller(types.NamedUniTuple(types.float64, len(Site._fields), Site)(*ARGUMENTS))

# A quadrature ends where its integrand has fallen by this many log units.
DEPTH = 27.0


@step
def constant(value: float) -> Site:
    """The site of a cell that says nothing about η: a certain one, or at -inf an impossible one."""
    return Site(value, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@step
def with_shape(site: Site, value: float, grad: float, hess: float) -> Site:
    """The `site` with these derivatives in the family's shape."""
    return Site(site[0], site[1], site[2], site[3], site[4], site[5], site[6], site[7], value, grad, hess)


@step
def by_variance(grad: float, hess: float, third: float, fourth: float) -> tuple[float, float, float]:
    """The derivatives of the first three in the variance, since exp L solves the heat equation."""
    return (
        0.5 * (hess + grad * grad),
        0.5 * third + grad * hess,
        0.5 * fourth + hess**2 + grad * third,
    )


@step
def with_normal_noise(
    value: float,
    grad: float,
    hess: float,
    third: float,
    fourth: float,
    by_shape: tuple[float, float, float],
) -> Site:
    """The site of a family whose H adds to the variance of η."""
    a, b, c = by_variance(grad, hess, third, fourth)
    return Site(value, grad, hess, third, fourth, a, b, c, by_shape[0], by_shape[1], by_shape[2])


@step
def moved(
    value: float, grad: float, hess: float, shift: float, widening: float
) -> tuple[float, float, float]:
    """The first three at another mean and variance, if p(y | η) has the shape of a normal density."""
    shrink = 1.0 / (1.0 - widening * hess)
    gain = grad * shift + 0.5 * (hess * shift * shift + widening * grad * grad)
    return (
        value + 0.5 * math.log(shrink) + shrink * gain,
        shrink * (grad + hess * shift),
        shrink * hess,
    )


@step
def censor(side: float, value: float, by_noise: float, by_shape: float, edge: Site) -> Site:
    """The site of a tail with the log-probability `value`, whose derivative in the mean is ±exp(`edge`)."""
    grad = side * math.exp(edge.value - value)
    excess = edge.grad - grad
    hess = grad * excess
    third = hess * excess + grad * (edge.hess - hess)
    fourth = third * excess + 2.0 * hess * (edge.hess - hess) + grad * (edge.third - third)
    grad_by_noise = grad * (edge.value_by_noise - by_noise)
    grad_by_shape = grad * (edge.value_by_shape - by_shape)
    hess_by_noise = grad_by_noise * (excess - grad) + grad * edge.grad_by_noise
    hess_by_shape = grad_by_shape * (excess - grad) + grad * edge.grad_by_shape
    return Site(
        value,
        grad,
        hess,
        third,
        fourth,
        by_noise,
        grad_by_noise,
        hess_by_noise,
        by_shape,
        grad_by_shape,
        hess_by_shape,
    )


@step
def spacing(precision: float) -> float:
    """The trapezoid rule's step for a peak of this precision, beside a wall like exp(-exp(x)).

    The rule's error is then about 1e-11 wherever its nodes lie, so the result is smooth in the parameters
    and has the derivatives of the integral itself.
    """
    return 1.0 / math.sqrt(precision / 0.8**2 + 1.0 / 0.4**2)
