"""The exact gradient of `move`. `d` is a `Belief` of gradients, `d_ring` a `Ring` and `out` a `System`."""

import numpy as np

from bayes_oussm.kalman.compiling import compact, routine
from bayes_oussm.kalman.lagged.move import blends_before
from bayes_oussm.kalman.lagged.padded import (
    add_outer,
    add_scaled,
    blocks,
    clear,
    copy,
    dot,
    dot_columns,
    dots,
    product,
    scale_columns,
    set_scaled,
    solve,
)
from bayes_oussm.kalman.lagged.state import BLENDED, START, Belief, Ring, Scratch, Tape
from bayes_oussm.kalman.stacks import WIDE, add_to, put, vector_at
from bayes_oussm.kalman.system import System


@routine
def decay_adjoint(
    ring: Ring, g: int, carried: np.ndarray, d_own: np.ndarray, d_ring: Ring, work: np.ndarray
) -> None:
    kept, d_variances = ring.own_transition[g], d_own[-1]
    add_scaled(d_ring.own_cov[g], 1.0, d_variances)
    for block in range(blocks(len(kept))):
        d_left = vector_at(WIDE, kept, block) * vector_at(WIDE, d_variances, block)
        add_to(d_ring.own_transition[g], block, d_left * vector_at(WIDE, carried[-1], block))
        put(d_variances, block, d_left)
    dot_columns(work, d_own, carried)
    add_scaled(d_ring.own_transition[g], 1.0, work)
    scale_columns(d_own, kept, d_own)


@routine
def carry_adjoint(ring: Ring, t: int, tape: Tape, d: Belief, d_tape: Tape, scratch: Scratch) -> None:
    """The first row of `d_tape` gets the gradients in the regression."""
    s, new, size, dropped = ring.states, ring.slots[t], len(d.cov), tape.dropped[t]
    weighted, d_dropped = scratch.wide[0, :s], scratch.wide[1, :s]
    scale_columns(weighted, d.own[size + 1], dropped)
    product(d_dropped, tape.regressions[t], d.own[:size])
    clear(d_tape.regressions[0])
    dots(d_tape.regressions[0], dropped, d.own[:size])
    dots(d_tape.spreads[0], weighted, dropped)
    for j in range(s):
        d_tape.shifts[0, j] = dot(dropped[j], d.own[size])
        add_scaled(d_dropped[j], tape.shifts[t, j], d.own[size])
        for k in range(s):
            add_scaled(d_dropped[j], 2.0 * tape.spreads[t, j, k], weighted[k])
    copy(d.own[new : new + s], d_dropped)


@compact
def pull_back(row: np.ndarray, transition: np.ndarray, last: int, new: int, work: np.ndarray) -> None:
    """A gradient in the new w becomes one in the old."""
    s = len(transition)
    for j in range(s):
        work[j], row[new + j] = row[new + j], 0.0
    for j in range(s):
        for k in range(s):
            row[last + k] += work[j] * transition[j, k]


@routine
def shared_move_adjoint(
    system: System,
    ring: Ring,
    g: int,
    t: int,
    tape: Tape,
    d: Belief,
    d_tape: Tape,
    scratch: Scratch,
    out: System,
) -> None:
    s, size, transition = ring.states, len(d.cov), system.transition[g]
    mean, cov = tape.means[t, BLENDED], tape.covs[t, BLENDED]
    last, new, regression = ring.slots[max(t - 1, 0)], ring.slots[t], tape.regressions[t]
    d_cross, d_shift, d_spread = d_tape.regressions[0], d_tape.shifts[0], d_tape.spreads[0]
    pulled, moved, work = scratch.narrow[0, :s], scratch.narrow[1, :s], scratch.narrow[2, 0]
    for j in range(s):
        add_scaled(d_cross[j], -d_shift[j], tape.means[t, START])
        add_scaled(d.mean, -d_shift[j], regression[j])
    solve(tape.factors[t], d_cross, scratch.narrow[2])
    product(pulled, d_spread, regression)
    add_scaled(d_cross, -1.0, pulled)
    copy(moved, cov[last : last + s])  # It becomes the covariance of the last row's states with the new w.
    for j in range(s):
        add_outer(d.cov, -0.5, regression[j], d_cross[j])
        add_outer(d.cov, -0.5, d_cross[j], regression[j])
        for k in range(s):
            value = 0.0
            for i in range(s):
                value += transition[k, i] * cov[last + i, last + j]
            moved[j, new + k] = value
    add_scaled(d_cross, -1.0, pulled)
    for j in range(s):
        for k in range(s):
            out.process_cov[g, j, k] += d.cov[new + j, new + k]
            value = 2.0 * dot(d.cov[new + j], moved[k]) + d.mean[new + j] * mean[last + k]
            for i in range(s):
                value += d_cross[i, new + j] * cov[new + i, last + k]
            out.transition[g, j, k] += value
    pull_back(d.mean, transition, last, new, work)
    copy(moved, d.cov[new : new + s])
    clear(d.cov[new : new + s])
    for j in range(s):
        add_outer(d.cov[last : last + s], 1.0, transition[j], moved[j])
    for j in range(size):
        pull_back(d.cov[j], transition, last, new, work)
    for j in range(s):
        pull_back(d_cross[j], transition, last, new, work)
        d.mean[new + j] += d_shift[j]
        for k in range(size):
            d.cov[new + j, k] += 0.5 * d_cross[j, k]
            d.cov[k, new + j] += 0.5 * d_cross[j, k]
        for k in range(s):
            d.cov[new + j, new + k] += d_spread[j, k]


@routine
def blend_adjoint(ring: Ring, oldest: int, d: Belief) -> None:
    s = ring.states
    first = len(d.cov) - s * len(ring.blends)
    for k in range(len(ring.blends)):
        weight = ring.blends[k]
        for j in range(s):
            at, old = first + k * s + j, oldest + j
            d.mean[old] += weight * d.mean[at]
            d.mean[at] *= 1.0 - weight
            add_scaled(d.cov[old], weight, d.cov[at])
            set_scaled(d.cov[at], 1.0 - weight, d.cov[at])
            add_scaled(d.own[at], -weight, d.own[old])
            set_scaled(d.own[at], 1.0 / (1.0 - weight), d.own[at])
    for k in range(len(ring.blends)):
        for j in range(s):
            at = first + k * s + j
            for row in range(len(d.cov)):
                d.cov[row, oldest + j] += ring.blends[k] * d.cov[row, at]
                d.cov[row, at] *= 1.0 - ring.blends[k]


@compact
def move_adjoint(
    system: System,
    ring: Ring,
    g: int,
    t: int,
    tape: Tape,
    d: Belief,
    d_tape: Tape,
    scratch: Scratch,
    d_ring: Ring,
    out: System,
) -> None:
    """Take `d` from the start of row t to the end of the row before."""
    decay_adjoint(ring, g, tape.carried[t], d.own, d_ring, scratch.wide[0, 0])
    carry_adjoint(ring, t, tape, d, d_tape, scratch)
    shared_move_adjoint(system, ring, g, t, tape, d, d_tape, scratch, out)
    if blends_before(ring, t):
        blend_adjoint(ring, ring.slots[t], d)
    if ring.fresh[t]:
        clear(d.mean)
        clear(d.cov)
