"""Assumed-density filtering: after each cell, the state is the normal that has the right mean and covariance.

With k = P z, a cell's site moves the mean by its gradient × k and the covariance by its Hessian × k kᵀ. For a
normal cell that is Kalman's update.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.compiling import borrowing, step
from bayes_oussm.kalman.covariances import ROUNDING
from bayes_oussm.kalman.discretisation import symmetric
from bayes_oussm.kalman.dispatch import family_site
from bayes_oussm.kalman.families import GAUSSIAN
from bayes_oussm.kalman.families.gaussian import density
from bayes_oussm.kalman.families.sites import Site, constant, moved
from bayes_oussm.kalman.memory import empty
from bayes_oussm.kalman.small import Matrix, Vector, outer
from bayes_oussm.kalman.stacks import Dim, matrix_at, put, vector_at, zero_matrix, zero_vector
from bayes_oussm.kalman.system import Cells, System

FIELDS = len(Site._fields)
MATCHED = 7  # the numbers that `keep_match` keeps
# The state before a row, after it if it is related to the state, and after it.
BEFORE, UPDATED, AFTER = range(3)


class Tape(NamedTuple):
    """What a pass leaves for the way back, for a state of size s. It has n slots, one for each row."""

    means: np.ndarray  # (n, 3, s): at each stage
    covs: np.ndarray  # (n, 3, s, s)
    terms: np.ndarray  # (n,): log p(row | earlier rows)
    outlier: np.ndarray  # (n,): the probability that the row is unrelated to the state
    shared: np.ndarray  # (n, p, s): k
    signals: np.ndarray  # (n, p, 2): the mean and variance of η before the cell
    sites: np.ndarray  # (n, p, FIELDS)
    floors: np.ndarray  # (p,): a normal cell's variance F is rounding error up to this


@step
def new_tape(system: System, n: int) -> Tape:
    (p, size), floors = system.loadings.shape, np.zeros(len(system.loadings))
    for j in range(size):
        largest = 0.0
        for g in range(len(system.process_cov)):
            largest = max(largest, system.process_cov[g, j, j])
        for i in range(p):
            floors[i] += ROUNDING * system.loadings[i, j] ** 2 * largest
    rows = empty((n, 3, size)), empty((n, 3, size, size)), np.empty(n), np.empty(n)
    return Tape(*rows, empty((n, p, size)), empty((n, p, 2)), empty((n, p, FIELDS)), floors)


@borrowing
def is_exact(cells: Cells, t: int, i: int) -> bool:
    return cells.family[i] == GAUSSIAN and not cells.censored[t, i]


@borrowing
def site_at(system: System, cells: Cells, t: int, i: int, mean: float, var: float) -> Site:
    noise = system.noise_var[t, i], system.family_shape[i], cells.trials[t, i], float(cells.censored[t, i])
    return family_site(cells.family[i], (cells.values[t, i], mean, var, *noise))


@borrowing
def keep_match(matched: np.ndarray, t: int, i: int, mean: float, var: float, site: Site) -> None:
    """Note the normal stand-in of a cell: its `site` where η has this mean and variance."""
    kept = mean, var, site.value, site.grad, site.hess, site.value_by_noise, site.value_by_shape
    for k in range(MATCHED):
        matched[t, i, k] = kept[k]


@borrowing
def cell_site(
    system: System,
    cells: Cells,
    matched: np.ndarray | None,
    t: int,
    i: int,
    value: float,
    mean: float,
    var: float,
    floor: float,
) -> Site:
    """That of the cell itself, or of its stand-in if any were `matched`. A normal cell has this `value`."""
    if not system.noise_var[t, i] >= 0.0:
        return constant(np.nan)
    if is_exact(cells, t, i):
        variance = var + system.noise_var[t, i]
        return density(value - mean, variance if variance > floor else np.nan)
    if matched is not None and len(matched):
        shift, wider = mean - matched[t, i, 0], var - matched[t, i, 1]
        value, grad, hess = moved(matched[t, i, 2], matched[t, i, 3], matched[t, i, 4], shift, wider)
        return Site(value, grad, hess, 0.0, 0.0, matched[t, i, 5], 0.0, 0.0, matched[t, i, 6], 0.0, 0.0)
    return site_at(system, cells, t, i, mean, var)


@borrowing
def any_seen(values: np.ndarray, t: int) -> bool:
    seen = False
    for i in range(values.shape[1]):
        seen |= not math.isnan(values[t, i])
    return seen


@step
def predict(state: Vector, cov: Matrix, transition: Matrix, process_cov: Matrix) -> tuple[Vector, Matrix]:
    transposed = transition.T
    return state @ transposed, symmetric(transition @ cov @ transposed) + process_cov


@borrowing
def recall(dim: Dim, tape: Tape, slot: int, stage: int) -> tuple[Vector, Matrix]:
    return vector_at(dim, tape.means, 3 * slot + stage), matrix_at(dim, tape.covs, 3 * slot + stage)


@borrowing
def record(tape: Tape, slot: int, stage: int, belief: tuple[Vector, Matrix]) -> None:
    put(tape.means, 3 * slot + stage, belief[0])
    put(tape.covs, 3 * slot + stage, belief[1])


@step
def merge(one: tuple[Vector, Matrix], other: tuple[Vector, Matrix], share: float) -> tuple[Vector, Matrix]:
    """The mean and covariance of a mixture of two normals, of which `other` has the `share`."""
    jump, rest = other[0] - one[0], 1.0 - share
    return one[0] + share * jump, rest * one[1] + share * other[1] + outer(jump, (share * rest) * jump)


@borrowing
def update_row(
    dim: Dim,
    system: System,
    cells: Cells,
    matched: np.ndarray | None,
    tape: Tape,
    t: int,
    slot: int,
    widening: bool,
) -> float:
    """Take the state in a `slot` from BEFORE to UPDATED by row t. It returns the row's log-density.

    Expectation propagation gives `matched`, a normal stand-in for each cell that is not exact. Without
    `widening`, no cell may add to the covariance.
    """
    p, term, (state, cov) = len(cells.family), 0.0, recall(dim, tape, slot, BEFORE)
    for i in range(p):
        z = vector_at(dim, system.loadings, i)
        shared = z @ cov
        mean, var = system.offset[t, i] + z @ state, max(shared @ z, 0.0)
        tape.signals[slot, i, 0], tape.signals[slot, i, 1] = mean, var
        if math.isnan(cells.values[t, i]):
            continue
        site = cell_site(system, cells, matched, t, i, cells.values[t, i], mean, var, tape.floors[i])
        for k in range(FIELDS):
            tape.sites[slot, i, k] = site[k]
        tape.sites[slot, i, 2] = hess = site.hess if widening else min(site.hess, 0.0)
        put(tape.shared, slot * p + i, shared)
        state, cov = state + site.grad * shared, cov + outer(shared, hess * shared)
        term += site.value
    record(tape, slot, UPDATED, (state, cov))
    return term


@borrowing
def or_outlier(system: System, cells: Cells, t: int, term: float) -> tuple[float, float]:
    """The log-density of a row that has `term` if it is no outlier, and the log-odds that it is one."""
    chance = system.outlier_probability[0]
    usual, unusual = math.log1p(-chance) + term, math.log(chance) + cells.outlier_density[t]
    return np.logaddexp(usual, unusual), unusual - usual


@step
def expit(log_odds: float) -> float:
    return 1.0 / (1.0 + math.exp(-log_odds))


@borrowing
def close_row(dim: Dim, system: System, cells: Cells, tape: Tape, t: int, term: float) -> None:
    """Take the state from UPDATED to AFTER, which differ if the row may be an outlier."""
    belief, log_odds = recall(dim, tape, t, UPDATED), -np.inf
    if system.outlier_probability[0] and any_seen(cells.values, t):
        term, log_odds = or_outlier(system, cells, t, term)
        belief = merge(belief, recall(dim, tape, t, BEFORE), expit(log_odds))
    record(tape, t, AFTER, belief)
    tape.terms[t], tape.outlier[t] = term, expit(log_odds) if log_odds > -np.inf else 0.0


@borrowing
def forward(dim: Dim, system: System, cells: Cells, matched: np.ndarray | None, tape: Tape) -> float:
    """One pass. It returns the log-likelihood, which is not finite if the filter failed."""
    state, cov, total = zero_vector(dim), zero_matrix(dim), 0.0
    for t in range(len(cells.gap_index)):
        g = cells.gap_index[t]
        transition, process_cov = matrix_at(dim, system.transition, g), matrix_at(dim, system.process_cov, g)
        record(tape, t, BEFORE, predict(state, cov, transition, process_cov))
        close_row(dim, system, cells, tape, t, update_row(dim, system, cells, matched, tape, t, t, True))
        state, cov = recall(dim, tape, t, AFTER)
        total += tape.terms[t]
        if not math.isfinite(total):
            break
    return total


@borrowing
def single_pass(dim: Dim, system: System, cells: Cells, tape: Tape) -> float:
    return forward(dim, system, cells, None, tape)
