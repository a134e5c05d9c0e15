"""Special functions, in forms that keep their precision for huge counts and shapes."""

import math

from bayes_oussm.kalman.compiling import step

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
# Below -FAR, log Φ(x) + x²/2 + log(-x √2π) is this series in 1/x².
FAR = 25.0
TAIL_SERIES = (-1.0, 5 / 2, -37 / 3, 353 / 4, -4081 / 5, 55205 / 6)


@step
def stirling(x: float) -> float:
    """What Stirling's formula leaves out of log Γ(x)."""
    if x < 12.0:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - HALF_LOG_2PI
    s = 1.0 / (x * x)
    return (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / x


@step
def stirling_derivative(x: float) -> float:
    """The derivative of `stirling`: ψ(x) - log x + 1 / 2x."""
    far, steps = x, 0.0
    while far < 12.0:
        steps += 1.0 / far
        far += 1.0
    s = 1.0 / (far * far)
    series = -s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    return series if far == x else series + math.log(far / x) + 0.5 / x - 0.5 / far - steps


@step
def log_choose(a: float, b: float) -> float:
    """log((a + b)! / a! b!)."""
    if a == 0.0 or b == 0.0:
        return 0.0
    entropy = a * math.log1p(b / a) + b * math.log1p(a / b)
    rest = stirling(a + b) - stirling(a) - stirling(b)
    return entropy + 0.5 * math.log(1.0 / a + 1.0 / b) - HALF_LOG_2PI + rest


@step
def log_normal_cdf(x: float) -> float:
    if x > -FAR:
        return math.log(0.5 * math.erfc(-x / math.sqrt(2.0)))
    value, power = -0.5 * x * x - math.log(-x) - HALF_LOG_2PI, 1.0
    for coefficient in TAIL_SERIES:
        power /= x * x
        value += coefficient * power
    return value
