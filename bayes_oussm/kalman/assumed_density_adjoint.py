"""The exact gradient of a pass of `assumed_density`. It is added to `out`, a `System` of gradients."""

import math

import numpy as np

from bayes_oussm.arrays import Simd
from bayes_oussm.kalman.assumed_density import AFTER, UPDATED, Tape, recall
from bayes_oussm.kalman.compiling import borrowing
from bayes_oussm.kalman.discretisation import symmetric
from bayes_oussm.kalman.families.sites import by_variance
from bayes_oussm.kalman.small import Matrix, Vector, outer
from bayes_oussm.kalman.stacks import Dim, add_to, matrix_at, vector_at, zero_matrix, zero_vector
from bayes_oussm.kalman.system import Cells, System

Belief = tuple[Vector, Matrix]


@borrowing
def signal_adjoint(
    seen: tuple[Simd, ...],
    d_seen: tuple[Simd, ...],
    d_belief: Belief,
    d_loadings: np.ndarray,
    i: int,
) -> Belief:
    """Add what comes through η's mean and variance and through k. `seen` is z, k and the belief before."""
    (z, shared, (state, cov)), (d_mean, d_var, d_shared) = seen, d_seen
    d_shared = d_shared + d_var * z
    add_to(d_loadings, i, d_mean * state + d_var * shared + d_shared @ cov)
    return d_belief[0] + d_mean * z, d_belief[1] + outer(0.5 * z, d_shared) + outer(d_shared, 0.5 * z)


@borrowing
def site_adjoint(
    site: np.ndarray, d_term: float, d_grad: float, d_hess: float, out: System, t: int, i: int
) -> tuple[float, float]:
    """The gradients in η's mean and variance, from those in the first three numbers of a cell's site."""
    a, b, c = by_variance(site[1], site[2], site[3], site[4])
    d_mean = d_term * site[1] + d_grad * site[2] + d_hess * site[3]
    out.offset[t, i] += d_mean
    out.noise_var[t, i] += d_term * site[5] + d_grad * site[6] + d_hess * site[7]
    out.family_shape[i] += d_term * site[8] + d_grad * site[9] + d_hess * site[10]
    return d_mean, d_term * a + d_grad * b + d_hess * c


@borrowing
def row_adjoint(
    dim: Dim,
    system: System,
    cells: Cells,
    tape: Tape,
    t: int,
    slot: int,
    d_term: float,
    d_belief: Belief,
    out: System,
) -> Belief:
    """The gradient in the state BEFORE row t, from those in the row's log-density and the UPDATED state."""
    p, (d_state, d_cov) = len(cells.family), d_belief
    (state, cov), sites = recall(dim, tape, slot, UPDATED), tape.sites[slot]
    for i in range(p - 1, -1, -1):
        if math.isnan(cells.values[t, i]):
            continue
        z, shared = vector_at(dim, system.loadings, i), vector_at(dim, tape.shared, slot * p + i)
        grad, hess = sites[i, 1], sites[i, 2]
        state, cov = state - grad * shared, cov - outer(shared, hess * shared)
        pulled = shared @ d_cov
        d_mean, d_var = site_adjoint(sites[i], d_term, d_state @ shared, pulled @ shared, out, t, i)
        seen, d_seen = (z, shared, (state, cov)), (d_mean, d_var, grad * d_state + (2.0 * hess) * pulled)
        d_state, d_cov = signal_adjoint(seen, d_seen, (d_state, d_cov), out.loadings, i)
    return d_state, d_cov


@borrowing
def transition_adjoint(
    dim: Dim, system: System, g: int, earlier: Belief, d_belief: Belief, out: System
) -> Belief:
    """The gradient in the `earlier` state, from that in the state one gap later."""
    d_state, d_cov, transition = d_belief[0], symmetric(d_belief[1]), matrix_at(dim, system.transition, g)
    add_to(out.process_cov, g, d_cov)
    carried = d_cov @ transition
    add_to(out.transition, g, outer(d_state, earlier[0]) + 2.0 * (carried @ earlier[1]))
    return d_state @ transition, transition.T @ carried


@borrowing
def predict_adjoint(
    dim: Dim, system: System, tape: Tape, g: int, earlier: int, d_belief: Belief, out: System
) -> Belief:
    """The same for the state AFTER the slot `earlier`, if any."""
    belief = recall(dim, tape, earlier, AFTER) if earlier >= 0 else (zero_vector(dim), zero_matrix(dim))
    return transition_adjoint(dim, system, g, belief, d_belief, out)


@borrowing
def forward_adjoint(dim: Dim, system: System, cells: Cells, tape: Tape, out: System) -> None:
    d_belief = zero_vector(dim), zero_matrix(dim)
    for t in range(len(cells.gap_index) - 1, -1, -1):
        d_belief = row_adjoint(dim, system, cells, tape, t, t, 1.0, d_belief, out)
        d_belief = predict_adjoint(dim, system, tape, cells.gap_index[t], t - 1, d_belief, out)
