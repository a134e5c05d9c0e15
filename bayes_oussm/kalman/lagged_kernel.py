"""The compiled calls of the filter in `lagged`. One of each serves every size."""

import math
from functools import cache

import numpy as np
from numba import types

from bayes_oussm.kalman.assumed_density import FIELDS, MATCHED, any_seen, is_exact, keep_match, site_at
from bayes_oussm.kalman.compiling import Entry, borrowing, entry, readable, step
from bayes_oussm.kalman.general_kernel import CELLS, SYSTEM, check_shapes, no_gradient, summed
from bayes_oussm.kalman.lagged import (
    MEAN,
    OWN_VAR,
    SHARED_VAR,
    Belief,
    Ring,
    Tape,
    blend,
    copy,
    dot,
    look,
    move,
    multiply,
    new_belief,
    new_ring,
    new_tape,
    place,
    update_row,
    zeros,
)
from bayes_oussm.kalman.lagged_adjoint import (
    blend_adjoint,
    own_move_adjoint,
    recall,
    row_adjoint,
    shared_move_adjoint,
    update_adjoint,
)
from bayes_oussm.kalman.memory import keep_freed_memory
from bayes_oussm.kalman.system import Cells, System

# A row that is left out counts as forgotten once it has moved the terms of so many rows running by less.
FORGOTTEN, QUIET_ROWS = 1e-3, 3

_GIVEN = (
    types.NamedTuple(SYSTEM, System),
    readable(2),
    readable(2),
    types.NamedTuple(CELLS, Cells),
    types.intp,
)

type Moments = tuple[np.ndarray, np.ndarray, np.ndarray]  # shared means and covariances, and each signal's


@step
def checked_ring(system: System, kept: np.ndarray, own_cov: np.ndarray, cells: Cells, lags: int) -> Ring:
    check_shapes(system.loadings.shape[1], system, cells)
    wrong = lags < 1 or not len(cells.values)
    for shape in (kept.shape, own_cov.shape):
        wrong |= shape[0] != len(system.transition) or shape[1] != len(cells.family)
    if wrong:
        raise ValueError("The shapes of the series' own processes and of the system disagree.")
    return new_ring(system, kept, own_cov, cells, lags)


@borrowing
def forward(
    system: System, ring: Ring, cells: Cells, matched: np.ndarray, belief: Belief, tape: Tape
) -> float:
    """The log-likelihood, which is not finite if the filter failed."""
    value = 0.0
    for t in range(len(cells.values)):
        move(system, ring, cells, t, belief, tape, t)
        value += update_row(system, ring, cells, matched, False, t, belief, tape, t)
        if not math.isfinite(value):
            break
    return value


@borrowing
def describe(
    ring: Ring, placed: np.ndarray, t: int, belief: Belief, d: Belief, scratch: np.ndarray, found: Moments
) -> None:
    """The moments at row t, given a `belief` and the gradients `d` in it of the later cells' log-density.

    Those are Durbin and Koopman's r for a mean, and (r rᵀ - N) / 2 for a covariance.
    """
    (means, covs, signals), s = found, ring.states
    first, work = s * ring.slots[t], (scratch[0, 0], scratch[1, 0], scratch[2, 0])
    for j in range(s):
        multiply(ring, work[0], belief.cov[first + j], d.cov)
        shift = dot(ring, belief.cov[first + j], d.mean)
        means[t, j] = belief.mean[first + j] + shift
        for k in range(s):
            other = belief.cov[first + k]
            covs[t, j, k] = (
                other[first + j] + 2.0 * dot(ring, work[0], other) - shift * dot(ring, other, d.mean)
            )
    for i in range(len(belief.slopes)):
        along, shared_var = look(ring, belief, i, placed[ring.slots[t], i], work[0], work[1])
        cell = 0.0, 0.0, along, shared_var, belief.variances[i]
        d_grad, d_hess, _ = update_adjoint(ring, d, i, work[0], work[1], work[2], cell)
        signals[t, i, 0] = belief.intercepts[i] + along + d_grad
        signals[t, i, 1] = max(shared_var + belief.variances[i] + 2.0 * d_hess - d_grad**2, 0.0)


@step
def backward(
    system: System, ring: Ring, cells: Cells, tape: Tape, placed: np.ndarray, found: Moments
) -> tuple[System, Ring, np.ndarray]:
    """The gradients, and what `row_adjoint` leaves for each cell. If `found` has rows, it gets the smoothed
    moments, with the signals of the loadings `placed`."""
    (n, p), (slots, _, width), out = cells.values.shape, ring.placed.shape, no_gradient(system)
    own = zeros(ring.own_cov.shape), zeros(ring.own_cov.shape)
    d_ring = Ring(
        ring.states,
        ring.blocks,
        own[0],
        own[1],
        ring.slots,
        ring.fresh,
        ring.blends,
        zeros((slots + 1, p, width)),
        ring.floors,
        ring.widest,
    )
    beliefs, later = (new_belief(ring), new_belief(ring), new_belief(ring)), zeros((n, p, 2))
    each_row(system, ring, cells, tape, placed, found, beliefs, d_ring, new_tape(ring, 1), out, later)
    s = ring.states
    for slot in range(slots):
        for i in range(p):
            for j in range(s):
                out.loadings[i, j] += d_ring.placed[slot, i, slot * s + j]
    return out, d_ring, later


@borrowing
def each_row(
    system: System,
    ring: Ring,
    cells: Cells,
    tape: Tape,
    placed: np.ndarray,
    found: Moments,
    beliefs: tuple[Belief, Belief, Belief],
    d_ring: Ring,
    d_tape: Tape,
    out: System,
    later: np.ndarray,
) -> None:
    belief, d, nothing = beliefs
    recall(ring, tape, len(later) - 1, belief)
    for t in range(len(later) - 1, -1, -1):
        if len(found[0]):
            describe(ring, placed, t, belief, d, d_tape.scratch, found)
        row_adjoint(ring, cells, tape, t, belief, d, d_ring, out, later[t])
        copy(d_tape.means[0], belief.mean)
        if t:
            recall(ring, tape, t - 1, belief)
            blend(ring, t, belief)
        own_move_adjoint(ring, cells.gap_index[t], t, tape, belief if t else nothing, d, d_ring, d_tape)
        shared_move_adjoint(
            system, ring, cells.gap_index[t], t, tape, belief if t else nothing, d, d_tape, out
        )
        blend_adjoint(ring, t, d)
        if t and len(found[0]):
            recall(ring, tape, t - 1, belief)
        elif t:  # The rest of it is not needed.
            copy(belief.mean, tape.means[t - 1])
            copy(belief.cov, tape.covs[t - 1])


@step
def new_moments(n: int, p: int, s: int) -> Moments:
    return np.zeros((n, s)), np.zeros((n, s, s)), np.zeros((n, p, 2))


def _value_and_gradient(
    transition: np.ndarray,
    process_cov: np.ndarray,
    loadings: np.ndarray,
    offset: np.ndarray,
    noise_var: np.ndarray,
    family_shape: np.ndarray,
    outlier_probability: np.ndarray,
    own_transition: np.ndarray,
    own_cov: np.ndarray,
    lags: np.ndarray,
    values: np.ndarray,
    trials: np.ndarray,
    outlier_density: np.ndarray,
    family: np.ndarray,
    censored: np.ndarray,
    gap_index: np.ndarray,
) -> tuple[float | np.ndarray, ...]:
    system = System(transition, process_cov, loadings, offset, noise_var, family_shape, outlier_probability)
    cells = Cells(values, trials, outlier_density, family, censored, gap_index)
    ring = checked_ring(system, own_transition, own_cov, cells, lags[0])
    tape = new_tape(ring, len(values))
    value = forward(system, ring, cells, np.empty((0, 0, 0)), new_belief(ring), tape)
    if math.isfinite(value):
        out, d_ring, _ = backward(system, ring, cells, tape, ring.placed, new_moments(0, 0, 0))
        if math.isfinite(summed(out.loadings) + summed(d_ring.own_cov) + summed(out.family_shape)):
            return (value, *out[:], d_ring.own_transition, d_ring.own_cov)
    return (-np.inf, *no_gradient(system)[:], zeros(own_cov.shape), zeros(own_cov.shape))


@step
def rematch(system: System, cells: Cells, tape: Tape, later: np.ndarray, matched: np.ndarray) -> None:
    """Match each cell that is not exact at its cavity: the distribution of its η given all other cells."""
    for t in range(len(later)):
        for i in range(later.shape[1]):
            record, score = tape.records[t, i], later[t, i, 0]
            if not math.isnan(cells.values[t, i]):
                grad, hess, curvature = record[1], record[2], max(score**2 - 2.0 * later[t, i, 1], 0.0)
                shrink, before = hess / (1.0 - hess * curvature), record[SHARED_VAR] + record[OWN_VAR]
                mean = record[MEAN] + score + (grad + shrink * (score + grad * curvature)) * curvature
                var = max(before - curvature * (1.0 + shrink * curvature), 1e-6 * before)
                if not is_exact(cells, t, i):
                    keep_match(matched, t, i, mean, var, site_at(system, cells, t, i, mean, var))


def _beliefs(
    system: System,
    own_transition: np.ndarray,
    own_cov: np.ndarray,
    cells: Cells,
    lags: int,
    signal_states: int,
    passes: int,
    white: bool,
) -> tuple[np.ndarray, ...]:
    ring, (n, p) = checked_ring(system, own_transition, own_cov, cells, lags), cells.values.shape
    tape, placed, terms = new_tape(ring, n), place(system.loadings, signal_states, lags), np.zeros(n)
    found, sequential = new_moments(n, p, ring.states), zeros((n, p, 2))
    nothing, matched = new_belief(ring), np.empty((0, 0, 0))
    for number in range(max(passes, 1)):
        belief = new_belief(ring)
        for t in range(n):
            move(system, ring, cells, t, belief, tape, t)
            if not passes:
                describe(ring, placed, t, belief, nothing, tape.scratch, found)
            terms[t] = update_row(system, ring, cells, matched, white, t, belief, tape, t)
            for i in range(p):
                record = tape.records[t, i]
                if not number:
                    sequential[t, i, 0], sequential[t, i, 1] = (
                        record[MEAN],
                        record[SHARED_VAR] + record[OWN_VAR],
                    )
                for field in range(3, FIELDS):  # Each cell then acts as a normal one.
                    record[field] = 0.0
        if passes and math.isfinite(summed(terms)):
            later = backward(
                system, ring, cells, tape, placed, found if number == passes - 1 else new_moments(0, 0, 0)
            )[2]
            matched = zeros((n, p, MATCHED))
            rematch(system, cells, tape, later, matched)
    return terms, *found, sequential, matched


@step
def copy_into(target: Belief, source: Belief) -> None:
    copy(target.mean, source.mean)
    copy(target.cov, source.cov)
    copy(target.slopes, source.slopes)
    for i in range(len(source.slopes)):
        target.intercepts[i], target.variances[i] = source.intercepts[i], source.variances[i]


def _left_out(
    system: System, own_transition: np.ndarray, own_cov: np.ndarray, cells: Cells, lags: int
) -> np.ndarray:
    ring, n = checked_ring(system, own_transition, own_cov, cells, lags), len(cells.values)
    tape, unmatched, terms, found = new_tape(ring, 1), np.empty((0, 0, 0)), np.zeros(n), np.zeros(n)
    belief, without, at = new_belief(ring), new_belief(ring), np.intp(0)
    for t in range(n):
        move(system, ring, cells, t, belief, tape, at)
        terms[t] = update_row(system, ring, cells, unmatched, False, t, belief, tape, at)
    belief = new_belief(ring)
    for t in range(n):
        move(system, ring, cells, t, belief, tape, at)
        copy_into(without, belief)
        found[t], quiet = update_row(system, ring, cells, unmatched, False, t, belief, tape, at), 0
        for later in range(t + 1, n * any_seen(cells.values, t)):
            move(system, ring, cells, later, without, tape, at)
            change = terms[later] - update_row(
                system, ring, cells, unmatched, False, later, without, tape, at
            )
            found[t] += change
            quiet = 0 if abs(change) > FORGOTTEN else quiet + any_seen(cells.values, later)
            if quiet == QUIET_ROWS:
                break
    return found


@cache
def gradient_entry() -> Entry:
    """From the arrays of a `SplitSystem` and of `Cells` to the log-likelihood and its gradients."""
    keep_freed_memory()
    return entry(_value_and_gradient, *SYSTEM, readable(2), readable(2), readable(1, types.intp), *CELLS)


@cache
def beliefs_entry() -> Entry:
    """To each row's term, the `Moments`, the first pass's mean and variance of each η, and the stand-ins.

    With no `passes` the moments are given the earlier rows, and else given all. Each pass after the first is
    a sweep of expectation propagation, in which all cells are matched at once.
    """
    keep_freed_memory()
    return entry(_beliefs, *_GIVEN, types.intp, types.intp, types.boolean)


@cache
def left_out_entry() -> Entry:
    """To log p(row | all other rows), by filtering on without each row until it is forgotten."""
    return entry(_left_out, *_GIVEN)
