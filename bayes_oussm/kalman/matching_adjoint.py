"""The exact gradient of a pass of `matching`."""

import math

import numpy as np

from bayes_oussm.kalman.borrowing import borrowing
from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.families.sites import by_variance
from bayes_oussm.kalman.matching import Tape
from bayes_oussm.kalman.moves import Moves
from bayes_oussm.kalman.small import outer, total
from bayes_oussm.kalman.stacks import Dim, add_to, matrix_at, vector_at, zero_matrix, zero_vector
from bayes_oussm.kalman.system import Cells, System
from bayes_oussm.kalman.transitions import symmetric


@step
def by_chance(related: float, d_related: float, usual: float, unusual: float) -> float:
    """The gradient in the probability of an outlier, from the row's two log-densities less its term."""
    # The limit matters only at a probability of exactly 0 or 1, where the gradient would overflow.
    usual, unusual = math.exp(min(usual, 300.0)), math.exp(min(unusual, 300.0))
    return unusual * (1.0 - d_related * related) - usual * (1.0 + d_related * (1.0 - related))


@borrowing
def match_adjoint(
    dim: Dim, cells: Cells, moves: Moves, tape: Tape, d_moves: Moves, out: System, d_shape: np.ndarray
) -> None:
    """Add the gradients in C, Q and the loadings to `d_moves`, and those in the cells' parameters to `out`.

    `d_shape` is ``out.shape``: Numba drops what is written to an attribute of that name.
    """
    (n, p), values, sites, means, covs = cells.values.shape, cells.values, tape.sites, tape.means, tape.covs
    _, d_transition, d_process_cov, d_loadings, _ = d_moves
    d_state, d_cov = zero_vector(dim), zero_matrix(dim)
    for t in range(n - 1, -1, -1):
        state, cov = vector_at(dim, means, 3 * t + 1), matrix_at(dim, covs, 3 * t + 1)
        d_term, d_state_before, d_cov_before = 1.0, zero_vector(dim), zero_matrix(dim)
        if len(out.outlier_probability) and any_seen(values, t):
            related, jump = tape.related[t], state - vector_at(dim, means, 3 * t)
            pulled, spread = jump @ d_cov, related * (1.0 - related)
            d_related = d_state @ jump + total(d_cov * (cov - matrix_at(dim, covs, 3 * t)))
            d_related += (1.0 - 2.0 * related) * (pulled @ jump)
            d_jump = related * d_state + (2.0 * spread) * pulled
            d_state_before, d_cov_before = d_state - d_jump, (1.0 - related) * d_cov
            d_term, d_state, d_cov = related + spread * d_related, d_jump, related * d_cov
            usual, unusual = tape.related_terms[t] - tape.terms[t], cells.stray[t] - tape.terms[t]
            out.outlier_probability[0] += by_chance(related, d_related, usual, unusual)
        for i in range(p - 1, -1, -1):
            if math.isnan(values[t, i]):
                continue
            z, shared = vector_at(dim, moves.loadings, i), vector_at(dim, tape.shared, t * p + i)
            slope, curve, third = sites[t, i, 1], sites[t, i, 2], sites[t, i, 3]
            state, cov = state - slope * shared, cov - outer(shared, curve * shared)
            pulled = shared @ d_cov
            d_slope, d_curve = d_state @ shared, pulled @ shared
            a, b, c = by_variance(slope, curve, third, sites[t, i, 4])
            d_var = d_term * a + d_slope * b + d_curve * c
            out.mean[t, i] = d_mean = d_term * slope + d_slope * curve + d_curve * third
            out.noise_var[t, i] = (
                d_term * sites[t, i, 5] + d_slope * sites[t, i, 6] + d_curve * sites[t, i, 7]
            )
            d_shape[i] += d_term * sites[t, i, 8] + d_slope * sites[t, i, 9] + d_curve * sites[t, i, 10]
            d_shared = slope * d_state + (2.0 * curve) * pulled + d_var * z
            add_to(d_loadings, i, d_mean * state + d_var * shared + d_shared @ cov)
            d_state = d_state + d_mean * z
            d_cov = d_cov + outer(0.5 * z, d_shared) + outer(d_shared, 0.5 * z)
        g, d_state, d_cov = cells.gap_index[t], d_state + d_state_before, symmetric(d_cov + d_cov_before)
        add_to(d_process_cov, g, d_cov)
        if t:
            transition = matrix_at(dim, moves.transition, g)
            carried = d_cov @ transition
            by_mean = outer(d_state, vector_at(dim, means, 3 * t - 1))
            add_to(d_transition, g, by_mean + 2.0 * (carried @ matrix_at(dim, covs, 3 * t - 1)))
            d_state, d_cov = d_state @ transition, transition.T @ carried


@borrowing
def any_seen(values: np.ndarray, t: int) -> bool:
    seen = False
    for i in range(values.shape[1]):
        seen |= not math.isnan(values[t, i])
    return seen
