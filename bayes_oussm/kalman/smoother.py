"""What the data say about each row: given the past, given everything, and given everything else."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from bayes_oussm.kalman.compiling import entry, inlined, step
from bayes_oussm.kalman.covariances import Covariances, filter_covariances
from bayes_oussm.kalman.kernel import ARGUMENTS
from bayes_oussm.kalman.means import Means, filter_means
from bayes_oussm.kalman.small import Matrix, Vector, outer
from bayes_oussm.kalman.stacks import Dim, matrix_at, put, vector_at, zero_matrix, zero_vector
from bayes_oussm.kalman.transitions import Transitions, symmetric, transitions


class Moments(NamedTuple):
    """Each row's state, given the earlier rows or, when smoothing, given all rows."""

    terms: np.ndarray  # (n,): log p(row | earlier rows) or log p(row | all other rows); -inf on failure
    state_mean: np.ndarray  # (n, m)
    state_cov: np.ndarray  # (n, m, m)
    signal_var: np.ndarray  # (n, p): the variance of Z x
    distance: np.ndarray  # (n,): the squared Mahalanobis distance of the row from its one-step prediction


@inlined
def record(dim: Dim, out: Moments, t: int, loadings: np.ndarray, state: Vector, cov: Matrix) -> None:
    put(out.state_mean, t, state)
    put(out.state_cov, t, cov)
    signal_var = out.signal_var
    for i in range(len(loadings)):
        z = vector_at(dim, loadings, i)
        signal_var[t, i] = max(0.0, z @ cov @ z)


@step
def predict(
    dim: Dim,
    moves: Transitions,
    loadings: np.ndarray,
    gap_index: np.ndarray,
    covs: Covariances,
    means: Means,
    out: Moments,
) -> None:
    state, cov = zero_vector(dim), zero_matrix(dim)
    for t, g in enumerate(gap_index):
        transposed = matrix_at(dim, moves.transposed, g)
        cov = matrix_at(dim, moves.transition, g) @ cov @ transposed + matrix_at(dim, moves.process_cov, g)
        record(dim, out, t, loadings, state @ transposed, cov)
        state, cov = vector_at(dim, means.filtered, t), matrix_at(dim, covs.filtered, covs.slot_of_row[t])


@step
def value_to_the_future(
    dim: Dim, t: int, covs: Covariances, means: Means, score: Vector, information: Matrix
) -> float:
    """log p(later rows | rows up to t) - log p(later rows | rows before t).

    The later rows' log-density has the gradient `score` and the curvature `information` in the filtered
    mean. Forgetting one cell moves that mean by -K v and widens its covariance by F K Kᵀ.
    """
    slot, p, gained = covs.slot_of_row[t], covs.precisions.shape[1], 0.0
    for i in range(p):
        if covs.precisions[slot, i] == 0.0:
            continue
        variance, innovation = 1.0 / covs.precisions[slot, i], means.innovations[t, i]
        gain = vector_at(dim, covs.gains, slot * p + i)
        pulled = gain @ information
        curvature, slope = gain @ pulled, gain @ score
        moved, shrink = slope + innovation * curvature, variance / (1.0 + variance * curvature)
        gained += 0.5 * (
            math.log1p(variance * curvature) + innovation * (slope + moved) - shrink * moved * moved
        )
        score = score + (innovation - shrink * moved) * pulled
        information = information - outer(pulled, shrink * pulled)
    return gained


@step
def smooth(
    dim: Dim,
    moves: Transitions,
    loadings: np.ndarray,
    gap_index: np.ndarray,
    covs: Covariances,
    means: Means,
    out: Moments,
) -> None:
    """Durbin and Koopman's backward recursion for r and N. It inverts nothing, so P may be singular."""
    p, score, information = len(loadings), zero_vector(dim), zero_matrix(dim)
    for t in range(len(gap_index) - 1, -1, -1):
        slot = covs.slot_of_row[t]
        cov = matrix_at(dim, covs.filtered, slot)
        state = vector_at(dim, means.filtered, t) + score @ cov
        record(dim, out, t, loadings, state, symmetric(cov - cov @ information @ cov))
        out.terms[t] += value_to_the_future(dim, t, covs, means, score, information)
        for i in range(p - 1, -1, -1):
            precision = covs.precisions[slot, i]
            if precision == 0.0:
                continue
            z, gain = vector_at(dim, loadings, i), vector_at(dim, covs.gains, slot * p + i)
            score = score + (means.innovations[t, i] * precision - gain @ score) * z
            pulled = gain @ information
            half = (0.5 * (precision + pulled @ gain)) * z - pulled
            information = information + outer(z, half) + outer(half, z)
        transition = matrix_at(dim, moves.transition, gap_index[t])
        score = score @ transition
        information = symmetric(matrix_at(dim, moves.transposed, gap_index[t]) @ information @ transition)


@cache
def smoother(factors: int) -> Any:
    """The compiled `Moments` for m = `factors`. It takes the kernel's arguments, and then `smoothing`."""
    dim = (0,) * factors

    def moments(
        theta: np.ndarray,
        diffusion: np.ndarray,
        loadings: np.ndarray,
        noise_var: np.ndarray,
        residuals: np.ndarray,
        gaps: np.ndarray,
        gap_index: np.ndarray,
        shortcut: bool,
        smoothing: bool,
    ) -> Moments:
        m, (n, p) = len(dim), residuals.shape
        out = Moments(
            np.full(n, -np.inf), np.zeros((n, m)), np.zeros((n, m, m)), np.zeros((n, p)), np.zeros(n)
        )
        moves = transitions(dim, theta, diffusion, gaps)
        covs = filter_covariances(dim, moves, loadings, noise_var, residuals, gap_index, shortcut)
        if covs.slots:
            means = filter_means(dim, moves, loadings, residuals, gap_index, covs, None)
            for t in range(n):
                out.terms[t] = means.terms[t]
                out.distance[t] = max(0.0, -2.0 * means.terms[t] - covs.constants[covs.slot_of_row[t]])
            if smoothing:
                smooth(dim, moves, loadings, gap_index, covs, means, out)
            else:
                predict(dim, moves, loadings, gap_index, covs, means, out)
        return out

    return entry(moments, *ARGUMENTS, types.boolean, factors=factors)
