"""From Θ and Σ to the stationary covariance P∞ and to C = exp(-Θ Δt) and Q for each gap, and back."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.compiling import Entry, entry, inlined, readable, step
from bayes_oussm.kalman.exponential import (
    REACH,
    TERMS,
    doubled,
    evaluate,
    evaluate_adjoint,
    new_scratch,
    series,
    series_adjoint,
)
from bayes_oussm.kalman.memory import empty
from bayes_oussm.kalman.small import Matrix, total
from bayes_oussm.kalman.stacks import Dim, identity, matrix_at, put, zero_matrix

MAX_DOUBLINGS = 200


class Transitions(NamedTuple):
    transition: np.ndarray  # (gaps, m, m): C
    process_cov: np.ndarray  # (gaps, m, m): Q, NaN if Θ is not stable
    change: np.ndarray  # (gaps, m, m): E = C - I
    stationary: np.ndarray  # (m, m): P∞


@inlined
def symmetric(matrix: Matrix) -> Matrix:
    return 0.5 * (matrix + matrix.T)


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
        change = doubled(change, None)
    return np.nan * solution  # type: ignore[return-value]


@step
def transitions(dim: Dim, theta_array: np.ndarray, diffusion: np.ndarray, gaps: np.ndarray) -> Transitions:
    """C and Q for each of the distinct `gaps`. An infinite gap is a fresh start: C = 0 and Q = P∞."""
    theta, shape = matrix_at(dim, theta_array, 0), (len(gaps), len(dim), len(dim))
    norm, powers = series(dim, theta)
    start = evaluate(dim, powers, REACH / 2, None)
    stationary = solve_lyapunov(dim, theta, matrix_at(dim, diffusion, 0), REACH / 2 / norm, start)
    out = Transitions(empty(shape), empty(shape), empty(shape), np.empty(shape[1:]))
    put(out.stationary, 0, stationary)
    for g in range(len(gaps)):
        length = gaps[g] * norm
        change = evaluate(dim, powers, length, None) if length < np.inf else zero_matrix(dim) - identity(dim)
        put(out.change, g, change)
        put(out.transition, g, identity(dim) + change)
        # Q = P∞ - C P∞ Cᵀ, rearranged so that nothing of the size of P∞ cancels.
        put(out.process_cov, g, -1.0 * symmetric(change @ stationary @ (2.0 * identity(dim) + change.T)))
    return out


@step
def transitions_adjoint(
    dim: Dim,
    theta_array: np.ndarray,
    gaps: np.ndarray,
    changes: np.ndarray,
    stationary_array: np.ndarray,
    d_transition: np.ndarray,
    d_process_cov: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gradients in Θ, Σ and the gaps, from those in each C and Q; zero if Θ is not stable."""
    theta, stationary = matrix_at(dim, theta_array, 0), matrix_at(dim, stationary_array, 0)
    d_theta, d_diffusion = np.zeros(theta_array.shape), np.zeros(theta_array.shape)
    (norm, powers), d_gaps, d_stationary = series(dim, theta), np.zeros(len(gaps)), zero_matrix(dim)
    if not math.isfinite(total(stationary)):
        return d_theta, d_diffusion, d_gaps
    scratch, d_powers = new_scratch(dim, norm, gaps), np.zeros(powers.shape)
    for g in range(len(gaps)):
        change, d_cov = matrix_at(dim, changes, g), matrix_at(dim, d_process_cov, g)
        transition = identity(dim) + change
        carried = d_cov @ transition
        d_stationary = d_stationary - (d_cov + carried).T @ change
        if gaps[g] * norm < np.inf:
            d_change = matrix_at(dim, d_transition, g) - 2.0 * (carried @ stationary)
            d_gaps[g] = -total(d_change * (theta @ transition))
            evaluate_adjoint(dim, powers, gaps[g] * norm, None, d_change, d_powers, scratch)
    start = evaluate(dim, powers, REACH / 2, None).T
    multiplier = solve_lyapunov(dim, theta.T, symmetric(d_stationary), REACH / 2 / norm, start)
    put(d_theta, 0, series_adjoint(dim, theta, norm, powers, d_powers) - 2.0 * (multiplier @ stationary))
    put(d_diffusion, 0, multiplier)
    return d_theta, d_diffusion, d_gaps


@cache
def discretiser(m: int) -> Entry:
    """The compiled `transitions`, as a plain tuple. The caller must have checked the shapes."""
    dim = (0,) * m

    def discretise(theta: np.ndarray, diffusion: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, ...]:
        return transitions(dim, theta, diffusion, gaps)[:]

    return entry(discretise, *map(readable, (2, 2, 1)), variant=m)


@cache
def discretiser_adjoint(m: int) -> Entry:
    """The compiled `transitions_adjoint`. The gradient in Q must be symmetric."""
    dim = (0,) * m

    def discretise_adjoint(
        theta: np.ndarray,
        gaps: np.ndarray,
        changes: np.ndarray,
        stationary: np.ndarray,
        d_transition: np.ndarray,
        d_process_cov: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        return transitions_adjoint(dim, theta, gaps, changes, stationary, d_transition, d_process_cov)

    return entry(discretise_adjoint, *map(readable, (2, 1, 3, 2, 3, 3)), variant=m)
