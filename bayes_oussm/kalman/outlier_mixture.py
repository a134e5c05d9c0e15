"""The likelihood when rows may be unrelated to the state, and its exact gradient.

After a surprising row, the state has either jumped or stayed. One normal between the two is wrong about both,
and only the next row can tell. So this is a Gaussian-sum filter of two components, for whether the last row
was related or not, in the slots 2t and 2t + 1 of its tape. A row's term is in the first of the two.
"""

import math

import numpy as np

from bayes_oussm.arrays import Simd
from bayes_oussm.kalman.assumed_density import (
    AFTER,
    BEFORE,
    UPDATED,
    Tape,
    any_seen,
    expit,
    merge,
    or_outlier,
    predict,
    recall,
    record,
    update_row,
)
from bayes_oussm.kalman.assumed_density_adjoint import Belief, predict_adjoint, row_adjoint
from bayes_oussm.kalman.compiling import borrowing, step
from bayes_oussm.kalman.small import total
from bayes_oussm.kalman.stacks import Dim, matrix_at, zero_matrix, zero_vector
from bayes_oussm.kalman.system import Cells, System


@borrowing
def outlier_forward(dim: Dim, system: System, cells: Cells, tape: Tape) -> float:
    """The log-likelihood. The tape's `outlier` has the second component's weight after a row, and then its
    share of the first."""
    value, log_odds = 0.0, -np.inf
    for t in range(len(cells.gap_index)):
        g, first = cells.gap_index[t], 2 * t
        transition, process_cov = matrix_at(dim, system.transition, g), matrix_at(dim, system.process_cov, g)
        for slot in range(first, first + 2):
            state, cov = recall(dim, tape, slot - 2, AFTER) if t else (zero_vector(dim), zero_matrix(dim))
            record(tape, slot, BEFORE, predict(state, cov, transition, process_cov))
            tape.terms[slot] = update_row(dim, system, cells, None, tape, t, slot, True)
        related, unrelated = recall(dim, tape, first, BEFORE), recall(dim, tape, first + 1, BEFORE)
        if any_seen(cells.values, t):
            one = tape.terms[first] - np.logaddexp(0.0, log_odds)
            other = tape.terms[first + 1] - np.logaddexp(0.0, -log_odds)
            tape.outlier[first + 1] = share = expit(other - one)
            unrelated = merge(related, unrelated, expit(log_odds))
            related = merge(recall(dim, tape, first, UPDATED), recall(dim, tape, first + 1, UPDATED), share)
            tape.terms[first], log_odds = or_outlier(system, cells, t, np.logaddexp(one, other))
        record(tape, first, AFTER, related)
        record(tape, first + 1, AFTER, unrelated)
        tape.outlier[first] = expit(log_odds)
        value += tape.terms[first]
        if not math.isfinite(value):
            break
    return value


@step
def merge_adjoint(one: Belief, other: Belief, share: float, d_merged: Belief) -> tuple[Simd, ...]:
    """The gradients in the two normals, and in the log-odds of the share."""
    (d_state, d_cov), jump, spread = d_merged, other[0] - one[0], share * (1.0 - share)
    pulled = jump @ d_cov
    d_share = d_state @ jump + total(d_cov * (other[1] - one[1])) + (1.0 - 2.0 * share) * (pulled @ jump)
    d_jump = share * d_state + (2.0 * spread) * pulled
    return (d_state - d_jump, (1.0 - share) * d_cov), (d_jump, share * d_cov), spread * d_share


@borrowing
def outlier_adjoint(dim: Dim, system: System, cells: Cells, tape: Tape, out: System) -> None:
    nothing, chance = (zero_vector(dim), zero_matrix(dim)), system.outlier_probability[0]
    d_related, d_unrelated, d_log_odds, d_chance = nothing, nothing, 0.0, 0.0
    for t in range(len(cells.gap_index) - 1, -1, -1):
        first, d_terms = 2 * t, (0.0, 0.0)
        d_updated, d_before = (nothing, nothing), (d_related, d_unrelated)
        if any_seen(cells.values, t):
            weight, share = tape.outlier[first - 2] if t else 0.0, tape.outlier[first + 1]
            d_unusual = tape.outlier[first] + d_log_odds
            d_usual = 1.0 - d_unusual
            d_chance += d_unusual / chance - d_usual / (1.0 - chance)
            by_share = merge_adjoint(
                recall(dim, tape, first, UPDATED), recall(dim, tape, first + 1, UPDATED), share, d_related
            )
            by_weight = merge_adjoint(
                recall(dim, tape, first, BEFORE), recall(dim, tape, first + 1, BEFORE), weight, d_unrelated
            )
            d_other = d_usual * share + by_share[2]
            d_terms, d_log_odds = (d_usual - d_other, d_other), d_other - d_usual * weight + by_weight[2]
            d_updated, d_before = (by_share[0], by_share[1]), (by_weight[0], by_weight[1])
        for component in range(2):
            slot = first + component
            d_state, d_cov = row_adjoint(
                dim, system, cells, tape, t, slot, d_terms[component], d_updated[component], out
            )
            d_belief = d_state + d_before[component][0], d_cov + d_before[component][1]
            d_belief = predict_adjoint(dim, system, tape, cells.gap_index[t], slot - 2, d_belief, out)
            d_related, d_unrelated = d_unrelated, d_belief
    # A probability of exactly 0 or 1 is fixed, or has come from a transform whose derivative is zero.
    out.outlier_probability[0] = d_chance if 0.0 < chance < 1.0 else 0.0


@borrowing
def collapse(dim: Dim, mixture: Tape, tape: Tape) -> None:
    """Give a `tape` with one slot for each row the better predictions of the `mixture`."""
    for t in range(len(tape.terms)):
        one, other = recall(dim, mixture, 2 * t, BEFORE), recall(dim, mixture, 2 * t + 1, BEFORE)
        record(tape, t, BEFORE, merge(one, other, mixture.outlier[2 * t - 2] if t else 0.0))
        if tape.outlier[t] > 0.0:
            tape.outlier[t] = mixture.outlier[2 * t]
        tape.terms[t] = mixture.terms[2 * t]
