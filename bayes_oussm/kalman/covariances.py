"""The Kalman filter's covariances, one series at a time, and their adjoint.

They do not depend on the values observed, so they have a pass of their own. Over a run of equal
gaps and one missing pattern they converge, and from there the rows share one *slot*: one set of gains.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.compiling import inlined, step
from bayes_oussm.kalman.discretisation import Transitions, symmetric
from bayes_oussm.kalman.memory import empty, zeros
from bayes_oussm.kalman.small import Matrix, diagonal, outer, total
from bayes_oussm.kalman.stacks import Dim, add_to, matrix_at, put, vector_at, zero_matrix

LOG_2PI = math.log(2 * math.pi)
# A variance F below this share of the terms that it was summed from is rounding error.
ROUNDING = 4e-15
# Covariances have settled once their relative change, kept up over all remaining rows, stays below this.
DRIFT = 1e-9
LEAST_CHANGE = 2e-14


class Covariances(NamedTuple):
    slots: int  # how many are filled; 0 if the filter failed
    first_rows: np.ndarray  # (slots + 1,): where each slot's rows begin, and then n
    filtered: np.ndarray  # (slots, m, m): P after the row
    gains: np.ndarray  # (slots, p, m): K = P z / F
    precisions: np.ndarray  # (slots, p): 1 / F; 0 where the cell is missing
    constants: np.ndarray  # (slots,): Σ log 2πF


@inlined
def repeats(residuals: np.ndarray, gap_index: np.ndarray, t: int) -> bool:
    """Whether row t has the gap and the missing cells of the row before."""
    if gap_index[t] != gap_index[t - 1]:
        return False
    differences = 0
    for i in range(residuals.shape[1]):
        differences += math.isnan(residuals[t, i]) != math.isnan(residuals[t - 1, i])
    return differences == 0


@step
def run_end(residuals: np.ndarray, gap_index: np.ndarray, first: int) -> int:
    """The first row after `first` that has another gap or other missing cells; n if there is none."""
    (n, p), end, cells = residuals.shape, first + 1, residuals.ravel()
    while end < n:
        # Blocks that grow with the run keep the comparison in vector instructions, and short runs cheap.
        stop, differences = min(n, end + 1 + (end - first) // 8), 0
        later, earlier, gaps = cells[end * p : stop * p], cells[(end - 1) * p :], gap_index[end:stop]
        for k in range(len(later)):
            differences += math.isnan(later[k]) != math.isnan(earlier[k])
        for k in range(len(gaps)):
            differences += gaps[k] != gap_index[first]
        if differences:
            while repeats(residuals, gap_index, end):
                end += 1
            break
        end = stop
    return end


@inlined
def settled(cov: Matrix, previous: Matrix, precisions: np.ndarray, slot: int, tolerance: float) -> bool:
    """Whether P and every F equal those of the slot before, to a relative `tolerance`."""
    for i in range(precisions.shape[1]):
        if abs(precisions[slot, i] - precisions[slot - 1, i]) > tolerance * precisions[slot, i]:
            return False
    change = cov - previous
    return total(change * change) <= tolerance**2 * total(cov * cov)


@step
def filter_covariances(
    dim: Dim,
    discrete: Transitions,
    loadings: np.ndarray,
    noise_var: np.ndarray,
    residuals: np.ndarray,
    gap_index: np.ndarray,
    shortcut: bool,
) -> Covariances:
    """The gains and variances of every row. Of `residuals`, only the missing cells matter."""
    m, (n, p) = len(dim), residuals.shape
    transitions, process_cov, _, stationary = discrete
    first_rows, constants, precisions = np.empty(n + 1, np.intp), np.empty(n), empty((n, p))
    filtered, gains, floors = empty((n, m, m)), empty((n, p, m)), np.empty(p)
    for i in range(p):
        z = vector_at(dim, loadings, i)
        floors[i] = ROUNDING * ((z * z) @ diagonal(matrix_at(dim, stationary, 0)))

    cov, previous, slot, t = zero_matrix(dim), zero_matrix(dim), -1, 0
    while t < n:
        slot, g = slot + 1, gap_index[t]
        first_rows[slot] = t
        transition = matrix_at(dim, transitions, g)
        cov = predicted = symmetric(transition @ cov @ transition.T) + matrix_at(dim, process_cov, g)
        constant, product = 0.0, 1.0
        for i in range(p):
            precisions[slot, i] = 0.0
            if math.isnan(residuals[t, i]):
                continue
            z = vector_at(dim, loadings, i)
            shared = z @ cov
            variance = shared @ z + noise_var[i]
            if not (floors[i] < variance < np.inf and noise_var[i] >= 0):
                return Covariances(0, first_rows, filtered, gains, precisions, constants)
            precisions[slot, i] = precision = 1.0 / variance
            put(gains, slot * p + i, precision * shared)
            cov = cov - outer(shared, precision * shared)
            # One logarithm serves many variances, as long as their product stays in range.
            constant, product = constant + LOG_2PI, product * variance
            if not 1e-30 < product < 1e30:
                constant, product = constant + math.log(product), 1.0
        constants[slot] = constant + math.log(product)
        put(filtered, slot, cov)
        end = t + 1
        if shortcut and t and gap_index[t] == gap_index[t - 1]:
            tolerance = max(LEAST_CHANGE, DRIFT / (n - t))
            if settled(predicted, previous, precisions, slot, tolerance) and repeats(residuals, gap_index, t):
                end = run_end(residuals, gap_index, t)
        previous, t = predicted, end
    first_rows[slot + 1] = n
    return Covariances(slot + 1, first_rows, filtered, gains, precisions, constants)


@step
def covariances_adjoint(
    dim: Dim,
    discrete: Transitions,
    loadings: np.ndarray,
    gap_index: np.ndarray,
    forward: Covariances,
    d_gains: np.ndarray,
    d_variances: np.ndarray,
    d_transition: np.ndarray,
    d_loadings: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in Q and H from those in the gains and variances; those in C and Z are added to."""
    slots, first_rows, filtered, gains, precisions, _ = forward
    transition, p = discrete.transition, len(loadings)
    d_process_cov, d_noise_var, d_cov = zeros(transition.shape), np.zeros(p), zero_matrix(dim)
    for slot in range(slots - 1, -1, -1):
        g = gap_index[first_rows[slot]]
        cov = matrix_at(dim, filtered, slot)
        for i in range(p - 1, -1, -1):
            precision = precisions[slot, i]
            if precision == 0.0:
                continue
            z, gain = vector_at(dim, loadings, i), vector_at(dim, gains, slot * p + i)
            shared = (1.0 / precision) * gain
            cov = cov + outer(shared, gain)  # Undoing the update only adds, so it loses nothing.
            pulled = gain @ d_cov
            direct = precision * vector_at(dim, d_gains, slot * p + i) - pulled
            d_variance = d_variances[slot, i] - direct @ gain
            d_shared = direct - pulled + d_variance * z
            d_noise_var[i] += d_variance
            add_to(d_loadings, i, d_variance * shared + d_shared @ cov)
            d_cov = d_cov + outer(0.5 * z, d_shared) + outer(d_shared, 0.5 * z)
        add_to(d_process_cov, g, d_cov)
        if slot:
            carried = d_cov @ matrix_at(dim, transition, g)
            add_to(d_transition, g, 2.0 * (carried @ matrix_at(dim, filtered, slot - 1)))
            d_cov = matrix_at(dim, transition, g).T @ carried
    return d_process_cov, d_noise_var
