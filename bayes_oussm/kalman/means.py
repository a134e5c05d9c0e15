"""The Kalman filter's means, given its gains, and their adjoint."""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.covariances import Covariances
from bayes_oussm.kalman.discretisation import Transitions
from bayes_oussm.kalman.memory import empty, zeros
from bayes_oussm.kalman.small import outer
from bayes_oussm.kalman.stacks import Dim, add_to, matrix_at, put, vector_at, zero_vector
from bayes_oussm.kalman.steady import filter_run, run_adjoint, simd_rows


class Means(NamedTuple):
    """The arrays leave out the rows that went through `steady`, which keeps its own in the tape."""

    total: float  # the log-likelihood
    filtered: np.ndarray  # (n, m): a after the row
    innovations: np.ndarray  # (n, p): v, given earlier rows and earlier series in the row


@step
def filter_means(
    dim: Dim,
    discrete: Transitions,
    loadings: np.ndarray,
    residuals: np.ndarray,
    gap_index: np.ndarray,
    covs: Covariances,
    tape: np.ndarray,
) -> Means:
    """The state means and the innovations. Long runs go through `steady`, with a `tape` of shape (2n, m)."""
    n, p = residuals.shape
    slots, first_rows, _, gains, precisions, constants = covs
    filtered, innovations = empty((n, len(dim))), empty((n, p))
    state, total = zero_vector(dim), 0.0
    for slot in range(slots):
        first, end = first_rows[slot], first_rows[slot + 1]
        g, stop = gap_index[first], first + simd_rows(end - first)
        transition = matrix_at(dim, discrete.transition, g)
        if stop > first:
            run = slice(first, stop)
            state, distance = filter_run(
                dim,
                transition,
                loadings,
                gains[slot],
                precisions[slot],
                state,
                residuals[run],
                innovations[run],
                tape[2 * first :],
            )
            put(filtered, stop - 1, state)
            total, first = total - 0.5 * ((stop - first) * constants[slot] + distance), stop
        transposed = transition.T
        for t in range(first, end):
            state, distance = state @ transposed, 0.0
            for i in range(p):
                if math.isnan(residuals[t, i]):
                    continue
                innovations[t, i] = innovation = residuals[t, i] - state @ vector_at(dim, loadings, i)
                state = state + innovation * vector_at(dim, gains, slot * p + i)
                distance += innovation * innovation * precisions[slot, i]
            put(filtered, t, state)
            total -= 0.5 * (constants[slot] + distance)
    return Means(total, filtered, innovations)


@step
def means_adjoint(
    dim: Dim,
    discrete: Transitions,
    loadings: np.ndarray,
    gap_index: np.ndarray,
    covs: Covariances,
    forward: Means,
    tape: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The gradients of the log-likelihood in the gains, the variances F, C, Z and the residuals."""
    (_, filtered, innovations), transition = forward, discrete.transition
    slots, first_rows, _, gains, precisions, _ = covs
    m, (n, p) = len(dim), innovations.shape
    d_gains, d_variances = zeros((slots, p, m)), zeros((slots, p))
    d_transition, d_loadings, d_residuals = zeros(transition.shape), np.zeros((p, m)), zeros((n, p))
    d_state = zero_vector(dim)
    for slot in range(slots - 1, -1, -1):
        first, end = first_rows[slot], first_rows[slot + 1]
        g, stop = gap_index[first], first + simd_rows(end - first)
        for t in range(end - 1, stop - 1, -1):
            state = vector_at(dim, filtered, t)
            for i in range(p - 1, -1, -1):
                precision = precisions[slot, i]
                if precision == 0.0:
                    continue
                innovation, gain = innovations[t, i], vector_at(dim, gains, slot * p + i)
                state, weighted = state - innovation * gain, innovation * precision
                d_residuals[t, i] = d_innovation = d_state @ gain - weighted
                d_variances[slot, i] += 0.5 * (weighted * weighted - precision)
                add_to(d_gains, slot * p + i, innovation * d_state)
                add_to(d_loadings, i, -d_innovation * state)
                d_state = d_state - d_innovation * vector_at(dim, loadings, i)
            if t:
                add_to(d_transition, g, outer(d_state, vector_at(dim, filtered, t - 1)))
                d_state = d_state @ matrix_at(dim, transition, g)
        if stop > first:
            run, matrix = slice(first, stop), matrix_at(dim, transition, g)
            out = d_gains[slot], d_variances[slot], d_transition[g], d_loadings, d_residuals[run]
            d_state = run_adjoint(
                dim,
                matrix,
                loadings,
                gains[slot],
                precisions[slot],
                d_state,
                innovations[run],
                tape[2 * first :],
                out,
            )
    return d_gains, d_variances, d_transition, d_loadings, d_residuals
