"""The exact gradient of a pass of `matching` without outliers.

Gradients in C, Q and the loadings are added to a `Moves`, and those in the cells' parameters to a `System`.
That in its shapes travels apart, since Numba drops what is written to an attribute called "shape".
"""

import math
from typing import Any

import numpy as np

from bayes_oussm.kalman.borrowing import borrowing
from bayes_oussm.kalman.families.sites import by_variance
from bayes_oussm.kalman.matching import AFTER, UPDATED, Tape, recall
from bayes_oussm.kalman.moves import Moves
from bayes_oussm.kalman.small import Matrix, Vector, outer
from bayes_oussm.kalman.stacks import Dim, add_to, matrix_at, vector_at, zero_matrix, zero_vector
from bayes_oussm.kalman.system import Cells, System
from bayes_oussm.kalman.transitions import symmetric

Belief = tuple[Vector, Matrix]
Gradients = tuple[Moves, System, np.ndarray]


@borrowing
def signal_adjoint(seen: Any, d_seen: Any, d_belief: Belief, d_loadings: np.ndarray, i: int) -> Belief:
    """Add what comes through η's mean and variance and through k. `seen` is z, k and the belief before."""
    (z, shared, (state, cov)), (d_mean, d_var, d_shared) = seen, d_seen
    d_shared = d_shared + d_var * z
    add_to(d_loadings, i, d_mean * state + d_var * shared + d_shared @ cov)
    return d_belief[0] + d_mean * z, d_belief[1] + outer(0.5 * z, d_shared) + outer(d_shared, 0.5 * z)


@borrowing
def row_adjoint(
    dim: Dim,
    cells: Cells,
    moves: Moves,
    tape: Tape,
    t: int,
    slot: int,
    d_term: float,
    d_belief: Belief,
    out: Gradients,
) -> Belief:
    """The gradient in the state BEFORE row t, from those in the row's log-density and the UPDATED state."""
    (d_moves, d_system, d_shape), p, (d_state, d_cov) = out, len(cells.family), d_belief
    (state, cov), sites = recall(dim, tape, slot, UPDATED), tape.sites[slot]
    for i in range(p - 1, -1, -1):
        if math.isnan(cells.values[t, i]):
            continue
        z, shared = vector_at(dim, moves.loadings, i), vector_at(dim, tape.shared, slot * p + i)
        slope, curve, third = sites[i, 1], sites[i, 2], sites[i, 3]
        state, cov = state - slope * shared, cov - outer(shared, curve * shared)
        pulled = shared @ d_cov
        d_slope, d_curve = d_state @ shared, pulled @ shared
        a, b, c = by_variance(slope, curve, third, sites[i, 4])
        d_var = d_term * a + d_slope * b + d_curve * c
        d_mean = d_term * slope + d_slope * curve + d_curve * third
        d_system.mean[t, i] += d_mean
        d_system.noise_var[t, i] += d_term * sites[i, 5] + d_slope * sites[i, 6] + d_curve * sites[i, 7]
        d_shape[i] += d_term * sites[i, 8] + d_slope * sites[i, 9] + d_curve * sites[i, 10]
        seen, d_seen = (z, shared, (state, cov)), (d_mean, d_var, slope * d_state + (2.0 * curve) * pulled)
        d_state, d_cov = signal_adjoint(seen, d_seen, (d_state, d_cov), d_moves.loadings, i)
    return d_state, d_cov


@borrowing
def move_adjoint(dim: Dim, moves: Moves, g: int, earlier: Belief, d_belief: Belief, d_moves: Moves) -> Belief:
    """The gradient in the `earlier` state, from that in the state one gap later."""
    d_state, d_cov, transition = d_belief[0], symmetric(d_belief[1]), matrix_at(dim, moves.transition, g)
    add_to(d_moves.process_cov, g, d_cov)
    carried = d_cov @ transition
    add_to(d_moves.transition, g, outer(d_state, earlier[0]) + 2.0 * (carried @ earlier[1]))
    return d_state @ transition, transition.T @ carried


@borrowing
def predict_adjoint(
    dim: Dim, moves: Moves, tape: Tape, g: int, earlier: int, d_belief: Belief, d_moves: Moves
) -> Belief:
    """The same for the state AFTER the slot `earlier`, if any."""
    belief = recall(dim, tape, earlier, AFTER) if earlier >= 0 else (zero_vector(dim), zero_matrix(dim))
    return move_adjoint(dim, moves, g, belief, d_belief, d_moves)


@borrowing
def match_adjoint(dim: Dim, cells: Cells, moves: Moves, tape: Tape, out: Gradients) -> None:
    d_belief = zero_vector(dim), zero_matrix(dim)
    for t in range(len(cells.gap_index) - 1, -1, -1):
        d_belief = row_adjoint(dim, cells, moves, tape, t, t, 1.0, d_belief, out)
        d_belief = predict_adjoint(dim, moves, tape, cells.gap_index[t], t - 1, d_belief, out[0])
