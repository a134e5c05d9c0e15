"""Expectation propagation and the smoother, which go back through a pass to judge each part by the others.

Both carry Durbin and Koopman's r and N: the `score` and `information` of the later cells' log-density in the
filter's mean. Nothing is inverted, so a covariance may be singular.
"""

import math

import numpy as np

from bayes_oussm.kalman.assumed_density import (
    BEFORE,
    MATCHED,
    UPDATED,
    Tape,
    close_row,
    forward,
    is_exact,
    keep_match,
    recall,
    record,
    site_at,
    update_row,
)
from bayes_oussm.kalman.compiling import borrowing, inlined, step
from bayes_oussm.kalman.discretisation import symmetric
from bayes_oussm.kalman.memory import empty
from bayes_oussm.kalman.small import Matrix, Vector, outer
from bayes_oussm.kalman.stacks import Dim, identity, matrix_at, vector_at, zero_matrix, zero_vector
from bayes_oussm.kalman.system import Cells, System

# Sweeps end when no cell's η moves by more than this many of its standard deviations.
TOLERANCE = 1e-7
MOST_SWEEPS = 100


@step
def forget(
    score: Vector, information: Matrix, shared: Vector, grad: float, hess: float
) -> tuple[Vector, Matrix]:
    """r and N for the mean before an update, had the update not been made."""
    pulled = shared @ information
    curvature = shared @ pulled
    shrink = hess / (1.0 - hess * curvature)
    score = score + (grad + shrink * (shared @ score + grad * curvature)) * pulled
    return score, information + outer(pulled, shrink * pulled)


@step
def include(
    score: Vector, information: Matrix, z: Vector, shared: Vector, grad: float, hess: float
) -> tuple[Vector, Matrix]:
    """r and N for the mean before a cell, with that cell among the later ones."""
    pulled = hess * (shared @ information)
    half = (0.5 * hess * (pulled @ shared - 1.0)) * z + pulled
    return score + (grad + hess * (shared @ score)) * z, information + outer(z, half) + outer(half, z)


@inlined
def row_before(score: Vector, information: Matrix, transition: Matrix) -> tuple[Vector, Matrix]:
    return score @ transition, symmetric(transition.T @ information @ transition)


@borrowing
def sweep(dim: Dim, system: System, cells: Cells, tape: Tape, matched: np.ndarray) -> float:
    """Match each cell anew, given all others, into `matched`. It returns the largest change."""
    (n, p), score, information, change = cells.values.shape, zero_vector(dim), zero_matrix(dim), 0.0
    for t in range(n - 1, -1, -1):
        for i in range(p - 1, -1, -1):
            if math.isnan(cells.values[t, i]):
                continue
            z, shared = vector_at(dim, system.loadings, i), vector_at(dim, tape.shared, t * p + i)
            grad, hess = tape.sites[t, i, 1], tape.sites[t, i, 2]
            if is_exact(cells, t, i):
                score, information = include(score, information, z, shared, grad, hess)
                continue
            score, information = forget(score, information, shared, grad, hess)
            pulled = shared @ information
            mean = tape.signals[t, i, 0] + shared @ score
            var = max(tape.signals[t, i, 1] - shared @ pulled, 0.0)
            site = site_at(system, cells, t, i, mean, var)
            # The stand-in of the last sweep, at the same mean and variance.
            shrink = 1.0 / (1.0 + hess * (shared @ pulled))
            shift = site.grad - shrink * (grad + hess * (shared @ score))
            change = max(change, abs(shift) * math.sqrt(var), abs(site.hess - shrink * hess) * var)
            keep_match(matched, t, i, mean, var, site)
            reach = z - pulled
            score, information = (
                score + site.grad * reach,
                information - outer(reach, site.hess * reach),
            )
        transition = matrix_at(dim, system.transition, cells.gap_index[t])
        score, information = row_before(score, information, transition)
    return change


@step
def propagate(dim: Dim, system: System, cells: Cells, tape: Tape) -> float:
    """The log-likelihood by expectation propagation.

    At the sweeps' fixed point the value is stationary in the stand-ins, so the adjoint of the last pass is
    still the gradient.
    """
    value, (n, p) = forward(dim, system, cells, None, tape), cells.values.shape
    matched, change = empty((n, p, MATCHED)), np.inf
    for _ in range(MOST_SWEEPS - 1):
        if change < TOLERANCE or not math.isfinite(value):
            break
        change = sweep(dim, system, cells, tape, matched)
        value = forward(dim, system, cells, matched, tape)
    return value


@borrowing
def smooth(dim: Dim, system: System, cells: Cells, tape: Tape) -> None:
    """Take each row again, so that BEFORE it the state is given all other rows, and AFTER it given all.

    The tape then describes those updates. What a row tells the earlier ones never widens them, or some could
    be left with no proper distribution.
    """
    (n, p), score, information = cells.values.shape, zero_vector(dim), zero_matrix(dim)
    for t in range(n - 1, -1, -1):
        (state, cov), related = recall(dim, tape, t, BEFORE), 1.0 - tape.outlier[t]
        jump = recall(dim, tape, t, UPDATED)[0] - state
        score, information = forget(score, information, jump, related, related * (1.0 - related))
        for i in range(p - 1, -1, -1):
            if not math.isnan(cells.values[t, i]):
                shared = vector_at(dim, tape.shared, t * p + i)
                score, information = forget(score, information, shared, 0.0, related * tape.sites[t, i, 2])
        reach = identity(dim) - cov @ information
        record(tape, t, BEFORE, (state + score @ cov, symmetric(reach @ cov)))
        for widening in (True, False):
            term = update_row(dim, system, cells, None, tape, t, t, widening)
            if widening:
                close_row(dim, system, cells, tape, t, term)
            row_score, row_information, widened = zero_vector(dim), zero_matrix(dim), False
            for i in range(p - 1, -1, -1):
                if not math.isnan(cells.values[t, i]):
                    z, shared = vector_at(dim, system.loadings, i), vector_at(dim, tape.shared, t * p + i)
                    grad, hess = tape.sites[t, i, 1], tape.sites[t, i, 2]
                    row_score, row_information = include(row_score, row_information, z, shared, grad, hess)
                    widened |= hess > 0.0
            if not widened:
                break
        related = 1.0 - tape.outlier[t]
        score = score + related * (row_score @ reach)
        information = information + related * (reach.T @ row_information @ reach)
        transition = matrix_at(dim, system.transition, cells.gap_index[t])
        score, information = row_before(score, information, transition)
