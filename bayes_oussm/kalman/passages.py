"""What several steps between two rows need: their product, and the discretisation of a state's integral."""

import math
from functools import cache

import numpy as np
from numba import types

from bayes_oussm.kalman.compiling import Entry, entry, readable, step
from bayes_oussm.kalman.discretisation import symmetric
from bayes_oussm.kalman.exponential import (
    REACH,
    TERMS,
    doubled,
    evaluate,
    evaluate_adjoint,
    halvings,
    new_scratch,
    series,
    series_adjoint,
)
from bayes_oussm.kalman.memory import empty, zeros
from bayes_oussm.kalman.small import Matrix, total
from bayes_oussm.kalman.stacks import Dim, add_to, identity, matrix_at, put, zero_matrix

_INDICES = readable(1, types.intp), readable(1, types.intp)


@cache
def composer(m: int) -> Entry:
    """The compiled map from (C, Q, steps, ends) to the C and Q of each passage, and of each of its
    beginnings.

    C and Q have the shape (gaps, batch, m, m). Passage r goes through the gaps ``steps[ends[r -
    1]:ends[r]]``.
    """
    dim = (0,) * m

    def compose(
        transitions: np.ndarray, covs: np.ndarray, steps: np.ndarray, ends: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        batch = transitions.shape[1]
        whole, parts = (len(ends), batch, len(dim), len(dim)), (len(steps), batch, len(dim), len(dim))
        out = empty(whole), empty(whole), empty(parts), empty(parts)
        for r in range(len(ends)):
            for b in range(batch):
                first, transition, cov = ends[r - 1] if r else 0, identity(dim), zero_matrix(dim)
                for k in range(first, ends[r]):
                    at = steps[k] * batch + b
                    own, own_cov = matrix_at(dim, transitions, at), matrix_at(dim, covs, at)
                    if k > first:
                        own, own_cov = own @ transition, symmetric(own @ cov @ own.T) + own_cov
                    transition, cov = own, own_cov
                    put(out[2], k * batch + b, transition)
                    put(out[3], k * batch + b, cov)
                put(out[0], r * batch + b, transition)
                put(out[1], r * batch + b, cov)
        return out

    return entry(compose, readable(4), readable(4), *_INDICES, variant=m)


@cache
def composer_adjoint(m: int) -> Entry:
    """From C, the beginnings, the gradients in each passage, steps and ends to the gradients in C and Q."""
    dim = (0,) * m

    def compose_adjoint(
        transitions: np.ndarray,
        begun: np.ndarray,
        begun_covs: np.ndarray,
        d_whole: np.ndarray,
        d_whole_covs: np.ndarray,
        steps: np.ndarray,
        ends: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        batch, d_transitions, d_covs = (
            transitions.shape[1],
            zeros(transitions.shape),
            zeros(transitions.shape),
        )
        for r in range(len(ends)):
            for b in range(batch):
                first, d_transition = ends[r - 1] if r else 0, matrix_at(dim, d_whole, r * batch + b)
                d_cov = symmetric(matrix_at(dim, d_whole_covs, r * batch + b))
                for k in range(ends[r] - 1, first, -1):
                    at, before = steps[k] * batch + b, (k - 1) * batch + b
                    own = matrix_at(dim, transitions, at)
                    carried = d_cov @ own
                    add_to(d_covs, at, d_cov)
                    add_to(d_transitions, at, d_transition @ matrix_at(dim, begun, before).T)
                    add_to(d_transitions, at, 2.0 * (carried @ matrix_at(dim, begun_covs, before)))
                    d_transition, d_cov = own.T @ d_transition, symmetric(own.T @ carried)
                add_to(d_transitions, steps[first] * batch + b, d_transition)
                add_to(d_covs, steps[first] * batch + b, d_cov)
        return d_transitions, d_covs

    return entry(compose_adjoint, *[readable(4)] * 5, *_INDICES, variant=m)


@step
def cov_series(dim: Dim, drift: Matrix, diffusion: Matrix, norm: float) -> np.ndarray:
    """The coefficients of Q as a series in ‖drift‖ Δt."""
    coefficients, term = np.empty((TERMS, len(dim), len(dim))), (1.0 / norm) * symmetric(diffusion)
    for k in range(TERMS):
        put(coefficients, k, term)
        term = (-2.0 / (norm * (k + 2))) * symmetric(drift @ term)
    return coefficients


@step
def twice(dim: Dim, change: Matrix, cov: Matrix) -> tuple[Matrix, Matrix]:
    """C - I and Q over twice the gap."""
    transition = identity(dim) + change
    return doubled(change, None), cov + symmetric(transition @ cov @ transition.T)


@step
def halved(length: float) -> tuple[int, float]:
    """How often a gap is halved for the series of Q, and the ‖drift‖ Δt that is left.

    That is NaN after an overflow, since there is no room to keep the further doublings that it would ask for.
    """
    count = halvings(2.0 * length)
    left = math.ldexp(length, -count)
    return count, left if left < REACH else math.nan


@cache
def integrator(m: int) -> Entry:
    """The compiled map from (drift, diffusion, gaps) to C and Q, for finite gaps and any drift.

    Q comes from its own series and not from P∞, which the integral of a state lacks. Nothing cancels.
    """
    dim = (0,) * m

    def integrate(drift_array: np.ndarray, diffusion: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, ...]:
        drift, shape = matrix_at(dim, drift_array, 0), (len(gaps), len(dim), len(dim))
        (norm, powers), transitions, covs = series(dim, drift), empty(shape), empty(shape)
        coefficients = cov_series(dim, drift, matrix_at(dim, diffusion, 0), norm)
        for g in range(len(gaps)):
            count, length = halved(gaps[g] * norm)
            change, cov = evaluate(dim, powers, length, None), evaluate(dim, coefficients, length, None)
            for _ in range(count):
                change, cov = twice(dim, change, cov)
            put(transitions, g, identity(dim) + change)
            put(covs, g, cov)
        return transitions, covs

    return entry(integrate, *map(readable, (2, 2, 1)), variant=m)


@cache
def integrator_adjoint(m: int) -> Entry:
    """From the arguments of `integrator`, its C, and the gradients in C and Q to those in its arguments."""
    dim = (0,) * m

    def integrate_adjoint(
        drift_array: np.ndarray,
        diffusion_array: np.ndarray,
        gaps: np.ndarray,
        transitions: np.ndarray,
        d_transitions: np.ndarray,
        d_covs: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        drift, diffusion = matrix_at(dim, drift_array, 0), matrix_at(dim, diffusion_array, 0)
        (norm, powers), d_gaps = series(dim, drift), np.empty(len(gaps))
        coefficients = cov_series(dim, drift, diffusion, norm)
        d_powers, d_coefficients = np.zeros(powers.shape), np.zeros(powers.shape)
        changes, covs = new_scratch(dim, 2.0 * norm, gaps), new_scratch(dim, 2.0 * norm, gaps)
        for g in range(len(gaps)):
            d_change, d_cov = matrix_at(dim, d_transitions, g), symmetric(matrix_at(dim, d_covs, g))
            transition, (count, length) = matrix_at(dim, transitions, g), halved(gaps[g] * norm)
            d_gaps[g] = total((d_cov @ transition @ diffusion - drift.T @ d_change) * transition)
            if count:
                change, cov = evaluate(dim, powers, length, None), evaluate(dim, coefficients, length, None)
                for k in range(count):
                    put(changes, k, change)
                    put(covs, k, cov)
                    if k < count - 1:
                        change, cov = twice(dim, change, cov)
            for k in range(count - 1, -1, -1):
                transition = identity(dim) + matrix_at(dim, changes, k)
                back, carried = transition.T, d_cov @ transition
                d_change = d_change @ back + back @ d_change + 2.0 * (carried @ matrix_at(dim, covs, k))
                d_cov = d_cov + back @ carried
            evaluate_adjoint(dim, powers, length, None, d_change, d_powers, changes)
            evaluate_adjoint(dim, coefficients, length, None, d_cov, d_coefficients, changes)
        d_drift, d_term = series_adjoint(dim, drift, norm, powers, d_powers), zero_matrix(dim)
        for k in range(TERMS - 1, -1, -1):
            d_term = (-2.0 / (norm * (k + 2))) * symmetric(d_term)
            d_drift = d_drift + d_term @ matrix_at(dim, coefficients, k)
            d_term = drift.T @ d_term + matrix_at(dim, d_coefficients, k)
        out = np.empty(drift_array.shape), np.empty(drift_array.shape), d_gaps
        put(out[0], 0, d_drift)
        put(out[1], 0, (1.0 / norm) * symmetric(d_term))
        return out

    return entry(integrate_adjoint, *map(readable, (2, 2, 1, 3, 3, 3)), variant=m)
