"""The step in time from one row to the next."""

import numpy as np

from bayes_oussm.kalman.compiling import compact, routine
from bayes_oussm.kalman.lagged.padded import (
    add_outer,
    add_scaled,
    blocks,
    clear,
    copy,
    dot,
    dot_columns,
    factorise,
    product,
    scale_columns,
    set_scaled,
    solve,
)
from bayes_oussm.kalman.lagged.state import BLENDED, START, Belief, Ring, Scratch, Tape
from bayes_oussm.kalman.stacks import WIDE, put, vector_at
from bayes_oussm.kalman.system import System


@compact
def blends_before(ring: Ring, t: int) -> bool:
    """Whether a slot is dropped before row t, and so goes into the averages first."""
    return t > 0 and not ring.fresh[t] and ring.slots[t] != ring.slots[t - 1]


@routine
def blend(ring: Ring, oldest: int, belief: Belief) -> None:
    """Change the basis to M w, which blends the `oldest` slot into the averages.

    The slopes g become g M⁻¹, so that the belief stays the same.
    """
    s, (mean, cov, own) = ring.states, belief
    first = len(cov) - s * len(ring.blends)
    for k in range(len(ring.blends)):
        weight = ring.blends[k]
        for j in range(s):
            at, old = first + k * s + j, oldest + j
            mean[at] += weight * (mean[old] - mean[at])
            set_scaled(cov[at], 1.0 - weight, cov[at])
            add_scaled(cov[at], weight, cov[old])
            set_scaled(own[at], 1.0 / (1.0 - weight), own[at])
            add_scaled(own[old], -weight, own[at])
    for k in range(len(ring.blends)):
        for j in range(s):
            at = first + k * s + j
            for row in range(len(cov)):
                cov[row, at] += ring.blends[k] * (cov[row, oldest + j] - cov[row, at])


@routine
def move_shared(
    system: System, ring: Ring, g: int, t: int, belief: Belief, tape: Tape, at: int, scratch: Scratch
) -> None:
    """Put the shared states of row t into their slot, and regress those that it held on the new w."""
    s, mean, cov = ring.states, belief.mean, belief.cov
    last, new, transition = ring.slots[max(t - 1, 0)], ring.slots[t], system.transition[g]
    moved, cross, earlier = scratch.narrow[0, :s], scratch.narrow[1, :s], tape.means[at, BLENDED]
    regression, shift, spread = tape.regressions[at], tape.shifts[at], tape.spreads[at]
    product(moved, transition, cov[last : last + s])
    copy(cross, cov[new : new + s])
    for j in range(s):
        value = 0.0
        for k in range(s):
            value += transition[j, k] * earlier[last + k]
        mean[new + j] = value
        for k in range(len(cov)):
            cov[new + j, k] = cov[k, new + j] = moved[j, k]
    for j in range(s):
        for k in range(s):
            spread[j, k], cross[j, new + k] = cross[j, new + k], moved[k, new + j]
        for k in range(j + 1):
            value = system.process_cov[g, j, k]
            for i in range(s):
                value += moved[j, last + i] * transition[k, i]
            cov[new + j, new + k] = cov[new + k, new + j] = value
    factorise(cov, ring.shared_floors, tape.factors[at])
    copy(regression, cross)
    solve(tape.factors[at], regression, scratch.narrow[2])
    for j in range(s):
        shift[j] = earlier[new + j] - dot(regression[j], mean)
        for k in range(s):
            spread[j, k] -= dot(regression[j], cross[k])


@routine
def carry(ring: Ring, t: int, belief: Belief, tape: Tape, at: int, scratch: Scratch) -> None:
    """Put that regression in place of the dropped states, in each series' own state."""
    s, new, size = ring.states, ring.slots[t], len(belief.cov)
    carried, dropped, spread = tape.carried[at], tape.dropped[at], scratch.wide[0, :s]
    copy(dropped, belief.own[new : new + s])
    clear(belief.own[new : new + s])
    product(spread, tape.spreads[at], dropped)
    dot_columns(scratch.wide[1, 0], spread, dropped)
    add_scaled(belief.own[size + 1], 1.0, scratch.wide[1, 0])
    for j in range(s):
        add_outer(belief.own[:size], 1.0, tape.regressions[at, j], dropped[j])
        add_scaled(belief.own[size], tape.shifts[at, j], dropped[j])
    copy(carried, belief.own)


@compact
def decay(ring: Ring, g: int, carried: np.ndarray, own: np.ndarray) -> None:
    """Set the `own` states to those one gap after the `carried` ones."""
    kept, variances = ring.own_transition[g], own[-1]
    scale_columns(own, kept, carried)
    for block in range(blocks(len(kept))):
        left = vector_at(WIDE, kept, block) * vector_at(WIDE, variances, block)
        put(variances, block, left + vector_at(WIDE, ring.own_cov[g], block))


@compact
def move(
    system: System, ring: Ring, g: int, t: int, belief: Belief, tape: Tape, at: int, scratch: Scratch
) -> None:
    """Take the belief over the gap g, to the start of row t. The tape's row `at` keeps how."""
    if ring.fresh[t]:
        clear(belief.mean)
        clear(belief.cov)
    if blends_before(ring, t):
        blend(ring, ring.slots[t], belief)
    copy(tape.means[at, BLENDED], belief.mean)
    copy(tape.covs[at, BLENDED], belief.cov)
    move_shared(system, ring, g, t, belief, tape, at, scratch)
    copy(tape.means[at, START], belief.mean)
    carry(ring, t, belief, tape, at, scratch)
    decay(ring, g, belief.own, belief.own)
