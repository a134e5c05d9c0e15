"""The exact gradient of a pass of `lagged`, row by row.

`d` is a `Belief` of gradients, and `out` a `System`.
"""

import math

import numpy as np

from bayes_oussm.kalman.assumed_density_adjoint import site_adjoint
from bayes_oussm.kalman.compiling import borrowing
from bayes_oussm.kalman.lagged import (
    ALONG,
    INTERCEPT,
    OWN_VAR,
    SHARED_VAR,
    VARIANCE,
    Belief,
    Ring,
    Tape,
    add_outer,
    add_scaled,
    copy,
    dot,
    multiply,
    set_scaled,
    sharpening,
    solve,
)
from bayes_oussm.kalman.stacks import WIDE, add_to, put, vector_at, zero_vector
from bayes_oussm.kalman.system import Cells, System


@borrowing
def recall(ring: Ring, tape: Tape, t: int, belief: Belief) -> None:
    """Set `belief` to that at the end of row t."""
    copy(belief.mean, tape.means[t])
    copy(belief.cov, tape.covs[t])
    for i in range(len(belief.slopes)):
        record = tape.records[t, i]
        left = 1.0 + record[2] * record[OWN_VAR] * sharpening(record[2], record[SHARED_VAR])
        set_scaled(ring, belief.slopes[i], left, tape.directions[t, i])
        add_scaled(ring, belief.slopes[i], -1.0, ring.placed[ring.slots[t], i])
        belief.intercepts[i], belief.variances[i] = record[INTERCEPT], record[VARIANCE]


@borrowing
def update_adjoint(
    ring: Ring, d: Belief, i: int, u: np.ndarray, k: np.ndarray, pulled: np.ndarray, cell: tuple[float, ...]
) -> tuple[float, float, float]:
    """What the later cells make of an update: the gradients in its site's first two derivatives, and in the
    weight of its own state. `pulled` gets d.cov k."""
    grad, hess, along, shared_var, own_var = cell
    sharper = sharpening(hess, shared_var)
    multiply(ring, pulled, k, d.cov)
    weight, d_taken = own_var * sharper, dot(ring, d.slopes[i], u) + d.variances[i] * own_var
    d_weight = d.intercepts[i] * (grad - hess * along) + hess * d_taken
    d_hess = dot(ring, pulled, k) + weight * (
        d_taken - d.intercepts[i] * along - d_weight * sharper * shared_var
    )
    return dot(ring, d.mean, k) + d.intercepts[i] * weight, d_hess, d_weight


@borrowing
def row_adjoint(
    ring: Ring,
    cells: Cells,
    tape: Tape,
    t: int,
    belief: Belief,
    d: Belief,
    d_ring: Ring,
    out: System,
    later: np.ndarray,
) -> None:
    """Take `d`, and the mean and covariance in `belief`, from the end of row t to its start.

    `later` (p, 2) gets the first two results of each `update_adjoint`.
    """
    blocks, work = ring.blocks, d_ring.placed[-1, 0]
    for i in range(len(cells.family) - 1, -1, -1):
        if math.isnan(cells.values[t, i]):
            continue
        u, k, record = tape.directions[t, i], tape.shared[t, i], tape.records[t, i]
        grad, hess, own_var = record[1], record[2], record[OWN_VAR]
        cell = grad, hess, record[ALONG], record[SHARED_VAR], own_var
        later[i, 0], later[i, 1], d_weight = update_adjoint(ring, d, i, u, k, work, cell)
        d_mean, d_var = site_adjoint(record, 1.0, later[i, 0], later[i, 1], out, t, i)
        sharper = sharpening(hess, record[SHARED_VAR])
        taken = hess * own_var * sharper
        d_along, d_shared_var = d_mean - d.intercepts[i] * taken, d_var - d_weight * taken * sharper
        d.variances[i] = d.variances[i] * (1.0 + taken) + d_weight * sharper + d_var
        d.intercepts[i] += d_mean
        for block in range(blocks):  # `work` becomes the gradient in k.
            d_k = grad * vector_at(WIDE, d.mean, block) + d_shared_var * vector_at(WIDE, u, block)
            put(work, block, d_k + (2.0 * hess) * vector_at(WIDE, work, block))
        for block in range(blocks):
            own_u, own_k, d_u = vector_at(WIDE, u, block), vector_at(WIDE, k, block), zero_vector(WIDE)
            undone, half_u, half_d_k = hess * own_k, 0.5 * own_u, 0.5 * vector_at(WIDE, work, block)
            for j in range(len(d.cov)):
                at = j * blocks + block
                before = vector_at(WIDE, belief.cov, at) - k[j] * undone
                put(belief.cov, at, before)
                d_u = d_u + work[j] * before
                put(d.cov, at, vector_at(WIDE, d.cov, at) + u[j] * half_d_k + work[j] * half_u)
            mean = vector_at(WIDE, belief.mean, block) - grad * own_k
            put(belief.mean, block, mean)
            d_u = d_u + d_along * mean + d_shared_var * own_k + taken * vector_at(WIDE, d.slopes[i], block)
            add_to(d.mean, block, d_along * own_u)
            add_to(d.slopes[i], block, d_u)
            add_to(d_ring.placed[ring.slots[t], i], block, d_u)


@borrowing
def own_move_adjoint(
    ring: Ring, g: int, t: int, tape: Tape, earlier: Belief, d: Belief, d_ring: Ring, d_tape: Tape
) -> None:
    """Of the series' part of `move`. The first row of `d_tape` gets the gradients in the regression."""
    s, shift, spread = ring.states, tape.shifts[t], tape.spreads[t]
    new, replaced, changes = s * ring.slots[t], tape.scratch[0], tape.scratch[1]
    d_regression, d_shift, d_spread = d_tape.regressions[0], d_tape.shifts[0], d_tape.spreads[0]
    copy(replaced[:s], tape.regressions[t])
    for j in range(s):
        d_regression[j, :], d_shift[j], d_spread[j, :] = 0.0, 0.0, 0.0
        replaced[j, new + j] -= 1.0
    for i in range(len(d.slopes)):
        kept, slopes, d_slopes = ring.own_transition[g, i], earlier.slopes[i], d.slopes[i]
        d_intercept, d_variance = d.intercepts[i], kept * d.variances[i]
        d_kept = dot(ring, d_slopes, slopes) + d_intercept * earlier.intercepts[i]
        d_kept += 2.0 * d_variance * earlier.variances[i]
        for j in range(s):
            slope, spread_along = slopes[new + j], 0.0
            for k in range(s):
                spread_along += spread[j, k] * slopes[new + k]
                d_spread[j, k] += kept * d_variance * slope * slopes[new + k]
            change = (
                dot(ring, replaced[j], d_slopes) + d_intercept * shift[j] + 2.0 * d_variance * spread_along
            )
            d_kept += slope * change
            changes[0, j] = kept * change
            d_shift[j] += kept * d_intercept * slope
            add_scaled(ring, d_regression[j], kept * slope, d_slopes)
        set_scaled(ring, d_slopes, kept, d_slopes)
        for j in range(s):
            d_slopes[new + j] += changes[0, j]
        d_ring.own_transition[g, i] += d_kept
        d_ring.own_cov[g, i] += d.variances[i]
        d.intercepts[i], d.variances[i] = kept * d_intercept, kept * d_variance


@borrowing
def pull_back(row: np.ndarray, transition: np.ndarray, last: int, new: int, work: np.ndarray) -> None:
    """A gradient in the new w becomes one in the old."""
    s = len(transition)
    for j in range(s):
        work[j], row[new + j] = row[new + j], 0.0
    for j in range(s):
        for k in range(s):
            row[last + k] += work[j] * transition[j, k]


@borrowing
def shared_move_adjoint(
    system: System,
    ring: Ring,
    g: int,
    t: int,
    tape: Tape,
    earlier: Belief,
    d: Belief,
    d_tape: Tape,
    out: System,
) -> None:
    """Of `move_shared`. `d_tape.means[0]` must hold the mean of w at the start of row t."""
    s, size, cov, transition = ring.states, len(d.cov), earlier.cov, system.transition[g]
    last, new, regression = s * ring.slots[max(t - 1, 0)], s * ring.slots[t], tape.regressions[t]
    d_cross, d_shift, d_spread = d_tape.regressions[0], d_tape.shifts[0], d_tape.spreads[0]
    pulled, moved, work = tape.scratch[0], tape.scratch[1], d_tape.directions[0, 0]
    for j in range(s):
        add_scaled(ring, d_cross[j], -d_shift[j], d_tape.means[0])
        add_scaled(ring, d.mean, -d_shift[j], regression[j])
    solve(tape.factors[t], d_cross)
    for j in range(s):
        multiply(ring, pulled[j], d_spread[j], regression)
        add_scaled(ring, d_cross[j], -1.0, pulled[j])
        add_outer(ring, d.cov, -0.5, regression[j], d_cross[j])
        add_outer(ring, d.cov, -0.5, d_cross[j], regression[j])
        add_scaled(ring, d_cross[j], -1.0, pulled[j])
        # The covariance of the last row's states with the new w.
        copy(moved[j], cov[last + j])
        for k in range(s):
            moved[j, new + k] = 0.0
            for i in range(s):
                moved[j, new + k] += transition[k, i] * cov[last + i, last + j]
    for j in range(s):
        for k in range(s):
            out.process_cov[g, j, k] += d.cov[new + j, new + k]
            value = 2.0 * dot(ring, d.cov[new + j], moved[k]) + d.mean[new + j] * earlier.mean[last + k]
            for i in range(s):
                value += d_cross[i, new + j] * cov[new + i, last + k]
            out.transition[g, j, k] += value
    pull_back(d.mean, transition, last, new, work)
    for j in range(size):
        pull_back(d.cov[j], transition, last, new, work)
    for j in range(size):
        pull_back(d.cov[:, j], transition, last, new, work)
    for j in range(s):
        pull_back(d_cross[j], transition, last, new, work)
        d.mean[new + j] += d_shift[j]
        for k in range(size):
            d.cov[new + j, k] += 0.5 * d_cross[j, k]
            d.cov[k, new + j] += 0.5 * d_cross[j, k]
        for k in range(s):
            d.cov[new + j, new + k] += d_spread[j, k]


@borrowing
def blend_adjoint(ring: Ring, t: int, d: Belief) -> None:
    s, oldest, first = (
        ring.states,
        ring.states * ring.slots[t],
        ring.states * (len(ring.placed) - len(ring.blends)),
    )
    if ring.fresh[t]:
        d.mean[:], d.cov[:] = 0.0, 0.0
    elif t and ring.slots[t] != ring.slots[t - 1]:
        for k in range(len(ring.blends)):
            weight, growth = ring.blends[k], 1.0 / (1.0 - ring.blends[k])
            for j in range(s):
                at, old = first + k * s + j, oldest + j
                d.mean[old] += weight * d.mean[at]
                d.mean[at] *= 1.0 - weight
                add_scaled(ring, d.cov[old], weight, d.cov[at])
                set_scaled(ring, d.cov[at], 1.0 - weight, d.cov[at])
                for row in range(len(d.cov)):
                    d.cov[row, old] += weight * d.cov[row, at]
                    d.cov[row, at] *= 1.0 - weight
                for i in range(len(d.slopes)):
                    d.slopes[i, at] = growth * (d.slopes[i, at] - weight * d.slopes[i, old])
