"""Functions of Θ Δt by Taylor's series and doubling, and their adjoints.

Nothing here uses eigenvectors, since Θ is often nearly defective. There are two such functions: the change
E = exp(-Θ Δt) - I, which keeps its precision for tiny gaps, and the integral G of exp(-Θ s) up to Δt. Each
is a series in ‖Θ‖ Δt, and over twice the gap X becomes 2 X + X W X. For E there is no W, and for G it is -Θ.
"""

import math

import numpy as np

from bayes_oussm.kalman.compiling import inlined, step
from bayes_oussm.kalman.small import Matrix, total
from bayes_oussm.kalman.stacks import Dim, add_to, identity, matrix_at, put, zero_matrix

# The series is used up to ‖Θ Δt‖ = REACH, where the first term left out is below 1e-16.
REACH = 0.5
TERMS = 14


@step
def series(dim: Dim, theta: Matrix) -> tuple[float, np.ndarray]:
    """‖Θ‖, and the coefficients of E, which all gaps share: (-Θ / ‖Θ‖)ᵏ / k! from k = 1."""
    norm = math.sqrt(total(theta * theta)) or 1.0
    powers, power = np.empty((TERMS, len(dim), len(dim))), identity(dim)
    for k in range(TERMS):
        power = (-1.0 / (norm * (k + 1))) * (power @ theta)
        put(powers, k, power)
    return norm, powers


@step
def series_adjoint(dim: Dim, theta: Matrix, norm: float, powers: np.ndarray, d_powers: np.ndarray) -> Matrix:
    """The gradient in Θ. The norm counts as a constant, since no result depends on it."""
    d_theta, d_power, transposed = zero_matrix(dim), zero_matrix(dim), theta.T
    for k in range(TERMS - 1, -1, -1):
        d_power = (-1.0 / (norm * (k + 1))) * (d_power + matrix_at(dim, d_powers, k))
        d_theta = d_theta + (matrix_at(dim, powers, k - 1).T @ d_power if k else d_power)
        d_power = d_power @ transposed
    return d_theta


@inlined
def halvings(length: float) -> int:
    """How often a gap with ‖Θ Δt‖ = `length` is halved. What is not finite spoils the series as it is."""
    return max(0, math.frexp(length / REACH)[1]) if length < np.inf else 0


@step
def doubled(value: Matrix, weight: Matrix | None) -> Matrix:
    if weight is None:
        return 2.0 * value + value @ value
    return 2.0 * value + value @ weight @ value


@step
def evaluate(dim: Dim, coefficients: np.ndarray, length: float, weight: Matrix | None) -> Matrix:
    """The function for a gap with ‖Θ Δt‖ = `length`."""
    count, value = halvings(length), zero_matrix(dim)
    length = math.ldexp(length, -count)
    for k in range(TERMS - 1, -1, -1):
        value = length * (value + matrix_at(dim, coefficients, k))
    for _ in range(count):
        value = doubled(value, weight)
    return value


@step
def new_scratch(dim: Dim, norm: float, gaps: np.ndarray) -> np.ndarray:
    """Room for `evaluate_adjoint` to keep the doublings of any of these gaps."""
    most = 0
    for gap in gaps:
        most = max(most, halvings(gap * norm))
    return np.empty((most, len(dim), len(dim)))


@step
def evaluate_adjoint(
    dim: Dim,
    coefficients: np.ndarray,
    length: float,
    weight: Matrix | None,
    d_value: Matrix,
    d_coefficients: np.ndarray,
    scratch: np.ndarray,
) -> Matrix:
    """Add to `d_coefficients` what comes of the gradient in the value. It returns that in the `weight`."""
    count, d_weight = halvings(length), zero_matrix(dim)
    length = math.ldexp(length, -count)
    if count:
        value = evaluate(dim, coefficients, length, weight)
        for k in range(count):
            put(scratch, k, value.T)
            value = doubled(value, weight)
        for k in range(count - 1, -1, -1):
            back = matrix_at(dim, scratch, k)
            if weight is not None:
                d_weight = d_weight + back @ d_value @ back
                back = back @ weight.T  # A function of Θ commutes with it.
            d_value = 2.0 * d_value + d_value @ back + back @ d_value
    for k in range(TERMS):
        d_value = length * d_value  # type: ignore[assignment]
        add_to(d_coefficients, k, d_value)
    return d_weight
