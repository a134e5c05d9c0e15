"""Sites for a likelihood l(η) that is log-concave, by the trapezoid rule around the integrand's peak."""

import math
from collections.abc import Callable

import numpy as np

from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.families.sites import DEPTH, Site, censor, constant, moved, spacing, with_normal_noise
from bayes_oussm.kalman.simd import exp, last, ones, ramp
from bayes_oussm.kalman.small import total
from bayes_oussm.kalman.stacks import WIDTH

# Below this variance, on the likelihood's own scale, l is as good as quadratic, and moments would cancel.
NARROW = 1e-6
MOST_NODES = 20_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


def integrator(derivatives: Callable, log_density: Callable, changes: Callable) -> Callable:
    """``integrate(a, b, mean, var, start)`` for a likelihood with the constants a and b, as a `Site`.

    ``derivatives(a, b, η)`` gives three derivatives of l, and a `rate` that the other two can reuse.
    ``log_density(a, b, η, rate)`` gives l and its derivative in b, which the site holds as that in the shape.
    ``changes(a, b, rate, d)`` gives how much those two have changed at η + d, for a vector d.
    """

    @step
    def peak(a: float, b: float, mean: float, var: float, offset: float) -> tuple[float, ...]:
        """Newton's method within a bracket. Roughly will do, as the nodes may lie anywhere."""
        low, high, stride = -np.inf, np.inf, 1.0
        for _ in range(200):
            grad, hess, third, rate = derivatives(a, b, mean + offset)
            pull = var * grad - offset
            move = pull / (1.0 - var * hess)
            if abs(move) < 0.3 and move * pull <= 0.25 * var:
                break
            low, high = (offset, high) if pull > 0.0 else (low, offset)
            if abs(move) < 0.7 and low < offset + move < high:
                offset += move
            elif high - low < np.inf:
                offset = 0.5 * (low + high)
            else:
                offset, stride = offset + math.copysign(stride, pull), 2.0 * stride
        return offset, grad, hess, third, rate

    @step
    def integrate(a: float, b: float, mean: float, var: float, start: float) -> Site:
        offset, grad, hess, third, rate = peak(a, b, mean, var, start - mean)
        value, by_b = log_density(a, b, mean + offset, rate)
        if var * max(1.0, -hess) < NARROW:
            value, grad, hess = moved(value, grad, hess, -offset, var)
            return with_normal_noise(value, grad, hess, third, 0.0, (by_b, -rate, 0.0))
        precision, one = 1.0 / var, ones()
        width = spacing(precision - hess)
        m0 = m1 = m2 = m3 = m4 = s0 = s1 = s2 = 0.0 * one
        stride, first = width, 0
        while True:
            d = stride * (ramp() + float(first) * one)
            gain, score = changes(a, b, rate, d)
            exponent = gain - d * ((precision * offset) * one + (0.5 * precision) * d)
            w0 = exp(exponent)
            w1 = w0 * d
            w2 = w1 * d
            w3 = w2 * d
            m0, m1, m2, m3, m4 = m0 + w0, m1 + w1, m2 + w2, m3 + w3, m4 + w3 * d
            s0, s1, s2 = s0 + w0 * score, s1 + w1 * score, s2 + w2 * score
            if first > MOST_NODES:
                return constant(-np.inf)
            if last(exponent) > -DEPTH:
                first += WIDTH
            elif stride > 0.0:
                stride, first = -width, 1
            else:
                break
        unit = 1.0 / total(m0)
        k1 = unit * total(m1)
        k2 = unit * total(m2) - k1 * k1
        k3 = unit * total(m3) - k1 * (3.0 * k2 + k1 * k1)
        k4 = unit * total(m4) - 4.0 * k1 * k3 - 3.0 * k2 * k2 - k1 * k1 * (6.0 * k2 + k1 * k1)
        c0 = unit * total(s0)
        c1 = unit * total(s1) - k1 * c0
        c2 = unit * total(s2) - 2.0 * k1 * c1 - (k2 + k1 * k1) * c0
        value += 0.5 * (
            math.log((width * total(m0)) ** 2 * precision / (2 * math.pi)) - offset**2 * precision
        )
        squared = precision * precision
        return with_normal_noise(
            value,
            (offset + k1) * precision,
            (k2 - var) * squared,
            k3 * squared * precision,
            k4 * squared * squared,
            (by_b + c0, c1 * precision, c2 * squared),
        )

    return integrate


@step
def is_count(y: float) -> bool:
    return y >= 0.0 and y == np.floor(y)


@step
def threshold(y: float, side: float) -> float:
    """The whole k for which a count censored at y is at least k, or at `side` -1, below k."""
    return np.ceil(y) if side > 0.0 else np.floor(y) + 1.0


def count_tails(mass: Callable) -> Callable:
    """``tail(k, side, mean, var, shape, trials, factor)``: the site of Y ≥ k, or at `side` -1, of Y < k.

    The derivative of P(Y ≥ k) in the mean must be `factor` × exp of ``mass(k, mean, var, shape, trials)``.
    That is integrated over the mean, away from its peak, so the work does not grow with the count.
    """

    @step
    def tail(
        k: float, side: float, mean: float, var: float, shape: float, trials: float, factor: float
    ) -> Site:
        edge = mass(k, mean, var, shape, trials)
        direction = -1.0 if edge.grad > 0.0 else 1.0
        area, by_shape, begin, longest, at = 0.0, 0.0, mean, 3.0 * math.sqrt(1.0 + var), edge
        for _ in range(60):
            half = 0.5 * min(longest, 1.0 / (abs(at.grad) / 12.0 + math.sqrt(abs(at.hess)) / 3.5))
            for j in range(len(_NODES)):
                at = mass(k, begin + direction * half * (1.0 + _NODES[j]), var, shape, trials)
                weight = half * _WEIGHTS[j] * math.exp(at.value - edge.value)
                area += weight
                by_shape += weight * at.value_by_shape
            begin, longest = begin + 2.0 * direction * half, 2.0 * longest
            if not at.value > edge.value - 21.0:
                break
        value, by_shape = edge.value + math.log(factor * area), by_shape / area
        if direction == side:
            beyond = math.exp(value)
            value, by_shape = math.log1p(-beyond), -by_shape * beyond / (1.0 - beyond)
        by_noise = 0.5 * side * factor * math.exp(edge.value - value) * edge.grad
        scaled = Site(edge.value + math.log(factor), *edge[1:])
        return censor(side, value, by_noise, by_shape, scaled)

    return tail
