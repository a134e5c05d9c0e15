"""From Θ and Σ to the stationary covariance P∞ and to C = exp(-Θ Δt) and Q for each gap, and back.

Nothing here uses eigenvectors, since Θ is often nearly defective. The work is done on E = C - I, which
keeps its precision for tiny gaps.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.compiling import inlined, step
from bayes_oussm.kalman.memory import empty
from bayes_oussm.kalman.small import Matrix, total
from bayes_oussm.kalman.stacks import Dim, add_to, identity, matrix_at, put, zero_matrix

# The Taylor series is used up to ‖Θ Δt‖ = REACH, where the first term left out is below 1e-16.
REACH = 0.5
TERMS = 14
MAX_DOUBLINGS = 200


class Transitions(NamedTuple):
    norm: float  # ‖Θ‖
    powers: np.ndarray  # (TERMS, m, m): (-Θ / ‖Θ‖)ᵏ / k! from k = 1, shared by all gaps
    stationary: np.ndarray  # (m, m): P∞, NaN if Θ is not stable
    change: np.ndarray  # (gaps, m, m): E
    transition: np.ndarray  # (gaps, m, m): C
    transposed: np.ndarray  # (gaps, m, m): Cᵀ
    process_cov: np.ndarray  # (gaps, m, m): Q


@inlined
def symmetric(matrix: Matrix) -> Matrix:
    return 0.5 * (matrix + matrix.T)


@inlined
def taylor(dim: Dim, powers: np.ndarray, length: float) -> Matrix:
    """E for a gap with ‖Θ Δt‖ = `length` ≤ REACH."""
    change = zero_matrix(dim)
    for k in range(TERMS - 1, -1, -1):
        change = length * change + matrix_at(dim, powers, k)
    return length * change


@inlined
def doubled(change: Matrix) -> Matrix:
    """E for twice the gap."""
    return 2.0 * change + change @ change


@inlined
def halvings(length: float) -> int:
    return max(0, math.frexp(length / REACH)[1])


@step
def solve_lyapunov(dim: Dim, theta: Matrix, source: Matrix, gap: float, change: Matrix) -> Matrix:
    """X with Θ X + X Θᵀ = `source`, given E for a `gap` of REACH / 2‖Θ‖; NaN if Θ is not stable.

    X is the integral of C source Cᵀ over all time: a series gives it up to `gap`, then the range doubles
    until C has died out.
    """
    term = gap * source
    solution = term
    for k in range(2, TERMS + 2):
        term = (-2.0 * gap / k) * symmetric(theta @ term)
        solution = solution + term
    for _ in range(MAX_DOUBLINGS):
        transition = identity(dim) + change
        if total(transition * transition) < 1e-18:
            return symmetric(solution)
        solution = solution + transition @ solution @ transition.T
        change = doubled(change)
    return np.nan * solution  # type: ignore[return-value]


@step
def transitions(dim: Dim, theta_array: np.ndarray, diffusion: np.ndarray, gaps: np.ndarray) -> Transitions:
    """C and Q for each of the distinct `gaps`. An infinite gap is a fresh start: C = 0 and Q = P∞."""
    m = len(dim)
    theta = matrix_at(dim, theta_array, 0)
    norm = math.sqrt(total(theta * theta))
    powers, power = np.empty((TERMS, m, m)), identity(dim)
    for k in range(TERMS):
        power = (-1.0 / (norm * (k + 1))) * (power @ theta)
        put(powers, k, power)
    source = matrix_at(dim, diffusion, 0)
    stationary = solve_lyapunov(dim, theta, source, REACH / 2 / norm, taylor(dim, powers, REACH / 2))

    shape = (len(gaps), m, m)
    stacks = empty(shape), empty(shape), empty(shape), empty(shape)
    out = Transitions(norm, powers, np.empty((1, m, m)), *stacks)
    put(out.stationary, 0, stationary)
    for g in range(len(gaps)):
        length, change = gaps[g] * norm, zero_matrix(dim) - identity(dim)
        if length < np.inf:
            count = halvings(length)
            change = taylor(dim, powers, math.ldexp(length, -count))
            for _ in range(count):
                change = doubled(change)
        transposed = identity(dim) + change.T
        put(out.change, g, change)
        put(out.transition, g, identity(dim) + change)
        put(out.transposed, g, transposed)
        # Q = P∞ - C P∞ Cᵀ, rearranged so that nothing of the size of P∞ cancels.
        put(out.process_cov, g, -1.0 * symmetric(change @ stationary @ (identity(dim) + transposed)))
    return out


@step
def exponential_adjoint(
    dim: Dim, powers: np.ndarray, length: float, d_change: Matrix, d_powers: np.ndarray, scratch: np.ndarray
) -> None:
    """Carry the gradient in one gap's E back through the doublings and the series, into `d_powers`."""
    count = halvings(length)
    length = math.ldexp(length, -count)
    if count:
        change = taylor(dim, powers, length).T
        for k in range(count):
            put(scratch, k, change)
            change = doubled(change)
        for k in range(count - 1, -1, -1):
            change = matrix_at(dim, scratch, k)
            d_change = 2.0 * d_change + d_change @ change + change @ d_change
    for k in range(TERMS):
        d_change = length * d_change  # type: ignore[assignment]
        add_to(d_powers, k, d_change)


@inlined
def powers_adjoint(dim: Dim, theta: Matrix, norm: float, powers: np.ndarray, d_powers: np.ndarray) -> Matrix:
    """The gradient in Θ. The norm counts as a constant, since no result depends on it."""
    d_theta, d_power, transposed = zero_matrix(dim), zero_matrix(dim), theta.T
    for k in range(TERMS - 1, -1, -1):
        d_power = (-1.0 / (norm * (k + 1))) * (d_power + matrix_at(dim, d_powers, k))
        d_theta = d_theta + (matrix_at(dim, powers, k - 1).T @ d_power if k else d_power)
        d_power = d_power @ transposed
    return d_theta


@step
def transitions_adjoint(
    dim: Dim,
    theta_array: np.ndarray,
    gaps: np.ndarray,
    forward: Transitions,
    d_transition: np.ndarray,
    d_process_cov: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gradients in Θ, Σ and the gaps, from those in each C and Q."""
    m, norm, powers = len(dim), forward.norm, forward.powers
    theta, stationary = matrix_at(dim, theta_array, 0), matrix_at(dim, forward.stationary, 0)
    most = 0
    for gap in gaps:
        most = max(most, halvings(gap * norm) if gap * norm < np.inf else 0)
    scratch, d_powers, d_gaps = np.empty((most, m, m)), np.zeros((TERMS, m, m)), np.zeros(len(gaps))

    d_stationary = zero_matrix(dim)
    for g in range(len(gaps)):
        transition, d_cov = matrix_at(dim, forward.transition, g), matrix_at(dim, d_process_cov, g)
        change, carried = matrix_at(dim, forward.change, g), d_cov @ transition
        d_stationary = d_stationary - (d_cov + carried).T @ change
        if gaps[g] * norm < np.inf:
            d_change = matrix_at(dim, d_transition, g) - 2.0 * (carried @ stationary)
            d_gaps[g] = -total(d_change * (theta @ transition))
            exponential_adjoint(dim, powers, gaps[g] * norm, d_change, d_powers, scratch)

    start = taylor(dim, powers, REACH / 2).T
    multiplier = solve_lyapunov(dim, theta.T, symmetric(d_stationary), REACH / 2 / norm, start)
    d_theta, d_diffusion = np.empty((m, m)), np.empty((m, m))
    put(d_theta, 0, powers_adjoint(dim, theta, norm, powers, d_powers) - 2.0 * (multiplier @ stationary))
    put(d_diffusion, 0, multiplier)
    return d_theta, d_diffusion, d_gaps
