"""The compiled calls of the filter. One of each serves every size."""

import math
from functools import cache

import numpy as np
from numba import types

from bayes_oussm.kalman.assumed_density import any_seen
from bayes_oussm.kalman.compiling import Entry, compact, entry, readable, routine, step
from bayes_oussm.kalman.general_kernel import CELLS, SYSTEM, check_shapes, no_gradient, summed
from bayes_oussm.kalman.lagged.messages import (
    MOST_SWEEPS,
    TOLERANCE,
    WARM_SWEEPS,
    WARM_TOLERANCE,
    Progress,
    renew,
)
from bayes_oussm.kalman.lagged.move import move
from bayes_oussm.kalman.lagged.move_adjoint import move_adjoint
from bayes_oussm.kalman.lagged.padded import add_scaled, copy, dot, dot_columns, multiply, product, zeros
from bayes_oussm.kalman.lagged.state import (
    MEAN,
    VARIANCE,
    Belief,
    Matching,
    Ring,
    Scratch,
    Tape,
    copy_belief,
    new_belief,
    new_ring,
    new_scratch,
    new_tape,
)
from bayes_oussm.kalman.lagged.update import condition, recall, row_adjoint, update_row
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
def checked_ring(
    system: System,
    kept: np.ndarray,
    own_cov: np.ndarray,
    cells: Cells,
    lags: int,
    matching: Matching,
) -> Ring:
    check_shapes(system.loadings.shape[1], system, cells)
    wrong = lags < 1 or not len(cells.values)
    wrong |= len(matching.stand_ins) > 0 and matching.stand_ins.shape != (*cells.values.shape, 4)
    for shape in (kept.shape, own_cov.shape):
        wrong |= shape[0] != len(system.transition) or shape[1] != len(cells.family)
    if wrong:
        raise ValueError("The shapes of the series' own processes and of the system disagree.")
    return new_ring(system, kept, own_cov, cells, lags, matching)


@routine
def advance(
    system: System,
    ring: Ring,
    cells: Cells,
    t: int,
    belief: Belief,
    tape: Tape,
    at: int,
    scratch: Scratch,
) -> float:
    """Take the belief to the end of row t, and return that row's log-density."""
    move(system, ring, cells.gap_index[t], t, belief, tape, at, scratch)
    return update_row(system, ring, cells, False, t, belief, tape, at, scratch, False)


@compact
def forward(
    system: System,
    ring: Ring,
    cells: Cells,
    belief: Belief,
    tape: Tape,
    scratch: Scratch,
) -> float:
    """The log-likelihood, which is not finite if the filter failed."""
    value = 0.0
    for t in range(len(cells.values)):
        value += advance(system, ring, cells, t, belief, tape, t, scratch)
        if not math.isfinite(value):
            break
    return value


@routine
def describe(
    ring: Ring, signal_states: int, t: int, belief: Belief, d: Belief, scratch: Scratch, found: Moments
) -> None:
    """The moments at row t, given a `belief` and the gradients `d` in it of the later cells' log-density.

    Those are Durbin and Koopman's r for a mean, and (r rᵀ - N) / 2 for a covariance.
    """
    (means, covs, signals), s, size = found, ring.states, len(belief.cov)
    first, work = ring.slots[t], scratch.narrow[0, 0]
    for j in range(s):
        multiply(work, belief.cov[first + j], d.cov)
        shift = dot(belief.cov[first + j], d.mean)
        means[t, j] = belief.mean[first + j] + shift
        for k in range(s):
            other = belief.cov[first + k]
            covs[t, j, k] = other[first + j] + 2.0 * dot(work, other) - shift * dot(other, d.mean)
    u, gain, pulled = scratch.wide[0, :size], scratch.wide[1, :size], scratch.wide[2, :size]
    along, shared_var = scratch.wide[0, size], scratch.wide[1, size]
    shifts, narrowing, sloped = scratch.wide[2, size], scratch.wide[3, size], scratch.wide[4, size]
    copy(u, belief.own[:size])
    add_scaled(u[first : first + signal_states], 1.0, ring.loadings)
    product(gain, belief.cov, u)
    product(pulled, d.cov, gain)
    multiply(along, belief.mean, u)
    multiply(shifts, d.mean, gain)
    dot_columns(shared_var, u, gain)
    dot_columns(narrowing, pulled, gain)
    dot_columns(sloped, d.own[:size], u)
    for i in range(signals.shape[1]):
        variance, d_intercept = belief.own[size + 1, i], d.own[size, i]
        shift = shifts[i] + d_intercept * variance
        d_hess = narrowing[i] + variance * (
            sloped[i] + d.own[size + 1, i] * variance - d_intercept * along[i]
        )
        signals[t, i, 0] = belief.own[size, i] + along[i] + shift
        signals[t, i, 1] = max(shared_var[i] + variance + 2.0 * d_hess - shift**2, 0.0)


@step
def backward(
    system: System, ring: Ring, cells: Cells, tape: Tape, signal_states: int, found: Moments
) -> tuple[System, Ring, np.ndarray]:
    """The gradients, and what `take_cells_adjoint` leaves for each cell. If `found` has rows, it gets the
    smoothed moments."""
    (n, p), out = cells.values.shape, no_gradient(system)
    d_loadings, by_gap = zeros(ring.loadings.shape), ring.own_cov.shape
    d_ring, later = (
        Ring(ring.states, d_loadings, zeros(by_gap), zeros(by_gap), *ring[4:]),
        np.empty((n, p, 2)),
    )
    beliefs, notes = (new_belief(ring), new_belief(ring)), (new_tape(ring, 1), new_scratch(ring), later)
    each_row(system, ring, cells, tape, signal_states, found, beliefs, notes, d_ring, out)
    for i in range(p):
        for j in range(ring.states):
            out.loadings[i, j] = d_ring.loadings[j, i]
    return out, d_ring, later


@compact
def each_row(
    system: System,
    ring: Ring,
    cells: Cells,
    tape: Tape,
    signal_states: int,
    found: Moments,
    beliefs: tuple[Belief, Belief],
    notes: tuple[Tape, Scratch, np.ndarray],
    d_ring: Ring,
    out: System,
) -> None:
    (belief, d), (d_tape, scratch, later) = beliefs, notes
    for t in range(len(later) - 1, -1, -1):
        g = cells.gap_index[t]
        if len(found[0]):
            recall(ring, g, t, tape, belief)
            condition(ring, t, tape.sites[t], belief.own)
            describe(ring, signal_states, t, belief, d, scratch, found)
        recall(ring, g, t, tape, belief)
        row_adjoint(ring, cells, t, belief, tape, d, d_tape.sites[0], scratch, d_ring, out, later[t])
        move_adjoint(system, ring, g, t, tape, d, d_tape, scratch, d_ring, out)


@step
def new_moments(n: int, p: int, s: int) -> Moments:
    return np.zeros((n, s)), np.zeros((n, s, s)), np.zeros((n, p, 2))


@step
def sweep(
    system: System,
    kept: np.ndarray,
    own_cov: np.ndarray,
    cells: Cells,
    lags: int,
    matching: Matching,
    last: Progress,
) -> tuple[float, System, Ring, Progress]:
    """There and back: the log-likelihood and its gradients. Any messages are then renewed."""
    ring = checked_ring(system, kept, own_cov, cells, lags, matching)
    tape = new_tape(ring, len(cells.values))
    value = forward(system, ring, cells, new_belief(ring), tape, new_scratch(ring))
    if not math.isfinite(value):
        return value, no_gradient(system), ring, Progress(np.inf, last.share)
    out, d_ring, later = backward(system, ring, cells, tape, 0, new_moments(0, 0, 0))
    return value, out, d_ring, renew(ring, cells, tape, later, last)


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
    stand_ins: np.ndarray,
    values: np.ndarray,
    trials: np.ndarray,
    outlier_density: np.ndarray,
    family: np.ndarray,
    censored: np.ndarray,
    gap_index: np.ndarray,
    sweeps: bool,
) -> tuple[float | np.ndarray, ...]:
    system = System(transition, process_cov, loadings, offset, noise_var, family_shape, outlier_probability)
    cells = Cells(values, trials, outlier_density, family, censored, gap_index)
    n, p = values.shape
    given = system, own_transition, own_cov, cells
    warm = stand_ins.size > 0 and not math.isnan(stand_ins[0, 0, 0])
    for afresh in (False, True):
        if not (afresh or warm):
            continue
        messages, progress = np.zeros((n * sweeps, p, 2)), Progress(np.inf, 1.0)
        most, tolerance = (MOST_SWEEPS, TOLERANCE) if afresh else (WARM_SWEEPS, WARM_TOLERANCE / values.size)
        if not afresh:
            sweep(*given, lags[-1], Matching(messages, stand_ins, True), progress)
        for _ in range(most):
            value, out, d_ring, progress = sweep(
                *given, lags[0], Matching(messages, stand_ins[:0], afresh), progress
            )
            if progress.distance < tolerance or not math.isfinite(value):
                break
        sums = summed(out.loadings) + summed(d_ring.own_cov) + summed(out.family_shape)
        if progress.distance < tolerance and math.isfinite(sums):
            return (value, *out[:], d_ring.own_transition[:, :p].copy(), d_ring.own_cov[:, :p].copy())
    return (-np.inf, *no_gradient(system)[:], zeros(own_cov.shape), zeros(own_cov.shape))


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
    n, p = cells.values.shape
    matching = Matching(np.zeros((n * (passes > 1), p, 2)), system.transition[:0], True)
    ring = checked_ring(system, own_transition, own_cov, cells, lags, matching)
    tape, scratch, terms = new_tape(ring, n), new_scratch(ring), np.zeros(n)
    found, sequential, sites = new_moments(n, p, ring.states), zeros((n, p, 2)), zeros((n, p, 4))
    nothing, progress = new_belief(ring), Progress(np.inf, 1.0)
    for number in range(max(passes, 1)):
        belief = new_belief(ring)
        for t in range(n):
            move(system, ring, cells.gap_index[t], t, belief, tape, t, scratch)
            if not passes:
                describe(ring, signal_states, t, belief, nothing, scratch, found)
            term = update_row(system, ring, cells, white, t, belief, tape, t, scratch, True)
            for i, record in enumerate(tape.records[t]):
                if not math.isnan(cells.values[t, i]):
                    sites[t, i, 0], sites[t, i, 1] = record[MEAN], record[VARIANCE]
                    sites[t, i, 2], sites[t, i, 3] = record[1], record[2]
                if not number:
                    sequential[t, i, 0], sequential[t, i, 1] = record[MEAN], record[VARIANCE]
            terms[t] = terms[t] if number and math.isfinite(term) else term
        if not (passes and math.isfinite(summed(terms))):
            break
        done = number == passes - 1 or progress.distance < TOLERANCE
        later = backward(system, ring, cells, tape, signal_states, found if done else new_moments(0, 0, 0))[2]
        if done:
            break
        progress = renew(ring, cells, tape, later, progress)
    return terms, *found, sequential, sites, matching.messages


def _left_out(
    system: System,
    own_transition: np.ndarray,
    own_cov: np.ndarray,
    cells: Cells,
    lags: int,
    messages: np.ndarray,
) -> np.ndarray:
    matching, n = Matching(messages, system.transition[:0], False), len(cells.values)
    ring = checked_ring(system, own_transition, own_cov, cells, lags, matching)
    tape, scratch, terms, found = new_tape(ring, 1), new_scratch(ring), np.zeros(n), np.zeros(n)
    belief, without, at = new_belief(ring), new_belief(ring), np.intp(0)
    for t in range(n):
        terms[t] = advance(system, ring, cells, t, belief, tape, at, scratch)
    belief = new_belief(ring)
    for t in range(n):
        copy_belief(without, belief)
        move(system, ring, cells.gap_index[t], t, without, tape, at, scratch)
        found[t], quiet = advance(system, ring, cells, t, belief, tape, at, scratch), 0
        for later in range(t + 1, n * any_seen(cells.values, t)):
            change = terms[later] - advance(system, ring, cells, later, without, tape, at, scratch)
            found[t] += change
            quiet = 0 if abs(change) > FORGOTTEN else quiet + any_seen(cells.values, later)
            if quiet == QUIET_ROWS:
                break
    return found


@cache
def gradient_entry() -> Entry:
    """From the arrays of a `SplitSystem` and of `Cells` to the log-likelihood and its gradients.

    The last argument asks for expectation propagation. At its fixed point the value is stationary in the
    stand-ins, but for what the lags drop, so the adjoint of the last pass serves as the gradient. If a warm
    start turns out too far off, the sweeps begin afresh.
    """
    keep_freed_memory()
    split = readable(2), readable(2), readable(1, types.intp), readable(3)
    return entry(_value_and_gradient, *SYSTEM, *split, *CELLS, types.boolean)


@cache
def beliefs_entry() -> Entry:
    """To the fields of a `split.Pass`.

    With no `passes` the moments are given the earlier rows, and else given all. Each pass after the first is
    a sweep of expectation propagation, and they end early if they have converged.
    """
    keep_freed_memory()
    return entry(_beliefs, *_GIVEN, types.intp, types.intp, types.boolean)


@cache
def left_out_entry() -> Entry:
    """To log p(row | all other rows), by filtering on without each row until it is forgotten."""
    return entry(_left_out, *_GIVEN, types.float64[:, :, ::1])
