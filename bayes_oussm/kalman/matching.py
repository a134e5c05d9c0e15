"""The general filter: after each cell, the state is the normal that has the right mean and covariance.

With k = P z, a cell's site moves the mean by slope × k and the covariance by curve × k kᵀ. For a normal cell
that is Kalman's update.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.borrowing import borrowing
from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.dispatch import family_site
from bayes_oussm.kalman.families import GAUSSIAN
from bayes_oussm.kalman.families.gaussian import density
from bayes_oussm.kalman.families.sites import Site, constant, moved
from bayes_oussm.kalman.memory import empty
from bayes_oussm.kalman.moves import Moves
from bayes_oussm.kalman.small import Matrix, Vector, outer
from bayes_oussm.kalman.stacks import Dim, matrix_at, put, vector_at, zero_matrix, zero_vector
from bayes_oussm.kalman.system import Cells, System
from bayes_oussm.kalman.transitions import symmetric

FIELDS = len(Site._fields)


class Tape(NamedTuple):
    """What a pass leaves for the way back, for a state of size s."""

    means: np.ndarray  # (n, 3, s): before the row; after it if it is related to the state; after it
    covs: np.ndarray  # (n, 3, s, s): likewise
    terms: np.ndarray  # (n,): log p(row | earlier rows)
    related_terms: np.ndarray  # (n,): the same if the row is related
    related: np.ndarray  # (n,): the probability of that
    shared: np.ndarray  # (n, p, s): k
    signals: np.ndarray  # (n, p, 2): the mean and variance of η before the cell
    sites: np.ndarray  # (n, p, FIELDS)


@step
def new_tape(n: int, p: int, size: int) -> Tape:
    rows = empty((n, 3, size)), empty((n, 3, size, size)), np.empty(n), np.empty(n), np.empty(n)
    return Tape(*rows, empty((n, p, size)), empty((n, p, 2)), empty((n, p, FIELDS)))


@borrowing
def is_exact(cells: Cells, t: int, i: int) -> bool:
    return cells.family[i] == GAUSSIAN and not (len(cells.censored) and cells.censored[t, i])


@borrowing
def site_at(system: System, cells: Cells, t: int, i: int, mean: float, var: float) -> Site:
    trials = cells.trials[t, i] if len(cells.trials) else np.nan
    side = float(cells.censored[t, i]) if len(cells.censored) else 0.0
    given = cells.values[t, i], mean, var, system.noise_var[t, i], system.shape[i], trials, side
    return family_site(cells.family[i], given)


@borrowing
def update_row(
    dim: Dim,
    system: System,
    cells: Cells,
    moves: Moves,
    held: np.ndarray,
    tape: Tape,
    t: int,
    state: Vector,
    cov: Matrix,
    widening: bool,
) -> tuple[Vector, Matrix]:
    """The state after row t, which is written to the tape.

    If `held` is not empty, it has a normal stand-in for each cell that is not exact. Without `widening`, no
    cell may add to the covariance.
    """
    p, term, seen = len(cells.family), 0.0, False
    before, cov_before = state, cov
    for i in range(p):
        z = vector_at(dim, moves.loadings, i)
        shared = z @ cov
        mean, var, noise_var = system.mean[t, i] + z @ state, max(shared @ z, 0.0), system.noise_var[t, i]
        tape.signals[t, i, 0], tape.signals[t, i, 1] = mean, var
        if math.isnan(cells.values[t, i]):
            continue
        if not noise_var >= 0.0:
            site = constant(np.nan)
        elif is_exact(cells, t, i):
            variance = var + noise_var
            site = density(cells.values[t, i] - mean, variance if variance > moves.floors[i] else np.nan)
        elif len(held):
            shift, wider = mean - held[t, i, 0], var - held[t, i, 1]
            value, slope, curve = moved(held[t, i, 2], held[t, i, 3], held[t, i, 4], shift, wider)
            site = Site(value, slope, curve, 0.0, 0.0, held[t, i, 5], 0.0, 0.0, held[t, i, 6], 0.0, 0.0)
        else:
            site = site_at(system, cells, t, i, mean, var)
        for k in range(FIELDS):
            tape.sites[t, i, k] = site[k]
        tape.sites[t, i, 2] = curve = site.curve if widening else min(site.curve, 0.0)
        put(tape.shared, t * p + i, shared)
        state, cov = state + site.slope * shared, cov + outer(shared, curve * shared)
        term, seen = term + site.value, True
    put(tape.means, 3 * t, before)
    put(tape.covs, 3 * t, cov_before)
    put(tape.means, 3 * t + 1, state)
    put(tape.covs, 3 * t + 1, cov)
    tape.related_terms[t], related = term, 1.0
    if seen and len(system.outlier_probability):
        chance = system.outlier_probability[0]
        usual, unusual = math.log1p(-chance) + term, math.log(chance) + cells.stray[t]
        term = np.logaddexp(usual, unusual)
        related, jump = math.exp(usual - term), state - before
        rest = math.exp(unusual - term)
        state = before + related * jump
        cov = related * cov + rest * cov_before + outer(jump, (related * rest) * jump)
    put(tape.means, 3 * t + 2, state)
    put(tape.covs, 3 * t + 2, cov)
    tape.terms[t], tape.related[t] = term, related
    return state, cov


@borrowing
def match(dim: Dim, system: System, cells: Cells, moves: Moves, held: np.ndarray, tape: Tape) -> float:
    """One pass. It returns the log-likelihood, which is not finite if the filter failed."""
    state, cov, total = zero_vector(dim), zero_matrix(dim), 0.0
    for t in range(len(cells.gap_index)):
        g = cells.gap_index[t]
        transposed = matrix_at(dim, moves.transition, g).T
        cov = symmetric((cov @ transposed).T @ transposed) + matrix_at(dim, moves.process_cov, g)
        state, cov = update_row(dim, system, cells, moves, held, tape, t, state @ transposed, cov, True)
        total += tape.terms[t]
        if not math.isfinite(total):
            break
    return total
