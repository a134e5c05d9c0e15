"""The ways back through the general filter, which judge each cell or row by all the others.

Both carry Durbin and Koopman's r and N: the `score` and `information` of the later cells' log-density in the
filter's mean. Nothing is inverted, so a covariance may be singular.
"""

import math

import numpy as np

from bayes_oussm.kalman.borrowing import borrowing
from bayes_oussm.kalman.compiling import inlined, step
from bayes_oussm.kalman.dispatch import LOG_CONCAVE
from bayes_oussm.kalman.matching import (
    BEFORE,
    UPDATED,
    Tape,
    close_row,
    is_exact,
    match,
    recall,
    record,
    site_at,
    update_row,
)
from bayes_oussm.kalman.memory import empty
from bayes_oussm.kalman.moves import Moves
from bayes_oussm.kalman.small import Matrix, Vector, outer
from bayes_oussm.kalman.stacks import Dim, identity, matrix_at, vector_at, zero_matrix, zero_vector
from bayes_oussm.kalman.system import Cells, System
from bayes_oussm.kalman.transitions import symmetric

# Sweeps end when no cell's η moves by more than this many of its standard deviations.
TOLERANCE = 1e-7
MOST_SWEEPS = 100


@step
def forget(
    score: Vector, information: Matrix, shared: Vector, slope: float, curve: float
) -> tuple[Vector, Matrix]:
    """r and N for the mean before an update, had the update not been made."""
    pulled = shared @ information
    curvature = shared @ pulled
    shrink = curve / (1.0 - curve * curvature)
    score = score + (slope + shrink * (shared @ score + slope * curvature)) * pulled
    return score, information + outer(pulled, shrink * pulled)


@step
def include(
    score: Vector, information: Matrix, z: Vector, shared: Vector, slope: float, curve: float
) -> tuple[Vector, Matrix]:
    """r and N for the mean before a cell, with that cell among the later ones."""
    pulled = curve * (shared @ information)
    half = (0.5 * curve * (pulled @ shared - 1.0)) * z + pulled
    return score + (slope + curve * (shared @ score)) * z, information + outer(z, half) + outer(half, z)


@inlined
def row_before(score: Vector, information: Matrix, transition: Matrix) -> tuple[Vector, Matrix]:
    return score @ transition, symmetric(transition.T @ information @ transition)


@step
def needs_sweeps(system: System, cells: Cells) -> bool:
    """Whether the cells ask for sweeps or have `censored`, and sweeps can be relied on to converge."""
    concave = not len(system.outlier_probability)
    for i in range(len(cells.family)):
        concave &= LOG_CONCAVE[cells.family[i]]
    return len(cells.sweeps) + len(cells.censored) > 0 and concave


@borrowing
def sweep(dim: Dim, system: System, cells: Cells, moves: Moves, tape: Tape, held: np.ndarray) -> float:
    """Match each cell anew, given all others, into `held`. It returns the largest change."""
    (n, p), score, information, change = cells.values.shape, zero_vector(dim), zero_matrix(dim), 0.0
    for t in range(n - 1, -1, -1):
        for i in range(p - 1, -1, -1):
            if math.isnan(cells.values[t, i]):
                continue
            z, shared = vector_at(dim, moves.loadings, i), vector_at(dim, tape.shared, t * p + i)
            slope, curve = tape.sites[t, i, 1], tape.sites[t, i, 2]
            if is_exact(cells, t, i):
                score, information = include(score, information, z, shared, slope, curve)
                continue
            score, information = forget(score, information, shared, slope, curve)
            pulled = shared @ information
            mean = tape.signals[t, i, 0] + shared @ score
            var = max(tape.signals[t, i, 1] - shared @ pulled, 0.0)
            site = site_at(system, cells, t, i, mean, var)
            # The stand-in of the last sweep, at the same mean and variance.
            shrink = 1.0 / (1.0 + curve * (shared @ pulled))
            shift = site.slope - shrink * (slope + curve * (shared @ score))
            change = max(change, abs(shift) * math.sqrt(var), abs(site.curve - shrink * curve) * var)
            kept = mean, var, site.value, site.slope, site.curve, site.value_by_noise, site.value_by_shape
            for k in range(len(kept)):
                held[t, i, k] = kept[k]
            reach = z - pulled
            score, information = score + site.slope * reach, information - outer(reach, site.curve * reach)
        transition = matrix_at(dim, moves.transition, cells.gap_index[t])
        score, information = row_before(score, information, transition)
    return change


@step
def propagate(dim: Dim, system: System, cells: Cells, moves: Moves, tape: Tape, sweeps: bool) -> float:
    """The log-likelihood from one pass or, if `sweeps` are wanted and needed, by expectation propagation.

    One pass counts a long run of censored cells many times over. At the sweeps' fixed point the value is
    stationary in the stand-ins, so the adjoint of the last pass is still the gradient.
    """
    n, p = cells.values.shape
    held = empty((n if sweeps and needs_sweeps(system, cells) else 0, p, 7))
    value, change = -np.inf, np.inf
    for count in range(MOST_SWEEPS * moves.sound):
        if count:
            change = sweep(dim, system, cells, moves, tape, held)
        value = match(dim, system, cells, moves, held if count else held[:0], tape)
        if change < TOLERANCE or not (len(held) and math.isfinite(value)):
            break
    return value


@borrowing
def smooth(dim: Dim, system: System, cells: Cells, moves: Moves, tape: Tape) -> None:
    """Take each row again, so that BEFORE it the state is given all other rows, and AFTER it given all.

    The tape then describes those updates. What a row tells the earlier ones never widens them, or some could
    be left with no proper distribution.
    """
    (n, p), none = cells.values.shape, tape.sites[:0]
    score, information = zero_vector(dim), zero_matrix(dim)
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
            term = update_row(dim, system, cells, moves, none, tape, t, t, widening)
            if widening:
                close_row(dim, system, cells, tape, t, term)
            row_score, row_information, widened = zero_vector(dim), zero_matrix(dim), False
            for i in range(p - 1, -1, -1):
                if not math.isnan(cells.values[t, i]):
                    z, shared = vector_at(dim, moves.loadings, i), vector_at(dim, tape.shared, t * p + i)
                    slope, curve = tape.sites[t, i, 1], tape.sites[t, i, 2]
                    row_score, row_information = include(row_score, row_information, z, shared, slope, curve)
                    widened |= curve > 0.0
            if not widened:
                break
        related = 1.0 - tape.outlier[t]
        score = score + related * (row_score @ reach)
        information = information + related * (reach.T @ row_information @ reach)
        transition = matrix_at(dim, moves.transition, cells.gap_index[t])
        score, information = row_before(score, information, transition)
